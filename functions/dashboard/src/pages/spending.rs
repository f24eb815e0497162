//! This month's cost against the budgets, and who spent it.

use std::time::Duration;

use axum::extract::State;
use chrono::Datelike;
use futures::{StreamExt, TryStreamExt, stream, try_join};
use leasehold_auth::Visitor;
use leasehold_domain::{
    agent::Agent,
    id::AgentId,
    spending::{Budget, Period, dollars},
    workspace::Workspace,
};
use leasehold_http::{App, Result};
use leasehold_service::{
    agents, budgets,
    usage::{self, Grouping, Line},
    workspaces,
};
use leasehold_store::PageRequest;
use maud::{Markup, html};
use serde::Deserialize;

use crate::{
    forms::{BudgetFields, proof},
    layout::{self, Follows, Page},
    show::chart::{Chart, Series, Tint},
    sign_in::{Posted, Visit, admin},
    widgets::*,
};

/// The rest are in `leasehold usage`.
const MOST_LINES: usize = 100;

/// Each day against a daily budget, or else the month's running total.
pub async fn chart(app: &App, workspace: &Workspace, agent: Option<&Agent>) -> Result<Markup> {
    let now = app.now();
    let budget = agent.map_or(workspace.budget, |agent| agent.budget);
    let days = app.store().daily_costs(workspace.id, agent.map(|it| it.id), now.day()).await?;
    let mut values: Vec<_> = days.into_iter().map(dollars).collect();
    let is_daily = budget.is_some_and(|budget| budget.period == Period::Day);
    if !is_daily {
        (1..values.len()).for_each(|day| values[day] += values[day - 1]);
    }
    let spent = money(values.last().copied().unwrap_or_default());
    let cap = budget.map(|budget| format!(" of {}", money(budget.usd))).unwrap_or_default();
    let month = Period::Month.first_day(now.day()).iter_days();
    let month = month.take_while(|day| day.month() == now.day().month());
    let chart = Chart {
        title: "Spend",
        gist: format!("{spent}{cap} {}", if is_daily { "today" } else { "this month" }),
        labels: month.map(|day| day.to_string()[5..].into()).collect(),
        series: vec![Series {
            name: if is_daily { "Each day" } else { "Running total" },
            tint: Tint::BLUE,
            values,
        }],
        budget: budget.map(|budget| budget.usd),
        least_top: 0.04,
        format: |usd| match usd {
            ..1e4 => money(usd).trim_end_matches(".00").into(),
            ..1e6 => format!("${}k", (usd / 100.0).round() / 10.0),
            _ => format!("${}M", (usd / 1e5).round() / 10.0),
        },
    };
    Ok(chart.show()?)
}

/// Any member may change an agent, but only an admin the workspace.
pub fn budget_form(
    visitor: &Visitor,
    agent: Option<AgentId>,
    budget: Option<Budget>,
    is_in_inbox: bool,
) -> Markup {
    html! {
        @if agent.is_some() || admin(visitor).is_ok() {
            form method="post" action="/dashboard/budget" data-done="Budget saved." {
                (proof(visitor))
                @if let Some(agent) = agent { input type="hidden" name="agent" value=(agent); }
                @if is_in_inbox { input type="hidden" name="inbox"; }
                (BudgetFields::show(budget))
                button { "Save budget" }
            }
        } @else {
            p.muted { "An admin can change the workspace's budget." }
        }
    }
}

