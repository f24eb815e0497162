//! What a launch does next.

use std::time::Duration;

use serde_json::json;

use super::{
    Attempt, Delay, Fleet, Launch, Launcher, Report, Stage, Ticket, Waiter, state::Progress,
};
use crate::{
    fairness::Place,
    id::WorkerId,
    limits::shorten,
    session::{Body, Command, Session, Status},
    time::{Timestamp, seconds},
};

/// How long connected workers have a session to themselves.
const HEAD_START: Duration = Duration::from_secs(3);
/// Only whoever stored an attempt asks for its machine, so nobody else acts for this long.
const CALL_LASTS: Duration = Duration::from_secs(30);
/// A machine has this long to pull its image and trade its ticket.
pub(super) const TICKET_LASTS: Duration = Duration::from_mins(10);
/// A worker that is up has this long to claim, and this long after it should have left.
const PATIENCE: Duration = Duration::from_mins(1);
/// A machine is looked at this often at least, in case word of its end is lost.
const LOOK_EVERY: Duration = Duration::from_mins(1);
/// ECS may not show a task that it has just started.
const MAY_BE_UNLISTED: Duration = Duration::from_mins(2);
/// A new waiter looks once more, in case whoever freed a slot read an index that was behind.
const SECOND_LOOK: Duration = Duration::from_secs(5);
/// The session fails after this many machines in a row that get it no further, or after the first
/// figure if they left of their own accord.
const MOST_FRUITLESS: (u32, u32) = (3, 8);
/// A request with no answer is repeated this often to find a machine that is no longer wanted.
const MOST_INQUIRIES: u32 = 5;

/// What the provider has said of a machine.
#[derive(Debug, Clone, PartialEq)]
pub enum News {
    Accepted(String),
    /// None was started, and later one may be.
    Refused(String),
    /// One may have been started. Only the same request is safe.
    Unanswered(String),
    /// None can be started until the launcher is mended.
    Broken(String),
    Unlisted,
    Stopped(Exit),
}

#[derive(Debug, Clone, PartialEq)]
pub enum Exit {
    /// The worker exited with this status.
    Status(i32),
    /// It was killed or lost, in these words.
    Killed(String),
    /// The provider took the machine back, as Spot does.
    Reclaimed,
    OutOfMemory,
    /// It found no capacity after all.
    NoRoom(String),
    /// Its image, command or secrets are at fault.
    Broken(String),
}

pub struct Situation<'a> {
    pub now: Timestamp,
    /// Absent once it is deleted.
    pub session: Option<&'a Session>,
    /// The launcher that the session should have now.
    pub named: Option<&'a str>,
    pub sandbox_required: bool,
    /// Absent if the launch's own launcher is no longer defined.
    pub launcher: Option<&'a Launcher>,
    pub fleet: &'a Fleet,
    pub line: &'a [Waiter],
    pub news: Option<&'a (WorkerId, News)>,
    /// For a new attempt.
    pub fresh: (WorkerId, &'a str),
    /// From 0 to 1.
    pub jitter: f64,
}

/// All but the action is stored with the launch, and the action follows that.
#[derive(Debug, Default)]
pub struct Step {
    pub commands: Vec<Command>,
    /// A worker whose machine has gone.
    pub retired: Option<WorkerId>,
    pub action: Option<Action>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Action {
    Start(WorkerId, Ticket),
    Stop { machine: String, why: String },
}

impl Launch {
    pub fn new(session: &Session, launcher: &str, has_workers: bool, now: Timestamp) -> Self {
        Self {
            workspace: session.workspace,
            session: session.id,
            launcher: launcher.into(),
            place: Place::text(session),
            stage: Stage::Yielding,
            attempt: None,
            refusals: 0,
            fruitless: 0,
            due_at: has_workers.then(|| now + HEAD_START),
        }
    }

    /// A repeat in the same situation changes nothing.
    pub fn advance(&mut self, at: &Situation) -> Step {
        let mut turn = Turn { launch: self, at, step: Step::default() };
        turn.hear();
        turn.go_on();
        turn.step
    }

