//! Who is calling. Use cases demand a [`Caller`], [`User`] or [`Admin`] as proof of the check.

use std::{ops::Deref, time::Duration};

use leasehold_domain::{
    Error, Result,
    audit::{Action, Actor, ActorKind, Entry},
    id::{AgentId, Digest, EnvironmentId, KeyId, SessionId, UserId, WorkerId, WorkspaceId},
    session::Target,
    time::Timestamp,
    tracker::Tracker,
    worker::Owner,
    workspace::{KeyScope, Role},
};
use leasehold_store::{Idempotency, Once, PageRequest, RawKey, keys};

use crate::{Authority, secret_keys::SecretKey};

/// A revoked key or a removed member is shut out of other processes within this time.
pub(crate) const TRUSTED_FOR: Duration = Duration::from_secs(5);

#[derive(Debug, Clone)]
pub struct Caller {
    pub workspace: WorkspaceId,
    pub(crate) principal: Principal,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Principal {
    User(UserId, Role),
    ApiKey(KeyId),
    /// A request that a tracker has signed.
    Tracker(Tracker),
    EnvironmentKey(EnvironmentId, KeyId),
    /// A token that we signed, good for one session.
    SessionToken(SessionId),
    /// Whoever calls an agent through its channel: one end user, or the application itself.
    Channel(Digest),
    /// A worker that was launched for the session in the request.
    Launch(WorkerId),
}

/// A member of the workspace, calling with a user token.
#[derive(Debug, Clone)]
pub struct User {
    pub id: UserId,
    caller: Caller,
}

#[derive(Debug, Clone)]
pub struct Admin(Caller);

/// A user whose token is good, whatever workspaces they belong to.
#[derive(Debug, Clone)]
pub struct SignedIn(pub(crate) UserId);

impl SignedIn {
    pub fn id(&self) -> &UserId {
        &self.0
    }
}

impl Caller {
    /// For a request whose signature has been checked.
    pub fn tracker(workspace: WorkspaceId, tracker: Tracker) -> Self {
        Self { workspace, principal: Principal::Tracker(tracker) }
    }

    /// A session as this caller names it, under `agent` if that is given.
    pub fn target(&self, agent: Option<AgentId>, session: SessionId) -> Target {
        Target::seen_by(self.workspace, session, self.viewer()).under(agent).by(self.actor())
    }

    /// A session as this caller names it in an environment's queue.
    pub fn target_in(&self, environment: EnvironmentId, session: SessionId) -> Target {
        Target::in_environment(self.workspace, environment, session).by(self.actor())
    }

    pub fn actor(&self) -> Actor {
        match &self.principal {
            Principal::User(id, _) => Actor::new(ActorKind::User, id),
            Principal::ApiKey(id) | Principal::EnvironmentKey(_, id) => {
                Actor::new(ActorKind::Key, id)
            }
            Principal::Tracker(tracker) => tracker.actor(),
            Principal::SessionToken(id) => Actor::new(ActorKind::SessionToken, id),
            Principal::Channel(user) => Actor::new(ActorKind::EndUser, user),
            Principal::Launch(id) => Actor::new(ActorKind::Worker, id),
        }
    }

    /// An entry for the audit log, to be stored with the change.
    pub fn did(&self, action: Action, subject: impl ToString, now: Timestamp) -> Entry {
        self.actor().did(action, (self.workspace, subject), now)
    }

    /// Whose local sessions the caller sees.
    pub fn viewer(&self) -> Option<Digest> {
        self.user_id().map(UserId::digest)
    }

    pub fn once(&self, key: Option<Idempotency>) -> Option<Once> {
        key.map(|key| key.scoped(Some(self.workspace), &self.identity().hex()))
    }

    pub fn principal(&self) -> &Principal {
        &self.principal
    }

    pub fn user_id(&self) -> Option<&UserId> {
        let Principal::User(id, _) = &self.principal else { return None };
        Some(id)
    }

    /// The same for every request under one credential.
    pub fn identity(&self) -> Digest {
        match &self.principal {
            Principal::User(id, _) => id.digest(),
            Principal::Channel(user) => *user,
            Principal::Launch(id) => Owner::Launch(*id).digest(),
            Principal::Tracker(tracker) => Digest::derive(&[tracker.name()]),
            Principal::SessionToken(id) => Digest::derive(&["session", &id.hex()]),
            Principal::ApiKey(id) | Principal::EnvironmentKey(_, id) => id.digest(),
        }
    }

