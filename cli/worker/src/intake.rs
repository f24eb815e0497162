//! Claiming from one lane, an agent's or an environment's, while the worker is fit and has room.

use std::{
    cell::Cell,
    collections::HashSet,
    sync::{Arc, Mutex},
    time::Duration,
};

use anyhow::Context;
use leasehold_client::{self as client, Client, persevere, text};
use reqwest::StatusCode;
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};
use tokio_util::task::TaskTracker;

use crate::{
    Worker,
    claim::Claim,
    doorbell::{Doorbell, Ear, Link},
    fitness::until_fit,
    identity::{Identity, Registered},
    locks::lock,
    run::{self, Sequel},
    tidy,
};

/// While the doorbell is down. Otherwise a third of the silence that the stack allows will do.
const HEARTBEAT_EVERY: Duration = Duration::from_secs(20);
/// The index lags, so a session that came just before the worker was listed as idle shows by now.
const SECOND_LOOK: Duration = Duration::from_secs(2);
/// The pause when the lane holds nothing that this worker can take.
const LOOK_AGAIN: Duration = Duration::from_secs(2);

/// Returns at shutdown, or when the server refuses the worker. `lane` is at the agent's or the
/// environment's path.
pub async fn serve(worker: &Arc<Worker>, lane: Client) -> anyhow::Result<()> {
    let identity = Identity::take(&lane, &worker.args)?;
    let not_for_us = Arc::default();
    loop {
        let registered = identity.register(&lane, &worker.args);
        let Some(registered) = worker.shutdown.run_until_cancelled(registered).await else {
            return Ok(());
        };
        let Registered { worker_id: id, silence_seconds, doorbell_url } =
            registered.context("cannot register the worker")?;
        let intake = Intake {
            worker,
            api: lane.at(&format!("/workers/{id}")),
            id,
            not_for_us: &not_for_us,
            doorbell: Doorbell::new(),
            runs: TaskTracker::new(),
            is_settled: Cell::new(false),
        };
        let doorbell_url = doorbell_url.as_deref().filter(|_| !worker.args.no_doorbell);
        let outcome = tokio::select! {
            never = intake.doorbell.keep(&lane, doorbell_url) => match never {},
            outcome = intake.claim_runs() => outcome,
            error = intake.heartbeat(silence_seconds) => Err(error),
        };
        if !outcome.as_ref().is_err_and(|error| error.status() == Some(StatusCode::NOT_FOUND)) {
            return Ok(outcome?);
        }
        // Someone deleted the worker. Its runs end first, or it could claim their sessions again.
        drop(intake.doorbell);
        intake.runs.close();
        intake.runs.wait().await;
    }
}

struct Intake<'a> {
    worker: &'a Arc<Worker>,
    id: String,
    /// At the worker's path.
    api: Client,
    /// Waiting sessions that need another kind of worker.
    not_for_us: &'a Arc<Mutex<HashSet<String>>>,
    doorbell: Doorbell,
    /// Those of this lane.
    runs: TaskTracker,
    /// Whether nothing has happened since a look that found no work.
    is_settled: Cell<bool>,
}

enum Choice {
    /// With the session that the doorbell named, in case the lane's index does not show it yet.
    Head(Option<Value>),
    Session(Value),
}

