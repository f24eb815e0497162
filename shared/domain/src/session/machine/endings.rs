//! How a claim, a run and a session end.

use super::Change;
use crate::{
    session::{scheduling::backoff, *},
    task::TaskTrigger,
};

/// A run that has been handed out this often and is declined again spends an attempt.
const FREE_DECLINES: u32 = 5;

/// How a run is to end.
pub(super) struct Ending {
    pub reason: YieldReason,
    pub result: Option<Seq>,
    pub error: Option<String>,
}

impl Ending {
    pub fn new(reason: YieldReason) -> Self {
        let error = match reason {
            YieldReason::BudgetExceeded => Some("the session has used up its token limit"),
            YieldReason::DeadlineExceeded => Some("the run took longer than its time limit"),
            YieldReason::MaxTurns => Some("the session has had as many runs as its limit allows"),
            _ => None,
        };
        Self { reason, result: None, error: error.map(Into::into) }
    }

    pub fn error(message: String) -> Self {
        Self { reason: YieldReason::Error, result: None, error: Some(message) }
    }
}

impl Change {
    /// The one way in which a claim's work ends, whoever ends it.
    pub(super) fn end(&mut self, outcome: &Outcome, how: ClaimEnd) {
        let result = match outcome {
            Outcome::Result(Some(body)) | Outcome::Question(Some(body)) => {
                Some(self.log_result(body))
            }
            _ => None,
        };
        let outcome = self.correct(outcome.clone());
        let has_spoken = self
            .session
            .run
            .as_ref()
            .is_some_and(|run| run.said.is_some() || run.summary.is_some());
        if matches!(outcome, Outcome::Result(_)) && (result.is_some() || has_spoken) {
            self.warn_of_unreported_use();
        }
        if matches!(outcome, Outcome::Result(_)) && self.session.folder_opened == Some(false) {
            let text = "repositories, setup and checkpoints have no effect with this worker; use \
                        leasehold worker";
            self.warn("repositories", text);
        }
        let is_kept = matches!(outcome, Outcome::Question(_)) && !self.session.conversation;
        let is_released = is_kept || matches!(outcome, Outcome::HandedBack(_));
        let claim = self.end_claim(if is_released { ClaimEnd::Released } else { how });
        // A stop from outside outranks whatever the holder says.
        if let Some(reason) = self.session.stop_reason().filter(|reason| !is_own(*reason)) {
            return self.end_run(Ending { result, ..Ending::new(reason) });
        }
        let Some(claim) = claim else { return };
        let question = result.or(self.session.notes.question);
        match outcome {
            Outcome::Result(_)
                if !self.session.conversation && claim.follows_up && self.has_more_to_do() =>
            {
                self.close_run(
                    Status::Idle,
                    Ending { result, ..Ending::new(YieldReason::Completed) },
                );
                self.next_run();
            }
            Outcome::Result(_) => {
                self.end_run(Ending { result, ..Ending::new(YieldReason::Completed) })
            }
            // This session's one run stays open for the answer.
            Outcome::Question(_) if is_kept => {
                self.ask(question);
                self.hand_back(&claim);
            }
            Outcome::Question(_) => {
                self.end_run(Ending { result: question, ..Ending::new(YieldReason::NeedsInput) })
            }
            Outcome::Failure { error, retryable } => self.fail_attempt(error, retryable),
            Outcome::Stopped => self.end_run(Ending::new(YieldReason::Cancelled)),
            Outcome::HandedBack(_) => self.hand_back(&claim),
        }
    }

    /// The outcome, in the light of what the holder could not know.
    fn correct(&self, outcome: Outcome) -> Outcome {
        let session = &self.session;
        let has_answered =
            !session.has_loop && session.open_run().is_some_and(|run| run.said.is_some());
        let tools_only =
            !has_answered && session.claim.as_ref().is_some_and(|claim| claim.tools_only);
        let answered =
            session.status == Status::Active && session.open_run().is_some_and(|run| run.answered);
        match outcome {
            // An outside loop's call is still to be run.
            Outcome::Result(_) if session.calls.iter().any(|call| call.wait.is_none()) => {
                Outcome::HandedBack(None)
            }
            Outcome::Result(None) | Outcome::Failure { .. }
                if session.turn == Some(Turn::Interrupted) =>
            {
                Outcome::Stopped
            }
            Outcome::Result(None) if tools_only && session.turn != Some(Turn::Ended) => self
                .correct(Outcome::HandedBack(Some(
                    "they only run tools, and no turn has ended".into(),
                ))),
            // The answer has crossed with the question, or is due from a tool.
            Outcome::Question(None) if answered || self.session.is_parked() => {
                Outcome::HandedBack(None)
            }
            // Work that every worker declines must not circle for ever.
            Outcome::HandedBack(Some(why))
                if session.handout().is_some_and(|it| it.number > FREE_DECLINES) =>
            {
                Outcome::Failure {
                    error: format!("workers keep declining it: {why}"),
                    retryable: true,
                }
            }
            outcome => outcome,
        }
    }

