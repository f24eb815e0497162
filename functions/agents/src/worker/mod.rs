//! What a worker calls. Each route, but for the folder's, is a Lambda function of its own.

mod acting;
mod activity;
mod activity_batch;
mod annotate;
mod claim;
mod complete;
mod credential;
mod fail;
mod files;
mod folder;
mod heartbeat;
mod poll;
mod release;
mod renew;
mod spawn;
mod ticket;
mod waiting;

use std::time::Duration;

use leasehold_domain::{id::ClaimId, limits};
use leasehold_http::{Function, Need, Result};
use serde::{Deserialize, Deserializer};

use crate::{ENVIRONMENT_WORKER, WORKER, WORKER_SESSION, WORKSPACE, session_function as function};

pub fn functions() -> Vec<Function> {
    let waiting = |name| function(name).also(&[Need::WaitOnLanes]).waiting().at(WORKER);
    let on_session = |name| function(name).at(WORKER_SESSION);
    vec![
        Function::new("heartbeat", &[Need::Read, Need::Write])
            .at(WORKER)
            .post("/heartbeat", heartbeat::heartbeat, "Send a heartbeat")
            .vital()
            .at(ENVIRONMENT_WORKER)
            .post("/heartbeat", heartbeat::heartbeat, "Send a heartbeat in an environment")
            .vital(),
        waiting("poll")
            .get("/sessions", poll::poll, "Poll for claimable sessions")
            .at(ENVIRONMENT_WORKER)
            .get("/sessions", poll::poll, "Poll an environment for claimable sessions"),
        waiting("claim-next")
            .post("/claims", claim::next, "Claim the next session")
            .at(ENVIRONMENT_WORKER)
            .post("/claims", claim::next, "Claim an environment's next session"),
        on_session("claim").post("/claim", claim::named, "Claim a session").at(WORKSPACE).post(
            "/sessions/{sessionId}/ticket",
            ticket::trade,
            "Trade a launcher's ticket for a token",
        ),
        on_session("renew").post("/renew", renew::renew, "Renew a claim").vital(),
        on_session("annotate").patch(
            "",
            annotate::annotate,
            "Set a session's plan or external URL",
        ),
        on_session("activity").post("/activities", activity::report, "Report an activity").post(
            "/activity-batches",
            activity_batch::report,
            "Report several activities",
        ),
        Function::new("credential", &[Need::Read, Need::Secret]).at(WORKER_SESSION).post(
            "/credential",
            credential::get,
            "Get the provider credential for a claim",
        ),
        Function::new("files", &[Need::Read]).at(WORKER_SESSION).post(
            "/files",
            files::get,
            "Get a session's initial files",
        ),
        folder::function(),
        on_session("spawn").post("/subagents", spawn::spawn, "Spawn a subagent"),
        on_session("complete").post("/complete", complete::complete, "Complete a run"),
        on_session("fail").post("/fail", fail::fail, "Fail a run"),
        on_session("release").post("/release", release::release, "Release a claim"),
    ]
}

fn wait(seconds: Option<u64>) -> Result<Duration> {
    Ok(Duration::from_secs(limits::range("waitSeconds", seconds.unwrap_or(0), 0..=20)?))
}

/// A claim id is opaque to workers, so one that we never issued is a dead claim, not bad input.
fn claim_id<'de, D: Deserializer<'de>>(from: D) -> std::result::Result<ClaimId, D::Error> {
    match String::deserialize(from)? {
        text if text.is_empty() => Err(serde::de::Error::custom("must not be empty")),
        text => Ok(text.parse().unwrap_or_else(|_| ClaimId::derive(&[&text]))),
    }
}
