//! Activities on their way to the log. They go in batches, and before any other call of the claim.

use std::{collections::VecDeque, sync::Mutex, time::Duration};

use leasehold_client::{self as client, Client};
use leasehold_domain::limits::{KB, json_bytes};
use serde_json::{Value, json};
use tokio::sync::Notify;

use crate::{
    claim::{Claim, uptime},
    locks::lock,
};

/// How long an activity waits for others.
const GATHER_FOR: Duration = Duration::from_millis(150);
/// A batch this large is sent at once, and the command waits. With long bodies, which take two
/// items each, it still fits one transaction.
const FULL: usize = 45;
const FULL_BYTES: usize = 512 * KB;

#[derive(Default)]
pub struct Backlog {
    /// With their size.
    gathered: Mutex<(Vec<Value>, usize)>,
    added: Notify,
    sending: tokio::sync::Mutex<Sending>,
}

/// It outlives a sender that is dropped, so that the next repeats the very same request.
#[derive(Default)]
struct Sending {
    batches_taken: u32,
    activities: VecDeque<Value>,
    /// Set if the batch was refused, and its activities go one by one. It has the next one's key.
    singly: Option<Client>,
}

/// Whether the server found fault with an activity, or has no room for it.
fn is_unwanted(error: &client::Error) -> bool {
    matches!(error.status().map(u16::from), Some(400 | 413))
        || matches!(error.reason(), Some("too_many_events" | "too_many_tool_calls"))
}

impl Claim {
    /// Adds an activity to the next batch.
    pub async fn activity(&self, activity: Value) -> client::Result<()> {
        let is_full = {
            let mut gathered = lock(&self.backlog.gathered);
            let (activities, bytes) = &mut *gathered;
            *bytes += json_bytes(&activity);
            activities.push(activity);
            activities.len() >= FULL || *bytes >= FULL_BYTES
        };
        self.backlog.added.notify_one();
        if is_full { self.flush().await } else { Ok(()) }
    }

    /// Logs an activity at once, and returns it as logged. `None` if the server did not want it.
    pub async fn activity_now(&self, activity: Value) -> client::Result<Option<Value>> {
        self.flush().await?;
        self.send_one(&self.held.once(), activity).await
    }

    /// Sends the batches as they gather. Returns only if the server refuses the claim.
    pub async fn send_backlog(&self) -> client::Error {
        loop {
            self.backlog.added.notified().await;
            tokio::time::sleep(GATHER_FOR).await;
            if let Err(error) = self.flush().await {
                return error;
            }
        }
    }

    /// Returns once every activity so far is in the log.
    pub async fn flush(&self) -> client::Result<()> {
        let mut sending = self.backlog.sending.lock().await;
        let sent = async {
            self.send(&mut sending).await?;
            let (activities, _) = std::mem::take(&mut *lock(&self.backlog.gathered));
            sending.activities = activities.into();
            self.send(&mut sending).await
        };
        let sent = sent.await;
        sending.activities.clear();
        sending.singly = None;
        sent
    }

    async fn send(&self, sending: &mut Sending) -> client::Result<()> {
        if sending.activities.is_empty() || self.cancelled.is_cancelled() {
            return Ok(());
        }
        if sending.singly.is_none() {
            let number = sending.batches_taken + 1;
            let batch = json!({ "number": number, "activities": sending.activities });
            let sent = uptime();
            match self.post_by(&self.held, "activity-batches", batch).await {
                Ok(reply) => {
                    serde_json::from_value(reply).into_iter().for_each(|it| self.renewed(sent, it));
                    sending.batches_taken = number;
                    return Ok(());
                }
                Err(_) if self.cancelled.is_cancelled() => return Ok(()),
                // One bad activity must not take the others with it. An older stack has no batches.
                Err(error) if is_unwanted(&error) || error.reason() == Some("no_such_route") => {}
                Err(error) => return Err(error),
            }
        }
        while let Some(activity) = sending.activities.front().cloned() {
            self.send_one(sending.singly.get_or_insert_with(|| self.held.once()), activity).await?;
            sending.activities.pop_front();
            sending.singly = Some(self.held.once());
        }
        sending.singly = None;
        Ok(())
    }

    /// A refusal of the activity is noted, and is not worth the run. Nor is a cancel, which leaves
    /// the command time to wind down.
    async fn send_one(&self, once: &Client, activity: Value) -> client::Result<Option<Value>> {
        if self.cancelled.is_cancelled() {
            return Ok(None);
        }
        match self.post_by(once, "activities", activity).await {
            Err(_) if self.cancelled.is_cancelled() => Ok(None),
            Err(error) if error.reason() == Some("already_warned") => Ok(None),
            Err(error) if is_unwanted(&error) => {
                self.say(format_args!("an activity was refused: {error}"));
                if error.reason() == Some("too_large") {
                    let message = format!("An activity was left out: {error}");
                    let note = json!({ "type": "progress", "message": message });
                    let _ = self.post_by(&self.held.once(), "activities", note).await;
                }
                Ok(None)
            }
            logged => logged.inspect(|it| self.note_head(it["seq"].as_u64(), 1)).map(Some),
        }
    }
}
