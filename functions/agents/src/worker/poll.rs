use axum::extract::State;
use futures::{join, try_join};
use leasehold_domain::Error;
use leasehold_engine::Guard;
use leasehold_http::{
    App, Reply, Result,
    extract::{Auth, Query, page},
};
use leasehold_service::workers::WorkerRef;
use leasehold_store::{Page, keys};
use serde::Deserialize;
use utoipa::IntoParams;

use crate::{sessions::Sessions, worker::waiting::Waiter};

#[derive(Deserialize, IntoParams)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Poll {
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<usize>,
    /// How long to wait if nothing is claimable.
    #[param(maximum = 20)]
    wait_seconds: Option<u64>,
    /// In place of a wait: if nothing is claimable, the worker's doorbell rings once when something is.
    doorbell: Option<bool>,
}

/// The claimable sessions at the head of the worker's lane. It claims nothing.
pub async fn poll(
    State(app): State<App>,
    Auth(worker): Auth<WorkerRef>,
    Query(poll): Query<Poll>,
) -> Result<Reply<Sessions>> {
    let limit = page(poll.limit, None)?.limit;
    let wait = super::wait(poll.wait_seconds)?;
    let waiter = Waiter(&worker);
    let has_doorbell = poll.doorbell.unwrap_or(false);
    if has_doorbell && !wait.is_zero() {
        return Err(Error::invalid("give either doorbell or waitSeconds").into());
    }
    let mut wanted = waiter.keys();
    wanted.extend(has_doorbell.then(|| keys::bell(worker.caller.workspace, worker.worker).raw()));
    let fetched = app.store().fetch(wanted).await?;
    let worker = waiter.eligible(&fetched)?;
    let look = async {
        match has_doorbell {
            true => app.look_or_idle(&worker, &fetched, limit).await,
            false => app.look_or_wait(worker.workspace, worker.lane(), limit, wait).await,
        }
    };
    let found = join!(look, app.note_alive(&worker)).0?;
    let recheck = async {
        if found.is_empty() || wait.is_zero() {
            return Ok(());
        }
        waiter.check(&app.store().fetch(waiter.keys()).await?)
    };
    let (items, ()) = try_join!(app.summaries(found.clone()), recheck)?;
    Ok(Reply(Page { items, next: None }.into()))
}
