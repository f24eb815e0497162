//! What a new session needs of the world, and what is stored with it.

use leasehold_domain::{
    Error, ErrorKind, Missing, Result,
    agent::Agent,
    config::Caveats,
    github::{Issue, Link, Thread},
    id::*,
    linear::{Forwarding, issue_lock},
    repository::Repository,
    session::*,
    time::Timestamp,
};
use leasehold_store::{Fetched, RawKey, keys};

use crate::{Engine, credentials::credential_for, harnesses::lineage, plan::Draft};

pub(crate) fn wanted(workspace: WorkspaceId, agent: AgentId, input: &Input) -> Vec<RawKey> {
    let task = input.task.map(|task| keys::task(workspace, task).raw());
    let slots = input.timing.concurrency().map(|wanted| keys::slots(workspace, wanted.key).raw());
    let thread = input.issue.as_ref().map(|it| keys::thread(workspace, &it.repository, it.number));
    let thread = thread.map(|key| key.raw());
    [Some(keys::agent(workspace, agent).raw()), task, thread, slots].into_iter().flatten().collect()
}

/// What a session has from its own layer, its agent's and its harnesses' together.
struct Inherited {
    caveats: Caveats,
    needs_folder: bool,
    repositories: Vec<Repository>,
}

impl Engine {
    pub(crate) async fn create(
        &self,
        workspace: WorkspaceId,
        agent: AgentId,
        input: &Input,
        place: Option<(SessionId, Timestamp)>,
        mut fetched: Fetched,
    ) -> Result<Draft> {
        let agent = fetched.value(&keys::agent(workspace, agent))?;
        let agent = agent.filter(|agent| agent.deleted_at.is_none());
        let agent = agent.ok_or_else(|| Error::not_found("agent"))?;
        if agent.archived {
            let message = "the agent is archived, and takes no new sessions";
            return Err(Error::conflict("agent_archived", message));
        }
        input.validate(self.now())?;
        let task =
            input.task.map(|task| fetched.value(&keys::task(workspace, task))).transpose()?;
        let task =
            task.map(|task| task.ok_or_else(|| Error::not_found("task (taskId)"))).transpose()?;
        let revision = input.revision.unwrap_or(agent.revision);
        if !(1..=agent.last_revision()).contains(&revision) {
            return Err(Error::not_found("revision of this agent"));
        }
        self.require_credential(&agent, revision, input).await?;

        let mut input = input.clone();
        // A subagent goes where its parent is, and a local session to no environment.
        let is_placed = input.parent.is_some() || input.local_owner.is_some();
        let environment = input.environment.or(agent.environment).filter(|_| !is_placed);
        let mut more: Vec<_> =
            environment.iter().map(|id| keys::environment(workspace, *id).raw()).collect();
        if let Some(lock) = issue_lock(&input, task.as_ref(), environment.is_some()) {
            input.timing.concurrency_key = Some(lock);
            more.extend(wanted(workspace, agent.id, &input).pop());
        }
        let (more, Inherited { mut caveats, needs_folder, repositories }) = futures::try_join!(
            async { Ok(self.store.fetch(more).await?) },
            self.inherited(&agent, revision, &input)
        )?;
        fetched.extend(more);
        if let Some(id) = environment {
            let found = fetched.value(&keys::environment(workspace, id))?;
            let found =
                found.ok_or_else(|| Error::not_found(Missing::Environment).at("environmentId"))?;
            found.admit(&agent)?;
            caveats.add(&found.session_caveats());
        }
        input.restrictions = caveats.restrictions;
        input.needs_folder = needs_folder;

        let id = place.map_or_else(SessionId::generate, |(id, _)| id);
        tracing::Span::current().record("sessionId", tracing::field::display(id));
        let dependencies = self.initial_dependencies(workspace, &input).await?;
        let now = place.map_or(self.now(), |(_, at)| at);
        let world = World { dependencies, ..World::new(now, Some(&agent), rand::random()) };
        let mut world =
            world.within(fetched.readable(&keys::workspace(workspace)).as_ref(), Some(&agent));
        if let Some(Concurrency { key, limit }) = input.timing.concurrency() {
            world.slot_free = fetched
                .value(&keys::slots(workspace, key))?
                .is_none_or(|slots| slots.admit(id, limit));
        }
        let mut draft = Draft::new(Change::create(id, &agent, revision, &input, world), fetched);
        draft.run(&Command::Warn(caveats.ignored))?;
        draft.transaction.create_input(draft.change.session(), &input)?;
        if let Some(forwarding) = Forwarding::for_session(draft.session(), &input, task.as_ref()) {
            draft.transaction.create(&forwarding)?;
            draft.run(&Command::Follow)?;
        }
        if let Some(link) = Link::for_session(draft.session(), &input, &repositories)? {
            draft.transaction.create(&link)?;
            draft.run(&Command::Follow)?;
        }
        if let Some(issue) = &input.issue {
            self.take_issue(&mut draft, issue).await?;
        }
        Ok(Draft { input: Some(input), ..draft })
    }

