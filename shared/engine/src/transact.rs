//! The way in: every use case changes a session through here.
//!
//! The large steps are boxed, since every caller's future, and its stack, would otherwise hold them.

use futures::join;
use leasehold_domain::{Result, session::*};
use leasehold_store::{Once, keys};

use crate::{Engine, SessionView, commit::Committed, plan::*};

/// A session whose live claim the caller held a moment ago, with its agent's configuration.
pub struct Held {
    pub view: SessionView,
    pub holder: Holder,
}

impl Engine {
    /// Loads the session, lets `decide` apply commands, and commits what comes of them. If
    /// another write gets in first it starts again. Then it tells whoever must hear.
    pub async fn transact(
        &self,
        plan: Plan<'_>,
        decide: impl Fn(&mut Draft) -> Result<()> + Sync,
    ) -> Result<Applied> {
        Box::pin(self.await_dependencies(&plan)).await?;
        let committed = self.commit(&plan, &decide).await?;
        Box::pin(self.follow_through(&committed)).await;
        Ok(committed.applied)
    }

    /// The same, and reads the session's texts meanwhile.
    pub async fn transact_and_show(
        &self,
        mut plan: Plan<'_>,
        decide: impl Fn(&mut Draft) -> Result<()> + Sync,
    ) -> Result<SessionView> {
        if let Subject::Existing(Target { workspace, session, .. }) = plan.subject {
            plan = plan.reading(keys::brief(workspace, session).raw());
        }
        Box::pin(self.await_dependencies(&plan)).await?;
        let committed = self.commit(&plan, &decide).await?;
        let view = Box::pin(self.view(&committed.applied, plan.with_config));
        join!(view, Box::pin(self.follow_through(&committed))).0
    }

    pub async fn execute(&self, target: &Target, command: &Command) -> Result<Session> {
        Ok(self.transact(Plan::on(target.clone()), |draft| draft.run(command)).await?.session)
    }

    pub async fn command(
        &self,
        target: &Target,
        command: &Command,
        once: Option<Once>,
    ) -> Result<SessionView> {
        command.validate()?;
        self.transact_and_show(Plan::on(target.clone()).once(once), |draft| draft.run(command))
            .await
    }

    /// The session as it is now: whatever was due has been applied, and logged.
    pub async fn session(&self, target: &Target) -> Result<SessionView> {
        self.command(target, &Command::Check, None).await
    }

    /// For the holder of the live claim and nobody else. It writes nothing.
    pub async fn held(
        &self,
        target: &Target,
        guard: Option<&dyn Guard>,
        proof: &Proof,
    ) -> Result<Held> {
        let fetched =
            self.fetch(&Plan::on(target.clone()).guarded(guard).without_budgets()).await?;
        let draft = self.load(target, fetched).await?;
        let holder = draft.authorize(proof)?;
        Ok(Held { view: self.configured(draft.session().clone()).await?, holder })
    }

    /// The outbox repeats all of this, so a failure only delays it.
    async fn follow_through(&self, committed: &Committed) {
        let session = &committed.applied.session;
        let others = async {
            match &committed.before {
                // What holds it may have let go between our read and our commit, and woken nobody.
                None if matches!(
                    session.hold,
                    Some(Hold::Dependency(_) | Hold::ConcurrencyLimit)
                ) =>
                {
                    self.check(session.workspace, session.id).await?;
                }
                Some(before) if session.makes_way(before) => {
                    self.wake_next_in_line(session).await?
                }
                _ => {}
            }
            if committed.charges_parent() {
                self.charge_ancestors(session).await?;
            }
            if committed.moves_budget {
                Box::pin(self.review_budgets(session.workspace, Some(session.agent))).await?;
            }
            Result::Ok(())
        };
        if let (Err(error), ()) = join!(others, self.announce(committed)) {
            tracing::warn!(%error, "what follows from a change is left to the background");
        }
    }
}
