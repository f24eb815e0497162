use axum::extract::State;
use leasehold_domain::{
    Error,
    id::{ClaimId, SessionId},
    session::{Phase, Seq, Session, Status, Work, validate_lease},
    time::Timestamp,
};
use leasehold_http::{
    App, Reply, Result,
    extract::{Auth, Json, Path},
};
use leasehold_service::workers::WorkerRef;
use leasehold_store::keys;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::worker::acting::Act;

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Renewal {
    #[serde(deserialize_with = "super::claim_id")]
    claim_id: ClaimId,
    /// The default is the claim's own. A renewal never shortens a lease.
    #[schema(minimum = 1, maximum = 43_200)]
    lease_seconds: Option<u32>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Lease {
    lease_expires_at: Timestamp,
    /// How long the worker may run with no further contact.
    valid_for_seconds: u64,
    /// The worker should stop, and confirm with complete, fail or release.
    stop_requested: bool,
    status: Status,
    /// The `seq` of the newest event. If it has moved, there may be a message to read.
    head: Seq,
}

impl Lease {
    pub fn of(session: Session) -> Result<Self> {
        let claim =
            session.claim.ok_or_else(|| Error::internal("a renewed session has no claim"))?;
        Ok(Self {
            lease_expires_at: claim.expires_at,
            valid_for_seconds: claim.valid_for_seconds(claim.seen_at),
            stop_requested: claim.phase == Phase::Stopping,
            status: session.status,
            head: session.head,
        })
    }
}

pub async fn renew(
    State(app): State<App>,
    Auth(worker): Auth<WorkerRef>,
    Path(session): Path<SessionId>,
    Json(body): Json<Renewal>,
) -> Result<Reply<Lease>> {
    Lease::of(extend(&app, &worker, session, body).await?).map(Reply)
}

/// One write and no read, unless the claim is in some doubt.
async fn extend(
    app: &App,
    worker: &WorkerRef,
    session: SessionId,
    Renewal { claim_id, lease_seconds }: Renewal,
) -> Result<Session> {
    validate_lease(lease_seconds)?;
    tracing::Span::current().record("sessionId", tracing::field::display(session));
    let key = keys::session(worker.caller.workspace, session);
    let proof = worker.proof(claim_id);
    if let Some(agent) = worker.under.agent()
        && let Some(renewed) =
            app.store().renew(&key, agent, &proof, lease_seconds, app.now()).await?
    {
        return Ok(renewed);
    }
    let act = Act::new(app, worker, session, None);
    Ok(act.write(claim_id, Work::Renew(lease_seconds), None).await?.session)
}
