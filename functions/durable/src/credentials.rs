use axum::extract::State;
use futures::future::try_join_all;
use leasehold_auth::Caller;
use leasehold_domain::{
    Error,
    audit::Action,
    credential::{self, DEFAULT_PROVIDER},
    id::CredentialId,
    time::Timestamp,
};
use leasehold_http::{
    App, Created, Function, NoContent, Reply, Result,
    extract::{Auth, Json, Path, Query},
};
use leasehold_store::{Page, Transaction, keys};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    provider_keys,
    shapes::{List, Paging},
};

pub fn routes(function: Function) -> Function {
    function
        .at("/v3/credentials")
        .post("", create, "Store a provider credential")
        .get("", list, "List credentials")
        .put("/default", set_default, "Choose a provider's default credential")
        .patch("/{credentialId}", patch, "Replace a credential's key")
        .delete("/{credentialId}", delete, "Delete a credential")
}

/// The key itself is never returned.
#[derive(Serialize, ToSchema)]
struct Credential {
    id: CredentialId,
    provider: String,
    name: Option<String>,
    last4: String,
    is_default: bool,
    created_at: Timestamp,
}

impl Credential {
    async fn of(app: &App, stored: credential::Credential) -> Result<Self> {
        let credential::Credential { workspace, id, provider, name, last4, created_at, .. } =
            stored;
        let default = app.store().value(&keys::default_credential(workspace, &provider)).await?;
        let is_default = default.is_some_and(|default| default.credential == id);
        Ok(Self { id, provider, name, last4, is_default, created_at })
    }
}

#[derive(Deserialize, ToSchema)]
struct NewCredential {
    provider: Option<String>,
    key: String,
    name: Option<String>,
    is_default: Option<bool>,
}

#[derive(Deserialize, ToSchema)]
struct NewKey {
    key: String,
}

#[derive(Deserialize, ToSchema)]
struct DefaultChoice {
    credential: CredentialId,
    provider: Option<String>,
}

async fn create(
    State(app): State<App>,
    Auth(caller): Auth<Caller>,
    Json(body): Json<NewCredential>,
) -> Result<Created<Credential>> {
    let provider = body.provider.as_deref().unwrap_or(DEFAULT_PROVIDER);
    let is_default = body.is_default.unwrap_or(false);
    let made = provider_keys::create(&app, &caller, provider, &body.key, body.name, is_default);
    Credential::of(&app, made.await?).await.map(Reply)
}

async fn list(
    State(app): State<App>,
    Auth(caller): Auth<Caller>,
    Query(paging): Query<Paging>,
) -> Result<Reply<List<Credential>>> {
    let all = keys::credentials(caller.workspace);
    let Page { items, next } = app.store().values(&all, &paging.request()?).await?;
    let items = try_join_all(items.into_iter().map(|each| Credential::of(&app, each))).await?;
    Ok(Reply(Page { items, next }.into()))
}

async fn set_default(
    State(app): State<App>,
    Auth(caller): Auth<Caller>,
    Json(body): Json<DefaultChoice>,
) -> Result<Reply<Credential>> {
    let credential = provider_keys::get(&app, &caller, body.credential).await?;
    if body.provider.is_some_and(|provider| provider != credential.provider) {
        let message = format!("provider: the credential is for {}", credential.provider);
        return Err(Error::invalid(message).into());
    }
    let entry =
        provider_keys::entry(&caller, Action::CredentialMadeDefault, &credential, app.now());
    let default = provider_keys::as_default(&credential);
    app.store().commit(Transaction::default().put(&default)?.create(&entry)?).await?;
    Credential::of(&app, credential).await.map(Reply)
}

/// Runs that begin afterwards get the new key, in old sessions too.
async fn patch(
    State(app): State<App>,
    Auth(caller): Auth<Caller>,
    Path(id): Path<CredentialId>,
    Json(body): Json<NewKey>,
) -> Result<Reply<Credential>> {
    let sealed = app.auth.keyring().await?.seal(caller.workspace, &body.key)?;
    let replace = |stored: &mut credential::Credential| {
        (stored.key, stored.last4) = (sealed.clone(), credential::last4(&body.key));
        credential::validate(&stored.provider, &body.key)?;
        Ok(Some(provider_keys::entry(&caller, Action::CredentialReplaced, stored, app.now())))
    };
    let key = keys::credential(caller.workspace, id);
    Credential::of(&app, app.store().update_audited(&key, "credential", replace).await?)
        .await
        .map(Reply)
}

async fn delete(
    State(app): State<App>,
    Auth(caller): Auth<Caller>,
    Path(id): Path<CredentialId>,
) -> Result<NoContent> {
    provider_keys::delete(&app, &caller, id).await?;
    Ok(NoContent)
}
