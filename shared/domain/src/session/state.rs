//! A session's changing state. Its texts live in its input and its log, so this stays small.

use std::fmt;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Claim, ClaimEnd, Hold, Limits, OpenCall, Run, Scheduling, Totals, Turn};
use crate::{
    id::{AgentId, ClaimId, Digest, EnvironmentId, SessionId, TaskId, WorkspaceId},
    launch::Delay,
    session::{Handout, Refusal, Wait, YieldReason},
    time::Timestamp,
};

/// A position in a session's log, from 1.
pub type Seq = u32;

/// A log this long takes no more activities or messages.
pub const MAX_EVENTS: Seq = 100_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = SessionStatus)]
pub enum Status {
    /// Waiting for a worker.
    Queued,
    /// Accepted, but held back for now.
    Pending,
    /// A worker holds the claim.
    Active,
    /// Waiting for a person, with or without a claim.
    AwaitingInput,
    /// Its lease ran out or its worker fell silent. It can be claimed again.
    Stale,
    /// A conversation between runs.
    Idle,
    Complete,
    Error,
    Cancelled,
}

impl Status {
    pub const UNFINISHED: [Self; 6] =
        [Self::Queued, Self::Pending, Self::Active, Self::AwaitingInput, Self::Stale, Self::Idle];

    pub const ALL: [Self; 9] = [
        Self::Queued,
        Self::Pending,
        Self::Active,
        Self::AwaitingInput,
        Self::Stale,
        Self::Idle,
        Self::Complete,
        Self::Error,
        Self::Cancelled,
    ];

    pub fn is_finished(self) -> bool {
        !Self::UNFINISHED.contains(&self)
    }

    pub fn is_claimable(self) -> bool {
        matches!(self, Self::Queued | Self::Stale)
    }

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Queued => "queued",
            Self::Pending => "pending",
            Self::Active => "active",
            Self::AwaitingInput => "awaiting_input",
            Self::Stale => "stale",
            Self::Idle => "idle",
            Self::Complete => "complete",
            Self::Error => "error",
            Self::Cancelled => "cancelled",
        }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ExecutionMode {
    Local,
    #[default]
    Cloud,
}

/// Where a session waits for a worker. Each session has exactly one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Lane {
    Cloud(AgentId),
    /// An agent's local sessions that belong to one user.
    Local(AgentId, Digest),
    Environment(EnvironmentId),
}

impl Lane {
    /// Names the lane's queue, so it must never change.
    pub fn digest(self, workspace: WorkspaceId) -> Digest {
        let name = match self {
            Self::Cloud(agent) => agent.to_string(),
            Self::Local(agent, owner) => format!("{agent}{owner}"),
            Self::Environment(environment) => environment.to_string(),
        };
        Digest::derive(&[&workspace.hex(), &name])
    }
}

