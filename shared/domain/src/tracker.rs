//! What Linear and GitHub have in common.

use std::time::Duration;

use crate::audit::{Actor, ActorKind};

/// Each has a queue and a function of its own, so that one's outage does not hold up the other.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Tracker {
    Linear,
    GitHub,
}

impl Tracker {
    pub fn name(self) -> &'static str {
        match self {
            Self::Linear => "linear",
            Self::GitHub => "github",
        }
    }

    pub fn actor(self) -> Actor {
        Actor::new(ActorKind::Tracker, self.name())
    }
}

/// The wait after this many failures in a row: a second, doubling to ten minutes.
pub fn back_off(failures: u32) -> Duration {
    Duration::from_secs((1 << failures.saturating_sub(1).min(10)).min(600))
}
