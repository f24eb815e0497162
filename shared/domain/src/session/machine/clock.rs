//! What happens to a session without anyone asking. Every command applies this first, so
//! safety never waits for a timer.

use std::time::Duration;

use super::{Change, endings::Ending};
use crate::{
    agent::AgentState,
    session::{
        Claim, ClaimEnd, Dependencies, Fact, Hold, Lapse, Outcome, Phase, Status, YieldReason,
    },
    time::Timestamp,
};

/// A held session is woken by whatever held it. It also looks for itself, at ever longer
/// intervals between these two, in case that wake-up read an index that was behind.
const FIRST_LOOK: Duration = Duration::from_secs(10);
const RAREST_LOOK: Duration = Duration::from_hours(1);

impl Change {
    pub(super) fn catch_up(&mut self) {
        if self.session.status.is_finished() {
            return;
        }
        if self.world.agent == AgentState::Deleted {
            return self.cancel(Some("the session's agent was deleted".into()));
        }
        if self.world.environment_deleted {
            return self.cancel(Some("the session's environment was deleted".into()));
        }
        if self.world.parent_cancelled {
            return self.cancel(None);
        }
        if let Some(cause) = self.lapse_cause() {
            self.lapse(cause);
        }
        let now = self.world.now;
        self.abandon_calls(
            |wait| wait.until.is_some_and(|until| until <= now),
            "no result came in time",
        );
        if self.session.is_waiting() {
            self.review_wait();
        }
    }

    fn lapse_cause(&mut self) -> Option<Lapse> {
        let claim = self.session.claim.as_mut()?;
        claim.seen_at = claim.seen_at.max(self.world.holder_seen.unwrap_or_default());
        match claim.valid_until() {
            end if self.world.now < end => None,
            end if Some(end) == claim.deadline => Some(Lapse::Deadline),
            end if end == claim.expires_at => Some(Lapse::LeaseExpired),
            _ => Some(Lapse::WorkerSilent),
        }
    }

    pub(super) fn lapse(&mut self, cause: Lapse) {
        if let Some(reason) = self.session.stop_reason() {
            return self
                .end(&Outcome::of_leaving(reason == YieldReason::Error), ClaimEnd::Cancelled);
        }
        let Some(claim) = self.end_claim(ClaimEnd::Expired) else { return };
        let lapsed = Fact::Lapsed { worker: claim.worker, fence: self.session.fence, cause };
        if self.session.status == Status::AwaitingInput {
            self.note(lapsed);
        } else if claim.phase == Phase::Offered {
            self.enqueue();
            self.note(lapsed);
        } else if cause == Lapse::Deadline {
            self.end_run(Ending::new(YieldReason::DeadlineExceeded));
        } else {
            self.spend_attempt(lapsed);
        }
    }

    fn spend_attempt(&mut self, lapsed: Fact) {
        self.session.attempts += 1;
        let attempts = self.session.attempts;
        if attempts >= self.session.max_attempts {
            self.note(lapsed);
            let error = format!("the lease expired on the last of {attempts} allowed attempts");
            return self.end_run(Ending::error(error));
        }
        self.session.status = Status::Stale;
        self.note(lapsed);
        if self.hold().is_none() {
            self.note(Fact::Queued);
        }
    }

    fn review_wait(&mut self) {
        match self.world.dependencies {
            Dependencies::Broken(id) => {
                return self.cancel(Some(format!("its dependency {id} did not complete")));
            }
            Dependencies::Met => self.session.scheduling.has_dependencies = false,
            Dependencies::Waiting(_) => {}
        }
        if let Some(deadline) =
            self.session.scheduling.start_by.filter(|deadline| *deadline <= self.world.now)
        {
            return self.cancel(Some(format!("no worker started it by its startBy, {deadline}")));
        }
        if self.hold() != self.session.hold {
            self.requeue();
        }
    }

    /// Sets when to look again. A time that is merely early is kept, which saves index writes.
    pub(super) fn arm(&mut self) {
        let now = self.world.now;
        let armed = self.session.check_at.filter(|armed| now < *armed);
        self.session.check_at = self.next_check().map(|next| armed.map_or(next, |at| at.min(next)));
    }

    fn next_check(&self) -> Option<Timestamp> {
        let session = &self.session;
        let now = self.world.now;
        if session.deleted {
            // Until its items have been removed.
            return Some(now + FIRST_LOOK);
        }
        let timeout = session.calls.iter().filter_map(|call| call.wait.as_ref()?.until).min();
        if session.claim.is_some() || timeout.is_some() {
            return session.claim.iter().map(Claim::valid_until).chain(timeout).min();
        }
        let look = now + (now.since(session.updated_at) * 4).clamp(FIRST_LOOK, RAREST_LOOK);
        let release = session.hold.and_then(|hold| match hold {
            Hold::NotBefore => session.scheduling.not_before,
            Hold::RetryBackoff => session.scheduling.retry_at,
            Hold::Budget { until, .. } => Some(until.min(look)),
            _ => Some(look),
        });
        [release, session.scheduling.start_by.filter(|_| session.is_waiting())]
            .into_iter()
            .flatten()
            .min()
    }
}
