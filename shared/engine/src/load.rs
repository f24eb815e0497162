//! Reading a session, and what its rules need to know of the world.

use leasehold_domain::{
    Error, Missing, Result,
    id::{SessionId, WorkspaceId},
    session::*,
    time::Timestamp,
};
use leasehold_store::{Fetched, Key, RawKey, Stored, keys};

use crate::{Engine, plan::Draft};

pub(crate) fn admitted(target: &Target, fetched: &Fetched) -> Result<Stored<Session>> {
    let session = fetched.get(&keys::session(target.workspace, target.session))?;
    session
        .filter(|session| target.admits(session))
        .ok_or_else(|| Error::not_found(Missing::Session))
}

pub(crate) fn slots_of(session: &Session) -> Option<Key<Slots>> {
    Some(keys::slots(session.workspace, session.scheduling.concurrency?.key))
}

/// What [`world`] needs to have been read beside the workspace, the agent first.
pub(crate) fn surroundings(session: &Session) -> impl Iterator<Item = RawKey> + use<> {
    let workspace = session.workspace;
    let agent = Some(keys::agent(workspace, session.agent).raw());
    let slots = slots_of(session).map(|key| key.raw());
    let environment = session.environment().map(|id| keys::environment(workspace, id).raw());
    let parent = session.parent.map(|id| keys::session(workspace, id).raw());
    [agent, slots, environment, parent].into_iter().flatten()
}

pub(crate) fn world(now: Timestamp, session: &Session, fetched: &Fetched) -> Result<World> {
    let workspace = session.workspace;
    let agent = fetched.value(&keys::agent(workspace, session.agent))?;
    let mut world = World::new(now, agent.as_ref(), rand::random())
        .within(fetched.readable(&keys::workspace(workspace)).as_ref(), agent.as_ref());
    if let Some(id) = session.environment() {
        world.environment_deleted = !fetched.has(&keys::environment(workspace, id));
    }
    if let Some(parent) = session.parent.map(|id| keys::session(workspace, id)) {
        let cancels = |parent: Session| parent.cancels_child(session.parent_fence);
        world.parent_cancelled =
            !fetched.has(&parent) || fetched.readable(&parent).is_some_and(cancels);
    }
    if let Some((key, concurrency)) = slots_of(session).zip(session.scheduling.concurrency) {
        world.slot_free =
            fetched.value(&key)?.is_none_or(|slots| slots.admit(session.id, concurrency.limit));
    }
    Ok(world)
}

impl Engine {
    /// The session as it is stored, if the target may see it.
    pub async fn peek(&self, target: &Target) -> Result<Session> {
        let key = keys::session(target.workspace, target.session);
        Ok(admitted(target, &self.store.fetch(vec![key.raw()]).await?)?.value)
    }

    /// Most sessions need no further read, if the target named the agent.
    pub(crate) async fn load(&self, target: &Target, mut fetched: Fetched) -> Result<Draft> {
        let session = admitted(target, &fetched)?;
        let brief = keys::brief(session.workspace, session.id);
        let has_dependencies = session.scheduling.has_dependencies;
        let more = surroundings(&session).skip(usize::from(target.agent.is_some()));
        fetched.extend(
            self.store.fetch(more.chain(has_dependencies.then(|| brief.raw())).collect()).await?,
        );
        let mut dependencies = Dependencies::Met;
        if has_dependencies && let Some(brief) = fetched.value(&brief)? {
            let others = self.dependencies(session.workspace, &brief.input.timing.depends_on);
            dependencies = Dependencies::judge(&others.await?);
        }
        // After the reads, so that the time of this change is later than that of any it has seen.
        let now = self.now();
        let mut world = World { dependencies, ..world(now, &session, &fetched)? };
        if let Some(claim) = &session.claim
            && claim.silent_at().is_some_and(|at| at <= now)
        {
            world.holder_seen = self.holder_seen(session.workspace, claim.worker).await?;
        }
        let change = Change::begin(session.value.clone(), world);
        Ok(Draft { stored: Some(session), ..Draft::new(change, fetched) })
    }

    /// Those that exist. An unreadable one is an error, since it might not have succeeded.
    pub async fn dependencies(
        &self,
        workspace: WorkspaceId,
        ids: &[SessionId],
    ) -> Result<Vec<Session>> {
        let keys = || ids.iter().map(|id| keys::session(workspace, *id));
        let fetched = self.store.fetch(keys().map(|key| key.raw()).collect()).await?;
        keys().filter_map(|key| fetched.value(&key).map_err(Error::from).transpose()).collect()
    }
}
