//! Agents and their revisions.

use std::time::Duration;

use leasehold_auth::Caller;
use leasehold_domain::{
    Error, Missing, Result,
    agent::{Agent, AgentConfig, AgentName, AgentState, Revision},
    audit::{Action, Entry},
    id::{AgentId, EnvironmentId, WorkspaceId},
    if_found,
    session::{Lane, Status},
    time::Timestamp,
};
use leasehold_engine::Engine;
use leasehold_store::{
    Idempotency, Page, PageRequest, Record, Store, Stored, Transaction,
    keys::{self, Gate, Selection},
    retrying,
};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::files;

/// A request walks the agent's sessions for this long; a timer does the rest, and then walks
/// them once more for any that were being created or that the index did not show yet.
const SYNC_IN_REQUEST: Duration = Duration::from_secs(5);
const SYNC_AGAIN_AFTER: Duration = Duration::from_secs(5);

/// An agent with one revision of its configuration.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct AgentView {
    pub agent: Agent,
    pub config: AgentConfig,
}

impl AgentView {
    /// An agent with every default, as `fill` changes it.
    async fn new(
        store: &Store,
        caller: &Caller,
        id: AgentId,
        fill: impl FnOnce(&mut Self),
    ) -> Result<Self> {
        let agent = Agent::new(caller.workspace, id, store.now());
        let mut view = Self { agent, config: AgentConfig::default() };
        fill(&mut view);
        prepare(store, &mut view, None).await?;
        view.agent.is_plain = view.config.is_plain();
        Ok(view)
    }

    fn creating(&self, caller: &Caller) -> Result<Transaction> {
        let mut transaction = Transaction::default();
        transaction.create(&self.revision())?.create(&self.agent)?;
        transaction.create(&entry(
            caller,
            Action::AgentCreated,
            &self.agent,
            self.agent.created_at,
        ))?;
        Ok(transaction)
    }

    fn revision(&self) -> Revision {
        let Agent { workspace, id, revision, .. } = self.agent;
        Revision { workspace, agent: id, number: revision, config: self.config.clone() }
    }
}

/// The revision says the rest. Its configuration can hold secrets, so none of that is copied.
fn entry(caller: &Caller, action: Action, agent: &Agent, now: Timestamp) -> Entry {
    let entry = caller.did(action, agent.id, now).with("name", &agent.name);
    entry
        .with("revision", agent.revision)
        .with("paused", agent.paused)
        .with("budget", agent.budget)
        .with("limits", agent.limits)
}

/// `fill` sets what the caller gave on an agent that has the defaults.
pub async fn create(
    engine: &Engine,
    caller: &Caller,
    key: Option<Idempotency>,
    fill: impl FnOnce(&mut AgentView),
) -> Result<AgentView> {
    let view = AgentView::new(engine.store(), caller, AgentId::generate(), fill).await?;
    let build = || async { Ok((view.creating(caller)?, view.clone())) };
    let view = engine.store().commit_once(caller.once(key), build).await?;
    engine.open_lane(caller.workspace, Lane::Cloud(view.agent.id)).await;
    Ok(view)
}

/// Makes an agent unless one has its name, and says whether it did.
pub async fn create_named(
    engine: &Engine,
    caller: &Caller,
    id: Option<AgentId>,
    fill: impl FnOnce(&mut AgentView),
) -> Result<(AgentView, bool)> {
    let store = engine.store();
    let view = AgentView::new(store, caller, id.unwrap_or_else(AgentId::generate), fill).await?;
    let Agent { workspace, id: agent, .. } = view.agent;
    let name = AgentName { workspace, name: view.agent.name.clone(), agent };
    retrying(|| async {
        let reserved = store.get(&name.key()).await?;
        if let Some(holder) = holder_of(store, reserved.as_deref()).await? {
            return Ok((holder, false));
        }
        let is_default = agent == Agent::default_id(workspace);
        if is_default || (id.is_some() && store.get(&view.agent.key()).await?.is_some()) {
            return Err(Error::conflict("id_taken", "an agent with this id exists, or once did"));
        }
        store.commit(view.creating(caller)?.save(&name, reserved.as_ref())?).await?;
        engine.open_lane(workspace, Lane::Cloud(agent)).await;
        Ok((view.clone(), true))
    })
    .await
}

