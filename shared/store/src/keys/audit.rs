//! The audit log.

use std::time::Duration;

use leasehold_domain::{audit::Entry, id::WorkspaceId, time::Timestamp};

use super::millis;
use crate::{Key, Range, Record};

/// A year, and time to look back on it.
const RETENTION: Duration = Duration::from_hours(400 * 24);

fn of_audit(workspace: WorkspaceId) -> String {
    format!("J#{}", workspace.hex())
}

pub fn audit(workspace: WorkspaceId) -> Range<Entry> {
    Range::table(of_audit(workspace), "audit#")
}

impl Record for Entry {
    fn key(&self) -> Key<Self> {
        Key::new(of_audit(self.workspace), format!("audit#{}{}", millis(self.at), self.id.hex()))
    }

    fn expires_at(&self) -> Option<Timestamp> {
        Some(self.at + RETENTION)
    }
}
