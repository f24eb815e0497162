//! Environments.

use std::time::Duration;

use leasehold_auth::{Authority, Caller};
use leasehold_domain::{
    Error, Missing, Result, environment::Environment, id::EnvironmentId, if_found, session::Lane,
    worker::Serves, workspace::KeyScope,
};
use leasehold_engine::Engine;
use leasehold_store::{Idempotency, Page, PageRequest, Store, keys};

use crate::{access_keys, workers};

/// Sessions that a delete has not reached in this time are cancelled when they are next read.
const CANCEL_BUDGET: Duration = Duration::from_secs(20);

pub async fn create(
    engine: &Engine,
    caller: &Caller,
    key: Option<Idempotency>,
    fill: impl FnOnce(&mut Environment),
) -> Result<Environment> {
    let mut environment =
        Environment::new(caller.workspace, EnvironmentId::generate(), engine.now());
    fill(&mut environment);
    environment.validate()?;
    let environment = engine.store().create_once(caller.once(key), &environment).await?;
    engine.open_lane(caller.workspace, Lane::Environment(environment.id)).await;
    Ok(environment)
}

pub async fn get(store: &Store, caller: &Caller, id: EnvironmentId) -> Result<Environment> {
    let found = store.value(&keys::environment(caller.workspace, id)).await?;
    found.ok_or_else(|| Error::not_found(Missing::Environment))
}

pub async fn list(store: &Store, caller: &Caller, page: &PageRequest) -> Result<Page<Environment>> {
    store.values(&keys::environments(caller.workspace).newest_first(), page).await
}

pub async fn update(
    store: &Store,
    caller: &Caller,
    id: EnvironmentId,
    change: impl Fn(&mut Environment),
) -> Result<Environment> {
    store
        .update(&keys::environment(caller.workspace, id), Missing::Environment, |environment| {
            environment.require_unarchived()?;
            change(environment);
            environment.updated_at = store.now();
            Ok(environment.validate()?)
        })
        .await
}

/// Revokes its keys, and cancels its unfinished sessions.
pub async fn delete(
    engine: &Engine,
    auth: &Authority,
    caller: &Caller,
    id: EnvironmentId,
) -> Result<()> {
    let (workspace, lane) = (caller.workspace, Lane::Environment(id));
    // The keys go first, so that a failure half way can be retried.
    let scope = KeyScope::Environment(id);
    for key in engine.store().list_all(&keys::access_keys(workspace, scope)).await? {
        if_found(access_keys::revoke(engine.store(), auth, caller, scope, key.id).await)?;
    }
    engine.store().erase(&keys::environment(workspace, id), Missing::Environment).await?;
    let everything = keys::lane(workspace, lane, engine.now() + Duration::MAX);
    engine.check_all(&everything, &|_| true, tokio::time::Instant::now() + CANCEL_BUDGET).await?;
    workers::remove_workers_of(engine, workspace, Serves::Environment(id)).await?;
    engine.close_lane(workspace, lane).await;
    Ok(())
}
