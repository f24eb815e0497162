use axum::extract::State;
use base64::{Engine, engine::general_purpose::STANDARD};
use leasehold_auth::Admin;
use leasehold_domain::{
    Error,
    audit::Action,
    delivery::{self, Attempt, DeliveryStatus},
    id::{DeliveryId, EventId, WebhookId},
    time::Timestamp,
    webhook,
};
use leasehold_http::{
    App, Created, Function, Need, NoContent, Reply, Result,
    extract::{Auth, Json, Keyed, Path, Query, nullable, set},
};
use leasehold_service::webhooks;
use leasehold_store::{Transaction, creating, keys};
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

impl Webhook {
    async fn with_secrets(app: &App, stored: webhook::Webhook) -> Result<Self> {
        let keyring = app.auth.keyring().await?;
        let open = |sealed| keyring.open(stored.workspace, sealed).map(Some);
        Ok(Self { secret: open(&stored.secret)?, key: open(&stored.key)?, ..stored.clone().into() })
    }
}

fn new_secret() -> String {
    format!("whsec_{}", STANDARD.encode(rand::random::<[u8; 32]>()))
}

fn validate(app: &App, webhook: &webhook::Webhook) -> leasehold_domain::Result<()> {
    app.egress.check("url", &webhook.url)?;
    Ok(webhook::validate_event_types(&webhook.event_types)?)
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
    let workspace = admin.workspace;
    let keyring = app.auth.keyring().await?;
    let now = app.now();
    let new = webhook::Webhook {
        workspace,
        id: WebhookId::generate(),
        url: body.url,
        event_types: body.event_types.unwrap_or_default(),
        enabled: true,
        secret: keyring.seal(workspace, &new_secret())?,
        key: keyring.seal(workspace, &hex::encode(rand::random::<[u8; 24]>()))?,
        retired_secret: None,
        created_at: now,
        updated_at: now,
        failing_since: None,
        disabled_at: None,
    };
    validate(&app, &new)?;
    let create = || async {
        if app.store().all(&keys::webhooks(workspace)).await?.len() >= webhook::PER_WORKSPACE {
            let message = format!("a workspace has at most {} webhooks", webhook::PER_WORKSPACE);
            return Err(Error::conflict("too_many_webhooks", message));
        }
        let (mut transaction, made) = creating(new.clone())?;
        transaction.create(&made.entry(admin.actor(), Action::WebhookCreated, now))?;
        Ok((transaction, made))
    };
    let made = app.store().commit_once(admin.once(key), create).await?;
    Webhook::with_secrets(&app, made).await.map(Reply)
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
        webhook.updated_at = app.now();
        validate(&app, webhook)?;
        Ok(Some(webhook.entry(admin.actor(), Action::WebhookUpdated, app.now())))
    };
    Ok(Reply(
        app.store()
            .update_audited(&keys::webhook(admin.workspace, id), "webhook", change)
            .await?
            .into(),
    ))
}

async fn delete(
    State(app): State<App>,
    Auth(admin): Auth<Admin>,
    Path(id): Path<WebhookId>,
) -> Result<NoContent> {
    let entry = |it: &webhook::Webhook| it.entry(admin.actor(), Action::WebhookDeleted, app.now());
    app.store().erase_audited(&keys::webhook(admin.workspace, id), "webhook", entry).await?;
    Ok(NoContent)
}

async fn rotate(
    State(app): State<App>,
    Auth(admin): Auth<Admin>,
    Path(id): Path<WebhookId>,
    Keyed(_, key): Keyed<Empty>,
) -> Result<Reply<Webhook>> {
    let secret = app.auth.keyring().await?.seal(admin.workspace, &new_secret())?;
    let rotate = || async {
        let old = app.store().existing(&keys::webhook(admin.workspace, id), "webhook").await?;
        let mut webhook = old.value.clone();
        let mut transaction = Transaction::default();
        // Rotating twice to the same secret, after a lost reply, would drop the old one.
        if webhook.secret != secret {
            webhook.rotate(secret.clone(), app.now());
            let action = Action::WebhookSecretRotated;
            transaction.create(&webhook.entry(admin.actor(), action, app.now()))?;
        }
        transaction.save(&webhook, Some(&old))?;
        Ok((transaction, webhook))
    };
    let rotated = app.store().commit_once(admin.once(key), rotate).await?;
    Webhook::with_secrets(&app, rotated).await.map(Reply)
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
