//! What the timers, deliveries and trackers' queues carry.

use leasehold_domain::{ErrorKind, Result};
use leasehold_engine::Job;
use leasehold_http::App;
use leasehold_service::budgets;
use leasehold_store::{
    Key, Overflow, Store,
    keys::{self, Due},
};
use leasehold_trackers::{github, linear};

use crate::{delivery, fan_out, launches, removals, ticks};

pub async fn run_job(app: &App, job: Job) -> Result<()> {
    // Our clock may be a little behind the sender's.
    let early = job.not_before().map(|at| at.since(app.now()));
    if let Some(early) = early.filter(|early| early.as_secs() < 5 && !early.is_zero()) {
        tokio::time::sleep(early).await;
    }
    match job {
        Job::Park { workspace, lane, key } => app.park(workspace, lane, key).await,
        Job::Ring { workspace, session, round, .. } => {
            app.ring_again(workspace, session, round).await
        }
        Job::Due { key, .. } => match Due::of(key) {
            Some(due) => attend(app, due).await,
            None => Ok(()),
        },
    }
}

/// Each kind of item judges for itself whether it is due, so a repeat does nothing.
pub async fn attend(app: &App, due: Due) -> Result<()> {
    let outcome = match due {
        Due::Session(key) => {
            let Some((workspace, id)) = keys::session_of(&key) else { return Ok(()) };
            match app.check(workspace, id).await? {
                Some(session) if session.deleted => app.purge(&session).await,
                _ => Ok(()),
            }
        }
        Due::Worker(key) => removals::worker(app, &key).await,
        Due::Agent(key) => removals::agent(app, &key).await,
        Due::Schedule(key) => Box::pin(ticks::tick(app, &key)).await,
        Due::Forwarding(key) => Box::pin(linear::forward(app.trackers(), &key)).await,
        Due::GitHub(due) => github::attend(app.trackers(), due).await,
        Due::Delivery(key) => Box::pin(delivery::deliver(app, &key)).await,
        Due::Event(key) => fan_out::republish(app, &key).await,
        Due::Notice(key) => fan_out::republish(app, &key).await,
        Due::BudgetNotice(key) => fan_out::republish(app, &key).await,
        Due::Workspace(key) => Box::pin(budgets::sync(app, &key)).await,
        Due::Stray(key) => removals::object(app, &app.bucket, &key).await,
        Due::Launch(key) => {
            let Some((workspace, id)) = keys::launch_of(&key) else { return Ok(()) };
            Box::pin(launches::attend(app, workspace, id)).await
        }
        Due::Overflow(key) => unpack(app.store(), &key).await,
    };
    match outcome {
        // Whoever wrote first has taken it over.
        Err(error) if error.kind == ErrorKind::Contended => Ok(()),
        // Trying again would not mend it, and it must not fail the batch or the sweep.
        Err(error) if error.kind == ErrorKind::Unreadable => {
            tracing::error!(%error, "a due item is passed over");
            Ok(())
        }
        outcome => outcome,
    }
}

async fn unpack(store: &Store, key: &Key<Overflow>) -> Result<()> {
    let Some(overflow) = store.value(key).await? else { return Ok(()) };
    Ok(store.unpack(&overflow).await?)
}
