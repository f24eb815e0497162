//! Every history of a launcher with one slot and two sessions, up to a length. The provider can
//! refuse or lose a call, a function can die between a commit and its call, the index of waiters
//! can be behind, and a machine can die or hang at any point.

use std::{
    hash::{Hash, Hasher},
    time::Duration,
};

use leasehold_domain::{
    agent::Agent,
    id::*,
    launch::{Action, Exit, Fleet, Launch, Launcher, News, Situation, Stage, Ticket, Waiter},
    session::*,
    task::TriggerSet,
    time::Timestamp,
};

use crate::{
    Verdict, ensure,
    model::START,
    search::{System, hash_stored, search},
};

const NAME: &str = "default";
const LAUNCHER: Launcher = Launcher { max_running: 1, linger_seconds: 30, sandboxed: false };
/// The ticket's ten minutes, and a look or two.
const HANGS_AT_MOST: Duration = Duration::from_mins(13);

#[derive(Debug, Clone, Copy, PartialEq)]
enum Move {
    /// Until the next timer, which is lost.
    Wait,
    /// The timers function looks at this session's launch.
    Look(usize, Sight),
    /// It goes on to ask for the machine.
    Ask(usize, Answer),
    /// This machine trades its ticket, or claims, or completes the run: whichever is next.
    Work(usize),
    Exit(usize, End),
    Cancel(usize),
    Message(usize),
    /// A connected worker claims the session, and dies.
    Rival(usize),
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Sight {
    Clear,
    /// Neither the index nor the provider shows what is new, and an order to stop is lost.
    Poor,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Answer {
    Given,
    Refused,
    RequestLost,
    ReplyLost,
}

#[derive(Debug, Clone, Copy, PartialEq, Hash)]
enum End {
    Left,
    Killed,
    Reclaimed,
}

#[derive(Debug, Clone)]
struct Machine {
    session: usize,
    worker: WorkerId,
    ticket: Ticket,
    started_at: Timestamp,
    has_traded: bool,
    end: Option<End>,
}

#[derive(Debug, Clone)]
struct Place {
    session: Session,
    launch: Option<Launch>,
    /// A call that has been committed and not yet made.
    call: Option<(WorkerId, Ticket)>,
    /// How many workers have been named for it.
    named: u32,
    /// Calls in a row that have had no clear answer.
    unanswered: u32,
}

#[derive(Debug, Clone)]
struct Stack {
    world: World,
    places: Vec<Place>,
    fleet: Fleet,
    machines: Vec<Machine>,
}

impl Hash for Stack {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hash_stored(&(self.world.now, &self.fleet), hasher);
        for it in &self.places {
            hash_stored(
                &(&it.session, &it.launch, it.call.is_some(), it.named, it.unanswered),
                hasher,
            );
        }
        self.machines
            .iter()
            .for_each(|it| (it.worker, it.started_at, it.has_traded, it.end).hash(hasher));
    }
}

impl Stack {
    fn new() -> Self {
        let agent = Agent::new(WorkspaceId::derive(&["w"]), AgentId::derive(&["a"]), START);
        let world = World::new(START, Some(&agent), 0.5);
        let place = |conversation: bool| {
            let texts = Texts { prompt: Some("p".into()), ..Texts::default() };
            let input = Input { texts, conversation, ..Input::default() };
            let id = SessionId::derive(&[&conversation.to_string()]);
            let session = Change::create(id, &agent, 1, &input, world).finish().session;
            Place { session, launch: None, call: None, named: 0, unanswered: 0 }
        };
        Self {
            world,
            places: vec![place(true), place(false)],
            fleet: Fleet::new(NAME),
            machines: Vec::new(),
        }
    }

    fn running(&self) -> impl Iterator<Item = usize> {
        (0..self.machines.len()).filter(|number| self.machines[*number].end.is_none())
    }

    fn next_timer(&self) -> Option<Timestamp> {
        let timers =
            |it: &Place| [it.session.check_at, it.launch.as_ref().and_then(|it| it.due_at)];
        self.places.iter().flat_map(timers).flatten().filter(|at| *at > self.world.now).min()
    }

    fn line(&self) -> Vec<Waiter> {
        let launches = self.places.iter().filter_map(|it| it.launch.clone());
        let waiter =
            |Launch { workspace, session, place, .. }| Waiter { workspace, session, place };
        let mut line: Vec<_> =
            launches.filter(|it| it.stage == Stage::Waiting).map(waiter).collect();
        line.sort_by(|a, b| a.place.cmp(&b.place));
        line
    }

    fn command(&mut self, number: usize, command: &Command) {
        let session = &mut self.places[number].session;
        if let Ok(decision) = decide(session, command, &self.world) {
            *session = decision.session;
        }
    }

