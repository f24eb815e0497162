//! The far end of the outbox: an event from the bus becomes deliveries, and loses its mark.

use futures::future::try_join_all;
use leasehold_domain::{
    Result,
    delivery::{Delivery, Parcel},
    dialect::durable_events,
    webhook::{BUDGET_EXCEEDED, BUDGET_WARNING},
};
use leasehold_engine::{Envelope, Metric};
use leasehold_http::App;
use leasehold_store::{Key, Logged, Record, keys};

use crate::launches;

/// The message only says where to look. What is sent is built from the table, so nothing
/// can be forged by putting an event on the bus.
pub async fn fan_out(app: &App, message: &Envelope) -> Result<()> {
    let Some((session, seq)) = message.position() else {
        let Envelope { workspace, id, .. } = *message;
        return match message.kind.as_str() {
            BUDGET_WARNING | BUDGET_EXCEEDED => {
                pass_on(app, &keys::budget_notice(workspace, id)).await
            }
            _ => pass_on(app, &keys::notice(workspace, id)).await,
        };
    };
    let key = keys::event(message.workspace, session, seq);
    let Some(logged) = app.store().get(&key).await?.filter(|logged| logged.marked) else {
        return Ok(());
    };
    if logged.event.moves_status() && logged.owner.is_none() && !app.settings.launchers.is_empty() {
        launches::nudge(app, logged.workspace, session).await;
    }
    if logged.audience.webhooks {
        notify_webhooks(app, &(&logged.value).into()).await?;
    }
    if logged.audience.followers {
        notify_destinations(app, &logged).await?;
        leasehold_trackers::wake(app, &logged).await?;
    }
    if logged.audience.budgets {
        app.review_budgets(logged.workspace, Some(logged.agent)).await?;
    }
    if logged.audience.waiters
        && let Some(session) = app.store().value(&keys::session(logged.workspace, session)).await?
    {
        app.wake_waiters(&session).await?;
        app.tell_family(&session).await?;
    }
    app.measure(Metric::OutboxAge(app.now().since(logged.event.at)));
    Ok(app.store().unmark(&key).await?)
}

/// A notice is an event that belongs to no session. Its item is its mark.
async fn pass_on<T: Record>(app: &App, key: &Key<T>) -> Result<()>
where
    for<'a> &'a T: Into<Envelope>,
{
    let Some(notice) = app.store().value(key).await? else { return Ok(()) };
    notify_webhooks(app, &(&notice).into()).await?;
    Ok(app.store().remove(key).await?)
}

async fn notify_webhooks(app: &App, event: &Envelope) -> Result<()> {
    let webhooks = app.store().list_all(&keys::webhooks(event.workspace)).await?;
    let subscribed = webhooks.iter().filter(|webhook| webhook.wants(&event.kind, event.time));
    let deliveries = subscribed.map(|webhook| {
        let parcel = Parcel::Webhook { body: event.to_json() };
        let about = (event.id, event.kind.as_str());
        start_delivery(app, Delivery::new(event.workspace, webhook.id, about, parcel, app.now()))
    });
    try_join_all(deliveries).await.map(drop)
}

async fn notify_destinations(
    app: &App,
    Logged { workspace, session, event, .. }: &Logged,
) -> Result<()> {
    let Some((kind, level)) = durable_events::classify(event) else { return Ok(()) };
    let destinations = app.store().list_all(&keys::destinations(*workspace, *session)).await?;
    let wanting =
        destinations.iter().filter(|destination| destination.wants(event.seq, kind, level));
    let deliveries = wanting.map(|destination| {
        let parcel = Parcel::Destination { session: *session, seq: event.seq };
        let about = (session.event(event.seq), kind);
        start_delivery(app, Delivery::new(*workspace, destination.id, about, parcel, app.now()))
    });
    try_join_all(deliveries).await.map(drop)
}

async fn start_delivery(app: &App, delivery: Delivery) -> Result<()> {
    match app.store().save(&delivery, None).await {
        Ok(_) => app.hurry_delivery(&delivery).await,
        // The event came twice.
        Err(leasehold_store::Error::Conflict) => {}
        Err(error) => return Err(error.into()),
    }
    Ok(())
}

pub async fn republish<T: Record>(app: &App, key: &Key<T>) -> Result<()>
where
    for<'a> &'a T: Into<Envelope>,
{
    let Some(stored) = app.store().get(key).await?.filter(|stored| stored.marked) else {
        return Ok(());
    };
    let event: Envelope = (&stored.value).into();
    app.measure(Metric::OutboxAge(app.now().since(event.time)));
    app.publish(&[event]).await;
    Ok(app.store().remark(key, app.now()).await?)
}
