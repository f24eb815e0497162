//! API keys, environments' keys and agents' keys.

use leasehold_auth::{Admin, Authority, Caller, SecretKey};
use leasehold_domain::{
    Error, Result,
    audit::{Action, Entry},
    id::KeyId,
    limits,
    time::Timestamp,
    workspace::{AccessKey, KeyScope},
};
use leasehold_store::{Idempotency, Page, PageRequest, Store, creating, keys};

use crate::{agents, environments};

pub struct Terms {
    pub name: Option<String>,
    pub expires_at: Option<Timestamp>,
}

/// Returns the key's text, which is not kept.
pub async fn create(
    store: &Store,
    auth: &Authority,
    admin: &Admin,
    scope: KeyScope,
    Terms { name, expires_at }: Terms,
    key: Option<Idempotency>,
) -> Result<(AccessKey, String)> {
    limits::optional_name("name", name.as_ref())?;
    require_owner(store, admin, scope).await?;
    let (environment, agent) = match scope {
        KeyScope::Workspace => (None, None),
        KeyScope::Environment(id) => (Some(id), None),
        KeyScope::Agent(id) => (None, Some(id)),
    };
    let (workspace, keyring) = (admin.workspace, auth.keyring().await?);
    let (record, sealed) = store
        .commit_once(admin.once(key), || async {
            let secret = SecretKey::generate(workspace, scope);
            let (id, hash, name) = (secret.id, secret.hash(), name.clone());
            let (mut transaction, record) = creating(AccessKey {
                workspace,
                id,
                environment,
                agent,
                name,
                hash,
                created_at: store.now(),
                expires_at,
            })?;
            if record.has_expired(store.now()) {
                return Err(Error::invalid("expiresAt must be a time to come"));
            }
            transaction.create(&entry(admin, Action::KeyCreated, &record, store.now()))?;
            Ok((transaction, (record, keyring.seal(workspace, &secret.to_string())?)))
        })
        .await?;
    Ok((record, keyring.open(workspace, &sealed)?))
}

/// Each with the time of its last use.
pub async fn list(
    store: &Store,
    admin: &Admin,
    scope: KeyScope,
    page: &PageRequest,
) -> Result<Page<(AccessKey, Option<Timestamp>)>> {
    require_owner(store, admin, scope).await?;
    let page = store.values(&keys::access_keys(admin.workspace, scope), page).await?;
    let mut uses = store.last_uses(&page.items).await?.into_iter();
    Ok(page.map(|key| (key, uses.next().flatten())))
}

async fn require_owner(store: &Store, admin: &Admin, scope: KeyScope) -> Result<()> {
    match scope {
        KeyScope::Workspace => Ok(()),
        KeyScope::Environment(id) => environments::get(store, admin, id).await.map(drop),
        KeyScope::Agent(id) => agents::live_agent(store, admin.workspace, id).await.map(drop),
    }
}

pub async fn revoke(
    store: &Store,
    auth: &Authority,
    caller: &Caller,
    scope: KeyScope,
    id: KeyId,
) -> Result<()> {
    let place = keys::access_key(caller.workspace, scope, id);
    let revoked = |key: &AccessKey| entry(caller, Action::KeyRevoked, key, store.now());
    store.erase_audited(&place, "key", revoked).await?;
    auth.forget_key(&place);
    Ok(())
}

fn entry(caller: &Caller, action: Action, key: &AccessKey, now: Timestamp) -> Entry {
    let entry =
        caller.did(action, key.id, now).with("name", &key.name).with("expiresAt", key.expires_at);
    match key.scope() {
        KeyScope::Workspace => entry,
        KeyScope::Environment(id) => entry.with("environmentId", id),
        KeyScope::Agent(id) => entry.with("agentId", id),
    }
}