    /// A member or an API key: whoever may queue and watch work.
    pub fn into_client(self) -> Result<Self> {
        match self.principal {
            Principal::User(..) | Principal::ApiKey(_) => Ok(self),
            _ => Err(Error::forbidden(
                "wrong_credential",
                "this route needs a user token or an API key",
            )),
        }
    }

    pub fn into_user(self) -> Result<User> {
        let id = self.user_id().cloned().ok_or_else(user_token_required)?;
        Ok(User { id, caller: self })
    }

    pub fn into_admin(self) -> Result<Admin> {
        match self.principal {
            Principal::User(_, Role::Admin) => Ok(Admin(self)),
            Principal::User(..) => {
                Err(Error::forbidden("admin_required", "only a workspace admin may do this"))
            }
            _ => Err(user_token_required()),
        }
    }
}

fn user_token_required() -> Error {
    Error::forbidden("user_token_required", "this route needs a user token, not a key")
}

impl Deref for User {
    type Target = Caller;

    fn deref(&self) -> &Caller {
        &self.caller
    }
}

impl Deref for Admin {
    type Target = Caller;

    fn deref(&self) -> &Caller {
        &self.0
    }
}

impl Authority {
    /// Shuts a changed member or a revoked key out of this process at once.
    pub fn forget_member(&self, workspace: WorkspaceId, user: &UserId) {
        self.roles.forget(&(workspace, user.clone()));
    }

    pub fn forget_key(&self, key: &RawKey) {
        self.keys.forget(key);
    }

    /// Checks a credential for `workspace`. If the route names none, a key brings its own, and a
    /// user must belong to exactly one.
    pub async fn authenticate(
        &self,
        credential: &str,
        workspace: Option<WorkspaceId>,
    ) -> Result<Caller> {
        let caller = match SecretKey::parse(credential)? {
            Some(key) => self.key_caller(&key).await?,
            None => self.member(self.verify_user_token(credential).await?, workspace).await?,
        };
        if workspace.is_some_and(|workspace| workspace != caller.workspace) {
            return Err(Error::not_found("workspace"));
        }
        Ok(caller)
    }

    pub async fn signed_in(&self, credential: &str) -> Result<SignedIn> {
        if let Some(key) = SecretKey::parse(credential)? {
            self.key_caller(&key).await?;
            return Err(user_token_required());
        }
        self.verify_user_token(credential).await.map(SignedIn)
    }

    pub(crate) async fn member(
        &self,
        user: UserId,
        workspace: Option<WorkspaceId>,
    ) -> Result<Caller> {
        let workspace = match workspace {
            Some(workspace) => workspace,
            None => self.only_workspace(&user).await?,
        };
        let (now, entry) = (self.store.now(), (workspace, user.clone()));
        let role = match self.roles.get(&entry, now) {
            Some(role) => role,
            None => {
                let member = self.store.value(&keys::member(workspace, &user)).await?;
                let role = member.ok_or_else(|| Error::not_found("workspace"))?.role;
                self.roles.put(entry, role, now + TRUSTED_FOR);
                role
            }
        };
        Ok(Caller { workspace, principal: Principal::User(user, role) })
    }

    async fn only_workspace(&self, user: &UserId) -> Result<WorkspaceId> {
        match self
            .store
            .list(&keys::memberships(user), &PageRequest::first(2))
            .await?
            .items
            .as_slice()
        {
            [only] => Ok(only.workspace),
            [] => Err(Error::forbidden("no_workspace", "this user is a member of no workspace")),
            _ => Err(Error::invalid(
                "this user is in several workspaces: name one in the X-Workspace-Id header",
            )),
        }
    }

    /// The key that a signed token was issued under. Revoking the key ends the token too.
    pub async fn issuing_key(
        &self,
        workspace: WorkspaceId,
        environment: EnvironmentId,
        id: KeyId,
    ) -> Result<Caller> {
        self.verify_issuer(workspace, KeyScope::Environment(environment), id).await?;
        Ok(Caller { workspace, principal: Principal::EnvironmentKey(environment, id) })
    }

    async fn key_caller(&self, key: &SecretKey) -> Result<Caller> {
        self.verify_key(key).await?;
        let principal = match key.scope {
            KeyScope::Workspace => Principal::ApiKey(key.id),
            KeyScope::Environment(environment) => Principal::EnvironmentKey(environment, key.id),
            KeyScope::Agent(_) => {
                let message = "an agent's key is good only under /v1/channels/{its id}";
                return Err(Error::forbidden("wrong_credential", message));
            }
        };
        Ok(Caller { workspace: key.workspace, principal })
    }
}
