//! A session's events as lines for a person.

use leasehold_client::{terminal::escape, text};
use leasehold_domain::limits::shorten;
use serde_json::Value;

use crate::output::{self, plain};

const LINE_CHARS: usize = 200;
/// A person who is to approve a call must see what it would do.
const APPROVAL_CHARS: usize = 4000;

#[derive(Default)]
pub struct Narrator {
    /// The pieces so far of a message whose line is still open.
    writing: String,
    last_message: String,
}

fn indented(text: &str) -> String {
    escape(text).replace('\n', "\n          ")
}

fn time(event: &Value) -> &str {
    text(event, "createdAt").get(11..19).unwrap_or_default()
}

impl Narrator {
    pub fn tell(&mut self, event: &Value) {
        let said = text(event, "text");
        let kind = text(&event["details"], "activityType");
        if kind == "progress" && event["data"]["partial"] == true {
            if self.writing.is_empty() {
                output::raw(&format!("{}  agent: ", time(event)));
            }
            self.writing += said;
            return output::raw(&indented(said));
        }
        let Some(mut line) = describe(event) else { return };
        if kind == "message" {
            self.last_message = said.into();
        } else if event["type"] == "result" && said.len() > LINE_CHARS && said == self.last_message
        {
            line = "result: the agent's last message".into();
        }
        let shown = std::mem::take(&mut self.writing);
        if !shown.is_empty() {
            let rest = said.strip_prefix(&shown).filter(|_| kind == "message");
            output::raw(&format!("{}\n", indented(rest.unwrap_or_default().trim_end())));
            if rest.is_some() {
                return;
            }
        }
        let line = line.trim_start_matches(['\r', '\n']).trim_end();
        output::raw(&format!("{}  {}\n", time(event), indented(line)));
    }
}

fn describe(event: &Value) -> Option<String> {
    let details = &event["details"];
    let data = &event["data"];
    let status = text(event, "status");
    let said = event["text"].as_str().map_or_else(|| plain(data), str::to_owned);
    Some(match (text(event, "type"), text(details, "activityType")) {
        ("session.created" | "session.queued", _) => status.into(),
        ("session.pending", _) => format!("pending: {}", text(details, "pendingReason")),
        ("run.started", _) => {
            format!("started by {} (attempt {})", text(details, "workerId"), details["attempt"])
        }
        ("message", _) => format!("you: {said}"),
        (kind, _)
            if kind.starts_with("repository.")
                || kind.starts_with("worker.")
                || kind.starts_with("pull_request.")
                || kind == "checkpoint.saved" =>
        {
            said
        }
        ("result", _) => format!("result: {said}"),
        (_, "thought") | ("session.awaiting_input" | "run.offered" | "claim.phase_changed", _) => {
            return None;
        }
        (_, "context") if data["approvalUsed"].is_string() => return None,
        (_, "awaiting_input") => format!("question: {said}"),
        (_, "message") => format!("agent: {said}"),
        (_, "progress") => said,
        (_, "warning") => format!("warning: {said}"),
        (_, "plan_updated") => format!("plan: {}", data.get("plan").map_or(said, plan)),
        (_, "tool_call") => call(data, details["policy"] == "requires_approval"),
        (_, "tool_result") if data["status"].is_string() => result(data),
        (_, "policy_decision") if data["allowed"].is_boolean() => {
            let verb = if data["allowed"] == true { "allowed" } else { "refused" };
            let reason = data["reason"].as_str().map(|reason| format!(" ({reason})"));
            format!("{verb}: {}{}", text(data, "name"), reason.unwrap_or_default())
        }
        ("activity", kind) => shorten(&format!("{}: {said}", kind.replace('_', " ")), LINE_CHARS),
        ("run.ended", _) => match text(details, "yieldReason") {
            "completed" | "error" => format!("{status} {said}"),
            reason => format!("{status} ({reason}) {said}"),
        },
        (other, _) => format!("{} ({status}) {said}", other.replace(['.', '_'], " ")),
    })
}

/// A list of steps with their states, if it is one.
fn plan(plan: &Value) -> String {
    let step = |step: &Value| {
        let mark = match step["status"].as_str()? {
            "completed" => 'x',
            "in_progress" => '>',
            _ => ' ',
        };
        Some(format!("\n[{mark}] {}", step["content"].as_str()?))
    };
    plan.as_array()
        .and_then(|steps| steps.iter().map(step).collect())
        .unwrap_or_else(|| plain(plan))
}

fn call(data: &Value, needs_approval: bool) -> String {
    let whole = format!("tool: {} {}", text(data, "name"), plain(&data["arguments"]));
    match data["title"].as_str().filter(|title| !title.is_empty()) {
        Some(title) if needs_approval && data["arguments"].is_null() => {
            shorten(&format!("tool: {title} {}", plain(&data["diffs"])), APPROVAL_CHARS)
        }
        _ if needs_approval => shorten(&whole, APPROVAL_CHARS),
        Some(title) => shorten(&format!("tool: {title}"), LINE_CHARS),
        None => shorten(&whole, LINE_CHARS),
    }
}

fn result(data: &Value) -> String {
    let changed = data["diffs"].as_array().into_iter().flatten().map(|diff| text(diff, "path"));
    let changed = changed.collect::<Vec<_>>().join(", ");
    let line = match &data["error"] {
        Value::Null if changed.is_empty() => format!("tool result: {}", plain(&data["result"])),
        Value::Null => format!("changed: {changed}"),
        error => format!("tool failed: {}", plain(error)),
    };
    shorten(&line.split_whitespace().collect::<Vec<_>>().join(" "), LINE_CHARS)
}
