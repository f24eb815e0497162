//! What a change has cost, and what that means for budgets.

use futures::future::{OptionFuture, try_join_all};
use leasehold_domain::{
    Result,
    id::{AgentId, UserId, WorkspaceId},
    session::Session,
    spending::{Budget, Pricing, Spender, Tally},
    workspace::Workspace,
};
use leasehold_store::{Fetched, Transaction, keys, retrying};

use crate::{Engine, Envelope};

impl Engine {
    /// The price of the model that the session's worker is told to use.
    pub(crate) async fn pricing(&self, session: &Session, fetched: &Fetched) -> Result<Pricing> {
        let workspace = fetched.readable(&keys::workspace(session.workspace));
        let model = crate::resolve(self, &self.configured(session.clone()).await?).await?.model;
        Ok(workspace.map_or(Pricing::Unpriced, |it| it.prices.of(model.as_deref())))
    }

    /// Adds what the session has used since `before` to the ledger, and returns that.
    pub(crate) async fn stage_tally(
        &self,
        transaction: &mut Transaction,
        (before, session): (Option<&Session>, &Session),
        fetched: &Fetched,
    ) -> Result<Tally> {
        let counted = before.map(|before| Tally::of(&before.totals)).unwrap_or_default();
        let used = Tally::of(&session.totals).minus(counted);
        if used != Tally::default() {
            let user = self.creator_of(session, fetched).await?;
            let spender = Spender { day: self.now().day(), agent: session.agent, user };
            transaction.tally(session, &spender, used);
        }
        Ok(used)
    }

    /// An input that cannot be read must not keep a run from ending.
    async fn creator_of(&self, session: &Session, fetched: &Fetched) -> Result<Option<UserId>> {
        let key = keys::brief(session.workspace, session.id);
        let brief = match fetched.has(&key) {
            true => fetched.readable(&key),
            false => self.store.fetch(vec![key.raw()]).await?.readable(&key),
        };
        Ok(brief.and_then(|brief| brief.input.initiator))
    }

    /// Judges the workspace's budget, and the agent's, by the ledger. It is safe to repeat. A
    /// timer brings the outcome to the sessions that wait.
    pub async fn review_budgets(
        &self,
        id: WorkspaceId,
        agent: Option<AgentId>,
    ) -> Result<Workspace> {
        retrying(|| async {
            // The sums are read after this, so no judgment replaces one of later sums.
            let key = keys::workspace(id);
            let agent = agent.map(|agent| keys::agent(id, agent));
            let read = OptionFuture::from(agent.as_ref().map(|key| self.store.value(key)));
            let (stored, agent) = futures::join!(self.store.existing(&key, "workspace"), read);
            let (stored, agent) = (stored?, agent.transpose()?.flatten());
            let now = self.now();
            let budgets = stored.budgets(agent.as_ref());
            let spent = |(agent, budget): (Option<AgentId>, Option<Budget>)| async move {
                let Some(Budget { period, .. }) = budget else { return Ok(0) };
                self.store.spent(id, agent, period, now.day()).await
            };
            let sums = try_join_all(budgets.iter().copied().map(spent)).await?;

            let mut workspace = stored.value.clone();
            let judged = budgets.into_iter().zip(sums);
            let notices: Vec<_> =
                judged.flat_map(|(it, sum)| workspace.review(it, sum, now)).collect();
            if workspace != stored.value {
                let mut transaction = Transaction::default();
                transaction.save(&workspace, Some(&stored))?;
                notices.iter().try_for_each(|notice| transaction.create(notice).map(drop))?;
                self.store.commit(&transaction).await?;
                let events: Vec<Envelope> = notices.iter().map(Into::into).collect();
                futures::join!(self.publish(&events), self.set_timer(&workspace));
            }
            Ok(workspace)
        })
        .await
    }
}
