//! A session's folder, when it has repositories, a setup command or checkpoints: making it ready
//! before the agent runs, and keeping its work during the run and after.

use std::{fs, sync::atomic::Ordering::Relaxed, time::Duration};

use leasehold_client::{plain, write_private};
use leasehold_domain::{folder::Cause, repository::branch_of};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use crate::{
    checkout::{Checkout, Conflict},
    checkpoint::{self, Contents, Restored},
    files,
    folder_api::Repository,
    git::remote::Refused,
    outcome::{Failure, Outcome},
    run::Run,
    setup,
};

/// People push to a pull request's branch as a matter of course, so a conflict there does not fail
/// the run until it has been done again this often.
const MOST_REDONE: u8 = 2;

pub struct Project<'a> {
    run: &'a Run<'a>,
    checkouts: Vec<Checkout<'a>>,
    /// The fingerprint of what any worker could bring back.
    saved: Option<u64>,
    /// Why the last checkpoint was not saved. The log is told of each reason once.
    unsaved: Option<String>,
}

/// Kept beside a folder once it is ready. Without it, the folder is made again.
#[derive(Serialize, Deserialize)]
struct Ready {
    /// Of the last claim that ran in it. A later claim's checkpoint makes it out of date.
    fence: u64,
    saved: Option<u64>,
}

/// Whether a session with this configuration has one.
pub fn is_wanted(config: &Value) -> bool {
    ["repositories", "setup", "checkpoints"].iter().any(|field| !config[field].is_null())
}

impl<'a> Project<'a> {
    pub async fn prepare(run: &'a Run<'a>) -> anyhow::Result<Self> {
        let mut project = Self { run, checkouts: Vec::new(), saved: None, unsaved: None };
        let newest = run.opened.checkpoints.first().map_or(0, |checkpoint| checkpoint.fence);
        let ready = fs::read(&run.places.ready).ok().filter(|_| run.had_folder);
        let ready = ready.and_then(|json| serde_json::from_slice::<Ready>(&json).ok());
        let ready = ready.filter(|ready| ready.fence >= newest);
        match &ready {
            Some(ready) => {
                project.saved = ready.saved;
                project.check_out(false).await?;
            }
            None => project.make().await?,
        }
        let is_up_to_date = ready.as_ref().is_some_and(|it| it.fence + 1 == run.claim.fence());
        let is_lost = |it: &Repository| !it.push && !it.heads.is_empty();
        if !is_up_to_date
            && !project.has_checkpoints()
            && run.opened.repositories.iter().any(is_lost)
        {
            let warning = "An earlier run's edits are on another machine, and this run starts \
                           without them. Checkpoints or push would keep them.";
            run.claim.warn(warning.into()).await?;
        }
        // A first claim can find no branch.
        if run.claim.fence() > 1 {
            project.catch_up(ready.is_none() && run.restored_from.get().is_none()).await?;
        }
        project.mark_ready()?;
        Ok(project)
    }

    /// A folder that `is_new` would lack all earlier work, so the run does not start without it.
    async fn catch_up(&mut self, is_new: bool) -> anyhow::Result<()> {
        for index in 0..self.checkouts.len() {
            let checkout = &mut self.checkouts[index];
            if checkout.repository.push
                && let Err(error) = checkout.catch_up(is_new).await
            {
                if is_new {
                    return Err(self
                        .report_failure(&self.checkouts[index].repository, error)
                        .await);
                }
                let warning = format!("The session's branch cannot be fetched: {error}");
                self.run.claim.warn(warning).await?;
            }
        }
        Ok(())
    }

    /// From the newest checkpoint that is whole, or else from the checkouts.
    async fn make(&mut self) -> anyhow::Result<()> {
        let run = self.run;
        self.start_afresh().await?;
        for number in run.opened.checkpoints.iter().map(|checkpoint| checkpoint.number) {
            match checkpoint::restore(run, &mut self.checkouts, number).await? {
                Restored::From(folder) => {
                    let _ = run.restored_from.set(folder);
                    run.claim.progress(format!("Restored checkpoint {number}.")).await?;
                    break;
                }
                Restored::Damaged(how) => {
                    let instead = match run.opened.checkpoints.last().map(|last| last.number) {
                        Some(oldest) if oldest < number => "Falling back to the one before",
                        _ => "There is none before it, so the folder starts afresh",
                    };
                    run.claim
                        .warn(format!("Checkpoint {number} is damaged: {how}. {instead}."))
                        .await?;
                    self.start_afresh().await?;
                }
            }
        }
        if self.has_checkpoints() {
            self.saved = Some(Contents::find(run, &mut self.checkouts).await?.fingerprint());
        }
        Ok(())
    }

    /// `setup` comes before any checkpoint, so that it neither undoes the agent's edits nor fails
    /// on half of one.
    async fn start_afresh(&mut self) -> anyhow::Result<()> {
        let run = self.run;
        let places = run.worker.folders.places(run.claim.session_id);
        let served = run.worker.served();
        run.blocking(move || places.remake(&served)).await?;
        self.check_out(true).await?;
        files::write(run.claim, &run.places).await?;
        match run.claim.reply["config"]["setup"].as_str() {
            Some(script) => setup::run(run, script).await,
            None => Ok(()),
        }
    }

