//! A share changes in the same transaction as the session or launch that moves in its line.

use aws_sdk_dynamodb::types::AttributeValue;
use leasehold_domain::{
    fairness::{Front, Move, Share},
    time::Timestamp,
};

use crate::{
    Error, Fetched, PageRequest, RawKey, Record, Store, Transaction, codec,
    codec::Item,
    keys::{Line, Spot},
    schema::{PASS, WAITING, WORK},
};

impl Spot {
    /// What [`Transaction::follow`] needs to have been read.
    pub fn wanted(&self) -> Vec<RawKey> {
        [self.key.as_str(), ""].map(|key| self.line.share(key).raw()).into()
    }

    /// Its share as it was read, or else a new one.
    pub fn share_in(&self, fetched: &Fetched, now: Timestamp) -> Result<Share, Error> {
        let stored = fetched.value(&self.line.share(&self.key))?;
        Ok(stored.unwrap_or_else(|| Share::new(self.line.id(), &self.key, 0, now)))
    }
}

impl Store {
    pub async fn front(&self, line: &Line) -> Result<Front, Error> {
        let first = PageRequest::first(1);
        let shares = self.hits(&line.shares(), &first, None).await?.items;
        let Some(next) = shares.first() else { return Ok(Front::default()) };
        let unkeyed = self.hits(&line.of_key::<()>(""), &first, None).await?.items;
        let keyed = next.standing().map(|(pass, _)| pass).zip(next.stride());
        Ok(Front { keyed, has_unkeyed: !unkeyed.is_empty() })
    }
}

impl Transaction {
    /// Only a key's first session and its last need the share to be as it was read. The others add
    /// to it, so a busy key's creates and claims do not undo each other.
    pub fn follow(
        &mut self,
        (spot, made): (&Spot, Move),
        front: Front,
        fetched: &Fetched,
        now: Timestamp,
    ) -> Result<(), Error> {
        let stored = fetched.get(&spot.line.share(&spot.key))?;
        let unkeyed = fetched.value(&spot.line.share(""))?.map_or(0, |share| share.pass);
        let before = spot.share_in(fetched, now)?;
        let mut after = before.clone();
        after.follow(made, spot.stride, (front, unkeyed), now);
        let only_adds = match after.is_keyed() {
            true => before.waiting > 0 && after.waiting > 0,
            false => made == Move::TakeTurn && stored.is_some(),
        };
        match after == before {
            true => {}
            false if only_adds => self.add_to_share(&before, &after),
            false => _ = self.save(&after, stored.as_ref())?,
        }
        Ok(())
    }

    /// After a race the index can show a pass that is too low, until the key's next turn.
    fn add_to_share(&mut self, before: &Share, after: &Share) {
        let change = i128::from(after.waiting) - i128::from(before.waiting);
        let least = if after.is_keyed() { 1 - change.min(0) } else { 0 };
        let mut values = Item::from([
            (":change".into(), codec::to_number(change)),
            (":least".into(), codec::to_number(least)),
            (":stride".into(), codec::to_number(after.pass - before.pass)),
        ]);
        let mut set = String::new();
        if let Some((.., order)) = after.entries().pop().filter(|_| after.pass != before.pass) {
            values.insert(":order".into(), AttributeValue::S(order));
            set = format!(", {} = :order", WORK.sort);
        }
        let add = format!("{WAITING} :change, {PASS} :stride");
        self.update_if(after.key().raw(), (&add, &set), format!("{WAITING} >= :least"), values);
    }
}
