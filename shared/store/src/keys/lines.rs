//! Lines, and their keys' shares. See [`leasehold_domain::fairness`].

use std::time::Duration;

use leasehold_domain::{
    fairness::{KEYED, Place, Share},
    id::Digest,
    time::Timestamp,
};

use super::millis;
use crate::{
    Error, Hit, Key, Range, Record,
    codec::{self, Item},
    schema::{Index, PASS, WAITING, WORK},
};

/// A stretch of the work index.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Line {
    partition: String,
    /// What its sort values begin with, up to their priority.
    prefix: String,
}

/// Whose share an entry in a line belongs to, and what its turn costs.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Spot {
    pub line: Line,
    /// Empty if it has none.
    pub key: String,
    pub stride: u32,
}

/// The place in a sort value, and where it starts. A session's is between `r` and `#`, and a
/// launch's is the whole.
fn place_in(sort: &str) -> Option<(usize, Place<'_>)> {
    let start = sort.find('r').map_or(0, |at| at + 1);
    Some((start, Place::parse(sort[start..].split('#').next()?)?))
}

pub fn place(sort: &str) -> Option<Place<'_>> {
    place_in(sort).map(|(_, place)| place)
}

impl Spot {
    pub(super) fn at(partition: &str, sort: &str) -> Option<Self> {
        let (start, Place { key, stride, .. }) = place_in(sort)?;
        let line = Line { partition: partition.into(), prefix: sort[..=start].into() };
        Some(Self { line, key: key.into(), stride })
    }

    pub fn of<T>(hit: &Hit<T>, found_in: &Range<T>) -> Option<Self> {
        Self::at(found_in.partition(), &hit.sort)
    }

    pub fn is_keyed(&self) -> bool {
        !self.key.is_empty()
    }
}

impl Line {
    pub fn id(&self) -> Digest {
        Digest::derive(&[&self.partition, &self.prefix])
    }

    /// One key's entries, oldest first.
    pub fn of_key<T>(&self, key: &str) -> Range<T> {
        let Self { partition, prefix } = self;
        let (low, high) = match key {
            "" => (format!("{prefix}0"), format!("{prefix}~")),
            _ => (format!("{prefix}{KEYED}{key}"), format!("{prefix}{KEYED}{key}~")),
        };
        Range::index(WORK, partition.clone()).from(low).to(high)
    }

    pub fn share(&self, key: &str) -> Key<Share> {
        share(self.id(), key)
    }

    /// Those of the keys that wait, lowest pass first.
    pub fn shares(&self) -> Range<Share> {
        Range::index(WORK, self.share("").raw().pk)
    }
}

fn share(line: Digest, key: &str) -> Key<Share> {
    Key::new(format!("V#{}", line.hex()), format!("share#{key}"))
}

impl Hit<Share> {
    /// Its pass, and its key.
    pub fn standing(&self) -> Option<(u64, &str)> {
        Some((self.sort.get(..20)?.parse().ok()?, self.key.sk.strip_prefix("share#")?))
    }

    pub(crate) fn stride(&self) -> Option<u32> {
        self.sort.rsplit('#').next()?.parse().ok()
    }
}

impl Record for Share {
    fn key(&self) -> Key<Self> {
        share(self.line, &self.key)
    }

    fn entries(&self) -> Vec<(Index, String, String)> {
        let order = format!("{:020}{}{}#{}", self.pass, millis(self.since), self.key, self.stride);
        (self.waiting > 0).then(|| (WORK, self.key().raw().pk, order)).into_iter().collect()
    }

    fn expires_at(&self) -> Option<Timestamp> {
        (self.is_keyed() && self.waiting == 0).then(|| self.since + Duration::from_hours(24))
    }

    /// The two numbers are attributes of their own, which outrank the value, so that racing
    /// writers can add to them.
    fn encode(&self, old: Option<&Item>) -> Result<Item, Error> {
        let mut item = codec::encode(self, old)?;
        item.insert(WAITING.into(), codec::to_number(self.waiting));
        item.insert(PASS.into(), codec::to_number(self.pass));
        Ok(item)
    }

    fn decode(item: &Item) -> Result<Self, Error> {
        let number = |name| codec::number(item, name).map(i64::unsigned_abs);
        Ok(Self { waiting: number(WAITING)?, pass: number(PASS)?, ..codec::decode(item)? })
    }
}
