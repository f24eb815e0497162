//! Writing under a worker's claim.

use std::sync::OnceLock;

use leasehold_domain::{
    Error, Result,
    id::{ClaimId, SessionId},
    session::{Command, Usage, Work},
    worker::Worker,
};
use leasehold_engine::{Applied, Draft, Engine, Held, Plan, SessionView};
use leasehold_service::workers::WorkerRef;
use leasehold_store::{Idempotency, Stored};

/// A worker's request about one session.
pub struct Act<'a> {
    engine: &'a Engine,
    worker: &'a WorkerRef,
    session: SessionId,
    key: Option<Idempotency>,
    /// The worker, once it has been read.
    read: OnceLock<Stored<Worker>>,
}

impl<'a> Act<'a> {
    pub fn new(
        engine: &'a Engine,
        worker: &'a WorkerRef,
        session: SessionId,
        key: Option<Idempotency>,
    ) -> Self {
        Self { engine, worker, session, key, read: OnceLock::new() }
    }

    /// Reads the worker and the session together.
    pub fn plan(&self) -> Plan<'a> {
        Plan::on(self.worker.target(self.session))
            .once(self.worker.caller.once(self.key))
            .guarded(Some(self.worker))
            .logging()
    }

    pub fn worker_in(&self, draft: &Draft) -> Result<&Worker> {
        let read =
            draft.fetched.get(&self.worker.key())?.ok_or_else(|| Error::not_found("worker"))?;
        Ok(self.read.get_or_init(|| read))
    }

    /// Any request is a sign of life.
    pub async fn done<T>(&self, outcome: Result<T>) -> Result<T> {
        if let Some(worker) = self.read.get().filter(|_| outcome.is_ok()) {
            self.engine.note_alive(worker).await;
        }
        outcome
    }

    pub async fn write(&self, claim: ClaimId, work: Work, usage: Option<Usage>) -> Result<Applied> {
        let write = self.writing(claim, work, usage)?;
        self.done(self.engine.transact(self.plan(), write).await).await
    }

    /// A write after which the claim goes on. As for a renewal, the live claim vouches for its
    /// worker, which is read only to say why a write is refused.
    pub async fn report(
        &self,
        claim: ClaimId,
        work: Work,
        usage: Option<Usage>,
    ) -> Result<Applied> {
        work.validate()?;
        let write = |draft: &mut Draft| {
            let holder = draft.authorize(&self.worker.proof(claim))?;
            draft.run(&Command::Write(holder, work.clone(), usage))
        };
        let plan = self.plan().guarded(None);
        let plan = if usage.is_some() || work.has_usage() { plan } else { plan.without_budgets() };
        match self.engine.transact(plan, write).await {
            Err(error) if !error.is_our_fault() => self.write(claim, work, usage).await,
            outcome => outcome,
        }
    }

    pub async fn write_and_show(
        &self,
        claim: ClaimId,
        work: Work,
        usage: Option<Usage>,
    ) -> Result<SessionView> {
        let write = self.writing(claim, work, usage)?;
        self.done(self.engine.transact_and_show(self.plan(), write).await).await
    }

    fn writing(
        &self,
        claim: ClaimId,
        work: Work,
        usage: Option<Usage>,
    ) -> Result<impl Fn(&mut Draft) -> Result<()>> {
        work.validate()?;
        Ok(move |draft: &mut Draft| {
            self.worker_in(draft)?;
            draft.run(&Command::Write(
                draft.authorize(&self.worker.proof(claim))?,
                work.clone(),
                usage,
            ))
        })
    }

    pub async fn held(&self, claim: ClaimId) -> Result<Held> {
        let target = self.worker.target(self.session);
        self.engine.held(&target, Some(self.worker), &self.worker.proof(claim)).await
    }
}
