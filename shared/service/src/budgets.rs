//! Bringing a budget's standing to the sessions that wait.

use std::time::Duration;

use leasehold_domain::{
    Result,
    id::{AgentId, WorkspaceId},
    session::Status,
    workspace::Workspace,
};
use leasehold_engine::Engine;
use leasehold_store::{
    Key,
    keys::{self, Gate, Selection},
};
use tokio::time::Instant;

const SYNC_IN_REQUEST: Duration = Duration::from_secs(5);
const SYNC_IN_BACKGROUND: Duration = Duration::from_secs(20);

/// To be called when a budget has been set. What a request has no time for is left to the timer.
pub async fn changed(engine: &Engine, id: WorkspaceId, agent: Option<AgentId>) -> Result<()> {
    let workspace = engine.review_budgets(id, agent).await?;
    if workspace.unsynced.contains(&agent)
        && let Err(error) =
            sync_one(engine, &workspace, agent, Instant::now() + SYNC_IN_REQUEST).await
    {
        tracing::warn!(%error, "a budget's sessions are left to its timer");
    }
    Ok(())
}

pub async fn sync(engine: &Engine, key: &Key<Workspace>) -> Result<()> {
    let stored = engine.store().get(key).await?;
    let Some(stored) = stored.filter(|it| it.sync_at.is_some_and(|at| at <= engine.now())) else {
        return Ok(());
    };
    let until = Instant::now() + SYNC_IN_BACKGROUND;
    let mut workspace = stored.value.clone();
    for agent in &stored.unsynced {
        if sync_one(engine, &stored, *agent, until).await? {
            workspace.unsynced.remove(agent);
        }
    }
    workspace.sync_at = (!workspace.unsynced.is_empty()).then(|| engine.now());
    engine.store().save(&workspace, Some(&stored)).await?;
    engine.set_timer(&workspace).await;
    Ok(())
}

/// Holds the budget's queued sessions, which spares claims the search, or lets its held ones go.
/// False if time ran out.
async fn sync_one(
    engine: &Engine,
    workspace: &Workspace,
    agent: Option<AgentId>,
    until: Instant,
) -> Result<bool> {
    if workspace.spent(agent, engine.now()).is_none() {
        let held = keys::waiters(workspace.id, Gate::Budget(agent));
        return engine.check_all(&held, &|_| true, until).await;
    }
    let queued = Selection { agent, status: Some(Status::Queued) };
    engine.check_all(&queued.range(workspace.id), &|sort| queued.has_agent(sort), until).await
}
