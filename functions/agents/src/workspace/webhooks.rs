use axum::extract::State;
use leasehold_auth::Admin;
use leasehold_domain::{
    delivery::{self, Attempt, DeliveryStatus},
    id::{DeliveryId, EventId, WebhookId},
    time::Timestamp,
    webhook,
};
use leasehold_http::{
    App, Created, Function, Need, NoContent, Reply, Result,
    extract::{Auth, Json, Keyed, Path, Query, nullable, set},
};
use leasehold_service::webhooks::{self, Revealed};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::shapes::{Empty, Paging, list};

pub fn function() -> Function {
    Function::new("webhooks", &[Need::Read, Need::Write, Need::Secret, Need::QueueDeliveries])
        .at(crate::WORKSPACE)
        .post("/webhooks", create, "Create a webhook")
        .get("/webhooks", list, "List webhooks")
        .get("/webhooks/{webhookId}", get, "Get a webhook")
        .patch("/webhooks/{webhookId}", patch, "Update a webhook")
        .delete("/webhooks/{webhookId}", delete, "Delete a webhook")
        .post("/webhooks/{webhookId}/rotate-secret", rotate, "Rotate a webhook's secret")
        .get("/webhooks/{webhookId}/deliveries", deliveries, "List a webhook's deliveries")
        .post("/webhooks/{webhookId}/replay", replay, "Send a webhook's dead letters again")
        .post(
            "/webhooks/{webhookId}/deliveries/{deliveryId}/redeliver",
            redeliver,
            "Redeliver an event",
        )
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Webhook {
    webhook_id: WebhookId,
    url: String,
    /// Empty means every type.
    event_types: Vec<String>,
    enabled: bool,
    created_at: Timestamp,
    updated_at: Timestamp,
    /// The first failed attempt since one last succeeded.
    failing_since: Option<Timestamp>,
    /// Set while it is disabled for having failed for three days.
    disabled_at: Option<Timestamp>,
    /// Signs deliveries. Only in the reply to a create or a rotation.
    #[serde(skip_serializing_if = "Option::is_none")]
    secret: Option<String>,
    /// Sent as `X-One-Webhook-Key`. Only in the reply to a create or a rotation.
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,
}

impl From<webhook::Webhook> for Webhook {
    fn from(stored: webhook::Webhook) -> Self {
        Self {
            webhook_id: stored.id,
            url: stored.url,
            event_types: stored.event_types,
            enabled: stored.enabled,
            created_at: stored.created_at,
            updated_at: stored.updated_at,
            failing_since: stored.failing_since,
            disabled_at: stored.disabled_at,
            secret: None,
            key: None,
        }
    }
}

impl From<Revealed> for Webhook {
    fn from(Revealed { webhook, secret, key }: Revealed) -> Self {
        Self { secret: Some(secret), key: Some(key), ..webhook.into() }
    }
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Delivery {
    delivery_id: DeliveryId,
    event_id: EventId,
    event_type: String,
    status: DeliveryStatus,
    attempts: u32,
    last_response: Option<Attempt>,
    /// The last 20 attempts, oldest first.
    log: Vec<Attempt>,
    next_attempt_at: Option<Timestamp>,
    created_at: Timestamp,
}

impl From<delivery::Delivery> for Delivery {
    fn from(delivery: delivery::Delivery) -> Self {
        Self {
            delivery_id: delivery.id,
            event_id: delivery.event,
            event_type: delivery.event_type,
            status: delivery.status,
            attempts: delivery.attempts,
            last_response: delivery.log.last().cloned(),
            log: delivery.log,
            next_attempt_at: delivery.due_at,
            created_at: delivery.created_at,
        }
    }
}

list!(Webhooks { webhooks: Webhook });
list!(Deliveries { deliveries: Delivery });

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct NewWebhook {
    url: String,
    /// Each exact, or `prefix.*`. The default is every type.
    event_types: Option<Vec<String>>,
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct WebhookPatch {
    url: Option<String>,
    #[serde(default, deserialize_with = "nullable")]
    event_types: Option<Option<Vec<String>>>,
    enabled: Option<bool>,
}

async fn create(
    State(app): State<App>,
    Auth(admin): Auth<Admin>,
    Keyed(body, key): Keyed<NewWebhook>,
) -> Result<Created<Webhook>> {
    let terms = (body.url, body.event_types.unwrap_or_default());
    Ok(Reply(
        webhooks::create(app.store(), &app.auth, &app.egress, &admin, terms, key).await?.into(),
    ))
}

async fn list(
    State(app): State<App>,
    Auth(admin): Auth<Admin>,
    Query(paging): Query<Paging>,
) -> Result<Reply<Webhooks>> {
    Ok(Reply(webhooks::list(app.store(), &admin, &paging.request()?).await?.into()))
}

async fn get(
    State(app): State<App>,
    Auth(admin): Auth<Admin>,
    Path(id): Path<WebhookId>,
) -> Result<Reply<Webhook>> {
    Ok(Reply(webhooks::get(app.store(), &admin, id).await?.into()))
}

async fn patch(
    State(app): State<App>,
    Auth(admin): Auth<Admin>,
    Path(id): Path<WebhookId>,
    Json(patch): Json<WebhookPatch>,
) -> Result<Reply<Webhook>> {
    let event_types = patch.event_types.map(Option::unwrap_or_default);
    let change = |webhook: &mut webhook::Webhook| {
        patch.url.iter().for_each(|url| webhook.point_at(url));
        set(&mut webhook.event_types, &event_types);
        patch.enabled.iter().for_each(|enabled| webhook.switch(*enabled));
    };
    Ok(Reply(webhooks::update(app.store(), &app.egress, &admin, id, change).await?.into()))
}

async fn delete(
    State(app): State<App>,
    Auth(admin): Auth<Admin>,
    Path(id): Path<WebhookId>,
) -> Result<NoContent> {
    webhooks::delete(app.store(), &admin, id).await?;
    Ok(NoContent)
}

async fn rotate(
    State(app): State<App>,
    Auth(admin): Auth<Admin>,
    Path(id): Path<WebhookId>,
    Keyed(_, key): Keyed<Empty>,
) -> Result<Reply<Webhook>> {
    Ok(Reply(webhooks::rotate(app.store(), &app.auth, &admin, id, key).await?.into()))
}

async fn deliveries(
    State(app): State<App>,
    Auth(admin): Auth<Admin>,
    Path(id): Path<WebhookId>,
    Query(paging): Query<Paging>,
) -> Result<Reply<Deliveries>> {
    Ok(Reply(webhooks::deliveries(app.store(), &admin, id, &paging.request()?).await?.into()))
}

async fn redeliver(
    State(app): State<App>,
    Auth(admin): Auth<Admin>,
    Path(webhook): Path<WebhookId>,
    Path(id): Path<DeliveryId>,
    _: Json<Empty>,
) -> Result<Reply<Delivery>> {
    Ok(Reply(webhooks::redeliver(&app, &admin, webhook, id).await?.into()))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Replay {
    /// Leaves out deliveries that were made before then.
    since: Option<Timestamp>,
    /// The `nextCursor` of the request before.
    cursor: Option<String>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Replayed {
    /// How many dead letters this request has queued.
    replayed: usize,
    /// Null once every delivery has been looked at.
    next_cursor: Option<String>,
}

async fn replay(
    State(app): State<App>,
    Auth(admin): Auth<Admin>,
    Path(id): Path<WebhookId>,
    Json(Replay { since, cursor }): Json<Replay>,
) -> Result<Reply<Replayed>> {
    let queued = webhooks::replay(&app, &admin, id, since, cursor).await?;
    Ok(Reply(Replayed { replayed: queued.items.len(), next_cursor: queued.next }))
}
