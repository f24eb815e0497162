//! Items that exist because of how things are stored, not because of the rules.

use std::collections::BTreeMap;

use leasehold_domain::{
    config::File,
    id::{AgentId, Digest, EnvironmentId, SessionId, TaskId, WorkerId, WorkspaceId},
    limits,
    session::{Body, Event, Input, Run, Seq, Session, Texts},
    time::Timestamp,
};
use serde::{Deserialize, Serialize};

use crate::{Error, Transaction};

/// Longer texts go in an item of their own, so that lists and outbox marks do not pay for them.
pub(crate) const INLINE_BYTES: usize = 2048;

/// A session's input. If `shortened`, the whole texts are in a [`FullTexts`].
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Brief {
    pub workspace: WorkspaceId,
    pub session: SessionId,
    pub input: Input,
    pub shortened: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct FullTexts {
    pub workspace: WorkspaceId,
    pub session: SessionId,
    pub texts: Texts,
}

/// One layer's initial files with their contents, which nothing but a worker needs.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Bundle {
    pub workspace: WorkspaceId,
    pub owner: BundleOwner,
    pub files: Vec<File>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum BundleOwner {
    Session(SessionId),
    /// Named by its contents, so that an agent's revisions share it.
    Shared(Digest),
}

/// Reserves a subagent's name under its parent.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Child {
    pub workspace: WorkspaceId,
    pub parent: SessionId,
    pub name: String,
    pub session: SessionId,
    pub created_at: Timestamp,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Pin {
    pub workspace: WorkspaceId,
    pub session: SessionId,
    pub user: Digest,
}

/// How much of a subagent's tokens and cost its parent has been told of.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Charge {
    pub workspace: WorkspaceId,
    pub parent: SessionId,
    pub child: SessionId,
    pub tokens: u64,
    #[serde(default)]
    pub micros: u64,
}

/// A session's client tokens are good only if they bear this number. Each revocation raises it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct TokenGeneration {
    pub workspace: WorkspaceId,
    pub session: SessionId,
    pub number: u32,
}

/// Events that were committed as one item, since a transaction holds only 100.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Overflow {
    /// The event before them, which is in its place.
    pub after: Logged,
    pub events: Vec<Logged>,
}

/// An event, with enough about its session to be published alone. If `full_bytes` is set its
/// body is shortened, and the whole one is in a [`FullBody`].
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Logged {
    pub workspace: WorkspaceId,
    pub session: SessionId,
    pub agent: AgentId,
    pub task: Option<TaskId>,
    /// Set for a local session.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub owner: Option<Digest>,
    pub event: Event,
    pub full_bytes: Option<usize>,
    pub audience: Audience,
}

/// Who may hear of an event. If anyone must, it is committed with the outbox mark.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Audience {
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub webhooks: bool,
    /// The session's own destinations.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub followers: bool,
    /// Sessions that this one may have been holding back, its parent and its children.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub waiters: bool,
    /// The budgets that its cost counts against.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub budgets: bool,
    /// It is of a kind that webhooks can have, but nothing was listening for it.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub unheard: bool,
}

impl Audience {
    pub fn any(self) -> bool {
        (self.webhooks && !self.unheard) || self.followers || self.waiters || self.budgets
    }
}

/// The sweeper found no rule on the bus but the stack's own. That is believed until `until`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct QuietBus {
    pub until: Timestamp,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct FullBody {
    pub workspace: WorkspaceId,
    pub session: SessionId,
    pub seq: Seq,
    pub body: Body,
}

/// A run as it stood when it began or ended. The session itself has the latest run, live.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PastRun {
    pub workspace: WorkspaceId,
    pub session: SessionId,
    pub run: Run,
    /// Lists it among an environment's work items.
    pub environment: Option<EnvironmentId>,
}

/// What has been changed in a work item's metadata, which begins as its session's.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ItemMetadata {
    pub workspace: WorkspaceId,
    pub session: SessionId,
    pub run: u32,
    pub changes: BTreeMap<String, Option<String>>,
}

/// A worker polled an environment at about this time.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Poller {
    pub workspace: WorkspaceId,
    pub environment: EnvironmentId,
    pub worker: WorkerId,
    pub at: Timestamp,
}

/// A session that was handed out as work on an issue. It says where to look, and nothing more.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct IssueWork {
    pub workspace: WorkspaceId,
    pub environment: EnvironmentId,
    pub issue: Digest,
    pub session: SessionId,
    pub at: Timestamp,
}

/// What a request with an idempotency key came to.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Receipt {
    /// The caller, the route and the key.
    pub scope: Digest,
    pub workspace: Option<WorkspaceId>,
    /// Set if it is kept, and deleted, with a session.
    pub session: Option<SessionId>,
    pub request: Digest,
    /// JSON. Any secret in it is sealed.
    pub result: String,
    pub expires_at: Option<Timestamp>,
}

impl Transaction {
    pub fn create_input(&mut self, session: &Session, input: &Input) -> Result<(), Error> {
        let (workspace, session) = (session.workspace, session.id);
        let mut brief = Brief { workspace, session, input: input.clone(), shortened: false };
        if let Some(files) = brief.input.texts.layer.take_contents() {
            self.put(&Bundle { workspace, owner: BundleOwner::Session(session), files })?;
        }
        if input.texts.bytes() + limits::json_bytes(&brief.input.texts.layer) > INLINE_BYTES {
            let shortened = brief.input.texts.shortened();
            let texts = std::mem::replace(&mut brief.input.texts, shortened);
            brief.shortened = true;
            self.put(&FullTexts { workspace, session, texts })?;
        }
        self.create(&brief).map(drop)
    }
}
