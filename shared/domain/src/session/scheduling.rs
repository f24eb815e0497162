//! What orders a lane, and what keeps a session out of it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Session;
use crate::{
    fairness::Fairness,
    id::{Digest, SessionId, WorkspaceId},
    time::Timestamp,
};

pub const DEFAULT_PRIORITY: u8 = 3;
const FIRST_BACKOFF: Duration = Duration::from_secs(5);
const LONGEST_BACKOFF: Duration = Duration::from_mins(15);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scheduling {
    /// 1 runs first, 5 last.
    pub priority: u8,
    pub not_before: Option<Timestamp>,
    /// The end of the backoff after a retryable failure.
    pub retry_at: Option<Timestamp>,
    /// Cleared once a worker has started.
    pub start_by: Option<Timestamp>,
    pub concurrency: Option<Concurrency>,
    /// Whether some of the sessions that it depends on have yet to complete.
    pub has_dependencies: bool,
    #[serde(default)]
    pub fairness: Option<Fairness>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Concurrency {
    pub key: Digest,
    pub limit: u16,
}

/// Why a session is pending.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Hold {
    Dependency(SessionId),
    NotBefore,
    RetryBackoff,
    AgentPaused,
    /// Its agent has come to need a sandbox, which an environment does not have.
    SandboxRequired,
    /// It has restrictions, and nobody has said that its workers enforce them.
    Unenforced,
    /// Its agent's or its workspace's budget is spent until then.
    Budget {
        until: Timestamp,
        is_agents: bool,
    },
    ConcurrencyLimit,
}

impl Hold {
    pub fn reason(self) -> &'static str {
        match self {
            Self::Dependency(_) => "dependencies",
            Self::NotBefore => "not_before",
            Self::RetryBackoff => "retry_backoff",
            Self::AgentPaused => "agent_paused",
            Self::SandboxRequired => "sandbox_required",
            Self::Unenforced => "restriction_unenforced",
            Self::Budget { .. } => "budget",
            Self::ConcurrencyLimit => "concurrency_limit",
        }
    }
}

/// How the sessions that one depends on stand.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Dependencies {
    Met,
    Waiting(SessionId),
    /// This one ended without completing, or was deleted.
    Broken(SessionId),
}

impl Dependencies {
    /// `all` are those that exist. One that did not succeed is kept, when deleted, until every
    /// dependant has looked.
    pub fn judge(all: &[Session]) -> Self {
        let broken = all.iter().find(|other| other.status.is_finished() && !other.succeeded());
        let waiting = all.iter().find(|other| !other.status.is_finished());
        match (broken, waiting) {
            (Some(other), _) => Self::Broken(other.id),
            (None, Some(other)) => Self::Waiting(other.id),
            (None, None) => Self::Met,
        }
    }
}

/// The sessions that hold a claim under one concurrency key, each with its own limit.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Slots {
    pub workspace: WorkspaceId,
    pub key: Digest,
    pub holders: Vec<(SessionId, u16)>,
}

impl Slots {
    /// The strictest limit among the holders and the newcomer applies.
    pub fn admit(&self, session: SessionId, limit: u16) -> bool {
        let others = || self.holders.iter().filter(|(id, _)| *id != session);
        others().count() < usize::from(others().map(|(_, limit)| *limit).fold(limit, Ord::min))
    }

    /// Makes the slots agree with whether `session` holds a claim.
    pub fn follow(&mut self, session: &Session) {
        self.holders.retain(|(id, _)| *id != session.id);
        if let (Some(_), Some(concurrency)) = (&session.claim, session.scheduling.concurrency) {
            self.holders.push((session.id, concurrency.limit));
        }
    }
}

/// 5 s after the first failure, doubling to 15 minutes. `jitter`, from 0 to 1, takes off up to half.
pub(super) fn backoff(attempts: u32, jitter: f64) -> Duration {
    let full = FIRST_BACKOFF.saturating_mul(2u32.saturating_pow(attempts.saturating_sub(1)));
    full.min(LONGEST_BACKOFF).mul_f64(1.0 - jitter / 2.0)
}
