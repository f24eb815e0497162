//! A session, and what an observer who never looks inside it would know.

use std::time::Duration;

use leasehold_domain::{
    agent::{Agent, AgentState},
    dialect::{
        runtime,
        work::{self, Beat, Sender, WorkId},
        work_events,
    },
    id::*,
    session::*,
    task::TriggerSet,
    time::Timestamp,
};

use crate::moves::{Act, Move};

pub const START: Timestamp = Timestamp::from_millis(1_800_000_000_000);

pub struct Model {
    pub session: Session,
    pub world: World,
    log: Vec<Event>,
    /// All that each holder so far could show.
    pub granted: Vec<Proof>,
    /// Until when the latest holder was told that it may run.
    promised: Option<Timestamp>,
    /// Messages that were acknowledged to their senders, and that no run has been given.
    owed: Vec<Seq>,
    /// The run that a person has stopped.
    stopped: Option<u32>,
}

impl Model {
    pub fn new(input: &Input) -> Self {
        let agent = Agent::new(WorkspaceId::derive(&["w"]), AgentId::derive(&["a"]), START);
        let waiting = input.timing.depends_on.first().copied().map(Dependencies::Waiting);
        let dependencies = waiting.unwrap_or(Dependencies::Met);
        let world = World { dependencies, ..World::new(START, Some(&agent), 0.5) };
        let Decision { session, events, .. } =
            Change::create(SessionId::derive(&["s"]), &agent, 1, input, world).finish();
        let (granted, promised, owed, stopped) = Default::default();
        Self { session, world, log: events, granted, promised, owed, stopped }
    }

    /// Four workers share two credentials.
    fn claimant(&self, number: u8) -> Claimant {
        Claimant {
            worker: WorkerId::derive(&[&number.to_string()]),
            owner: Digest::derive(&[&(number % 2).to_string()]),
            lane: self.session.lane,
            sandboxed: false,
            triggers: TriggerSet::ALL,
            silence_seconds: Some(180),
            follows_up: true,
        }
    }

    fn new_id(&self) -> ClaimId {
        ClaimId::derive(&[&self.granted.len().to_string()])
    }

    pub fn take(&mut self, next: Move) {
        let mut change = Change::begin(self.session.clone(), self.world);
        let due = change.clone().finish();
        let outcome = match &next {
            Move::Wait(seconds) => return self.wait(*seconds),
            Move::Agent(state) if self.world.agent != AgentState::Deleted => {
                return self.world.agent = *state;
            }
            Move::Slot(free) if self.session.claim.is_none() => {
                return self.world.slot_free = *free;
            }
            Move::Agent(_) | Move::Slot(_) => return,
            Move::Dependency(met) => {
                if let Dependencies::Waiting(id) = self.world.dependencies {
                    self.world.dependencies =
                        if *met { Dependencies::Met } else { Dependencies::Broken(id) };
                }
                return;
            }
            &Move::Claim { worker, lease, phase, heartbeats, follows_up } => {
                let silence_seconds = heartbeats.then_some(180);
                let by = Claimant { silence_seconds, follows_up, ..self.claimant(worker) };
                let phase = self.session.environment().map_or(Phase::Running, |_| phase);
                change.apply(&Command::Claim(Bid::new(self.new_id(), by, lease, phase)))
            }
            Move::Worker(age, act) => {
                let Some(proof) = self.granted.iter().rev().nth(*age) else { return };
                self.act(&mut change, proof, act)
            }
            Move::Reclaim => work::reclaim(&mut change, Duration::ZERO),
            Move::Withdraw(number) => {
                change.apply(&Command::Withdraw(self.claimant(*number).worker))
            }
            Move::Person(command) => change.apply(command),
        };
        if outcome.is_ok() {
            self.accept(&next, &due, change.finish());
        }
    }

