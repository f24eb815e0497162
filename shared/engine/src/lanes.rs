//! Finding the head of a lane in its index, and taking it.

use std::{
    collections::HashSet,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use futures::{future::try_join_all, try_join};
use leasehold_domain::{
    Error, ErrorKind, Missing, Result,
    id::{AgentId, Digest, SessionId, WorkerId, WorkspaceId},
    session::{Bid, Command, Hold, Lane, Session, Target},
    time::Timestamp,
};
use leasehold_store::{
    Cache, Hit, Once, Page, PageRequest, Record, Stored,
    keys::{self, Rank},
};
use rand::seq::SliceRandom;
use tokio::time::Instant;

use crate::{
    Engine,
    plan::{Draft, Guard, Plan},
    queues::Job,
    views::SessionView,
};

/// Workers that race pick among this many sessions at the head, at most.
const WIDEST_SPREAD: usize = 256;
/// After this long without a lost race, a lane is taken in exact order again.
const SPREAD_KEPT: Duration = Duration::from_secs(5);
/// The index is read again after this many candidates turned out to be taken.
const TRIES_PER_READ: usize = 4;
/// Of the sessions with a fairness key, the oldest wait is looked for among this many.
const OLDEST_KEYED: usize = 25;
/// With a long poll's 20 s, this stays within the gateway's 30.
const SEARCH_BUDGET: Duration = Duration::from_secs(8);

#[derive(Default)]
pub(crate) struct LaneMemory {
    pub of_worker: Cache<WorkerId, Lane>,
    pub queue_failed: Cache<Lane, ()>,
    spread: Cache<Lane, usize>,
    parking: Cache<(Lane, Digest), ()>,
}

/// Who is taking from a lane, and on what terms.
pub struct Taker<'a> {
    pub workspace: WorkspaceId,
    /// Only one claim comes of it, so its id serves for whichever session is won.
    pub bid: Bid,
    pub once: Option<Once>,
    /// Checked with each try, since the worker may be gone by the end of a long wait.
    pub guard: Option<&'a dyn Guard>,
}

/// One request's walk down a lane.
pub(crate) struct Search {
    workspace: WorkspaceId,
    lane: Lane,
    /// Sessions that it has already considered.
    seen: HashSet<SessionId>,
    /// Labels of keys found full. Their other sessions are skipped without being read.
    full_keys: Vec<(String, Digest)>,
    /// The first page, if it has been read ahead.
    head: Option<Page<Hit<Session>>>,
    until: Instant,
}

impl Search {
    pub fn new(workspace: WorkspaceId, lane: Lane, head: Option<Page<Hit<Session>>>) -> Self {
        let until = Instant::now() + SEARCH_BUDGET;
        Self { workspace, lane, seen: HashSet::new(), full_keys: Vec::new(), head, until }
    }

    /// Notes what a session that could not be had says about the rest of the lane.
    fn learn(&mut self, session: &Session) {
        if let (Some(Hold::ConcurrencyLimit), Some(concurrency)) =
            (session.hold, session.scheduling.concurrency)
        {
            self.full_keys.push((keys::key_label(concurrency.key), concurrency.key));
        }
    }

    fn is_open(&self, sort: &str) -> bool {
        Rank::of(sort).is_some_and(|rank| !self.seen.contains(&rank.place.session))
            && self.full_key(sort).is_none()
    }

    fn full_key(&self, sort: &str) -> Option<Digest> {
        let label = Rank::of(sort)?.label;
        self.full_keys.iter().find(|(full, _)| full == label).map(|(_, key)| *key)
    }
}

impl Engine {
    fn spread(&self, lane: Lane) -> usize {
        self.lanes.spread.get(&lane, self.now()).unwrap_or(1)
    }

    /// A worker's lane never changes. So once this process knows it, the index can be read
    /// alongside the worker.
    pub async fn head_for(
        &self,
        workspace: WorkspaceId,
        worker: WorkerId,
    ) -> Option<Page<Hit<Session>>> {
        let lane = self.lanes.of_worker.get(&worker, self.now())?;
        let page = PageRequest::first(self.spread(lane).max(TRIES_PER_READ));
        self.store.hits(&keys::lane(workspace, lane, self.now()), &page, None).await.ok()
    }

