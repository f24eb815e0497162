//! The workspace's API keys, and each agent's and environment's keys.

use std::time::Duration;

use axum::extract::State;
use futures::try_join;
use leasehold_domain::{Error, id::KeyId, limits, workspace::KeyScope};
use leasehold_http::{
    App, Result,
    extract::{Path, Query, page},
};
use leasehold_service::{
    access_keys::{self, Terms},
    agents, environments,
};
use leasehold_store::PageRequest;
use maud::html;
use serde::Deserialize;
use utoipa::IntoParams;

use crate::{
    forms::{given, number, proof},
    layout::{self, Follows, Page},
    sign_in::{Posted, Visit, admin},
    widgets::*,
};

const PATH: &str = "/dashboard/keys";

/// `of` is an agent's or an environment's id, or empty for the workspace.
#[derive(Deserialize, IntoParams)]
pub struct Owner {
    #[serde(default)]
    of: String,
    cursor: Option<String>,
}

fn scope(of: &str) -> Result<KeyScope> {
    let owned = of.parse().map(KeyScope::Agent).or_else(|_| of.parse().map(KeyScope::Environment));
    match owned {
        _ if of.is_empty() => Ok(KeyScope::Workspace),
        owned => Ok(owned.map_err(|_| Error::not_found("agent or environment"))?),
    }
}

fn path_of(scope: KeyScope) -> String {
    match scope {
        KeyScope::Workspace => PATH.into(),
        KeyScope::Environment(id) => format!("{PATH}?of={id}"),
        KeyScope::Agent(id) => format!("{PATH}?of={id}"),
    }
}

pub async fn list(
    State(app): State<App>,
    Visit(visitor): Visit,
    Query(Owner { of, cursor }): Query<Owner>,
) -> Result<Page> {
    let (admin, chosen) = (admin(&visitor)?, scope(&of)?);
    let (request, first) = (page(None, cursor)?, PageRequest::first(100));
    let (keys, agents, environments) = try_join!(
        access_keys::list(app.store(), &admin, chosen, &request),
        agents::list(app.store(), &admin, &first),
        environments::list(app.store(), &admin, &first)
    )?;
    let now = app.now();
    let rows = html! {
        @for (key, used_at) in &keys.items {
            tr id=(key.id) {
                td.wide { @if let Some(name) = &key.name { (name) br; } code.muted { (key.id) } }
                td data-label="last used" { (used_at.map_or(html! { "never" }, |at| when(at, now))) }
                td data-label="expires" { @if key.has_expired(now) { (badge("expired")) } @else { (key.expires_at.map_or(html! { "never" }, |at| when(at, now))) } }
                td { form method="post" action={ (PATH) "/" (key.id) } data-done="Revoked." {
                    (proof(&visitor))
                    input type="hidden" name="of" value=(of);
                    button.danger data-confirm="Revoke this key? Whatever uses it will be refused." { "Revoke" }
                } }
            }
        }
    };
    let content = html! {
        form.filters {
            label { "Keys of" select name="of" {
                option value="" { "the workspace (API keys)" }
                @for it in &environments.items { option value=(it.id) selected[chosen == KeyScope::Environment(it.id)] { "the environment " (it.name) } }
                @for it in &agents.items { option value=(it.agent.id) selected[chosen == KeyScope::Agent(it.agent.id)] { "the agent " (it.agent.name) } }
            } }
            button { "Show" }
        }
        section.card #keys data-live {
            @if keys.items.is_empty() { div.empty { p { "There is no key here." } } } @else { (table(&["Key", "Last used", "Expires", "Action"], rows)) }
            (older(PATH, &[("of", given(&of))], keys.next.as_ref()))
        }
        section.card {
            h2 { "Create a key" }
            p.muted { (match chosen {
                KeyScope::Workspace => "An API key can use agents, tasks and cloud sessions.",
                KeyScope::Environment(_) => "An environment's key lets a worker take its sessions.",
                KeyScope::Agent(_) => "An agent's key opens that agent's channel, and nothing else.",
            }) }
            form method="post" action=(PATH) {
                (proof(&visitor))
                input type="hidden" name="of" value=(of);
                label.grow { "Name" input type="text" name="name" required autocomplete="off"; }
                label { "Expires after (days)" input type="number" name="days" min="1" max="3650" placeholder="Never"; }
                button.primary { "Create key" }
            }
        }
    };
    layout::admin_page(&app, &visitor, "keys", Follows::Nothing, content).await
}

#[derive(Deserialize)]
pub struct NewKey {
    of: String,
    name: String,
    days: String,
}

pub async fn create(
    State(app): State<App>,
    Posted(visitor, form, key): Posted<NewKey>,
) -> Result<Page> {
    let (admin, scope) = (admin(&visitor)?, scope(&form.of)?);
    let days =
        number("the days", &form.days)?.map(|days| limits::range("the days", days, 1..=3650_u64));
    let expires_at = days.transpose()?.map(|days| app.now() + Duration::from_hours(24 * days));
    let terms = Terms { name: Some(form.name.trim().into()), expires_at };
    let (_, text) = access_keys::create(app.store(), &app.auth, &admin, scope, terms, key).await?;
    let content = html! {
        section.card.callout.stack {
            h2 { "Copy the key now" }
            p { "It will not be shown again." }
            (secret("Key", &text))
            p { a.button href=(path_of(scope)) { "Done" } }
        }
    };
    layout::admin_page(&app, &visitor, "keys", Follows::Nothing, content).await
}

pub async fn revoke(
    State(app): State<App>,
    Path(id): Path<KeyId>,
    Posted(visitor, form, _): Posted<Owner>,
) -> Result<Page> {
    let scope = scope(&form.of)?;
    access_keys::revoke(app.store(), &app.auth, &*admin(&visitor)?, scope, id).await?;
    Ok(Page::redirect(&path_of(scope)))
}
