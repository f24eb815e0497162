use axum::extract::State;
use leasehold_auth::Admin;
use leasehold_domain::{
    id::UserId,
    time::Timestamp,
    workspace::{self, Role},
};
use leasehold_http::{
    App, Function, NoContent, Reply, Result,
    extract::{Auth, Json, Path, Query},
};
use leasehold_service::workspaces;
use leasehold_store::keys;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::shapes::{Paging, list};

pub fn routes(function: Function) -> Function {
    function
        .at(crate::WORKSPACE)
        .get("/members", list, "List members")
        .put("/members/{userId}", put, "Add a member or change their role")
        .with_slashes()
        .delete("/members/{userId}", delete, "Remove a member")
        .with_slashes()
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Member {
    user_id: UserId,
    role: Role,
    created_at: Timestamp,
}

impl From<workspace::Member> for Member {
    fn from(member: workspace::Member) -> Self {
        Self { user_id: member.user, role: member.role, created_at: member.created_at }
    }
}

list!(Members { members: Member });

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Membership {
    role: Role,
}

async fn list(
    State(app): State<App>,
    Auth(admin): Auth<Admin>,
    Query(paging): Query<Paging>,
) -> Result<Reply<Members>> {
    Ok(Reply(app.store().values(&keys::members(admin.workspace), &paging.request()?).await?.into()))
}

async fn put(
    State(app): State<App>,
    Auth(admin): Auth<Admin>,
    Path(user): Path<UserId>,
    Json(body): Json<Membership>,
) -> Result<Reply<Member>> {
    Ok(Reply(
        workspaces::set_member(app.store(), &app.auth, &admin, &user, body.role).await?.into(),
    ))
}

async fn delete(
    State(app): State<App>,
    Auth(admin): Auth<Admin>,
    Path(user): Path<UserId>,
) -> Result<NoContent> {
    workspaces::remove_member(&app, &app.auth, &admin, &user).await?;
    Ok(NoContent)
}
