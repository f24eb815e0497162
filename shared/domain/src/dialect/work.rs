//! Anthropic's and Qoder's words. A run is a work item, and its states are the claim's phases.

use std::{fmt, ops::RangeInclusive, str::FromStr, time::Duration};

use serde::{Deserialize, Serialize};

use crate::{id::*, limits::Invalid, session::*, time::Timestamp};

/// An offer is withdrawn after this long, or after the longer window that its poll asked for.
pub const OFFER_SECONDS: u32 = 5;
/// From the acknowledgement to the first heartbeat, and between heartbeats that name no TTL.
pub const DEFAULT_TTL_SECONDS: u32 = 300;
pub const TTL_SECONDS: RangeInclusive<u32> = 10..=600;

/// Acks and stops carry no other proof, so the id itself says which delivery it came from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct WorkId {
    pub session: SessionId,
    pub run: u32,
    pub delivery: u32,
}

impl WorkId {
    /// The id of the run's live or last delivery, or of its next if it is waiting for one.
    pub fn of(session: &Session, run: &Run) -> Self {
        let waiting = run.end.is_none() && session.claim.is_none();
        let delivery = run.handout.map_or(1, |handout| handout.number + u32::from(waiting));
        Self { session: session.id, run: run.number, delivery }
    }
}

impl fmt::Display for WorkId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "work_{}{:08x}{:08x}", self.session.hex(), self.run, self.delivery)
    }
}

impl FromStr for WorkId {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let parse = || {
            let digits = text.strip_prefix("work_")?;
            let number = |at: usize| u32::from_str_radix(digits.get(at..at + 8)?, 16).ok();
            Some(Self {
                session: SessionId::from_hex(digits.get(..32)?)?,
                run: number(32)?,
                delivery: number(40)?,
            })
        };
        parse()
            .filter(|id| id.to_string() == text)
            .ok_or_else(|| Invalid::new("expected a work id"))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ItemState {
    Queued,
    Starting,
    Active,
    Stopping,
    Stopped,
}

impl ItemState {
    pub fn of(session: &Session, run: &Run) -> Self {
        match session.claim.as_ref().map(|claim| claim.phase) {
            _ if run.end.is_some() => Self::Stopped,
            None | Some(Phase::Offered) => Self::Queued,
            Some(Phase::Starting) => Self::Starting,
            Some(Phase::Running | Phase::Finalizing) => Self::Active,
            Some(Phase::Stopping) => Self::Stopping,
        }
    }

    pub fn refusal(self) -> Refusal {
        Refusal::WrongItemState(self.as_str())
    }

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Queued => "queued",
            Self::Starting => "starting",
            Self::Active => "active",
            Self::Stopping => "stopping",
            Self::Stopped => "stopped",
        }
    }
}

/// Who sent a request about an item.
#[derive(Debug, Clone, Copy)]
pub struct Sender {
    pub id: WorkId,
    /// The credential that it came under.
    pub owner: Digest,
    /// Whether only a worker would have that credential.
    pub is_worker: bool,
}

impl Sender {
    /// Whether this is the worker of an earlier delivery. An API key can be a worker's or an
    /// operator's; an operator who is mistaken for one reads the id again.
    pub fn is_former_holder(self, session: &Session, run: &Run) -> bool {
        let has_held = run.handout.is_some_and(|handout| handout.was_made_to(self.owner));
        self.id != WorkId::of(session, run) && (self.is_worker || has_held)
    }

    pub fn proof(self) -> Proof {
        let delivery = Some((self.id.run, self.id.delivery));
        Proof { owner: self.owner, worker: None, claim: None, delivery }
    }

    fn item(self, session: &Session) -> Result<(&Run, ItemState), Refusal> {
        let run = session.run.as_ref().filter(|run| run.number == self.id.run);
        run.map(|run| (run, ItemState::of(session, run))).ok_or(ItemState::Stopped.refusal())
    }

    /// An offer that lapsed can still be taken up, until it has been made to someone else.
    fn is_late(self, session: &Session) -> bool {
        let is_ours = |it: Handout| {
            (it.owner, it.number, it.acknowledged_at) == (self.owner, self.id.delivery, None)
        };
        session.claim.is_none() && session.handout().is_some_and(is_ours)
    }

    /// If nobody holds the item that the id names, the refusal gives its state.
    fn authorize(self, change: &Change, worker: Option<WorkerId>) -> Result<Holder, Refusal> {
        let session = change.session();
        let (run, state) = self.item(session)?;
        if session.claim.is_none() && (self.id == WorkId::of(session, run) || self.is_late(session))
        {
            return Err(state.refusal());
        }
        change.authorize(&Proof { worker, ..self.proof() }).map_err(|_| Refusal::Superseded)
    }

