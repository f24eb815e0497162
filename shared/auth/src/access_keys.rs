//! Whether a key is still good.

use std::time::Duration;

use leasehold_domain::{
    Error, Result,
    id::{KeyId, WorkspaceId},
    workspace::{AccessKey, KeyScope},
};
use leasehold_store::keys;

use crate::{Authority, SecretKey, caller::TRUSTED_FOR};

/// A process notes a key's use this often at most, so that few requests pay for a write.
const USE_NOTED_FOR: Duration = Duration::from_mins(5);

impl Authority {
    pub(crate) async fn verify_key(&self, key: &SecretKey) -> Result<()> {
        let stored = self.stored_key(key.workspace, key.scope, key.id).await?;
        // Hashes are compared, so timing says nothing about the secret.
        let stored = stored.filter(|stored| stored.hash == key.hash());
        let unknown = || Error::unauthenticated("the key is unknown or has been revoked");
        self.admit("the key", &stored.ok_or_else(unknown)?).await
    }

    /// For a token that we signed, which ends with the key that it was issued under.
    pub(crate) async fn verify_issuer(
        &self,
        workspace: WorkspaceId,
        scope: KeyScope,
        id: KeyId,
    ) -> Result<()> {
        let stored = self.stored_key(workspace, scope, id).await?;
        let revoked = || Error::unauthenticated("the token's key has been revoked");
        self.admit("the token's key", &stored.ok_or_else(revoked)?).await
    }

    async fn stored_key(
        &self,
        workspace: WorkspaceId,
        scope: KeyScope,
        id: KeyId,
    ) -> Result<Option<AccessKey>> {
        let now = self.store.now();
        let place = keys::access_key(workspace, scope, id);
        if let Some(key) = self.keys.get(&place, now) {
            return Ok(Some(key));
        }
        let key = self.store.value(&place).await?;
        Ok(key.inspect(|key| self.keys.put(place.raw(), key.clone(), now + TRUSTED_FOR)))
    }

    async fn admit(&self, name: &str, key: &AccessKey) -> Result<()> {
        let now = self.store.now();
        if key.has_expired(now) {
            return Err(Error::unauthenticated(format!("{name} has expired")));
        }
        if self.uses_noted.get(&key.id, now).is_none() {
            self.uses_noted.put(key.id, (), now + USE_NOTED_FOR);
            if let Err(error) = self.store.note_use(key).await {
                tracing::warn!(%error, keyId = %key.id, "a key's use is not noted");
            }
        }
        Ok(())
    }
}
