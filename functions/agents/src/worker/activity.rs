use axum::extract::State;
use leasehold_domain::{
    Error,
    config::Policy,
    id::{ClaimId, SessionId},
    session::{ActivityKind, Body, Usage, Work},
};
use leasehold_http::{
    App, Created, Reply, Result,
    extract::{Auth, Keyed, Path},
};
use leasehold_service::{resolve, workers::WorkerRef};
use serde::Deserialize;
use serde_json::Value;
use utoipa::ToSchema;

use crate::{sessions::Activity, worker::acting::Act};

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct NewActivity {
    #[serde(deserialize_with = "super::claim_id")]
    claim_id: ClaimId,
    #[serde(rename = "type")]
    kind: ActivityKind,
    message: Option<String>,
    data: Option<Value>,
    /// Use since the last report. If it reaches a limit, the run is asked to stop.
    usage: Option<Usage>,
    /// Parks the session on this `tool_call` even if its tool's policy is `auto`.
    requires_approval: Option<bool>,
}

pub async fn report(
    State(app): State<App>,
    Auth(worker): Auth<WorkerRef>,
    Path(session): Path<SessionId>,
    Keyed(body, key): Keyed<NewActivity>,
) -> Result<Created<Activity>> {
    let said = Body { text: body.message, data: body.data };
    let work = match (body.kind, body.requires_approval.unwrap_or(false)) {
        (ActivityKind::ToolCall, asks) => {
            let asked = if asks { Policy::RequiresApproval } else { Policy::Auto };
            let listed = resolve::policy(&app, &worker.target(session), &said).await?;
            Work::Call(said, listed.or_asked(asked))
        }
        (kind, false) => Work::Report(kind, said),
        (_, true) => return Err(Error::invalid("requiresApproval is for a tool_call only").into()),
    };
    let act = Act::new(&app, &worker, session, key);
    let events = act.report(body.claim_id, work, body.usage).await?.events;
    let activity = events.into_iter().find_map(|event| Activity::new(session, event));
    let repeated = || Error::conflict("already_warned", "the log has a warning of this field");
    Ok(Reply(activity.ok_or_else(repeated)?))
}