    async fn check_out(&mut self, is_new: bool) -> anyhow::Result<()> {
        let run = self.run;
        let earlier = std::mem::take(&mut self.checkouts);
        for (index, repository) in run.opened.repositories.iter().enumerate() {
            // The ref may have moved since a first try.
            let repository = &match earlier.get(index) {
                Some(it) => Repository { base: Some(it.base().clone()), ..repository.clone() },
                None => repository.clone(),
            };
            let outcome = match is_new {
                true => Checkout::create(run, index, repository).await,
                false => Checkout::reopen(run, index, repository).await,
            };
            let checkout = match outcome {
                Ok(checkout) => checkout,
                Err(error) => return Err(self.report_failure(repository, error).await),
            };
            if is_new {
                let report = json!({ "path": repository.path, "base": checkout.base() });
                run.claim.post("folder/checkouts", report).await?;
            }
            self.checkouts.push(checkout);
        }
        Ok(())
    }

    async fn report_failure(&self, repository: &Repository, error: anyhow::Error) -> anyhow::Error {
        let Some(Refused { cause, message }) = error.downcast_ref() else {
            return error.context(format!("cannot check out {}", repository.url));
        };
        let report =
            json!({ "path": repository.path, "failure": { "cause": cause, "message": message } });
        // If the claim is lost, the next call finds that out.
        let _ = self.run.claim.post("folder/checkouts", report).await;
        Failure { retryable: *cause == Cause::Unreachable, ..Failure::of_session(message) }.into()
    }

    fn mark_ready(&self) -> anyhow::Result<()> {
        let ready = json!(Ready { fence: self.run.claim.fence(), saved: self.saved });
        Ok(write_private(&self.run.places.ready, ready.to_string().as_bytes())?)
    }

    fn has_checkpoints(&self) -> bool {
        self.run.claim.reply["config"]["checkpoints"] == true
    }

    /// Saves checkpoints while `work` goes on.
    pub async fn attend<T>(&mut self, work: impl Future<Output = T>) -> T {
        let every = Duration::from_secs(self.run.worker.args.checkpoint_seconds.into());
        let done = CancellationToken::new();
        let work = async {
            let _when_done = done.drop_guard_ref();
            work.await
        };
        let saves = async {
            while done.run_until_cancelled(tokio::time::sleep(every)).await.is_some() {
                self.save().await;
            }
        };
        tokio::join!(work, saves).0
    }

    /// A failure is not worth the run: the work is still on this machine.
    async fn save(&mut self) {
        if !self.has_checkpoints() {
            return;
        }
        let saved = checkpoint::save(self.run, &mut self.checkouts, self.saved).await;
        let marked = saved.and_then(|saved| match self.saved.replace(saved) == Some(saved) {
            true => Ok(()),
            false => self.mark_ready(),
        });
        let why = marked
            .err()
            .map(|error| format!("No checkpoint was saved, and the run goes on: {error:#}"));
        if let Some(why) = why.clone().filter(|_| why != self.unsaved) {
            let _ = self.run.claim.warn(why).await;
        }
        self.unsaved = why;
    }

    /// Keeps the work of a run whose processes have all ended. Only a completed run is pushed.
    /// `None` if the agent is to do it again, on top of what people pushed meanwhile.
    pub async fn finish(&mut self, outcome: Outcome) -> anyhow::Result<Option<Outcome>> {
        let Run { claim, worker, .. } = self.run;
        let is_complete = matches!(outcome, Outcome::Complete(_));
        if worker.shutdown.is_cancelled() && matches!(outcome, Outcome::Release) {
            self.save().await;
            return Ok(Some(outcome));
        }
        // A commit that is to be pushed comes first, so that the checkpoint has it.
        let mut commits = Vec::new();
        for checkout in &mut self.checkouts {
            let pushes = is_complete && checkout.repository.push;
            commits.push(if pushes { Some(checkout.commit(true).await) } else { None });
        }
        self.save().await;
        let mut failures = Vec::new();
        let redone = self.run.redone.load(Relaxed);
        for (checkout, commit) in self.checkouts.iter_mut().zip(commits) {
            let url = checkout.repository.url.clone();
            match commit {
                Some(commit) => {
                    let pushed = async {
                        let head = commit?;
                        checkout.record_changes(&head).await?;
                        checkout.push(&head).await
                    };
                    let branch = branch_of(claim.session_id);
                    let explain =
                        |error| format!("the push of {branch} to {url} failed: {error:#}");
                    let Err(error) = pushed.await else { continue };
                    if error.is::<Conflict>()
                        && checkout.repository.pull_request
                        && redone < MOST_REDONE
                    {
                        checkout.yield_to(error.downcast()?).await?;
                        self.run.redone.store(redone + 1, Relaxed);
                    } else {
                        failures.push(explain(error));
                    }
                }
                None => {
                    let recorded = async {
                        let head = checkout.commit(false).await?;
                        checkout.record_changes(&head).await
                    };
                    if let Err(error) = recorded.await {
                        claim
                            .warn(format!("The changes to {url} cannot be collected: {error:#}"))
                            .await?;
                    }
                }
            }
        }
        match outcome {
            Outcome::Complete(completion) if !failures.is_empty() => {
                self.log_completion(&completion).await?;
                Ok(Some(Outcome::Fail(Failure::of_session(failures.join("\n")))))
            }
            Outcome::Complete(completion) if self.run.redone.load(Relaxed) > redone => {
                self.log_completion(&completion).await?;
                let warning = "Somebody has pushed commits that conflict with this turn's work, so \
                               the agent does it again on top of them.";
                claim.warn(warning.into()).await?;
                Ok(None)
            }
            outcome => Ok(Some(outcome)),
        }
    }

    /// What a run that now fails, or is done again, would have ended with. An ACP agent's is in the log already.
    async fn log_completion(&self, completion: &Value) -> anyhow::Result<()> {
        let result = plain(&completion["result"]);
        if !self.run.worker.args.acp && (!result.is_empty() || !completion["usage"].is_null()) {
            let said =
                json!({ "type": "message", "message": result, "usage": completion["usage"] });
            self.run.claim.activity(said).await?;
        }
        Ok(())
    }
}