    /// Up to `wanted` unseen sessions that look claimable, best first.
    /// Sessions whose check is due are checked on the way: that is how a poll finds an expiry.
    async fn candidates(&self, search: &mut Search, wanted: usize) -> Result<Vec<Hit<Session>>> {
        let range = keys::lane(search.workspace, search.lane, self.now());
        let mut found = Vec::new();
        let mut request = PageRequest::first(wanted);
        loop {
            if Instant::now() > search.until {
                return Err(Error::unavailable("the lane is too busy to search"));
            }
            let page = match search.head.take() {
                Some(head) => head,
                None => self.store.hits(&range, &request, None).await?,
            };
            let mut due = Vec::new();
            for hit in page.items {
                let Some(id) = hit.session().filter(|id| !search.seen.contains(id)) else {
                    continue;
                };
                match (Rank::of(&hit.sort), search.full_key(&hit.sort)) {
                    (None, _) => due.push(id),
                    (_, Some(key)) => self.ask_to_park(search, key).await,
                    _ => found.push(hit),
                }
            }
            for session in self.check_each(search.workspace, due).await? {
                if session.status.is_claimable() {
                    found.push(Hit { key: session.key(), sort: keys::rank(&session) });
                } else {
                    search.seen.insert(session.id);
                }
            }
            if !found.is_empty() || page.next.is_none() {
                found.sort_by(|a, b| a.sort.cmp(&b.sort));
                found.dedup_by(|a, b| a.sort == b.sort);
                let is_open = |sort: &str| search.is_open(sort);
                return self.in_turn(&range, found, wanted, Some(&is_open)).await;
            }
            request = PageRequest { limit: (request.limit * 16).min(4096), cursor: page.next };
        }
    }

    /// Skipping held-back sessions costs each poll a little, so the timers function parks them.
    async fn ask_to_park(&self, Search { workspace, lane, .. }: &Search, key: Digest) {
        let now = self.now();
        if self.lanes.parking.get(&(*lane, key), now).is_none() {
            self.lanes.parking.put((*lane, key), (), now + Duration::from_secs(10));
            let job = Job::Park { workspace: *workspace, lane: *lane, key };
            self.send_job(&self.settings.timers_queue_url, &job, None).await;
        }
    }

    /// The first `limit` claimable sessions.
    pub(crate) async fn look(&self, mut search: Search, limit: usize) -> Result<Vec<Session>> {
        let mut claimable = Vec::new();
        while claimable.len() < limit {
            let found = self.candidates(&mut search, limit - claimable.len()).await?;
            let ids: Vec<_> = found.iter().filter_map(Hit::session).collect();
            if ids.is_empty() {
                break;
            }
            search.seen.extend(&ids);
            for session in self.current(search.workspace, &ids).await? {
                search.learn(&session);
                claimable.extend(Some(session).filter(|session| {
                    session.status.is_claimable() && session.lane == search.lane
                }));
            }
        }
        Ok(claimable)
    }

    /// Claims the best session that can be had.
    pub(crate) async fn take(
        &self,
        taker: &Taker<'_>,
        mut search: Search,
    ) -> Result<Option<SessionView>> {
        let mut own_spread = 1;
        loop {
            let spread = self.spread(search.lane).max(own_spread);
            // Needing another round means that others got there first, whether or not a write was lost.
            own_spread = (own_spread.max(TRIES_PER_READ) * 4).min(WIDEST_SPREAD);
            let mut candidates = self.candidates(&mut search, spread.max(TRIES_PER_READ)).await?;
            let priority = |hit: &Hit<Session>| Rank::of(&hit.sort).map(|rank| rank.place.priority);
            let Some(best) = candidates.first().map(priority) else { return Ok(None) };
            // Racing workers spread out, but never past a session of a better priority.
            let equals = candidates
                .iter()
                .take(spread)
                .take_while(|candidate| priority(candidate) == best)
                .count();
            scatter(&mut candidates[..equals]);
            for hit in candidates.into_iter().take(TRIES_PER_READ) {
                if let Some(id) = hit.session().filter(|_| search.is_open(&hit.sort)) {
                    search.seen.insert(id);
                    if let Some(view) = self.take_one(taker, id, &mut search).await? {
                        return Ok(Some(view));
                    }
                }
            }
        }
    }

