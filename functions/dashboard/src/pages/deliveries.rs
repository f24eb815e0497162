//! A webhook's deliveries.

use axum::extract::State;
use leasehold_auth::Visitor;
use leasehold_domain::{
    delivery::{Delivery, DeliveryStatus, Parcel},
    id::{DeliveryId, SessionId, WebhookId},
    time::Timestamp,
};
use leasehold_http::{
    App, Result,
    extract::{Path, page},
};
use leasehold_service::{agents, webhooks};
use leasehold_store::PageRequest;
use maud::{Markup, html};

use super::webhooks::path_of;
use crate::{
    forms::proof,
    layout::Page,
    sign_in::{NoFields, Posted, admin},
    widgets::*,
};

fn is_under_way(delivery: &Delivery) -> bool {
    matches!(delivery.status, DeliveryStatus::Pending | DeliveryStatus::Delivering)
}

pub async fn show(
    app: &App,
    visitor: &Visitor,
    id: WebhookId,
    cursor: Option<String>,
) -> Result<Markup> {
    let deliveries =
        webhooks::deliveries(app.store(), &admin(visitor)?, id, &page(None, cursor)?).await?;
    let content = if deliveries.items.is_empty() {
        let agents =
            agents::list(app.store(), &visitor.user, &PageRequest::first(100)).await?.items;
        let hint =
            command(agents.iter().map(|view| &view.agent), "session create", "\"Say hello\"");
        empty("Nothing has been sent to it yet. Queue a session:", &hint)
    } else {
        let rows =
            html! { @for delivery in &deliveries.items { (row(visitor, delivery, app.now())) } };
        table(&["Event", "Status", "Attempts", "Last answer", "Changed", "Action"], rows)
    };
    Ok(html! {
        section.card #deliveries data-live data-busy[deliveries.items.iter().any(is_under_way)] {
            h2 { "Deliveries" }
            (content)
            (older("/dashboard/webhooks", &[("webhook", Some(id.to_string()))], deliveries.next.as_ref()))
        }
    })
}

fn session_of(delivery: &Delivery) -> Option<SessionId> {
    let Parcel::Webhook { body } = &delivery.parcel else { return None };
    let event: serde_json::Value = serde_json::from_str(body).ok()?;
    event["subject"].as_str()?.parse().ok()
}

fn row(visitor: &Visitor, delivery: &Delivery, now: Timestamp) -> Markup {
    html! {
        tr id=(delivery.id) {
            td { code { (delivery.event_type) } @if let Some(id) = session_of(delivery) { br; (session_link(id)) } }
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

pub async fn redeliver(
    State(app): State<App>,
    Path(webhook): Path<WebhookId>,
    Path(delivery): Path<DeliveryId>,
    Posted(visitor, ..): Posted<NoFields>,
) -> Result<Page> {
    webhooks::redeliver(&app, &admin(&visitor)?, webhook, delivery).await?;
    Ok(Page::redirect(&path_of(webhook)))
}
