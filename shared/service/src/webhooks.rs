//! A workspace's webhook subscriptions, and the log of their deliveries.

use base64::{Engine as _, engine::general_purpose::STANDARD};
use futures::{StreamExt, TryStreamExt, stream};
use leasehold_auth::{Admin, Authority};
use leasehold_domain::{
    Error, Result,
    audit::Action,
    delivery::{Delivery, DeliveryStatus},
    id::{DeliveryId, WebhookId, WorkspaceId},
    time::Timestamp,
    webhook::{self, Webhook},
};
use leasehold_egress::Egress;
use leasehold_engine::Engine;
use leasehold_store::{Idempotency, Page, PageRequest, Store, Stored, Transaction, creating, keys};

/// How many deliveries one request to replay looks at, and how many it queues at once.
const REPLAY_PAGE: usize = 200;
const REPLAYS_AT_ONCE: usize = 16;

/// A webhook with its secrets in the clear, as only a create or a rotation shows them.
pub struct Revealed {
    pub webhook: Webhook,
    pub secret: String,
    pub key: String,
}

impl Revealed {
    async fn of(auth: &Authority, webhook: Webhook) -> Result<Self> {
        let keyring = auth.keyring().await?;
        let secret = keyring.open(webhook.workspace, &webhook.secret)?;
        let key = keyring.open(webhook.workspace, &webhook.key)?;
        Ok(Self { webhook, secret, key })
    }
}

fn new_secret() -> String {
    format!("whsec_{}", STANDARD.encode(rand::random::<[u8; 32]>()))
}

fn validate(egress: &Egress, webhook: &Webhook) -> Result<()> {
    egress.check("url", &webhook.url)?;
    Ok(webhook::validate_event_types(&webhook.event_types)?)
}

pub async fn create(
    store: &Store,
    auth: &Authority,
    egress: &Egress,
    admin: &Admin,
    (url, event_types): (String, Vec<String>),
    key: Option<Idempotency>,
) -> Result<Revealed> {
    let workspace = admin.workspace;
    let keyring = auth.keyring().await?;
    let now = store.now();
    let new = Webhook {
        workspace,
        id: WebhookId::generate(),
        url,
        event_types,
        enabled: true,
        secret: keyring.seal(workspace, &new_secret())?,
        key: keyring.seal(workspace, &hex::encode(rand::random::<[u8; 24]>()))?,
        retired_secret: None,
        created_at: now,
        updated_at: now,
        failing_since: None,
        disabled_at: None,
    };
    validate(egress, &new)?;
    let create = || async {
        if store.all(&keys::webhooks(workspace)).await?.len() >= webhook::PER_WORKSPACE {
            let message = format!("a workspace has at most {} webhooks", webhook::PER_WORKSPACE);
            return Err(Error::conflict("too_many_webhooks", message));
        }
        let (mut transaction, made) = creating(new.clone())?;
        transaction.create(&made.entry(admin.actor(), Action::WebhookCreated, now))?;
        Ok((transaction, made))
    };
    Revealed::of(auth, store.commit_once(admin.once(key), create).await?).await
}

pub async fn update(
    store: &Store,
    egress: &Egress,
    admin: &Admin,
    id: WebhookId,
    change: impl Fn(&mut Webhook),
) -> Result<Webhook> {
    let change = |webhook: &mut Webhook| {
        change(webhook);
        webhook.updated_at = store.now();
        validate(egress, webhook)?;
        Ok(Some(webhook.entry(admin.actor(), Action::WebhookUpdated, store.now())))
    };
    store.update_audited(&keys::webhook(admin.workspace, id), "webhook", change).await
}

pub async fn delete(store: &Store, admin: &Admin, id: WebhookId) -> Result<()> {
    let entry = |it: &Webhook| it.entry(admin.actor(), Action::WebhookDeleted, store.now());
    store.erase_audited(&keys::webhook(admin.workspace, id), "webhook", entry).await
}

