//! The backstop behind every SQS message: it reads the due index and does what is overdue.

use futures::{future::OptionFuture, join};
use std::time::Duration;

use futures::{StreamExt, future::join_all, stream};
use leasehold_domain::{Result, tracker::Tracker};
use leasehold_engine::TIMER_HORIZON;
use leasehold_http::App;
use leasehold_store::{
    Hit, PageRequest, Range,
    keys::{self, Due},
};
use tokio::time::Instant;

use crate::{census, retention, timers};

/// Less than the minute between two sweeps on AWS.
const BUDGET: Duration = Duration::from_secs(45);
const PAGE: usize = 100;
const AT_ONCE_PER_SHARD: usize = 4;

/// Does what is due, and sends timers for what will be before the next sweep, `interval`
/// from now. One item's failure does not stop the rest. Safe to run twice at once.
pub async fn sweep(app: &App, interval: Duration) -> Result<()> {
    let horizon = app.now() + interval.min(TIMER_HORIZON);
    let until = Instant::now() + BUDGET;
    let shards = join_all(keys::due(horizon).map(|shard| sweep_shard(app, shard, until)));
    let retention = app.settings.retention.map(|kept| retention::enforce(app, kept, until));
    let (shards, retained, counted, looked) =
        join!(shards, OptionFuture::from(retention), census::take(app), app.look_for_rules());
    if let Err(error) = looked {
        tracing::warn!(%error, "cannot list the bus's rules, so every event goes through the outbox");
    }
    shards.into_iter().chain(retained).chain([counted]).collect()
}

async fn sweep_shard(app: &App, shard: Range<Due>, until: Instant) -> Result<()> {
    let (mut page, mut outcome) = (PageRequest::first(PAGE), Ok(()));
    loop {
        let hits = app.store().hits(&shard, &page, None).await?;
        let sweeps = stream::iter(hits.items).map(|hit| sweep_one(app, hit));
        let outcomes: Vec<_> = sweeps.buffer_unordered(AT_ONCE_PER_SHARD).collect().await;
        outcome = outcome.and(outcomes.into_iter().collect());
        page.cursor = hits.next;
        if page.cursor.is_none() || Instant::now() > until {
            return outcome;
        }
    }
}

async fn sweep_one(app: &App, hit: Hit<Due>) -> Result<()> {
    let (key, at) = (hit.key.raw(), hit.due_at());
    match (Due::of(key.clone()), at > app.now()) {
        (None, _)
        | (Some(Due::Event(_) | Due::Notice(_) | Due::BudgetNotice(_) | Due::Overflow(_)), true) => {
        }
        // A receiver may be slow, so the sweeper itself sends nothing.
        (Some(Due::Delivery(due)), _) => {
            if let Some(delivery) = app.store().fetch(vec![key]).await?.readable(&due) {
                app.hurry_delivery(&delivery).await;
            }
        }
        (Some(Due::Forwarding(_)), _) => app.hurry_tracker(Tracker::Linear, key, at).await,
        (Some(Due::GitHub(_)), _) => app.hurry_tracker(Tracker::GitHub, key, at).await,
        // Only the timers function may call ECS.
        (Some(Due::Launch(_)), _) | (Some(_), true) => app.hurry(key, at).await,
        (Some(due), false) => {
            let outcome = timers::attend(app, due).await;
            return outcome.inspect_err(
                |error| tracing::warn!(%error, ?key, "could not attend to a due item"),
            );
        }
    }
    Ok(())
}
