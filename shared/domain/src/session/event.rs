//! The session's log. It only grows, and every API's event stream is a view of it.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::{Phase, Seq, Status, Usage, YieldReason, value_bytes};
use crate::{
    config::Policy,
    folder,
    github::PullStep,
    id::{SessionId, UserId, WorkerId},
    launch,
    limits::{self, Invalid},
    task::TaskStatus,
    time::Timestamp,
};

pub const PREVIEW_CHARS: usize = 280;
/// In a message's data: what came with it from elsewhere. It reaches the agent apart from the words.
pub const UNTRUSTED_CONTEXT: &str = "untrustedContext";

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Event {
    pub seq: Seq,
    pub at: Timestamp,
    pub fact: Fact,
    /// The session's status once this had happened.
    pub status: Status,
    /// The status before, if this changed it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub previous: Option<Status>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub run: Option<u32>,
    #[serde(default)]
    pub body: Body,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mark: Option<Mark>,
}

/// What views need to know of an event, and could not tell from it alone or from its preview.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Mark {
    /// A piece, or at last the whole, of the message whose first piece is at this position.
    PartOf(Seq),
    /// A result in the words of the agent's last message.
    Repeat,
    /// A tool's result that has a `command` and its `exitCode`.
    Command,
    /// The claim's phase before and after, for a session in an environment.
    Phases(Option<Phase>, Option<Phase>),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Fact {
    Created,
    /// Claimable, again or at last.
    Queued,
    Held {
        reason: String,
    },
    Offered {
        worker: WorkerId,
        fence: u32,
    },
    RunStarted {
        worker: WorkerId,
        fence: u32,
        attempt: u32,
        input: (Seq, Seq),
    },
    PhaseChanged {
        phase: Phase,
    },
    Activity {
        kind: ActivityKind,
        worker: Option<WorkerId>,
        /// For a tool call, what the session's configuration says of its tool.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        policy: Option<Policy>,
    },
    /// Every tool call that it was parked on has been answered.
    Resumed,
    SubagentEnded {
        session: SessionId,
        name: String,
        status: Status,
    },
    AwaitingInput,
    Message {
        author: Option<UserId>,
    },
    StopRequested,
    Released {
        worker: WorkerId,
        fence: u32,
    },
    /// The claim ran out without a word from its holder.
    Lapsed {
        worker: WorkerId,
        fence: u32,
        cause: Lapse,
    },
    /// A retryable failure; the run goes on.
    AttemptFailed {
        attempts: u32,
    },
    Result,
    RunEnded {
        reason: YieldReason,
        result: Option<Seq>,
        usage: Option<Usage>,
    },
    /// An outside model loop's turn began, or went on after its tool calls were answered.
    TurnStarted,
    /// It ended, or stopped to wait for these calls.
    TurnEnded {
        waiting_for: Vec<Seq>,
    },
    Transferred {
        from: WorkerId,
        worker: WorkerId,
        fence: u32,
    },
    TaskUpdated {
        status: TaskStatus,
    },
    /// A checkout, a checkpoint, the changes or a push.
    Folder {
        step: folder::Step,
    },
    Launch(launch::Report),
    PullRequest(PullStep),
    /// Cancelled between runs.
    Cancelled,
    Archived,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Lapse {
    LeaseExpired,
    WorkerSilent,
    Deadline,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = ActivityType)]
pub enum ActivityKind {
    Progress,
    /// Sets the session's plan if `data.plan` is given.
    PlanUpdated,
    /// Sets the session's external URL if `data.externalUrl` is given.
    ExternalUrlUpdated,
    /// Moves the session to `awaiting_input`.
    AwaitingInput,
    Completed,
    Failed,
    PolicyDecision,
    /// Something that the agent says to the user.
    Message,
    /// Reasoning, not meant for the user.
    Thought,
    ToolCall,
    ToolResult,
    SecurityFinding,
    /// A worker's note to itself. One whose data has `providerSessionId` goes to whoever resumes.
    Context,
    /// The option in `data.field` has no effect. A session is told of each field once.
    Warning,
}

impl Fact {
    /// The worker that it is about.
    pub fn worker(&self) -> Option<WorkerId> {
        match self {
            Self::Offered { worker, .. }
            | Self::RunStarted { worker, .. }
            | Self::Released { worker, .. }
            | Self::Lapsed { worker, .. }
            | Self::Transferred { worker, .. } => Some(*worker),
            Self::Activity { worker, .. } => *worker,
            Self::Launch(report) => report.worker(),
            _ => None,
        }
    }