pub async fn rotate(
    store: &Store,
    auth: &Authority,
    admin: &Admin,
    id: WebhookId,
    key: Option<Idempotency>,
) -> Result<Revealed> {
    let secret = auth.keyring().await?.seal(admin.workspace, &new_secret())?;
    let rotate = || async {
        let old = store.existing(&keys::webhook(admin.workspace, id), "webhook").await?;
        let mut webhook = old.value.clone();
        let mut transaction = Transaction::default();
        // Rotating twice to the same secret, after a lost reply, would drop the old one.
        if webhook.secret != secret {
            webhook.rotate(secret.clone(), store.now());
            let action = Action::WebhookSecretRotated;
            transaction.create(&webhook.entry(admin.actor(), action, store.now()))?;
        }
        transaction.save(&webhook, Some(&old))?;
        Ok((transaction, webhook))
    };
    Revealed::of(auth, store.commit_once(admin.once(key), rotate).await?).await
}

pub async fn get(store: &Store, admin: &Admin, id: WebhookId) -> Result<Webhook> {
    Ok(store.existing(&keys::webhook(admin.workspace, id), "webhook").await?.value)
}

pub async fn list(store: &Store, admin: &Admin, page: &PageRequest) -> Result<Page<Webhook>> {
    store.values(&keys::webhooks(admin.workspace), page).await
}

pub async fn deliveries(
    store: &Store,
    admin: &Admin,
    id: WebhookId,
    page: &PageRequest,
) -> Result<Page<Delivery>> {
    get(store, admin, id).await?;
    store.values(&keys::webhook_deliveries(admin.workspace, id).newest_first(), page).await
}

pub async fn redeliver(
    engine: &Engine,
    admin: &Admin,
    webhook: WebhookId,
    id: DeliveryId,
) -> Result<Delivery> {
    get(engine.store(), admin, webhook).await?;
    deliver_again(engine, admin.workspace, id, |delivery| delivery.receiver == webhook).await
}

/// Queues the dead letters among a page of deliveries, oldest first, and returns them.
pub async fn replay(
    engine: &Engine,
    admin: &Admin,
    id: WebhookId,
    since: Option<Timestamp>,
    cursor: Option<String>,
) -> Result<Page<DeliveryId>> {
    if !get(engine.store(), admin, id).await?.enabled {
        return Err(Error::conflict("webhook_disabled", "enable the webhook before you replay it"));
    }
    let range = keys::webhook_deliveries_since(admin.workspace, id, since.unwrap_or_default());
    let request = PageRequest { limit: REPLAY_PAGE, cursor };
    let Page { mut items, next } = engine.store().list(&range, &request).await?;
    items.retain(|delivery| delivery.status == DeliveryStatus::DeadLetter);
    let revivals = stream::iter(items).map(|dead| revive(engine, dead));
    let queued: Vec<_> = revivals.buffered(REPLAYS_AT_ONCE).try_collect().await?;
    Ok(Page { items: queued.into_iter().flatten().collect(), next })
}

/// `None` if another request got there first.
async fn revive(engine: &Engine, dead: Stored<Delivery>) -> Result<Option<DeliveryId>> {
    let mut delivery = dead.value.clone();
    delivery.redeliver(engine.now());
    match engine.store().save(&delivery, Some(&dead)).await {
        Ok(_) => engine.hurry_delivery(&delivery).await,
        Err(leasehold_store::Error::Conflict) => return Ok(None),
        Err(error) => return Err(error.into()),
    }
    Ok(Some(delivery.id))
}

pub async fn deliver_again(
    engine: &Engine,
    workspace: WorkspaceId,
    id: DeliveryId,
    belongs: impl Fn(&Delivery) -> bool,
) -> Result<Delivery> {
    let key = keys::delivery(workspace, id);
    let now = engine.now();
    let again = |delivery: &mut Delivery| match belongs(delivery) {
        true => {
            delivery.redeliver(now);
            Ok(())
        }
        false => Err(Error::not_found("delivery")),
    };
    let delivery = engine.store().update(&key, "delivery", again).await?;
    engine.hurry_delivery(&delivery).await;
    Ok(delivery)
}
