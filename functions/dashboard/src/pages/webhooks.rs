use axum::extract::State;
use leasehold_auth::Visitor;
use leasehold_domain::{
    delivery::{Delivery, DeliveryStatus, Parcel},
    id::{SessionId, WebhookId},
    time::Timestamp,
    webhook::Webhook,
};
use leasehold_http::{
    App, Result,
    extract::{Query, page},
};
use leasehold_service::{agents, webhooks};
use leasehold_store::PageRequest;
use maud::{Markup, html};
use serde::Deserialize;
use utoipa::IntoParams;

use crate::{
    layout::{self, Follows, Page},
    sign_in::Visit,
    widgets::*,
};

#[derive(Deserialize, IntoParams)]
pub struct Choice {
    webhook: Option<WebhookId>,
    cursor: Option<String>,
}

fn is_under_way(delivery: &Delivery) -> bool {
    matches!(delivery.status, DeliveryStatus::Pending | DeliveryStatus::Delivering)
}

pub async fn list(
    State(app): State<App>,
    Visit(visitor): Visit,
    Query(choice): Query<Choice>,
) -> Result<Page> {
    let admin = (*visitor.user).clone().into_admin()?;
    let webhooks = webhooks::list(app.store(), &admin, &PageRequest::first(100)).await?.items;
    let content = match choice.webhook.or(webhooks.first().map(|webhook| webhook.id)) {
        None => {
            html! { section.card { (empty("There is no webhook yet. Add one:", "leasehold webhook create https://example.com/hooks/leasehold")) } }
        }
        Some(chosen) => {
            let deliveries =
                webhooks::deliveries(app.store(), &admin, chosen, &page(None, choice.cursor)?)
                    .await?;
            let agents = if deliveries.items.is_empty() {
                agents::list(app.store(), &visitor.user, &PageRequest::first(100)).await?.items
            } else {
                Vec::new()
            };
            let rows = html! { @for delivery in &deliveries.items { (row(&visitor, delivery, app.now())) } };
            html! {
                nav.tabs aria-label="Webhooks" {
                    @for webhook in &webhooks {
                        a href={ "?webhook=" (webhook.id) } aria-current=[(webhook.id == chosen).then_some("page")] { (webhook.url) @if !webhook.enabled { " (disabled)" } }
                    }
                }
                @if let Some(webhook) = webhooks.iter().find(|webhook| webhook.id == chosen) { (health(webhook, app.now())) }
                section.card #deliveries data-live data-busy[deliveries.items.iter().any(is_under_way)] {
                    @if deliveries.items.is_empty() {
                        (empty("Nothing has been sent to it yet. Queue a session:", &command(agents.iter().map(|view| &view.agent), "session create", "\"Say hello\"")))
                    } @else {
                        (table(&["Event", "Status", "Attempts", "Last answer", "Changed", "Action"], rows))
                    }
                    (older("/dashboard/webhooks", &[("webhook", Some(chosen.to_string()))], deliveries.next.as_ref()))
                }
            }
        }
    };
    layout::page(
        &app,
        &visitor,
        "Webhooks",
        "Webhooks",
        Follows::Workspace,
        html! { h1 { "Webhook deliveries" } (content) },
    )
    .await
}

fn health(webhook: &Webhook, now: Timestamp) -> Markup {
    let id = webhook.id;
    html! {
        @if let Some(at) = webhook.disabled_at {
            section.card role="status" {
                p { "It failed for days, and was disabled " (when(at, now)) ". Its events are kept. Mend the receiver, and then run:" }
                pre { code { "leasehold webhook enable " (id) "\nleasehold webhook replay " (id) } }
            }
        } @else if let Some(at) = webhook.failing_since.filter(|_| webhook.enabled) {
            section.card role="status" { p { "Nothing has reached it since it first failed, " (when(at, now)) "." } }
        }
    }
}

fn session_of(delivery: &Delivery) -> Option<SessionId> {
    let Parcel::Webhook { body } = &delivery.parcel else { return None };
    let event: serde_json::Value = serde_json::from_str(body).ok()?;
    event["subject"].as_str()?.parse().ok()
}

fn row(visitor: &Visitor, delivery: &Delivery, now: Timestamp) -> Markup {
    html! {
        tr id=(delivery.id) {
            td { code { (delivery.event_type) } @if let Some(id) = session_of(delivery) { br; a href={ "/dashboard/sessions/" (id) } { code { (id) } } } }
            td { (badge(delivery.status)) }
            td data-label="attempts" { (delivery.attempts) }
            td.wide data-label="answer" { @if let Some(last) = delivery.log.last() { @if let Some(status) = last.status { (status) " " } span.muted { (last.error.as_deref().unwrap_or_default()) } } }
            td.muted { (when(delivery.updated_at, now)) }
            td { form method="post" action={ "/dashboard/webhooks/" (delivery.receiver) "/deliveries/" (delivery.id) } {
                (proof(visitor)) button disabled[is_under_way(delivery)] { "Redeliver" }
            } }
        }
    }
}