    pub fn name(&self) -> &'static str {
        match self {
            Self::Created => "session.created",
            Self::Queued => "session.queued",
            Self::Held { .. } => "session.pending",
            Self::Offered { .. } => "run.offered",
            Self::RunStarted { .. } => "run.started",
            Self::PhaseChanged { .. } => "claim.phase_changed",
            Self::Activity { kind: ActivityKind::Warning, .. } => "warning",
            Self::Activity { .. } => "activity",
            Self::AwaitingInput => "session.awaiting_input",
            Self::Message { .. } => "message",
            Self::StopRequested => "run.stop_requested",
            Self::Released { .. } => "claim.released",
            Self::Lapsed { .. } => "claim.expired",
            Self::AttemptFailed { .. } => "run.attempt_failed",
            Self::Result => "result",
            Self::RunEnded { .. } => "run.ended",
            Self::TurnStarted => "turn.started",
            Self::TurnEnded { .. } => "turn.ended",
            Self::Transferred { .. } => "claim.transferred",
            Self::TaskUpdated { .. } => "task.updated",
            Self::Folder { step } => step.name(),
            Self::Launch(report) => report.name(),
            Self::PullRequest(step) => step.name(),
            Self::Resumed => "session.resumed",
            Self::SubagentEnded { .. } => "subagent.ended",
            Self::Cancelled => "session.cancelled",
            Self::Archived => "session.archived",
        }
    }
}

impl Event {
    /// Whether it is a piece of a message that is being written. The whole message follows.
    pub fn is_partial(&self) -> bool {
        matches!(self.fact, Fact::Activity { kind: ActivityKind::Progress, .. })
            && self.body.field("partial") == Some(&Value::Bool(true))
    }

    /// Whether it gives the session its first status, or a new one.
    pub fn moves_status(&self) -> bool {
        self.previous.is_some() || self.seq == 1
    }

    /// The type under which webhooks hear of this event, if they do.
    pub fn webhook_type(&self) -> Option<String> {
        let name = match self.fact {
            // A stale session is announced as queued too: it is work to be had.
            Fact::Queued => Status::Queued.as_str(),
            Fact::Created => self.status.as_str(),
            _ if self.previous.is_some() => self.status.as_str(),
            Fact::Activity { .. } => "activity",
            _ => return None,
        };
        Some(format!("agent.session_{name}"))
    }
}

/// The caller's part of an event: words, structured data, or both.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Body {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub text: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub data: Option<Value>,
}

impl Body {
    pub fn text(text: impl Into<String>) -> Self {
        Self { text: Some(text.into()), data: None }
    }

    pub fn data(data: Value) -> Self {
        Self { text: None, data: Some(data) }
    }

    pub fn warning(field: &str, text: impl Into<String>) -> Self {
        Self { text: Some(text.into()), data: Some(serde_json::json!({ "field": field })) }
    }

    pub fn from_value(value: Value) -> Self {
        match value {
            Value::String(text) => Self::text(text),
            data => Self::data(data),
        }
    }

    pub fn to_value(&self) -> Option<Value> {
        self.text.clone().map(Value::String).or_else(|| self.data.clone())
    }

    /// The words, or else the data as JSON text.
    pub fn to_text(&self) -> String {
        self.text.clone().or_else(|| self.data.as_ref().map(Value::to_string)).unwrap_or_default()
    }

    pub fn field(&self, name: &str) -> Option<&Value> {
        self.data.as_ref()?.get(name)
    }

    pub fn bytes(&self) -> usize {
        self.text.as_ref().map_or(0, String::len) + self.data.as_ref().map_or(0, value_bytes)
    }

    pub fn validate(&self, field: &str) -> Result<(), Invalid> {
        limits::size(field, self.bytes(), limits::BODY_BYTES)
    }

    /// What a list shows.
    pub fn shortened(&self) -> Self {
        Self {
            text: self.text.as_deref().map(|text| limits::shorten(text, PREVIEW_CHARS)),
            data: self.data.as_ref().map(shorten_value),
        }
    }
}

pub(super) fn shorten_value(value: &Value) -> Value {
    match value {
        Value::String(text) => limits::shorten(text, PREVIEW_CHARS).into(),
        small if limits::json_bytes(small) <= PREVIEW_CHARS => small.clone(),
        large => limits::shorten(&large.to_string(), PREVIEW_CHARS).into(),
    }
}
