//! Sharing a line between fairness keys, by stride scheduling.
//!
//! A **line** is the sessions of one priority that wait for one thing: a lane's workers, a
//! launcher's slots or a concurrency key's. Each key in it has a [`Share`], whose **pass** rises
//! by a stride at each turn that it takes. The lowest pass goes next. A stride is the inverse of
//! a weight, so a key of weight 3 takes three turns while one of weight 1 takes one.
//!
//! Only a turn costs anything, so a session that is cancelled or held back leaves no debt. A
//! share goes with its key's last session, so an idle key has no credit.

use serde::{Deserialize, Serialize};

use crate::{
    id::{Digest, SessionId},
    session::Session,
    time::Timestamp,
};

pub const WEIGHTS: std::ops::RangeInclusive<f64> = 0.001..=1000.0;
/// The stride of weight 1, which is also that of the sessions with no key.
const UNIT: u32 = 1_000_000;
/// In a [`Place`]. It sorts before the digits with which a place that has no key goes on.
pub const KEYED: char = '!';
const KEY_DIGITS: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fairness {
    pub key: Digest,
    pub stride: u32,
}

impl Fairness {
    /// `weight` is within [`WEIGHTS`].
    pub fn new(key: Digest, weight: f64) -> Self {
        Self { key, stride: (f64::from(UNIT) / weight).round() as u32 }
    }
}

/// Where a session stands among those that wait. As text, places sort by priority, then by key,
/// with no key last, and then by age. So each key's sessions are one stretch of an index.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Place<'a> {
    pub priority: char,
    /// Empty if it has none.
    pub key: &'a str,
    pub queued_at: Timestamp,
    pub session: SessionId,
    pub stride: u32,
}

impl<'a> Place<'a> {
    pub fn text(session: &Session) -> String {
        let queued_at = session.run.as_ref().map_or(session.created_at, |run| run.queued_at);
        let age = format!("{:013}{}", queued_at.millis().max(0), session.id.hex());
        let priority = session.scheduling.priority;
        match session.scheduling.fairness {
            None => format!("{priority}{age}"),
            Some(Fairness { key, stride }) => {
                format!("{priority}{KEYED}{}{age}{stride}", &key.hex()[32 - KEY_DIGITS..])
            }
        }
    }

    pub fn parse(text: &'a str) -> Option<Self> {
        let (priority, rest) = text.split_at_checked(1)?;
        let (key, rest) = match rest.strip_prefix(KEYED) {
            Some(rest) => rest.split_at_checked(KEY_DIGITS)?,
            None => ("", rest),
        };
        let (queued_at, rest) = rest.split_at_checked(13)?;
        let (session, stride) = rest.split_at_checked(32)?;
        Some(Self {
            priority: priority.chars().next()?,
            key,
            queued_at: Timestamp::from_millis(queued_at.parse().ok()?),
            session: SessionId::from_hex(session)?,
            stride: if key.is_empty() { UNIT } else { stride.parse().ok()? },
        })
    }

    pub fn is_keyed(&self) -> bool {
        !self.key.is_empty()
    }
}

/// A key's standing in a line.
///
/// The share with the empty key serves all the sessions that have none. They are not counted, so
/// that they cost nothing where no key is used. While none of them waits its pass follows the
/// turns of the others, which makes it the line's clock.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Share {
    pub line: Digest,
    pub key: String,
    pub waiting: u64,
    pub pass: u64,
    /// When it got that pass. Of two that are level, the earlier goes first.
    pub since: Timestamp,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Move {
    Join,
    /// It got what the line waits for.
    TakeTurn,
    Leave,
}

/// How a line stands, as far as a move needs to know.
#[derive(Debug, Clone, Copy)]
pub struct Front {
    /// The lowest pass of a key that waits.
    pub keyed: Option<u64>,
    pub unkeyed: u64,
}

impl Front {
    /// The pass at which turns are being taken. A key that is passed over for good, as one with
    /// an unreadable session is, cannot hold it back by more than a round.
    fn now(self) -> u64 {
        let earliest = self.unkeyed.saturating_sub(UNIT.into());
        self.keyed.unwrap_or(self.unkeyed).clamp(earliest, self.unkeyed)
    }
}

impl Share {
    pub fn new(line: Digest, key: &str, pass: u64, now: Timestamp) -> Self {
        Self { line, key: key.into(), waiting: 0, pass, since: now }
    }

    pub fn is_keyed(&self) -> bool {
        !self.key.is_empty()
    }

    /// Makes the move of a session that has this `stride`.
    pub fn follow(&mut self, made: Move, stride: u32, front: Front, now: Timestamp) {
        let pass = match (made, self.is_keyed()) {
            // A stride behind the front, or a stream of new keys would keep the rest waiting.
            (Move::Join, true) if self.waiting == 0 => front.now() + u64::from(stride),
            (Move::TakeTurn, is_keyed) if is_keyed || front.keyed.is_some() => {
                self.pass + u64::from(stride)
            }
            _ => self.pass,
        };
        if pass != self.pass {
            self.pass = pass;
            self.since = now;
        }
        self.waiting = match made {
            Move::Join if self.is_keyed() => self.waiting + 1,
            _ => self.waiting.saturating_sub(1),
        };
    }
}

/// The order in which sessions would be served. A queue is a key's pass and its first sessions,
/// with their strides. Earlier queues win ties.
pub fn interleave<T>(queues: Vec<(u64, Vec<(T, u32)>)>) -> Vec<T> {
    let mut turns = Vec::new();
    for (mut pass, sessions) in queues {
        for (depth, (session, stride)) in sessions.into_iter().enumerate() {
            turns.push((pass, depth, session));
            pass += u64::from(stride);
        }
    }
    turns.sort_by_key(|(pass, depth, _)| (*pass, *depth));
    turns.into_iter().map(|(.., session)| session).collect()
}
