//! Judges what the clients were told, and the logs, against the invariants. Each violation begins
//! with its kind, by which `tests/mutate` knows it.

mod claims;
mod promises;
mod sums;

use std::collections::BTreeMap;

pub use claims::check_tenures;
use serde_json::Value;

use crate::{
    journal,
    scene::{Json, Scene},
};

/// A session as it ended.
#[derive(Default)]
struct Log {
    session: Value,
    events: Vec<Value>,
}

impl Log {
    fn of_type(&self, kind: &str) -> impl DoubleEndedIterator<Item = &Value> {
        self.events.iter().filter(move |event| event["type"] == kind)
    }
}

type Logs = BTreeMap<String, Log>;

pub async fn judge(scene: &Scene) {
    let mut logs = Logs::new();
    for session in scene.admin.all("/sessions", "sessions").await {
        let id = session.text("sessionId");
        let path = format!("/agents/{}/sessions/{id}/events", session.text("agentId"));
        logs.insert(id, Log { session, events: scene.admin.all(&path, "events").await });
        journal::count("sessions");
    }
    for event in logs.values().flat_map(|log| &log.events) {
        journal::count(&format!("event {}", event.text("type")));
        if event["type"] == "session.pending" {
            journal::count(&format!("held for {}", event["details"].text("pendingReason")));
        }
    }
    sums::check(scene, &logs).await;
    let history = scene.history.borrow();
    if promises::all_sessions_are_there(&history, &logs) {
        claims::check(&history, &logs);
        promises::check(&history, &logs, &scene.outside);
    }
}