    fn claim(&mut self, number: usize, worker: WorkerId) {
        let Session { lane, fence, .. } = self.places[number].session;
        let (owner, triggers) = (Digest::derive(&[]), TriggerSet::ALL);
        let by = Claimant {
            worker,
            owner,
            lane,
            sandboxed: false,
            triggers,
            silence_seconds: None,
            follows_up: true,
        };
        let id = ClaimId::derive(&[&fence.to_string()]);
        self.command(number, &Command::Claim(Bid::new(id, by, 60, Phase::Running)));
    }

    fn look(&mut self, number: usize, sight: Sight) -> Verdict {
        let attempt = self.places[number].launch.as_ref().and_then(|it| it.attempt.as_ref());
        let known = attempt.filter(|it| it.machine.is_some()).map(|it| it.worker);
        let machine = self.machines.iter().find(|it| Some(it.worker) == known);
        let news = machine.and_then(|machine| {
            let is_new = self.world.now.since(machine.started_at) < Duration::from_mins(1);
            let news = match (sight, machine.end) {
                (Sight::Poor, _) if is_new => News::Unlisted,
                (Sight::Poor, _) | (_, None) => return None,
                (_, Some(End::Left)) => News::Stopped(Exit::Status(0)),
                (_, Some(End::Killed)) => News::Stopped(Exit::Killed("k".into())),
                (_, Some(End::Reclaimed)) => News::Stopped(Exit::Reclaimed),
            };
            Some((machine.worker, news))
        });
        self.commit(number, news, sight)
    }

    /// The launch, its slot and the session change together, as in one transaction.
    fn commit(&mut self, number: usize, news: Option<(WorkerId, News)>, sight: Sight) -> Verdict {
        let line = if sight == Sight::Clear { self.line() } else { Vec::new() };
        let (now, place) = (self.world.now, &mut self.places[number]);
        let mut change = Change::begin(place.session.clone(), self.world);
        let is_wanted = place.session.status.is_claimable();
        let new = || is_wanted.then(|| Launch::new(&place.session, NAME, false, now));
        let Some(mut launch) = place.launch.take().or_else(new) else { return Ok(()) };
        let ticket = format!("{number}-{}", place.named);
        let fresh = WorkerId::derive(&[&ticket]);
        let step = launch.advance(&Situation {
            now,
            session: Some(change.session()),
            named: Some(NAME),
            sandbox_required: false,
            launcher: Some(&LAUNCHER),
            fleet: &self.fleet,
            line: &line,
            news: news.as_ref(),
            fresh: (fresh, &ticket),
            jitter: 0.5,
        });
        let is_taken = step.commands.iter().all(|command| change.apply(command).is_ok());
        ensure(is_taken, "13: a launch's command was refused")?;
        self.fleet.follow(&launch);
        place.session = change.finish().session;
        place.launch = Some(launch).filter(|launch| launch.stage != Stage::Over);
        match step.action {
            Some(Action::Start(worker, ticket)) => {
                place.named += u32::from(worker == fresh);
                place.call = Some((worker, ticket));
            }
            Some(Action::Stop { machine, .. }) if sight == Sight::Clear => {
                let machine = &mut self.machines[machine.parse::<usize>().unwrap()];
                machine.end.get_or_insert(End::Killed);
            }
            _ => {}
        }
        Ok(())
    }

    /// As ECS does, the provider starts one machine for a token, however often it is asked.
    fn ask(&mut self, number: usize, answer: Answer) -> Verdict {
        let Some((worker, ticket)) = self.places[number].call.take() else { return Ok(()) };
        let mut found = self.machines.iter().position(|it| it.worker == worker);
        if found.is_none() && matches!(answer, Answer::Given | Answer::ReplyLost) {
            found = Some(self.machines.len());
            let started_at = self.world.now;
            self.machines.push(Machine {
                session: number,
                worker,
                ticket,
                started_at,
                has_traded: false,
                end: None,
            });
        }
        let news = match (answer, found) {
            (Answer::RequestLost | Answer::ReplyLost, _) => News::Unanswered("u".into()),
            (_, Some(machine)) => News::Accepted(machine.to_string()),
            (_, None) => News::Refused("r".into()),
        };
        let unanswered = &mut self.places[number].unanswered;
        *unanswered = if matches!(news, News::Accepted(_)) { 0 } else { *unanswered + 1 };
        self.commit(number, Some((worker, news)), Sight::Clear)
    }

