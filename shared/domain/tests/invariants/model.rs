//! A session, and how each move reaches the state machine.

use std::{
    hash::{Hash, Hasher},
    mem::discriminant,
    time::Duration,
};

use leasehold_domain::{
    agent::{Agent, AgentState},
    dialect::{
        runtime,
        work::{self, Beat, Sender, WorkId},
        work_events::{self, Sent},
    },
    folder::{Folder, Object, Report, Stray},
    id::*,
    session::*,
    task::TriggerSet,
    time::Timestamp,
};

use crate::{
    Verdict, ensure,
    moves::{Act, Move},
    observer::{Observer, Seen},
    search::hash_stored,
};

pub const START: Timestamp = Timestamp::from_millis(1_800_000_000_000);

#[derive(Debug, Clone)]
pub struct Model {
    pub session: Session,
    pub world: World,
    pub folder: Folder,
    /// Every upload that has been granted. Each is there to be recorded, by anybody.
    uploads: Vec<Stray>,
    pub observer: Observer,
}

impl Hash for Model {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        let Self { session, world, folder, uploads, observer } = self;
        hash_stored(&(session, folder, uploads), hasher);
        (world.now, world.slot_free).hash(hasher);
        (discriminant(&world.agent), discriminant(&world.dependencies)).hash(hasher);
        observer.hash(hasher);
    }
}

impl Model {
    pub fn new(input: &Input) -> Self {
        let agent = Agent::new(WorkspaceId::derive(&["w"]), AgentId::derive(&["a"]), START);
        let waiting = input.timing.depends_on.first().copied().map(Dependencies::Waiting);
        let dependencies = waiting.unwrap_or(Dependencies::Met);
        let world = World { dependencies, ..World::new(START, Some(&agent), 0.5) };
        let session =
            Change::create(SessionId::derive(&["s"]), &agent, 1, input, world).finish().session;
        let folder = Folder::new(session.workspace, session.id);
        Self { session, world, folder, uploads: Vec::new(), observer: Observer::default() }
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
        ClaimId::derive(&[&self.observer.granted.len().to_string()])
    }

    /// A request that is refused stores nothing.
    pub fn take(&mut self, next: &Move) -> Verdict {
        match *next {
            Move::Wait(seconds) => return self.wait(Duration::from_secs(seconds)),
            Move::Oversleep => {
                self.world.now = self.world.now.max(self.session.check_at.unwrap_or_default())
            }
            Move::Agent(state) if self.world.agent != AgentState::Deleted => {
                self.world.agent = state
            }
            Move::Slot(free) if self.session.claim.is_none() => self.world.slot_free = free,
            Move::Agent(_) | Move::Slot(_) => {}
            Move::Dependency(met) => {
                if let Dependencies::Waiting(id) = self.world.dependencies {
                    self.world.dependencies =
                        if met { Dependencies::Met } else { Dependencies::Broken(id) };
                }
            }
            _ => return self.request(next),
        }
        Ok(())
    }

    fn request(&mut self, made: &Move) -> Verdict {
        let mut change = Change::begin(self.session.clone(), self.world);
        let outcome = match made {
            &Move::Claim { worker, lease, phase, heartbeats, follows_up } => {
                let silence_seconds = heartbeats.then_some(180);
                let by = Claimant { silence_seconds, follows_up, ..self.claimant(worker) };
                let phase = self.session.environment().map_or(Phase::Running, |_| phase);
                change.apply(&Command::Claim(Bid::new(self.new_id(), by, lease, phase)))
            }
            Move::Worker(age, act) => {
                let Some(&proof) = self.observer.granted.iter().rev().nth(*age) else {
                    return Ok(());
                };
                match act {
                    Act::Upload | Act::Save(_) => self.keep(&mut change, &proof, act),
                    _ => self.act(&mut change, &proof, act),
                }
            }
            Move::Reclaim => work::reclaim(&mut change, Duration::ZERO),
            Move::Withdraw(number) => {
                change.apply(&Command::Withdraw(self.claimant(*number).worker))
            }
            Move::Person(command) => change.apply(command),
            _ => unreachable!("{made:?} is no request"),
        };
        if outcome.is_err() {
            return Ok(());
        }
        let decision = change.finish();
        let Self { session: before, world, folder, .. } = self;
        self.observer.check(&Seen { made, world, before, decision: &decision, folder })?;
        self.session = decision.session;
        Ok(())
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
        let (act, delivery) = match act {
            Act::Bare(act) => (&**act, None),
            _ => (act, proof.delivery),
        };
        let token = Proof { worker: None, claim: None, delivery, ..*proof };
        let send = |change: &mut Change, sent| {
            work_events::send_as_worker(change, &[sent], &token).map_err(|_| Refusal::Superseded)
        };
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
                send(change, Sent::Command(answer))
            }
            (Act::GiveUp, Some(_)) => send(change, Sent::Error("e".into())),
            (Act::Bare(_), _) => unreachable!("it has been unwrapped"),
            // Only the Work API makes offers, and its workers have none of the other calls.
            _ if is_offered => Err(Refusal::NotHolder),
            (Act::Write(work, usage), _) => change.apply(&Command::Write(
                change.authorize(&Proof { delivery: None, ..*proof })?,
                work,
                usage,
            )),
            (Act::Upload | Act::Save(_), _) => unreachable!("they need the folder"),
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