    pub(crate) async fn take_one(
        &self,
        taker: &Taker<'_>,
        id: SessionId,
        search: &mut Search,
    ) -> Result<Option<SessionView>> {
        let Taker { workspace, ref bid, once, guard } = *taker;
        let lane = bid.by.lane;
        let target = Target::system(workspace, id).under(agent_of(lane));
        let tried = AtomicBool::new(false);
        let was_waiting = AtomicBool::new(false);
        let claim = |draft: &mut Draft| {
            if tried.swap(true, Relaxed) {
                let wider = (self.spread(lane) * 4).min(WIDEST_SPREAD);
                self.lanes.spread.put(lane, wider, self.now() + SPREAD_KEPT);
            }
            let is_waiting = |it: &Stored<Session>| it.is_waiting() || it.is_due(draft.now());
            was_waiting.store(draft.stored.as_ref().is_some_and(is_waiting), Relaxed);
            // A session whose input cannot be read is not taken.
            draft.fetched.get(&keys::brief(workspace, id))?;
            draft.run(&Command::Claim(bid.clone()))
        };
        let plan = Plan::on(target).once(once).guarded(guard).with_config().logging();
        let error = match self.transact_and_show(plan, claim).await {
            Ok(view) => return Ok(Some(view)),
            Err(error) => error,
        };
        match error.kind {
            // The refusal stored nothing, so the session is still in the lane.
            ErrorKind::Refused(_) if was_waiting.into_inner() => {
                self.check(workspace, id).await?.iter().for_each(|session| search.learn(session));
            }
            ErrorKind::Refused(_) => {}
            ErrorKind::Unreadable => {
                tracing::error!(%error, sessionId = %id, "a session is passed over")
            }
            _ if error.missing == Some(Missing::Session) => {}
            _ => return Err(error),
        }
        Ok(None)
    }

    /// The oldest is the head of one of five priorities, or has a fairness key. Those are listed
    /// by creation, and a conversation's run is younger than it, so a few are read.
    pub async fn oldest_queued(
        &self,
        workspace: WorkspaceId,
        lane: Lane,
    ) -> Result<Option<Timestamp>> {
        let head = |priority| async move {
            self.store
                .hits(&keys::queued_in(workspace, lane, priority), &PageRequest::first(1), None)
                .await
        };
        let keyed = keys::queued_with_keys(workspace, lane);
        let page = PageRequest::first(OLDEST_KEYED);
        let (heads, keyed) =
            try_join!(try_join_all((1..=5).map(head)), self.store.list(&keyed, &page))?;
        let heads = heads.iter().filter_map(|page| keys::place(&page.items.first()?.sort));
        let keyed = keyed.items.iter().filter(|session| session.status.is_claimable());
        let keyed = keyed.filter_map(|session| Some(session.run.as_ref()?.queued_at));
        Ok(heads.map(|place| place.queued_at).chain(keyed).min())
    }
}

/// Picks the first few at random, so that racing workers pick different ones. The fairness keys
/// keep their turns, but for the order among those that are next once each.
fn scatter(candidates: &mut [Hit<Session>]) {
    let key = |hit: &Hit<Session>| keys::place(&hit.sort).map(|place| place.key.to_owned());
    let mut turns: Vec<_> = candidates.iter().map(key).collect();
    let mut seen = HashSet::new();
    let round = turns.iter().take_while(|turn| seen.insert(*turn)).count();
    turns[..round].shuffle(&mut rand::rng());
    candidates.shuffle(&mut rand::rng());
    for (index, turn) in turns.into_iter().take(TRIES_PER_READ).enumerate() {
        let further = candidates[index..].iter().position(|hit| key(hit) == turn);
        candidates.swap(index, index + further.unwrap_or(0));
    }
}

fn agent_of(lane: Lane) -> Option<AgentId> {
    match lane {
        Lane::Cloud(agent) | Lane::Local(agent, _) => Some(agent),
        Lane::Environment(_) => None,
    }
}