    fn work(&mut self, number: usize) {
        let machine = &mut self.machines[number];
        let (session, worker) = (machine.session, machine.worker);
        let place = &mut self.places[session];
        let proof =
            Proof { owner: Digest::derive(&[]), worker: Some(worker), claim: None, delivery: None };
        if !machine.has_traded {
            let mut change = Change::begin(place.session.clone(), self.world);
            let trade = |it: &mut Launch| {
                it.trade(&mut change, &LAUNCHER, &machine.ticket, &worker.hex()).is_ok()
            };
            machine.has_traded = place.launch.as_mut().is_some_and(trade);
            match machine.has_traded {
                true => place.session = change.finish().session,
                false => machine.end = Some(End::Left),
            }
        } else if let Ok(holder) = place.session.authorize(&proof, self.world.now) {
            self.command(session, &Command::Write(holder, Work::End(Outcome::Result(None)), None));
        } else {
            self.claim(session, worker);
        }
    }

    fn take(&mut self, next: Move) -> Verdict {
        match next {
            Move::Wait => {
                self.world.now = self.next_timer().unwrap_or(self.world.now);
                // A function that was about to call has died.
                self.places.iter_mut().for_each(|it| it.call = None);
            }
            Move::Look(number, sight) => self.look(number, sight)?,
            Move::Ask(number, answer) => self.ask(number, answer)?,
            Move::Work(number) => self.work(number),
            Move::Exit(number, end) => self.machines[number].end = Some(end),
            Move::Cancel(number) => self.command(number, &Command::Cancel),
            Move::Message(number) => self.command(number, &Command::message(Body::text("m"), None)),
            Move::Rival(number) => self.claim(number, WorkerId::derive(&["rival"])),
        }
        // After five calls with no answer, a machine that is not wanted is given up. It cannot trade.
        let counts = |it: &&Machine| it.has_traded || self.places[it.session].unanswered < 5;
        let running = self.machines.iter().filter(|it| it.end.is_none()).filter(counts).count();
        let most = running.max(self.fleet.holders().count());
        ensure(most <= LAUNCHER.max_running as usize, "13: a launcher has more than its cap")
    }

    /// The machines that there are hang, and later ones work. Timers fire, and nothing is lost.
    fn finish(mut self) -> Verdict {
        let (hung, since) = (self.machines.len(), self.world.now);
        for _ in 0..100 {
            for number in [0, 1, 0] {
                self.command(number, &Command::Check);
                self.take(Move::Look(number, Sight::Clear))?;
                self.take(Move::Ask(number, Answer::Given))?;
            }
            for number in self.running().filter(|number| *number >= hung).collect::<Vec<_>>() {
                (0..3).try_for_each(|_| self.take(Move::Work(number)))?;
                self.machines[number].end = Some(End::Left);
            }
            let is_late = self.world.now.since(since) > HANGS_AT_MOST;
            ensure(
                !is_late || self.running().next().is_none(),
                "13: a hung machine was not stopped",
            )?;
            let is_done = |it: &Place| it.launch.is_none() && it.session.open_run().is_none();
            if self.places.iter().all(is_done) {
                let is_empty =
                    self.fleet.holders().next().is_none() && self.running().next().is_none();
                return ensure(is_empty, "13: a slot or a machine outlived its launch");
            }
            self.take(Move::Wait)?;
        }
        Err("3: a session was never given a worker")
    }
}

struct Launches;

impl System for Launches {
    type State = Stack;
    type Move = Move;

    /// With nothing begun, and with the conversation's worker up.
    fn starts(&self) -> Vec<Stack> {
        let mut begun = Stack::new();
        let first = [Move::Look(0, Sight::Clear), Move::Ask(0, Answer::Given), Move::Work(0)];
        first.into_iter().try_for_each(|next| begun.take(next)).unwrap();
        vec![Stack::new(), begun]
    }

    fn moves(&self, stack: &Stack) -> Vec<Move> {
        let mut moves = vec![Move::Wait, Move::Cancel(0), Move::Message(0), Move::Rival(0)];
        for number in 0..stack.places.len() {
            moves.extend([Sight::Clear, Sight::Poor].map(|sight| Move::Look(number, sight)));
            let answers = [Answer::Given, Answer::Refused, Answer::RequestLost, Answer::ReplyLost];
            moves.extend(answers.map(|answer| Move::Ask(number, answer)));
        }
        for number in stack.running() {
            moves.push(Move::Work(number));
            moves.extend(
                [End::Left, End::Killed, End::Reclaimed].map(|end| Move::Exit(number, end)),
            );
        }
        moves
    }

    fn take(stack: &mut Stack, next: &Move) -> Verdict {
        stack.take(*next)
    }

    fn finish(stack: &Stack) -> Verdict {
        stack.clone().finish()
    }

    fn is_telling(&self, stack: &Stack) -> bool {
        stack.machines.iter().any(|it| it.session != stack.machines[0].session)
    }
}

#[test]
fn a_launcher_keeps_its_cap_and_leaves_no_machine_behind() {
    search("launches", Launches, 5);
}
