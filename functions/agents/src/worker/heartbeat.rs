use axum::extract::State;
use leasehold_domain::worker;
use leasehold_http::{
    App, Reply, Result,
    extract::{Auth, Json},
};
use leasehold_service::workers::WorkerRef;
use serde::Serialize;
use utoipa::ToSchema;

use crate::{shapes::Empty, workers::Worker};

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Heartbeat {
    #[serde(flatten)]
    worker: Worker,
    /// How long the worker may be silent before it is stale.
    silence_seconds: u32,
    /// A WebSocket on which it hears when to look. It takes the same credential.
    doorbell_url: Option<String>,
}

/// It extends no lease.
pub async fn heartbeat(
    State(app): State<App>,
    Auth(worker): Auth<WorkerRef>,
    _: Json<Empty>,
) -> Result<Reply<Heartbeat>> {
    let now = Some(app.now());
    let beat = |worker: &mut worker::Worker| {
        (worker.heartbeat_at, worker.seen_at) = (now, worker.seen_at.max(now))
    };
    Ok(Reply(Heartbeat {
        worker: crate::workers::update(&app, &worker, beat).await?.0,
        silence_seconds: app.settings.engine.worker_silence_seconds,
        doorbell_url: app.doorbell_url(worker.caller.workspace, worker.worker),
    }))
}