    fn act(&self, change: &mut Change, proof: &Proof, act: &Act) -> Result<(), Refusal> {
        let by = Claimant { worker: proof.worker.unwrap(), owner: proof.owner, ..self.claimant(0) };
        let is_offered =
            change.session().claim.as_ref().is_some_and(|it| it.phase == Phase::Offered);
        let item = proof.delivery.map(|(run, delivery)| WorkId {
            session: self.session.id,
            run,
            delivery,
        });
        let sender = item.map(|id| Sender { id, owner: proof.owner, is_worker: true });
        let token = Proof { worker: None, claim: None, ..*proof };
        match (act.clone(), sender) {
            (Act::Ack, Some(sender)) => {
                sender.acknowledge(change, Bid::new(self.new_id(), by, 5, Phase::Offered), None)
            }
            (Act::Beat(ttl), Some(sender)) => sender.beat(
                change,
                Beat { expected: None, ttl_seconds: Some(ttl), compare_when_stopping: true },
            ),
            (Act::Stop { force, failed }, Some(sender)) => sender.stop(change, force, failed),
            (Act::Attach, Some(_)) => work::attach(change, &token, true),
            (Act::Answer, Some(_)) => {
                let call = self.session.calls.iter().find(|call| call.wait.is_none());
                let answer =
                    Command::Turn(Step::Answer(call.map_or(0, |call| call.seq), Body::text("r")));
                work_events::send_as_worker(change, &[work_events::Sent::Command(answer)], &token)
                    .map_err(|_| Refusal::Superseded)
            }
            // Only the Work API makes offers, and its workers have none of the other calls.
            _ if is_offered => Err(Refusal::NotHolder),
            (Act::Write(work, usage), _) => change.apply(&Command::Write(
                change.authorize(&Proof { delivery: None, ..*proof })?,
                work,
                usage,
            )),
            (Act::Stage(to, total), Some(_)) => runtime::Report {
                to,
                by,
                claim: self.new_id(),
                shortcuts: true,
                error: None,
                total,
                context: None,
                reason: None,
                ignored: Vec::new(),
            }
            .apply(change),
            (Act::Report { work, named }, Some(_)) => {
                let holder = change
                    .authorize(&runtime::proof(proof.owner, proof.worker.filter(|_| named)))?;
                change.write(holder, work)
            }
            (Act::Pass(number), Some(_)) => {
                let holder = change.authorize(&runtime::proof(proof.owner, proof.worker))?;
                change.write(
                    holder,
                    Work::Pass { id: self.new_id(), to: self.claimant(number), restarted: false },
                )
            }
            (_, None) => Err(Refusal::NotHolder),
        }
    }

    /// Time alone changes nothing before the moment that the session asked to be checked at.
    fn wait(&mut self, seconds: u64) {
        self.take(Move::Person(Command::Check));
        self.world.now = self.world.now + Duration::from_secs(seconds);
        if !self.session.is_due(self.world.now) {
            assert_eq!(decide(&self.session, &Command::Check, &self.world).unwrap().events, []);
        }
    }

    /// `due` is what would have happened with no request.
    fn accept(&mut self, made: &Move, due: &Decision, decision: Decision) {
        let after = &decision.session;
        if let Move::Worker(age, act) = made {
            self.check_writer(*age, act, due, &decision);
        }
        self.check_claim(made, after);
        self.check_attempts(&decision);
        self.check_messages(made, &decision);
        self.check_stop(made, &decision);
        if self.session.status.is_finished() {
            assert_eq!(
                (after.status, after.finished_at),
                (self.session.status, self.session.finished_at)
            );
        }
        self.log.extend(decision.events);
        self.session = decision.session;
        self.check_state();
    }

    /// Invariant 2: a former holder changes nothing.
    fn check_writer(&self, age: usize, act: &Act, due: &Decision, decision: &Decision) {
        let writer = self.granted[self.granted.len() - 1 - age];
        let latest = self.granted[self.granted.len() - 1];
        if decision.session == due.session {
            return;
        }
        let Some(claim) = &due.session.claim else {
            // Only taking up or stopping an offer that has lapsed, or claiming a run afresh.
            return assert!(
                matches!(act, Act::Ack | Act::Stop { .. } | Act::Stage(..)),
                "{act:?} with no claim"
            );
        };
        assert!(self.world.now < claim.valid_until());
        match act {
            Act::Write(..) => assert_eq!(writer, latest),
            // With the key alone, only a holder of an earlier run that ended it properly can pass.
            Act::Report { named: false, .. }
                if writer.delivery.unwrap().0 != latest.delivery.unwrap().0 =>
            {
                assert_eq!(writer.owner, latest.owner)
            }
            Act::Stage(..) | Act::Report { .. } | Act::Pass(_) => {
                assert_eq!(writer.worker, latest.worker)
            }
            _ => assert_eq!((writer.owner, writer.delivery), (latest.owner, latest.delivery)),
        }
    }

