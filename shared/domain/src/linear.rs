//! A workspace's link to Linear, and how far each linked session has been forwarded there.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{
    id::{AgentId, Digest, SessionId, WorkspaceId},
    session::{Input, Seq, Session},
    task::Task,
    time::Timestamp,
    tracker,
    workspace::Sealed,
};

pub const API_URL: &str = "https://api.linear.app/graphql";
/// What an agent needs, for the client credentials grant.
pub const DEFAULT_SCOPE: &str = "read,write,app:assignable,app:mentionable";
/// A task whose `externalRef` is this and an issue's id moves that issue.
pub const REFERENCE_PREFIX: &str = "linear:";
/// In a `progress` activity's data: its words are a comment for the issue.
pub const ISSUE_COMMENT: &str = "issueComment";
/// In a `progress` activity's data: the name of the state that the issue is to move to.
pub const ISSUE_STATE: &str = "issueState";
/// With the backoff's cap of ten minutes, about a day.
const MOST_FAILURES: u32 = 150;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Connection {
    pub workspace: WorkspaceId,
    /// Takes the sessions that Linear starts.
    pub agent: AgentId,
    pub api_url: String,
    pub token: Sealed,
    pub webhook_secret: Sealed,
    pub connected_at: Timestamp,
    /// The last thing that Linear would not take, and when.
    pub last_error: Option<(Timestamp, String)>,
    /// Without it, the token is used until someone replaces it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub renewal: Option<Renewal>,
}

/// How the next token is had, and when.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Renewal {
    pub client_id: String,
    pub client_secret: Sealed,
    pub grant: Grant,
    /// Unknown for a token that was given to us, until Linear refuses it.
    pub due_at: Option<Timestamp>,
    /// A refresh token is good for one use, so one process at a time may spend it.
    pub taken_until: Option<Timestamp>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Grant {
    RefreshToken(Sealed),
    ClientCredentials { scope: String },
}

impl Connection {
    pub fn needs_new_token(&self, now: Timestamp) -> bool {
        self.renewal.as_ref().and_then(|renewal| renewal.due_at).is_some_and(|due| due <= now)
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Forwarding {
    pub workspace: WorkspaceId,
    pub session: SessionId,
    pub agent_session: Option<String>,
    pub issue: Option<String>,
    /// Every event up to this one has been forwarded, and `step` mutations of the next.
    pub done: Seq,
    pub step: usize,
    /// A response closes Linear's session, so the latest is kept back until the run ends.
    pub held_response: Option<Seq>,
    pub failures: u32,
    pub due_at: Option<Timestamp>,
}

/// The concurrency key that keeps a session from running beside another of its issue: its task's
/// or, in an environment, the one that its metadata names.
pub fn issue_lock(input: &Input, task: Option<&Task>, in_environment: bool) -> Option<String> {
    let of_task = task.and_then(|task| task.external_ref.clone());
    let named = input.metadata.as_ref().and_then(|metadata| metadata.get("issueId"));
    let named = named.filter(|_| in_environment).and_then(|id| match id {
        // It must fit in a key.
        Value::String(long) if long.len() > 200 => Some(Digest::derive(&[long]).hex()),
        Value::String(id) if !id.is_empty() => Some(id.clone()),
        id => id.as_number().map(ToString::to_string),
    });
    let issue = of_task
        .filter(|reference| reference.starts_with(REFERENCE_PREFIX))
        .or(named.map(|id| format!("{REFERENCE_PREFIX}{id}")));
    issue.filter(|_| input.timing.concurrency_key.is_none() && input.local_owner.is_none())
}

impl Forwarding {
    /// A session is linked by its metadata or its task. A local one is nobody else's business.
    pub fn for_session(session: &Session, input: &Input, task: Option<&Task>) -> Option<Self> {
        let agent_session = input.label("linearSessionId").map(str::to_owned);
        let of_task =
            task.and_then(|task| task.external_ref.as_deref()?.strip_prefix(REFERENCE_PREFIX));
        let issue = of_task
            .or(input.label("issueId").filter(|_| agent_session.is_some()))
            .map(str::to_owned);
        (session.owner().is_none() && (agent_session.is_some() || issue.is_some())).then_some(
            Self {
                workspace: session.workspace,
                session: session.id,
                agent_session,
                issue,
                done: 0,
                step: 0,
                held_response: None,
                failures: 0,
                due_at: None,
            },
        )
    }

    /// Counts a failure, and says how long to wait. `None` means that it is time to give up.
    pub fn back_off(&mut self) -> Option<Duration> {
        self.failures += 1;
        (self.failures < MOST_FAILURES).then(|| tracker::back_off(self.failures))
    }

    /// Backs off too, but never gives up: a missing token is not this update's fault.
    pub fn wait_for_token(&mut self) -> Duration {
        self.failures = self.failures.min(10);
        self.back_off().unwrap_or_default()
    }
}
