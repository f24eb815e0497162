use axum::extract::State;
use leasehold_auth::Admin;
use leasehold_domain::{
    audit::{Action, Actor, Entry},
    id::AuditId,
    time::Timestamp,
};
use leasehold_http::{
    App, Function, Reply, Result,
    extract::{Auth, Query},
};
use leasehold_store::keys;
use serde::Serialize;
use serde_json::{Map, Value};
use utoipa::ToSchema;

use crate::shapes::{Paging, list};

pub fn routes(function: Function) -> Function {
    function.at(crate::WORKSPACE).get("/audit", list, "List the audit log, newest first")
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct AuditEntry {
    entry_id: AuditId,
    at: Timestamp,
    actor: Actor,
    action: Action,
    /// The id of what was changed.
    subject: String,
    #[schema(value_type = Object)]
    details: Map<String, Value>,
}

impl From<Entry> for AuditEntry {
    fn from(Entry { id, at, actor, action, subject, details, .. }: Entry) -> Self {
        Self { entry_id: id, at, actor, action, subject, details }
    }
}

list!(AuditLog { entries: AuditEntry });

async fn list(
    State(app): State<App>,
    Auth(admin): Auth<Admin>,
    Query(paging): Query<Paging>,
) -> Result<Reply<AuditLog>> {
    let log = keys::audit(admin.workspace).newest_first();
    Ok(Reply(app.store().values(&log, &paging.request()?).await?.into()))
}
