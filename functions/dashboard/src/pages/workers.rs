use axum::extract::State;
use futures::try_join;
use leasehold_domain::worker::Serves;
use leasehold_http::{App, Result};
use leasehold_service::{agents, environments, workers};
use leasehold_store::{PageRequest, keys};
use maud::html;

use crate::{
    layout::{self, Follows, Page},
    sign_in::Visit,
    widgets::*,
};

const SHOWN: usize = 200;

pub async fn list(State(app): State<App>, Visit(visitor): Visit) -> Result<Page> {
    let (user, page, now) = (&visitor.user, PageRequest::first(SHOWN), app.now());
    let (workers, pooled, agents, environments) = try_join!(
        workers::list(&app, user, keys::workers(user.workspace, None), &page),
        workers::list(&app, user, keys::pool_workers(user.workspace), &page),
        agents::list(app.store(), user, &page),
        environments::list(app.store(), user, &page)
    )?;
    let served = |serves| match serves {
        Serves::Agent(id) => {
            let agent = agents.items.iter().find(|view| view.agent.id == id);
            agent.map_or(id.to_string(), |view| view.agent.name.clone())
        }
        Serves::Environment(id) => {
            let environment = environments.items.iter().find(|environment| environment.id == id);
            environment.map_or(id.to_string(), |environment| environment.name.clone())
        }
    };
    let rows = html! {
        @for view in workers.items.iter().chain(&pooled.items) {
            @let worker = &view.worker;
            tr id=(worker.id) {
                td.wide { @if let Some(name) = &worker.name { (name) br; } code.muted { (worker.id) } }
                td { (badge(view.status)) @if worker.draining { " " (badge("draining")) } }
                td.loose { (served(worker.serves)) span.muted { " · " @if let Some(most) = worker.capacity { (most) " at a time" } @else { (name(worker.mode)) } } }
                td.muted { @if let Some(at) = worker.seen_at { (when(at, now)) } @else { "no heartbeat yet" } }
            }
        }
    };
    let content = html! {
        h1 { "Workers" }
        section.card #workers data-live {
            @if workers.items.is_empty() && pooled.items.is_empty() {
                (empty("No worker has registered. Start one; your agent's command goes last:", &command(agents.items.iter().map(|view| &view.agent), "worker", "-- tr a-z A-Z")))
            } @else {
                (table(&["Worker", "Health", "Serves", "Last seen"], rows))
            }
            @if workers.next.is_some() || pooled.next.is_some() { p.muted { "Only the newest " (SHOWN) " of each kind are shown." } }
        }
    };
    layout::page(&app, &visitor, "Workers", "Workers", Follows::Workspace, content).await
}
