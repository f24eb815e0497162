//! SQS. Every message is only a hint: the table says the same thing more slowly, so a failure
//! to send one is logged and nothing more.

use std::time::Duration;

use aws_sdk_sqs::{
    error::{ProvideErrorMetadata, SdkError},
    types::{DeleteMessageBatchRequestEntry, QueueAttributeName},
};
use leasehold_domain::{
    Result,
    delivery::Delivery,
    id::{Digest, SessionId, WorkspaceId},
    session::Lane,
    time::Timestamp,
    tracker::Tracker,
};
use leasehold_store::{RawKey, Record};
use serde::{Deserialize, Serialize};

use crate::{Engine, unavailable};

/// A timer further off than this gets its message from the sweeper, when it comes near.
pub const TIMER_HORIZON: Duration = Duration::from_secs(90);
/// The least that SQS allows. A poll reads the lane's index before it waits.
const HINT_RETENTION_SECONDS: &str = "60";

/// What the timers, deliveries and trackers' queues carry.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Job {
    /// An item in the due index has come due.
    Due { key: RawKey, at: Timestamp },
    /// A poll had to skip sessions that a full concurrency key holds back.
    Park { workspace: WorkspaceId, lane: Lane, key: Digest },
    /// Workers were rung for a session, and one should have claimed it by now.
    Ring { workspace: WorkspaceId, session: SessionId, round: u8, at: Timestamp },
}

impl Job {
    pub fn not_before(&self) -> Option<Timestamp> {
        let (Self::Due { at, .. } | Self::Ring { at, .. }) = self else { return None };
        Some(*at)
    }
}

/// A message that a session in a lane may be claimable.
pub(crate) struct Hint {
    /// Absent if the message is not one of ours.
    pub session: Option<SessionId>,
    receipt: String,
}

fn is_missing<E: ProvideErrorMetadata>(error: &SdkError<E>) -> bool {
    error
        .code()
        .is_some_and(|code| code.contains("NonExistentQueue") || code.contains("QueueDoesNotExist"))
}

fn note(what: &str, outcome: std::result::Result<impl Sized, impl std::error::Error>) {
    if let Err(error) = outcome {
        tracing::warn!(error = %unavailable(error), "could not {what}");
    }
}

impl Engine {
    fn lane_url(&self, workspace: WorkspaceId, lane: Lane) -> String {
        format!("{}{}", self.settings.lane_queue_url_prefix, lane.digest(workspace).hex())
    }

    pub async fn open_lane(&self, workspace: WorkspaceId, lane: Lane) {
        let url = self.lane_url(workspace, lane);
        let request = self
            .sqs()
            .create_queue()
            .queue_name(url.rsplit('/').next().unwrap_or_default())
            .attributes(QueueAttributeName::MessageRetentionPeriod, HINT_RETENTION_SECONDS)
            // A hint that a dead poll received comes back almost at once.
            .attributes(QueueAttributeName::VisibilityTimeout, "2");
        note("make a lane's queue", Box::pin(request.send()).await);
    }

    pub async fn close_lane(&self, workspace: WorkspaceId, lane: Lane) {
        match Box::pin(self.sqs().delete_queue().queue_url(self.lane_url(workspace, lane)).send())
            .await
        {
            Err(error) if is_missing(&error) => {}
            outcome => note("remove a lane's queue", outcome),
        }
    }

    pub(crate) async fn send_hint(&self, workspace: WorkspaceId, lane: Lane, session: SessionId) {
        let request = self.sqs().send_message().queue_url(self.lane_url(workspace, lane));
        let request = request.message_body(session.to_string());
        let mut outcome = Box::pin(request.clone().send()).await;
        if outcome.as_ref().is_err_and(is_missing) {
            // A local lane's queue comes and goes with its workers. With none, nobody is waiting.
            if matches!(lane, Lane::Local(..)) {
                return;
            }
            self.open_lane(workspace, lane).await;
            outcome = Box::pin(request.send()).await;
        }
        note("wake a lane", outcome);
    }

    /// Waits for up to ten hints. After an error the caller should look at the table instead.
    pub(crate) async fn receive_hints(
        &self,
        workspace: WorkspaceId,
        lane: Lane,
        wait: Duration,
    ) -> Result<Vec<Hint>> {
        let request =
            self.patient_sqs().receive_message().queue_url(self.lane_url(workspace, lane));
        let seconds = i32::try_from(wait.as_millis().div_ceil(1000)).unwrap_or(20).min(20);
        match Box::pin(request.max_number_of_messages(10).wait_time_seconds(seconds).send()).await {
            Ok(reply) => Ok((reply.messages.into_iter().flatten())
                .map(|message| Hint {
                    session: message.body.and_then(|body| body.parse().ok()),
                    receipt: message.receipt_handle.unwrap_or_default(),
                })
                .collect()),
            Err(error) => {
                if is_missing(&error) {
                    self.open_lane(workspace, lane).await;
                }
                Err(unavailable(error))
            }
        }
    }

    pub(crate) async fn delete_hints(&self, workspace: WorkspaceId, lane: Lane, hints: &[Hint]) {
        let entries = hints.iter().enumerate().filter_map(|(index, hint)| {
            DeleteMessageBatchRequestEntry::builder()
                .id(index.to_string())
                .receipt_handle(&hint.receipt)
                .build()
                .ok()
        });
        let request = self.sqs().delete_message_batch().queue_url(self.lane_url(workspace, lane));
        note("delete hints", Box::pin(request.set_entries(Some(entries.collect())).send()).await);
    }

    /// Asks the timers function to look at `key` when it is due.
    pub async fn hurry(&self, key: RawKey, at: Timestamp) {
        self.send_job(&self.settings.timers_queue_url, &Job::Due { key, at }, None).await;
    }

    /// The same, for an item that has just been stored.
    pub async fn set_timer(&self, item: &impl Record) {
        if let Some(at) = item.due_at() {
            self.hurry(item.key().raw(), at).await;
        }
    }

    /// The message has a group, so SQS shares the function fairly among receivers.
    pub async fn hurry_delivery(&self, delivery: &Delivery) {
        if let Some(at) = delivery.due_at {
            let job = Job::Due { key: delivery.key().raw(), at };
            self.send_job(&self.settings.deliveries_queue_url, &job, Some(delivery.group())).await;
        }
    }

    pub async fn hurry_tracker(&self, tracker: Tracker, key: RawKey, at: Timestamp) {
        let queue = match tracker {
            Tracker::Linear => &self.settings.linear_queue_url,
            Tracker::GitHub => &self.settings.github_queue_url,
        };
        self.send_job(queue, &Job::Due { key, at }, None).await;
    }

    pub(crate) async fn send_job(&self, queue: &str, job: &Job, group: Option<String>) {
        let delay = job.not_before().map_or(Duration::ZERO, |at| at.since(self.now()));
        if delay > TIMER_HORIZON {
            return;
        }
        let request = self
            .sqs()
            .send_message()
            .queue_url(queue)
            .message_body(serde_json::json!(job).to_string())
            .delay_seconds(i32::try_from(delay.as_millis().div_ceil(1000)).unwrap_or(0))
            .set_message_group_id(group);
        note("send a timer", Box::pin(request.send()).await);
    }
}