/// It must stay small: a renewal is one write unit only while its item is under 1 KB. Receipts
/// keep it as JSON, so a new field needs `#[serde(default)]`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Session {
    pub workspace: WorkspaceId,
    pub id: SessionId,
    pub agent: AgentId,
    /// The revision of the agent that the session began with.
    pub revision: u32,
    pub lane: Lane,
    pub task: Option<TaskId>,
    /// A conversation goes idle after a run; any other session ends with its only run.
    pub conversation: bool,
    pub max_attempts: u32,
    pub limits: Limits,
    pub scheduling: Scheduling,

    pub status: Status,
    /// Why the session is pending.
    pub hold: Option<Hold>,
    /// Attempts that the latest run has spent.
    pub attempts: u32,
    /// Rises with every claim.
    pub fence: u32,
    pub claim: Option<Claim>,
    /// How the last claim ended, so that its holder can be told.
    pub ended_claim: Option<(ClaimId, ClaimEnd)>,
    /// The latest run. Only a conversation that has had no message has none.
    pub run: Option<Run>,
    pub totals: Totals,

    pub head: Seq,
    /// The first message that no run has been given.
    pub unread: Option<Seq>,
    pub notes: Notes,
    /// Whether something besides the workspace's webhooks wants every event.
    pub followed: bool,

    pub created_at: Timestamp,
    pub updated_at: Timestamp,
    pub started_at: Option<Timestamp>,
    pub finished_at: Option<Timestamp>,
    pub archived_at: Option<Timestamp>,
    pub deleted: bool,
    /// When time alone may next change something. Never late; early after a renewal.
    pub check_at: Option<Timestamp>,

    /// Set if a model loop outside Leasehold drives the session, and workers only run its tools.
    pub turn: Option<Turn>,
    /// Tool calls that have had no answer.
    pub calls: Vec<OpenCall>,
    pub last_message: Seq,
    pub parent: Option<SessionId>,
    pub has_children: bool,
    /// The parent's fence when it spawned this session.
    #[serde(default)]
    pub parent_fence: u32,
    /// The children that were spawned up to this fence are cancelled.
    #[serde(default)]
    pub cut_off: u32,
    /// It has restrictions, and waits until its agent's workers enforce them.
    #[serde(default)]
    pub restricted: bool,
    /// The most that its workers may report having spent.
    #[serde(default)]
    pub budget_cents: Option<u64>,
    /// Whether an outside model loop has spoken for the agent.
    #[serde(default)]
    pub has_loop: bool,
    /// Short hashes of the fields that its log has warned of.
    #[serde(default)]
    pub warned: Vec<u16>,
    /// Set if it has repositories, a setup command or checkpoints: whether a holder has attended
    /// to them. Only then can there be a [`Folder`](crate::folder::Folder).
    #[serde(default)]
    pub folder_opened: Option<bool>,
    /// Why its launcher has yet to start a worker, while it is claimable.
    #[serde(default)]
    pub launch_delay: Option<Delay>,
    /// No session has been made to depend on it. False if it is older than this field.
    #[serde(default)]
    pub unawaited: bool,
}

/// The events that hold the current value of each of the session's texts.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Notes {
    pub plan: Option<Seq>,
    pub external_url: Option<Seq>,
    pub result: Option<Seq>,
    pub error: Option<Seq>,
    pub question: Option<Seq>,
    /// What a worker needs in order to resume, such as its provider's session id.
    pub context: Option<Seq>,
    pub pull_request: Option<Seq>,
}

impl Notes {
    pub fn seqs(&self) -> impl Iterator<Item = Seq> {
        let Self { plan, external_url, result, error, question, context, pull_request } = *self;
        [plan, external_url, result, error, question, context, pull_request].into_iter().flatten()
    }
}

impl Session {
    pub fn mode(&self) -> ExecutionMode {
        self.owner().map_or(ExecutionMode::Cloud, |_| ExecutionMode::Local)
    }

    pub fn owner(&self) -> Option<Digest> {
        match self.lane {
            Lane::Local(_, owner) => Some(owner),
            Lane::Cloud(_) | Lane::Environment(_) => None,
        }
    }

    pub fn environment(&self) -> Option<EnvironmentId> {
        match self.lane {
            Lane::Environment(id) => Some(id),
            Lane::Cloud(_) | Lane::Local(..) => None,
        }
    }

    /// `user` is absent for a key, which therefore sees no local session.
    pub fn visible_to(&self, user: Option<Digest>) -> bool {
        !self.deleted && self.owner().is_none_or(|owner| Some(owner) == user)
    }

    pub fn open_run(&self) -> Option<&Run> {
        self.run.as_ref().filter(|run| run.end.is_none())
    }

    /// The position after which there are messages that the holder has not acknowledged.
    pub fn inbox(&self) -> Option<Seq> {
        let (_, given) = self.open_run()?.input?;
        (self.claim.is_some() && self.last_message > given).then_some(given)
    }

    /// Archiving completes a conversation however its last run went.
    pub fn succeeded(&self) -> bool {
        let ended = self.run.as_ref().and_then(|run| run.end);
        self.status == Status::Complete
            && ended.is_none_or(|end| end.reason == YieldReason::Completed)
    }

    /// Whether a child that it spawned under `fence` is to be cancelled.
    pub fn cancels_child(&self, fence: u32) -> bool {
        self.cut_off >= fence.max(1)
            || self.status == Status::Cancelled
            || self.archived_at.is_some()
    }

