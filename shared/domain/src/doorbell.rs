//! The doorbell: a WebSocket on which a worker hears "look now". It carries hints only, so all of
//! this may be lost or out of date.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    id::{AgentId, Digest, SessionId, WorkerId, WorkspaceId},
    session::{ActivityKind, ClaimEnd, Event, Fact, Lane, Session},
    time::Timestamp,
    worker::Worker,
};

/// API Gateway closes a connection that is this old, or that has carried nothing for this long.
pub const LONGEST_CONNECTION: Duration = Duration::from_hours(2);
pub const LONGEST_SILENCE: Duration = Duration::from_mins(10);
/// How long a worker has to claim the session that it was rung for.
pub const ANSWER_WITHIN: Duration = Duration::from_secs(2);
/// After this many rounds, a session is left to the workers' own polls.
const ROUNDS: u8 = 6;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case", rename_all_fields = "camelCase")]
pub enum Hint {
    /// This session has become claimable.
    Work { session_id: SessionId, agent_id: AgentId },
    /// A session that the worker holds has news for it.
    Session { session_id: SessionId },
}

/// A worker's connection. It has one at most.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Bell {
    pub workspace: WorkspaceId,
    pub worker: WorkerId,
    pub owner: Digest,
    pub lane: Lane,
    /// The gateway's id for it.
    pub connection: String,
    /// It has closed by then.
    pub until: Timestamp,
}

impl Bell {
    pub fn new(worker: &Worker, connection: String, now: Timestamp) -> Self {
        Self {
            workspace: worker.workspace,
            worker: worker.id,
            owner: worker.owner.digest(),
            lane: worker.lane(),
            connection,
            until: now + LONGEST_CONNECTION,
        }
    }
}

/// A connected worker that has found no work, and is to be rung once.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Idler(pub Bell);

/// How many idle workers are rung for a session that is still claimable: one at first, and twice
/// as many in each later round.
pub fn rung_in(round: u8) -> usize {
    if round < ROUNDS { 1 << round } else { 0 }
}

/// The worker that held the session before this change, if it should look at what happened.
pub fn holder_to_ring(before: &Session, after: &Session, events: &[Event]) -> Option<WorkerId> {
    let claim = before.claim.as_ref()?;
    let is_news = |event: &Event| match event.fact {
        Fact::Message { .. } | Fact::StopRequested | Fact::SubagentEnded { .. } => true,
        Fact::Activity {
            kind: ActivityKind::ToolResult | ActivityKind::PolicyDecision,
            worker,
            ..
        } => worker.is_none() && !claim.tools_only,
        _ => false,
    };
    let should_look = match after.ended_claim {
        Some((id, how)) if id == claim.id => matches!(how, ClaimEnd::Cancelled | ClaimEnd::Expired),
        _ => events.iter().any(is_news),
    };
    should_look.then_some(claim.worker)
}
