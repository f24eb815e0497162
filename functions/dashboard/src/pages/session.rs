//! One session, and what can be done to it.

use axum::extract::State;
use futures::try_join;
use leasehold_auth::Visitor;
use leasehold_domain::{
    config::Policy,
    id::SessionId,
    session::{Body, Event, Hold, Seq, Session, Status},
    time::Timestamp,
};
use leasehold_engine::{EventQuery, SessionView};
use leasehold_http::{
    App, Result,
    extract::{Path, Query},
};
use maud::{Markup, html};
use serde::Deserialize;
use utoipa::IntoParams;

use super::{sessions, timeline};
use crate::{
    layout::{self, Follows, Page},
    sign_in::Visit,
    widgets::*,
};

#[derive(Deserialize, IntoParams)]
pub struct Position {
    /// The timeline ends just before this event.
    cursor: Option<Seq>,
}

pub async fn show(
    State(app): State<App>,
    Visit(visitor): Visit,
    Path(id): Path<SessionId>,
    Query(position): Query<Position>,
) -> Result<Page> {
    let target = visitor.user.target(None, id);
    let mut views = vec![app.session(&target).await?];
    let query =
        EventQuery { after: position.cursor.unwrap_or(Seq::MAX), limit: 200, keep: &|_| true };
    let (session, now) = (views[0].session.clone(), app.now());
    let open: Vec<_> = session.calls.iter().map(|call| call.seq).collect();
    let (log, children, calls) = try_join!(
        app.events_before(&target, &query),
        leasehold_service::sessions::children(&app, &target),
        app.events_at(&session, &open)
    )?;
    views.extend(children);
    app.add_configs(&mut views).await?;
    let (view, children, path) = (&views[0], &views[1..], format!("/dashboard/sessions/{id}"));
    let title = sessions::title(view);

    let content = html! {
        div.heading #summary data-live {
            div { h1 { (title) } (state(&session, now)) " " code.muted { (id) } }
            form method="post" action=(path) {
                (proof(&visitor))
                @if matches!(session.status, Status::Stale | Status::Error | Status::Cancelled) { button name="action" value="retry" { "Retry" } }
                @if !session.status.is_finished() { button.danger name="action" value="cancel" { "Cancel session" } }
            }
        }
        div.detail {
            div {
                div #requests data-live { (why_pending(&session, now)) (approvals(&visitor, &path, &session, &calls)) }
                div #reply data-live { (reply(&visitor, &path, view)) }
                div #texts data-live {
                    (texts(view))
                    @if !children.is_empty() { section.card { h2 { "Subagents" } (sessions::rows(children, now)) } }
                }
                section.card #timeline data-live {
                    h2 { "Timeline" }
                    (older(&path, &[], (log.cursor > 1).then(|| log.cursor.to_string()).as_ref()))
                    (timeline::show(&log.events, now))
                }
            }
            aside.card #facts data-live { (facts(view, now)) }
        }
    };
    layout::page(&app, &visitor, "Sessions", &title, Follows::Session(id), content).await
}

fn session_link(id: SessionId) -> Markup {
    html! { a href={ "/dashboard/sessions/" (id) } { code { (id) } } }
}

fn why_pending(session: &Session, now: Timestamp) -> Markup {
    let Some(hold) = session.hold else { return html! {} };
    let at = |time: Option<Timestamp>| when(time.unwrap_or(now), now);
    html! {
        p.card.callout {
            "Pending: "
            @match hold {
                Hold::AgentPaused => "its agent is paused.",
                Hold::SandboxRequired => "its agent needs a sandbox, which an environment does not have.",
                Hold::Unenforced => "it has restrictions, and its agent does not say that its workers enforce them.",
                Hold::Budget { until, is_agents } => { (if is_agents { "its agent's" } else { "the workspace's" }) " budget is spent. It goes on when that is raised, or " (at(Some(until))) "." }
                Hold::ConcurrencyLimit => "other sessions hold every slot of its concurrency key.",
                Hold::Dependency(other) => { "it waits for " (session_link(other)) " to complete." }
                Hold::NotBefore => { "it is set to start " (at(session.scheduling.not_before)) "." }
                Hold::RetryBackoff => { "an attempt failed, and the next is due " (at(session.scheduling.retry_at)) "." }
            }
        }
    }
}

fn approvals(visitor: &Visitor, path: &str, session: &Session, calls: &[Event]) -> Markup {
    html! {
        @for (seq, wait) in session.calls.iter().filter_map(|call| Some((call.seq, call.wait.as_ref()?))) {
            @let asks = wait.policy() == Policy::RequiresApproval;
            section.card.callout id={ "call-" (seq) } {
                h2 { @if asks { "The agent asks to use " } @else { "Waiting for the client's result of " } code { (wait.name) } }
                @for call in calls.iter().filter(|call| call.seq == seq) { (body(&call.body)) }
                @if asks {
                    form method="post" action=(path) {
                        (proof(visitor))
                        input type="hidden" name="call" value=(wait.id);
                        button.primary name="action" value="allow" { "Approve" }
                        button name="action" value="deny" { "Deny" }
                    }
                }
            }
        }
    }
}

