//! Everything in a workspace but its sessions.

use std::time::Duration;

use leasehold_domain::{
    agent::{Agent, AgentName, Revision},
    credential::{Credential, DefaultCredential},
    delivery::{Delivery, DeliveryStatus, Parcel},
    id::*,
    schedule::{Firing, Schedule},
    task::{Task, TaskNotice},
    time::Timestamp,
    webhook::Webhook,
    worker::{Owner, Serves, Worker},
    workspace::{AccessKey, KeyScope, Member, Workspace},
};

use super::{millis, partition, scoped};
use crate::{
    Error, Key, Range, RawKey, Receipt, Record,
    codec::{self, Item},
    outbox::REPUBLISH_AFTER,
    schema::{GROUP, Index, LIST},
};

/// How long the log of a delivery is kept after its last attempt.
const DELIVERY_RETENTION: Duration = Duration::from_hours(30 * 24);

const FIRING_RETENTION: Duration = Duration::from_hours(30 * 24);

type Entries = Vec<(Index, String, String)>;

pub(super) fn of_workspace(workspace: WorkspaceId) -> String {
    format!("W#{}", workspace.hex())
}

pub fn workspace(id: WorkspaceId) -> Key<Workspace> {
    Key::new(of_workspace(id), "workspace")
}

impl Record for Workspace {
    fn key(&self) -> Key<Self> {
        workspace(self.id)
    }

    fn entries(&self) -> Vec<(Index, String, String)> {
        vec![(LIST, "workspaces".into(), self.id.hex())]
    }

    fn due_at(&self) -> Option<Timestamp> {
        self.sync_at
    }
}

pub fn all_workspaces() -> Range<Workspace> {
    Range::index(LIST, "workspaces".into())
}

pub fn member(workspace: WorkspaceId, user: &UserId) -> Key<Member> {
    Key::new(of_workspace(workspace), format!("member#{user}"))
}

pub fn members(workspace: WorkspaceId) -> Range<Member> {
    Range::table(of_workspace(workspace), "member#")
}

pub fn memberships(user: &UserId) -> Range<Member> {
    Range::index(LIST, format!("user#{}", user.digest().hex()))
}

impl Record for Member {
    fn key(&self) -> Key<Self> {
        member(self.workspace, &self.user)
    }

    fn entries(&self) -> Entries {
        vec![(LIST, format!("user#{}", self.user.digest().hex()), self.workspace.hex())]
    }
}

fn key_prefix(scope: KeyScope) -> String {
    match scope {
        KeyScope::Workspace => "key#".into(),
        KeyScope::Environment(id) => format!("envkey#{}#", id.hex()),
        KeyScope::Agent(id) => format!("agentkey#{}#", id.hex()),
    }
}

pub fn access_key(workspace: WorkspaceId, scope: KeyScope, id: KeyId) -> Key<AccessKey> {
    Key::new(of_workspace(workspace), key_prefix(scope) + &id.hex())
}

pub fn access_keys(workspace: WorkspaceId, scope: KeyScope) -> Range<AccessKey> {
    Range::table(of_workspace(workspace), &key_prefix(scope))
}

pub(crate) fn key_use(key: &AccessKey) -> RawKey {
    RawKey { pk: format!("L#{}", key.id.digest().hex()), sk: "used".into() }
}

impl Record for AccessKey {
    fn key(&self) -> Key<Self> {
        access_key(self.workspace, self.scope(), self.id)
    }
}

pub fn webhook(workspace: WorkspaceId, id: WebhookId) -> Key<Webhook> {
    Key::new(of_workspace(workspace), format!("webhook#{}", id.hex()))
}

pub fn webhooks(workspace: WorkspaceId) -> Range<Webhook> {
    Range::table(of_workspace(workspace), "webhook#")
}

impl Record for Webhook {
    fn key(&self) -> Key<Self> {
        webhook(self.workspace, self.id)
    }
}

pub fn credential(workspace: WorkspaceId, id: CredentialId) -> Key<Credential> {
    Key::new(of_workspace(workspace), format!("credential#{}", id.hex()))
}

pub fn credentials(workspace: WorkspaceId) -> Range<Credential> {
    Range::table(of_workspace(workspace), "credential#")
}

impl Record for Credential {
    fn key(&self) -> Key<Self> {
        credential(self.workspace, self.id)
    }
}

pub fn default_credential(workspace: WorkspaceId, provider: &str) -> Key<DefaultCredential> {
    Key::new(
        of_workspace(workspace),
        format!("default-credential#{}", Digest::derive(&[provider]).hex()),
    )
}

impl Record for DefaultCredential {
    fn key(&self) -> Key<Self> {
        default_credential(self.workspace, &self.provider)
    }
}