    fn has_more_to_do(&self) -> bool {
        self.session.unread.is_some() && self.spent_limit().is_none()
    }

    /// It spends no attempt.
    fn hand_back(&mut self, claim: &Claim) {
        self.session.run.iter_mut().for_each(|run| run.stop = None);
        if self.session.status != Status::AwaitingInput {
            self.enqueue();
        }
        self.note(Fact::Released { worker: claim.worker, fence: self.session.fence });
    }

    fn fail_attempt(&mut self, error: String, retryable: bool) {
        self.session.run.iter_mut().for_each(|run| run.stop = None);
        self.session.calls.retain(|call| call.wait.is_none());
        self.session.attempts += u32::from(retryable);
        let attempts = self.session.attempts;
        if !retryable || attempts >= self.session.max_attempts {
            return self.end_run(Ending::error(error));
        }
        self.session.scheduling.retry_at =
            Some(self.world.now + backoff(attempts, self.world.jitter));
        self.enqueue();
        self.session.notes.error =
            Some(self.log(Fact::AttemptFailed { attempts }, Body::text(error)));
    }

    pub(super) fn abandon(&mut self, error: &str) {
        if self.session.claim.is_some() {
            self.end(
                &Outcome::Failure { error: error.into(), retryable: false },
                ClaimEnd::Expired,
            );
        } else if self.session.is_waiting() {
            self.end_run(Ending::error(error.into()));
        }
    }

    /// A stop from outside: a person's, or a limit's.
    pub(super) fn stop(&mut self, reason: YieldReason, force: bool) {
        let Some(run) = self.session.run.as_mut().filter(|run| run.end.is_none()) else {
            // Between runs there are only subagents to stop. The event takes that to the outbox.
            let reaches =
                reason == YieldReason::BudgetExceeded || !self.session.status.is_finished();
            if reaches && self.session.has_children && self.session.cut_off < self.session.fence {
                self.session.cut_off = self.session.fence;
                self.note(Fact::StopRequested);
            }
            return;
        };
        let (_, standing) = run.stop.get_or_insert((self.world.now, reason));
        if is_own(*standing) {
            *standing = reason;
        }
        let how = if *standing == YieldReason::Cancelled {
            ClaimEnd::Cancelled
        } else {
            ClaimEnd::Finished
        };
        match &self.session.claim {
            Some(claim) if !force && claim.phase != Phase::Offered => self.wind_down(),
            _ => self.end(&Outcome::Stopped, how),
        }
    }

    pub(super) fn stop_if_over_budget(&mut self) {
        if self.spent_limit() == Some(YieldReason::BudgetExceeded) {
            self.stop(YieldReason::BudgetExceeded, false);
        }
    }

    /// The holder's own stop.
    pub(super) fn drain(&mut self, failed: bool) {
        let reason = if failed { YieldReason::Error } else { YieldReason::Completed };
        self.session
            .run
            .iter_mut()
            .for_each(|run| _ = run.stop.get_or_insert((self.world.now, reason)));
        self.wind_down();
    }

    fn wind_down(&mut self) {
        let claim = self.session.claim.as_mut();
        let Some(claim) = claim.filter(|claim| claim.phase != Phase::Stopping) else { return };
        claim.phase = Phase::Stopping;
        claim.deadline = claim.deadline.into_iter().chain([self.world.now + STOP_GRACE]).min();
        // Nobody is to answer a run that is stopping: a message now is for the next.
        self.session.status = Status::Active;
        self.session.calls.retain(|call| call.wait.is_none());
        self.note(Fact::StopRequested);
    }