fn reply(visitor: &Visitor, path: &str, view: &SessionView) -> Markup {
    let session = &view.session;
    let asked = session.status == Status::AwaitingInput
        && session.calls.iter().all(|call| call.wait.is_none());
    html! {
        @if asked || (session.conversation && !session.status.is_finished()) {
            form.card.stack.callout[asked] id="message" method="post" action=(path) {
                (proof(visitor))
                @if asked { h2 { "The agent asks" } @if let Some(question) = view.question() { div.text { (question.to_text()) } } }
                label { @if asked { "Your answer" } @else { "Message" } textarea name="text" rows="3" required {} }
                div { button.primary name="action" value="message" { @if asked { "Send answer" } @else { "Send message" } } }
            }
        }
    }
}

fn texts(view: &SessionView) -> Markup {
    let texts = &view.input.texts;
    let sections = [
        ("Error", view.error().map(Body::text)),
        ("Result", view.result().and_then(Body::to_value).map(Body::from_value)),
        ("Prompt", texts.prompt.as_ref().map(Body::text)),
        ("Trusted instructions", texts.trusted_instructions.as_ref().map(Body::text)),
        ("Untrusted context", texts.untrusted_context.clone().map(Body::from_value)),
    ];
    let artifacts = view.artifacts();
    html! {
        @for (heading, content) in &sections {
            @if let Some(content) = content { section.card { h2 { (heading) } (body(content)) } }
        }
        @if let Some(plan) = view.plan() { section.card { h2 { "Plan" } (steps(plan)) } }
        @if !artifacts.is_empty() {
            section.card { h2 { "Artifacts" } ul {
                @for artifact in &artifacts {
                    li { span.muted { (artifact["type"].as_str().unwrap_or_default()) } " " (artifact["url"].as_str().map_or_else(|| html! { (artifact) }, link)) }
                }
            } }
        }
    }
}

/// A plan has no fixed shape. A list of steps is shown as one, and anything else as it is.
fn steps(plan: serde_json::Value) -> Markup {
    let step = |step: &serde_json::Value| {
        let words = ["content", "title", "step", "text"]
            .iter()
            .find_map(|field| step[field].as_str())
            .or(step.as_str())?;
        Some(
            html! { li { (words) @if let Some(status) = step["status"].as_str() { " " span.badge data-step=(status) { (status.replace('_', " ")) } } } },
        )
    };
    match plan.as_array().and_then(|all| all.iter().map(step).collect::<Option<Vec<_>>>()) {
        Some(steps) => html! { ol { @for step in steps { (step) } } },
        None => body(&Body::from_value(plan)),
    }
}

fn facts(view: &SessionView, now: Timestamp) -> Markup {
    let (session, usage) = (&view.session, view.session.totals.usage);
    let claim = session.claim.as_ref();
    let facts = [
        ("Agent", view.agent_name.as_ref().map(|name| html! { (name) span.muted { " revision " (session.revision) } })),
        ("Model", view.model().map(|model| html! { (model) })),
        ("Mode", Some(html! { (name(session.mode())) })),
        ("Priority", Some(html! { (session.scheduling.priority) })),
        ("Attempts spent", Some(html! { (session.attempts) " of " (session.max_attempts) })),
        ("Health", session.health(now).map(|health| html! { span class={ "health " (health.colour()) } { (health.reason()) } })),
        ("Worker", claim.map(|claim| html! { code { (claim.worker) } })),
        ("Claim", claim.map(|claim| html! { (name(claim.phase)) ", fence " (session.fence) ", ends " (when(claim.valid_until(), now)) })),
        ("Tokens", (usage.tokens() > 0).then(|| html! { (usage.input_tokens) " in, " (usage.output_tokens) " out" })),
        ("Cost", usage.cost_usd.map(|cost| html! { (format!("${cost:.4}")) })),
        ("External URL", view.external_url().map(link)),
        ("Parent", session.parent.map(session_link)),
        ("Retry of", view.input.retry_of.map(session_link)),
        ("Created", Some(when(session.created_at, now))),
        ("Started", session.started_at.map(|at| when(at, now))),
        ("Finished", session.finished_at.map(|at| when(at, now))),
    ];
    html! { dl { @for (term, fact) in facts { @if let Some(fact) = fact { dt { (term) } dd { (fact) } } } } }
}
