//! Who is in the workspace.

use axum::extract::State;
use leasehold_domain::{Error, id::UserId, workspace::Role};
use leasehold_http::{
    App, Result,
    extract::{Query, page},
};
use leasehold_service::workspaces;
use leasehold_store::keys;
use maud::html;
use serde::Deserialize;

use super::Paging;
use crate::{
    forms::proof,
    layout::{self, Follows, Page},
    sign_in::{Posted, Visit, admin},
    widgets::*,
};

const PATH: &str = "/dashboard/members";

pub async fn list(
    State(app): State<App>,
    Visit(visitor): Visit,
    Query(Paging { cursor }): Query<Paging>,
) -> Result<Page> {
    let range = keys::members(admin(&visitor)?.workspace);
    let members = app.store().values(&range, &page(Some(100), cursor)?).await?;
    let rows = html! {
        @for member in &members.items {
            @let is_me = member.user == visitor.user.id;
            tr id={ "member-" (member.user.digest()) } {
                td.wide { (member.user) @if is_me { span.muted { " (you)" } } }
                td { (badge(member.role)) }
                td.muted data-label="joined" { (when(member.created_at, app.now())) }
                td { form method="post" action=(PATH) data-done="Saved." {
                    (proof(&visitor))
                    input type="hidden" name="user" value=(member.user);
                    @match member.role {
                        Role::Admin => button name="role" value="member" data-confirm=[is_me.then_some("Give up your own rights as an admin?")] { "Make member" },
                        Role::Member => button name="role" value="admin" { "Make admin" },
                    }
                    button.danger name="role" value="none" data-confirm={ "Remove " (member.user) " from the workspace?" } { "Remove" }
                } }
            }
        }
    };
    let content = html! {
        section.card #members data-live { (table(&["User", "Role", "Joined", "Actions"], rows)) (older(PATH, &[], members.next.as_ref())) }
        section.card {
            h2 { "Add a member" }
            p.muted { "A user's id is the one that " code { "leasehold workspace whoami" } " shows them." }
            form method="post" action=(PATH) data-done="Added." {
                (proof(&visitor))
                input type="hidden" name="new";
                label.grow { "User id" input type="text" name="user" required autocomplete="off"; }
                label { "Role" select name="role" { option { "member" } option { "admin" } } }
                button.primary { "Add member" }
            }
        }
    };
    layout::admin_page(&app, &visitor, "members", Follows::Nothing, content).await
}

#[derive(Deserialize)]
pub struct Membership {
    user: String,
    role: NewRole,
    /// Present if they are being added.
    new: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum NewRole {
    Admin,
    Member,
    None,
}

pub async fn act(
    State(app): State<App>,
    Posted(visitor, form, _): Posted<Membership>,
) -> Result<Page> {
    let admin = admin(&visitor)?;
    let user: UserId = form.user.trim().parse()?;
    if form.new.is_some() && app.store().get(&keys::member(admin.workspace, &user)).await?.is_some()
    {
        return Err(Error::conflict("already_member", "that user is a member already").into());
    }
    let role = match form.role {
        NewRole::Admin => Some(Role::Admin),
        NewRole::Member => Some(Role::Member),
        NewRole::None => None,
    };
    match role {
        Some(role) => {
            _ = workspaces::set_member(app.store(), &app.auth, &admin, &user, role).await?
        }
        None => workspaces::remove_member(&app, &app.auth, &admin, &user).await?,
    }
    let has_stepped_down = user == visitor.user.id && role != Some(Role::Admin);
    Ok(Page::redirect(if has_stepped_down { "/dashboard" } else { PATH }))
}
