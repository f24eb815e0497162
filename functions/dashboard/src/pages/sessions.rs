//! The list of sessions.

use axum::extract::State;
use futures::try_join;
use leasehold_domain::{id::AgentId, limits, session::Status, spending::dollars, time::Timestamp};
use leasehold_engine::SessionView;
use leasehold_http::{
    App, Result,
    extract::{Query, page},
};
use leasehold_service::{agents, sessions};
use leasehold_store::{PageRequest, keys::Selection};
use maud::{Markup, html};
use serde::Deserialize;
use utoipa::IntoParams;

use crate::{
    layout::{self, Follows, Page},
    sign_in::Visit,
    widgets::*,
};

#[derive(Deserialize, IntoParams)]
pub struct Filter {
    status: Option<String>,
    agent: Option<String>,
    cursor: Option<String>,
}

pub fn title(view: &SessionView) -> String {
    let named = view.input.parent.as_ref().map(|parent| &parent.name);
    let words = view.input.title.as_ref().or(named).or(view.input.texts.prompt.as_ref());
    let line = words.and_then(|words| words.lines().find(|line| !line.trim().is_empty()));
    line.map_or(view.session.id.to_string(), |line| limits::shorten(line, 90))
}

pub fn rows(views: &[SessionView], now: Timestamp) -> Markup {
    let rows = html! {
        @for view in views {
            @let session = &view.session;
            tr id=(session.id) {
                td.wide { a href=(session_path(session.id)) { (title(view)) } }
                td.loose { (state(session, now)) @if let Some(reason) = session.pending_reason() { " " span.muted { (reason.replace('_', " ")) } } }
                td.loose { (view.agent_name.as_deref().unwrap_or_default()) }
                td { @if session.totals.micros() > 0 { (money(dollars(session.totals.micros()))) } }
                td.muted { (when(session.updated_at, now)) }
            }
        }
    };
    table(&["Session", "Status", "Agent", "Cost", "Changed"], rows)
}

pub async fn list(
    State(app): State<App>,
    Visit(visitor): Visit,
    Query(filter): Query<Filter>,
) -> Result<Page> {
    let status =
        Status::ALL.into_iter().find(|status| filter.status.as_deref() == Some(status.as_str()));
    let agent: Option<AgentId> = filter.agent.as_ref().and_then(|agent| agent.parse().ok());
    let (request, all) = (page(None, filter.cursor.clone())?, PageRequest::first(100));
    let (mut sessions, agents) = try_join!(
        sessions::list(&app, &visitor.user, Selection { agent, status }, &request),
        agents::list(app.store(), &visitor.user, &all)
    )?;
    app.add_configs(&mut sessions.items).await?;

    let content = html! {
        div.heading { h1 { "Sessions" } a.button.primary href="/dashboard/new" { "New session" } }
        form.filters {
            label { "Status" select name="status" {
                option value="" { "Any" }
                @for each in Status::ALL { option value=(each) selected[status == Some(each)] { (each.as_str().replace('_', " ")) } }
            } }
            label { "Agent" select name="agent" {
                option value="" { "Any" }
                @for view in &agents.items { option value=(view.agent.id) selected[agent == Some(view.agent.id)] { (view.agent.name) } }
            } }
            button { "Filter" }
        }
        section.card #sessions data-live {
            @if !sessions.items.is_empty() {
                (rows(&sessions.items, app.now()))
            } @else if status.is_some() || agent.is_some() || filter.cursor.is_some() {
                div.empty { p { "No session matches." } }
            } @else {
                (empty("There is no session yet. Queue one:", &command(agents.items.iter().map(|view| &view.agent), "session create", "\"Say hello\"")))
            }
            (older("/dashboard/sessions", &[("status", filter.status), ("agent", filter.agent)], sessions.next.as_ref()))
        }
    };
    layout::page(&app, &visitor, "Sessions", "Sessions", Follows::Workspace, content).await
}
