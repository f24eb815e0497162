//! Waking pending sessions when what held them back lets go.
//!
//! A wake-up only makes a session look at the world again, so one too many does no harm. It
//! comes from the outbox, which retries it; a freed slot also wakes its waiters at once.

use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use leasehold_domain::{Error, ErrorKind, Result, id::*, if_found, session::*};
use leasehold_store::{
    Hit, PageRequest, Range,
    keys::{self, Gate, Rank},
};
use tokio::time::Instant;

use crate::{Engine, Plan, plan::Subject};

const CHECKS_AT_ONCE: usize = 8;
const WALK_BUDGET: Duration = Duration::from_secs(20);

impl Engine {
    /// Applies whatever has become due. `None` if the session is gone, or cannot be read.
    pub async fn check(&self, workspace: WorkspaceId, id: SessionId) -> Result<Option<Session>> {
        match self.change(Plan::on(Target::system(workspace, id)), &|_| Ok(())).await {
            Err(error) if error.kind == ErrorKind::Unreadable => {
                tracing::error!(%error, sessionId = %id, "a session is passed over");
                Ok(None)
            }
            checked => Ok(if_found(checked)?.map(|applied| applied.session)),
        }
    }

    pub(crate) async fn check_each(
        &self,
        workspace: WorkspaceId,
        ids: Vec<SessionId>,
    ) -> Result<Vec<Session>> {
        let checks = stream::iter(ids).map(|id| self.check(workspace, id));
        let checked: Vec<_> = checks.buffered(CHECKS_AT_ONCE).try_collect().await?;
        Ok(checked.into_iter().flatten().collect())
    }

    /// Checks every session in `range` that `keep` picks. False if time ran out first.
    pub async fn check_all(
        &self,
        range: &Range<Session>,
        keep: &(dyn Fn(&str) -> bool + Sync),
        until: Instant,
    ) -> Result<bool> {
        let mut page = PageRequest::first(64);
        while Instant::now() < until {
            let hits = self.store.hits(range, &page, Some(keep)).await?;
            let (workspaces, ids): (Vec<_>, _) =
                hits.items.iter().filter_map(|hit| keys::session_of(&hit.key)).unzip();
            if let Some(workspace) = workspaces.first() {
                self.check_each(*workspace, ids).await?;
            }
            page.cursor = hits.next;
            if page.cursor.is_none() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Has each session that a new one depends on tell of its end. It comes before the create reads
    /// them, so each has either ended by then or will say so.
    pub(crate) async fn await_dependencies(&self, plan: &Plan<'_>) -> Result<()> {
        let Subject::New(workspace, _, input) = plan.subject else { return Ok(()) };
        let ids = &input.timing.depends_on;
        if ids.is_empty() || input.validate(self.now()).is_err() {
            return Ok(());
        }
        let mut others = self.dependencies(workspace, ids).await?;
        others.retain(|other| other.unawaited && !other.status.is_finished());
        let tell = |other: Session| async move {
            let plan = Plan::on(Target::of(&other));
            if_found(self.change(plan, &|draft| draft.run(&Command::Await)).await).map(drop)
        };
        stream::iter(others).map(tell).buffer_unordered(CHECKS_AT_ONCE).try_collect().await
    }

    /// Wakes whatever the session may have been holding back.
    pub async fn wake_waiters(&self, session: &Session) -> Result<()> {
        self.wake_next_in_line(session).await?;
        let dependants = keys::waiters(session.workspace, Gate::Session(session.id));
        if session.status.is_finished()
            && !self.check_all(&dependants, &|_| true, Instant::now() + WALK_BUDGET).await?
        {
            return Err(Error::unavailable("more dependants are left to wake"));
        }
        Ok(())
    }

    pub(crate) async fn wake_next_in_line(&self, session: &Session) -> Result<()> {
        let mut next = session.scheduling.concurrency;
        while let Some(concurrency) = next {
            // Those behind may have a higher limit than the one that left.
            let woken = self.wake_up_to(session.workspace, concurrency).await?;
            let own = woken.iter().filter_map(|woken| woken.scheduling.concurrency);
            next = own.filter(|own| own.limit > concurrency.limit).max_by_key(|own| own.limit);
        }
        Ok(())
    }

    /// Wakes as many of a key's waiters as there are free slots, in each lane: a lane that has
    /// no workers must not keep a slot from the others. Without fairness keys it takes
    /// one query a lane.
    async fn wake_up_to(
        &self,
        workspace: WorkspaceId,
        Concurrency { key, limit }: Concurrency,
    ) -> Result<Vec<Session>> {
        let slots = self.store.value(&keys::slots(workspace, key)).await?;
        let free = usize::from(limit).saturating_sub(slots.map_or(0, |slots| slots.holders.len()));
        let mut rest = (free > 0).then(|| keys::waiters(workspace, Gate::Slots(key)));
        let mut first = Vec::new();
        while let Some(range) = rest.take() {
            let page = self.store.hits(&range, &PageRequest::first(free + 50), None).await?;
            for lane in page.items.chunk_by(|a, b| a.lane_at_gate() == b.lane_at_gate()) {
                let next = self.in_turn(&range, lane.to_vec(), free, None).await?;
                first.extend(next.iter().filter_map(Hit::session));
            }
            let last = page.items.last().filter(|_| page.next.is_some());
            rest = last.map(|last| keys::waiters_after(workspace, Gate::Slots(key), last));
        }
        self.check_each(workspace, first).await
    }

    /// Moves the sessions that a full key holds back out of a lane.
    pub async fn park(&self, workspace: WorkspaceId, lane: Lane, key: Digest) -> Result<()> {
        let label = keys::key_label(key);
        let has_key = |sort: &str| Rank::of(sort).is_some_and(|rank| rank.label == label);
        let lane = keys::lane(workspace, lane, self.now());
        self.check_all(&lane, &has_key, Instant::now() + WALK_BUDGET).await.map(drop)
    }
}
