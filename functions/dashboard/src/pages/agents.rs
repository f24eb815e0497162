//! The list of agents.

use axum::extract::State;
use leasehold_domain::id::AgentId;
use leasehold_http::{
    App, Result,
    extract::{Path, Query, page},
};
use leasehold_service::agents;
use maud::{Markup, html};
use serde::Deserialize;

use super::Paging;
use crate::{
    layout::{self, Follows, Page},
    sign_in::{Posted, Visit},
    widgets::*,
};

pub fn none_yet() -> Markup {
    html! {
        div.empty {
            p { "There is no agent yet. An agent holds the instructions, repository and limits that its sessions share." }
            p { a.button.primary href="/dashboard/new-agent" { "Create an agent" } }
            p { "Or from a terminal:" }
            pre { code { "leasehold agent create reviewer" } }
        }
    }
}

pub async fn list(
    State(app): State<App>,
    Visit(visitor): Visit,
    Query(Paging { cursor }): Query<Paging>,
) -> Result<Page> {
    let agents = agents::list(app.store(), &visitor.user, &page(None, cursor)?).await?;
    let rows = html! {
        @for view in &agents.items {
            @let agent = &view.agent;
            tr {
                td.wide {
                    a href={ "/dashboard/agents/" (agent.id) } { (agent.name) }
                    @if agent.paused { " " (badge("paused")) } @if agent.archived { " " (badge("archived")) }
                }
                td.loose { @for repository in view.config.layer.repositories() { div { (repository.url) } } }
                td.loose { (view.config.model.as_deref().unwrap_or_default()) }
                td { @if let Some(budget) = agent.budget { (money(budget.usd)) " a " (name(budget.period)) } }
            }
        }
    };
    let content = html! {
        div.heading { h1 { "Agents" } a.button.primary href="/dashboard/new-agent" { "New agent" } }
        section.card {
            @if agents.items.is_empty() && agents.next.is_none() { (none_yet()) } @else { (table(&["Agent", "Repository", "Model", "Budget"], rows)) }
            (older("/dashboard/agents", &[], agents.next.as_ref()))
        }
    };
    layout::page(&app, &visitor, "Agents", "Agents", Follows::Nothing, content).await
}

#[derive(Deserialize)]
#[serde(tag = "action", rename_all = "snake_case")]
pub enum Action {
    Pause,
    Resume,
    Delete,
}

pub async fn act(
    State(app): State<App>,
    Path(id): Path<AgentId>,
    Posted(visitor, action, _): Posted<Action>,
) -> Result<Page> {
    if let Action::Delete = action {
        agents::delete(&app, &visitor.user, id).await?;
        return Ok(Page::redirect("/dashboard/agents"));
    }
    let paused = matches!(action, Action::Pause);
    agents::update(&app, &visitor.user, id, |view| view.agent.paused = paused).await?;
    Ok(Page::redirect(&format!("/dashboard/agents/{id}")))
}