/// The agent that serves sessions that name none. It is made when it is first wanted.
pub async fn default_agent(engine: &Engine, caller: &Caller) -> Result<AgentView> {
    let id = Agent::default_id(caller.workspace);
    retrying(|| async {
        if let Some(found) = if_found(get(engine.store(), caller, id).await)? {
            return Ok(found);
        }
        let name = |view: &mut AgentView| view.agent.name = "default".into();
        let view = AgentView::new(engine.store(), caller, id, name).await?;
        engine.store().commit(&view.creating(caller)?).await?;
        engine.open_lane(caller.workspace, Lane::Cloud(id)).await;
        Ok(view)
    })
    .await
}

/// Makes `name` this agent's, unless another has it.
pub async fn reserve_name(
    store: &Store,
    caller: &Caller,
    agent: AgentId,
    name: &str,
) -> Result<()> {
    let name = AgentName { workspace: caller.workspace, name: name.into(), agent };
    retrying(|| async {
        let reserved = store.get(&name.key()).await?;
        match holder_of(store, reserved.as_deref()).await? {
            Some(holder) if holder.agent.id != agent => {
                Err(Error::conflict("name_taken", "another agent has this name"))
            }
            _ => Ok(store.save(&name, reserved.as_ref()).await.map(drop)?),
        }
    })
    .await
}

pub async fn named(store: &Store, caller: &Caller, name: &str) -> Result<Option<AgentView>> {
    holder_of(store, store.value(&keys::agent_name(caller.workspace, name)).await?.as_ref()).await
}

/// A name is free again once its agent has been deleted or renamed.
async fn holder_of(store: &Store, name: Option<&AgentName>) -> Result<Option<AgentView>> {
    let Some(name) = name else { return Ok(None) };
    match if_found(live_agent(store, name.workspace, name.agent).await)? {
        Some(agent) if agent.name == name.name => configured(store, agent.value).await.map(Some),
        _ => Ok(None),
    }
}

/// Validates it, and stores any initial files that came with their contents.
async fn prepare(
    store: &Store,
    AgentView { agent, config }: &mut AgentView,
    known: Option<EnvironmentId>,
) -> Result<()> {
    agent.validate()?;
    if let Some(id) = agent.environment.filter(|id| Some(*id) != known) {
        let found = store.value(&keys::environment(agent.workspace, id)).await?;
        found
            .ok_or_else(|| Error::not_found(Missing::Environment).at("environmentId"))?
            .admit(agent)?;
    }
    config.validate()?;
    files::stow_files(store, agent.workspace, &mut config.layer).await
}

pub async fn live_agent(
    store: &Store,
    workspace: WorkspaceId,
    id: AgentId,
) -> Result<Stored<Agent>> {
    live(store.get(&keys::agent(workspace, id)).await?)
}

pub async fn get(store: &Store, caller: &Caller, id: AgentId) -> Result<AgentView> {
    configured(store, live_agent(store, caller.workspace, id).await?.value).await
}

async fn configured(store: &Store, agent: Agent) -> Result<AgentView> {
    let revision = store
        .existing(&keys::revision(agent.workspace, agent.id, agent.revision), "revision")
        .await?;
    Ok(AgentView { agent, config: revision.value.config })
}

pub async fn list(store: &Store, caller: &Caller, page: &PageRequest) -> Result<Page<AgentView>> {
    let mut agents = store.values(&keys::agents(caller.workspace).newest_first(), page).await?;
    agents.items.retain(|agent| agent.deleted_at.is_none());
    let key = |agent: &Agent| keys::revision(agent.workspace, agent.id, agent.revision);
    let fetched = store.fetch(agents.items.iter().map(|agent| key(agent).raw()).collect()).await?;
    let views = agents.items.iter().filter_map(|agent| {
        Some(AgentView { agent: agent.clone(), config: fetched.readable(&key(agent))?.config })
    });
    Ok(agents.with(views.collect()))
}

/// Any change but a pause or resume makes a new revision. Sessions keep the one they began with.
pub async fn update(
    engine: &Engine,
    caller: &Caller,
    id: AgentId,
    change: impl Fn(&mut AgentView),
) -> Result<AgentView> {
    let change = |view: &mut AgentView| {
        change(view);
        Ok(())
    };
    try_update(engine, caller, id, change).await
}

