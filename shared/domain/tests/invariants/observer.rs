//! What somebody who saw every request and reply would know, and the invariants in those terms.
//! A verdict begins with the number of the invariant that was broken.

use std::hash::{Hash, Hasher};

use leasehold_domain::{
    agent::AgentState, folder::Folder, id::ObjectId, session::*, time::Timestamp,
};

use crate::{
    Verdict, ensure,
    moves::{Act, Move},
};

/// A request that was not refused.
pub struct Seen<'a> {
    pub made: &'a Move,
    pub world: &'a World,
    pub before: &'a Session,
    pub decision: &'a Decision,
    pub folder: &'a Folder,
}

impl Seen<'_> {
    /// The session as it would be with no request.
    fn due(&self) -> Session {
        decide(self.before, &Command::Check, self.world).unwrap().session
    }
}

#[derive(Debug, Clone, Default)]
pub struct Observer {
    /// All that each holder so far could show.
    pub granted: Vec<Proof>,
    /// Until when the latest holder was told that it may run.
    promised: Option<Timestamp>,
    /// Messages that were acknowledged to their senders, and that no run has been given.
    owed: Vec<Seq>,
    /// The last run that a worker has begun.
    started: Option<u32>,
    /// The run that a person has stopped.
    stopped: Option<u32>,
}

impl Hash for Observer {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        // A claim's id follows from its place, and its credential from its worker.
        self.granted.iter().for_each(|proof| (proof.worker, proof.delivery).hash(hasher));
        (self.promised, &self.owed, self.started, self.stopped).hash(hasher);
    }
}

impl Observer {
    pub fn object_of(proof: &Proof) -> ObjectId {
        ObjectId::derive(&[&proof.claim.unwrap().hex()])
    }

    pub fn check(&mut self, seen: &Seen) -> Verdict {
        if let Move::Worker(age, act) = seen.made {
            self.check_writer(*age, act, seen)?;
        }
        self.check_claim(seen)?;
        self.check_messages(seen)?;
        self.check_stop(seen)?;
        check_attempts(seen)?;
        check_log(seen)?;
        check_state(&seen.decision.session)
    }

    fn check_writer(&self, age: usize, act: &Act, seen: &Seen) -> Verdict {
        let writer = self.granted[self.granted.len() - 1 - age];
        let latest = self.granted[self.granted.len() - 1];
        let due = seen.due();
        if seen.decision.session == due {
            return Ok(());
        }
        let Some(claim) = &due.claim else {
            // Only taking up or stopping an offer that has lapsed, or claiming a run afresh.
            let needs_none = matches!(act, Act::Ack | Act::Stop { .. } | Act::Stage(..));
            return ensure(needs_none, "2: a write with no claim");
        };
        ensure(seen.world.now < claim.valid_until(), "2: a write under a claim that had run out")?;
        let is_holder = match act {
            Act::Write(..) | Act::Upload => writer == latest,
            Act::Save(_) => {
                let is_own = seen.folder.checkpoints[0].archive.id == Self::object_of(&latest);
                return ensure(writer == latest && is_own, "11: a former holder's checkpoint");
            }
            // The stated exception: the SDKs' tool runners cannot name themselves.
            Act::Bare(act) if matches!(**act, Act::Attach | Act::Answer) => {
                writer.owner == latest.owner
            }
            // With the key alone, only a holder of an earlier run that ended it properly can pass.
            Act::Report { named: false, .. } | Act::Bare(_)
                if writer.delivery.unwrap().0 != latest.delivery.unwrap().0 =>
            {
                writer.owner == latest.owner
            }
            Act::Stage(..) | Act::Report { .. } | Act::Pass(_) | Act::Bare(_) => {
                writer.worker == latest.worker
            }
            _ => (writer.owner, writer.delivery) == (latest.owner, latest.delivery),
        };
        ensure(is_holder, "2: a write by a former holder")
    }

    /// One claim at a time, under a new fence, for as long as was promised.
    fn check_claim(&mut self, &Seen { made, world, before, decision, .. }: &Seen) -> Verdict {
        let after = &decision.session;
        let promise = self.promised.filter(|until| world.now < *until);
        let is_new = |claim: &&Claim| self.granted.iter().all(|old| old.claim != Some(claim.id));
        let new = after.claim.as_ref().filter(is_new);
        ensure(
            after.fence == before.fence + u32::from(new.is_some()),
            "1: a fence is out of step",
        )?;
        if let Some(claim) = new {
            if !matches!(made, Move::Worker(_, Act::Pass(_))) {
                ensure(promise.is_none(), "1: claimed while promised to another")?;
                let is_free = world.slot_free
                    && world.agent == AgentState::Running
                    && world.dependencies == Dependencies::Met
                    && before.scheduling.not_before <= Some(world.now);
                ensure(is_free, "1: claimed while held back")?;
            }
            let delivery =
                after.handout().map(|it| (after.run.as_ref().unwrap().number, it.number));
            let (owner, worker) = (claim.owner, Some(claim.worker));
            self.granted.push(Proof { owner, worker, claim: Some(claim.id), delivery });
        }
        let valid_until = after.claim.as_ref().map(Claim::valid_until);
        let is_unprompted = matches!(
            made,
            Move::Claim { .. }
                | Move::Person(
                    Command::Check
                        | Command::Message { .. }
                        | Command::Aside { .. }
                        | Command::Retry
                )
                | Move::Worker(_, Act::Write(Work::Renew(_), None) | Act::Upload | Act::Save(_))
        );
        if is_unprompted && world.agent != AgentState::Deleted {
            ensure(valid_until >= promise, "8: a claim ended sooner than was promised")?;
        }
        let is_told = new.is_some()
            || matches!(
                made,
                Move::Worker(
                    _,
                    Act::Write(Work::Renew(_) | Work::Batch(_), _) | Act::Beat(_) | Act::Ack
                )
            );
        self.promised = if is_told { valid_until } else { self.promised.min(valid_until) };
        Ok(())
    }

