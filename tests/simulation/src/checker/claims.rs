//! Who held each session, by the clients' word and by its log.

use super::{Log, Logs};
use crate::{
    history::{History, Tenure},
    journal::require,
    scene::Json,
};

/// From the clients' side alone: no two held one session at the same time, or under one fence.
pub fn check_tenures(history: &History) {
    for (a, b) in pairs(history).filter(|(a, b)| a.session == b.session && a.claim != b.claim) {
        require(
            !overlap(a, b) && (a.fence.is_none() || a.fence != b.fence),
            format_args!("double holder: {a:?} and {b:?}"),
        );
    }
}

pub fn check(history: &History, logs: &Logs) {
    check_tenures(history);
    let key = |tenure: &Tenure| logs[&tenure.session].session["concurrencyKey"].as_str();
    for (a, b) in pairs(history).filter(|(a, b)| a.session != b.session && overlap(a, b)) {
        require(key(a).is_none() || key(a) != key(b), format_args!("shared slot: {a:?} and {b:?}"));
    }
    history.tenures.iter().for_each(|tenure| check_promise(tenure, &logs[&tenure.session]));
    for (id, log) in logs {
        check_order(id, log);
        check_holders(id, log);
    }
}

fn pairs(history: &History) -> impl Iterator<Item = (&Tenure, &Tenure)> {
    let all = &history.tenures;
    all.iter().enumerate().flat_map(|(index, b)| all[..index].iter().map(move |a| (a, b)))
}

/// A tenure with no write is empty: its claim may have lapsed before the reply came.
fn overlap(a: &Tenure, b: &Tenure) -> bool {
    a.from.max(b.from) < a.until.min(b.until)
}

fn check_promise(tenure: &Tenure, log: &Log) {
    let Some(fence) = tenure.fence else { return };
    let find = |kind| log.of_type(kind).find(|event| event["details"]["fence"] == fence);
    let logged = find("run.started").and_then(|event| event["details"]["workerId"].as_str());
    require(
        logged == tenure.worker.as_deref(),
        format_args!("double holder: the log has {logged:?} for {tenure:?}"),
    );
    // A worker that has sent a heartbeat can go stale sooner.
    let expired =
        find("claim.expired").filter(|event| event["details"]["cause"] == "lease_expired");
    let is_kept =
        expired.is_none_or(|event| event["createdAt"].as_str() >= tenure.promised.as_deref());
    require(is_kept, format_args!("early expiry: {tenure:?}"));
}

fn check_order(id: &str, Log { session, events }: &Log) {
    let is_whole = events.iter().zip(1..).all(|(event, seq)| event["seq"] == seq);
    require(is_whole && session["head"] == events.len(), format_args!("gap in the log: {id}"));
    let agrees = events.last().is_some_and(|last| last["status"] == session["status"]);
    require(agrees, format_args!("log and state differ: {id}"));
    let is_finished = |event: &&serde_json::Value| {
        ["complete", "error", "cancelled"].contains(&event.text("status").as_str())
    };
    let mut after = events.iter().skip_while(|event| !is_finished(event)).skip(1);
    require(
        after.all(|event| event["previousStatus"].is_null()),
        format_args!("change after the end: {id}"),
    );
    let stuck = if session["pendingReason"] == "concurrency_limit" {
        "leaked slot"
    } else {
        "never finished"
    };
    require(
        is_finished(&session),
        format_args!("{stuck}: {id} is {} {}", session["status"], session["pendingReason"]),
    );
}

fn check_holders(id: &str, log: &Log) {
    let (mut holder, mut fence) = (None::<String>, 0);
    for event in &log.events {
        let (details, text) = (&event["details"], event.text("text"));
        let seq = &event["seq"];
        match event.text("type").as_str() {
            // An offer that is taken up keeps its fence.
            "run.started"
                if details["fence"] == fence && holder == Some(details.text("workerId")) => {}
            "run.offered" | "run.started" | "claim.transferred" => {
                let follows = holder.as_deref() == details["fromWorkerId"].as_str()
                    && details["fence"] == fence + 1;
                require(follows, format_args!("double holder: event {seq} of {id}"));
                (holder, fence) = (Some(details.text("workerId")), fence + 1);
            }
            "claim.released" | "claim.expired" | "run.attempt_failed" | "run.ended" => {
                holder = None
            }
            "activity" | "result" if text.starts_with("fence ") || text.starts_with("worker ") => {
                let is_own = |holder: &String| {
                    text.starts_with(&format!("fence {fence} "))
                        || text.starts_with(&format!("worker {holder} "))
                };
                require(
                    holder.as_ref().is_some_and(is_own),
                    format_args!("write by a former holder: event {seq} of {id}"),
                );
            }
            "checkpoint.saved" => {
                let is_own =
                    holder.is_some() && event["data"]["bytes"].as_u64().unwrap() % 1000 == fence;
                require(is_own, format_args!("checkpoint by a former holder: event {seq} of {id}"));
            }
            _ => {}
        }
    }
}