    /// An object is named after the claim that it was granted to, which lets the observer tell.
    fn keep(&mut self, change: &mut Change, proof: &Proof, act: &Act) -> Result<(), Refusal> {
        let holder = change.authorize(&Proof { delivery: None, ..*proof })?;
        let Session { workspace, id: session, fence, .. } = *change.session();
        if let Act::Save(age) = *act {
            let upload =
                self.uploads.iter().rev().nth(age).filter(|it| it.may_be_recorded_in(change));
            let archive = upload.ok_or(Refusal::Superseded)?.object.clone();
            let mut folder = self.folder.clone();
            folder.record(change, holder, Report::Saved(archive))?;
            self.folder = folder;
        } else {
            let id = Observer::object_of(proof);
            let object = Object { workspace, session, id, bytes: 1, sha256: "0".repeat(64) };
            self.uploads.push(Stray::upload(object, fence, change.now())?);
        }
        Ok(())
    }

    /// Time alone changes nothing before the moment that the session asked to be checked at.
    fn wait(&mut self, time: Duration) -> Verdict {
        self.take(&Move::Person(Command::Check))?;
        self.world.now = self.world.now + time;
        let changes =
            || !decide(&self.session, &Command::Check, &self.world).unwrap().events.is_empty();
        ensure(self.session.is_due(self.world.now) || !changes(), "3: a timer was set too late")
    }

    /// Invariant 3: left alone, a session ends, waits for a person, or can be claimed.
    fn settle(&mut self) -> Verdict {
        while self.session.check_at.is_some() && !self.session.deleted {
            self.take(&Move::Oversleep)?;
            self.take(&Move::Person(Command::Check))?;
        }
        let is_stuck = [Status::Active, Status::Pending].contains(&self.session.status);
        ensure(!is_stuck && self.session.claim.is_none(), "3: a session was forgotten")
    }

    /// The session can still end, with nobody cancelling it: its holder dies, what held it back
    /// passes, a person answers, and a sound worker takes it.
    pub fn finish(&self) -> Verdict {
        let mut model = self.clone();
        model.take(&Move::Agent(AgentState::Running))?;
        model.take(&Move::Dependency(true))?;
        model.world.slot_free = true;
        if model.world.agent == AgentState::Deleted {
            // Deleting an agent walks its sessions.
            model.take(&Move::Person(Command::Check))?;
        }
        for _ in 0..5 {
            model.settle()?;
            match model.session.status {
                status if status.is_finished() => return Ok(()),
                Status::Idle => model.take(&Move::Person(Command::Archive))?,
                Status::AwaitingInput => model.take(&Move::message())?,
                _ => model.work()?,
            }
        }
        Err("3: a session cannot end")
    }

    fn work(&mut self) -> Verdict {
        self.take(&Move::claim(0, Phase::Running))?;
        for _ in 0..self.session.calls.len() {
            self.take(&Move::Worker(0, Act::Answer))?;
        }
        if self.session.turn.is_some() {
            self.take(&Move::Person(Command::Turn(Step::End)))?;
        }
        self.take(&Move::Worker(0, Act::complete()))
    }
}