    /// No session succeeds or rests with a message or a call that no run was given.
    fn check_messages(&mut self, &Seen { made, world, before, decision, .. }: &Seen) -> Verdict {
        let after = &decision.session;
        if let Move::Worker(
            _,
            Act::Write(Work::Acknowledge(seq), _)
            | Act::Report { work: Work::Acknowledge(seq), .. },
        ) = made
        {
            self.owed.retain(|owed| owed > seq);
        }
        for event in &decision.events {
            match event.fact {
                // An outside loop reads the log, and a holder reads the answer to its question.
                Fact::Message { .. } if after.turn.is_some() => {}
                Fact::Message { .. }
                    if event.previous.is_some() && event.status == Status::Active => {}
                Fact::Message { .. } => self.owed.push(event.seq),
                Fact::RunStarted { input: (first, last), .. } => {
                    self.started = event.run;
                    self.owed.retain(|seq| !(first..=last).contains(seq))
                }
                Fact::RunEnded { reason: YieldReason::Completed, .. } => {
                    ensure(
                        before.calls.iter().all(|call| call.wait.is_some()),
                        "3: a call was dropped",
                    )?;
                }
                Fact::RunEnded { reason: YieldReason::NeedsInput, .. } => {}
                // The run that was to be given them was stopped, as their senders can see.
                Fact::RunEnded { .. } if event.run != self.started => self.owed.clear(),
                _ => {}
            }
        }
        if matches!(made, Move::Person(Command::Aside { .. })) && before.check_at > Some(world.now)
        {
            let waits = |session: &Session| session.approvals().count();
            ensure(waits(after) == waits(before), "3: a remark settled an approval")?;
        }
        let is_spent = after.limits.tokens.is_some_and(|limit| after.totals.tokens() >= limit);
        let is_at_rest = matches!(after.status, Status::Idle | Status::Complete);
        ensure(self.owed.is_empty() || !is_at_rest || is_spent, "3: a message reached no run")
    }

    /// A run that a person has stopped ends so, whatever its holder says.
    fn check_stop(&mut self, seen: &Seen) -> Verdict {
        let (decision, after) = (seen.decision, &seen.decision.session);
        if matches!(seen.made, Move::Person(Command::Stop { .. })) {
            self.stopped = seen.due().open_run().map(|run| run.number).or(self.stopped);
        }
        for event in &decision.events {
            if let Fact::RunEnded { reason, .. } = event.fact
                && event.run == self.stopped
            {
                let is_stop =
                    [YieldReason::Cancelled, YieldReason::BudgetExceeded].contains(&reason);
                ensure(is_stop, "6: a worker outranked a person's stop")?;
            }
        }
        let is_open = after.open_run().is_some_and(|run| Some(run.number) == self.stopped);
        ensure(!is_open || after.claim.is_some(), "6: a stopped run waits for another worker")
    }
}

/// What spends an attempt, and that an end is final.
fn check_attempts(&Seen { before, decision, .. }: &Seen) -> Verdict {
    let after = &decision.session;
    let is_same = (after.status, after.finished_at) == (before.status, before.finished_at);
    ensure(is_same || !before.status.is_finished(), "6: a finished session went on")?;
    let is_counted = |claim: &Claim| ![Phase::Offered, Phase::Stopping].contains(&claim.phase);
    let running = before.status == Status::Active && before.claim.as_ref().is_some_and(is_counted);
    let spends = |event: &&Event| match event.fact {
        Fact::Lapsed { cause, .. } => running && cause != Lapse::Deadline,
        Fact::AttemptFailed { .. } => true,
        _ => false,
    };
    let number = |session: &Session| session.run.as_ref().map(|run| run.number);
    if number(after) == number(before) && after.status != Status::Error {
        let spent = decision.events.iter().filter(spends).count() as u32;
        let adds_up =
            after.attempts == before.attempts + spent && after.attempts < after.max_attempts;
        ensure(adds_up, "6: attempts are miscounted")?;
    }
    Ok(())
}

fn check_log(&Seen { before, decision, .. }: &Seen) -> Verdict {
    let (mut head, mut status) = (before.head, before.status);
    for event in &decision.events {
        ensure(event.seq == head + 1, "4: a gap in the log")?;
        let previous = Some(status).filter(|status| *status != event.status);
        ensure(event.previous == previous, "4: an event misstates what went before")?;
        (head, status) = (event.seq, event.status);
    }
    let after = &decision.session;
    ensure((after.head, after.status) == (head, status), "4: the log and the state differ")
}

fn check_state(session: &Session) -> Verdict {
    let Session { status, conversation, .. } = *session;
    let (held, open) = (session.claim.is_some(), session.open_run().is_some());
    let is_timed = session.check_at.is_some();
    let fits = match status {
        Status::Active => held && open && is_timed,
        Status::AwaitingInput => (open || conversation) && (!held || is_timed),
        Status::Queued | Status::Stale => !held && open,
        Status::Pending => !held && open && is_timed,
        Status::Idle => !held && !open && conversation,
        Status::Complete | Status::Error | Status::Cancelled => !held && !open,
    };
    let fits = fits
        && (!session.is_parked() || status == Status::AwaitingInput)
        && session.hold.is_some() == (status == Status::Pending)
        && session.finished_at.is_some() == status.is_finished();
    ensure(fits, "4: the status does not fit the state")?;
    ensure(open || status.is_finished() || session.unread.is_none(), "3: a message was left behind")
}
