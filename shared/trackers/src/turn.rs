//! One process at a time works on an errand. It holds the item by conditional writes that keep it
//! due a little later, so an errand outlives the process, and one that has lost it fails its next write.

use std::{
    ops::{Deref, DerefMut},
    time::Duration,
};

use leasehold_domain::{
    Result,
    session::{Event, Session},
    time::Timestamp,
    tracker::Tracker,
};
use leasehold_engine::Engine;
use leasehold_store::{Error::Conflict, Key, Record, Stored, Transaction, retrying};

/// A stored piece of work for a tracker's function.
pub(crate) trait Errand: Record + Clone {
    const TRACKER: Tracker;
    /// How long a process has it after each of its writes.
    const TURN: Duration;

    fn set_due(&mut self, at: Option<Timestamp>);

    /// One that is at work, or waiting to retry, will come to a new event by itself.
    fn is_woken_by(&self, _: &Event) -> bool {
        self.due_at().is_none()
    }
}

pub(crate) struct Turn<'a, T> {
    pub engine: &'a Engine,
    pub stored: Stored<T>,
}

pub(crate) async fn wake<T: Errand>(
    engine: &Engine,
    read: Option<Stored<T>>,
    event: &Event,
) -> Result<()> {
    let Some(key) = read.as_ref().map(|errand| errand.key()) else { return Ok(()) };
    let mut read = read;
    retrying(|| {
        let known = read.take();
        async {
            let stored = match known {
                None => engine.store().get(&key).await?,
                known => known,
            };
            let Some(stored) = stored.filter(|it| it.is_woken_by(event)) else { return Ok(()) };
            Turn { engine, stored }.resume_at(engine.now()).await
        }
    })
    .await
}

impl<'a, T: Errand> Turn<'a, T> {
    /// `None` unless it is due.
    pub async fn take(engine: &'a Engine, key: &Key<T>) -> Result<Option<Self>> {
        // A second's grace, for a waker whose clock is ahead of ours.
        let soon = engine.now() + Duration::from_secs(1);
        let is_due = |stored: &Stored<T>| stored.due_at().is_some_and(|at| at <= soon);
        let Some(stored) = engine.store().get(key).await?.filter(is_due) else { return Ok(None) };
        let mut turn = Self { engine, stored };
        turn.keep().await?;
        Ok(Some(turn))
    }

    pub async fn keep(&mut self) -> Result<()> {
        self.save(self.engine.now() + T::TURN).await
    }

    pub async fn resume_at(&mut self, at: Timestamp) -> Result<()> {
        self.save(at).await?;
        self.engine.hurry_tracker(T::TRACKER, self.key().raw(), at).await;
        Ok(())
    }

    /// Ends the turn with `rested`, unless the session has changed since it was read: no new event
    /// is slept through. Says whether it did.
    pub async fn rest(&mut self, rested: &T, session: &Stored<Session>) -> Result<bool> {
        let mut transaction = Transaction::default();
        transaction.save(rested, Some(&self.stored))?.require(session);
        match self.engine.store().commit(&transaction).await {
            Err(Conflict) => return self.keep().await.map(|()| false),
            outcome => outcome?,
        }
        if let Some(at) = rested.due_at() {
            self.engine.hurry_tracker(T::TRACKER, self.key().raw(), at).await;
        }
        Ok(true)
    }

    async fn save(&mut self, due_at: Timestamp) -> Result<()> {
        self.set_due(Some(due_at));
        let store = self.engine.store();
        self.stored.version = store.save(&self.stored.value, Some(&self.stored)).await?;
        Ok(())
    }
}

impl<T> Deref for Turn<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.stored.value
    }
}

impl<T> DerefMut for Turn<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.stored.value
    }
}
