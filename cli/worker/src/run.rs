//! One claimed run, from its claim to its last word.

use std::{
    ffi::OsString,
    path::{Path, PathBuf},
    sync::{
        OnceLock,
        atomic::{AtomicU8, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::Context;
use leasehold_client::{self as client, text, write_private};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{
    Worker, acp, checkout,
    claim::Claim,
    doorbell::Ear,
    files,
    folder_api::Opened,
    folders::Places,
    input::Input,
    jsonl,
    launch::Confines,
    outcome::{Blame, Failure, Outcome},
    plain,
    process::{Exit, Pipes, Process, Recipe},
    project::{self, Project},
    redact::Redactor,
};

/// How long a worker that is shutting down tries to reach the server.
pub const LAST_WORDS: Duration = Duration::from_secs(8);

/// How long it has to save a session's work. Fargate allows two minutes at most.
const LAST_SAVE: Duration = Duration::from_secs(100);

pub struct Run<'a> {
    pub worker: &'a Worker,
    pub claim: &'a Claim,
    pub places: Places,
    /// The provider's variable, and the key that the session has for it.
    pub credential: Option<(String, String)>,
    pub redactor: Redactor,
    /// Asks the command to end early; the claim is then released.
    pub leave: CancellationToken,
    /// Not empty until the run's processes, and its work on the disk, have ended.
    pub running: &'a TaskTracker,
    /// The session's repositories and checkpoints, as they were when the run began.
    pub opened: Opened,
    /// Whether this machine had the session's folder.
    pub had_folder: bool,
    /// Where the folder was, if this run has restored it from a checkpoint.
    pub restored_from: OnceLock<String>,
    /// How often its work has been given up for commits that people pushed meanwhile.
    pub redone: AtomicU8,
}

/// Whether the worker may claim the session again.
#[derive(PartialEq)]
pub enum Sequel {
    Welcome,
    Avoid,
}

/// Returns once the claim is over and every process of the run has gone.
pub async fn see_through(worker: &Worker, claim: Claim, ear: Ear) -> Sequel {
    claim.say("claimed");
    let running = TaskTracker::new();
    running.close();
    let mut sequel = Sequel::Welcome;
    let work = async {
        let outcome = async { Run::new(worker, &claim, &running).await?.until_done().await };
        let outcome = outcome.await.unwrap_or_else(|error| Outcome::Fail(error.into()));
        // The next holder can claim the moment that this one lets go.
        running.wait().await;
        // With its time up, the command was killed by us: the server must judge that as a lapse.
        if claim.is_out_of_time() {
            return std::future::pending().await;
        }
        if matches!(outcome, Outcome::NotForUs(_)) {
            sequel = Sequel::Avoid;
        }
        if claim.cancelled.is_cancelled() {
            return None;
        }
        Some(report(worker, &claim, outcome).await)
    };
    let cancelled = async {
        claim.cancelled.cancelled().await;
        if worker.args.acp {
            sleep(acp::CANCEL_PATIENCE).await;
        }
    };
    let out_of_patience = async {
        worker.shutdown.cancelled().await;
        sleep(LAST_WORDS + Duration::from_secs(5)).await;
        if project::is_wanted(&claim.reply["config"]) {
            sleep(LAST_SAVE).await;
        }
    };
    // Whichever branch ends first drops the others, and with `work` goes the command.
    let cancellation = "given up, because it was cancelled";
    let end = tokio::select! {
        biased;
        () = cancelled => cancellation.into(),
        ended = work => match ended {
            None => cancellation.into(),
            Some(Ok(session)) => text(&session, "status").into(),
            Some(Err(error)) => format!("could not report its end: {error}"),
        },
        why = claim.keep(ear) => format!("given up, because {why}"),
        () = out_of_patience => "could not be released; its lease will expire".into(),
    };
    // Only a process that is stuck in the kernel takes this long to die.
    let _ = tokio::time::timeout(LAST_WORDS, running.wait()).await;
    claim.say(end);
    sequel
}

/// Makes the call that ends the claim.
async fn report(worker: &Worker, claim: &Claim, outcome: Outcome) -> client::Result<Value> {
    let failure = match outcome {
        Outcome::Release => return claim.post("release", json!({})).await,
        Outcome::NotForUs(why) if worker.is_launched() => Failure::of_worker(why),
        Outcome::NotForUs(why) => return hand_back(claim, &why).await,
        Outcome::Complete(completion) => match claim.post("complete", completion).await {
            Err(error) if matches!(error.status().map(u16::from), Some(400 | 413)) => {
                Failure::of_session(format!("the command's outcome was refused: {error}"))
            }
            ended => return ended.inspect(|_| worker.health.ran_soundly()),
        },
        Outcome::Fail(failure) | Outcome::Crash { then: failure, .. } => failure,
    };
    match worker.check().await.map_err(|fault| format!("{fault:#}")) {
        Err(fault) if worker.is_launched() => return fail_for_launcher(claim, &fault, false).await,
        Err(fault) => return hand_back(claim, &fault).await,
        Ok(()) => {}
    }
    let session = claim.session_id.to_string();
    match failure.blame {
        Blame::Session => worker.health.ran_soundly(),
        Blame::Worker if worker.is_launched() => {
            return fail_for_launcher(claim, &failure.message, true).await;
        }
        Blame::Unclear if worker.is_launched() || worker.health.may_charge(&session) => {}
        Blame::Unclear | Blame::Worker => {
            // If the claim was lost, that is what failed the run, and this call finds it out.
            tell_why(claim, &failure.message).await?;
            worker.health.hand_back(&session, &failure.message, Instant::now());
            return claim.post("release", json!({})).await;
        }
    }
    claim
        .post("fail", json!({ "errorMessage": failure.message, "retryable": failure.retryable }))
        .await
}

/// The next worker that its launcher started would be no better, so the session is not handed back.
pub async fn fail_for_launcher(claim: &Claim, why: &str, retryable: bool) -> client::Result<Value> {
    let message = format!("the launched worker cannot run the session: {why}");
    claim.post("fail", json!({ "errorMessage": message, "retryable": retryable })).await
}

async fn tell_why(claim: &Claim, why: &str) -> client::Result<()> {
    claim.progress(format!("This worker cannot run the session, and hands it back: {why}")).await
}

async fn hand_back(claim: &Claim, why: &str) -> client::Result<Value> {
    tell_why(claim, why).await?;
    claim.post("release", json!({})).await
}

impl<'a> Run<'a> {
    async fn new(
        worker: &'a Worker,
        claim: &'a Claim,
        running: &'a TaskTracker,
    ) -> anyhow::Result<Self> {
        let credential = claim.post("credential", json!({})).await?;
        let provider = text(&credential, "provider").to_uppercase().replace('-', "_");
        let key = credential["key"].as_str().map(str::to_owned);
        let opened = match project::is_wanted(&claim.reply["config"]) {
            true => claim.open_folder().await?,
            false => Opened::default(),
        };
        let keys: Vec<_> = key.iter().cloned().chain(opened.tokens()).collect();
        let places = worker.folders.places(claim.session_id);
        let had_folder = places.folder.exists();
        places.make(&worker.served())?;
        Ok(Self {
            worker,
            claim,
            places,
            redactor: match worker.args.acp {
                true => acp::redactor(keys, &claim.reply["config"]),
                false => Redactor::new(keys),
            },
            credential: key.map(|key| (format!("{provider}_API_KEY"), key)),
            leave: worker.shutdown.child_token(),
            running,
            opened,
            had_folder,
            restored_from: OnceLock::new(),
            redone: AtomicU8::new(0),
        })
    }

    async fn until_done(&self) -> anyhow::Result<Outcome> {
        if !self.has_project() {
            return self.with_restarts().await;
        }
        let mut project = tokio::select! {
            project = Project::prepare(self) => project?,
            () = self.asked_to_end() => return Ok(Outcome::Release),
        };
        loop {
            let outcome = project.attend(self.with_restarts()).await;
            let outcome = outcome.unwrap_or_else(|error| Outcome::Fail(error.into()));
            self.running.wait().await;
            if self.claim.cancelled.is_cancelled() || self.claim.is_out_of_time() {
                return Ok(outcome);
            }
            if let Some(outcome) = project.finish(outcome).await? {
                return Ok(outcome);
            }
        }
    }

    fn has_project(&self) -> bool {
        project::is_wanted(&self.claim.reply["config"])
    }

    /// Work on the disk, which would hold up the renewals.
    pub async fn blocking<T: Send + 'static, E: Into<anyhow::Error> + Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, E> + Send + 'static,
    ) -> anyhow::Result<T> {
        self.running.spawn_blocking(work).await?.map_err(Into::into)
    }

    async fn with_restarts(&self) -> anyhow::Result<Outcome> {
        files::write(self.claim, &self.places).await?;
        let mut restarts = 0;
        while !self.is_leaving() {
            match self.once().await? {
                Outcome::Fail(_) | Outcome::Crash { .. } if self.is_leaving() => break,
                Outcome::Crash { what, .. } if restarts < self.worker.args.restarts => {
                    restarts += 1;
                    self.claim.progress(format!("{what}, and is started again")).await?;
                }
                outcome => return Ok(outcome),
            }
        }
        Ok(Outcome::Release)
    }

    fn is_leaving(&self) -> bool {
        self.leave.is_cancelled()
            || self.claim.standing.borrow().stop_requested
            || self.claim.cancelled.is_cancelled()
            || self.claim.is_out_of_time()
    }

    /// Returns once the worker or a person wants the command to end.
    pub async fn asked_to_end(&self) {
        let mut standing = self.claim.standing.subscribe();
        tokio::select! {
            () = self.leave.cancelled() => {}
            () = self.claim.cancelled.cancelled() => {}
            _ = standing.wait_for(|standing| standing.stop_requested) => {}
        }
    }

    pub fn is_conversation(&self) -> bool {
        self.claim.reply["session"]["conversation"] == true
    }

    /// Starts the command and sees it to its exit. The log is read anew each time, so a restart
    /// knows what was said before the crash.
    async fn once(&self) -> anyhow::Result<Outcome> {
        let events = self.claim.events_after(0).await?;
        if let Some(outcome) =
            crate::conversation::nothing_for_an_agent(&self.claim.reply["session"], &events)
        {
            return Ok(outcome);
        }
        let input = Input::new(&self.claim.reply, &events);
        if self.worker.args.acp {
            return acp::run(self, &input, events).await;
        }
        drop(events);
        match self.worker.args.jsonl {
            true => jsonl::run(self, &input).await,
            false => plain::run(self, &input).await,
        }
    }

    /// Starts the command, with `more` variables than every mode sets.
    pub fn start(
        &self,
        input: &Input,
        more: Vec<(String, String)>,
    ) -> anyhow::Result<(Process, Pipes)> {
        write_private(&self.places.input, input.to_json_line().as_bytes())
            .context("cannot write the input file")?;
        let variables = self.variables(input).chain(self.credential.clone()).chain(more).collect();
        let recipe =
            self.recipe(self.worker.launcher.command(), vec![self.places.input.clone()], variables);
        let standing = self.claim.standing.subscribe();
        Process::start(&recipe, standing, &self.redactor, self.running)
            .context("cannot start the command")
    }

    /// For a command that runs as the agent does, and may also read `read_only`.
    pub fn recipe(
        &self,
        command: Vec<OsString>,
        mut read_only: Vec<PathBuf>,
        variables: Vec<(String, String)>,
    ) -> Recipe {
        let Places { folder, agent_state, .. } = &self.places;
        read_only.extend(files::read_only(self.claim, &self.places));
        let repositories = self.opened.repositories.iter().enumerate();
        read_only.extend(repositories.flat_map(|(index, it)| checkout::borrowed(self, index, it)));
        let writable = vec![folder.clone(), agent_state.clone()];
        let confines = Confines { start: self.start_folder(), writable, read_only };
        // What tools keep in a home belongs in no diff.
        let home = if self.has_project() { agent_state } else { folder };
        let secrets: Vec<_> = self.opened.tokens().chain([self.worker.workspace.token()]).collect();
        self.worker.launcher.recipe(command, &confines, home, &secrets, variables)
    }

    /// The root of the session's only repository, or else its folder.
    pub fn start_folder(&self) -> PathBuf {
        match self.opened.repositories.as_slice() {
            [only] => self.places.within(Path::new(&only.path)),
            _ => self.places.folder.clone(),
        }
    }

    /// What an agent must know if its folder is not as it left it.
    pub fn folder_notice(&self) -> Option<String> {
        if self.redone.load(Relaxed) > 0 {
            let notice = "(Somebody has pushed commits that conflict with your edits for this request. \
                          The checkout now has their commits, and not those edits. Make them again, \
                          and keep what they changed.)";
            return Some(notice.into());
        }
        let before = self.restored_from.get()?;
        let now = self.places.folder.display().to_string();
        let moved =
            if *before == now { String::new() } else { format!(" It is now {now}, not {before}.") };
        Some(format!(
            "(Your working folder has been restored from a checkpoint.{moved} Ignored files, and any \
             edits after that checkpoint, are gone. Check what is already done before you go on.)"
        ))
    }

    fn variables(&self, input: &Input) -> impl Iterator<Item = (String, String)> {
        let own = [
            ("SESSION_ID", Some(self.claim.session_id.to_string())),
            ("RUN_ID", Some(input.run_id.clone())),
            ("ATTEMPT", Some(input.attempt.to_string())),
            ("FENCE", Some(input.fence.to_string())),
            ("MODEL", input.model.clone()),
            ("LOCALE", input.config["locale"].as_str().map(Into::into)),
            ("INPUT_FILE", Some(self.places.input.display().to_string())),
            (
                "STATE_DIR",
                self.has_project().then(|| self.places.agent_state.display().to_string()),
            ),
        ];
        let own =
            own.into_iter().filter_map(|(name, value)| Some((format!("LEASEHOLD_{name}"), value?)));
        own.filter(|(_, value)| !value.contains('\0'))
    }

    /// What a command's exit means when it says nothing else: `completion`, if its status is 0.
    pub fn judge(&self, exit: &Exit, completion: Value, wrote_output: bool) -> Outcome {
        if exit.is_success() {
            return if self.leave.is_cancelled() {
                Outcome::Release
            } else {
                Outcome::Complete(completion)
            };
        }
        let what = format!("the command {}", exit.how());
        let message = format!("{what}\n{}", exit.stderr).trim_end().to_owned();
        match (exit.signal, exit.code) {
            (Some(_), _) => Outcome::Crash {
                what,
                then: Failure { retryable: false, ..Failure::unclear(message) },
            },
            // A shell's way of saying that a program is missing or cannot be run.
            (_, Some(126 | 127)) if !wrote_output => Outcome::Fail(Failure::unclear(message)),
            _ if self.is_conversation() => {
                Outcome::Crash { what, then: Failure::of_session(message) }
            }
            _ => Outcome::Fail(Failure::of_session(message)),
        }
    }
}
