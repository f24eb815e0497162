//! What was acknowledged has happened, and once.

use std::{collections::BTreeSet, time::Duration};

use leasehold_domain::time::Timestamp;
use serde_json::Value;

use super::{Log, Logs};
use crate::{
    history::History,
    journal::{self, require},
    outside::Outside,
    scene::Json,
};

pub fn all_sessions_are_there(history: &History, logs: &Logs) -> bool {
    let name = |log: &Log| {
        log.session["title"].as_str().or(log.session["prompt"].as_str()).map(String::from)
    };
    let mut names = BTreeSet::new();
    for (id, log) in logs {
        // A mention starts a new session once the issue's last has ended.
        let is_new = names.insert((name(log), log.session.text("prompt")));
        require(is_new, format_args!("doubled session: {id}"));
    }
    let is_lost =
        |it: &&crate::history::Created| logs.get(&it.id).and_then(name).as_ref() != Some(&it.name);
    let lost: Vec<_> = history.created.iter().filter(is_lost).map(|it| &it.id).collect();
    require(lost.is_empty(), format_args!("lost session: {lost:?}"));
    lost.is_empty()
}

pub fn check(history: &History, logs: &Logs, outside: &Outside) {
    let once = |id: &String, what: &str, is_it: &dyn Fn(&Value) -> bool| {
        let copies = logs[id].events.iter().filter(|event| is_it(event)).count();
        require(
            copies == 1,
            format_args!("lost or doubled write: {what} is {copies} times in {id}"),
        );
    };
    for (id, text) in &history.writes {
        once(id, text, &|event| event["text"] == *text);
    }
    for (id, call) in &history.approvals {
        journal::count("approvals");
        once(id, call, &|event| {
            event["details"]["activityType"] == "policy_decision" && event["data"]["id"] == *call
        });
    }
    for (id, bytes) in &history.checkpoints {
        once(id, "a checkpoint", &|event| event["data"]["bytes"] == *bytes);
    }
    for (id, mark) in &history.messages {
        journal::count("messages");
        once(id, mark, &|event| has_message(event, mark));
        check_heard(history, id, &logs[id], mark);
    }
    for id in &history.cancelled {
        require(
            logs[id].session["status"] == "cancelled",
            format_args!("lost or doubled write: the cancelling of {id}"),
        );
    }
    logs.iter().for_each(|(id, log)| check_relatives(id, log, logs));
    check_webhooks(logs, outside);
    check_github(history, logs, outside);
}

fn has_message(event: &Value, mark: &str) -> bool {
    event["type"] == "message"
        && (event.text("text").contains(mark) || event["data"].to_string().contains(mark))
}

/// A worker was given it, unless its sender can see why not: the run that was to have it was
/// stopped or failed, or the session was.
fn check_heard(history: &History, id: &str, log: &Log, mark: &str) {
    let Some(place) = log.events.iter().position(|event| has_message(event, mark)) else { return };
    check_prompt(history, id, log, mark, place as u64 + 1);
    let (earlier, later) = log.events.split_at(place);
    let is_bound = |event: &&Value| event["type"] == "run.started" || event["type"] == "run.ended";
    // A run that is under way has its input already, but for the answer to its question.
    let mut is_its_run = later[0]["previousStatus"] == "awaiting_input"
        || earlier.iter().rfind(is_bound).is_none_or(|event| event["type"] == "run.ended");
    let mut is_cut = false;
    for event in later.iter().filter(is_bound) {
        let reason = event["details"].text("yieldReason");
        is_cut |= !["", "completed", "needs_input"].contains(&reason.as_str())
            && (is_its_run || ["error", "cancelled"].contains(&event.text("status").as_str()));
        is_its_run = true;
    }
    require(
        history.heard.contains(mark) || is_cut,
        format_args!("unheard message: {mark} to {id}"),
    );
}

