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
}

impl Store {
    /// The lowest pass of a key that waits in the line.
    pub async fn lowest_pass(&self, line: &Line) -> Result<Option<u64>, Error> {
        let first = self.hits(&line.shares(), &PageRequest::first(1), None).await?;
        Ok(first.items.first().and_then(|hit| Some(hit.standing()?.0)))
    }
}

impl Transaction {
    /// Only a key's first session and its last need the share to be as it was read. The others add
    /// to it, so a busy key's creates and claims do not undo each other.
    pub fn follow(
        &mut self,
        (spot, made): (&Spot, Move),
        lowest_pass: Option<u64>,
        fetched: &Fetched,
        now: Timestamp,
    ) -> Result<(), Error> {
        let Spot { line, key, stride } = spot;
        let stored = fetched.get(&line.share(key))?;
        let unkeyed = fetched.value(&line.share(""))?.map_or(0, |share| share.pass);
        let before =
            stored.as_ref().map_or(Share::new(line.id(), key, 0, now), |it| it.value.clone());
        let mut after = before.clone();
        after.follow(made, *stride, Front { keyed: lowest_pass, unkeyed }, now);
        let is_gone = after.is_keyed() && after.waiting == 0;
        match stored {
            _ if after == before => {}
            None if is_gone => {}
            None => _ = self.create(&after)?,
            Some(stored) if is_gone => _ = self.delete(&stored),
            Some(_) => self.add_to_share(&before, &after),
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
