//! One agent's form. What it has no field for stays as it is.

use axum::extract::State;
use futures::try_join;
use leasehold_auth::Visitor;
use leasehold_domain::{
    Error,
    agent::DEFAULT_MAX_ATTEMPTS,
    id::AgentId,
    repository::{self, Named, Repository},
    spending::Budget,
};
use leasehold_http::{App, Result, extract::Path};
use leasehold_service::{
    agents::{self, AgentView},
    budgets, repositories, workspaces,
};
use maud::{Markup, html};
use serde::Deserialize;

use crate::{
    forms::*,
    layout::{self, Follows, Page},
    sign_in::{Posted, Visit},
    widgets::badge,
};

#[derive(Deserialize)]
pub struct Fields {
    /// The one that the form showed.
    revision: Option<u32>,
    name: String,
    instructions: String,
    model: String,
    setup: String,
    #[serde(default)]
    launcher: String,
    max_attempts: String,
    cost_limit: String,
    #[serde(flatten)]
    budget: BudgetFields,
    #[serde(flatten)]
    repository: RepositoryFields,
}

/// The form's values, checked.
struct Values {
    fields: Fields,
    max_attempts: u32,
    cost_limit: Option<f64>,
    budget: Option<Budget>,
    /// `None` leaves them alone.
    repositories: Option<Vec<Repository>>,
}

impl Values {
    async fn read(
        app: &App,
        visitor: &Visitor,
        fields: Fields,
        old: Option<&AgentView>,
    ) -> Result<Self> {
        let launcher = given(&fields.launcher);
        if launcher.as_ref() != old.and_then(|old| old.agent.launcher.as_ref()) {
            app.settings.launchers.require(launcher.as_deref())?;
        }
        let saved = saved_repositories(old);
        let named = Vec::from_iter(fields.repository.read(saved.first())?);
        let named = (saved.len() <= 1 && named != saved).then_some(named.as_slice());
        let workspace = visitor.user.workspace;
        Ok(Self {
            max_attempts: number("attempts", &fields.max_attempts)?.unwrap_or(DEFAULT_MAX_ATTEMPTS),
            cost_limit: number("the cost limit", &fields.cost_limit)?,
            budget: fields.budget.read()?,
            repositories: repositories::accept(
                app.store(),
                &app.auth,
                workspace,
                "repositories",
                named,
            )
            .await?,
            fields,
        })
    }

    fn apply(&self, AgentView { agent, config }: &mut AgentView) {
        // A text that was only shown keeps its own white space.
        let edit = |old: &mut Option<String>, new: &str| {
            if old.as_deref().and_then(given) != given(new) {
                *old = given(new);
            }
        };
        agent.name = self.fields.name.trim().into();
        agent.launcher = given(&self.fields.launcher);
        agent.max_attempts = self.max_attempts;
        agent.limits.cost_usd = self.cost_limit;
        agent.budget = self.budget;
        edit(&mut config.instructions, &self.fields.instructions);
        edit(&mut config.model, &self.fields.model);
        edit(&mut config.setup, &self.fields.setup);
        if let Some(mut new) = self.repositories.clone() {
            repository::keep_hidden(&mut new, config.layer.repositories());
            config.layer.repositories = Some(new);
        }
    }
}

fn saved_repositories(view: Option<&AgentView>) -> Vec<Named> {
    view.iter().flat_map(|view| view.config.layer.repositories()).map(Into::into).collect()
}