    pub(super) fn end_claim(&mut self, how: ClaimEnd) -> Option<Claim> {
        let claim = self.session.claim.take()?;
        self.session.ended_claim = Some((claim.id, how));
        if let Some(run) = self.session.run.as_mut().filter(|_| claim.phase != Phase::Offered) {
            let held = self.world.now.min(claim.valid_until()).since(claim.claimed_at);
            let held_ms = u64::try_from(held.as_millis()).unwrap_or(0);
            run.active_ms += held_ms;
            self.session.totals.active_ms += held_ms;
        }
        Some(claim)
    }

    /// Ends the open run. A conversation then goes on with any message that came meanwhile.
    pub(super) fn end_run(&mut self, mut ending: Ending) {
        use YieldReason as Why;
        let Session { limits, totals, .. } = &self.session;
        if ending.reason == Why::BudgetExceeded && limits.is_cost_reached(totals) {
            ending.error = Some("the session has used up its cost limit".into());
        } else if ending.reason == Why::BudgetExceeded && limits.tokens.is_none() {
            ending.error = Some("the session has used up its budget".into());
        }
        let (status, trigger) = match (ending.reason, self.session.conversation) {
            (Why::Error, _) => (Status::Error, Some(TaskTrigger::RetriesExhausted)),
            (Why::NeedsInput, _) => (Status::AwaitingInput, Some(TaskTrigger::AwaitingInput)),
            (Why::Completed, true) => (Status::Idle, Some(TaskTrigger::Completed)),
            (Why::Completed, false) => (Status::Complete, Some(TaskTrigger::Completed)),
            (_, true) => (Status::Idle, None),
            (Why::Cancelled, false) => (Status::Cancelled, None),
            (_, false) => (Status::Error, Some(TaskTrigger::RetriesExhausted)),
        };
        self.close_run(status, ending);
        if let Some(trigger) = trigger {
            self.trigger(trigger);
        }
        if !status.is_finished() && self.session.unread.is_some() {
            self.next_run();
            self.resume_turn();
        }
    }

    fn close_run(&mut self, status: Status, Ending { reason, result, error }: Ending) {
        if self.session.run.as_ref().is_some_and(|run| run.started_at.is_none()) {
            // The messages that queued this run end with it.
            self.take_input();
        }
        let session = &mut self.session;
        let Some(run) = &mut session.run else { return };
        // A one-shot session's further run adds to its result, and may have nothing to add.
        let earlier = session.notes.result.filter(|_| !session.conversation && run.number > 1);
        let said = run.said.map(|(seq, _)| seq).filter(|_| reason == YieldReason::Completed);
        let result = result.or(run.summary).or(said).or(earlier);
        let error_seq = error.as_ref().map(|_| session.head + 1);
        let attempts = session.attempts;
        run.end = Some(RunEnd { at: self.world.now, reason, attempts, result, error: error_seq });
        self.runs.retain(|listed| listed.number != run.number);
        self.runs.push(run.clone());
        session.status = status;
        if matches!(reason, YieldReason::Cancelled | YieldReason::BudgetExceeded)
            && session.has_children
        {
            session.cut_off = session.fence;
        }
        (session.notes.result, session.notes.error) = (result, error_seq);
        session.notes.question = result;
        let fact = Fact::RunEnded { reason, result, usage: run.usage };
        self.log(fact, Body { text: error, data: None });
        self.session.calls.clear();
        match reason {
            _ if status.is_finished() => {}
            YieldReason::Completed => self.end_turn_unless_more(),
            _ => self.end_turn(),
        }
    }

    /// Ends the session at once. `why` is given when no person asked for it.
    pub(super) fn cancel(&mut self, why: Option<String>) {
        self.end_claim(ClaimEnd::Cancelled);
        if self.session.open_run().is_some() {
            let ending = Ending { error: why, ..Ending::new(YieldReason::Cancelled) };
            self.close_run(Status::Cancelled, ending);
        } else {
            self.session.status = Status::Cancelled;
            self.session.notes.error = why.as_ref().map(|_| self.session.head + 1);
            self.log(Fact::Cancelled, Body { text: why, data: None });
        }
    }

    pub(super) fn archive(&mut self) {
        if self.session.archived_at.is_some() {
            return;
        }
        if self.session.open_run().is_some() {
            self.cancel(None);
        } else if !self.session.status.is_finished() {
            self.session.status = Status::Complete;
        }
        self.session.archived_at = Some(self.world.now);
        self.note(Fact::Archived);
    }
}

/// Whether a stop with this reason is the holder's own.
fn is_own(reason: YieldReason) -> bool {
    matches!(reason, YieldReason::Completed | YieldReason::Error)
}
