//! Storing provider credentials. A key goes in once, and comes out only for a claim's holder.

use leasehold_auth::Caller;
use leasehold_domain::{
    Result,
    audit::{Action, Entry},
    credential::{self, Credential, DefaultCredential},
    id::CredentialId,
    limits,
    time::Timestamp,
};
use leasehold_http::App;
use leasehold_store::{Transaction, keys};

pub async fn create(
    app: &App,
    caller: &Caller,
    provider: &str,
    key: &str,
    name: Option<String>,
    is_default: bool,
) -> Result<Credential> {
    credential::validate(provider, key)?;
    limits::optional_name("name", name.as_ref())?;
    let credential = Credential {
        workspace: caller.workspace,
        id: CredentialId::generate(),
        provider: provider.into(),
        name,
        key: app.auth.keyring().await?.seal(caller.workspace, key)?,
        last4: credential::last4(key),
        created_at: app.now(),
    };
    let mut transaction = Transaction::default();
    if is_default {
        transaction.put(&as_default(&credential))?;
    }
    let created = entry(caller, Action::CredentialCreated, &credential, app.now());
    transaction.create(&created.with("isDefault", is_default))?;
    app.store().commit(transaction.create(&credential)?).await?;
    Ok(credential)
}

pub async fn delete(app: &App, caller: &Caller, id: CredentialId) -> Result<()> {
    let deleted = |it: &Credential| entry(caller, Action::CredentialDeleted, it, app.now());
    app.store().erase_audited(&keys::credential(caller.workspace, id), "credential", deleted).await
}

pub fn entry(caller: &Caller, action: Action, credential: &Credential, now: Timestamp) -> Entry {
    caller.did(action, credential.id, now).with("provider", &credential.provider)
}

pub async fn get(app: &App, caller: &Caller, id: CredentialId) -> Result<Credential> {
    Ok(app.store().existing(&keys::credential(caller.workspace, id), "credential").await?.value)
}

pub async fn has_key(
    app: &App,
    caller: &Caller,
    id: Option<CredentialId>,
    key: &str,
) -> Result<bool> {
    let Some(id) = id else { return Ok(false) };
    let Some(stored) = app.store().value(&keys::credential(caller.workspace, id)).await? else {
        return Ok(false);
    };
    Ok(app.auth.keyring().await?.open(caller.workspace, &stored.key)? == key)
}

pub fn as_default(credential: &Credential) -> DefaultCredential {
    DefaultCredential {
        workspace: credential.workspace,
        provider: credential.provider.clone(),
        credential: credential.id,
    }
}
