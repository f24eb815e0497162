//! Waiting for work. A long poll reads the lane's index once, and then blocks on the lane's queue.
//! A worker that is on the doorbell is listed as idle instead.

use std::time::Duration;

use futures::{
    future::{OptionFuture, join_all},
    join,
};
use leasehold_domain::{
    Error, Result,
    doorbell::Idler,
    id::{SessionId, WorkspaceId},
    session::{Bid, Claimant, Lane, Session},
    worker::Worker,
};
use leasehold_store::{Fetched, Hit, Page, Record, keys};
use tokio::time::{Instant, sleep_until, timeout_at};

use crate::{
    Engine,
    lanes::{Search, Taker},
    queues::Hint,
    views::SessionView,
};

/// While the queue cannot be read, the index is, this often.
const WITHOUT_QUEUE: Duration = Duration::from_secs(1);

enum Woken {
    /// The hints, and those of their sessions that are claimable, best first.
    By(Vec<Hint>, Vec<Session>),
    QueueFailed,
    TimeUp,
}

impl Engine {
    pub async fn take_or_wait(
        &self,
        taker: &Taker<'_>,
        head: Option<Page<Hit<Session>>>,
        wait: Duration,
    ) -> Result<Option<SessionView>> {
        let Taker { workspace, bid: Bid { by: Claimant { lane, .. }, .. }, .. } = *taker;
        let until = Instant::now() + wait;
        self.lanes.of_worker.put(taker.bid.by.worker, lane, self.now() + Duration::from_hours(1));
        let mut taken = self.take(taker, Search::new(workspace, lane, head)).await?;
        while taken.is_none() {
            match self.wait(workspace, lane, until).await? {
                Woken::TimeUp => break,
                Woken::QueueFailed => {
                    taken = self.take(taker, Search::new(workspace, lane, None)).await?
                }
                Woken::By(hints, sessions) => {
                    let (first, others) = sessions.split_at(sessions.len().min(1));
                    let mut search = Search::new(workspace, lane, None);
                    let take = OptionFuture::from(
                        first.first().map(|it| self.take_one(taker, it.id, &mut search)),
                    );
                    let outcome = join!(take, self.pass_on(workspace, lane, &hints, others)).0;
                    if let Some(Err(_)) = outcome {
                        self.send_hint(workspace, lane, first[0].id).await;
                    }
                    taken = outcome.transpose()?.flatten();
                }
            }
        }
        Ok(taken)
    }

    pub async fn look_or_wait(
        &self,
        workspace: WorkspaceId,
        lane: Lane,
        limit: usize,
        wait: Duration,
    ) -> Result<Vec<Session>> {
        let until = Instant::now() + wait;
        let mut found = self.look(Search::new(workspace, lane, None), limit).await?;
        while found.is_empty() {
            match self.wait(workspace, lane, until).await? {
                Woken::TimeUp => break,
                Woken::QueueFailed => {
                    found = self.look(Search::new(workspace, lane, None), limit).await?
                }
                Woken::By(hints, sessions) => {
                    self.pass_on(workspace, lane, &hints, &sessions).await;
                    found = sessions;
                }
            }
        }
        found.truncate(limit);
        Ok(found)
    }

    /// A look that does not wait. If it finds nothing, the worker is rung for the next session.
    /// `fetched` has its bell.
    pub async fn look_or_idle(
        &self,
        worker: &Worker,
        fetched: &Fetched,
        limit: usize,
    ) -> Result<Vec<Session>> {
        let Worker { workspace, id, .. } = *worker;
        let bell = fetched.value(&keys::bell(workspace, id))?.filter(|it| self.now() < it.until);
        let not_connected =
            || Error::conflict("doorbell_not_connected", "the worker is not on the doorbell");
        let idler = Idler(bell.ok_or_else(not_connected)?);
        let look = || self.look(Search::new(workspace, worker.lane(), None), limit);
        let mut found = look().await?;
        let mut is_listed = self.store.value(&idler.key()).await?.as_ref() == Some(&idler);
        if found.is_empty() && !is_listed {
            self.store.put(&idler).await?;
            is_listed = true;
            // A session that came meanwhile found nobody to ring.
            found = look().await?;
        }
        if !found.is_empty() && is_listed {
            self.store.remove(&idler.key()).await?;
        }
        Ok(found)
    }

    async fn wait(&self, workspace: WorkspaceId, lane: Lane, until: Instant) -> Result<Woken> {
        let left = until.saturating_duration_since(Instant::now());
        if left.is_zero() {
            return Ok(Woken::TimeUp);
        }
        let hints = match timeout_at(until, self.receive_hints(workspace, lane, left)).await {
            Ok(Ok(hints)) => hints,
            Ok(Err(error)) => {
                tracing::info!(%error, "the lane's queue cannot be read");
                // A queue that was only missing has just been made, so the first look is at once.
                if self.lanes.queue_failed.get(&lane, self.now()).is_some() {
                    sleep_until(until.min(Instant::now() + WITHOUT_QUEUE)).await;
                }
                self.lanes.queue_failed.put(lane, (), self.now() + WITHOUT_QUEUE * 2);
                return Ok(Woken::QueueFailed);
            }
            Err(_) => return Ok(Woken::TimeUp),
        };
        // Most hints are for sessions long since taken, so they are read before any is written.
        let mut ids: Vec<SessionId> = hints.iter().filter_map(|hint| hint.session).collect();
        ids.sort();
        ids.dedup();
        let mut sessions = self.current(workspace, &ids).await?;
        sessions.retain(|session| session.status.is_claimable() && session.lane == lane);
        sessions.sort_by_cached_key(keys::rank);
        Ok(Woken::By(hints, sessions))
    }

    /// Deletes the hints, and sends new ones for sessions that this poll leaves to other workers.
    async fn pass_on(&self, workspace: WorkspaceId, lane: Lane, hints: &[Hint], left: &[Session]) {
        if !hints.is_empty() {
            let again =
                join_all(left.iter().map(|session| self.send_hint(workspace, lane, session.id)));
            join!(self.delete_hints(workspace, lane, hints), again);
        }
    }
}
