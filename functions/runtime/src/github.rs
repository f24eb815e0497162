//! The GitHub App's webhook. Its credential is the signature over its exact bytes.

use axum::extract::State;
use leasehold_domain::id::WorkspaceId;
use leasehold_http::{App, Reply, Result, extract::Path};
use leasehold_trackers::github;
use serde::Serialize;
use utoipa::ToSchema;

use crate::signed::{Sender, Signed};

pub struct GitHub;

impl Sender for GitHub {
    const HEADERS: &[(&str, &str)] = &[
        (
            "x-hub-signature-256",
            "`sha256=` and the hex HMAC-SHA256 of the body under the webhook secret.",
        ),
        ("x-github-event", "The event's name."),
    ];
}

#[derive(Serialize, ToSchema)]
pub struct Queued {
    /// False for a repeat, and for an event that can concern no session.
    queued: bool,
}

pub async fn receive(
    State(app): State<App>,
    Path(workspace): Path<WorkspaceId>,
    signed: Signed<GitHub>,
) -> Result<Reply<Queued>> {
    let headers = (signed.header("x-github-event"), signed.header("x-hub-signature-256"));
    Ok(Reply(Queued {
        queued: github::receive(&app, &app.auth, workspace, headers, &signed.body).await?,
    }))
}
