//! Who may reach an environment's work, and the token that goes with each delivery.

use std::time::Duration;

use leasehold_auth::{Caller, Claims, Principal};
use leasehold_domain::{
    Error, Missing, Result,
    dialect::work::{Sender, WorkId},
    id::{ClaimId, EnvironmentId, KeyId, SessionId, WorkerId, WorkspaceId},
    session::{Bid, Claimant, Lane, Phase, Proof, Target},
    task::TriggerSet,
};
use leasehold_http::App;
use leasehold_service::environments;
use serde::{Deserialize, Serialize};

/// Its real limit is its delivery: once that is over it can change only the item's metadata.
const ITEM_TOKEN_LIFE: Duration = Duration::from_hours(30 * 24);

#[derive(Serialize, Deserialize)]
struct ItemToken {
    workspace: WorkspaceId,
    environment: EnvironmentId,
    key: KeyId,
    item: WorkId,
}

impl Claims for ItemToken {
    const AUDIENCE: &'static str = "leasehold:item";
    const NAME: &'static str = "Item token";
}

/// A member, an API key, an environment key, or an item token.
#[derive(Debug, Clone)]
pub struct WorkCaller {
    pub caller: Caller,
    /// The only delivery that an item token is good for.
    pub item: Option<WorkId>,
}

/// A caller that has been let into one environment.
#[derive(Debug, Clone)]
pub struct Pool {
    pub who: WorkCaller,
    pub environment: EnvironmentId,
}

impl From<Caller> for WorkCaller {
    fn from(caller: Caller) -> Self {
        Self { caller, item: None }
    }
}

impl WorkCaller {
    fn own_environment(&self) -> Option<EnvironmentId> {
        let Principal::EnvironmentKey(environment, _) = *self.caller.principal() else {
            return None;
        };
        Some(environment)
    }

    /// Whether only a worker would have this credential.
    pub fn is_worker(&self) -> bool {
        self.own_environment().is_some()
    }

    /// What a worker shows when it calls about a session rather than an item.
    pub fn proof(&self, name: Option<&str>) -> Option<Proof> {
        let environment = self.own_environment()?;
        // The token says enough, and a sandbox may well have a name of its own.
        let worker = name.filter(|_| self.item.is_none()).map(|name| named(environment, name));
        let delivery = self.item.map(|item| (item.run, item.delivery));
        Some(Proof { owner: self.caller.identity(), worker, claim: None, delivery })
    }

    pub fn target(&self, session: SessionId) -> Result<Target> {
        if self.item.is_some_and(|item| item.session != session) {
            return Err(Error::not_found(Missing::Session));
        }
        Ok(match self.own_environment() {
            Some(environment) => self.caller.target_in(environment, session),
            None => self.caller.target(None, session),
        })
    }
}

impl Pool {
    pub fn workspace(&self) -> WorkspaceId {
        self.who.caller.workspace
    }

    pub fn lane(&self) -> Lane {
        Lane::Environment(self.environment)
    }

    pub fn require_whole_pool(&self) -> Result<()> {
        self.who.item.map_or(Ok(()), |_| {
            Err(Error::forbidden("wrong_credential", "an item token is good for its own item only"))
        })
    }

    pub fn target(&self, id: WorkId) -> Result<Target> {
        if self.who.item.is_some_and(|own| (own.session, own.run) != (id.session, id.run)) {
            return Err(Error::not_found("work item"));
        }
        Ok(self.who.caller.target_in(self.environment, id.session))
    }

    pub fn sender(&self, id: WorkId) -> Sender {
        let WorkCaller { caller, item } = &self.who;
        Sender { id: item.unwrap_or(id), owner: caller.identity(), is_worker: self.who.is_worker() }
    }

    /// A bid for an offer. A worker with no name is taken for a new one each time.
    pub fn bid(&self, name: Option<&str>, lease_seconds: u32) -> Bid {
        let by = Claimant {
            worker: name.map_or_else(WorkerId::generate, |name| named(self.environment, name)),
            owner: self.who.caller.identity(),
            lane: self.lane(),
            sandboxed: false,
            triggers: TriggerSet::ALL,
            silence_seconds: None,
            follows_up: false,
        };
        Bid::new(ClaimId::generate(), by, lease_seconds, Phase::Offered)
    }
}

/// These workers do not register. Each is known by the name that it sends.
fn named(environment: EnvironmentId, name: &str) -> WorkerId {
    WorkerId::derive(&[&environment.hex(), name])
}

pub async fn authenticate_item_token(app: &App, token: &str) -> Result<WorkCaller> {
    let ItemToken { workspace, environment, key, item } = app.auth.verify(token).await?;
    Ok(WorkCaller {
        caller: app.auth.issuing_key(workspace, environment, key).await?,
        item: Some(item),
    })
}

pub async fn pool(app: &App, who: WorkCaller, environment: EnvironmentId) -> Result<Pool> {
    match who.own_environment() {
        // A key dies with its environment, so it needs no second read.
        Some(own) if own == environment => {}
        Some(_) => return Err(Error::not_found(Missing::Environment)),
        None => drop(environments::get(app.store(), &who.caller, environment).await?),
    }
    Ok(Pool { who, environment })
}

/// Only a delivery to an environment key has one.
pub async fn item_token(app: &App, pool: &Pool, item: WorkId) -> Result<Option<String>> {
    let Principal::EnvironmentKey(environment, key) = *pool.who.caller.principal() else {
        return Ok(None);
    };
    app.auth
        .sign(
            ItemToken { workspace: pool.workspace(), environment, key, item },
            app.now() + ITEM_TOKEN_LIFE,
        )
        .await
        .map(Some)
}
