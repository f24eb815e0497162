//! The session's log, as a run reads it and adds to it.

use std::{fmt::Display, path::Path};

use leasehold_client::{self as client, persevere, terminal::note, text};
use leasehold_domain::limits::BODY_BYTES;
use serde_json::{Value, json};

use crate::{claim::Claim, conversation::is_parked_call};

impl Claim {
    /// A line for the worker's operator.
    pub fn say(&self, what: impl Display) {
        note(format_args!("{}: {what}", self.session_id));
    }

    /// The events after `seq`. Those that only tell how a worker got on come without their
    /// contents, which can be most of a long log.
    pub async fn events_after(&self, mut seq: u64) -> client::Result<Vec<Value>> {
        self.flush().await?;
        let mut events = Vec::new();
        loop {
            let path = format!("/events?after={seq}&limit=1000");
            let mut page: Value = persevere(|| self.session.get(&path)).await?;
            for mut event in page["events"].as_array_mut().map(std::mem::take).unwrap_or_default() {
                seq = event["seq"].as_u64().unwrap_or(seq);
                if is_commentary(&event["details"]) {
                    event = json!({ "seq": seq, "type": "activity" });
                }
                events.push(event);
            }
            match page["nextCursor"].as_str().and_then(|cursor| cursor.parse().ok()) {
                Some(cursor) => seq = cursor,
                None => return Ok(events),
            }
        }
    }

    /// For the session's log, and for the worker's operator.
    pub async fn warn(&self, message: String) -> client::Result<()> {
        self.say(&message);
        self.activity(json!({ "type": "warning", "message": message })).await
    }

    pub async fn progress(&self, message: String) -> client::Result<()> {
        self.activity(json!({ "type": "progress", "message": message })).await
    }
}

fn is_commentary(details: &Value) -> bool {
    let kinds = ["progress", "thought", "plan_updated", "tool_call", "tool_result"];
    kinds.contains(&text(details, "activityType"))
        && !details["workerId"].is_null()
        && !is_parked_call(details)
}

/// A result that is too long for the log is cut, and says that the whole of it is in `file`.
pub fn fit(result: String, total_bytes: u64, file: &Path) -> String {
    if result.len() <= BODY_BYTES && total_bytes <= BODY_BYTES as u64 {
        return result;
    }
    let note = format!("\n[cut: all {total_bytes} bytes are in {} on the worker]", file.display());
    format!("{}{note}", &result[..result.floor_char_boundary(BODY_BYTES - note.len())])
}
