//! The GitHub App, what it has been told, and the sessions that it reports on.

use std::time::Duration;

use leasehold_domain::{
    github::{CatchUp, Connection, Link, Pushed, Received, Repairs, RepoName, Thread},
    id::{Digest, SessionId, WorkspaceId},
    time::Timestamp,
};

use super::{partition, sessions::of_session, workspace::of_workspace};
use crate::{Key, Record};

/// Far longer than GitHub keeps a delivery, or than a check runs.
const REMEMBERED: Duration = Duration::from_hours(30 * 24);

pub fn github(workspace: WorkspaceId) -> Key<Connection> {
    Key::new(of_workspace(workspace), "github")
}

impl Record for Connection {
    fn key(&self) -> Key<Self> {
        github(self.workspace)
    }
}

pub fn catch_up(workspace: WorkspaceId) -> Key<CatchUp> {
    Key::new(of_workspace(workspace), "catch-up")
}

impl Record for CatchUp {
    fn key(&self) -> Key<Self> {
        catch_up(self.workspace)
    }

    fn due_at(&self) -> Option<Timestamp> {
        self.due_at
    }
}

impl Record for Received {
    fn key(&self) -> Key<Self> {
        Key::new(partition('G', self.workspace, self.id.hex()), "signal")
    }

    fn due_at(&self) -> Option<Timestamp> {
        self.due_at
    }

    fn expires_at(&self) -> Option<Timestamp> {
        Some(self.received_at + REMEMBERED)
    }
}

fn in_repository(workspace: WorkspaceId, repository: &RepoName, name: &str) -> String {
    partition('G', workspace, Digest::derive(&[&repository.folded(), name]).hex())
}

pub fn thread(workspace: WorkspaceId, repository: &RepoName, number: u64) -> Key<Thread> {
    Key::new(in_repository(workspace, repository, &number.to_string()), "thread")
}

impl Record for Thread {
    fn key(&self) -> Key<Self> {
        thread(self.workspace, &self.repository, self.number)
    }

    fn expires_at(&self) -> Option<Timestamp> {
        self.session.is_none().then(|| self.updated_at + REMEMBERED)
    }
}

pub fn pushed(workspace: WorkspaceId, repository: &RepoName, commit: &str) -> Key<Pushed> {
    Key::new(in_repository(workspace, repository, commit), "pushed")
}

impl Record for Pushed {
    fn key(&self) -> Key<Self> {
        pushed(self.workspace, &self.repository, &self.commit)
    }

    fn expires_at(&self) -> Option<Timestamp> {
        Some(self.at + REMEMBERED)
    }
}

pub fn link(workspace: WorkspaceId, session: SessionId) -> Key<Link> {
    Key::new(of_session(workspace, session), "link")
}

impl Record for Link {
    fn key(&self) -> Key<Self> {
        link(self.workspace, self.session)
    }

    fn due_at(&self) -> Option<Timestamp> {
        self.due_at
    }
}

pub fn repairs(workspace: WorkspaceId, session: SessionId) -> Key<Repairs> {
    Key::new(of_session(workspace, session), "repairs")
}

impl Record for Repairs {
    fn key(&self) -> Key<Self> {
        repairs(self.workspace, self.session)
    }
}
