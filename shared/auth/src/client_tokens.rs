//! Client tokens: what a browser is given so that it can follow and steer one session.

use leasehold_domain::{
    Error, Missing, Result,
    id::{Digest, KeyId, SessionId, UserId, WorkspaceId},
    if_found,
    session::{Session, Target},
    time::{Timestamp, seconds},
    workspace::KeyScope,
};
use leasehold_store::keys;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    Authority,
    caller::{Caller, Principal, TRUSTED_FOR},
    signed::Claims,
};

const DEFAULT_SECONDS: u32 = 3600;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Scope {
    Read,
    Steer,
}

#[derive(Serialize, Deserialize)]
struct ClientToken {
    workspace: WorkspaceId,
    session: SessionId,
    /// The user who made it, for a local session.
    viewer: Option<Digest>,
    scopes: Vec<Scope>,
    /// The member or the API key that made it, and without which it is void.
    user: Option<UserId>,
    key: Option<KeyId>,
    #[serde(default)]
    generation: u32,
}

impl Claims for ClientToken {
    const AUDIENCE: &'static str = "leasehold:client";
    const NAME: &'static str = "Client token";
}

impl Authority {
    /// The life is clamped to between a minute and a day.
    pub async fn client_token(
        &self,
        maker: &Caller,
        session: &Session,
        scopes: &[Scope],
        life_seconds: Option<u32>,
    ) -> Result<(String, Timestamp)> {
        let expires_at =
            self.store.now() + seconds(life_seconds.unwrap_or(DEFAULT_SECONDS).clamp(60, 86_400));
        let scopes = [Scope::Read, Scope::Steer]
            .into_iter()
            .filter(|scope| scopes.contains(scope))
            .collect();
        let token = ClientToken {
            workspace: session.workspace,
            session: session.id,
            viewer: session.owner(),
            scopes,
            user: maker.user_id().cloned(),
            key: if let Principal::ApiKey(id) = maker.principal { Some(id) } else { None },
            generation: self.token_generation(session.workspace, session.id).await?,
        };
        Ok((self.sign(token, expires_at).await?, expires_at))
    }

    /// Shuts a session's revoked tokens out of this process at once.
    pub fn forget_client_tokens(&self, session: SessionId) {
        self.token_generations.forget(&session);
    }

    async fn token_generation(&self, workspace: WorkspaceId, session: SessionId) -> Result<u32> {
        let now = self.store.now();
        let stored = self.store.value(&keys::token_generation(workspace, session)).await?;
        let number = stored.map_or(0, |stored| stored.number);
        self.token_generations.put(session, number, now + TRUSTED_FOR);
        Ok(number)
    }

    pub async fn authenticate_client_token(
        &self,
        token: &str,
        session: SessionId,
        scope: Scope,
    ) -> Result<(Caller, Target)> {
        let token: ClientToken = self.verify(token).await?;
        if let Some(user) = token.user {
            let gone = || Error::unauthenticated("whoever made this token no longer has access");
            if_found(self.member(user, Some(token.workspace)).await)?.ok_or_else(gone)?;
        }
        if let Some(key) = token.key {
            self.verify_issuer(token.workspace, KeyScope::Workspace, key).await?;
        }
        if token.session != session {
            return Err(Error::not_found(Missing::Session));
        }
        let generation = match self.token_generations.get(&session, self.store.now()) {
            Some(known) => known,
            None => self.token_generation(token.workspace, session).await?,
        };
        if token.generation < generation {
            return Err(Error::unauthenticated("the session's client tokens have been revoked"));
        }
        if !token.scopes.contains(&scope) {
            let message = format!("the token lacks the {scope:?} scope").to_lowercase();
            return Err(Error::forbidden("missing_scope", message));
        }
        let caller =
            Caller { workspace: token.workspace, principal: Principal::SessionToken(session) };
        let target = Target::seen_by(token.workspace, session, token.viewer).by(caller.actor());
        Ok((caller, target))
    }
}
