use axum::extract::State;
use leasehold_auth::Admin;
use leasehold_domain::{
    id::KeyId,
    time::Timestamp,
    worker::Serves,
    workspace::{AccessKey, KeyScope},
};
use leasehold_http::{
    App, Created, Function, Need, NoContent, Reply, Result,
    extract::{Auth, Keyed, Path, Query, Under},
};
use leasehold_service::access_keys::{self, Terms};
use leasehold_store::Page;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::shapes::{Paging, list};

pub fn function() -> Function {
    Function::new("keys", &[Need::Read, Need::Write, Need::Secret])
        .at(crate::WORKSPACE)
        .post("/api-keys", create, "Create an API key")
        .get("/api-keys", list, "List API keys")
        .delete("/api-keys/{keyId}", delete, "Revoke an API key")
        .at(crate::ENVIRONMENT)
        .post("/keys", create_for_owner, "Create an environment key")
        .get("/keys", list_for_owner, "List an environment's keys")
        .delete("/keys/{keyId}", delete_for_owner, "Revoke an environment key")
        .at(crate::AGENT)
        .post("/keys", create_for_owner, "Create an agent key")
        .get("/keys", list_for_owner, "List an agent's keys")
        .delete("/keys/{keyId}", delete_for_owner, "Revoke an agent key")
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Key {
    key_id: KeyId,
    name: Option<String>,
    created_at: Timestamp,
    expires_at: Option<Timestamp>,
    /// Up to 5 minutes behind. A token that was made with the key counts as the key.
    last_used_at: Option<Timestamp>,
    /// Only in the reply that creates it.
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,
}

impl From<AccessKey> for Key {
    fn from(key: AccessKey) -> Self {
        let AccessKey { id, name, created_at, expires_at, .. } = key;
        Self { key_id: id, name, created_at, expires_at, last_used_at: None, key: None }
    }
}

list!(ApiKeys { api_keys: Key });
list!(EnvironmentKeys { keys: Key });

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct NewEnvironmentKey {
    name: Option<String>,
    /// Without it, the key lasts until it is revoked.
    expires_at: Option<Timestamp>,
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct NewApiKey {
    name: String,
    /// Without it, the key lasts until it is revoked.
    expires_at: Option<Timestamp>,
}

async fn create(
    State(app): State<App>,
    Auth(admin): Auth<Admin>,
    Keyed(body, key): Keyed<NewApiKey>,
) -> Result<Created<Key>> {
    let (record, text) = access_keys::create(
        app.store(),
        &app.auth,
        &admin,
        KeyScope::Workspace,
        Terms { name: Some(body.name), expires_at: body.expires_at },
        key,
    )
    .await?;
    Ok(Reply(Key { key: Some(text), ..record.into() }))
}

async fn list(
    State(app): State<App>,
    Auth(admin): Auth<Admin>,
    Query(paging): Query<Paging>,
) -> Result<Reply<ApiKeys>> {
    Ok(Reply(page(&app, &admin, KeyScope::Workspace, paging).await?.into()))
}

async fn page(app: &App, admin: &Admin, scope: KeyScope, paging: Paging) -> Result<Page<Key>> {
    let page = access_keys::list(app.store(), admin, scope, &paging.request()?).await?;
    Ok(page.map(|(key, last_used_at)| Key { last_used_at, ..key.into() }))
}

async fn delete(
    State(app): State<App>,
    Auth(admin): Auth<Admin>,
    Path(id): Path<KeyId>,
) -> Result<NoContent> {
    access_keys::revoke(app.store(), &app.auth, &admin, KeyScope::Workspace, id).await?;
    Ok(NoContent)
}

async fn create_for_owner(
    State(app): State<App>,
    Auth(admin): Auth<Admin>,
    Under(owner): Under,
    Keyed(body, key): Keyed<NewEnvironmentKey>,
) -> Result<Created<Key>> {
    let terms = Terms { name: body.name, expires_at: body.expires_at };
    let (record, text) =
        access_keys::create(app.store(), &app.auth, &admin, scope(owner), terms, key).await?;
    Ok(Reply(Key { key: Some(text), ..record.into() }))
}

async fn list_for_owner(
    State(app): State<App>,
    Auth(admin): Auth<Admin>,
    Under(owner): Under,
    Query(paging): Query<Paging>,
) -> Result<Reply<EnvironmentKeys>> {
    Ok(Reply(page(&app, &admin, scope(owner), paging).await?.into()))
}

async fn delete_for_owner(
    State(app): State<App>,
    Auth(admin): Auth<Admin>,
    Under(owner): Under,
    Path(id): Path<KeyId>,
) -> Result<NoContent> {
    access_keys::revoke(app.store(), &app.auth, &admin, scope(owner), id).await?;
    Ok(NoContent)
}

fn scope(owner: Serves) -> KeyScope {
    match owner {
        Serves::Agent(id) => KeyScope::Agent(id),
        Serves::Environment(id) => KeyScope::Environment(id),
    }
}
