//! A workspace's webhook subscriptions, and the log of their deliveries.

use futures::{StreamExt, TryStreamExt, stream};
use leasehold_auth::Admin;
use leasehold_domain::{
    Error, Result,
    delivery::{Delivery, DeliveryStatus},
    id::{DeliveryId, WebhookId, WorkspaceId},
    time::Timestamp,
    webhook::Webhook,
};
use leasehold_engine::Engine;
use leasehold_store::{Page, PageRequest, Store, Stored, keys};

/// How many deliveries one request to replay looks at, and how many it queues at once.
const REPLAY_PAGE: usize = 200;
const REPLAYS_AT_ONCE: usize = 16;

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