    pub(super) fn tell(&self, report: Report, text: impl Into<String>) -> Command {
        let data = Some(json!({ "launcher": self.launcher }));
        Command::Launch(Some(report), Body { text: Some(shorten(&text.into(), 1000)), data })
    }
}

struct Turn<'a> {
    launch: &'a mut Launch,
    at: &'a Situation<'a>,
    step: Step,
}

impl Turn<'_> {
    fn is_claimable(&self) -> bool {
        self.at.session.is_some_and(|session| session.status.is_claimable())
    }

    fn is_wanted(&self) -> bool {
        self.is_claimable() && self.at.named == Some(&self.launch.launcher)
    }

    fn is_due(&self) -> bool {
        self.launch.due_at.is_none_or(|due| due <= self.at.now)
    }

    fn holder(&self) -> Option<WorkerId> {
        Some(self.at.session?.claim.as_ref()?.worker)
    }

    fn fence(&self) -> u32 {
        self.at.session.map_or(0, |session| session.fence)
    }

    fn progress(&self) -> Option<Progress> {
        let session = self.at.session?;
        Some((session.run.as_ref()?.number, session.attempts, session.last_message))
    }

    /// It never claimed, or it handed the run back unasked. Neither spends an attempt, so without
    /// a limit the session would be launched for ever.
    fn is_fruitless(&self, attempt: &Attempt) -> bool {
        let handed_back = attempt.stopped_for.is_none() && attempt.progress == self.progress();
        self.is_wanted() && (self.fence() == attempt.first_fence || handed_back)
    }

    fn tell(&mut self, report: Report, text: impl Into<String>) {
        self.step.commands.push(self.launch.tell(report, text));
    }

    fn enter(&mut self, stage: Stage, wait: Duration) {
        let since = (self.at.now, self.fence());
        self.launch.attempt.iter_mut().for_each(|attempt| attempt.since = since);
        self.launch.stage = stage;
        self.launch.due_at = Some(self.at.now + wait);
    }

    fn hear(&mut self) {
        let Some((attempt, (worker, news))) = self.launch.attempt.clone().zip(self.at.news) else {
            return;
        };
        let is_starting = self.launch.stage == Stage::Starting;
        match news {
            _ if *worker != attempt.worker => {}
            News::Accepted(machine) if is_starting => self.accepted(&attempt, machine),
            News::Unanswered(why) if is_starting => self.back_off(Stage::Starting, why),
            News::Refused(why) if is_starting => {
                self.retire();
                self.back_off(Stage::Resting, why);
            }
            News::Broken(why) if is_starting => self.stopped(&attempt, &Exit::Broken(why.clone())),
            News::Stopped(exit) => self.stopped(&attempt, exit),
            News::Unlisted if attempt.asked_at + MAY_BE_UNLISTED <= self.at.now => {
                self.stopped(&attempt, &Exit::Killed("its machine has gone".into()))
            }
            _ => {}
        }
    }

    fn accepted(&mut self, attempt: &Attempt, machine: &str) {
        self.launch.attempt.iter_mut().for_each(|it| it.machine = Some(machine.into()));
        if self.launch.refusals > 0 && attempt.pass.is_none() {
            self.announce(attempt.worker);
        }
        self.enter(Stage::Coming, look_after(Duration::ZERO));
    }

    fn announce(&mut self, worker: WorkerId) {
        let text = format!("launching a worker with {}", self.launch.launcher);
        self.tell(Report::Launching(worker), text);
    }

    fn back_off(&mut self, stage: Stage, why: &str) {
        self.launch.refusals += 1;
        self.tell(
            Report::Delayed(Delay::Capacity),
            format!("no machine yet, and trying again: {why}"),
        );
        self.enter(stage, backoff(self.launch.refusals, self.at.jitter));
    }

    fn retire(&mut self) {
        self.step.retired = self.launch.attempt.take().map(|attempt| attempt.worker);
    }

    fn stopped(&mut self, attempt: &Attempt, exit: &Exit) {
        let is_fruitless = self.is_fruitless(attempt);
        let how = match (exit, &attempt.stopped_for) {
            (Exit::OutOfMemory, _) => "it ran out of memory; give the launcher more".into(),
            (Exit::Broken(why), _) => format!("it cannot be started: {why}"),
            (_, Some(why)) | (Exit::Killed(why) | Exit::NoRoom(why), _) => why.clone(),
            (Exit::Reclaimed, _) => "its machine was taken back".into(),
            (Exit::Status(0), _) if is_fruitless => "a signal told it to stop".into(),
            (Exit::Status(0), _) => "it had nothing more to do".into(),
            (Exit::Status(status), _) => {
                format!("it exited with status {status}; see its own output")
            }
        };
        self.retire();
        self.tell(Report::Stopped(attempt.worker), format!("the worker has stopped: {how}"));
        let holds = self.holder() == Some(attempt.worker);
        let most =
            if matches!(exit, Exit::Status(_)) { MOST_FRUITLESS.0 } else { MOST_FRUITLESS.1 };
        match exit {
            Exit::OutOfMemory | Exit::Broken(_) if holds || self.is_wanted() => self.abandon(&how),
            // After any other end the lease runs out, which spends an attempt.
            _ if holds && (*exit == Exit::Reclaimed || attempt.stopped_for.is_some()) => {
                self.step.commands.push(Command::Withdraw(attempt.worker));
                self.launch.stage = Stage::Over;
            }
            Exit::NoRoom(_) | Exit::Reclaimed if is_fruitless => {
                self.back_off(Stage::Resting, &how)
            }
            _ if is_fruitless && self.launch.fruitless + 1 >= most => self.abandon(&format!(
                "{most} in a row got the session no further, the last because {how}"
            )),
            _ if is_fruitless => {
                self.launch.fruitless += 1;
                self.enter(Stage::Resting, backoff(self.launch.fruitless, self.at.jitter));
            }
            _ => {
                self.launch.fruitless = 0;
                self.enter(Stage::Yielding, Duration::ZERO);
            }
        }
    }

    fn abandon(&mut self, why: &str) {
        let error = format!("the worker of the launcher {} failed: {why}", self.launch.launcher);
        self.step.commands.push(Command::Abandon(shorten(&error, 1000)));
        self.launch.stage = Stage::Over;
    }

    fn go_on(&mut self) {
        match (self.launch.stage, self.launch.attempt.clone()) {
            (Stage::Over, _) => {}
            (_, None) if !self.is_wanted() => self.give_up(),
            (Stage::Yielding | Stage::Resting | Stage::Starting | Stage::Stopping, _)
                if !self.is_due() => {}
            (_, None) => self.seek_slot(),
            (Stage::Starting, Some(attempt))
                if !self.is_wanted()
                    && attempt.pass.is_none()
                    && self.launch.refusals >= MOST_INQUIRIES =>
            {
                // If there is a machine, its ticket is now refused, and it exits.
                self.retire();
                self.give_up();
            }
            (Stage::Starting, Some(attempt)) => self.ask(attempt),
            (Stage::Stopping, Some(attempt)) => {
                self.launch.due_at =
                    Some(self.at.now + look_after(self.at.now.since(attempt.since.0)));
                self.order_stop();
            }
            (_, Some(attempt)) => self.watch(&attempt),
        }
    }

    fn give_up(&mut self) {
        self.step.commands.push(Command::Launch(None, Body::default()));
        self.launch.stage = Stage::Over;
    }

    fn seek_slot(&mut self) {
        let Some(session) = self.at.session else { return };
        let name = self.launch.launcher.clone();
        self.launch.place = Place::text(session);
        let (delay, text) = match self.at.launcher {
            None => (Delay::Undefined, format!("the launcher {name} is no longer defined")),
            Some(launcher) if self.at.sandbox_required && !launcher.sandboxed => {
                (Delay::Unsandboxed, format!("the agent needs a sandbox, and {name} has none"))
            }
            Some(Launcher { max_running, .. }) => {
                let has_slot = self.launch.stage == Stage::Resting;
                if has_slot || self.at.fleet.admits(self.launch, *max_running, self.at.line) {
                    return self.begin();
                }
                (Delay::Limit, format!("waiting for one of the {max_running} workers of {name}"))
            }
        };
        self.tell(Report::Delayed(delay), text);
        match (delay, self.launch.stage) {
            (Delay::Limit, Stage::Waiting) if self.is_due() => self.launch.due_at = None,
            (Delay::Limit, Stage::Waiting) => {}
            (Delay::Limit, _) => self.enter(Stage::Waiting, SECOND_LOOK),
            _ => self.launch.stage = Stage::Over,
        }
    }

    fn begin(&mut self) {
        let (worker, ticket) = self.at.fresh;
        if self.launch.refusals == 0 {
            self.announce(worker);
        }
        self.ask(Attempt {
            worker,
            ticket: ticket.into(),
            pass: None,
            machine: None,
            asked_at: self.at.now,
            first_fence: self.fence(),
            progress: self.progress(),
            since: (self.at.now, self.fence()),
            stopped_for: None,
        });
    }

    fn ask(&mut self, attempt: Attempt) {
        let Launch { workspace, session, .. } = *self.launch;
        let ticket = Ticket { workspace, session, secret: attempt.ticket.clone() };
        self.step.action = Some(Action::Start(attempt.worker, ticket));
        self.launch.attempt = Some(Attempt { asked_at: self.at.now, ..attempt });
        self.enter(Stage::Starting, CALL_LASTS);
    }

    fn watch(&mut self, attempt: &Attempt) {
        let Situation { now, fleet, line, launcher, .. } = *self.at;
        let Some(session) = self.at.session.filter(|session| !session.status.is_finished()) else {
            return self.stop("its session has ended");
        };
        let linger = seconds(launcher.map_or(0, |launcher| launcher.linger_seconds));
        let (stage, limit) = match self.holder() {
            Some(other) if other != attempt.worker => {
                return self.stop("another worker has the session");
            }
            Some(_) if session.status == Status::Active => (Stage::Busy, None),
            _ if !self.is_claimable() => (Stage::Idle, Some((linger + PATIENCE, "it was idle"))),
            _ if attempt.pass.is_some() => (Stage::Called, Some((PATIENCE, "it did not claim"))),
            _ => (Stage::Coming, Some((TICKET_LASTS, "it never claimed"))),
        };
        if stage == Stage::Idle {
            self.launch.attempt.iter_mut().for_each(|attempt| attempt.progress = None);
        }
        let has_moved = (stage, session.fence) != (self.launch.stage, attempt.since.1);
        let lasted = if has_moved { Duration::ZERO } else { now.since(attempt.since.0) };
        let is_in_the_way = launcher.is_some_and(|it| fleet.shortfall(it.max_running, line) > 0);
        let is_changing = matches!(stage, Stage::Coming | Stage::Called);
        let wait = if is_changing { look_after(lasted) } else { LOOK_EVERY };
        match limit {
            Some((limit, why)) if lasted >= limit => self.stop(why),
            _ if stage == Stage::Idle && is_in_the_way => {
                self.stop("another session needs its place")
            }
            _ if has_moved => self.enter(stage, wait),
            _ if self.is_due() => self.launch.due_at = Some(now + wait),
            _ => {}
        }
    }

    fn stop(&mut self, why: &str) {
        self.launch.attempt.iter_mut().for_each(|it| it.stopped_for = Some(why.into()));
        self.enter(Stage::Stopping, look_after(Duration::ZERO));
        self.order_stop();
    }

    fn order_stop(&mut self) {
        let order = |it: Attempt| Some(Action::Stop { machine: it.machine?, why: it.stopped_for? });
        self.step.action = self.launch.attempt.clone().and_then(order);
    }
}

/// A machine that has been starting or stopping for this long is looked at again after as long.
fn look_after(lasted: Duration) -> Duration {
    lasted.clamp(Duration::from_secs(2), LOOK_EVERY)
}

/// 1 s, doubling to a minute. `jitter` takes off up to half.
fn backoff(failures: u32, jitter: f64) -> Duration {
    seconds(1 << failures.saturating_sub(1).min(6)).min(LOOK_EVERY).mul_f64(1.0 - jitter / 2.0)
}