    /// A finished session stays finished, so the thread's own condition is all that it takes.
    async fn take_issue(&self, draft: &mut Draft, issue: &Issue) -> Result<()> {
        let Session { workspace, id, created_at, .. } = *draft.session();
        let Issue { repository, number, .. } = issue.clone();
        let stored = draft.fetched.get(&keys::thread(workspace, &repository, number))?;
        if let Some(latest) = stored.as_ref().and_then(|thread| thread.session) {
            let latest = self.store.value(&keys::session(workspace, latest)).await?;
            Thread::require_ended(latest.as_ref())?;
        }
        let thread =
            Thread { workspace, repository, number, session: Some(id), updated_at: created_at };
        Ok(draft.transaction.save(&thread, stored.as_ref()).map(drop)?)
    }

    async fn inherited(&self, agent: &Agent, revision: u32, input: &Input) -> Result<Inherited> {
        let mut repositories = input.texts.layer.repositories().to_vec();
        let mut needs_folder = !repositories.is_empty();
        let mut caveats = input.texts.layer.caveats.clone();
        let mut harness = input.harness;
        if !agent.is_plain || revision != agent.revision {
            let key = keys::revision(agent.workspace, agent.id, revision);
            let config = self.store.existing(&key, "revision").await?.value.config;
            caveats.add(&config.layer.caveats);
            harness = harness.or(config.harness);
            needs_folder = config.needs_folder(&input.texts.layer);
            repositories = config.repositories_for(&input.texts.layer).to_vec();
        }
        let blueprint = input.parent.as_ref().and_then(|parent| parent.blueprint);
        for harness in lineage(&self.store, agent.workspace, blueprint.or(harness)).await? {
            caveats.add(&harness.layer.caveats);
        }
        // A subagent is bound as its parent is.
        if input.parent.is_some() {
            caveats.add(&Caveats { restrictions: input.restrictions.clone(), ignored: Vec::new() });
        }
        Ok(Inherited { caveats, needs_folder, repositories })
    }

    async fn require_credential(&self, agent: &Agent, revision: u32, input: &Input) -> Result<()> {
        if !agent.require_credential {
            return Ok(());
        }
        let revision = keys::revision(agent.workspace, agent.id, revision);
        let revision = self.store.existing(&revision, "revision").await?;
        let config = &revision.config;
        if config.uses_worker_key {
            return Ok(());
        }
        let model = input.model.as_deref().or(config.model.as_deref());
        let found = credential_for(&self.store, agent.workspace, config, model).await?;
        let missing =
            "this agent requires a provider credential, and has neither its own nor a default";
        found
            .map(drop)
            .ok_or_else(|| Error::new(ErrorKind::Unprocessable, "no_credential", missing))
    }

    async fn initial_dependencies(
        &self,
        workspace: WorkspaceId,
        input: &Input,
    ) -> Result<Dependencies> {
        let others = self.dependencies(workspace, &input.timing.depends_on).await?;
        let viewer = input.initiator.as_ref().map(UserId::digest);
        for (index, id) in input.timing.depends_on.iter().enumerate() {
            let fault =
                match others.iter().find(|other| other.id == *id && other.visible_to(viewer)) {
                    None => format!("there is no session {id}"),
                    Some(other) if other.owner().is_some() && input.local_owner.is_none() => {
                        format!("{id} is local, and a cloud session would show it to others")
                    }
                    Some(_) => continue,
                };
            return Err(Error::invalid(format!("dependsOn[{index}]: {fault}")));
        }
        Ok(Dependencies::judge(&others))
    }
}
