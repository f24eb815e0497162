//! All that waits for a person, each with the means to answer it.

use axum::extract::State;
use futures::{future::try_join_all, try_join};
use leasehold_auth::{User, Visitor};
use leasehold_domain::{
    github::PullState,
    session::{Session, Status},
};
use leasehold_engine::SessionView;
use leasehold_http::{
    App, Result,
    extract::{Query, page},
};
use leasehold_service::{sessions, webhooks, workspaces};
use leasehold_store::{
    PageRequest,
    keys::{self, Selection},
};
use maud::{Markup, html};

use super::{Paging, session::requests::Requests, sessions::title, spending};
use crate::{
    layout::{self, Follows, Page},
    overview::Count,
    sign_in::{Visit, admin},
    widgets::*,
};

const COUNTED: usize = 50;
const SESSIONS_A_PAGE: usize = 10;
/// Pull requests are looked for among this many idle conversations.
const IDLE_LOOKED_AT: usize = 50;

const ASKING: Selection = Selection { agent: None, status: Some(Status::AwaitingInput) };

/// A session that awaits only a client's tool result waits for a program.
fn waits_for_a_person(session: &Session) -> bool {
    Requests::is_asked(session) || session.approvals().next().is_some()
}

/// How many sessions wait, for the header of every page.
pub async fn count_waiting(app: &App, user: &User) -> leasehold_domain::Result<Count> {
    let ids = sessions::ids(app.store(), user, ASKING, &PageRequest::first(COUNTED)).await?;
    let keys: Vec<_> = ids.items.iter().map(|id| keys::session(user.workspace, *id)).collect();
    let sessions = app.store().get_all(&keys).await?;
    let number = sessions.iter().filter(|session| waits_for_a_person(session)).count();
    Ok(Count { number, more: ids.next.is_some() })
}

pub async fn show(
    State(app): State<App>,
    Visit(visitor): Visit,
    Query(Paging { cursor }): Query<Paging>,
) -> Result<Page> {
    let is_first = cursor.is_none();
    let request = page(Some(SESSIONS_A_PAGE), cursor)?;
    let keep = |view: &SessionView| waits_for_a_person(&view.session);
    let mut asking = sessions::sessions_where(&app, &visitor.user, ASKING, &request, &keep).await?;
    // The oldest is first, so that a new request does not move a button from under a hand.
    asking.items.sort_by_key(|view| view.session.id);
    app.add_configs(&mut asking.items).await?;
    let requests =
        asking.items.iter().map(|view| Requests::read(&app, &visitor, &view.session, true));
    let (requests, others) = try_join!(try_join_all(requests), async {
        if is_first { others(&app, &visitor).await } else { Ok(html! {}) }
    })?;
    let content = html! {
        h1 { "Inbox" }
        div #inbox .narrow data-live {
            @for (view, requests) in asking.items.iter().zip(&requests) {
                section.waiting id=(view.session.id) {
                    h2 { a href=(session_path(view.session.id)) { (title(view)) } }
                    p.muted { (view.agent_name.as_deref().unwrap_or_default()) " · " (when(view.session.updated_at, app.now())) }
                    (requests.approvals())
                    (requests.reply())
                }
            }
            (older("/dashboard/inbox", &[], asking.next.as_ref()))
            (others)
            @if asking.items.is_empty() && asking.next.is_none() && others.0.is_empty() {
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
