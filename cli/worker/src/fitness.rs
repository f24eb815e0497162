//! Holding a worker back from claiming while it is broken or resting.

use std::time::Duration;

use leasehold_client::terminal::note;
use tokio::time::{Instant, sleep_until};

use crate::{Worker, tidy};

const EXAMINE_EVERY: Duration = Duration::from_secs(2);
const TIDY_WHEN_FULL: Duration = Duration::from_secs(5);

/// Waits while the worker is broken or resting, and says why. True if it had to wait.
pub async fn until_fit(worker: &Worker) -> bool {
    let _one_at_a_time = worker.examination.lock().await;
    let mut said = None;
    let mut next_tidy = Instant::now();
    loop {
        let rest = worker.health.rest();
        let (why, until) = match rest.as_ref().filter(|rest| Instant::now() < rest.until) {
            Some(rest) => {
                worker.probe.forget().await;
                (format!("Not claiming for {} s: {}", rest.length.as_secs(), rest.why), rest.until)
            }
            None => {
                let Err(fault) = worker.check().await else { break };
                if worker.folders.check().is_err() && Instant::now() >= next_tidy {
                    tidy::everything(worker).await;
                    next_tidy = Instant::now() + TIDY_WHEN_FULL;
                }
                let pause = rest.map_or(EXAMINE_EVERY, |rest| rest.length);
                (format!("Not claiming: {fault:#}"), Instant::now() + pause)
            }
        };
        if said.as_ref() != Some(&why) {
            note(&why);
        }
        said = Some(why);
        sleep_until(until).await;
    }
    said.inspect(|_| note("Claiming again.")).is_some()
}
