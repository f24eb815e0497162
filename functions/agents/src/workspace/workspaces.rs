use axum::extract::State;
use leasehold_auth::{Admin, Caller, SignedIn};
use leasehold_domain::{
    id::{UserId, WorkspaceId},
    spending::{Budget, Prices},
    time::Timestamp,
    workspace,
};
use leasehold_http::{
    App, Created, Function, Reply, Result,
    extract::{Auth, Json, Keyed, Query, nullable, set},
};
use leasehold_service::{budgets, workspaces};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::shapes::{Paging, list};

pub fn function() -> Function {
    crate::session_function("workspaces")
        .get("/api/v1/me", me, "Get the calling user")
        .post("/api/v1/workspaces", create, "Create a workspace")
        .get("/api/v1/workspaces", list, "List the caller's workspaces")
        .get(crate::WORKSPACE, get, "Get a workspace")
        .patch(crate::WORKSPACE, patch, "Update a workspace")
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Workspace {
    workspace_id: WorkspaceId,
    name: String,
    compliance_mode: bool,
    budget: Option<Budget>,
    prices: Prices,
    created_at: Timestamp,
}

impl From<workspace::Workspace> for Workspace {
    fn from(stored: workspace::Workspace) -> Self {
        let workspace::Workspace { id, name, compliance_mode, budget, prices, created_at, .. } =
            stored;
        Self { workspace_id: id, name, compliance_mode, budget, prices, created_at }
    }
}

list!(Workspaces { workspaces: Workspace });

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewWorkspace {
    name: String,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Me {
    /// What an admin needs in order to make this user a member.
    user_id: UserId,
}

async fn me(Auth(user): Auth<SignedIn>) -> Reply<Me> {
    Reply(Me { user_id: user.id().clone() })
}

async fn create(
    State(app): State<App>,
    Auth(user): Auth<SignedIn>,
    Keyed(body, key): Keyed<NewWorkspace>,
) -> Result<Created<Workspace>> {
    Ok(Reply(workspaces::create(app.store(), &user, &body.name, key).await?.into()))
}

async fn list(
    State(app): State<App>,
    Auth(user): Auth<SignedIn>,
    Query(paging): Query<Paging>,
) -> Result<Reply<Workspaces>> {
    Ok(Reply(workspaces::workspaces_of(app.store(), &user, &paging.request()?).await?.into()))
}

async fn get(State(app): State<App>, Auth(caller): Auth<Caller>) -> Result<Reply<Workspace>> {
    Ok(Reply(workspaces::get(app.store(), &caller).await?.into()))
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct WorkspacePatch {
    name: Option<String>,
    /// Each security finding that a worker reports opens a review task.
    compliance_mode: Option<bool>,
    /// Once its sessions have spent this in a period, their new runs wait. Null lifts it.
    #[serde(default, deserialize_with = "nullable")]
    budget: Option<Option<Budget>>,
    /// For agents that report tokens and no cost. They take the place of all earlier ones.
    #[serde(default, deserialize_with = "nullable")]
    prices: Option<Option<Prices>>,
}

async fn patch(
    State(app): State<App>,
    Auth(admin): Auth<Admin>,
    Json(patch): Json<WorkspacePatch>,
) -> Result<Reply<Workspace>> {
    let prices = patch.prices.map(Option::unwrap_or_default);
    let change = |workspace: &mut workspace::Workspace| {
        set(&mut workspace.name, &patch.name);
        set(&mut workspace.compliance_mode, &patch.compliance_mode);
        set(&mut workspace.budget, &patch.budget);
        set(&mut workspace.prices, &prices);
    };
    let workspace = workspaces::update(app.store(), &admin, change).await?;
    if patch.budget.is_some() {
        budgets::changed(&app, admin.workspace, None).await?;
    }
    Ok(Reply(workspace.into()))
}
