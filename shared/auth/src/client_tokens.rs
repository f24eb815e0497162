//! Client tokens: what a browser is given so that it can follow and steer one session.

use leasehold_domain::{
    Error, Missing, Result,
    id::{Digest, KeyId, SessionId, UserId, WorkspaceId},
    if_found,
    session::{Session, Target},
    time::{Timestamp, seconds},
    workspace::KeyScope,
};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    Authority,
    caller::{Caller, Principal},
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
        };
        Ok((self.sign(token, expires_at).await?, expires_at))
    }

    pub async fn authenticate_client_token(
        &self,
        token: &str,
        session: SessionId,
        scope: Scope,
    ) -> Result<(Caller, Target)> {
        let token: ClientToken = self.verify(token).await?;
        let is_void = match (token.user, token.key) {
            (Some(user), _) => if_found(self.member(user, Some(token.workspace)).await)?.is_none(),
            (_, Some(key)) => {
                self.key_hash(token.workspace, KeyScope::Workspace, key).await?.is_none()
            }
            _ => false,
        };
        if is_void {
            return Err(Error::unauthenticated("whoever made this token no longer has access"));
        }
        if token.session != session {
            return Err(Error::not_found(Missing::Session));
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
