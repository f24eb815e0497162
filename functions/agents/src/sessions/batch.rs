use std::time::Duration;

use axum::extract::State;
use futures::{StreamExt, stream};
use leasehold_auth::Caller;
use leasehold_domain::{
    Error,
    id::{AgentId, SessionId},
    limits,
    session::Status,
};
use leasehold_engine::Plan;
use leasehold_http::{
    App, Problem, Reply, Result,
    extract::{Auth, Keyed, Path},
};
use leasehold_service::{agents, sessions};
use leasehold_store::{Transaction, keys};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;
use utoipa::ToSchema;

use super::NewSession;

const MOST_SESSIONS: usize = 100;
const AT_ONCE: usize = 16;
/// A key's sessions all write its share, and DynamoDB cancels transactions that overlap on an item.
const AT_ONCE_WITH_KEYS: usize = 4;
/// No session is begun after this long, so that the results are not lost to the gateway's 30 s.
const BUDGET: Duration = Duration::from_secs(15);

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct SessionBatch {
    /// Each is created, or refused, by itself. They are queued in this order.
    #[schema(min_items = 1, max_items = 100)]
    sessions: Vec<NewSession>,
}

#[derive(Serialize, ToSchema)]
pub struct SessionBatchResults {
    /// In the order of the request.
    results: Vec<SessionBatchResult>,
}

/// The session, or else the error that a request for it alone would have had.
#[derive(Default, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct SessionBatchResult {
    session_id: Option<SessionId>,
    status: Option<Status>,
    error: Option<crate::Error>,
}

pub async fn create(
    State(app): State<App>,
    Auth(caller): Auth<Caller>,
    Path(agent): Path<AgentId>,
    Keyed(batch, key): Keyed<SessionBatch>,
) -> Result<Reply<SessionBatchResults>> {
    limits::range("the number of sessions", batch.sessions.len(), 1..=MOST_SESSIONS)?;
    agents::live(app.store().get(&keys::agent(caller.workspace, agent)).await?)?;
    // The whole has a receipt too, so that a key which is reused creates nothing.
    let nothing_yet = || async { Ok((Transaction::default(), ())) };
    app.store().commit_once(caller.once(key), nothing_yet).await?;
    let has_keys = batch.sessions.iter().any(NewSession::has_fairness_key);
    let at_once = if has_keys { AT_ONCE_WITH_KEYS } else { AT_ONCE };
    let until = Instant::now() + BUDGET;
    let app = &app;
    let caller = &caller;
    let creates = stream::iter(batch.sessions.into_iter().enumerate()).map(|(index, new)| {
        let id = SessionId::generate();
        let at = app.now();
        async move {
            if Instant::now() > until {
                return Err(Error::unavailable("a batch of sessions ran out of time"));
            }
            let mut input = new.into_input(app, caller).await?;
            sessions::sign_input(caller, &mut input)?;
            let once = caller.once(key.map(|key| key.part(index)));
            let plan = Plan::create(caller.workspace, agent, &input).once(once).placed(id, at);
            Ok(app.transact(plan, |_| Ok(())).await?.session)
        }
    });
    let results = creates.buffered(at_once).map(|outcome| match outcome {
        Ok(session) => SessionBatchResult {
            session_id: Some(session.id),
            status: Some(session.status),
            error: None,
        },
        Err(error) => {
            SessionBatchResult { error: Some((&Problem::from(error)).into()), ..Default::default() }
        }
    });
    Ok(Reply(SessionBatchResults { results: results.collect().await }))
}
