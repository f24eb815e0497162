//! The part of a session's log that is about its workers: launches, claims and checkpoints.

use axum::extract::State;
use futures::{StreamExt, TryStreamExt, stream};
use leasehold_domain::{
    id::SessionId,
    session::{Event, Fact, Seq, Session},
};
use leasehold_engine::EventQuery;
use leasehold_http::{
    App, Result,
    extract::{Path, Query},
};
use maud::html;

use super::{
    conversation::{Position, earlier},
    frame, open, timeline,
};
use crate::{
    layout::{Follows, Page},
    sign_in::Visit,
    widgets::*,
};

/// No index has these events, so a page looks through this much of the log, a stretch to a query.
const EXAMINED: Seq = 20_000;
const STRETCH: usize = 1000;
const MOST_ROWS: usize = 500;

fn is_of_a_machine(event: &Event) -> bool {
    match event.fact {
        Fact::Activity { .. } => false,
        Fact::Launch(_) | Fact::Folder { .. } => true,
        _ => event.fact.worker().is_some(),
    }
}

/// It does not follow the stream, since it reads so much.
pub async fn machines(
    State(app): State<App>,
    Visit(visitor): Visit,
    Path(id): Path<SessionId>,
    Query(Position { cursor }): Query<Position>,
) -> Result<Page> {
    let view = open(&app, &visitor, id).await?;
    let last = cursor.map_or(Seq::MAX, |seq| seq.saturating_sub(1)).min(view.session.head);
    let start = last.saturating_sub(EXAMINED);
    let read = async |after: Seq| {
        let session = Session { head: last.min(after + STRETCH as Seq), ..view.session.clone() };
        let query = EventQuery { after, limit: STRETCH, keep: &is_of_a_machine };
        app.read_log(session, &query).await.map(|page| page.events)
    };
    let stretches = stream::iter((start..last).step_by(STRETCH)).map(&read);
    let found: Vec<Event> = stretches.buffered(4).try_concat().await?;
    let shown = &found[found.len().saturating_sub(MOST_ROWS)..];
    let first = if shown.len() < found.len() { shown[0].seq } else { start + 1 };
    let rows = html! {
        @for event in shown {
            tr {
                td.wide { (timeline::words(event)) }
                td { @if let Some(worker) = event.fact.worker() { code.muted { (worker) } } }
                td.muted { (when(event.at, app.now())) }
            }
        }
    };
    let content = html! {
        section.card {
            (earlier(&format!("{}/machines", session_path(id)), first))
            @if !shown.is_empty() {
                (table(&["What happened", "Worker", "When"], rows))
            } @else if first > 1 {
                div.empty { p { "There are none in this part of the log." } }
            } @else {
                div.empty { p { "No worker has been launched for it, or has claimed it." } }
            }
        }
    };
    frame(&app, &visitor, &view, ("/machines", Follows::Nothing), content).await
}
