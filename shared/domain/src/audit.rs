//! The audit log: who changed what in a workspace. An entry is stored with its change.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use utoipa::ToSchema;

use crate::{
    id::{AuditId, WorkspaceId},
    session::{Command, Session, Settlement, Step},
    time::Timestamp,
};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub workspace: WorkspaceId,
    pub id: AuditId,
    pub at: Timestamp,
    pub actor: Actor,
    pub action: Action,
    /// The id of what was changed.
    pub subject: String,
    /// Names and numbers only: no secret, prompt or path of a URL.
    pub details: Map<String, Value>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[schema(as = AuditActor)]
pub struct Actor {
    #[serde(rename = "type")]
    pub kind: ActorKind,
    pub id: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = AuditActorType)]
pub enum ActorKind {
    User,
    Key,
    SessionToken,
    EndUser,
    Worker,
    Tracker,
    System,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = AuditAction)]
pub enum Action {
    WorkspaceCreated,
    WorkspaceUpdated,
    MemberAdded,
    MemberUpdated,
    MemberRemoved,
    KeyCreated,
    KeyRevoked,
    CredentialCreated,
    CredentialReplaced,
    CredentialMadeDefault,
    CredentialDeleted,
    AgentCreated,
    AgentUpdated,
    AgentDeleted,
    WebhookCreated,
    WebhookUpdated,
    WebhookSecretRotated,
    WebhookDisabled,
    WebhookDeleted,
    IntegrationConnected,
    IntegrationUpdated,
    IntegrationDisconnected,
    ToolCallsApproved,
    ToolCallsDenied,
    SessionBudgetChanged,
    SessionStopped,
    SessionCancelled,
    SessionArchived,
    SessionDeleted,
    ClientTokensRevoked,
}

impl Actor {
    pub fn new(kind: ActorKind, id: impl ToString) -> Self {
        Self { kind, id: id.to_string() }
    }

    /// For what Leasehold decides by itself.
    pub fn system() -> Self {
        Self::new(ActorKind::System, "leasehold")
    }

    pub fn did(
        self,
        action: Action,
        (workspace, subject): (WorkspaceId, impl ToString),
        at: Timestamp,
    ) -> Entry {
        let subject = subject.to_string();
        let id = AuditId::generate();
        Entry { workspace, id, at, actor: self, action, subject, details: Map::new() }
    }
}

impl Entry {
    pub fn with(mut self, name: &str, value: impl Serialize) -> Self {
        self.details.insert(name.into(), json!(value));
        self
    }
}

/// What one caller does to a session in one transaction. It has an entry for each kind of action,
/// so that many decisions at once cannot outgrow the transaction.
#[derive(Debug, Clone, Default)]
pub(crate) struct Deeds(Vec<(Action, Vec<Value>)>);

impl Deeds {
    /// What `command` would be, if it changed `session`.
    pub fn of(command: &Command, session: &Session) -> Self {
        let mut deeds = Self::default();
        let verdict =
            |allowed| if allowed { Action::ToolCallsApproved } else { Action::ToolCallsDenied };
        match command {
            Command::Stop { .. } | Command::Turn(Step::Interrupt(_)) => {
                deeds.add(Action::SessionStopped, None)
            }
            Command::Cancel => deeds.add(Action::SessionCancelled, None),
            Command::Archive => deeds.add(Action::SessionArchived, None),
            Command::Delete => deeds.add(Action::SessionDeleted, None),
            Command::Budget(_) => deeds.add(Action::SessionBudgetChanged, None),
            Command::Turn(Step::Decide { call, allowed, .. }) => {
                deeds.add(verdict(*allowed), Some(json!({ "id": session.id.event(*call) })))
            }
            Command::Settle(settlements) => {
                for settlement in settlements {
                    let Settlement::Decision { id, allowed, .. } = settlement else { continue };
                    let mut waits = session.calls.iter().filter_map(|call| call.wait.as_ref());
                    let name = waits.find(|wait| wait.id == *id).map(|wait| &wait.name);
                    deeds.add(verdict(*allowed), Some(json!({ "id": id, "name": name })));
                }
            }
            _ => {}
        }
        deeds
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn add(&mut self, action: Action, calls: impl IntoIterator<Item = Value>) {
        match self.0.iter_mut().find(|(known, _)| *known == action) {
            Some((_, known)) => known.extend(calls),
            None => self.0.push((action, calls.into_iter().collect())),
        }
    }

    pub(crate) fn extend(&mut self, more: Self) {
        more.0.into_iter().for_each(|(action, calls)| self.add(action, calls));
    }

    /// A local session has none, since it is hidden from admins too.
    pub fn entries(self, actor: &Actor, session: &Session, now: Timestamp) -> Vec<Entry> {
        let entry = |(action, calls): (Action, Vec<Value>)| {
            let entry = actor.clone().did(action, (session.workspace, session.id), now);
            match action {
                Action::SessionBudgetChanged => entry.with("cents", session.budget_cents),
                _ if calls.is_empty() => entry,
                _ => entry.with("toolCalls", calls),
            }
        };
        self.0.into_iter().filter(|_| session.owner().is_none()).map(entry).collect()
    }
}
