//! The first page: the workspace at a glance, or the next step while it is empty.

use axum::extract::State;
use futures::try_join;
use leasehold_auth::User;
use leasehold_domain::{
    launch::DEFAULT_LAUNCHER,
    session::{Health, Lane, Status},
};
use leasehold_http::{App, Result, extract::Query};
use leasehold_service::{agents, sessions, workspaces};
use leasehold_store::{
    PageRequest,
    keys::{self, Selection},
};
use maud::{Markup, html};
use serde::Deserialize;
use utoipa::IntoParams;

use crate::{
    layout::{self, Follows, Page},
    overview,
    sign_in::Visit,
    trends::{self, Window},
    widgets::*,
};

#[derive(Deserialize, IntoParams)]
pub struct Choice {
    #[serde(default)]
    last: Window,
}

pub async fn show(
    State(app): State<App>,
    Visit(visitor): Visit,
    Query(Choice { last }): Query<Choice>,
) -> Result<Page> {
    let (user, page, now) = (&visitor.user, PageRequest::first(50), app.now());
    let having =
        |status| sessions::list(&app, user, Selection { agent: None, status: Some(status) }, &page);
    let (overview, workspace, asking, stale, active) = try_join!(
        overview::overview(&app, user),
        workspaces::get(app.store(), user),
        having(Status::AwaitingInput),
        having(Status::Stale),
        having(Status::Active)
    )?;
    let unwell =
        active.items.into_iter().filter(|view| view.session.health(now) != Some(Health::Good));
    let mut attention: Vec<_> =
        asking.items.into_iter().chain(unwell).chain(stale.items).take(10).collect();
    app.add_configs(&mut attention).await?;
    let href = |window| format!("/dashboard?last={}", name(window));
    let windows = Window::ALL.map(|window| (html! { "Last " (name(window)) }, href(window)));

    let content = html! {
        div.heading { h1 { "Overview" } a.button.primary href="/dashboard/new" { "New session" } }
        div #overview data-live {
            @if overview.charted.number == 0 && !overview.charted.more {
                (first_steps(&app, user).await?)
            } @else {
                div.counts {
                    @for (status, number) in &overview.counts {
                        a.card href={ "/dashboard/sessions?status=" (status) } { strong { (count(*number)) } (badge(status)) }
                    }
                }
                @if !attention.is_empty() { section.card #attention { h2 { "Needs attention" } (super::sessions::rows(&attention, now)) } }
                (tabs("Period of the charts", &href(last), windows))
                div.columns {
                    (trends::outcomes(&overview.runs, last, now).show()?)
                    (trends::waits(&overview.runs, last, now).show()?)
                    (super::spending::chart(&app, &workspace, None).await?)
                }
                @if overview.charted.more { p.muted { "Outcomes and waits are those of the newest " (overview.charted.number) " sessions." } }
                @if !overview.queues.is_empty() {
                    section.card #lanes {
                        h2 { "Lanes" }
                        (table(&["Lane", "Kind", "Waiting", "Oldest wait"], html! {
                            @for queue in &overview.queues {
                                tr {
                                    td.loose { (queue.name) }
                                    td.loose.muted { (match queue.lane { Lane::Cloud(_) => "agent", Lane::Local(..) => "your local sessions", Lane::Environment(_) => "environment" }) }
                                    td { (count(queue.depth)) }
                                    td { (queue.oldest.map_or("–".into(), |at| span(now.since(at)))) }
                                }
                            }
                        }))
                    }
                }
            }
        }
    };
    layout::page(&app, &visitor, "Overview", "Overview", Follows::Workspace, content).await
}

/// Only the first step that has yet to be taken says how.
async fn first_steps(app: &App, user: &User) -> Result<Markup> {
    let first = PageRequest::first(100);
    let agents = agents::list(app.store(), user, &first).await?.items;
    let workers = app.store().hits(&keys::workers(user.workspace, None), &first, None).await?;
    let has_worker = !workers.items.is_empty()
        || app.settings.launchers.get(DEFAULT_LAUNCHER).is_some()
        || agents.iter().any(|it| it.agent.launcher.is_some() || it.agent.environment.is_some());
    let command = |verb, rest| command(agents.iter().map(|view| &view.agent), verb, rest);
    let steps = [
        ("Create an agent", !agents.is_empty(), super::agents::none_yet()),
        (
            "Give it a worker",
            has_worker,
            html! {
                div.empty {
                    p { "This stack launches no workers by itself. Start one, with your coding agent's command last:" }
                    pre { code { (command("worker", "--acp -- claude-agent-acp")) } }
                }
            },
        ),
        (
            "Start a session",
            false,
            html! {
                div.empty {
                    p { a.button.primary href="/dashboard/new" { "Start the first session" } }
                    p { "Or from a terminal:" }
                    pre { code { (command("session create", "\"Say hello\"")) } }
                }
            },
        ),
    ];
    let next = steps.iter().position(|(_, is_done, _)| !is_done);
    Ok(html! {
        section.card.narrow #first-steps {
            h2 { "Get started" }
            ol.checklist {
                @for (index, (title, is_done, how)) in steps.iter().enumerate() {
                    @let is_next = Some(index) == next;
                    li.done[*is_done].doing[is_next] aria-current=[is_next.then_some("step")] {
                        span.box role="img" aria-label=(if *is_done { "done" } else { "to do" }) { @if *is_done { "✓" } }
                        div { strong { (title) } @if is_next { (how) } }
                    }
                }
            }
        }
    })
}
