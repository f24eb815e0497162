use std::sync::{Mutex, PoisonError};

use axum::extract::State;
use leasehold_domain::{
    id::{AgentId, WorkerId},
    if_found,
    launch::Ticket,
    session::Target,
};
use leasehold_engine::{Draft, Plan};
use leasehold_http::{
    App, Reply, Result,
    extract::{Auth, Json},
};
use leasehold_store::keys;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Trade {
    /// Random letters and digits, which become part of the token. A repeat must have the same.
    #[schema(min_length = 32, max_length = 128)]
    secret: String,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct LaunchedWorker {
    /// For this session's worker routes, and for reading it and its events.
    token: String,
    worker_id: WorkerId,
    agent_id: AgentId,
    /// How long to stay after a run, in case the conversation goes on.
    linger_seconds: u32,
    /// A WebSocket on which it hears of a stop or a message. It takes the token.
    doorbell_url: Option<String>,
}

pub async fn trade(
    State(app): State<App>,
    Auth(ticket): Auth<Ticket>,
    Json(Trade { secret }): Json<Trade>,
) -> Result<Reply<LaunchedWorker>> {
    let key = keys::launch(ticket.workspace, ticket.session);
    let reply = Mutex::new(None);
    let trade = |draft: &mut Draft| {
        let stored = draft.fetched.get(&key)?.ok_or_else(Ticket::refusal)?;
        let launcher = app.settings.launchers.get(&stored.launcher).ok_or_else(Ticket::refusal)?;
        let mut launch = stored.value.clone();
        let (pass, worker) = launch.trade(draft, launcher, &ticket, &secret)?;
        if launch != stored.value {
            draft.transaction.save(&launch, Some(&stored))?.put(&worker)?;
        }
        *reply.lock().unwrap_or_else(PoisonError::into_inner) = Some(LaunchedWorker {
            token: pass.to_string(),
            worker_id: worker.id,
            agent_id: draft.session().agent,
            linger_seconds: launcher.linger_seconds,
            doorbell_url: app.doorbell_url(worker.workspace, worker.id),
        });
        Ok(())
    };
    let plan = Plan::on(Target::seen_by(ticket.workspace, ticket.session, None)).reading(key.raw());
    let traded = if_found(app.transact(plan, trade).await)?;
    let reply = traded.and(reply.into_inner().unwrap_or_else(PoisonError::into_inner));
    Ok(Reply(reply.ok_or_else(Ticket::refusal)?))
}
