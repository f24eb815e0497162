//! Subagents: sessions that a claim's holder spawns. What one does reaches the others through
//! the outbox, which retries. A child also looks at its parent whenever it is loaded.

use leasehold_domain::{Result, if_found, session::*};
use leasehold_store::{Charge, Idempotency, Record, keys};
use serde_json::json;

use crate::{Applied, Engine, Plan};

impl Engine {
    pub async fn tell_family(&self, session: &Session) -> Result<()> {
        self.check_children(session).await?;
        self.charge_ancestors(session).await?;
        let Some(parent) = session.parent.filter(|_| session.status.is_finished()) else {
            return Ok(());
        };
        let unchanged = Applied::unchanged(session.clone(), Default::default());
        let Some(view) = if_found(self.view(&unchanged, false).await)? else { return Ok(()) };
        let Session { workspace, id, status, .. } = *session;
        let name = view.input.parent.as_ref().map(|parent| parent.name.clone()).unwrap_or_default();
        let result = view.result().and_then(Body::to_value);
        let body = Body::data(
            json!({ "sessionId": id, "name": name, "status": status, "result": result, "error": view.error() }),
        );
        let ended = Command::ChildEnded { session: id, name, status, body };
        let once = Idempotency::within(parent, "child", &id.hex()).scoped(Some(workspace), "");
        let plan = Plan::on(Target::system(workspace, parent)).once(Some(once));
        if_found(self.change(plan, &|draft| draft.run(&ended)).await).map(drop)
    }

    /// Has each child see that it is cancelled, if any may be.
    pub(crate) async fn check_children(&self, parent: &Session) -> Result<()> {
        if !parent.has_children || !parent.cancels_child(0) {
            return Ok(());
        }
        let children = self.store.all(&keys::children(parent.workspace, parent.id)).await?;
        let ids = children.iter().map(|child| child.session).collect();
        self.check_each(parent.workspace, ids).await.map(drop)
    }

    /// Counts the session's tokens and cost against each ancestor that has a limit. What has been counted
    /// is stored in the same commit, so a repeat adds nothing.
    pub(crate) async fn charge_ancestors(&self, session: &Session) -> Result<()> {
        let mut next = Some(session.clone());
        while let Some(Session { workspace, id: child, parent: Some(parent), totals, .. }) = next {
            let charge = Charge { workspace, parent, child, tokens: 0, micros: 0 };
            let child = keys::session(workspace, child);
            let plan = Plan::on(Target::system(workspace, parent));
            let plan = plan.reading(charge.key().raw()).reading(child.raw());
            let count = |draft: &mut crate::Draft| {
                let old = draft.fetched.get(&charge.key())?;
                let counted = old.as_deref().unwrap_or(&charge);
                let stored = draft.fetched.get(&child)?;
                let totals = stored.as_ref().map_or(totals, |child| child.totals);
                let tokens = totals.tokens().saturating_sub(counted.tokens);
                let micros =
                    totals.micros().checked_signed_diff(counted.micros).unwrap_or(i64::MAX);
                let Session { limits, deleted, .. } = draft.session();
                if (tokens, micros) == (0, 0) || !limits.counts_subagents() || *deleted {
                    return Ok(());
                }
                // A fall could also be a read of the child from before the last charge.
                if let Some(stored) = stored.as_ref().filter(|_| micros < 0) {
                    draft.transaction.require(stored);
                }
                let new =
                    Charge { tokens: counted.tokens + tokens, micros: totals.micros(), ..charge };
                draft.transaction.save(&new, old.as_ref())?;
                draft.run(&Command::ChildSpent { tokens, micros })
            };
            next = if_found(self.change(plan, &count).await)?.map(|applied| applied.session);
        }
        Ok(())
    }
}
