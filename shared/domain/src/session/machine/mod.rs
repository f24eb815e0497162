//! The state machine. This file says what each command does, and its parts say how.
//!
//! | Part | Holds |
//! |---|---|
//! | `create`, `queue` | How a session and each of its runs come to wait for a worker |
//! | `claims` | Winning the claim, and each write under it |
//! | `reports` | Activities and warnings |
//! | `usage` | Counting what a run has used |
//! | `endings` | How a claim, a run and a session end |
//! | `clock` | What time alone changes |
//! | `messages`, `calls`, `turns` | People's messages, parked tool calls, and outside model loops |

mod calls;
mod claims;
mod clock;
mod create;
mod endings;
mod messages;
mod queue;
mod reports;
mod turns;
mod usage;

use super::*;
use crate::{
    audit::{Action, Actor, Deeds, Entry},
    task::{TaskStatus, TaskTrigger, TriggerSet},
    time::Timestamp,
};

/// A change in the making. Only commands alter it. After a refusal it must be thrown away.
#[derive(Debug, Clone)]
pub struct Change {
    session: Session,
    world: World,
    events: Vec<Event>,
    runs: Vec<Run>,
    trigger: Option<TaskTrigger>,
    /// The status that the log last showed.
    logged: Option<Status>,
    /// The phase that the log last showed.
    logged_phase: Option<Phase>,
    /// The task updates that the claim's holder allows, kept past the end of its claim.
    allowed: TriggerSet,
    needs_pricing: bool,
    /// What the audit log is to say of it.
    deeds: Deeds,
}

/// All of it is stored in one transaction, or none of it.
#[derive(Debug, Clone, PartialEq)]
pub struct Decision {
    pub session: Session,
    pub events: Vec<Event>,
    /// The runs that began or ended, as they now stand.
    pub runs: Vec<Run>,
    /// Set when the change should move the linked task, such as to `review` on completion.
    pub trigger: Option<TaskTrigger>,
}

pub fn decide(session: &Session, command: &Command, world: &World) -> Result<Decision, Refusal> {
    let mut change = Change::begin(session.clone(), *world);
    change.apply(command)?;
    Ok(change.finish())
}

impl Change {
    /// Applies what time has made due, so safety never waits for a timer.
    pub fn begin(session: Session, world: World) -> Self {
        let mut change = Self::new(session, world);
        change.catch_up();
        change
    }

    pub fn apply(&mut self, command: &Command) -> Result<(), Refusal> {
        let deeds = Deeds::of(command, &self.session);
        let before = (!deeds.is_empty()).then(|| self.session.clone());
        self.carry_out(command)?;
        if before.is_some_and(|before| before != self.session) {
            self.deeds.extend(deeds);
        }
        Ok(())
    }

    /// For something that is stored with the change, and is no command.
    pub fn note_deed(&mut self, action: Action) {
        self.deeds.add(action, None);
    }

    pub fn audit_entries(&self, actor: &Actor) -> Vec<Entry> {
        self.deeds.clone().entries(actor, &self.session, self.world.now)
    }

    fn carry_out(&mut self, command: &Command) -> Result<(), Refusal> {
        command.validate()?;
        let was_full = self.session.head >= MAX_EVENTS;
        let first = self.events.len();
        match command {
            Command::Check => {}
            Command::Claim(bid) => self.claim(bid)?,
            Command::Write(holder, work, usage) => self.work(*holder, work, usage.as_ref())?,
            Command::Withdraw(worker) => self.withdraw(*worker),
            Command::Message { body, author, best_effort } => {
                self.message(body, author, *best_effort)?
            }
            Command::Aside { body, author } => self.aside(body, author)?,
            Command::Warn(fields) => self.warn_of(fields),
            Command::Restrict(restriction) => {
                self.session.restricted = true;
                self.warn_of_restrictions(std::slice::from_ref(restriction));
                self.catch_up();
            }
            Command::Budget(cents) => {
                self.session.budget_cents = *cents;
                if self.session.open_run().is_some() {
                    self.stop_if_over_budget();
                }
            }
            Command::Settle(settlements) => self.settle(settlements)?,
            Command::Turn(step) => self.step(step)?,
            Command::Stop { force } => self.stop(YieldReason::Cancelled, *force),
            Command::Cancel => match self.session.status {
                Status::Cancelled => {}
                status if status.is_finished() => return Err(Refusal::Finished(status)),
                _ => self.cancel(None),
            },
            // A failed or cancelled session stays so, and is retried as a new one.
            Command::Retry => match self.session.status {
                Status::Stale => self.requeue(),
                status => return Err(Refusal::NotRetryable(status)),
            },
            Command::Archive => self.archive(),
            Command::Delete => {
                self.archive();
                self.session.deleted = true;
            }
            Command::ChildEnded { session, name, status, body } => {
                self.child_ended(*session, name, *status, body)
            }
            Command::ChildSpent { tokens, micros } => self.count_child(*tokens, *micros),
            Command::Follow => self.session.followed = true,
            Command::Await => self.session.unawaited = false,
            Command::Launch(report, body) => self.note_launch(*report, body),
            Command::PullRequest(step, body) => self.note_pull_request(*step, body),
            Command::Abandon(error) => self.abandon(error),
        }
        // A full log must not keep a session from moving on or ending.
        let adds = matches!(
            command,
            Command::Write(..) | Command::Message { .. } | Command::Aside { .. } | Command::Turn(_)
        );
        let is_content =
            |event: &Event| matches!(event.fact, Fact::Activity { .. } | Fact::Message { .. });
        if was_full && adds && self.events[first..].iter().any(is_content) {
            return Err(Refusal::LogFull);
        }
        Ok(())
    }

