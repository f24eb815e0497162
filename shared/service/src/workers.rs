//! Workers: registration, heartbeats and staleness.

use futures::future::try_join_all;
use leasehold_auth::Caller;
use leasehold_domain::{
    Error, Missing, Result,
    id::{ClaimId, SessionId, WorkerId, WorkspaceId},
    if_found,
    session::{Command, ExecutionMode, Proof, Session, Target},
    worker::{Serves, Worker, WorkerStatus},
};
use leasehold_engine::{Engine, Guard};
use leasehold_store::{
    Fetched, Key, Page, PageRequest, Range, RawKey, Record, Store, Stored, keys,
};

use crate::agents::live;

pub struct WorkerView {
    pub worker: Worker,
    pub status: WorkerStatus,
}

/// A user, or a launched worker, who means to act as a worker. Whether they may is checked when it is read.
#[derive(Debug, Clone)]
pub struct WorkerRef {
    pub caller: Caller,
    /// What the request's path has the worker under.
    pub under: Serves,
    pub worker: WorkerId,
}

/// For a call about one session. Those are under the session's agent, also for a worker of an
/// environment.
impl Guard for WorkerRef {
    fn keys(&self) -> Vec<RawKey> {
        vec![self.key().raw(), served(self.caller.workspace, self.under)]
    }

    fn check(&self, fetched: &Fetched) -> Result<()> {
        let may_serve = |serves: Serves| serves == self.under || serves.environment().is_some();
        self.owned(self.find(fetched, may_serve)?).map(drop)
    }
}

impl WorkerRef {
    pub fn target(&self, session: SessionId) -> Target {
        self.caller.target(self.under.agent(), session)
    }

    pub fn key(&self) -> Key<Worker> {
        keys::worker(self.caller.workspace, self.worker)
    }

    pub fn proof(&self, claim: ClaimId) -> Proof {
        Proof {
            owner: self.caller.identity(),
            worker: Some(self.worker),
            claim: Some(claim),
            delivery: None,
        }
    }

    /// Only the user who registered a worker may act as it.
    pub fn verify(&self, fetched: &Fetched) -> Result<Stored<Worker>> {
        self.owned(self.visible(fetched)?)
    }

    pub fn visible(&self, fetched: &Fetched) -> Result<Stored<Worker>> {
        self.find(fetched, |serves| serves == self.under)
    }

    fn owned(&self, worker: Stored<Worker>) -> Result<Stored<Worker>> {
        if worker.owner.digest() != self.caller.identity() {
            let message = "only the user who registered a worker may act as it";
            return Err(Error::forbidden("not_worker_owner", message));
        }
        Ok(worker)
    }

    fn find(&self, fetched: &Fetched, fits: impl Fn(Serves) -> bool) -> Result<Stored<Worker>> {
        check_served(fetched, self.caller.workspace, self.under)?;
        let worker = fetched.get(&self.key())?;
        let worker = worker.filter(|worker| fits(worker.serves) && sees(&self.caller, worker));
        worker.ok_or_else(|| Error::not_found("worker"))
    }
}

/// A local worker is as private as the sessions that it runs.
fn sees(caller: &Caller, worker: &Worker) -> bool {
    worker.remove_at.is_none()
        && (worker.mode == ExecutionMode::Cloud || caller.identity() == worker.owner.digest())
}

fn served(workspace: WorkspaceId, serves: Serves) -> RawKey {
    match serves {
        Serves::Agent(id) => keys::agent(workspace, id).raw(),
        Serves::Environment(id) => keys::environment(workspace, id).raw(),
    }
}

fn check_served(fetched: &Fetched, workspace: WorkspaceId, serves: Serves) -> Result<()> {
    match serves {
        Serves::Agent(id) => live(fetched.get(&keys::agent(workspace, id))?).map(drop),
        _ if fetched.has(&served(workspace, serves)) => Ok(()),
        _ => Err(Error::not_found(Missing::Environment)),
    }
}

pub async fn require_served(store: &Store, workspace: WorkspaceId, serves: Serves) -> Result<()> {
    check_served(&store.fetch(vec![served(workspace, serves)]).await?, workspace, serves)
}

/// Those in `range` that the caller may see, newest first.
pub async fn list(
    engine: &Engine,
    caller: &Caller,
    range: Range<Worker>,
    page: &PageRequest,
) -> Result<Page<WorkerView>> {
    let workers = engine.store().values(&range.newest_first(), page).await?;
    let seen = workers.items.iter().filter(|worker| sees(caller, worker));
    Ok(workers.with(try_join_all(seen.map(|worker| view(engine, worker.clone()))).await?))
}

/// Releases the worker's claims, and returns the sessions that it held.
pub async fn evict(engine: &Engine, worker: &Worker) -> Result<Vec<Session>> {
    let held = engine.held_by(worker.workspace, worker.id).await?;
    for session in &held {
        if_found(engine.execute(&Target::of(session), &Command::Withdraw(worker.id)).await)?;
    }
    Ok(held)
}

pub async fn remove_workers_of(
    engine: &Engine,
    workspace: WorkspaceId,
    serves: Serves,
) -> Result<()> {
    for worker in engine.store().list_all(&keys::workers(workspace, Some(serves))).await? {
        engine.close_lane(workspace, worker.lane()).await;
        engine.store().remove(&worker.key()).await?;
        engine.hang_up_on(workspace, worker.id).await;
    }
    Ok(())
}

pub async fn view(engine: &Engine, worker: Worker) -> Result<WorkerView> {
    Ok(WorkerView { status: engine.worker_status(&worker).await?, worker })
}
