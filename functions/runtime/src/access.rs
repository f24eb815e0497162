//! A worker's credential.

use std::time::Duration;

use axum::{
    extract::{FromRequestParts, RawPathParams},
    http::request::Parts,
};
use leasehold_auth::{Caller, Claims, Principal, is_ours};
use leasehold_domain::{
    Error, ErrorKind,
    dialect::runtime,
    id::*,
    session::{Claimant, Command, Proof, Session, Target, Work},
    time::Timestamp,
    worker::{Owner, Worker},
};
use leasehold_engine::{Draft, Plan, SessionView};
use leasehold_http::{
    Access, ApiError, App, Describe, Operation, Result,
    credentials::credential,
    extract::{Unread, authenticate},
};
use leasehold_store::keys;
use serde::{Deserialize, Serialize};

const TOKEN_LIFE: Duration = Duration::from_hours(1);

#[derive(Serialize, Deserialize)]
struct RuntimeToken {
    jti: String,
    org: WorkspaceId,
    proj: EnvironmentId,
    sub: WorkerId,
    reg: KeyId,
    scope: Vec<String>,
}

impl Claims for RuntimeToken {
    const AUDIENCE: &'static str = "leasehold:runtime";
    const NAME: &'static str = "Runtime token";
}

/// A runtime token or the environment's key, as the worker in the path if there is one.
#[derive(Clone)]
pub struct Runner {
    pub caller: Caller,
    pub environment: EnvironmentId,
    pub key: KeyId,
    /// A token names its worker. With the key, the request may.
    pub worker: Option<WorkerId>,
    pub unread: Unread,
}

/// The environment's key alone: a runtime token must not be able to renew itself.
pub struct Registrar(pub Runner);

/// Workers register anew when they read these words.
fn unknown_worker() -> ApiError {
    Error::new(ErrorKind::NotFound, "not_found", "Worker not found").into()
}

impl Runner {
    async fn new(parts: &mut Parts, caller: Caller, worker: Option<WorkerId>) -> Result<Self> {
        let Principal::EnvironmentKey(environment, key) = *caller.principal() else {
            let message = "this route needs a runtime token or an environment's key";
            return Err(Error::forbidden("wrong_credential", message).into());
        };
        let parameters = RawPathParams::from_request_parts(parts, &()).await.ok();
        let in_path = parameters.iter().flatten().find(|(name, _)| *name == "workerId");
        let unread = parts.extensions.get().cloned().unwrap_or_default();
        Self { caller, environment, key, worker, unread }.named(in_path.map(|(_, id)| id.into()))
    }

    /// The worker that the path or the body names.
    pub fn named(self, worker: Option<String>) -> Result<Self> {
        let Some(named) = worker.filter(|name| !name.is_empty()) else { return Ok(self) };
        match (self.worker, named.parse().ok()) {
            (Some(own), named) if named != Some(own) => {
                Err(Error::forbidden("wrong_worker", "the token belongs to another worker").into())
            }
            (_, worker @ Some(_)) => Ok(Self { worker, ..self }),
            (_, None) => Err(unknown_worker()),
        }
    }

    /// Any worker of the environment may look, since a former owner must learn that it is one.
    pub fn target(&self, session: SessionId) -> Target {
        self.caller.target_in(self.environment, session)
    }

    pub fn proof(&self) -> Proof {
        runtime::proof(self.caller.identity(), self.worker)
    }

    /// Only the key that registered a worker may act as it.
    pub async fn registered(&self, app: &App) -> Result<Worker> {
        let unnamed = || Error::invalid("workerId is required with an environment's key");
        let key = keys::pool_worker(self.caller.workspace, self.worker.ok_or_else(unnamed)?);
        let found = app.store().value(&key).await?;
        found.filter(|worker| worker.owner == Owner::Key(self.key)).ok_or_else(unknown_worker)
    }

    /// Writes under the caller's claim, all in one commit.
    pub async fn write(
        &self,
        app: &App,
        session: SessionId,
        works: &[Work],
    ) -> leasehold_domain::Result<Session> {
        let write = |draft: &mut Draft| {
            let holder = draft.authorize(&self.proof())?;
            draft.run(&Command::Warn(self.unread.fields()))?;
            Ok(works.iter().try_for_each(|work| draft.write(holder, work.clone()))?)
        };
        Ok(app.transact(Plan::on(self.target(session)), write).await?.session)
    }

    /// For what the holder may do, or any worker of the environment while there is none.
    pub async fn unless_held(
        &self,
        app: &App,
        session: SessionId,
    ) -> leasehold_domain::Result<SessionView> {
        let check = |draft: &mut Draft| match draft.session().claim {
            Some(_) => Ok(draft.authorize(&self.proof()).map(drop)?),
            None => Ok(()),
        };
        app.transact_and_show(Plan::on(self.target(session)).with_config(), check).await
    }

    pub async fn token(&self, app: &App, worker: WorkerId) -> Result<(String, Timestamp)> {
        let claims = RuntimeToken {
            jti: EventId::generate().hex(),
            org: self.caller.workspace,
            proj: self.environment,
            sub: worker,
            reg: self.key,
            scope: vec!["worker".into(), "session".into()],
        };
        let expires_at = app.now() + TOKEN_LIFE;
        Ok((app.auth.sign(claims, expires_at).await?, expires_at))
    }
}

/// Such a worker is given each message, and acknowledges it.
pub fn claimant(app: &App, worker: &Worker) -> Claimant {
    worker.claimant(app.settings.engine.worker_silence_seconds, true)
}

pub fn session_id(id: SessionId) -> String {
    id.with_prefix("sess")
}

impl FromRequestParts<App> for Registrar {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self> {
        let caller = authenticate(parts, app).await?;
        Runner::new(parts, caller, None).await.map(Self)
    }
}

impl FromRequestParts<App> for Runner {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self> {
        let token = credential(&parts.headers, false)?;
        if !is_ours(token) {
            return Ok(Registrar::from_request_parts(parts, app).await?.0);
        }
        let RuntimeToken { org, proj, sub, reg, .. } = app.auth.verify(token).await?;
        Self::new(parts, app.auth.issuing_key(org, proj, reg).await?, Some(sub)).await
    }
}

impl Describe for Runner {
    fn describe(operation: &mut Operation) {
        operation.access = Access::Other("a runtime token, or the environment's key");
    }
}

impl Describe for Registrar {
    fn describe(operation: &mut Operation) {
        operation.access = Access::Other("the environment's key");
    }
}
