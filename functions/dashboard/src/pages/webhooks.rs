//! The workspace's webhooks.

use std::time::Duration;

use axum::extract::State;
use leasehold_auth::{Admin, Visitor};
use leasehold_domain::{Error, id::WebhookId, time::Timestamp, webhook::Webhook};
use leasehold_http::{
    App, Result,
    extract::{Path, Query},
};
use leasehold_service::webhooks::{self, Revealed};
use leasehold_store::PageRequest;
use maud::{Markup, html};
use serde::Deserialize;
use tokio::time::Instant;
use utoipa::IntoParams;

use super::deliveries;
use crate::{
    forms::{proof, text_field},
    layout::{self, Follows, Page},
    sign_in::{Posted, Visit, admin},
    widgets::*,
};

const PATH: &str = "/dashboard/webhooks";
/// No further page of a replay is begun after this, which leaves time to answer the gateway.
const REPLAYING: Duration = Duration::from_secs(15);

#[derive(Deserialize, IntoParams)]
pub struct Choice {
    webhook: Option<WebhookId>,
    cursor: Option<String>,
}

pub fn path_of(id: WebhookId) -> String {
    format!("{PATH}?webhook={id}")
}

fn fields(webhook: Option<&Webhook>) -> Markup {
    html! {
        label.grow { "URL" input type="url" name="url" value=[webhook.map(|it| &it.url)] required; }
        (text_field("Event types, if not all", "types", webhook.map(|it| it.event_types.join(" ")).as_deref()))
    }
}

pub async fn list(
    State(app): State<App>,
    Visit(visitor): Visit,
    Query(choice): Query<Choice>,
) -> Result<Page> {
    let all = webhooks::list(app.store(), &admin(&visitor)?, &PageRequest::first(100)).await?.items;
    let chosen = all.iter().find(|it| choice.webhook.is_none_or(|id| id == it.id));
    if chosen.is_none() && choice.webhook.is_some() {
        return Err(Error::not_found("webhook").into());
    }
    let label = |it: &Webhook| html! { (it.url) @if !it.enabled { " (disabled)" } };
    let content = html! {
        @match chosen {
            None => section.card { (empty("There is no webhook yet. Add one below, or from a terminal:", "leasehold webhook create https://example.com/hooks/leasehold")) },
            Some(webhook) => {
                div #webhook data-live {
                    @if all.len() > 1 { (tabs("Webhooks", &path_of(webhook.id), all.iter().map(|it| (label(it), path_of(it.id))))) }
                    (health(&visitor, webhook, app.now(), false))
                    (settings(&visitor, webhook))
                }
                (deliveries::show(&app, &visitor, webhook.id, choice.cursor).await?)
            }
        }
        section.card #new-webhook {
            h2 { "Add a webhook" }
            p.muted { "Event types have spaces between them, as in " code { "agent.session_complete budget.*" } "." }
            form method="post" action=(PATH) { (proof(&visitor)) (fields(None)) button.primary { "Add webhook" } }
        }
    };
    layout::admin_page(&app, &visitor, "webhooks", Follows::Workspace, content).await
}

fn settings(visitor: &Visitor, webhook: &Webhook) -> Markup {
    let action = format!("{PATH}/{}", webhook.id);
    html! {
        section.card.stack id=(webhook.id) {
            h2 { code { (webhook.id) } " " (badge(if webhook.enabled { "enabled" } else { "disabled" })) }
            form method="post" action=(action) data-done="Saved." {
                (proof(visitor)) (fields(Some(webhook))) button name="action" value="save" { "Save webhook" }
            }
            form method="post" action=(action) data-done="Done." {
                (proof(visitor))
                @if webhook.enabled {
                    button name="action" value="disable" { "Disable" }
                    button name="action" value="replay" { "Replay dead letters" }
                } @else {
                    button name="action" value="enable" { "Enable" }
                }
                button name="action" value="rotate" data-confirm="Make a new secret? The old one goes on signing for 24 hours." { "Rotate secret" }
                button.danger name="action" value="delete" data-confirm="Delete this webhook?" { "Delete" }
            }
        }
    }
}

