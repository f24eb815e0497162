//! One attempt at a delivery: take it, sign it, send it, record what happened.

use std::time::{Duration, Instant};

use leasehold_domain::{
    Result,
    audit::{Action, Actor},
    delivery::{Attempt, Delivery, DeliveryStatus, RECEIVER_TIMEOUT, endpoint},
    if_found,
    limits::shorten,
    webhook::Webhook,
};
use leasehold_engine::Metric;
use leasehold_http::App;
use leasehold_store::{Clock, Key, Seat, Stored, SystemClock, keys};

use crate::outgoing::{Outgoing, address};

/// A healthy receiver frees a seat in about this many milliseconds, so a burst need not be put off.
const WAITS_FOR_SEAT: [std::ops::Range<u64>; 3] = [10..50, 30..120, 60..240];
const ANSWER_CHARS_KEPT: usize = 200;

pub async fn deliver(app: &App, key: &Key<Delivery>) -> Result<()> {
    let Some(stored) = app.store().get(key).await?.filter(|stored| stored.is_due(app.now())) else {
        return Ok(());
    };
    let mut delivery = stored.value.clone();
    let Some(outgoing) = address(app, &delivery).await? else {
        delivery.abandon("the receiver was deleted or disabled", app.now());
        return reschedule(app, &delivery, &stored).await;
    };
    let Some(seat) = find_seat(app, &delivery, &outgoing.url).await? else {
        delivery.put_off(app.now(), rand::random());
        return reschedule(app, &delivery, &stored).await;
    };
    let outcome = attempt(app, stored, outgoing).await;
    if let Err(error) = app.store().leave_seat(seat).await {
        tracing::warn!(%error, "a seat at a receiver is left to lapse");
    }
    outcome
}

async fn find_seat(app: &App, delivery: &Delivery, url: &str) -> Result<Option<Seat>> {
    let take = || app.store().take_seat(delivery.workspace, endpoint(url));
    for wait in WAITS_FOR_SEAT {
        if let Some(seat) = take().await? {
            return Ok(Some(seat));
        }
        tokio::time::sleep(Duration::from_millis(rand::random_range(wait))).await;
    }
    Ok(take().await?)
}

async fn attempt(app: &App, stored: Stored<Delivery>, outgoing: Outgoing) -> Result<()> {
    // Whoever wins this write makes the attempt; if it dies, the delivery comes due again.
    let mut delivery = stored.value.clone();
    delivery.begin(app.now());
    let version = app.store().save(&delivery, Some(&stored)).await?;
    let was_failing = outgoing.is_failing;
    let (attempt, retry_after) = send(app, &delivery, outgoing).await;
    delivery.finish(attempt, app.now(), rand::random());
    if let Some(asked) = retry_after {
        delivery.wait_as_asked(&asked, app.now());
    }
    if delivery.status != DeliveryStatus::Delivered {
        app.measure(Metric::DeliveryFailure);
    }
    if delivery.status == DeliveryStatus::DeadLetter {
        app.measure(Metric::DeadLetter);
        tracing::warn!(deliveryId = %delivery.id, receiver = %delivery.receiver, "a delivery is dead-lettered");
    }
    if let Some(was_failing) = was_failing
        && let Err(error) = note_health(app, &delivery, was_failing).await
    {
        tracing::warn!(%error, receiver = %delivery.receiver, "a webhook's health is not noted");
    }
    let mut taken = stored;
    taken.version = version;
    reschedule(app, &delivery, &taken).await
}

/// Most attempts say nothing new of their webhook, and cost it no further read.
async fn note_health(app: &App, delivery: &Delivery, was_failing: bool) -> Result<()> {
    let Delivery { workspace, receiver, status, .. } = *delivery;
    if status == if was_failing { DeliveryStatus::Failed } else { DeliveryStatus::Delivered } {
        return Ok(());
    }
    let note = |webhook: &mut Webhook| {
        let is_disabled = webhook.note_attempt(status, app.now());
        Ok(is_disabled.then(|| webhook.entry(Actor::system(), Action::WebhookDisabled, app.now())))
    };
    let key = keys::webhook(workspace, receiver);
    if_found(app.store().update_audited(&key, "webhook", note).await).map(drop)
}

async fn reschedule(app: &App, delivery: &Delivery, read: &Stored<Delivery>) -> Result<()> {
    app.store().save(delivery, Some(read)).await?;
    app.hurry_delivery(delivery).await;
    Ok(())
}

/// Also gives the answer's `Retry-After`.
async fn send(app: &App, delivery: &Delivery, outgoing: Outgoing) -> (Attempt, Option<String>) {
    let at = app.now();
    let began = Instant::now();
    let reply = post(app, delivery, outgoing).await;
    let header = reply.as_ref().ok().and_then(|reply| reply.headers().get("retry-after"));
    let retry_after = header.and_then(|value| value.to_str().ok()).map(str::to_owned);
    let (status, error) = match reply {
        Ok(reply) if reply.status().is_success() => (Some(reply.status().as_u16()), None),
        Ok(mut reply) => {
            let start = reply.chunk().await.ok().flatten().unwrap_or_default();
            (Some(reply.status().as_u16()), Some(String::from_utf8_lossy(&start).into_owned()))
        }
        Err(cause) => (None, Some(cause)),
    };
    let duration_ms = u64::try_from(began.elapsed().as_millis()).unwrap_or(u64::MAX);
    let error = error.filter(|text| !text.is_empty()).map(|text| shorten(&text, ANSWER_CHARS_KEPT));
    (Attempt { at, duration_ms, status, error }, retry_after)
}

async fn post(
    app: &App,
    delivery: &Delivery,
    outgoing: Outgoing,
) -> std::result::Result<reqwest::Response, String> {
    let Outgoing { url, content_type, mut headers, body, signers, .. } = outgoing;
    // The receiver compares this with its own wall clock.
    let (id, timestamp) = (delivery.event.to_string(), SystemClock.now().seconds());
    let signatures: Vec<_> = signers
        .iter()
        .filter_map(|signer| signer.sign(&id, timestamp, body.as_bytes()).ok())
        .collect();
    headers.extend([
        ("content-type", content_type.into()),
        ("webhook-id", id),
        ("webhook-timestamp", timestamp.to_string()),
    ]);
    headers.extend((!signatures.is_empty()).then(|| ("webhook-signature", signatures.join(" "))));

    let request = app.egress.post(&url).map_err(|refusal| refusal.message)?;
    let request =
        headers.into_iter().fold(request, |request, (name, value)| request.header(name, value));
    request.timeout(RECEIVER_TIMEOUT).body(body).send().await.map_err(leasehold_egress::describe)
}
