//! Winning the claim, and writing under it.

use std::time::Duration;

use serde_json::json;

use super::Change;
use crate::{
    id::{ClaimId, WorkerId},
    session::*,
    task::TaskTrigger,
    time::seconds,
};

impl Change {
    pub(super) fn claim(&mut self, bid: &Bid) -> Result<(), Refusal> {
        let Bid { id, ref by, lease_seconds, phase, late } = *bid;
        let session = &mut self.session;
        if by.lane != session.lane {
            return Err(Refusal::WrongLane);
        }
        by.require_sandbox(self.world.sandbox_required)?;
        if session.claim.is_some() {
            return Err(Refusal::AlreadyClaimed);
        }
        if !session.status.is_claimable() {
            return Err(session.hold.map_or(Refusal::NotClaimable(session.status), Refusal::Held));
        }
        let now = self.world.now;
        session.status = Status::Active;
        session.fence += 1;
        session.claim = Some(Claim {
            id,
            worker: by.worker,
            owner: by.owner,
            phase,
            triggers: by.triggers,
            claimed_at: now,
            lease_seconds,
            expires_at: now + seconds(lease_seconds),
            seen_at: now,
            silence_seconds: by.silence_seconds,
            deadline: None,
            follows_up: by.follows_up,
            tools_only: false,
            unannounced: false,
            last_batch: None,
        });
        session.ended_claim = None;
        if let (Lane::Environment(_), Some(run), false) = (session.lane, &mut session.run, late) {
            run.handout = Some(Handout::next(run, by));
        }
        self.allowed = by.triggers;
        match phase {
            Phase::Offered => {
                self.note(Fact::Offered { worker: by.worker, fence: self.session.fence })
            }
            _ => self.start_attempt(),
        }
        Ok(())
    }

    /// The holder begins work: the run's input is settled and its deadline starts.
    fn start_attempt(&mut self) {
        let now = self.world.now;
        let input = self.take_input();
        let session = &mut self.session;
        let (Some(claim), Some(run)) = (&mut session.claim, &mut session.run) else { return };
        claim.deadline = session.limits.turn_seconds.map(|limit| now + seconds(limit));
        (run.answered, run.summary, run.writing) = (false, None, None);
        (run.has_cost, run.estimated_micros, run.unpriced_tokens) = (false, 0, 0);
        run.said = run.said.filter(|_| session.has_loop);
        run.handout.iter_mut().for_each(|handout| handout.acknowledged_at = Some(now));
        if run.started_at.is_none() {
            run.started_at = Some(now);
            session.totals.runs_started += 1;
        }
        session.started_at.get_or_insert(now);
        (session.scheduling.retry_at, session.scheduling.start_by) = (None, None);
        let attempt = session.attempts + 1;
        let started =
            Fact::RunStarted { worker: claim.worker, fence: session.fence, attempt, input };
        self.note(started);
        self.trigger(TaskTrigger::Claimed);
    }

