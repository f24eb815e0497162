//! A claim from the holder's side: the calls made under it, and how long it is good for.

use std::time::Duration;

use leasehold_client::{self as client, Client, persevere, text};
use leasehold_domain::id::SessionId;
use reqwest::StatusCode;
use rustix::time::{ClockId, clock_gettime};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::{sync::watch, time::timeout};
use tokio_util::sync::CancellationToken;

use crate::{
    backlog::Backlog,
    doorbell::{Ear, Link},
};

/// Without the doorbell, only a renewal brings word of a stop or an answer, so it is made this often.
/// So is one that has failed.
const RENEW_EVERY: Duration = Duration::from_secs(2);
/// The command is ended this long before the claim could go to another, or a quarter of the
/// time left if that is less. It covers the kill itself and clocks that run at different rates.
const MARGIN: Duration = Duration::from_secs(2);

/// A monotonic clock that all processes share, and that runs on while a laptop sleeps.
pub fn uptime() -> Duration {
    #[cfg(target_os = "linux")]
    let clock = ClockId::Boottime;
    #[cfg(not(target_os = "linux"))]
    let clock = ClockId::Monotonic;
    clock_gettime(clock).try_into().unwrap_or_default()
}

/// What is known of the claim just now.
#[derive(Debug, Clone, Copy, Default)]
pub struct Standing {
    /// By [`uptime`]'s clock.
    pub run_until: Duration,
    pub renewed_at: Duration,
    pub stop_requested: bool,
    /// The newest event that is known of, and the newest that may not be this worker's own.
    pub head: u64,
    pub news: u64,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Lease {
    valid_for_seconds: u64,
    stop_requested: bool,
    head: u64,
    /// How many activities came with the renewal, if it was a batch.
    #[serde(default)]
    logged: u64,
}

pub struct Claim {
    pub session_id: SessionId,
    /// As the server sent it.
    pub reply: Value,
    /// At the session's path under the agent, and under the worker.
    pub session: Client,
    pub held: Client,
    pub backlog: Backlog,
    pub standing: watch::Sender<Standing>,
    /// Fires when a call shows that a person has cancelled the run, and with it the claim.
    pub cancelled: CancellationToken,
}

/// The time counts from when the request was sent, since the server decided after that.
fn run_until(sent: Duration, valid_for_seconds: u64) -> Duration {
    let valid_for = Duration::from_secs(valid_for_seconds);
    sent + valid_for - MARGIN.min(valid_for / 4)
}

/// Where `worker` makes its calls about `session`.
pub fn held(workspace: &Client, worker: &str, session: &Value) -> Client {
    let agent = text(session, "agentId");
    workspace
        .at(&format!("/agents/{agent}/workers/{worker}/sessions/{}", text(session, "sessionId")))
}

impl Claim {
    /// Claims by `route`. `None` if there was nothing to claim, or another worker was first.
    pub async fn take(
        route: &Client,
        workspace: &Client,
        lease_seconds: u32,
    ) -> client::Result<Option<Self>> {
        let once = route.once();
        let body = json!({ "leaseSeconds": lease_seconds, "followUp": true });
        let attempt = || async { Ok((uptime(), once.post::<Value>("", &body).await?)) };
        match persevere(attempt).await {
            Ok((sent, reply)) => Ok(Self::read(workspace, sent, reply)),
            // If it is the worker that has gone or is not wanted, the next poll says so.
            Err(error)
                if matches!(
                    error.status(),
                    Some(StatusCode::CONFLICT | StatusCode::NOT_FOUND | StatusCode::FORBIDDEN)
                ) =>
            {
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    fn read(workspace: &Client, sent: Duration, reply: Value) -> Option<Self> {
        let session = &reply["session"];
        let session_id = text(session, "sessionId").parse().ok()?;
        let standing = Standing {
            run_until: run_until(sent, reply["validForSeconds"].as_u64()?),
            head: session["head"].as_u64()?,
            ..Standing::default()
        };
        Some(Self {
            session_id,
            session: workspace
                .at(&format!("/agents/{}/sessions/{session_id}", text(session, "agentId"))),
            held: held(workspace, text(session, "workerId"), session),
            backlog: Backlog::default(),
            standing: watch::Sender::new(standing),
            cancelled: CancellationToken::new(),
            reply,
        })
    }

    pub fn fence(&self) -> u64 {
        self.reply["fence"].as_u64().unwrap_or(0)
    }

    /// Goes on through outages, and takes effect once, after the activities so far.
    pub async fn post(&self, action: &str, body: Value) -> client::Result<Value> {
        self.flush().await?;
        self.post_by(&self.held.once(), action, body).await
    }

    pub async fn post_by(
        &self,
        held: &Client,
        action: &str,
        mut body: Value,
    ) -> client::Result<Value> {
        body["claimId"] = self.reply["claimId"].clone();
        let path = format!("/{action}");
        persevere(|| held.post(&path, &body)).await.inspect_err(|error| _ = self.note_cancel(error))
    }

    fn note_cancel(&self, error: &client::Error) -> bool {
        if error.reason() == Some("claim_cancelled") {
            self.cancelled.cancel();
            return true;
        }
        false
    }

    /// Renews, and sends activities, until the claim is lost or its time has run out, and says
    /// which. A cancel only fires `cancelled`. `ear` is from before the claim, so it misses no ring.
    pub async fn keep(&self, ear: Ear) -> String {
        let time_up = async {
            while !self.is_out_of_time() {
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        };
        tokio::select! {
            error = self.renew_regularly(ear) => error.to_string(),
            error = self.send_backlog() => error.to_string(),
            () = time_up => "its time ran out: the run's limit was reached, or the server could not be".into(),
        }
    }

    /// Returns only if the server refuses.
    async fn renew_regularly(&self, mut ear: Ear) -> client::Error {
        let lease = Duration::from_secs(self.reply["validForSeconds"].as_u64().unwrap_or(1));
        let often = RENEW_EVERY.min(lease / 4);
        let body = json!({ "claimId": self.reply["claimId"] });
        let mut has_failed = false;
        let mut sent = uptime();
        loop {
            let pause = if ear.link() == Link::Up && !has_failed { lease / 3 } else { often };
            let left =
                || (sent.max(self.standing.borrow().renewed_at) + pause).saturating_sub(uptime());
            // A batch of activities may have renewed the claim meanwhile.
            if timeout(left(), ear.news_of(self.session_id)).await.is_err() && !left().is_zero() {
                continue;
            }
            sent = uptime();
            has_failed = match timeout(often * 4, self.held.post("/renew", &body)).await {
                Ok(Ok(lease)) => {
                    self.renewed(sent, lease);
                    false
                }
                Ok(Err(error)) if !error.is_transient() && !self.note_cancel(&error) => {
                    return error;
                }
                _ => true,
            };
        }
    }

    pub fn renewed(&self, sent: Duration, lease: Lease) {
        self.standing.send_modify(|standing| {
            // An earlier promise still stands, unless a person has asked for a stop. Replies can
            // overtake each other, so none undoes that.
            let until = run_until(sent, lease.valid_for_seconds);
            if lease.stop_requested {
                standing.stop_requested = true;
                standing.run_until = until;
            } else if !standing.stop_requested {
                standing.run_until = until.max(standing.run_until);
            }
            standing.renewed_at = sent.max(standing.renewed_at);
        });
        self.note_head(Some(lease.head), lease.logged);
    }

    /// The log has reached `head`, by a call that added `own` events.
    pub fn note_head(&self, head: Option<u64>, own: u64) {
        self.standing.send_if_modified(|standing| {
            let head = head.unwrap_or(0).max(standing.head);
            let is_news = head > standing.head + own;
            standing.head = head;
            if is_news {
                standing.news = head;
            }
            is_news
        });
    }

    pub fn is_out_of_time(&self) -> bool {
        uptime() >= self.standing.borrow().run_until
    }

    /// Returns once there may be an event after `seq` that is not this worker's own.
    pub async fn log_passes(&self, seq: u64) {
        let _ = self.standing.subscribe().wait_for(|standing| standing.news > seq).await;
    }
}