pub fn agent_name(workspace: WorkspaceId, name: &str) -> Key<AgentName> {
    Key::new(of_workspace(workspace), format!("agent-name#{}", Digest::derive(&[name]).hex()))
}

impl Record for AgentName {
    fn key(&self) -> Key<Self> {
        agent_name(self.workspace, &self.name)
    }
}

pub fn agent(workspace: WorkspaceId, id: AgentId) -> Key<Agent> {
    Key::new(partition('A', workspace, id.hex()), "agent")
}

pub fn agents(workspace: WorkspaceId) -> Range<Agent> {
    Range::index(LIST, scoped(workspace, "agents"))
}

impl Record for Agent {
    fn key(&self) -> Key<Self> {
        agent(self.workspace, self.id)
    }

    fn entries(&self) -> Entries {
        let order = millis(self.created_at) + &self.id.hex();
        let listed = self.deleted_at.is_none();
        listed.then(|| (LIST, scoped(self.workspace, "agents"), order)).into_iter().collect()
    }

    fn due_at(&self) -> Option<Timestamp> {
        self.sync_at
    }
}

pub fn revision(workspace: WorkspaceId, agent: AgentId, number: u32) -> Key<Revision> {
    Key::new(partition('A', workspace, agent.hex()), format!("revision#{number:010}"))
}

pub fn revisions(workspace: WorkspaceId, agent: AgentId) -> Range<Revision> {
    Range::table(partition('A', workspace, agent.hex()), "revision#")
}

impl Record for Revision {
    fn key(&self) -> Key<Self> {
        revision(self.workspace, self.agent, self.number)
    }
}

pub fn worker(workspace: WorkspaceId, id: WorkerId) -> Key<Worker> {
    Key::new(partition('K', workspace, id.hex()), "worker")
}

fn workers_of(workspace: WorkspaceId, serves: Serves) -> String {
    match serves {
        Serves::Agent(id) => scoped(workspace, format!("workers#{}", id.hex())),
        Serves::Environment(id) => scoped(workspace, format!("environment-workers#{}", id.hex())),
    }
}

pub fn workers(workspace: WorkspaceId, serves: Option<Serves>) -> Range<Worker> {
    match serves {
        Some(serves) => Range::index(GROUP, workers_of(workspace, serves)),
        None => Range::index(LIST, scoped(workspace, "workers")),
    }
}

/// A worker that registered with an environment's key.
pub fn pool_worker(workspace: WorkspaceId, id: WorkerId) -> Key<Worker> {
    Key::new(partition('K', workspace, id.hex()), "pool-worker")
}

pub fn pool_workers(workspace: WorkspaceId) -> Range<Worker> {
    Range::index(LIST, scoped(workspace, "pool-workers"))
}

impl Record for Worker {
    fn key(&self) -> Key<Self> {
        match self.owner {
            Owner::User(_) | Owner::Launch(_) => worker(self.workspace, self.id),
            Owner::Key(_) => pool_worker(self.workspace, self.id),
        }
    }

    fn due_at(&self) -> Option<Timestamp> {
        self.remove_at
    }

    fn entries(&self) -> Entries {
        let listed = |name| (LIST, scoped(self.workspace, name), self.id.hex());
        match self.owner {
            Owner::User(_) => vec![
                listed("workers"),
                (GROUP, workers_of(self.workspace, self.serves), self.id.hex()),
            ],
            Owner::Key(_) => vec![listed("pool-workers")],
            // The lists are of workers that are connected, and could take any session.
            Owner::Launch(_) => Vec::new(),
        }
    }

    /// A key's worker registers anew at each start, so the silent ones are forgotten.
    fn expires_at(&self) -> Option<Timestamp> {
        let Owner::Key(_) = self.owner else { return None };
        Some(self.seen_at? + Duration::from_hours(7 * 24))
    }
}

pub fn schedule(workspace: WorkspaceId, id: ScheduleId) -> Key<Schedule> {
    Key::new(partition('H', workspace, id.hex()), "schedule")
}

pub fn schedules(workspace: WorkspaceId, agent: AgentId) -> Range<Schedule> {
    Range::index(LIST, scoped(workspace, format!("schedules#{}", agent.hex())))
}

/// The enabled schedules that send this conversation messages.
pub fn schedules_for(workspace: WorkspaceId, session: SessionId) -> Range<Schedule> {
    Range::index(GROUP, scoped(workspace, format!("schedules#{}", session.hex())))
}

impl Record for Schedule {
    fn key(&self) -> Key<Self> {
        schedule(self.workspace, self.id)
    }

    fn decode(item: &Item) -> Result<Self, Error> {
        codec::decode_large(item)
    }

