//! All that waits for a person, each with the means to answer it.

use axum::extract::State;
use futures::{future::try_join_all, try_join};
use leasehold_auth::{User, Visitor};
use leasehold_domain::{
    github::PullState,
    session::{Session, Status},
};
use leasehold_http::{App, Result, extract::Query};
use leasehold_service::{sessions, webhooks, workspaces};
use leasehold_store::{
    PageRequest,
    keys::{self, Selection},
};
use maud::{Markup, html};
use serde::Deserialize;
use utoipa::IntoParams;

use super::{session::requests::Requests, sessions::title, spending};
use crate::{
    layout::{self, Follows, Page},
    sign_in::{Visit, admin},
    widgets::*,
};

/// The oldest this many sessions that await input are read, and put in order.
const READ: usize = 200;
const SESSIONS_A_PAGE: usize = 10;
/// Pull requests are looked for among this many idle conversations.
const IDLE_LOOKED_AT: usize = 50;

#[derive(Deserialize, IntoParams)]
pub struct Position {
    #[serde(default)]
    skip: usize,
}

pub fn path(skip: usize) -> String {
    if skip == 0 { "/dashboard/inbox".into() } else { format!("/dashboard/inbox?skip={skip}") }
}

/// The sessions that wait for a person, and whether there may be more. The longest wait is first,
/// so that a new request comes below those that are being answered.
pub async fn waiting(app: &App, user: &User) -> leasehold_domain::Result<(Vec<Session>, bool)> {
    let range =
        Selection { agent: None, status: Some(Status::AwaitingInput) }.range(user.workspace);
    let found = app.store().values(&range, &PageRequest::first(READ)).await?;
    let mut sessions = found.items;
    // One that awaits only a client's tool result waits for a program.
    let wants_a_person = |it: &Session| it.awaits_answer() || it.approvals().next().is_some();
    sessions.retain(|session| session.visible_to(user.viewer()) && wants_a_person(session));
    sessions.sort_by_key(|session| session.updated_at);
    Ok((sessions, found.next.is_some()))
}

pub async fn show(
    State(app): State<App>,
    Visit(visitor): Visit,
    Query(Position { skip }): Query<Position>,
) -> Result<Page> {
    let (all, _) = waiting(&app, &visitor.user).await?;
    let behind = all.len().saturating_sub(skip).saturating_sub(SESSIONS_A_PAGE);
    let mut asking =
        app.summaries(all.into_iter().skip(skip).take(SESSIONS_A_PAGE).collect()).await?;
    app.add_configs(&mut asking).await?;
    let requests =
        asking.iter().map(|view| Requests::read(&app, &visitor, &view.session, Some(skip)));
    let (requests, others) = try_join!(try_join_all(requests), async {
        if skip == 0 { others(&app, &visitor).await } else { Ok(html! {}) }
    })?;
    let content = html! {
        h1 { "Inbox" }
        div #inbox .narrow data-live {
            @for (view, requests) in asking.iter().zip(&requests) {
                section.waiting id=(view.session.id) {
                    h2 { a href=(session_path(view.session.id)) { (title(view)) } }
                    p.muted { (view.agent_name.as_deref().unwrap_or_default()) " · " (when(view.session.updated_at, app.now())) }
                    (requests.approvals())
                    (requests.reply())
                }
            }
            @if behind > 0 { p { a.button href=(path(skip + SESSIONS_A_PAGE)) { (behind) " more" } } }
            @if skip > 0 { p { a.button href=(path(0)) { "Back to the first" } } }
            (others)
            @if asking.is_empty() && skip == 0 && others.0.is_empty() {
                section.card { div.empty { p { "Nothing is waiting for you." } } }
            }
        }
    };
    layout::page(&app, &visitor, "Inbox", "Inbox", Follows::Workspace, content).await
}

/// Spent budgets, webhooks that were disabled for failing, and open pull requests.
async fn others(app: &App, visitor: &Visitor) -> Result<Markup> {
    let user = &visitor.user;
    let now = app.now();
    let idle = Selection { agent: None, status: Some(Status::Idle) };
    let first = PageRequest::first(IDLE_LOOKED_AT);
    let hooks = async {
        let Ok(admin) = admin(visitor) else { return Ok(Vec::new()) };
        Ok(webhooks::list(app.store(), &admin, &PageRequest::first(100)).await?.items)
    };
    let (workspace, idle, hooks) = try_join!(
        workspaces::get(app.store(), user),
        sessions::list(app, user, idle, &first),
        hooks
    )?;
    let spent: Vec<_> =
        workspace.standings.iter().filter_map(|it| workspace.spent(it.agent, now)).collect();
    let owners: Vec<_> =
        spent.iter().filter_map(|it| Some(keys::agent(user.workspace, it.agent?))).collect();
    let owners = app.store().get_all(&owners).await?;
    let owner = |id| owners.iter().find(|agent| agent.id == id && agent.deleted_at.is_none());
    let pulls = idle.items.iter().filter_map(|view| Some((view, view.pull_request()?)));
    let pulls: Vec<_> = pulls.filter(|(_, pull)| pull.state == PullState::Open).collect();
    Ok(html! {
        @for standing in spent.iter().filter(|it| it.agent.is_none_or(|id| owner(id).is_some())) {
            section.card.callout id={ "budget-" (standing.agent.map(|id| id.to_string()).unwrap_or_default()) } {
                h2 { "The budget of " (standing.agent.and_then(owner).map_or("the workspace", |agent| &agent.name)) " is spent" }
                p { "New runs wait until it is raised, or its period turns " (when(standing.until, now)) "." }
                (spending::budget_form(visitor, standing.agent, Some(standing.budget), true))
            }
        }
        @for webhook in hooks.iter().filter(|webhook| webhook.disabled_at.is_some()) {
            (super::webhooks::health(visitor, webhook, now, true))
        }
        @if !pulls.is_empty() {
            section.card #reviews {
                h2 { "Pull requests to review" }
                ul { @for (view, pull) in pulls {
                    li { (labelled_link(&format!("#{}", pull.number), &pull.url)) " " a href={ (session_path(view.session.id)) "/changes" } { (title(view)) } }
                } }
            }
        }
    })
}
