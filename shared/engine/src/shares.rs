//! Reading a line in the order of its keys' shares, and keeping those shares.

use futures::{future::try_join_all, try_join};
use leasehold_domain::{
    Result,
    fairness::{Move, Share, interleave},
    session::{Hold, Session},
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
            let mut looked_at = 0;
            loop {
                let shares = self.store.hits(&line.shares(), &page, None).await?;
                let (passes, keys): (Vec<_>, Vec<_>) =
                    shares.items.iter().filter_map(Hit::standing).unzip();
                let queues = try_join_all(keys.into_iter().map(&queue)).await?;
                let mut queues: Vec<_> = passes.into_iter().zip(queues).collect();
                queues.retain(|(_, sessions)| !sessions.is_empty());
                looked_at += page.limit;
                if !queues.is_empty() || shares.next.is_none() || looked_at >= MOST_EMPTY_KEYS {
                    return Ok((queues, shares.next));
                }
                page = PageRequest { limit: KEYS_AT_ONCE, cursor: shares.next };
            }
        };
        let clock = line.share("");
        let ((mut queues, more), unkeyed, stored) =
            try_join!(keyed, queue(""), self.store.get(&clock))?;
        let pass = stored.as_ref().map_or(0, |share| share.pass);
        if let Some((next, _)) = queues.first().filter(|it| unkeyed.is_empty() && pass < it.0) {
            // If it fails, another reader has moved the clock, or the next one will.
            let moved = Share::new(line.id(), "", *next, self.now());
            let _ = self.store.save(&moved, stored.as_ref()).await;
        }
        queues.push((pass, unkeyed));
        Ok((interleave(queues).into_iter().take(wanted).collect(), more.is_some()))
    }

    /// Follows a session out of one line and into another.
    pub(crate) async fn stage_shares(
        &self,
        transaction: &mut Transaction,
        (before, after): (Option<&Session>, &Session),
        fetched: &Fetched,
    ) -> Result<()> {
        let is_keyed = after.scheduling.fairness.is_some();
        let workspace = keys::workspace(after.workspace);
        let is_claimed = before.is_some_and(|before| before.fence < after.fence);
        let got_slot = before.is_some_and(|before| before.hold == Some(Hold::ConcurrencyLimit))
            && after.status.is_claimable();
        let took_turn = is_claimed || got_slot;
        let has_rivals = || fetched.readable(&workspace).is_some_and(|it| it.has_fairness_keys);
        if !(is_keyed || (took_turn && has_rivals())) {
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
        let to = keys::spot(after).filter(Spot::is_keyed);
        if from == to {
            return Ok(());
        }
        let left = if took_turn { Move::TakeTurn } else { Move::Leave };
        for (spot, made) in [(from, left), (to, Move::Join)] {
            let Some(spot) = spot else { continue };
            let lowest_pass = async {
                let matters = made == Move::Join || !is_keyed;
                if matters { self.store.lowest_pass(&spot.line).await } else { Ok(None) }
            };
            let (shares, lowest_pass) = try_join!(self.store.fetch(spot.wanted()), lowest_pass)?;
            transaction.follow((&spot, made), lowest_pass, &shares, self.now())?;
        }
        Ok(())
    }
}
