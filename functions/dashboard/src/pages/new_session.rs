//! The form that starts a session.

use axum::extract::State;
use leasehold_domain::{
    config::Layer,
    id::AgentId,
    session::{DEFAULT_PRIORITY, Input, Limits, Texts, Timing},
};
use leasehold_http::{App, Result, extract::Query};
use leasehold_service::{agents, repositories, sessions};
use leasehold_store::PageRequest;
use maud::html;
use serde::Deserialize;
use utoipa::IntoParams;

use crate::{
    forms::*,
    layout::{self, Follows, Page},
    sign_in::{Posted, Visit},
    widgets::*,
};

#[derive(Deserialize, IntoParams)]
pub struct Choice {
    agent: Option<AgentId>,
}

#[derive(Deserialize)]
pub struct Fields {
    agent: AgentId,
    prompt: String,
    priority: Option<u8>,
    conversation: Option<String>,
    #[serde(default)]
    cost_limit: String,
    #[serde(default)]
    fairness_key: String,
    #[serde(flatten)]
    repository: RepositoryFields,
}

pub async fn show(
    State(app): State<App>,
    Visit(visitor): Visit,
    Query(choice): Query<Choice>,
) -> Result<Page> {
    let mut agents =
        agents::list(app.store(), &visitor.user, &PageRequest::first(100)).await?.items;
    agents.retain(|view| !view.agent.archived);
    let content = html! {
        h1 { "New session" }
        section.card.narrow {
            @if agents.is_empty() {
                (super::agents::none_yet())
            } @else {
                form.stack method="post" action="/dashboard/sessions" {
                    (proof(&visitor))
                    label { "Agent" select name="agent" {
                        @for view in &agents { option value=(view.agent.id) selected[choice.agent == Some(view.agent.id)] { (view.agent.name) } }
                    } }
                    label { "Prompt" textarea name="prompt" rows="6" required autofocus {} }
                    label.check { input type="checkbox" name="conversation"; "Keep it open for further messages" }
                    (RepositoryFields::show(None, "Leave this empty to use the agent's own, if it has one."))
                    div.fields {
                        label { "Priority (1 runs first)" select name="priority" {
                            @for priority in 1..=5 { option selected[priority == DEFAULT_PRIORITY] { (priority) } }
                        } }
                        (dollars_field("Cost limit in dollars", "cost_limit", None))
                        (text_field("Fairness key", "fairness_key", None))
                    }
                    div { button.primary { "Create session" } }
                }
            }
        }
    };
    layout::page(&app, &visitor, "Sessions", "New session", Follows::Nothing, content).await
}

pub async fn create(
    State(app): State<App>,
    Posted(visitor, form, key): Posted<Fields>,
) -> Result<Page> {
    let user = &visitor.user;
    let named = form.repository.read(None)?;
    let named = named.as_ref().map(std::slice::from_ref);
    let repositories =
        repositories::accept(app.store(), &app.auth, user.workspace, "repositories", named).await?;
    let layer = Layer { repositories, ..Layer::default() };
    let input = Input {
        texts: Texts { prompt: Some(typed(&form.prompt)), layer, ..Texts::default() },
        conversation: form.conversation.is_some(),
        limits: Limits {
            cost_usd: number("the cost limit", &form.cost_limit)?,
            ..Limits::default()
        },
        timing: Timing {
            priority: form.priority,
            fairness_key: given(&form.fairness_key),
            ..Timing::default()
        },
        ..Input::default()
    };
    let view = sessions::create(&app, user, form.agent, input, key).await?;
    Ok(Page::redirect(&session_path(view.session.id)))
}
