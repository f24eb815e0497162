//! Reads that first apply whatever time has made due.

use std::time::Duration;

use futures::future::try_join_all;
use leasehold_domain::{Result, id::*, session::*};
use leasehold_store::keys;

use crate::{
    Engine, EventPage, EventQuery,
    load::{surroundings, world},
};

/// How often a waiting reader looks for events that other processes wrote.
const LOOK_EVERY: Duration = Duration::from_millis(500);

impl Engine {
    pub async fn events(&self, target: &Target, query: &EventQuery<'_>) -> Result<EventPage> {
        let mut session = self.peek(target).await?;
        if session.is_due(self.now()) {
            session = self.execute(target, &Command::Check).await?;
        }
        self.read_log(session, query).await
    }

    /// Like [`Self::events`], but waits up to `wait` for there to be one.
    pub async fn next_events(
        &self,
        target: &Target,
        query: &EventQuery<'_>,
        wait: Duration,
    ) -> Result<EventPage> {
        let until = tokio::time::Instant::now() + wait;
        let mut after = query.after;
        loop {
            let mut changes = self.changes.subscribe();
            let page = self.events(target, &EventQuery { after, ..*query }).await?;
            let now = tokio::time::Instant::now();
            if !page.events.is_empty() || now >= until {
                return Ok(page);
            }
            after = page.cursor;
            if !page.has_more() {
                let changed =
                    async { while changes.recv().await.is_ok_and(|id| id != target.session) {} };
                let _ = tokio::time::timeout_at(until.min(now + LOOK_EVERY), changed).await;
            }
        }
    }

    /// Reads sessions in a batch, and brings up to date the few that time or the world has moved.
    pub async fn current(&self, workspace: WorkspaceId, ids: &[SessionId]) -> Result<Vec<Session>> {
        let keys: Vec<_> = ids.iter().map(|id| keys::session(workspace, *id)).collect();
        let sessions = self.store.get_all(&keys).await?;
        let unfinished = sessions.iter().filter(|session| !session.status.is_finished());
        let mut wanted: Vec<_> = unfinished.flat_map(|session| surroundings(session)).collect();
        wanted.extend((!wanted.is_empty()).then(|| keys::workspace(workspace).raw()));
        let fetched = self.store.fetch(wanted).await?;
        let settle = |session: Session| async {
            // Beside an item that cannot be read, it is shown as it is stored.
            let Ok(mut world) = world(self.now(), &session, &fetched) else {
                return Ok(Some(session));
            };
            if let Some(Hold::Dependency(other)) = session.hold {
                world.dependencies = Dependencies::Waiting(other);
            }
            if Change::begin(session.clone(), world).finish().events.is_empty() {
                return Ok(Some(session));
            }
            self.check(workspace, session.id).await
        };
        let settled = sessions.into_iter().map(|stored| settle(stored.value));
        Ok(try_join_all(settled).await?.into_iter().flatten().collect())
    }
}
