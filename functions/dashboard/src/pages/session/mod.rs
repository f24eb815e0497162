//! One session: its conversation, its changes and its machines, under one heading.

mod actions;
mod changes;
mod conversation;
mod facts;
mod machines;
pub mod requests;
mod timeline;

pub use actions::act;
pub use changes::changes;
pub use conversation::{event, show};
use leasehold_auth::Visitor;
use leasehold_domain::{
    id::SessionId,
    session::{Seq, Status},
};
use leasehold_engine::SessionView;
use leasehold_http::{App, Result};
pub use machines::machines;
use maud::{Markup, html};

use super::sessions::title;
use crate::{
    forms::proof,
    layout::{self, Follows, Page},
    show::{Room, diff},
    widgets::*,
};

async fn open(app: &App, visitor: &Visitor, id: SessionId) -> Result<SessionView> {
    let mut view = app.session(&visitor.user.target(None, id)).await?;
    app.add_configs(std::slice::from_mut(&mut view)).await?;
    Ok(view)
}

fn event_path(session: SessionId, seq: Seq) -> String {
    format!("{}/event?seq={seq}", session_path(session))
}

/// An event's content in `room`, and a link to the whole if it did not fit.
fn within(
    mut room: Room,
    (session, seq): (SessionId, Seq),
    content: impl FnOnce(&mut Room) -> Markup,
) -> Markup {
    html! {
        (content(&mut room))
        @if room.is_exceeded { p { a href=(event_path(session, seq)) { "Show all of it" } } }
    }
}

/// `tab` is what follows the session's own path.
async fn frame(
    app: &App,
    visitor: &Visitor,
    view: &SessionView,
    (tab, follows): (&str, Follows),
    content: Markup,
) -> Result<Page> {
    let session = &view.session;
    let path = session_path(session.id);
    let title = title(view);
    let changed = changes::tally(view).map(|it| diff::counts(it.lines_added, it.lines_removed));
    let pages = [
        (html! { "Conversation" }, path.clone()),
        (
            html! { "Changes" @if let Some(changed) = changed { " " (changed) } },
            format!("{path}/changes"),
        ),
        (html! { "Launches and checkpoints" }, format!("{path}/machines")),
    ];
    let content = html! {
        div #summary data-live {
            div.heading {
                div { h1 { (title) } (state(session, app.now())) " " code.muted { (session.id) } }
                form method="post" action=(path) {
                    (proof(visitor))
                    @if session.status == Status::AwaitingInput { a.button.primary href={ (path) "#requests" } { "Respond" } }
                    @if matches!(session.status, Status::Stale | Status::Error | Status::Cancelled) { button name="action" value="retry" { "Retry" } }
                    @if !session.status.is_finished() { button.danger name="action" value="cancel" { "Cancel session" } }
                }
            }
            (tabs("Session", &format!("{path}{tab}"), pages))
        }
        (content)
    };
    layout::page(app, visitor, "Sessions", &title, follows, content).await
}