pub fn health(visitor: &Visitor, webhook: &Webhook, now: Timestamp, is_in_inbox: bool) -> Markup {
    html! {
        @if let Some(at) = webhook.disabled_at {
            section.card.failure id={ "health-" (webhook.id) } {
                h2 { "A webhook failed for days, and was disabled " (when(at, now)) }
                p { "The events for " a href=(path_of(webhook.id)) { (webhook.url) } " are kept. Mend the receiver first." }
                form method="post" action={ (PATH) "/" (webhook.id) } data-done="Enabled, and replaying." {
                    (proof(visitor))
                    @if is_in_inbox { input type="hidden" name="inbox"; }
                    button.primary name="action" value="revive" { "Enable and replay" }
                }
            }
        } @else if let Some(at) = webhook.failing_since.filter(|_| webhook.enabled) {
            p.card.failure { "Nothing has reached it since it first failed, " (when(at, now)) "." }
        }
    }
}

#[derive(Deserialize)]
pub struct Terms {
    #[serde(default)]
    url: String,
    #[serde(default)]
    types: String,
}

impl Terms {
    fn read(&self) -> (String, Vec<String>) {
        let types = self.types.replace(',', " ");
        (self.url.trim().into(), types.split_whitespace().map(Into::into).collect())
    }
}

async fn reveal(app: &App, visitor: &Visitor, made: Revealed) -> Result<Page> {
    let content = html! {
        section.card.callout.stack {
            h2 { "Copy the secret now" }
            p { "The receiver checks signatures with it. It will not be shown again." }
            (secret("Signing secret", &made.secret))
            (secret("X-One-Webhook-Key", &made.key))
            p { a.button href=(path_of(made.webhook.id)) { "Done" } }
        }
    };
    layout::admin_page(app, visitor, "webhooks", Follows::Nothing, content).await
}

pub async fn create(
    State(app): State<App>,
    Posted(visitor, terms, key): Posted<Terms>,
) -> Result<Page> {
    let admin = admin(&visitor)?;
    let made =
        webhooks::create(app.store(), &app.auth, &app.egress, &admin, terms.read(), key).await?;
    reveal(&app, &visitor, made).await
}

#[derive(Deserialize)]
pub struct Act {
    action: Action,
    /// Present if the form was in the inbox.
    inbox: Option<String>,
    #[serde(flatten)]
    terms: Terms,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Action {
    Save,
    Enable,
    Disable,
    Replay,
    /// Enable, and then replay.
    Revive,
    Rotate,
    Delete,
}

pub async fn act(
    State(app): State<App>,
    Path(id): Path<WebhookId>,
    Posted(visitor, form, key): Posted<Act>,
) -> Result<Page> {
    let (store, admin) = (app.store(), admin(&visitor)?);
    let switch = |on| webhooks::update(store, &app.egress, &admin, id, move |it| it.switch(on));
    match form.action {
        Action::Save => {
            let (url, types) = form.terms.read();
            let change = |webhook: &mut Webhook| {
                webhook.point_at(&url);
                webhook.event_types.clone_from(&types);
            };
            webhooks::update(store, &app.egress, &admin, id, change).await?;
        }
        Action::Enable => _ = switch(true).await?,
        Action::Disable => _ = switch(false).await?,
        Action::Replay => replay(&app, &admin, id).await?,
        Action::Revive => {
            switch(true).await?;
            replay(&app, &admin, id).await?;
        }
        Action::Rotate => {
            let rotated = webhooks::rotate(store, &app.auth, &admin, id, key).await?;
            return reveal(&app, &visitor, rotated).await;
        }
        Action::Delete => {
            webhooks::delete(store, &admin, id).await?;
            return Ok(Page::redirect(PATH));
        }
    }
    Ok(Page::redirect(&form.inbox.map_or(path_of(id), |_| super::inbox::path(0))))
}

async fn replay(app: &App, admin: &Admin, id: WebhookId) -> Result<()> {
    let until = Instant::now() + REPLAYING;
    let mut cursor = None;
    while Instant::now() < until {
        cursor = webhooks::replay(app, admin, id, None, cursor).await?.next;
        if cursor.is_none() {
            return Ok(());
        }
    }
    let message = format!("time ran out; for the rest, run `leasehold webhook replay {id}`");
    Err(Error::conflict("replay_unfinished", message).into())
}