impl Intake<'_> {
    async fn claim_runs(&self) -> client::Result<()> {
        let Worker { shutdown, room, .. } = &**self.worker;
        let mut misses = 0;
        let ready = async |misses: u32| loop {
            if misses > 2 {
                sleep(LOOK_AGAIN.mul_f64(rand::random_range(0.0..0.25))).await;
            }
            // The other lane may use the room while this one waits for work.
            drop(room.acquire().await);
            until_fit(self.worker).await;
            let Some(choice) = self.wait_for_work().await? else { continue };
            let place = room.clone().acquire_owned().await;
            if !until_fit(self.worker).await {
                return client::Result::Ok((place, choice));
            }
        };
        while let Some((place, choice)) =
            shutdown.run_until_cancelled(ready(misses)).await.transpose()?
        {
            // A claim that is on its way at shutdown is awaited, so that it can be released.
            let patience = async {
                shutdown.cancelled().await;
                sleep(run::LAST_WORDS).await;
            };
            let ear = self.doorbell.ear();
            let claim = tokio::select! {
                claim = self.claim(choice) => claim?,
                () = patience => None,
            };
            misses = if claim.is_some() { 0 } else { misses + 1 };
            let Some(claim) = claim else { continue };
            let worker = self.worker.clone();
            let not_for_us = self.not_for_us.clone();
            let running = self.runs.token();
            self.worker.runs.spawn(async move {
                let session = claim.session_id;
                if run::see_through(&worker, claim, ear).await == Sequel::Avoid {
                    lock(&not_for_us).insert(session.to_string());
                }
                drop((place, running));
                tidy::remove_if_old(&worker, session).await;
            });
        }
        Ok(())
    }

    async fn claim(&self, choice: Choice) -> client::Result<Option<Claim>> {
        let Worker { args, workspace, .. } = &**self.worker;
        let named = match choice {
            Choice::Session(session) => Some(session),
            Choice::Head(rung) => {
                match Claim::take(&self.api.at("/claims"), workspace, args.lease_seconds).await? {
                    None => rung,
                    claim => return Ok(claim),
                }
            }
        };
        let Some(session) = named else { return Ok(None) };
        let route = crate::claim::held(workspace, &self.id, &session).at("/claim");
        Claim::take(&route, workspace, args.lease_seconds).await
    }

    /// The wait claims nothing. A claim that was still waiting in the server when this process
    /// died would be given a session, and cost it an attempt.
    async fn wait_for_work(&self) -> client::Result<Option<Choice>> {
        let is_choosy = self.worker.health.rest().is_some() || !lock(self.not_for_us).is_empty();
        let was_settled = self.is_settled.replace(false);
        let mut ear = self.doorbell.ear();
        let link = ear.link();
        let Some(waiting) = self.look(if is_choosy { 100 } else { 1 }, &mut ear).await? else {
            return Ok(None);
        };
        let choice = match is_choosy {
            true => self.choose(&waiting).await,
            false => waiting.first().map(|_| Choice::Head(None)),
        };
        if !waiting.is_empty() || link == Link::Down {
            return Ok(choice);
        }
        let slow = Duration::from_secs(self.worker.args.poll_seconds);
        let pause = if was_settled && link == Link::Up { slow } else { SECOND_LOOK.min(slow) };
        // The jitter keeps a fleet that started together from polling together.
        let Ok(rung) = timeout(pause.mul_f64(rand::random_range(0.9..1.1)), ear.work()).await
        else {
            self.is_settled.set(true);
            return Ok(None);
        };
        let rung = rung.map(|(agent, session)| json!({ "agentId": agent, "sessionId": session }));
        Ok(rung.filter(|_| !is_choosy).map(|session| Choice::Head(Some(session))))
    }

    /// The sessions at the head of the lane. `None` if the look should be made again.
    async fn look(&self, limit: usize, ear: &mut Ear) -> client::Result<Option<Vec<Value>>> {
        let link = ear.link();
        let how = match link {
            Link::Up => "doorbell=true",
            Link::Opening => "waitSeconds=0",
            Link::Down => "waitSeconds=20",
        };
        let path = format!("/sessions?limit={limit}&{how}");
        let reply: client::Result<Value> = tokio::select! {
            reply = persevere(|| self.api.get(&path)) => reply,
            _ = ear.work(), if link == Link::Down => return Ok(None),
        };
        match reply {
            Err(error) if error.reason() == Some("doorbell_not_connected") => {
                self.doorbell.doubt();
                Ok(None)
            }
            reply => Ok(Some(reply?["sessions"].as_array().cloned().unwrap_or_default())),
        }
    }

    /// The best of the sessions that this worker has no reason to leave to others.
    async fn choose(&self, waiting: &[Value]) -> Option<Choice> {
        let health = &self.worker.health;
        let id = |session: &Value| text(session, "sessionId").to_owned();
        let chosen = {
            let mut not_for_us = lock(self.not_for_us);
            not_for_us.retain(|avoided| waiting.iter().any(|session| id(session) == *avoided));
            let ours = waiting.iter().filter(|session| !not_for_us.contains(&id(session)));
            ours.min_by_key(|session| health.has_handed_back(&id(session))).cloned()
        };
        if chosen.is_none() && !waiting.is_empty() {
            sleep(LOOK_AGAIN).await;
        }
        chosen.map(Choice::Session)
    }

    /// Returns only if the server refuses.
    async fn heartbeat(&self, silence_seconds: Option<u64>) -> client::Error {
        let seldom = silence_seconds.map_or(HEARTBEAT_EVERY, |it| Duration::from_secs(it) / 3);
        let body = json!({});
        loop {
            let is_up = self.doorbell.link() == Link::Up;
            sleep(if is_up { seldom } else { seldom.min(HEARTBEAT_EVERY) }).await;
            // A claim's renewals are signs of life too.
            if self.doorbell.link() == Link::Up && !self.runs.is_empty() {
                continue;
            }
            if let Err(error) = persevere(|| self.api.post::<Value>("/heartbeat", &body)).await {
                return error;
            }
        }
    }
}
