//! Registering and managing workers. What a worker itself calls is in `worker/`.

use axum::extract::State;
use leasehold_auth::{Caller, User};
use leasehold_domain::{
    id::{AgentId, EnvironmentId, UserId, WorkerId},
    session::ExecutionMode,
    time::Timestamp,
    worker::{self, Owner, RuntimeConfig, WorkerStatus},
};
use leasehold_engine::Guard;
use leasehold_http::{
    App, Created, Function, NoContent, Reply, Result,
    extract::{Auth, Json, Keyed, Query, Under, nullable, set},
};
use leasehold_service::workers::{self, WorkerRef, WorkerView};
use leasehold_store::{Record, keys, retrying};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::shapes::{Paging, list};

const SECOND_PASS_AFTER: std::time::Duration = std::time::Duration::from_secs(10);

pub fn function() -> Function {
    crate::session_function("workers")
        .at(crate::AGENT)
        .post("/workers", create, "Register a worker")
        .get("/workers", list, "List an agent's workers")
        .get("/workers/{workerId}", get, "Get a worker")
        .patch("/workers/{workerId}", patch, "Update a worker")
        .delete("/workers/{workerId}", delete, "Delete a worker and release its claims")
        .at(crate::ENVIRONMENT)
        .post("/workers", create, "Register a worker of an environment")
        .get("/workers", list, "List an environment's workers")
        .get("/workers/{workerId}", get, "Get a worker of an environment")
        .patch("/workers/{workerId}", patch, "Update a worker of an environment")
        .delete("/workers/{workerId}", delete, "Delete a worker of an environment")
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Worker {
    worker_id: WorkerId,
    /// Null for a worker of an environment.
    agent_id: Option<AgentId>,
    environment_id: Option<EnvironmentId>,
    #[schema(value_type = UserId)]
    owner_user_id: String,
    execution_mode: ExecutionMode,
    name: Option<String>,
    runtime_config: RuntimeConfig,
    status: WorkerStatus,
    last_heartbeat_at: Option<Timestamp>,
    created_at: Timestamp,
}

impl From<WorkerView> for Worker {
    fn from(WorkerView { worker, status }: WorkerView) -> Self {
        Self {
            worker_id: worker.id,
            agent_id: worker.serves.agent(),
            environment_id: worker.serves.environment(),
            owner_user_id: worker.owner.to_string(),
            execution_mode: worker.mode,
            name: worker.name,
            runtime_config: worker.config,
            status,
            last_heartbeat_at: worker.heartbeat_at,
            created_at: worker.created_at,
        }
    }
}

list!(Workers { workers: Worker });

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct NewWorker {
    execution_mode: ExecutionMode,
    name: Option<String>,
    runtime_config: Option<RuntimeConfig>,
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct WorkerPatch {
    #[serde(default, deserialize_with = "nullable")]
    name: Option<Option<String>>,
    #[serde(default, deserialize_with = "nullable")]
    runtime_config: Option<Option<RuntimeConfig>>,
}

async fn create(
    State(app): State<App>,
    Auth(user): Auth<User>,
    Under(serves): Under,
    Keyed(body, key): Keyed<NewWorker>,
) -> Result<Created<Worker>> {
    let worker = worker::Worker {
        mode: body.execution_mode,
        name: body.name,
        config: body.runtime_config.unwrap_or_default(),
        ..worker::Worker::new(user.workspace, serves, Owner::User(user.id.clone()), app.now())
    };
    worker.validate()?;
    workers::require_served(app.store(), user.workspace, serves).await?;
    let worker = app.store().create_once(user.once(key), &worker).await?;
    app.open_lane(worker.workspace, worker.lane()).await;
    Ok(Reply(WorkerView { worker, status: WorkerStatus::Online }.into()))
}

async fn list(
    State(app): State<App>,
    Auth(caller): Auth<Caller>,
    Under(serves): Under,
    Query(paging): Query<Paging>,
) -> Result<Reply<Workers>> {
    workers::require_served(app.store(), caller.workspace, serves).await?;
    let range = keys::workers(caller.workspace, Some(serves));
    Ok(Reply(workers::list(&app, &caller, range, &paging.request()?).await?.into()))
}

async fn get(State(app): State<App>, Auth(worker): Auth<WorkerRef>) -> Result<Reply<Worker>> {
    let found = worker.visible(&app.store().fetch(worker.keys()).await?)?;
    Ok(Reply(workers::view(&app, found.value).await?.into()))
}

async fn patch(
    State(app): State<App>,
    Auth(worker): Auth<WorkerRef>,
    Json(patch): Json<WorkerPatch>,
) -> Result<Reply<Worker>> {
    let config = patch.runtime_config.map(Option::unwrap_or_default);
    update(&app, &worker, |worker| {
        set(&mut worker.name, &patch.name);
        set(&mut worker.config, &config);
    })
    .await
}

pub async fn update(
    app: &App,
    as_worker: &WorkerRef,
    change: impl Fn(&mut worker::Worker),
) -> Result<Reply<Worker>> {
    let worker = retrying(|| async {
        let old = as_worker.verify(&app.store().fetch(as_worker.keys()).await?)?;
        let mut worker = old.value.clone();
        change(&mut worker);
        worker.validate()?;
        app.store().save(&worker, Some(&old)).await?;
        Ok(worker)
    });
    Ok(Reply(workers::view(app, worker.await?).await?.into()))
}

/// Releases its claims. An admin may delete another member's cloud worker.
async fn delete(State(app): State<App>, Auth(as_worker): Auth<WorkerRef>) -> Result<NoContent> {
    let fetched = app.store().fetch(as_worker.keys()).await?;
    let is_admin = as_worker.caller.clone().into_admin().is_ok();
    let worker = if is_admin { as_worker.visible(&fetched) } else { as_worker.verify(&fetched) }?;
    let remove_at = app.now() + SECOND_PASS_AFTER;
    let mark = |worker: &mut worker::Worker| {
        worker.remove_at = Some(remove_at);
        Ok(())
    };
    app.store().update(&worker.key(), "worker", mark).await?;
    app.hurry(worker.key().raw(), remove_at).await;
    workers::evict(&app, &worker).await?;
    app.hang_up_on(worker.workspace, worker.id).await;
    Ok(NoContent)
}
