//! The due index, which backs every timer and the outbox.

use leasehold_domain::{
    agent::Agent,
    delivery::Delivery,
    folder::Stray,
    github::{CatchUp, Link, Received},
    id::Digest,
    launch::Launch,
    linear::Forwarding,
    schedule::Schedule,
    session::Session,
    spending::BudgetNotice,
    task::TaskNotice,
    time::Timestamp,
    worker::Worker,
    workspace::Workspace,
};

use super::millis;
use crate::{
    Key, Logged, QuietBus, Range, RawKey, Record,
    items::Overflow,
    schema::{DUE, Index},
};

/// A shard is the last hex digit of a hash.
const SHARDS: u8 = 16;

pub(crate) fn due_entry(key: &RawKey, at: Timestamp) -> (Index, String, String) {
    let hash = Digest::derive(&[&key.pk, &key.sk]).hex();
    // Part of the hash follows the time, so that a cursor can stop between two of one instant.
    (DUE, hash[31..].to_owned(), format!("{}{}", millis(at), &hash[..6]))
}

/// What is due by `now`, a range for each shard.
pub fn due(now: Timestamp) -> impl Iterator<Item = Range<Due>> {
    (0..SHARDS)
        .map(move |shard| Range::index(DUE, format!("{shard:x}")).to(format!("{}~", millis(now))))
}

pub fn quiet_bus() -> Key<QuietBus> {
    Key::new("Z#bus".into(), "quiet")
}

impl Record for QuietBus {
    fn key(&self) -> Key<Self> {
        quiet_bus()
    }
}

/// What a key in the due index belongs to.
#[derive(Debug)]
pub enum Due {
    Session(Key<Session>),
    Agent(Key<Agent>),
    Worker(Key<Worker>),
    Delivery(Key<Delivery>),
    Forwarding(Key<Forwarding>),
    Schedule(Key<Schedule>),
    Event(Key<Logged>),
    Notice(Key<TaskNotice>),
    BudgetNotice(Key<BudgetNotice>),
    Workspace(Key<Workspace>),
    Overflow(Key<Overflow>),
    Stray(Key<Stray>),
    Launch(Key<Launch>),
    GitHub(GitHubDue),
}

#[derive(Debug)]
pub enum GitHubDue {
    Signal(Key<Received>),
    Link(Key<Link>),
    CatchUp(Key<CatchUp>),
}

impl Due {
    pub fn of(RawKey { pk, sk }: RawKey) -> Option<Self> {
        Some(match sk.split('#').next()? {
            "session" => Self::Session(Key::new(pk, sk)),
            "agent" => Self::Agent(Key::new(pk, sk)),
            "delivery" => Self::Delivery(Key::new(pk, sk)),
            "schedule" => Self::Schedule(Key::new(pk, sk)),
            "worker" => Self::Worker(Key::new(pk, sk)),
            "forwarding" => Self::Forwarding(Key::new(pk, sk)),
            "event" => Self::Event(Key::new(pk, sk)),
            "notice" => Self::Notice(Key::new(pk, sk)),
            "budget-notice" => Self::BudgetNotice(Key::new(pk, sk)),
            "workspace" => Self::Workspace(Key::new(pk, sk)),
            "overflow" => Self::Overflow(Key::new(pk, sk)),
            "stray" => Self::Stray(Key::new(pk, sk)),
            "launch" => Self::Launch(Key::new(pk, sk)),
            "signal" => Self::GitHub(GitHubDue::Signal(Key::new(pk, sk))),
            "link" => Self::GitHub(GitHubDue::Link(Key::new(pk, sk))),
            "catch-up" => Self::GitHub(GitHubDue::CatchUp(Key::new(pk, sk))),
            _ => return None,
        })
    }
}

impl crate::Hit<Due> {
    pub fn due_at(&self) -> Timestamp {
        Timestamp::from_millis(
            self.sort.get(..13).and_then(|digits| digits.parse().ok()).unwrap_or(0),
        )
    }
}
