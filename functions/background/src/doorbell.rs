//! What the WebSocket API tells us: a worker connects, shows that it is still there, or has gone.

use std::collections::HashMap;

use leasehold_auth::Caller;
use leasehold_domain::{
    Error, ErrorKind, Result,
    doorbell::Bell,
    id::{WorkerId, WorkspaceId},
    launch::Pass,
    worker::{Owner, Worker},
};
use leasehold_engine::Guard;
use leasehold_http::{App, Problem, credentials::credential};
use leasehold_service::workers::WorkerRef;
use leasehold_store::{Stored, keys, retrying};
use reqwest::{
    StatusCode,
    header::{AUTHORIZATION, HeaderMap},
};
use serde::Deserialize;

/// The parts that we use of the gateway's event.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SocketEvent {
    pub request_context: SocketContext,
    pub headers: Option<HashMap<String, String>>,
    pub query_string_parameters: Option<HashMap<String, String>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SocketContext {
    pub event_type: SocketEventType,
    pub connection_id: String,
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum SocketEventType {
    Connect,
    Message,
    Disconnect,
}

/// The gateway refuses a connection unless this succeeds.
pub async fn answer(app: &App, event: &SocketEvent) -> std::result::Result<(), Problem> {
    let SocketContext { event_type, connection_id } = &event.request_context;
    let outcome = match event_type {
        SocketEventType::Connect => connect(app, event).await,
        SocketEventType::Message => check(app, connection_id).await.map_err(Into::into),
        SocketEventType::Disconnect => disconnect(app, connection_id).await.map_err(Into::into),
    };
    let status = outcome.as_ref().map_or_else(|problem| problem.status.as_u16(), |()| 200);
    tracing::info!(event = ?event_type, status, "doorbell");
    outcome
}

impl SocketEvent {
    fn headers(&self) -> HeaderMap {
        let mut all = self.headers.iter().flatten();
        let found = all.find(|(name, _)| name.eq_ignore_ascii_case(AUTHORIZATION.as_str()));
        found
            .and_then(|(_, value)| Some((AUTHORIZATION, value.parse().ok()?)))
            .into_iter()
            .collect()
    }

    fn id<T: std::str::FromStr>(&self, name: &str) -> Result<T> {
        let given = self.query_string_parameters.as_ref().and_then(|all| all.get(name));
        let id = given.and_then(|text| text.parse().ok());
        id.ok_or_else(|| Error::invalid(format!("{name} is missing, or is not such an id")))
    }
}

async fn connect(app: &App, event: &SocketEvent) -> std::result::Result<(), Problem> {
    let headers = event.headers();
    let credential = credential(&headers, true).map_err(|error| error.0)?;
    if app.auth.throttle(credential).await.is_some() {
        let message = "this credential has made too many requests";
        return Err(Problem::new(StatusCode::TOO_MANY_REQUESTS, "rate_limited", message));
    }
    let workspace: WorkspaceId = event.id("workspaceId")?;
    let caller = match Pass::parse(credential) {
        Some(pass) => app.auth.launched(&pass, workspace, pass.session).await?,
        None => {
            Caller::clone(&*app.auth.authenticate(credential, Some(workspace)).await?.into_user()?)
        }
    };
    let worker = own_worker(app, caller, event.id("workerId")?).await?;
    let bell = Bell::new(&worker, event.request_context.connection_id.clone(), app.now());
    let replace = || async {
        let old = app.store().get(&keys::bell(workspace, worker.id)).await?;
        // Nothing would name the old connection any more, so nothing could revoke it.
        if let Some(old) = old.as_ref().filter(|old| old.connection != bell.connection) {
            app.close_connection(&old.connection).await?;
        }
        Ok(app.store().save(&bell, old.as_ref()).await.map(drop)?)
    };
    Ok(retrying(replace).await?)
}

async fn own_worker(app: &App, caller: Caller, id: WorkerId) -> Result<Worker> {
    let worker = app.store().existing(&keys::worker(caller.workspace, id), "worker").await?;
    let as_worker = WorkerRef { caller, under: worker.serves, worker: id };
    let worker = as_worker.verify(&app.store().fetch(as_worker.keys()).await?)?;
    require_member(app, &worker).await?;
    Ok(worker.value)
}

/// A process trusts a membership for some seconds, and a connection lasts for hours.
async fn require_member(app: &App, worker: &Worker) -> Result<()> {
    if let Owner::User(user) = &worker.owner {
        app.store().existing(&keys::member(worker.workspace, user), "workspace").await?;
    }
    Ok(())
}

async fn bell_on(app: &App, connection: &str) -> Result<Option<Stored<Bell>>> {
    let bells = app.store().list_all(&keys::bell_on(connection)).await?;
    Ok(bells.into_iter().find(|bell| bell.connection == connection))
}

/// A message only keeps the connection open. One whose revocation was missed is closed now.
async fn check(app: &App, connection: &str) -> Result<()> {
    // The index may not show a new connection yet. One that nothing names is never rung.
    let Some(bell) = bell_on(app, connection).await? else { return Ok(()) };
    let worker = app.store().value(&keys::worker(bell.workspace, bell.worker)).await?;
    let standing = match worker.filter(|worker| worker.remove_at.is_none()) {
        Some(worker) => require_member(app, &worker).await,
        None => Err(Error::not_found("worker")),
    };
    match standing {
        Err(error) if error.kind == ErrorKind::NotFound => app.hang_up(&bell).await,
        standing => standing,
    }
}

async fn disconnect(app: &App, connection: &str) -> Result<()> {
    match bell_on(app, connection).await? {
        Some(bell) => app.forget(&bell).await,
        None => Ok(()),
    }
}
