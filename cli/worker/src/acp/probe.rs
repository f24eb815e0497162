//! Starting the agent with no session, to learn that it works and whose it is.

use std::time::Duration;

use anyhow::Context;
use tokio::sync::{Mutex, watch};
use tokio_util::task::TaskTracker;

use super::{link::Link, setup, vendor::Vendor};
use crate::{
    Worker,
    claim::{Standing, uptime},
    launch::Confines,
    process::Process,
};

/// The outcome of the last probe, while there is no reason to doubt it.
#[derive(Default)]
pub struct Probe(Mutex<Option<Vendor>>);

impl Probe {
    pub async fn vendor(&self, worker: &Worker) -> anyhow::Result<Vendor> {
        let mut known = self.0.lock().await;
        match *known {
            Some(vendor) => Ok(vendor),
            None => Ok(*known.insert(greet(worker).await?)),
        }
    }

    pub async fn forget(&self) {
        *self.0.lock().await = None;
    }
}

async fn greet(worker: &Worker) -> anyhow::Result<Vendor> {
    let patience = worker.args.start_timeout();
    let folder =
        tempfile::tempdir().context("cannot make a temporary folder to try the agent in")?;
    let start = folder.path().to_owned();
    let confines = Confines { writable: vec![start.clone()], start, read_only: Vec::new() };
    let Worker { launcher, workspace, .. } = worker;
    let recipe = launcher.recipe(
        launcher.command(),
        &confines,
        folder.path(),
        &[workspace.token()],
        Vec::new(),
    );
    let run_until = uptime() + patience + Duration::from_secs(10);
    let (_standing, standing) = watch::channel(Standing { run_until, ..Standing::default() });
    let redactor = super::redactor(Vec::new(), &serde_json::Value::Null);
    let (process, pipes) = Process::start(&recipe, standing, &redactor, &TaskTracker::new())?;
    let talk = async |link: &mut Link| setup::initialize(link, patience).await;
    let link = Link::new(pipes, redactor);
    let (exit, hello) = super::attend(process, link, talk, std::future::pending()).await?;
    match hello {
        Ok(hello) => Ok(Vendor::of(&hello)),
        Err(fault) => Err(fault.failure(&exit, Vendor::Other, false).into()),
    }
}
