//! A run: one stretch of work on a session. It keeps its number across attempts.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Seq;
use crate::{
    budget::Usage,
    id::{Digest, WorkerId},
    session::Claimant,
    time::Timestamp,
};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Run {
    pub number: u32,
    pub queued_at: Timestamp,
    pub started_at: Option<Timestamp>,
    /// The stretch of the log, both ends included, whose messages are this run's input.
    pub input: Option<(Seq, Seq)>,
    pub usage: Option<Usage>,
    pub active_ms: u64,
    /// When a stop was asked for, and the reason that the run will end with. `Completed` and
    /// `Error` are the holder's own word that it is leaving.
    pub stop: Option<(Timestamp, YieldReason)>,
    pub end: Option<RunEnd>,
    /// Whether the present attempt has had an answer to its last question.
    pub answered: bool,
    /// Its latest delivery to a worker of an environment.
    pub handout: Option<Handout>,
    /// A result that the present attempt gave before it ended.
    pub summary: Option<Seq>,
    /// Whether a holder of the run before may not know that it has lost its claim.
    #[serde(default)]
    pub follows_loss: bool,
    /// The agent's last message, and a short hash of its words. It serves if no result is given.
    #[serde(default)]
    pub said: Option<(Seq, u32)>,
    /// The first piece of the message that is being written.
    #[serde(default)]
    pub writing: Option<Seq>,
    /// Whether the present attempt has reported a cost.
    #[serde(default)]
    pub has_cost: bool,
    /// Until it has, its share of the session's totals of these names.
    #[serde(default)]
    pub estimated_micros: u64,
    #[serde(default)]
    pub unpriced_tokens: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct RunEnd {
    pub at: Timestamp,
    pub reason: YieldReason,
    pub attempts: u32,
    pub result: Option<Seq>,
    pub error: Option<Seq>,
}

/// Why a run ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum YieldReason {
    Completed,
    NeedsInput,
    BudgetExceeded,
    DeadlineExceeded,
    MaxTurns,
    Cancelled,
    Error,
}

/// One delivery of a run to a worker of an environment.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Handout {
    pub number: u32,
    /// The credential that it was made to.
    pub owner: Digest,
    pub acknowledged_at: Option<Timestamp>,
    pub first_beat: Option<Timestamp>,
    /// Also the token that the next heartbeat must repeat.
    pub last_beat: Option<Timestamp>,
    /// A bit for each credential that this run has been delivered to.
    pub owners: u64,
    pub worker: Option<WorkerId>,
    /// Whether a former holder may have the same credential, which then proves nothing alone.
    #[serde(default)]
    pub contested: bool,
    /// What earlier deliveries of the run had used.
    pub used_before: Option<Usage>,
    /// The credential alone may answer a call, contested or not.
    #[serde(default)]
    pub vouched: bool,
}

fn bit(owner: Digest) -> u64 {
    1 << (owner.bytes()[0] % 64)
}

impl Handout {
    pub(super) fn next(run: &Run, by: &Claimant) -> Self {
        let last = run.handout;
        let is_rival = |last: Self| last.was_made_to(by.owner) && last.worker != Some(by.worker);
        Self {
            number: last.map_or(1, |last| last.number + 1),
            owner: by.owner,
            acknowledged_at: None,
            first_beat: None,
            last_beat: None,
            owners: last.map_or(0, |last| last.owners) | bit(by.owner),
            worker: Some(by.worker),
            contested: last.map_or(run.follows_loss, |last| last.contested || is_rival(last)),
            used_before: run.usage,
            vouched: false,
        }
    }

    /// This delivery, or an earlier one. One credential in 64 is a false match.
    pub fn was_made_to(&self, owner: Digest) -> bool {
        self.owners & bit(owner) != 0
    }
}
