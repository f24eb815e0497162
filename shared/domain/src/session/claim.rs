//! The lease that lets one worker run a session.

use std::{ops::RangeInclusive, time::Duration};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Lane, Refusal};
use crate::{
    id::{ClaimId, Digest, WorkerId},
    task::TriggerSet,
    time::{Timestamp, seconds},
};

pub const DEFAULT_LEASE_SECONDS: u32 = 900;
pub const LEASE_SECONDS: RangeInclusive<u32> = 1..=43_200;
/// How long a holder has to confirm a stop before the run is ended without it.
pub const STOP_GRACE: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = ClaimPhase)]
pub enum Phase {
    /// Handed to a worker that has not acknowledged it.
    Offered,
    Starting,
    Running,
    Finalizing,
    /// Asked to stop; the holder drains and confirms.
    Stopping,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Claim {
    pub id: ClaimId,
    pub worker: WorkerId,
    /// The credential that the worker acts under.
    pub owner: Digest,
    pub phase: Phase,
    pub triggers: TriggerSet,
    pub claimed_at: Timestamp,
    pub lease_seconds: u32,
    pub expires_at: Timestamp,
    /// The holder's last known sign of life.
    pub seen_at: Timestamp,
    /// Silence this long ends the claim. Absent if the worker had sent no heartbeat when it
    /// claimed: it was promised the whole lease.
    pub silence_seconds: Option<u32>,
    /// Ends the run however faithfully the holder renews.
    pub deadline: Option<Timestamp>,
    /// The holder counts on a further run for a message that it was not given, even in a session
    /// that is no conversation.
    #[serde(default)]
    pub follows_up: bool,
    /// The holder runs an outside loop's tools, and no agent.
    #[serde(default)]
    pub tools_only: bool,
    /// It was handed to a worker that has not yet heard of it.
    #[serde(default)]
    pub unannounced: bool,
    /// The number of the holder's last [`Batch`](super::Batch), and a hash of its contents.
    #[serde(default)]
    pub last_batch: Option<(u32, u32)>,
}

impl Claim {
    /// When the claim ends unless the holder is heard from.
    pub fn valid_until(&self) -> Timestamp {
        [self.silent_at(), self.deadline].into_iter().flatten().fold(self.expires_at, Ord::min)
    }

    pub fn silent_at(&self) -> Option<Timestamp> {
        self.silence_seconds.map(|silence| self.seen_at + seconds(silence))
    }

    /// Rounded down: a holder that trusts it is never outlived by its claim.
    pub fn valid_for_seconds(&self, now: Timestamp) -> u64 {
        self.valid_until().since(now).as_secs()
    }

    /// A renewal only ever extends, because the holder may have missed this reply.
    pub(super) fn renew(&mut self, lease_seconds: Option<u32>, now: Timestamp) {
        let lease_seconds = lease_seconds.unwrap_or(self.lease_seconds);
        if now + seconds(lease_seconds) >= self.expires_at {
            self.set_lease(lease_seconds, now);
        }
    }

    pub(super) fn set_lease(&mut self, lease_seconds: u32, now: Timestamp) {
        (self.lease_seconds, self.expires_at) = (lease_seconds, now + seconds(lease_seconds));
    }
}

/// A worker, as the claim rules see it.
#[derive(Debug, Clone, PartialEq)]
pub struct Claimant {
    pub worker: WorkerId,
    pub owner: Digest,
    pub lane: Lane,
    pub sandboxed: bool,
    pub triggers: TriggerSet,
    pub silence_seconds: Option<u32>,
    pub follows_up: bool,
}

impl Claimant {
    pub fn require_sandbox(&self, required: bool) -> Result<(), Refusal> {
        if required && !self.sandboxed { Err(Refusal::SandboxRequired) } else { Ok(()) }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum ClaimEnd {
    Expired,
    Replaced,
    Cancelled,
    Released,
    Finished,
}
