//! Reading a line in the order of its keys' shares, and keeping those shares.

use futures::{
    future::{join_all, try_join_all},
    try_join,
};
use leasehold_domain::{
    Result,
    fairness::{Front, Move, Share, interleave},
    session::Session,
};
use leasehold_store::{
    Fetched, Hit, PageRequest, Range, Transaction,
    keys::{self, Line, Spot},
};

use crate::Engine;

/// Each key costs a query, so a read orders this many at most.
const KEYS_AT_ONCE: usize = 32;
/// It looks past this many keys that have nothing to give, and then takes the index's own order.
const MOST_EMPTY_KEYS: usize = 128;

type Keep<'a> = Option<&'a (dyn Fn(&str) -> bool + Sync)>;

impl Engine {
    /// Up to `wanted` entries of `range` in the order of their turns. `head` is its first entries
    /// that `keep` picks, in the index's order. If none has a fairness key, nothing is read.
    pub async fn in_turn<T>(
        &self,
        range: &Range<T>,
        head: Vec<Hit<T>>,
        wanted: usize,
        keep: Keep<'_>,
    ) -> Result<Vec<Hit<T>>> {
        let mut ordered: Vec<Hit<T>> = Vec::new();
        let mut last_read = None;
        for hit in head {
            let line = Spot::of(&hit, range).filter(Spot::is_keyed).map(|spot| spot.line);
            if let Some(line) = line.filter(|line| last_read.as_ref() != Some(line))
                && ordered.len() < wanted
            {
                let (turns, has_more) =
                    Box::pin(self.turns(&line, wanted - ordered.len(), keep)).await?;
                let stops_here = has_more && !turns.is_empty();
                ordered.extend(turns);
                if stops_here {
                    break;
                }
                last_read = Some(line);
            }
            // The index may not show its share yet. No session depends on one to be found.
            if last_read.is_none() || ordered.iter().all(|it| it.sort != hit.sort) {
                ordered.push(hit);
            }
        }
        ordered.truncate(wanted);
        Ok(ordered)
    }

    /// The line's next turns, and whether it has keys that were not read.
    async fn turns<T>(
        &self,
        line: &Line,
        wanted: usize,
        keep: Keep<'_>,
    ) -> Result<(Vec<Hit<T>>, bool)> {
        let first = PageRequest::first(wanted);
        let queue = async |key: &str| {
            let hits = self.store.hits(&line.of_key(key), &first, keep).await?.items;
            let with_stride = |hit: Hit<T>| Some((keys::place(&hit.sort)?.stride, hit));
            let sessions = hits.into_iter().filter_map(with_stride);
            Ok(sessions.map(|(stride, hit)| (hit, stride)).collect::<Vec<_>>())
        };
        let keyed = async {
            let mut page = PageRequest::first(wanted.min(KEYS_AT_ONCE));
            let mut queues = Vec::new();
            let mut idle = Vec::new();
            loop {
                let shares = self.store.hits(&line.shares(), &page, None).await?;
                let standings: Vec<_> = shares.items.iter().filter_map(Hit::standing).collect();
                let found = try_join_all(standings.iter().map(|(_, key)| queue(key))).await?;
                for ((pass, key), sessions) in standings.into_iter().zip(found) {
                    match sessions.is_empty() {
                        true => idle.push((pass, key.to_owned())),
                        false => queues.push((pass, sessions)),
                    }
                }
                if !queues.is_empty() || shares.next.is_none() || idle.len() >= MOST_EMPTY_KEYS {
                    return Ok((queues, idle, shares.next.is_some()));
                }
                page = PageRequest { limit: KEYS_AT_ONCE, cursor: shares.next };
            }
        };
        let of_unkeyed = line.share("");
        let ((mut queues, mut idle, has_more), unkeyed, share) =
            try_join!(keyed, queue(""), self.store.value(&of_unkeyed))?;
        let pass = share.map_or(0, |share| share.pass);
        match unkeyed.is_empty() {
            true => idle.push((pass, String::new())),
            false => queues.push((pass, unkeyed)),
        }
        let front = queues.iter().map(|(pass, _)| *pass).min().unwrap_or(0);
        idle.retain(|(pass, _)| Share::is_left_behind(*pass, front));
        // If one fails, the share has moved meanwhile, or the next reader will move it.
        join_all(idle.iter().map(|(_, key)| self.move_up(line, key, front))).await;
        Ok((interleave(queues).into_iter().take(wanted).collect(), has_more))
    }

    async fn move_up(&self, line: &Line, key: &str, front: u64) -> Result<()> {
        let stored = self.store.get(&line.share(key)).await?;
        let mut share =
            stored.as_deref().cloned().unwrap_or(Share::new(line.id(), key, 0, self.now()));
        share.pass = share.pass.max(front);
        Ok(self.store.save(&share, stored.as_ref()).await.map(drop)?)
    }

    /// Follows a session out of one line and into another.
    pub(crate) async fn stage_shares(
        &self,
        transaction: &mut Transaction,
        (before, after): (Option<&Session>, &Session),
        fetched: &Fetched,
    ) -> Result<()> {
        let Some(left) = after.exit_from(before) else { return Ok(()) };
        let is_keyed = after.scheduling.fairness.is_some();
        let workspace = keys::workspace(after.workspace);
        let has_rivals = || fetched.readable(&workspace).is_some_and(|it| it.has_fairness_keys);
        if !(is_keyed || has_rivals()) {
            return Ok(());
        }
        if before.is_none()
            && let Some(stored) = fetched.get(&workspace)?.filter(|it| !it.has_fairness_keys)
        {
            let mut changed = stored.value.clone();
            changed.has_fairness_keys = true;
            transaction.save(&changed, Some(&stored))?;
        }
        let from = before.and_then(keys::spot);
        let to = keys::spot(after);
        if from == to {
            return Ok(());
        }
        for (spot, made) in [(from, left), (to, Move::Join)] {
            let Some(spot) = spot.filter(|_| is_keyed || made != Move::Leave) else { continue };
            let shares = self.store.fetch(spot.wanted()).await?;
            let front = match spot.share_in(&shares, self.now())?.needs_front(made) {
                true => self.store.front(&spot.line).await?,
                false => Front::default(),
            };
            transaction.follow((&spot, made), front, &shares, self.now())?;
        }
        Ok(())
    }
}
