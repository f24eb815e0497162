//! Who calls an agent through its channel, and on which end user's behalf.

use std::time::Duration;

use leasehold_domain::{
    Error, Result,
    id::{AgentId, Digest, KeyId, WorkspaceId},
    workspace::KeyScope,
};
use serde::{Deserialize, Serialize};

use crate::{Authority, Caller, Claims, Principal, SecretKey, is_ours};

pub const CHANNEL_TOKEN_LASTS: Duration = Duration::from_mins(15);

#[derive(Serialize, Deserialize)]
struct ChannelToken {
    workspace: WorkspaceId,
    agent: AgentId,
    /// The key that made it, and without which it is void.
    key: KeyId,
    user: Digest,
}

impl Claims for ChannelToken {
    const AUDIENCE: &'static str = "leasehold:channel";
    const NAME: &'static str = "Runtime token";
}

#[derive(Debug, Clone)]
pub struct ChannelCaller {
    pub caller: Caller,
    pub agent: AgentId,
    /// Whose sessions these are. It names the agent and not the key, so it outlives a rotation.
    pub user: Digest,
    /// Set if it showed the agent's own key.
    key: Option<KeyId>,
    pub is_token: bool,
}

fn channel_user(agent: AgentId, end_user: Option<&str>) -> Digest {
    Digest::derive(&["channel", &agent.hex(), end_user.unwrap_or_default()])
}

impl ChannelCaller {
    fn new(workspace: WorkspaceId, agent: AgentId, user: Digest) -> Self {
        let caller = Caller { workspace, principal: Principal::Channel(user) };
        Self { caller, agent, user, key: None, is_token: false }
    }

    /// A member or an API key, which could reach the agent's sessions anyway.
    pub fn of_client(client: Caller, agent: AgentId, end_user: Option<&str>) -> Result<Self> {
        Ok(Self::new(client.into_client()?.workspace, agent, channel_user(agent, end_user)))
    }
}

impl Authority {
    /// `None` if the credential is neither an agent's key nor a token made with one.
    pub async fn authenticate_channel(
        &self,
        credential: &str,
        agent: AgentId,
        end_user: Option<&str>,
    ) -> Result<Option<ChannelCaller>> {
        let named = channel_user(agent, end_user);
        let who = match SecretKey::parse(credential)? {
            Some(ref key @ SecretKey { scope: KeyScope::Agent(own), .. }) => {
                self.verify_key(key).await?;
                ChannelCaller { key: Some(key.id), ..ChannelCaller::new(key.workspace, own, named) }
            }
            None if is_ours(credential) => {
                let ChannelToken { workspace, agent, key, user } = self.verify(credential).await?;
                self.verify_issuer(workspace, KeyScope::Agent(agent), key).await?;
                ChannelCaller { is_token: true, ..ChannelCaller::new(workspace, agent, user) }
            }
            _ => return Ok(None),
        };
        if who.agent != agent {
            return Err(Error::not_found("channel"));
        }
        if end_user.is_some() && who.user != named {
            return Err(Error::forbidden("wrong_end_user", "the token is another end user's"));
        }
        Ok(Some(who))
    }

    /// For one end user's browser.
    pub async fn channel_token(&self, who: &ChannelCaller) -> Result<String> {
        let needs_key = || Error::forbidden("wrong_credential", "this route needs the agent's key");
        let ChannelCaller { agent, user, key, .. } = *who;
        let key = key.ok_or_else(needs_key)?;
        if user == channel_user(agent, None) {
            return Err(Error::invalid("name the end user in the End-User header"));
        }
        let token = ChannelToken { workspace: who.caller.workspace, agent, key, user };
        self.sign(token, self.store.now() + CHANNEL_TOKEN_LASTS).await
    }
}