/// The run whose input holds the message at `seq` had it in its prompt. A later run's worker may
/// read the whole log, which would hide a prompt that fell short.
fn check_prompt(history: &History, id: &str, log: &Log, mark: &str, seq: u64) {
    for run in log.of_type("run.started").map(|event| &event["details"]) {
        let number = |name: &str| run[name].as_u64().unwrap();
        let is_input = (number("inputFromSeq")..=number("inputToSeq")).contains(&seq);
        let prompt = history.prompts.get(&(id.into(), number("fence"))).filter(|_| is_input);
        require(
            prompt.is_none_or(|marks| marks.iter().any(|it| it == mark)),
            format_args!("unheard message: {mark} is not in its run's prompt, in {id}"),
        );
    }
}

fn check_relatives(id: &str, log: &Log, logs: &Logs) {
    for dependency in log.session.list("dependsOn") {
        if log.events[0]["status"] == "pending" {
            journal::count("held for dependencies");
        }
        let other = &logs[dependency.as_str().unwrap()].session;
        let reason = &other["lastRun"]["yieldReason"];
        let has_succeeded =
            other["status"] == "complete" && (reason.is_null() || reason == "completed");
        require(
            has_succeeded || log.session["startedAt"].is_null(),
            format_args!("started before its dependency succeeded: {id}"),
        );
    }
    if let Some(parent) = log.session["parentSessionId"].as_str().map(|parent| &logs[parent]) {
        let told = parent
            .of_type("subagent.ended")
            .filter(|event| event["details"]["sessionId"] == id)
            .count();
        // A parent that has finished is not told. The sweeper may take minutes to tell one that has not.
        let end = |log: &Log| log.session.text("finishedAt").parse::<Timestamp>().ok();
        let is_owed =
            end(log).zip(end(parent)).is_some_and(|(own, its)| own + Duration::from_mins(30) < its);
        require(
            told == 1 || (told == 0 && !is_owed),
            format_args!("lost or doubled write: the end of the subagent {id}"),
        );
    }
}

fn check_webhooks(logs: &Logs, outside: &Outside) {
    let receiver = outside.receiver.lock().unwrap();
    for event in logs.values().flat_map(|log| &log.events) {
        let is_sent = event["previousStatus"].is_string()
            || ["session.created", "session.queued", "activity"]
                .contains(&event.text("type").as_str());
        let id = event.text("eventId");
        require(!is_sent || receiver.received.contains(&id), format_args!("missing webhook: {id}"));
    }
}

fn check_github(history: &History, logs: &Logs, outside: &Outside) {
    let github = outside.github.lock().unwrap();
    for (issue, mark) in &history.signals {
        let own = logs.iter().filter(|(_, log)| log.session["metadata"]["githubIssue"] == *issue);
        require(own.clone().count() > 0, format_args!("lost session: issue {issue} has none"));
        let Some(mark) = mark else { continue };
        let mut copies =
            own.clone().filter(|(_, log)| log.session.text("prompt").contains(mark)).count();
        for (id, log) in own {
            let sent = log.events.iter().filter(|event| has_message(event, mark));
            copies += sent.inspect(|_| check_heard(history, id, log, mark)).count();
        }
        require(
            copies == 1,
            format_args!("lost or doubled write: {mark} is {copies} times in issue {issue}"),
        );
    }
    for (id, log) in logs.iter().filter(|(_, log)| log.session["metadata"]["githubIssue"].is_u64())
    {
        let pulls =
            github.pulls.iter().filter(|pull| pull["head"].text("ref").contains(id)).count();
        let since_push = log.events.iter().skip_while(|event| event["type"] != "repository.pushed");
        let is_due = log.session["status"] == "complete" && { since_push }
            .any(|it| it["details"]["yieldReason"] == "completed");
        require(
            pulls <= 1 && (pulls == 1 || !is_due),
            format_args!("pull requests: {id} has {pulls}"),
        );
    }
    let mut markers = BTreeSet::new();
    for (issue, body) in &github.comments {
        let marker = body.lines().next().unwrap_or_default();
        require(markers.insert((issue, marker)), format_args!("doubled comment: {marker}"));
    }
}
