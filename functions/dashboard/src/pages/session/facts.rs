//! What stands beside a session's conversation: its plan, its work, its cost and its worker.

use std::time::Duration;

use leasehold_domain::{
    launch::{Delay, Launch, Stage},
    limits::shorten,
    session::{Body, Hold, Session},
    spending::dollars,
    time::Timestamp,
};
use leasehold_engine::SessionView;
use maud::{Markup, html};
use serde_json::Value;

use super::{changes, within};
use crate::{
    show::{self, Room},
    widgets::*,
};

/// Of a plan's steps, and of a result's artifacts.
const MOST_LISTED: usize = 200;

pub fn show(view: &SessionView, launch: Option<&Launch>, now: Timestamp) -> Markup {
    html! {
        @if let Some((plan, seq)) = view.plan().zip(view.session.notes.plan) {
            section.card #plan {
                h2 { "Plan" }
                (checklist(&plan).unwrap_or_else(|| within(Room::preview(), (view.session.id, seq), |room| show::message(&Body::from_value(plan), room))))
            }
        }
        (card("work", "Work", work(view)))
        (card("cost", "Cost", cost(&view.session)))
        (card("machine", "Worker", machine(view, launch, now)))
        (card("details", "Details", details(view, now)))
    }
}

type Facts = Vec<(&'static str, Option<Markup>)>;

fn card(id: &str, title: &str, mut facts: Facts) -> Markup {
    facts.retain(|(_, fact)| fact.is_some());
    html! {
        @if !facts.is_empty() {
            section.card id=(id) {
                h2 { (title) }
                dl { @for (term, fact) in facts { dt { (term) } dd { (fact.unwrap_or_default()) } } }
            }
        }
    }
}

/// A plan has no fixed shape. `None` unless it is a list of steps.
fn checklist(plan: &Value) -> Option<Markup> {
    let step = |step: &Value| {
        let named = ["content", "title", "step", "text"].iter().find_map(|it| step[it].as_str());
        let words = named.or(step.as_str())?;
        let (class, mark, state) = match step["status"].as_str() {
            Some("completed" | "done") => ("done", "✓", "done"),
            Some("in_progress" | "inProgress") => ("doing", "●", "in progress"),
            _ => ("open", "", "to do"),
        };
        let other = step["status"].as_str().filter(|it| class == "open" && *it != "pending");
        Some(html! {
            li class=(class) {
                span.box role="img" aria-label=(state) { (mark) }
                span { (words) @if let Some(status) = other { " " span.badge.note { (status.replace('_', " ")) } } }
            }
        })
    };
    let steps = plan.as_array().filter(|steps| steps.len() <= MOST_LISTED)?;
    let steps = steps.iter().map(step).collect::<Option<Vec<_>>>()?;
    Some(html! { ol.checklist { @for step in steps { (step) } } })
}

fn work(view: &SessionView) -> Facts {
    let pull = view.pull_request();
    let mut artifacts = view.artifacts();
    artifacts.retain(|it| pull.as_ref().is_none_or(|pull| it["url"] != pull.url.as_str()));
    let repositories = view.repositories();
    let pushed = view.folder.iter().flat_map(|it| &it.checkouts).any(|it| it.pushed.is_some());
    let id = view.session.id;
    vec![
        ("Pull request", pull.map(|pull| html! { (labelled_link(&format!("#{}", pull.number), &pull.url)) " " (badge(pull.state)) })),
        ("Changes", changes::tally(view).map(|tally| html! { a href={ (session_path(id)) "/changes" } { (tally) } })),
        ("Repository", (!repositories.is_empty()).then(|| html! {
            @for it in &repositories { div { (it.url) @if let Some(reference) = &it.reference { " at " code { (reference) } } } }
        })),
        ("Branch", pushed.then(|| html! { code { (leasehold_domain::repository::branch_of(id)) } })),
        ("Link", view.external_url().map(link)),
        ("Artifacts", (!artifacts.is_empty()).then(|| html! { ul {
            @for it in artifacts.iter().take(MOST_LISTED) {
                li { span.muted { (it["type"].as_str().unwrap_or_default()) } " " (it["url"].as_str().map_or_else(|| html! { (it) }, link)) }
            }
        } })),
    ]
}

fn cost(session: &Session) -> Facts {
    let totals = &session.totals;
    let usage = totals.usage;
    let usd = |micros: u64| (micros > 0).then(|| html! { (money(dollars(micros))) });
    let limit = session.limits.cost_usd;
    let spent = dollars(totals.micros());
    vec![
        ("Spent", (spent > 0.0 || limit.is_some()).then(|| html! {
            strong { (money(spent)) } @if let Some(limit) = limit { " of " (money(limit)) (meter(spent, limit)) }
        })),
        ("Estimated", usd(totals.estimated_micros)),
        ("Subagents'", usd(totals.delegated_micros)),
        ("Tokens", (usage.tokens() > 0).then(|| html! { (grouped(usage.input_tokens)) " in, " (grouped(usage.output_tokens)) " out" })),
        ("Unpriced", (totals.unpriced_tokens > 0).then(|| html! { span.yellow { (grouped(totals.unpriced_tokens)) " tokens have no price, and are not counted" } })),
        ("Run time", (totals.active_ms > 0).then(|| html! { (span(Duration::from_millis(totals.active_ms))) })),
    ]
}

fn machine(view: &SessionView, launch: Option<&Launch>, now: Timestamp) -> Facts {
    let session = &view.session;
    let claim = session.claim.as_ref();
    let stage = |stage| match stage {
        Stage::Yielding | Stage::Waiting | Stage::Resting => "waiting",
        Stage::Starting | Stage::Coming | Stage::Called => "starting",
        Stage::Busy => "running",
        Stage::Idle => "idle",
        Stage::Stopping | Stage::Over => "stopping",
    };
    let checkpoint = view.folder.as_ref().and_then(|folder| folder.checkpoints.first());
    vec![
        ("Launcher", launch.map(|launch| html! { (launch.launcher) ", " (stage(launch.stage)) })),
        ("Health", session.health(now).map(|health| html! { span class={ "health " (health.colour()) } { (health.reason()) } })),
        ("Holder", claim.map(|claim| html! { code { (claim.worker) } })),
        ("Claim", claim.map(|claim| html! { (name(claim.phase)) ", fence " (session.fence) ", ends " (when(claim.valid_until(), now)) })),
        ("Checkpoint", checkpoint.map(|it| html! { "number " (it.number) ", " (grouped(it.archive.bytes.div_ceil(1024))) " KB, " (when(it.at, now)) })),
        ("Attempts", Some(html! { (session.attempts) " of " (session.max_attempts) " spent" })),
    ]
}

fn details(view: &SessionView, now: Timestamp) -> Facts {
    let session = &view.session;
    let timing = &view.input.timing;
    vec![
        ("Agent", view.agent_name.as_ref().map(|name| html! { (name) span.muted { " revision " (session.revision) } })),
        ("Model", view.model().map(|model| html! { (model) })),
        ("Mode", Some(html! { (name(session.mode())) })),
        ("Priority", Some(html! { (session.scheduling.priority) })),
        ("Fairness key", timing.fairness_key.as_ref().map(|key| html! { (shorten(key, 60)) span.muted { " weight " (timing.fairness_weight.unwrap_or(1.0)) } })),
        ("Parent", session.parent.map(session_link)),
        ("Retry of", view.input.retry_of.map(session_link)),
        ("Created", Some(when(session.created_at, now))),
        ("Started", session.started_at.map(|at| when(at, now))),
        ("Finished", session.finished_at.map(|at| when(at, now))),
    ]
}

pub fn why_waiting(session: &Session, now: Timestamp) -> Markup {
    let at = |time: Option<Timestamp>| when(time.unwrap_or(now), now);
    html! {
        @if let Some(hold) = session.hold {
            p.card.callout {
                "Pending: "
                @match hold {
                    Hold::AgentPaused => "its agent is paused.",
                    Hold::SandboxRequired => "its agent needs a sandbox, which an environment does not have.",
                    Hold::Unenforced => "it has restrictions, and its agent does not say that its workers enforce them.",
                    Hold::Budget { until, is_agents } => {
                        (if is_agents { "its agent's " } else { "the workspace's " }) a href="/dashboard/spending" { "budget" }
                        " is spent. It goes on when that is raised, or " (at(Some(until))) "."
                    }
                    Hold::ConcurrencyLimit => "other sessions hold every slot of its concurrency key.",
                    Hold::Dependency(other) => { "it waits for " (session_link(other)) " to complete." }
                    Hold::NotBefore => { "it is set to start " (at(session.scheduling.not_before)) "." }
                    Hold::RetryBackoff => { "an attempt failed, and the next is due " (at(session.scheduling.retry_at)) "." }
                }
            }
        } @else if let Some(delay) = session.launch_delay {
            p.card.callout {
                "Queued: its launcher "
                (match delay {
                    Delay::Limit => "is running as many workers as it may.",
                    Delay::Capacity => "has found no machine yet.",
                    Delay::Undefined => "is no longer defined.",
                    Delay::Unsandboxed => "has no sandbox, which the agent needs.",
                })
            }
        }
    }
}
