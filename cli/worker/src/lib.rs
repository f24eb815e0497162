//! `leasehold worker`: claims runs, and runs a command for each.
//!
//! `intake` or `launched` claims, and `run` sees a claim to its end. In between, `plain`, `jsonl` or `acp`
//! talks to the command, which `process` starts and ends. Around that, `project` sees to the
//! session's folder, with `checkout`, `setup` and `checkpoint`. `doorbell` says when to look.

mod acp;
mod args;
mod backlog;
mod checkout;
mod checkpoint;
mod claim;
mod contained;
mod conversation;
mod doorbell;
mod files;
mod fitness;
mod folder_api;
mod folders;
mod git;
mod health;
mod identity;
mod input;
mod intake;
mod json;
mod jsonl;
mod launch;
mod launched;
mod locks;
mod log;
mod outcome;
#[doc(hidden)]
pub mod parsers;
mod pipes;
mod plain;
mod process;
mod program;
mod project;
mod redact;
mod run;
mod setup;
mod shrink;
mod tidy;

use std::{path::PathBuf, sync::Arc};

use anyhow::ensure;
pub use args::Args;
use leasehold_client::{Client, find_agent, terminal::note};
use leasehold_domain::id::Digest;
pub use process::{KEEP, KeeperArgs, keep};
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::{Mutex, Semaphore},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use self::{folders::Folders, health::Health, launch::Launcher, outcome::Failure};

/// What every run of this worker shares.
struct Worker {
    args: Args,
    workspace: Client,
    launcher: Launcher,
    folders: Folders,
    /// Only a session with a repository needs it.
    git: anyhow::Result<git::Installation>,
    health: Health,
    probe: acp::Probe,
    /// Held by whichever lane is finding out whether the worker is fit to claim.
    examination: Mutex<()>,
    /// A permit for each run that there is room for.
    room: Arc<Semaphore>,
    runs: TaskTracker,
    shutdown: CancellationToken,
}

impl Worker {
    async fn new(args: Args, workspace: Client) -> anyhow::Result<Self> {
        let launcher = Launcher::new(&args)?;
        launcher.check().await?;
        let folders = Folders::open(args.workdir.as_deref())?;
        process::strays::adopt()?;
        Ok(Self {
            room: Arc::new(Semaphore::new(args.concurrency.into())),
            args,
            workspace,
            launcher,
            folders,
            git: git::Installation::find().await,
            health: Health::default(),
            probe: acp::Probe::default(),
            examination: Mutex::default(),
            runs: TaskTracker::new(),
            shutdown: CancellationToken::new(),
        })
    }

    fn is_launched(&self) -> bool {
        self.args.ticket.is_some()
    }

    /// Tells this worker's folders from those of other stacks' and workspaces' workers.
    fn served(&self) -> String {
        let kind = if self.is_launched() { "launched" } else { &self.args.mode };
        format!("{} {kind}", self.workspace.base())
    }

    fn git(&self) -> Result<&git::Installation, Failure> {
        self.git.as_ref().map_err(|cause| {
            Failure::of_worker(format!("{cause:#}; install git, and start the worker again"))
        })
    }

    /// Each workspace has its own.
    fn cache_of(&self, url: &str) -> PathBuf {
        self.folders.caches().join(Digest::derive(&[self.workspace.base(), url]).hex())
    }

    /// Finds the faults that need no run to show them.
    async fn check(&self) -> anyhow::Result<()> {
        self.launcher.check().await?;
        self.folders.check()?;
        self.check_agent().await
    }

    async fn check_agent(&self) -> anyhow::Result<()> {
        if self.args.acp {
            self.probe.vendor(self).await?;
        }
        Ok(())
    }
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    ensure!(
        args.environment.is_none() || args.mode == "cloud",
        "an environment has only cloud sessions; leave out --mode local or --environment"
    );
    if let Some(ticket) = args.ticket.clone() {
        return launched::work(args, &ticket).await;
    }
    // A fault of its own is told before any of the stack's.
    args.check_command()?;
    let workspace = args.connection.open().await?;
    let mut lanes = Vec::from_iter(args.environment.map(|id| format!("/environments/{id}")));
    if let Some(agent) = &args.agent {
        lanes.push(find_agent(&workspace, agent).await?);
    }
    let worker = Arc::new(Worker::new(args, workspace).await?);
    let signal = shutdown_signal()?;
    let mut signal = std::pin::pin!(signal);
    // A disk that is full can be mended while the worker waits, and may be why an agent fails.
    if worker.folders.check().is_ok() {
        tokio::select! {
            checked = worker.check_agent() => checked?,
            () = &mut signal => return Ok(()),
        }
    }
    let stop = async {
        signal.await;
        note("Stopping; claims are being released.");
        worker.shutdown.cancel();
    };
    let serve = async |lane: &String| {
        let outcome = intake::serve(&worker, worker.workspace.at(lane)).await;
        worker.shutdown.cancel();
        outcome
    };
    let chores =
        worker.shutdown.run_until_cancelled(async { tokio::join!(stop, tidy::regularly(&worker)) });
    let (outcomes, _) = tokio::join!(futures::future::join_all(lanes.iter().map(serve)), chores);
    worker.runs.close();
    worker.runs.wait().await;
    outcomes.into_iter().collect()
}

/// Starts listening for Ctrl-C, and for the signal that a service manager sends.
pub fn shutdown_signal() -> anyhow::Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