/// As [`update`], with a change that may refuse.
pub async fn try_update(
    engine: &Engine,
    caller: &Caller,
    id: AgentId,
    change: impl Fn(&mut AgentView) -> Result<()>,
) -> Result<AgentView> {
    let (view, moved) = retrying(|| async {
        let stored = live_agent(engine.store(), caller.workspace, id).await?;
        let revision = keys::revision(stored.workspace, id, stored.revision);
        let revision = engine.store().existing(&revision, "revision").await?;
        let old = AgentView { agent: stored.value.clone(), config: revision.config.clone() };
        let mut view = old.clone();
        change(&mut view)?;
        prepare(engine.store(), &mut view, old.agent.environment).await?;
        if view == old {
            return Ok((view, false));
        }
        let mut transaction = Transaction::default();
        let Agent { paused, deleted_at, .. } = view.agent;
        if view
            != (AgentView { agent: Agent { paused, deleted_at, ..old.agent }, config: old.config })
        {
            view.agent.revision = view.agent.last_revision() + 1;
            transaction.create_like(&view.revision(), &revision)?;
        }
        let moved = view.agent.state() != stored.state()
            || view.agent.require_sandbox != stored.require_sandbox
            || view.agent.enforces_restrictions != stored.enforces_restrictions;
        view.agent.is_plain = view.config.is_plain();
        view.agent.updated_at = engine.now();
        if moved {
            view.agent.sync_at = Some(engine.now() + SYNC_AGAIN_AFTER);
        }
        let action = deleted_at.map_or(Action::AgentUpdated, |_| Action::AgentDeleted);
        transaction.create(&entry(caller, action, &view.agent, engine.now()))?;
        engine.store().commit(transaction.save(&view.agent, Some(&stored))?).await?;
        Ok((view, moved))
    })
    .await?;
    if let Some(at) = view.agent.sync_at.filter(|_| moved) {
        if let Err(error) = sync_sessions(engine, &view.agent, SYNC_IN_REQUEST).await {
            tracing::warn!(%error, "the agent's sessions are left to its timer");
        }
        engine.hurry(view.agent.key().raw(), at).await;
    }
    Ok(view)
}

/// Makes an earlier or a later revision the one that new sessions get.
pub async fn activate(store: &Store, caller: &Caller, id: AgentId, number: u32) -> Result<()> {
    let config = at_revision(store, caller, id, number).await?.config;
    let activate = |agent: &mut Agent| {
        agent.highest_revision = agent.last_revision();
        agent.revision = number;
        agent.is_plain = config.is_plain();
        Ok(Some(entry(caller, Action::AgentUpdated, agent, store.now())))
    };
    store.update_audited(&keys::agent(caller.workspace, id), "agent", activate).await.map(drop)
}

/// The agent as it now is, with the number and the configuration of that revision.
pub async fn at_revision(
    store: &Store,
    caller: &Caller,
    id: AgentId,
    number: u32,
) -> Result<AgentView> {
    let agent = live_agent(store, caller.workspace, id).await?.value;
    configured(store, Agent { revision: number, ..agent }).await
}

/// Newest first, each as [`at_revision`] gives it.
pub async fn revisions(
    store: &Store,
    caller: &Caller,
    id: AgentId,
    page: &PageRequest,
) -> Result<Page<AgentView>> {
    let agent = live_agent(store, caller.workspace, id).await?.value;
    let found = store.values(&keys::revisions(caller.workspace, id).newest_first(), page).await?;
    Ok(found.map(|Revision { number, config, .. }| AgentView {
        agent: Agent { revision: number, ..agent.clone() },
        config,
    }))
}

/// Cancels the agent's unfinished sessions. All its sessions stay readable.
pub async fn delete(engine: &Engine, caller: &Caller, id: AgentId) -> Result<()> {
    if id == Agent::default_id(caller.workspace) {
        let message = "the workspace's default agent cannot be deleted";
        return Err(Error::conflict("default_agent", message));
    }
    let now = engine.now();
    update(engine, caller, id, |view| view.agent.deleted_at = Some(now)).await.map(drop)
}

/// Has each session that the agent's state bears on look at it. False if time ran out.
pub async fn sync_sessions(engine: &Engine, agent: &Agent, budget: Duration) -> Result<bool> {
    let until = Instant::now() + budget;
    let statuses: &[Status] = match agent.state() {
        AgentState::Running if !agent.require_sandbox => &[],
        AgentState::Running | AgentState::Paused => &[Status::Queued, Status::Stale],
        AgentState::Deleted => &Status::UNFINISHED,
    };
    for status in statuses {
        let selection = Selection { agent: Some(agent.id), status: Some(*status) };
        let is_own = |sort: &str| selection.has_agent(sort);
        if !engine.check_all(&selection.range(agent.workspace), &is_own, until).await? {
            return Ok(false);
        }
    }
    let waiters = keys::waiters(agent.workspace, Gate::Agent(agent.id));
    Ok(agent.state() != AgentState::Running || engine.check_all(&waiters, &|_| true, until).await?)
}

pub fn live(agent: Option<Stored<Agent>>) -> Result<Stored<Agent>> {
    agent.filter(|agent| agent.deleted_at.is_none()).ok_or_else(|| Error::not_found("agent"))
}
