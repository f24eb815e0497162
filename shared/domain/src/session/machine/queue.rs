//! How a run comes to wait for a worker, and what holds it back.

use super::{Change, endings::Ending};
use crate::{agent::AgentState, launch, session::*};

impl Change {
    pub(super) fn hold(&self) -> Option<Hold> {
        let Self { session: Session { scheduling, lane, .. }, world, .. } = self;
        let is_new = self.session.open_run().is_none_or(|run| run.started_at.is_none());
        let ahead = |time: Option<_>| time.is_some_and(|time| world.now < time);
        match world.dependencies {
            Dependencies::Waiting(id) | Dependencies::Broken(id) => Some(Hold::Dependency(id)),
            _ if ahead(scheduling.not_before) => Some(Hold::NotBefore),
            _ if ahead(scheduling.retry_at) => Some(Hold::RetryBackoff),
            _ if world.agent != AgentState::Running => Some(Hold::AgentPaused),
            _ if world.sandbox_required && matches!(lane, Lane::Environment(_)) => {
                Some(Hold::SandboxRequired)
            }
            _ if self.session.restricted && !world.enforces_restrictions => Some(Hold::Unenforced),
            // A run that has begun goes on, so that what it has cost is not wasted.
            _ if world.budget_hold.is_some() && is_new => world.budget_hold,
            _ if !world.slot_free => Some(Hold::ConcurrencyLimit),
            Dependencies::Met => None,
        }
    }

    /// Makes the session queued, or pending if something holds it back. The caller logs why.
    pub(super) fn enqueue(&mut self) {
        self.session.hold = self.hold();
        self.session.status = self.session.hold.map_or(Status::Queued, |_| Status::Pending);
    }

    pub(super) fn requeue(&mut self) {
        self.enqueue();
        let held = |hold: Hold| Fact::Held { reason: hold.reason().into() };
        self.note(self.session.hold.map_or(Fact::Queued, held));
    }

    /// The log is told of a delay once, however long it lasts.
    pub(super) fn note_launch(&mut self, report: Option<launch::Report>, body: &Body) {
        let delay = report.and_then(launch::Report::delay);
        if delay.is_some()
            && (delay == self.session.launch_delay || !self.session.status.is_claimable())
        {
            return;
        }
        self.session.launch_delay = delay;
        if let Some(report) = report.filter(|_| self.session.head < MAX_EVENTS) {
            self.log(Fact::Launch(report), body.clone());
        }
    }

    pub(super) fn open_run(&mut self) {
        let was_cut =
            matches!(self.session.ended_claim, Some((_, ClaimEnd::Expired | ClaimEnd::Cancelled)));
        let changed_hands =
            self.session.handout().is_some_and(|last| last.contested && last.number > 1);
        let run = Run {
            number: self.session.run.as_ref().map_or(1, |last| last.number + 1),
            queued_at: self.world.now,
            started_at: None,
            input: None,
            usage: None,
            active_ms: 0,
            stop: None,
            end: None,
            answered: false,
            handout: None,
            summary: None,
            follows_loss: was_cut || changed_hands,
            said: None,
            writing: None,
            has_cost: false,
            estimated_micros: 0,
            unpriced_tokens: 0,
        };
        self.runs.push(run.clone());
        self.session.run = Some(run);
        self.session.attempts = 0;
        self.session.scheduling.retry_at = None;
    }

    /// Queues a run for the unread messages. If a limit has been reached it ends unstarted.
    pub(super) fn next_run(&mut self) {
        self.open_run();
        match self.spent_limit() {
            Some(reason) => self.end_run(Ending::new(reason)),
            None => self.requeue(),
        }
    }

    /// The limit that allows no further run, if there is one.
    pub(super) fn spent_limit(&self) -> Option<YieldReason> {
        let Session { limits, totals, budget_cents, .. } = &self.session;
        if limits.tokens.is_some_and(|limit| totals.tokens() >= limit)
            || limits.is_cost_reached(totals)
            || budget_cents
                .is_some_and(|budget| totals.own_micros() >= budget.saturating_mul(10_000))
        {
            return Some(YieldReason::BudgetExceeded);
        }
        limits.turns.filter(|turns| totals.runs_started >= *turns).map(|_| YieldReason::MaxTurns)
    }

    /// Gives the open run every message so far.
    pub(super) fn take_input(&mut self) -> (Seq, Seq) {
        let Session { run, unread, head, .. } = &mut self.session;
        let first = run.as_ref().and_then(|run| run.input).map(|(first, _)| first);
        let input = (first.or(*unread).unwrap_or(*head), *head);
        *unread = None;
        if let Some(run) = run {
            run.input = Some(input);
        }
        input
    }
}