    pub fn require_unarchived(&self) -> Result<(), Refusal> {
        self.archived_at.map_or(Ok(()), |_| Err(Refusal::Archived))
    }

    /// The reason that the open run will end with, if it is stopping.
    pub fn stop_reason(&self) -> Option<YieldReason> {
        self.open_run()?.stop.map(|(_, reason)| reason)
    }

    /// Whether it has let others of its concurrency key move up: by giving up its claim, or by
    /// leaving the lane without having taken one.
    pub fn makes_way(&self, before: &Self) -> bool {
        let left_lane = before.status.is_claimable()
            && !self.status.is_claimable()
            && self.hold != Some(Hold::ConcurrencyLimit);
        self.scheduling.concurrency.is_some()
            && self.claim.is_none()
            && (before.claim.is_some() || left_lane)
    }

    /// Whether another session may have to hear of this change: one that depends on it or shares
    /// its concurrency key, its parent, or its children.
    pub fn concerns_others(&self, before: &Self) -> bool {
        let has_ended = self.status.is_finished() && !before.status.is_finished();
        let is_alone = self.unawaited
            && !self.has_children
            && self.parent.is_none()
            && self.scheduling.concurrency.is_none();
        let cuts_off = (before.cut_off, before.archived_at) != (self.cut_off, self.archived_at);
        (has_ended && !is_alone)
            || self.makes_way(before)
            || self.charges_parent(before)
            || (cuts_off && self.has_children)
    }

    /// Whether its tokens and cost count against its parent's limits, and have changed.
    pub fn charges_parent(&self, before: &Self) -> bool {
        let (now, then) = (&self.totals, &before.totals);
        self.parent.is_some()
            && self.limits.counts_subagents()
            && (now.tokens() > then.tokens() || now.micros() != then.micros())
    }

    /// Any other session has only the run that it holds.
    pub fn has_many_runs(&self) -> bool {
        self.conversation || self.run.as_ref().is_some_and(|run| run.number > 1)
    }

    /// Whether its turn is over, even if a worker has yet to let go.
    pub fn turn_has_ended(&self) -> bool {
        !self.status.is_finished()
            && self.status != Status::AwaitingInput
            && matches!(self.turn, Some(Turn::Ended | Turn::Interrupted))
    }

    /// The event that holds the answer of the latest run or turn, once there is one.
    pub fn answer(&self) -> Option<Seq> {
        let run = self.run.as_ref()?;
        let said = run.said.map(|(seq, _)| seq).filter(|_| self.turn == Some(Turn::Ended));
        run.end.and_then(|end| end.result).or(said)
    }

    /// Whether a tool call waits for a client's result or a person's approval.
    pub fn is_parked(&self) -> bool {
        self.calls.iter().any(|call| call.wait.is_some())
    }

    /// Whether it waits for a message, and not only on tool calls.
    pub fn awaits_answer(&self) -> bool {
        self.status == Status::AwaitingInput && (!self.is_parked() || self.notes.question.is_some())
    }

    /// The calls that wait for a person's approval.
    pub fn approvals(&self) -> impl Iterator<Item = &Wait> {
        let waits = self.calls.iter().filter_map(|call| call.wait.as_ref());
        waits.filter(|wait| wait.until.is_none())
    }

    pub fn pending_reason(&self) -> Option<&'static str> {
        self.hold.map(Hold::reason).or(self.launch_delay.map(Delay::reason))
    }

    pub fn has_folder(&self) -> bool {
        self.folder_opened == Some(true)
    }

    pub fn handout(&self) -> Option<Handout> {
        self.run.as_ref()?.handout
    }

    /// Whether it has a run to do and no claim.
    pub fn is_waiting(&self) -> bool {
        self.status.is_claimable() || self.status == Status::Pending
    }

    pub fn has_outlived(&self, retention: std::time::Duration, now: Timestamp) -> bool {
        self.finished_at.is_some_and(|at| at + retention <= now)
    }

    pub fn is_due(&self, now: Timestamp) -> bool {
        self.check_at.is_some_and(|at| at <= now)
    }
}