fn form(app: &App, visitor: &Visitor, view: Option<&AgentView>) -> Markup {
    let agent = view.map(|view| &view.agent);
    let config = view.map(|view| &view.config);
    let saved = saved_repositories(view);
    let own = agent.and_then(|agent| agent.launcher.as_deref());
    let mut launchers: Vec<_> = app.settings.launchers.names().chain(own).collect();
    launchers.sort_unstable();
    launchers.dedup();
    let action =
        agent.map_or("/dashboard/agents".into(), |it| format!("/dashboard/agents/{}", it.id));
    html! {
        form.card.stack method="post" action=(action) data-done="Saved." {
            (proof(visitor))
            @if let Some(agent) = agent { input type="hidden" name="revision" value=(agent.revision) data-pinned; }
            div.fields {
                label { "Name" input type="text" name="name" value=[agent.map(|it| &it.name)] required autocomplete="off"; }
                (text_field("Model", "model", config.and_then(|it| it.model.as_deref())))
            }
            label { "Instructions" textarea name="instructions" rows="6" { (config.and_then(|it| it.instructions.as_deref()).unwrap_or_default()) } }
            @if saved.len() > 1 {
                p.muted { "It has " (saved.len()) " repositories. To change them, use " code { "leasehold agent update" } "." }
            } @else {
                (RepositoryFields::show(saved.first(), "Its sessions work on this, unless they name their own."))
            }
            label { "Setup command, run after the checkout" textarea name="setup" rows="1" { (config.and_then(|it| it.setup.as_deref()).unwrap_or_default()) } }
            div.fields {
                (BudgetFields::show(agent.and_then(|it| it.budget)))
                (dollars_field("Cost limit of a session", "cost_limit", agent.and_then(|it| it.limits.cost_usd)))
                label { "Attempts at a run" input type="number" name="max_attempts" min="1" max="100" value=(agent.map_or(DEFAULT_MAX_ATTEMPTS, |it| it.max_attempts)); }
                @if !launchers.is_empty() {
                    label { "Launcher" select name="launcher" {
                        option value="" { "As the stack decides" }
                        @for name in launchers { option selected[own == Some(name)] { (name) } }
                    } }
                }
            }
            div { button.primary { @if view.is_some() { "Save agent" } @else { "Create agent" } } }
        }
    }
}

pub async fn new(State(app): State<App>, Visit(visitor): Visit) -> Result<Page> {
    let content = html! { h1 { "New agent" } div.narrow { (form(&app, &visitor, None)) } };
    layout::page(&app, &visitor, "Agents", "New agent", Follows::Nothing, content).await
}

pub async fn show(
    State(app): State<App>,
    Visit(visitor): Visit,
    Path(id): Path<AgentId>,
) -> Result<Page> {
    let user = &visitor.user;
    let (view, workspace) =
        try_join!(agents::get(app.store(), user, id), workspaces::get(app.store(), user))?;
    let agent = &view.agent;
    let content = html! {
        div.heading #summary data-live {
            div { h1 { (agent.name) } @if agent.paused { (badge("paused")) " " } code.muted { (id) } span.muted { " revision " (agent.revision) } }
            form method="post" action={ "/dashboard/agents/" (id) "/state" } {
                (proof(&visitor))
                a.button.primary href={ "/dashboard/new?agent=" (id) } { "New session" }
                a.button href={ "/dashboard/sessions?agent=" (id) } { "Its sessions" }
                @if agent.paused { button name="action" value="resume" { "Resume" } } @else { button name="action" value="pause" { "Pause" } }
                button.danger name="action" value="delete" data-confirm="Delete this agent, and cancel its unfinished sessions?" { "Delete" }
            }
        }
        div.detail {
            div #settings data-live { (form(&app, &visitor, Some(&view))) }
            div #spend data-live { (super::spending::chart(&app, &workspace, Some(agent)).await?) }
        }
    };
    layout::page(&app, &visitor, "Agents", &agent.name, Follows::Nothing, content).await
}

pub async fn create(
    State(app): State<App>,
    Posted(visitor, fields, key): Posted<Fields>,
) -> Result<Page> {
    let values = Values::read(&app, &visitor, fields, None).await?;
    let view = agents::create(&app, &visitor.user, key, |view| values.apply(view)).await?;
    Ok(Page::redirect(&format!("/dashboard/agents/{}", view.agent.id)))
}

pub async fn save(
    State(app): State<App>,
    Path(id): Path<AgentId>,
    Posted(visitor, fields, _): Posted<Fields>,
) -> Result<Page> {
    let user = &visitor.user;
    let old = agents::get(app.store(), user, id).await?;
    let values = Values::read(&app, &visitor, fields, Some(&old)).await?;
    let change = |view: &mut AgentView| {
        let before = view.clone();
        values.apply(view);
        if Some(view.agent.revision) != values.fields.revision && *view != before {
            let message = "the agent has changed since this form was shown; saving again puts what you typed over that";
            return Err(Error::conflict("agent_changed", message));
        }
        Ok(())
    };
    agents::try_update(&app, user, id, change).await?;
    budgets::changed(&app, user.workspace, Some(id)).await?;
    Ok(Page::redirect(&format!("/dashboard/agents/{id}")))
}
