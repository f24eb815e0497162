//! A worker that a launcher started: it runs one session, and leaves when that has no more work.

use std::{io, pin::pin, time::Duration};

use anyhow::Context;
use leasehold_client::{self as client, Client, Credentials, Grant, persevere, text};
use leasehold_domain::launch::Ticket;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep, timeout};

use crate::{Args, Worker, claim, claim::Claim, doorbell::Doorbell, run, shutdown_signal, tidy};

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// A machine costs money, so it does not wait out a long outage.
const PATIENCE: Duration = Duration::from_mins(2);

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Traded {
    token: String,
    worker_id: String,
    agent_id: String,
    linger_seconds: u64,
    doorbell_url: Option<String>,
}

/// The way to the one session.
struct Post {
    workspace: Client,
    session: Client,
    claim: Client,
    lease_seconds: u32,
    linger: Duration,
    doorbell_url: Option<String>,
}

pub async fn work(mut args: Args, ticket: &str) -> anyhow::Result<()> {
    if args.tethered {
        std::thread::spawn(|| {
            let _ = io::copy(&mut io::stdin(), &mut io::sink());
            // The keepers end whatever is running.
            std::process::exit(1);
        });
    }
    let mut signal = pin!(shutdown_signal()?);
    let post = tokio::select! {
        post = Post::open(&args, ticket.parse()?) => post?,
        () = &mut signal => return Ok(()),
    };
    // A machine is not held for a person who is slow to answer.
    args.answer_timeout = args.answer_timeout.min(post.linger.as_secs());
    let worker = match Worker::new(args, post.workspace.clone()).await {
        Ok(worker) => worker,
        Err(fault) => {
            if let Some(claim) = post.claim().await? {
                run::fail_for_launcher(&claim, &format!("{fault:#}"), false).await?;
            }
            return Err(fault);
        }
    };
    let stop = async {
        signal.await;
        worker.shutdown.cancel();
        std::future::pending().await
    };
    let doorbell = Doorbell::new();
    let served = tokio::select! {
        served = post.serve(&worker, &doorbell) => served,
        never = doorbell.keep(&post.workspace, post.doorbell_url.as_deref()) => match never {},
        never = stop => never,
    };
    tidy::everything(&worker).await;
    served
}

async fn patiently<T>(call: impl Future<Output = client::Result<T>>) -> anyhow::Result<T> {
    Ok(timeout(PATIENCE, call).await.context("the stack cannot be reached")??)
}

impl Post {
    async fn open(args: &Args, ticket: Ticket) -> anyhow::Result<Self> {
        let url = args.connection.url().context("a ticket needs LEASEHOLD_URL")?;
        let client = |token: &str| {
            let client = Client::new(Credentials::new(url, token, Grant::Fixed))?;
            anyhow::Ok(client.in_workspace(&ticket.workspace.to_string()))
        };
        let path = format!("/sessions/{}", ticket.session);
        let trader = client(&ticket.to_string())?.at(&path);
        let secret = json!({ "secret": hex::encode(rand::random::<[u8; 24]>()) });
        let traded: Traded = patiently(persevere(|| trader.post("/ticket", &secret))).await?;
        let workspace = client(&traded.token)?;
        let names = json!({ "agentId": traded.agent_id, "sessionId": ticket.session });
        Ok(Self {
            session: workspace.at(&path),
            claim: claim::held(&workspace, &traded.worker_id, &names).at("/claim"),
            lease_seconds: args.lease_seconds,
            linger: Duration::from_secs(traded.linger_seconds),
            doorbell_url: traded.doorbell_url.filter(|_| !args.no_doorbell),
            workspace,
        })
    }

    async fn claim(&self) -> anyhow::Result<Option<Claim>> {
        patiently(Claim::take(&self.claim, &self.workspace, self.lease_seconds)).await
    }

    async fn serve(&self, worker: &Worker, doorbell: &Doorbell) -> anyhow::Result<()> {
        let mut until = Instant::now() + self.linger;
        while !worker.shutdown.is_cancelled() {
            let ear = doorbell.ear();
            if let Some(mut claim) = self.claim().await? {
                // This machine's disk goes with it.
                claim.reply["config"]["checkpoints"] = json!(true);
                run::see_through(worker, claim, ear).await;
                until = Instant::now() + self.linger;
            } else if worker.shutdown.run_until_cancelled(sleep(LOOK_EVERY)).await.is_none()
                || Instant::now() >= until
            {
                break;
            }
            let more = worker.shutdown.run_until_cancelled(self.has_more(until)).await;
            if more.transpose()? != Some(true) {
                break;
            }
        }
        Ok(())
    }

    /// Waits for the session to be claimable again, for as long as that is worth a machine.
    async fn has_more(&self, until: Instant) -> anyhow::Result<bool> {
        loop {
            let session: Value = match patiently(persevere(|| self.session.get(""))).await {
                Err(error) if error.is::<client::Error>() => return Ok(false),
                session => session?,
            };
            let has_waited = session["lastRun"]["endedAt"].is_null();
            match text(&session, "status") {
                "queued" | "stale" => return Ok(true),
                "awaiting_input" if has_waited => return Ok(false),
                "idle" | "awaiting_input" | "pending" if Instant::now() < until => {
                    sleep(LOOK_EVERY).await
                }
                _ => return Ok(false),
            }
        }
    }
}
