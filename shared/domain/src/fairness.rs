//! Sharing a line between fairness keys, by stride scheduling.
//!
//! A **line** is the sessions of one priority that wait for one thing: a lane's workers, a
//! launcher's slots or a concurrency key's. Each key in it has a [`Share`], whose **pass** rises
//! by a stride at each turn that it takes. The lowest pass goes next. A stride is the inverse of
//! a weight, so a key of weight 3 takes three turns while one of weight 1 takes one.
//!
//! Only a turn costs anything, so a session that is cancelled or held back leaves no debt. A key
//! that comes to the line starts at its front, so it has no credit for the time that it was away.

use serde::{Deserialize, Serialize};

use crate::{
    id::{Digest, SessionId},
    session::{Hold, Session},
    time::Timestamp,
};

pub const WEIGHTS: std::ops::RangeInclusive<f64> = 0.001..=1000.0;
/// The stride of weight 1, which is also that of the sessions with no key.
const UNIT: u32 = 1_000_000;
/// A share that has nothing to give may fall this far behind before a reader moves it up.
const MOST_LAG: u64 = 8 * UNIT as u64;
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
/// The share with the empty key serves all the sessions that have none. They are not counted, and
/// their pass moves only while a key waits, so that they cost nothing where no key is used.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Share {
    pub line: Digest,
    pub key: String,
    pub waiting: u64,
    pub pass: u64,
    /// How far its pass last moved.
    pub stride: u32,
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

impl Session {
    /// How it has left the line that it was in, if it was in one: a claim or a concurrency key's
    /// slot is a turn. `None` if its status and hold are as before, so that it is in no other line.
    pub fn exit_from(&self, before: Option<&Self>) -> Option<Move> {
        let Some(before) = before else { return Some(Move::Leave) };
        if (before.status, before.hold) == (self.status, self.hold) {
            return None;
        }
        let is_claimed = before.fence < self.fence;
        let got_slot = before.hold == Some(Hold::ConcurrencyLimit) && self.status.is_claimable();
        Some(if is_claimed || got_slot { Move::TakeTurn } else { Move::Leave })
    }
}

/// Who waits in a line.
#[derive(Debug, Clone, Copy, Default)]
pub struct Front {
    /// The pass and the stride of the key that is next, if any key waits.
    pub keyed: Option<(u64, u32)>,
    /// Whether sessions with no key wait beside it.
    pub has_unkeyed: bool,
}

impl Front {
    /// The pass and the stride of the share that is next. `unkeyed` is that share's pass.
    fn next(self, unkeyed: u64) -> (u64, u32) {
        let keyed = self.keyed.filter(|(pass, _)| !self.has_unkeyed || *pass <= unkeyed);
        keyed.unwrap_or((unkeyed, UNIT))
    }
}

impl Share {
    pub fn new(line: Digest, key: &str, pass: u64, now: Timestamp) -> Self {
        Self { line, key: key.into(), waiting: 0, pass, stride: UNIT, since: now }
    }

    pub fn is_keyed(&self) -> bool {
        !self.key.is_empty()
    }

    /// Whether [`Self::follow`] depends on its `front`.
    pub fn needs_front(&self, made: Move) -> bool {
        !self.is_keyed() || (made == Move::Join && self.waiting == 0)
    }

    /// Where it starts when it comes to the line. If it has missed no turn it goes on as before,
    /// so a key that queues one session at a time keeps its weight. Otherwise it starts a little
    /// behind the front, or a stream of new keys would keep the rest waiting.
    fn start(&self, stride: u32, (next, its_stride): (u64, u32)) -> u64 {
        let last = next.saturating_sub(its_stride.into());
        let is_recent = last < self.pass && self.pass <= next + u64::from(stride);
        if is_recent { self.pass } else { next + u64::from(stride.min(UNIT) / 2) }
    }

    /// Whether a share at `pass` that has nothing to give, as when its sessions cannot be read,
    /// must be moved up to `front`. Newcomers would otherwise start beside it, with credit.
    pub fn is_left_behind(pass: u64, front: u64) -> bool {
        pass + MOST_LAG < front
    }

    /// Makes the move of a session that has this `stride`. `unkeyed` is that share's pass.
    pub fn follow(
        &mut self,
        made: Move,
        stride: u32,
        (front, unkeyed): (Front, u64),
        now: Timestamp,
    ) {
        let has_rivals = self.is_keyed() || front.keyed.is_some();
        let was_away = if self.is_keyed() { self.waiting == 0 } else { !front.has_unkeyed };
        let pass = match made {
            Move::Join if has_rivals && was_away => self.start(stride, front.next(unkeyed)),
            Move::TakeTurn if has_rivals => self.pass + u64::from(stride),
            _ => self.pass,
        };
        if pass != self.pass {
            self.pass = pass;
            self.stride = stride;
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