    pub fn finish(mut self) -> Decision {
        self.arm();
        let trigger = self.trigger.filter(|_| self.session.task.is_some());
        Decision { session: self.session, events: self.events, runs: self.runs, trigger }
    }

    /// The session as the change has left it so far.
    pub fn session(&self) -> &Session {
        &self.session
    }

    pub fn now(&self) -> Timestamp {
        self.world.now
    }

    pub fn authorize(&self, proof: &Proof) -> Result<Holder, Refusal> {
        self.session.authorize(proof, self.world.now)
    }

    /// A write that reports no usage.
    pub fn write(&mut self, holder: Holder, work: Work) -> Result<(), Refusal> {
        self.apply(&Command::Write(holder, work, None))
    }

    fn new(session: Session, world: World) -> Self {
        Self {
            world,
            events: Vec::new(),
            runs: Vec::new(),
            trigger: None,
            needs_pricing: false,
            deeds: Deeds::default(),
            logged: Some(session.status),
            logged_phase: session.claim.as_ref().map(|claim| claim.phase),
            allowed: session.claim.as_ref().map_or(TriggerSet::ALL, |claim| claim.triggers),
            session,
        }
    }

    /// Appends an event that shows the session's present status.
    fn log(&mut self, fact: Fact, body: Body) -> Seq {
        let session = &mut self.session;
        let now = self.world.now;
        let status = session.status;
        session.head += 1;
        session.updated_at = now;
        if status != Status::Pending {
            session.hold = None;
        }
        if !status.is_claimable() {
            session.launch_delay = None;
        }
        if status != Status::AwaitingInput {
            session.notes.question = None;
        }
        if status.is_finished() {
            session.finished_at.get_or_insert(now);
        }
        if matches!(fact, Fact::Message { .. }) {
            session.last_message = session.head;
        }
        // A message in mid-run belongs to the next run, which has no number yet.
        let run = match fact {
            Fact::RunEnded { .. } => session.run.as_ref(),
            Fact::Message { .. } if self.logged == Some(status) => None,
            _ => session.open_run(),
        };
        let previous = self.logged.replace(status).filter(|previous| *previous != status);
        let phase = session.claim.as_ref().map(|claim| claim.phase);
        let last_phase = std::mem::replace(&mut self.logged_phase, phase);
        let has_moved = previous.is_some() || last_phase != phase;
        let is_marked =
            has_moved && session.environment().is_some() && last_phase.or(phase).is_some();
        self.events.push(Event {
            mark: is_marked.then_some(Mark::Phases(last_phase, phase)),
            seq: session.head,
            at: now,
            run: run.map(|run| run.number),
            fact,
            status,
            previous,
            body,
        });
        session.head
    }

    /// Appends an event that has no body.
    fn note(&mut self, fact: Fact) {
        self.log(fact, Body::default());
    }

    fn trigger(&mut self, trigger: TaskTrigger) {
        if self.allowed.allows(trigger) {
            self.trigger = Some(trigger);
        }
    }
}

impl Decision {
    /// Logs that the session's task has moved, for whatever follows the session.
    pub fn note_task(&mut self, status: TaskStatus) {
        let session = &mut self.session;
        session.head += 1;

        self.events.push(Event {
            seq: session.head,
            at: session.updated_at,
            fact: Fact::TaskUpdated { status },
            status: session.status,
            previous: None,
            run: None,
            body: Body::default(),
            mark: None,
        });
    }
}
