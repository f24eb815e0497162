//! Carrying out what a [`Launch`] decides. A message only names the session, and ECS's events are
//! no more than that: what is true of a machine is asked of its provider.

use std::sync::{Mutex, PoisonError};

use futures::{future::join_all, join, try_join};
use leasehold_domain::{
    Result,
    fairness::Front,
    id::{SessionId, WorkerId, WorkspaceId},
    if_found,
    launch::{Action, Exit, Fleet, Launch, News, Situation, Stage, Step, Waiter},
    session::{Command, Lane, Session, Target},
    worker::{Serves, WorkerStatus},
};
use leasehold_engine::{Draft, Plan};
use leasehold_http::App;
use leasehold_store::{
    Fetched, Hit, PageRequest, RawKey, Record, Transaction,
    keys::{self, Spot},
    retrying,
};

/// Asks the timers function to look at a session's launch, whether or not it has one.
pub async fn nudge(app: &App, workspace: WorkspaceId, session: SessionId) {
    app.hurry(keys::launch(workspace, session).raw(), app.now()).await;
}

/// What [`launcher_for`] needs to have been read.
pub fn surroundings(session: &Session) -> Vec<RawKey> {
    let environment =
        session.environment().map(|id| keys::environment(session.workspace, id).raw());
    environment.into_iter().chain([keys::agent(session.workspace, session.agent).raw()]).collect()
}

pub fn launcher_for(app: &App, session: &Session, fetched: &Fetched) -> Option<String> {
    let agent = fetched.readable(&keys::agent(session.workspace, session.agent));
    let environment = session.environment().map(|id| keys::environment(session.workspace, id));
    let environment = environment.and_then(|key| fetched.readable(&key));
    app.settings.launchers.name_for(session, agent.as_ref(), environment.as_ref())
}

pub async fn attend(app: &App, workspace: WorkspaceId, id: SessionId) -> Result<()> {
    let key = keys::launch(workspace, id);
    let session_key = keys::session(workspace, id);
    let fetched = app.store().fetch(vec![key.raw(), session_key.raw()]).await?;
    let session = fetched.readable(&session_key).filter(|session| !session.deleted);
    let stored = fetched.value(&key)?;
    let is_new = stored.is_none();
    let launch = match (stored, &session) {
        (Some(launch), _) => launch,
        (None, Some(session)) if session.status.is_claimable() => {
            let (around, has_workers) =
                join!(app.store().fetch(surroundings(session)), has_workers(app, session));
            let Some(name) = launcher_for(app, session, &around?) else { return Ok(()) };
            Launch::new(session, &name, has_workers?, app.now())
        }
        (None, _) => return Ok(()),
    };
    let (mut news, line) = join!(look(app, &launch), line(app, &launch.launcher));
    let line = line?;
    let standing = standing(app, &launch, &line).await?;
    let mut round = Round { app, launch, is_new, has_session: session.is_some(), line, standing };
    let mut has_changed = false;
    let last = loop {
        let Some(done) = round.commit(news.as_ref()).await? else { return Ok(()) };
        has_changed |= done.has_changed;
        round.is_new = false;
        match (&done.action, &app.machines) {
            (Some(Action::Start(worker, ticket)), Some(machines)) => {
                news =
                    Some((*worker, machines.start(&done.launch.launcher, *worker, ticket).await));
            }
            (Some(Action::Start(worker, _)), None) => {
                news = Some((*worker, News::Broken("the stack has nothing to run it on".into())));
            }
            (Some(Action::Stop { machine, why }), Some(machines)) => {
                machines.stop(machine, why).await;
                break done;
            }
            _ => break done,
        }
    };
    if !has_changed {
        return Ok(());
    }
    if last.launch.stage != Stage::Over {
        app.set_timer(&last.launch).await;
    } else if !is_new && session.is_some_and(|session| session.status.is_claimable()) {
        // Its agent may have come to name another launcher.
        nudge(app, workspace, id).await;
    }
    make_way(app, &last.launch.launcher).await
}

/// Wakes the waiters that have a slot, and the idle workers that are in the others' way.
pub async fn make_way(app: &App, name: &str) -> Result<()> {
    let key = keys::fleet(name);
    let (fleet, line) = try_join!(async { Ok(app.store().value(&key).await?) }, line(app, name))?;
    let woken = fleet.unwrap_or_else(|| Fleet::new(name)).to_wake(cap(app, name), &line);
    join_all(woken.into_iter().map(|(workspace, session)| nudge(app, workspace, session))).await;
    Ok(())
}

fn cap(app: &App, name: &str) -> u32 {
    app.settings.launchers.get(name).map_or(1, |launcher| launcher.max_running)
}

/// As many may still show as waiting as have just been given a slot.
async fn line(app: &App, name: &str) -> Result<Vec<Waiter>> {
    let page = PageRequest::first(2 * cap(app, name) as usize);
    let range = keys::line(name);
    let head = app.store().hits(&range, &page, None).await?.items;
    let hits = app.in_turn(&range, head, page.limit, None).await?;
    Ok(hits.into_iter().filter_map(Hit::into_waiter).collect())
}

/// The launch's spot in the line and who is at its front, if a fairness key is involved.
async fn standing(app: &App, launch: &Launch, line: &[Waiter]) -> Result<Option<(Spot, Front)>> {
    let mut places = line.iter().map(|waiter| &waiter.place).chain([&launch.place]);
    let has_keys = places.any(|place| keys::place(place).is_some_and(|it| it.is_keyed()));
    let Some(spot) = keys::launch_spot(launch).filter(|_| has_keys) else { return Ok(None) };
    let front = app.store().front(&spot.line).await?;
    Ok(Some((spot, front)))
}

