//! Linear's webhook. Its credential is the signature over its exact bytes.

use axum::extract::State;
use leasehold_domain::{
    Error,
    id::{SessionId, WorkspaceId},
};
use leasehold_http::{
    ApiError, App, Reply, Result,
    extract::{Path, parse},
};
use leasehold_trackers::linear;
use serde::Serialize;
use utoipa::ToSchema;

use crate::signed::{Sender, Signed};

pub struct Linear;

impl Sender for Linear {
    const HEADERS: &[(&str, &str)] =
        &[("linear-signature", "The hex HMAC-SHA256 of the body under the webhook secret.")];
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Received {
    /// Null for an event that concerns no session.
    session_id: Option<SessionId>,
}

pub async fn receive(
    State(app): State<App>,
    Path(workspace): Path<WorkspaceId>,
    signed: Signed<Linear>,
) -> Result<Reply<Received>> {
    let body = &signed.body;
    let signature = signed.header("linear-signature");
    let read = || {
        parse(&String::from_utf8_lossy(body))
            .map_err(|ApiError(problem)| Error::invalid(problem.message))
    };
    Ok(Reply(Received {
        session_id: linear::receive(&app, &app.auth, workspace, body, signature, read).await?,
    }))
}