    pub(super) fn work(
        &mut self,
        holder: Holder,
        work: &Work,
        usage: Option<&Usage>,
    ) -> Result<(), Refusal> {
        let now = self.world.now;
        usage.iter().for_each(|usage| self.count(usage));
        // An earlier command of this change may have ended the claim.
        let claim = self.session.claim.as_mut().filter(|claim| claim.id == holder.0);
        let claim = claim.ok_or(Refusal::NotHolder)?;
        claim.seen_at = claim.seen_at.max(now);
        claim.unannounced = false;
        match work {
            Work::Start(lease_seconds) if claim.phase == Phase::Offered => {
                (claim.phase, claim.claimed_at) = (Phase::Starting, now);
                claim.set_lease(*lease_seconds, now);
                self.start_attempt();
            }
            Work::Enter(phase)
                if ![*phase, Phase::Offered, Phase::Stopping].contains(&claim.phase) =>
            {
                claim.phase = *phase;
                self.note(Fact::PhaseChanged { phase: *phase });
            }
            Work::Start(_) | Work::Enter(_) => {}
            Work::Renew(lease_seconds) => claim.renew(*lease_seconds, now),
            Work::Beat(lease_seconds) => {
                claim.set_lease(*lease_seconds, now);
                self.stamp_handout();
            }
            Work::Report(kind, body) => self.report(*kind, body.clone()),
            Work::Annotate { plan, external_url } => {
                if let Some(plan) = plan {
                    self.report(ActivityKind::PlanUpdated, Body::data(json!({ "plan": plan })));
                }
                if let Some(url) = external_url {
                    let body = Body::data(json!({ "externalUrl": url }));
                    self.report(ActivityKind::ExternalUrlUpdated, body);
                }
            }
            Work::Call(body, policy) => self.call_tool(body, *policy)?,
            Work::Batch(batch) => self.report_batch(holder, batch)?,
            Work::Summarize(summary) => {
                let seq = self.log_result(summary);
                self.session.notes.result = Some(seq);
                self.session.run.iter_mut().for_each(|run| run.summary = Some(seq));
            }
            Work::Acknowledge(seq) => self.acknowledge_messages(*seq),
            Work::PutOff(seq) => self.put_off_messages(*seq),
            Work::Attend => claim.tools_only = true,
            Work::Vouch => {
                let handout = self.session.run.iter_mut().flat_map(|run| &mut run.handout);
                handout.for_each(|handout| handout.vouched = true);
            }
            Work::Answer(call, body) => self.step(&Step::Answer(*call, body.clone()))?,
            Work::Rest => self.end_turn_unless_more(),
            Work::OpenFolder => self.session.folder_opened = Some(true),
            Work::Folder(step, body) => {
                self.session.folder_opened = Some(true);
                // A full log must not keep work from being saved.
                if self.session.head < MAX_EVENTS {
                    self.log(Fact::Folder { step: *step }, body.clone());
                }
            }
            Work::Adopt => {
                self.session.has_children = true;
                if self.session.budget_cents.is_some() {
                    self.warn("budget", "budget has no effect on subagents");
                }
            }
            Work::Pass { id, to, restarted } => self.pass(*id, to, *restarted)?,
            Work::Drain { failed } => self.drain(*failed),
            Work::End(outcome) => self.end(outcome, ClaimEnd::Finished),
        }
        // A run that is over, or all but over, keeps its outcome.
        if usage.is_some()
            && self.session.claim.as_ref().is_some_and(|claim| claim.phase != Phase::Finalizing)
        {
            self.stop_if_over_budget();
        }
        Ok(())
    }

    fn stamp_handout(&mut self) {
        let now = self.world.now;
        if let Some(handout) = self.session.run.as_mut().and_then(|run| run.handout.as_mut()) {
            // The time is the token, so it must differ from the last.
            let token =
                handout.last_beat.map_or(now, |last| now.max(last + Duration::from_millis(1)));
            handout.first_beat.get_or_insert(token);
            handout.last_beat = Some(token);
        }
    }

    fn pass(&mut self, id: ClaimId, to: &Claimant, restarted: bool) -> Result<(), Refusal> {
        let session = &mut self.session;
        let (Some(claim), Some(run)) = (&mut session.claim, &mut session.run) else {
            return Ok(());
        };
        if to.lane != session.lane {
            return Err(Refusal::WrongLane);
        }
        let from = claim.worker;
        (claim.id, claim.worker, claim.owner) = (id, to.worker, to.owner);
        (claim.triggers, claim.silence_seconds) = (to.triggers, to.silence_seconds);
        claim.set_lease(claim.lease_seconds, self.world.now);
        claim.unannounced = !restarted;
        claim.last_batch = None;
        session.fence += 1;
        if let Some(last) = run.handout {
            let Handout { number, owner, owners, worker, contested, .. } = Handout::next(run, to);
            let contested = if restarted { last.contested } else { contested };
            run.handout =
                Some(Handout { number, owner, owners, worker, contested, vouched: false, ..last });
        }
        self.note(Fact::Transferred { from, worker: to.worker, fence: self.session.fence });
        Ok(())
    }

    pub(super) fn withdraw(&mut self, worker: WorkerId) {
        match self.session.claim.as_ref().filter(|claim| claim.worker == worker) {
            Some(claim) if claim.phase == Phase::Offered => self.lapse(Lapse::LeaseExpired),
            Some(_) => self.end(&Outcome::HandedBack(None), ClaimEnd::Released),
            None => {}
        }
    }
}
