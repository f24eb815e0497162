//! Workspaces and their members.

use leasehold_auth::{Admin, Authority, Caller, SignedIn};
use leasehold_domain::{
    Error, Result,
    audit::{Action, Actor, ActorKind},
    id::{UserId, WorkspaceId},
    limits,
    workspace::{Member, Role, Workspace},
};
use leasehold_engine::Engine;
use leasehold_store::{
    Idempotency, Page, PageRequest, Store, Transaction, creating, keys, retrying,
};

/// The caller becomes its admin.
pub async fn create(
    store: &Store,
    user: &SignedIn,
    name: &str,
    key: Option<Idempotency>,
) -> Result<Workspace> {
    limits::name("name", name)?;
    let once = key.map(|key| key.scoped(None, user.id().as_str()));
    let id = WorkspaceId::generate();
    let created_at = store.now();
    let workspace = Workspace::new(id, name, created_at);
    let admin = Member { workspace: id, user: user.id().clone(), role: Role::Admin, created_at };
    let actor = Actor::new(ActorKind::User, user.id());
    let entry = actor.did(Action::WorkspaceCreated, (id, id), created_at).with("name", name);
    let build = || async {
        let (mut transaction, workspace) = creating(workspace.clone())?;
        transaction.create(&admin)?.create(&entry)?;
        Ok((transaction, workspace))
    };
    store.commit_once(once, build).await
}

pub async fn get(store: &Store, caller: &Caller) -> Result<Workspace> {
    Ok(store.existing(&keys::workspace(caller.workspace), "workspace").await?.value)
}

/// Whoever changes its budget calls [`crate::budgets::changed`] next.
pub async fn update(
    store: &Store,
    admin: &Admin,
    change: impl Fn(&mut Workspace),
) -> Result<Workspace> {
    let change = |workspace: &mut Workspace| {
        change(workspace);
        workspace.validate()?;
        let entry = admin.did(Action::WorkspaceUpdated, workspace.id, store.now());
        let entry = entry.with("name", &workspace.name).with("budget", workspace.budget);
        let entry = entry.with("complianceMode", workspace.compliance_mode);
        Ok(Some(entry.with("prices", &workspace.prices)))
    };
    store.update_audited(&keys::workspace(admin.workspace), "workspace", change).await
}

pub async fn workspaces_of(
    store: &Store,
    user: &SignedIn,
    page: &PageRequest,
) -> Result<Page<Workspace>> {
    let members = store.list(&keys::memberships(user.id()), page).await?;
    let keys: Vec<_> =
        members.items.iter().map(|member| keys::workspace(member.workspace)).collect();
    Ok(members.with(store.get_all(&keys).await?).map(|stored| stored.value))
}

pub async fn set_member(
    store: &Store,
    auth: &Authority,
    admin: &Admin,
    user: &UserId,
    role: Role,
) -> Result<Member> {
    let workspace = admin.workspace;
    let member = retrying(|| async {
        let old = store.get(&keys::member(workspace, user)).await?;
        let created_at = old.as_ref().map_or(store.now(), |old| old.created_at);
        let member = Member { workspace, user: user.clone(), role, created_at };
        let mut transaction = Transaction::default();
        if let Some(old) = old.as_ref().filter(|_| role != Role::Admin) {
            keep_an_admin(store, &mut transaction, old).await?;
        }
        if old.as_ref().is_none_or(|old| old.role != role) {
            let action = if old.is_some() { Action::MemberUpdated } else { Action::MemberAdded };
            transaction.create(&admin.did(action, user, store.now()).with("role", role))?;
        }
        store.commit(transaction.save(&member, old.as_ref())?).await?;
        Ok(member)
    })
    .await?;
    auth.forget_member(workspace, user);
    Ok(member)
}

/// Their workers are put off the doorbell too.
pub async fn remove_member(
    engine: &Engine,
    auth: &Authority,
    admin: &Admin,
    user: &UserId,
) -> Result<()> {
    let store = engine.store();
    retrying(|| async {
        let member = store.existing(&keys::member(admin.workspace, user), "member").await?;
        let mut transaction = Transaction::default();
        keep_an_admin(store, &mut transaction, &member).await?;
        transaction.create(&admin.did(Action::MemberRemoved, user, store.now()))?;
        Ok(store.commit(transaction.delete(&member)).await?)
    })
    .await?;
    auth.forget_member(admin.workspace, user);
    engine.hang_up_on_all(admin.workspace, user.digest()).await;
    Ok(())
}

/// Ties the transaction to another admin, so that two cannot remove each other at once.
async fn keep_an_admin(
    store: &Store,
    transaction: &mut Transaction,
    leaving: &Member,
) -> Result<()> {
    if leaving.role == Role::Admin {
        let members = store.list_all(&keys::members(leaving.workspace)).await?;
        let other =
            members.iter().find(|member| member.role == Role::Admin && member.user != leaving.user);
        transaction.require(
            other.ok_or_else(|| Error::conflict("last_admin", "a workspace must keep an admin"))?,
        );
    }
    Ok(())
}
