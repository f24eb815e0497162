//! Telling a broken worker from a bad session, so that neither ruins the backlog.
//!
//! A crash could be the fault of either. The first session to crash pays for it. If another
//! crashes with no sound run in between, the worker is the likelier cause: it hands that session
//! back, rests, and then tries one that it has not handed back. A sound run clears its name.
//! A session that keeps crashing pays in the end, or it would run for ever.

use std::{
    collections::HashMap,
    sync::{Mutex, MutexGuard},
    time::Duration,
};

use tokio::time::Instant;

/// Each rest is twice as long as the one before.
const FIRST_REST: Duration = Duration::from_secs(15);
const LONGEST_REST: Duration = Duration::from_mins(5);
const FREE_CRASHES: u32 = 2;

#[derive(Default)]
pub struct Health(Mutex<Doubts>);

/// What has gone wrong since the last sound run.
#[derive(Default)]
struct Doubts {
    first_to_crash: Option<String>,
    handed_back: HashMap<String, u32>,
    rest: Option<Rest>,
}

#[derive(Clone)]
pub struct Rest {
    pub length: Duration,
    pub until: Instant,
    pub why: String,
}

impl Health {
    fn doubts(&self) -> MutexGuard<'_, Doubts> {
        crate::locks::lock(&self.0)
    }

    pub fn ran_soundly(&self) {
        *self.doubts() = Doubts::default();
    }

    /// Whether a crash counts against `session`, and not against the worker.
    pub fn may_charge(&self, session: &str) -> bool {
        let mut doubts = self.doubts();
        let has_had_its_chances = doubts.handed_back.get(session) >= Some(&FREE_CRASHES);
        has_had_its_chances
            || (doubts.rest.is_none()
                && doubts.first_to_crash.get_or_insert(session.into()) == session)
    }

    pub fn hand_back(&self, session: &str, why: &str, now: Instant) {
        let mut doubts = self.doubts();
        *doubts.handed_back.entry(session.into()).or_default() += 1;
        let length = match &doubts.rest {
            // Runs that fail side by side earn one rest between them.
            Some(rest) if now < rest.until => return,
            Some(rest) => LONGEST_REST.min(rest.length * 2),
            None => FIRST_REST,
        };
        doubts.rest = Some(Rest { length, until: now + length, why: why.into() });
    }

    /// The last rest, whether or not it is over, while the worker is in doubt.
    pub fn rest(&self) -> Option<Rest> {
        self.doubts().rest.clone()
    }

    pub fn has_handed_back(&self, session: &str) -> bool {
        self.doubts().handed_back.contains_key(session)
    }
}

#[test]
fn only_the_first_of_several_crashing_sessions_pays_and_rests_grow_until_a_sound_run() {
    let health = Health::default();
    assert!(health.may_charge("a") && health.may_charge("a") && !health.may_charge("b"));

    let mut now = Instant::now();
    let mut rests = Vec::new();
    for _ in 0..7 {
        health.hand_back("b", "it crashed", now);
        health.hand_back("c", "it crashed", now);
        let rest = health.rest().unwrap();
        now = rest.until;
        rests.push(rest.length.as_secs());
    }
    assert_eq!(rests, [15, 30, 60, 120, 240, 300, 300]);
    assert!(!health.may_charge("a") && health.has_handed_back("c"));
    assert!(health.may_charge("b"));

    health.ran_soundly();
    assert!(health.may_charge("b") && health.rest().is_none() && !health.has_handed_back("c"));
}
