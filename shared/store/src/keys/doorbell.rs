//! Workers' connections to the doorbell, and each lane's idle workers.

use leasehold_domain::{
    doorbell::{Bell, Idler},
    id::{Digest, WorkerId, WorkspaceId},
    session::Lane,
    time::Timestamp,
};

use super::{partition, scoped};
use crate::{
    Key, Range, Record,
    schema::{GROUP, Index, LIST},
};

pub fn bell(workspace: WorkspaceId, worker: WorkerId) -> Key<Bell> {
    Key::new(partition('K', workspace, worker.hex()), "bell")
}

fn of_owner(workspace: WorkspaceId, owner: Digest) -> String {
    scoped(workspace, format!("bells#{}", owner.hex()))
}

pub fn bells_of(workspace: WorkspaceId, owner: Digest) -> Range<Bell> {
    Range::index(LIST, of_owner(workspace, owner))
}

fn of_connection(connection: &str) -> String {
    format!("connection#{connection}")
}

pub fn bell_on(connection: &str) -> Range<Bell> {
    Range::index(GROUP, of_connection(connection))
}

impl Record for Bell {
    fn key(&self) -> Key<Self> {
        bell(self.workspace, self.worker)
    }

    fn entries(&self) -> Vec<(Index, String, String)> {
        vec![
            (LIST, of_owner(self.workspace, self.owner), self.worker.hex()),
            (GROUP, of_connection(&self.connection), self.worker.hex()),
        ]
    }

    fn expires_at(&self) -> Option<Timestamp> {
        Some(self.until)
    }
}

/// They are in the table itself, since an index that lags would show workers already rung.
fn of_lane(workspace: WorkspaceId, lane: Lane) -> String {
    partition('I', workspace, lane.digest(workspace).hex())
}

pub fn idler(workspace: WorkspaceId, lane: Lane, worker: WorkerId) -> Key<Idler> {
    Key::new(of_lane(workspace, lane), format!("idler#{}", worker.hex()))
}

pub fn idlers(workspace: WorkspaceId, lane: Lane) -> Range<Idler> {
    Range::table(of_lane(workspace, lane), "idler#")
}

impl Record for Idler {
    fn key(&self) -> Key<Self> {
        idler(self.0.workspace, self.0.lane, self.0.worker)
    }

    fn expires_at(&self) -> Option<Timestamp> {
        Some(self.0.until)
    }
}
