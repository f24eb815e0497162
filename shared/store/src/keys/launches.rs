//! Launches, and launchers' slots.

use leasehold_domain::{
    id::{SessionId, WorkspaceId},
    launch::{Fleet, Launch, Stage, Waiter},
    time::Timestamp,
};

use super::{Spot, partition};
use crate::{
    Hit, Key, Range, RawKey, Record,
    schema::{Index, WORK},
};

/// Outside the session's partition, since a machine can outlive a purge.
pub fn launch(workspace: WorkspaceId, session: SessionId) -> Key<Launch> {
    Key::new(partition('U', workspace, session.hex()), "launch")
}

pub fn launch_of(key: &RawKey) -> Option<(WorkspaceId, SessionId)> {
    let (workspace, session) = key.pk.strip_prefix("U#")?.split_once('#')?;
    Some((WorkspaceId::from_hex(workspace)?, SessionId::from_hex(session)?))
}

pub fn fleet(launcher: &str) -> Key<Fleet> {
    Key::new(format!("P#{launcher}"), "fleet")
}

/// The launches that wait for one of a launcher's slots, by their places.
pub fn line(launcher: &str) -> Range<Launch> {
    Range::index(WORK, fleet(launcher).raw().pk)
}

/// Where it is whenever it waits.
pub fn launch_spot(launch: &Launch) -> Option<Spot> {
    Spot::at(&fleet(&launch.launcher).pk, &launch.place)
}

impl Hit<Launch> {
    pub fn into_waiter(self) -> Option<Waiter> {
        let (workspace, session) = launch_of(&self.key)?;
        Some(Waiter { workspace, session, place: self.sort })
    }
}

impl Record for Launch {
    fn key(&self) -> Key<Self> {
        launch(self.workspace, self.session)
    }

    fn entries(&self) -> Vec<(Index, String, String)> {
        let entry = || (WORK, fleet(&self.launcher).raw().pk, self.place.clone());
        (self.stage == Stage::Waiting).then(entry).into_iter().collect()
    }

    fn due_at(&self) -> Option<Timestamp> {
        self.due_at
    }
}

impl Record for Fleet {
    fn key(&self) -> Key<Self> {
        fleet(&self.launcher)
    }
}