    fn entries(&self) -> Entries {
        let entry = |index, owner: String| {
            (index, scoped(self.workspace, format!("schedules#{owner}")), self.id.hex())
        };
        let of_session =
            self.conversation().filter(|_| self.enabled).map(|session| entry(GROUP, session.hex()));
        of_session.into_iter().chain([entry(LIST, self.agent.hex())]).collect()
    }

    fn due_at(&self) -> Option<Timestamp> {
        self.next_at
    }
}

impl Record for Firing {
    fn key(&self) -> Key<Self> {
        let place = format!("firing#{}{}", millis(self.fired_at), self.id.hex());
        Key::new(partition('H', self.workspace, self.schedule.hex()), place)
    }

    fn expires_at(&self) -> Option<Timestamp> {
        Some(self.fired_at + FIRING_RETENTION)
    }
}

pub fn firings(workspace: WorkspaceId, schedule: ScheduleId) -> Range<Firing> {
    Range::table(partition('H', workspace, schedule.hex()), "firing#")
}

pub fn task(workspace: WorkspaceId, id: TaskId) -> Key<Task> {
    Key::new(partition('T', workspace, id.hex()), "task")
}

pub fn tasks(workspace: WorkspaceId) -> Range<Task> {
    Range::index(LIST, scoped(workspace, "tasks"))
}

impl Record for Task {
    fn key(&self) -> Key<Self> {
        task(self.workspace, self.id)
    }

    fn entries(&self) -> Entries {
        vec![(LIST, scoped(self.workspace, "tasks"), self.id.hex())]
    }
}

pub fn notice(workspace: WorkspaceId, id: EventId) -> Key<TaskNotice> {
    Key::new(partition('N', workspace, id.hex()), "notice")
}

impl Record for TaskNotice {
    fn key(&self) -> Key<Self> {
        notice(self.task.workspace, self.id)
    }

    fn due_at(&self) -> Option<Timestamp> {
        Some(self.task.updated_at + REPUBLISH_AFTER)
    }
}

pub fn delivery(workspace: WorkspaceId, id: DeliveryId) -> Key<Delivery> {
    Key::new(partition('D', workspace, id.hex()), "delivery")
}

pub fn webhook_deliveries(workspace: WorkspaceId, webhook: WebhookId) -> Range<Delivery> {
    Range::index(LIST, scoped(workspace, format!("deliveries#{}", webhook.hex())))
}

pub fn webhook_deliveries_since(
    workspace: WorkspaceId,
    webhook: WebhookId,
    since: Timestamp,
) -> Range<Delivery> {
    webhook_deliveries(workspace, webhook).from(millis(since))
}

pub fn session_deliveries(workspace: WorkspaceId, session: SessionId) -> Range<Delivery> {
    Range::index(LIST, scoped(workspace, format!("deliveries#{}", session.hex())))
}

impl Record for Delivery {
    fn key(&self) -> Key<Self> {
        delivery(self.workspace, self.id)
    }

    fn entries(&self) -> Entries {
        let (owner, order) = match self.parcel {
            Parcel::Webhook { .. } => (self.receiver.hex(), millis(self.created_at)),
            Parcel::Destination { session, seq } => (session.hex(), format!("{seq:010}")),
        };
        vec![(LIST, scoped(self.workspace, format!("deliveries#{owner}")), order + &self.id.hex())]
    }

    /// The first attempt leaves the entry where it was. An early one does no harm, and moving it
    /// would cost two write units.
    fn due_at(&self) -> Option<Timestamp> {
        let is_first = self.status == DeliveryStatus::Delivering && self.attempts == 1;
        if is_first { Some(self.created_at) } else { self.due_at }
    }

    fn expires_at(&self) -> Option<Timestamp> {
        self.due_at.is_none().then(|| self.updated_at + DELIVERY_RETENTION)
    }
}

/// The request that makes a workspace is the only one that has none.
pub fn receipt(
    workspace: Option<WorkspaceId>,
    session: Option<SessionId>,
    scope: Digest,
) -> Key<Receipt> {
    if let (Some(workspace), Some(session)) = (workspace, session) {
        return Key::new(
            super::sessions::of_session(workspace, session),
            format!("receipt#{}", scope.hex()),
        );
    }
    let workspace = workspace.map(WorkspaceId::hex).unwrap_or_default();
    Key::new(format!("R#{workspace}#{}", scope.hex()), "receipt")
}

impl Record for Receipt {
    fn key(&self) -> Key<Self> {
        receipt(self.workspace, self.session, self.scope)
    }

    fn expires_at(&self) -> Option<Timestamp> {
        self.expires_at
    }
}