    /// Invariants 1 and 8: one claim at a time, under a new fence, for as long as was promised.
    fn check_claim(&mut self, made: &Move, after: &Session) {
        let before = &self.session;
        let now = self.world.now;
        let promise = self.promised.filter(|until| now < *until);
        let is_new = |claim: &&Claim| self.granted.iter().all(|old| old.claim != Some(claim.id));
        let new = after.claim.as_ref().filter(is_new);
        assert_eq!(after.fence, before.fence + u32::from(new.is_some()));
        if let Some(claim) = new {
            if !matches!(made, Move::Worker(_, Act::Pass(_))) {
                assert_eq!(promise, None, "claimed while promised to another");
                assert!(self.world.slot_free && self.world.agent == AgentState::Running);
                assert!(self.world.dependencies == Dependencies::Met);
                assert!(before.scheduling.not_before <= Some(now));
            }
            let delivery =
                after.handout().map(|it| (after.run.as_ref().unwrap().number, it.number));
            self.granted.push(Proof {
                owner: claim.owner,
                worker: Some(claim.worker),
                claim: Some(claim.id),
                delivery,
            });
        }
        let valid_until = after.claim.as_ref().map(Claim::valid_until);
        let is_unprompted = matches!(
            made,
            Move::Claim { .. }
                | Move::Person(Command::Check | Command::Message { .. } | Command::Retry)
                | Move::Worker(_, Act::Write(Work::Renew(_), None))
        );
        if is_unprompted && self.world.agent != AgentState::Deleted {
            assert!(valid_until >= promise, "a promise was broken");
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
    }

    /// Invariant 6: what spends an attempt.
    fn check_attempts(&self, decision: &Decision) {
        let before = &self.session;
        let after = &decision.session;
        let is_counted = |claim: &Claim| ![Phase::Offered, Phase::Stopping].contains(&claim.phase);
        let running =
            before.status == Status::Active && before.claim.as_ref().is_some_and(is_counted);
        let spends = |event: &&Event| match event.fact {
            Fact::Lapsed { cause, .. } => running && cause != Lapse::Deadline,
            Fact::AttemptFailed { .. } => true,
            _ => false,
        };
        let number = |session: &Session| session.run.as_ref().map(|run| run.number);
        if number(after) == number(before) && after.status != Status::Error {
            let spent = decision.events.iter().filter(spends).count() as u32;
            assert_eq!(after.attempts, before.attempts + spent);
            assert!(after.attempts < after.max_attempts);
        }
    }

    /// Invariant 3: no session succeeds or rests with a message or a call that no run was given.
    fn check_messages(&mut self, made: &Move, decision: &Decision) {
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
                    self.owed.retain(|seq| !(first..=last).contains(seq))
                }
                Fact::RunEnded { reason: YieldReason::Completed, .. } => {
                    assert!(
                        self.session.calls.iter().all(|call| call.wait.is_some()),
                        "a call was dropped"
                    );
                }
                Fact::RunEnded { reason: YieldReason::NeedsInput, .. } => {}
                // The sender can see why.
                Fact::RunEnded { .. } => self.owed.clear(),
                _ => {}
            }
        }
        let is_spent = after.limits.tokens.is_some_and(|limit| after.totals.tokens() >= limit);
        if matches!(after.status, Status::Idle | Status::Complete) && !is_spent {
            assert_eq!(self.owed, [0; 0], "messages were lost");
        }
    }

    /// A run that a person has stopped ends so, whatever its holder says.
    fn check_stop(&mut self, made: &Move, decision: &Decision) {
        let after = &decision.session;
        for event in &decision.events {
            if let Fact::RunEnded { reason, .. } = event.fact
                && event.run == self.stopped
            {
                assert!([YieldReason::Cancelled, YieldReason::BudgetExceeded].contains(&reason));
            }
        }
        if matches!(made, Move::Person(Command::Stop { .. })) && after.claim.is_some() {
            self.stopped = after.run.as_ref().map(|run| run.number);
        }
        if after.open_run().is_some_and(|run| Some(run.number) == self.stopped) {
            assert!(after.claim.is_some(), "a stopped run waits for another worker");
        }
    }

    /// Invariant 4: the log has no gap, and agrees with the state.
    fn check_state(&self) {
        let Self { session, log, .. } = self;
        assert!(log.iter().zip(1..).all(|(event, seq)| event.seq == seq));
        assert_eq!((session.head as usize, session.status), (log.len(), log[log.len() - 1].status));
        for pair in log.windows(2) {
            assert_eq!(
                pair[1].previous,
                Some(pair[0].status).filter(|status| *status != pair[1].status)
            );
        }
        let held = session.claim.is_some();
        let open = session.open_run().is_some();
        match session.status {
            Status::Active => assert!(held && open && session.check_at.is_some()),
            Status::AwaitingInput => {
                assert!((open || session.conversation) && (!held || session.check_at.is_some()))
            }
            Status::Queued | Status::Stale => assert!(!held && open),
            Status::Pending => assert!(!held && open && session.check_at.is_some()),
            Status::Idle => assert!(!held && !open && session.conversation),
            Status::Complete | Status::Error | Status::Cancelled => assert!(!held && !open),
        }
        assert!(
            session.calls.iter().all(|call| call.wait.is_none())
                || session.status == Status::AwaitingInput
        );
        assert_eq!(session.hold.is_some(), session.status == Status::Pending);
        assert_eq!(session.finished_at.is_some(), session.status.is_finished());
        // No message is left behind by a conversation that has come to rest.
        assert!(open || session.status.is_finished() || session.unread.is_none());
    }

    /// Invariant 3: left alone, a session ends, waits for a person, or can be claimed.
    pub fn settle(mut self) {
        self.take(Move::Agent(AgentState::Running));
        self.take(Move::Dependency(true));
        self.world.slot_free = true;
        while let Some(at) = self.session.check_at.filter(|_| !self.session.deleted) {
            self.world.now = self.world.now.max(at);
            self.take(Move::Person(Command::Check));
        }
        assert!(
            ![Status::Active, Status::Pending].contains(&self.session.status)
                && self.session.claim.is_none()
        );
    }
}