/// Whether a connected worker might take the session. An environment's need not register.
async fn has_workers(app: &App, session: &Session) -> Result<bool> {
    let Lane::Cloud(agent) = session.lane else { return Ok(true) };
    let range = keys::workers(session.workspace, Some(Serves::Agent(agent))).newest_first();
    let workers = app.store().values(&range, &PageRequest::first(50)).await?;
    let silence = app.settings.engine.worker_silence_seconds;
    Ok(workers.items.iter().any(|worker| {
        worker.lane() == session.lane
            && WorkerStatus::of(worker.seen_at, app.now(), silence) == WorkerStatus::Online
    }))
}

async fn look(app: &App, launch: &Launch) -> Option<(WorkerId, News)> {
    let attempt = launch.attempt.as_ref()?;
    let news = match &app.machines {
        Some(machines) => machines.look(attempt.machine.as_ref()?).await?,
        None => News::Stopped(Exit::Killed("its launcher was removed".into())),
    };
    Some((attempt.worker, news))
}

/// What has been read ahead of a decision.
struct Round<'a> {
    app: &'a App,
    /// It stands in for the stored one only if it `is_new`.
    launch: Launch,
    is_new: bool,
    has_session: bool,
    line: Vec<Waiter>,
    standing: Option<(Spot, Front)>,
}

struct Done {
    launch: Launch,
    action: Option<Action>,
    has_changed: bool,
}

impl Round<'_> {
    /// Stores the launch, its slot, its share and the session's events together. `None` if another
    /// has taken the launch away meanwhile.
    async fn commit(&self, news: Option<&(WorkerId, News)>) -> Result<Option<Done>> {
        let Launch { workspace, session, .. } = self.launch;
        let mut wanted = vec![self.launch.key().raw(), keys::fleet(&self.launch.launcher).raw()];
        wanted.extend(self.standing.iter().flat_map(|(spot, _)| spot.wanted()));
        let done = Mutex::new(None);
        let decide = |draft: &mut Draft| {
            let session = Some(draft.session().clone()).filter(|session| !session.deleted);
            let Draft { fetched, transaction, .. } = draft;
            let decided = self.decide(fetched, transaction, session.as_ref(), news)?;
            let (outcome, commands) = decided.unzip();
            *done.lock().unwrap_or_else(PoisonError::into_inner) = outcome;
            session.and(commands).iter().flatten().try_for_each(|command| draft.run(command))
        };
        let plan = Plan::on(Target::system(workspace, session));
        let plan = wanted.iter().cloned().fold(plan, Plan::reading);
        if self.has_session && if_found(self.app.transact(plan, decide).await)?.is_some() {
            return Ok(done.into_inner().unwrap_or_else(PoisonError::into_inner));
        }
        retrying(|| async {
            let fetched = self.app.store().fetch(wanted.clone()).await?;
            let mut transaction = Transaction::default();
            let decided = self.decide(&fetched, &mut transaction, None, news)?;
            self.app.store().commit(&transaction).await?;
            Ok(decided.map(|(done, _)| done))
        })
        .await
    }

    fn decide(
        &self,
        fetched: &Fetched,
        transaction: &mut Transaction,
        session: Option<&Session>,
        news: Option<&(WorkerId, News)>,
    ) -> Result<Option<(Done, Vec<Command>)>> {
        let name = &self.launch.launcher;
        let stored = fetched.get(&self.launch.key())?;
        let mut launch = match &stored {
            Some(stored) if stored.launcher == *name => stored.value.clone(),
            None if self.is_new => self.launch.clone(),
            _ => return Ok(None),
        };
        let stored_fleet = fetched.get(&keys::fleet(name))?;
        let before = stored_fleet.as_ref().map_or_else(|| Fleet::new(name), |it| it.value.clone());
        let agent = session.and_then(|it| fetched.readable(&keys::agent(it.workspace, it.agent)));
        let Step { commands, retired, action } = launch.advance(&Situation {
            now: self.app.now(),
            session,
            named: session.and_then(|it| launcher_for(self.app, it, fetched)).as_deref(),
            sandbox_required: agent.is_some_and(|agent| agent.require_sandbox),
            launcher: self.app.settings.launchers.get(name),
            fleet: &before,
            line: &self.line,
            news,
            fresh: (WorkerId::generate(), &hex::encode(rand::random::<[u8; 24]>())),
            jitter: rand::random(),
        });
        match (&stored, launch.stage) {
            (Some(stored), Stage::Over) => _ = transaction.delete(stored),
            (Some(stored), _) if stored.value == launch => {}
            (None, Stage::Over) => {}
            _ => _ = transaction.save(&launch, stored.as_ref())?,
        }
        let has_changed = !transaction.is_empty();
        let made = launch.move_from(stored.as_deref());
        if let Some(((spot, front), made)) = self.standing.as_ref().zip(made) {
            transaction.follow((spot, made), *front, fetched, self.app.now())?;
        }
        let mut fleet = before.clone();
        fleet.follow(&launch);
        if has_changed && (fleet != before || launch.stage == Stage::Over) {
            transaction.save(&fleet, stored_fleet.as_ref())?;
        } else if let Some(read) = stored_fleet.as_ref().filter(|_| has_changed && action.is_some())
        {
            // A batch read can see half of a transaction, so the slot is not taken on trust.
            transaction.require(read);
        }
        if let Some(worker) = retired {
            transaction.remove(keys::worker(launch.workspace, worker).raw());
        }
        Ok(Some((Done { launch, action, has_changed }, commands)))
    }
}
