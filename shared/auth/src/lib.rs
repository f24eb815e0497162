//! Who is calling; and the keys that sign our tokens and seal stored secrets.

mod access_keys;
mod browser;
mod caller;
mod channels;
mod client_tokens;
mod keyring;
mod launched;
mod oidc;
mod rate_limit;
mod secret_keys;
mod signed;

use std::num::NonZeroU32;

use aws_types::SdkConfig;
use jsonwebtoken::Algorithm;
use leasehold_domain::{
    id::{Digest, KeyId, SessionId, UserId, WorkerId, WorkspaceId},
    workspace::{AccessKey, Role},
};
use leasehold_store::{Cache, RawKey, Store};

pub use browser::{SIGN_IN_LASTS, VISIT_LASTS, Visitor};
pub use caller::{Admin, Caller, Principal, SignedIn, User};
pub use channels::{CHANNEL_TOKEN_LASTS, ChannelCaller};
pub use client_tokens::Scope;
pub use keyring::Keyring;
pub use oidc::SignIn;
pub use secret_keys::SecretKey;
pub use signed::{Claims, is_ours};

#[derive(Debug, Clone)]
pub struct AuthSettings {
    pub secret: SecretSource,
    pub oidc: OidcSettings,
    /// Requests a second for each credential.
    pub rate_limit: Option<NonZeroU32>,
}

#[derive(Clone)]
pub enum SecretSource {
    Value(String),
    SecretsManager(String),
}

impl std::fmt::Debug for SecretSource {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("SecretSource")
    }
}

#[derive(Debug, Clone)]
pub struct OidcSettings {
    pub issuer: String,
    /// Matched against `aud`, or against `client_id` in a token that has no `aud`.
    pub audiences: Vec<String>,
    pub algorithms: Vec<Algorithm>,
    /// Found through the issuer's discovery document if not given.
    pub jwks_url: Option<String>,
    /// The public client that people sign in with.
    pub client_id: Option<String>,
}

pub struct Authority {
    pub settings: AuthSettings,
    store: Store,
    aws: SdkConfig,
    keyring: tokio::sync::OnceCell<Keyring>,
    roles: Cache<(WorkspaceId, UserId), Role>,
    keys: Cache<RawKey, AccessKey>,
    uses_noted: Cache<KeyId, ()>,
    token_generations: Cache<SessionId, u32>,
    pass_hashes: Cache<(WorkspaceId, SessionId, WorkerId), Digest>,
    issuer: oidc::Memory,
    rates: rate_limit::Memory,
}

impl Authority {
    pub fn new(settings: AuthSettings, store: Store, aws: SdkConfig) -> Self {
        Self {
            settings,
            store,
            aws,
            keyring: Default::default(),
            roles: Default::default(),
            keys: Default::default(),
            uses_noted: Default::default(),
            token_generations: Default::default(),
            pass_hashes: Default::default(),
            issuer: Default::default(),
            rates: Default::default(),
        }
    }
}