pub async fn show(State(app): State<App>, Visit(visitor): Visit) -> Result<Page> {
    let (store, user) = (app.store(), &visitor.user);
    let by = Grouping { agent: true, user: true, ..Grouping::default() };
    let first = PageRequest::first(100);
    let (workspace, agents, mut report) = try_join!(
        workspaces::get(store, user),
        agents::list(store, user, &first),
        usage::report(store, user, (None, None), by)
    )?;
    report.lines.sort_by_key(|line| std::cmp::Reverse(line.tally.micros));
    let unpriced =
        report.lines.iter().fold(0_i64, |sum, line| sum.saturating_add(line.tally.unpriced_tokens));
    let capped = agents.items.into_iter().filter_map(|view| Some((view.agent.budget?, view.agent)));
    let spent = stream::iter(capped.collect::<Vec<_>>()).map(|(budget, agent)| async move {
        let micros = store.spent(agent.workspace, Some(agent.id), budget.period, store.now().day());
        micros.await.map(|micros| (agent, budget, dollars(micros)))
    });
    let capped: Vec<_> = spent.buffered(8).try_collect().await?;

    let content = html! {
        h1 { "Spending" }
        div #spending data-live {
            @if unpriced > 0 {
                p.card.callout { (grouped(unpriced)) " tokens came with no cost and have no price, so no budget counts them. To set prices, see " code { "leasehold workspace update --help" } "." }
            }
            div.columns {
                (chart(&app, &workspace, None).await?)
                section.card #workspace-budget {
                    h2 { "The workspace's budget" }
                    p.muted { "Once it is spent, new runs wait. Those that are running go on. Days and months are in UTC." }
                    (budget_form(&visitor, None, workspace.budget, false))
                }
            }
            section.card #agent-budgets {
                h2 { "Agents' budgets" }
                @if capped.is_empty() {
                    p.muted { "No " a href="/dashboard/agents" { "agent" } " has a budget of its own." }
                } @else {
                    (table(&["Agent", "Spent", "Share"], html! { @for (agent, budget, spent) in &capped { tr {
                        td.wide { a href={ "/dashboard/agents/" (agent.id) } { (agent.name) } }
                        td { (money(*spent)) " of " (money(budget.usd)) (if budget.period == Period::Day { " today" } else { " this month" }) }
                        td { (meter(*spent, budget.usd)) " " (format!("{:.0}%", (spent / budget.usd * 100.0).floor())) }
                    } } }))
                }
            }
            section.card #usage {
                h2 { "This month, by agent and user" }
                @if report.lines.is_empty() {
                    p.muted { "Nothing has run this month." }
                } @else {
                    (table(&["Agent", "User", "Tokens", "Run time", "Cost"], html! { @for line in report.lines.iter().take(MOST_LINES) { (row(line)) } }))
                    p.muted { "For other days, every line or CSV, run " code { "leasehold usage" } "." }
                }
            }
        }
    };
    layout::page(&app, &visitor, "Spending", "Spending", Follows::Nothing, content).await
}

fn row(Line { agent_name, user, tally, .. }: &Line) -> Markup {
    html! {
        tr {
            td.wide { (agent_name.as_deref().unwrap_or_default()) }
            td.loose { (user.as_deref().unwrap_or("a key or a tracker")) }
            td { (grouped(tally.input_tokens)) " in, " (grouped(tally.output_tokens)) " out" }
            td { (span(Duration::from_millis(tally.run_ms.unsigned_abs()))) }
            td { (money(dollars(tally.micros))) }
        }
    }
}

#[derive(Deserialize)]
pub struct NewBudget {
    agent: Option<AgentId>,
    /// Present if the form was in the inbox.
    inbox: Option<String>,
    #[serde(flatten)]
    fields: BudgetFields,
}

pub async fn set_budget(
    State(app): State<App>,
    Posted(visitor, form, _): Posted<NewBudget>,
) -> Result<Page> {
    let budget = form.fields.read()?;
    match form.agent {
        Some(id) => {
            _ = agents::update(&app, &visitor.user, id, |it| it.agent.budget = budget).await?
        }
        None => {
            _ = workspaces::update(app.store(), &admin(&visitor)?, |it| it.budget = budget).await?
        }
    }
    budgets::changed(&app, visitor.user.workspace, form.agent).await?;
    Ok(Page::redirect(&form.inbox.map_or("/dashboard/spending".into(), |_| super::inbox::path(0))))
}