    /// `bid` serves if the item is not on offer, and so must be claimed afresh. A `named` worker
    /// must be the one that polled.
    pub fn acknowledge(
        self,
        change: &mut Change,
        bid: Bid,
        named: Option<WorkerId>,
    ) -> Result<(), Refusal> {
        if self.authorize(change, None) == Err(ItemState::Queued.refusal()) {
            change.apply(&Command::Claim(Bid { late: self.is_late(change.session()), ..bid }))?;
        }
        let holder = self.authorize(change, named)?;
        match self.item(change.session())?.1 {
            ItemState::Stopping => Err(ItemState::Stopping.refusal()),
            _ => change.write(holder, Work::Start(DEFAULT_TTL_SECONDS)),
        }
    }

    /// Unlike a renewal, a heartbeat can shorten the lease: its holder asks for that by name.
    pub fn beat(self, change: &mut Change, beat: Beat) -> Result<(), Refusal> {
        let holder = self.authorize(change, None)?;
        let session = change.session();
        let (_, state) = self.item(session)?;
        let Some(claim) = session.claim.as_ref().filter(|_| state != ItemState::Queued) else {
            return Err(state.refusal());
        };
        let last = session.handout().and_then(|handout| handout.last_beat);
        let is_compared = state != ItemState::Stopping || beat.compare_when_stopping;
        if is_compared && beat.expected.is_some_and(|expected| expected != last) {
            return Err(Refusal::StaleHeartbeat);
        }
        let asked = beat.ttl_seconds.map(|ttl| ttl.clamp(*TTL_SECONDS.start(), *TTL_SECONDS.end()));
        change.write(holder, Work::Beat(asked.unwrap_or(claim.lease_seconds)))?;
        change.write(holder, Work::Enter(Phase::Running))
    }

    /// The protocol has one stop for "done", "failed" and "abort", so who sends it decides.
    pub fn stop(
        self,
        change: &mut Change,
        force: bool,
        marked_failed: bool,
    ) -> Result<(), Refusal> {
        let session = change.session();
        let (run, state) = self.item(session)?;
        let force = force || state == ItemState::Stopping;
        let polled = run.handout.is_some_and(|handout| handout.owner == self.owner);
        let from_worker = self.is_worker || polled || self.is_former_holder(session, run);
        // A call that came after the worker said that it was done is not its failure.
        let left_a_call =
            !session.calls.is_empty() && session.stop_reason() != Some(YieldReason::Completed);
        let failed = marked_failed || left_a_call;
        match self.authorize(change, None) {
            Err(Refusal::Superseded) if from_worker => Err(Refusal::Superseded),
            _ if state == ItemState::Stopped => Ok(()),
            Ok(holder) if state != ItemState::Queued && force => {
                change.write(holder, Work::End(Outcome::of_leaving(failed)))
            }
            Ok(holder) if state != ItemState::Queued => {
                change.write(holder, Work::Drain { failed })
            }
            _ => change.apply(&Command::Stop { force }),
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Beat {
    /// The last heartbeat, as the worker knows it. Absent means unconditional.
    pub expected: Option<Option<Timestamp>>,
    pub ttl_seconds: Option<u32>,
    pub compare_when_stopping: bool,
}

/// A worker is reading the session's events, as it must before it answers a call.
///
/// The vendors' SDKs can do both under the key alone, with no way to name themselves, so this is
/// taken to be the holder. One that `runs_tools` is the SDK's tool worker, and no plain poller.
/// For anyone else it does nothing.
pub fn attach(change: &mut Change, proof: &Proof, runs_tools: bool) -> Result<(), Refusal> {
    let session = change.session();
    let is_at_work = |claim: &&Claim| claim.phase != Phase::Offered && !claim.follows_up;
    let Some(claim) = session.claim.as_ref().filter(is_at_work) else { return Ok(()) };
    let mut works = Vec::from_iter((runs_tools && !claim.tools_only).then_some(Work::Attend));
    let mut proof = *proof;
    if change.authorize(&proof) == Err(Refusal::Anonymous) {
        proof.worker = Some(claim.worker);
        works.extend(session.handout().filter(|it| !it.vouched).map(|_| Work::Vouch));
    }
    let Ok(holder) = change.authorize(&proof) else { return Ok(()) };
    works.into_iter().try_for_each(|work| change.write(holder, work))
}

/// Withdraws an offer that has gone unacknowledged for this long.
pub fn reclaim(change: &mut Change, older_than: Duration) -> Result<(), Refusal> {
    let is_overdue = |claim: &&Claim| {
        claim.phase == Phase::Offered && claim.claimed_at + older_than <= change.now()
    };
    let overdue = change.session().claim.as_ref().filter(is_overdue);
    change.apply(&overdue.map_or(Command::Check, |claim| Command::Withdraw(claim.worker)))
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Vendor {
    Qoder,
    Anthropic,
}

pub fn status(vendor: Vendor, session: &Session) -> &'static str {
    let at_rest = session.turn.map_or(session.status == Status::Idle, |turn| turn != Turn::Running)
        || session.status == Status::AwaitingInput;
    let stopping = session.stop_reason().is_some();
    match vendor {
        _ if session.status.is_finished() => "terminated",
        Vendor::Qoder if stopping => "canceling",
        _ if at_rest => "idle",
        Vendor::Qoder => "processing",
        Vendor::Anthropic if session.status == Status::Stale => "rescheduling",
        Vendor::Anthropic => "running",
    }
}
