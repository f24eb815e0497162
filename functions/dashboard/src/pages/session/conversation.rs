//! The pages that show a session's log: all of it, and one event.

use axum::extract::State;
use futures::try_join;
use leasehold_domain::{
    Error,
    id::SessionId,
    session::{ActivityKind, Body, Fact, Seq},
};
use leasehold_engine::{EventQuery, SessionView};
use leasehold_http::{
    App, Result,
    extract::{Path, Query},
};
use leasehold_service::sessions;
use leasehold_store::keys;
use maud::{Markup, html};
use serde::Deserialize;
use utoipa::IntoParams;

use super::{facts, frame, open, requests::Requests, timeline, within};
use crate::{
    layout::{Follows, Page},
    show::{self, Room, tool},
    sign_in::Visit,
    widgets::*,
};

const EVENTS_A_PAGE: usize = 200;

#[derive(Deserialize, IntoParams)]
pub struct Position {
    /// The page ends just before this event.
    pub cursor: Option<Seq>,
}

#[derive(Deserialize, IntoParams)]
pub struct Which {
    seq: Seq,
}

/// A link to the events before `first`, if there are any.
pub fn earlier(path: &str, first: Seq) -> Markup {
    older(path, &[], (first > 1).then(|| first.to_string()).as_ref())
}

pub async fn show(
    State(app): State<App>,
    Visit(visitor): Visit,
    Path(id): Path<SessionId>,
    Query(Position { cursor }): Query<Position>,
) -> Result<Page> {
    let target = visitor.user.target(None, id);
    let view = open(&app, &visitor, id).await?;
    let session = &view.session;
    // No further than the session as it was read, so that the page agrees with itself.
    let after = cursor.unwrap_or(Seq::MAX).min(session.head + 1);
    let query = EventQuery { after, limit: EVENTS_A_PAGE, keep: &|_| true };
    let (log, mut children, launch, requests) = try_join!(
        async { Ok(app.events_before(&target, &query).await?) },
        async { Ok(sessions::children(&app, &target).await?) },
        async { Ok(app.store().value(&keys::launch(session.workspace, id)).await?) },
        Requests::read(&app, &visitor, session, None)
    )?;
    app.add_configs(&mut children).await?;
    let (path, now) = (session_path(id), app.now());

    let content = html! {
        div.detail {
            div {
                section.card #timeline data-live aria-label="Conversation" {
                    div.said.person {
                        p.who { strong { (view.input.initiator.as_ref().map_or("Prompt", |user| user.as_str())) } (when(session.created_at, now)) }
                        (within(Room::ample(), (id, 1), |room| input(&view, room)))
                    }
                    (earlier(&path, log.cursor))
                    (timeline::show(session, &log.events, now))
                    @if after <= session.head { p { a.button href=(path) { "Newest" } } }
                }
                div #outcome data-live {
                    (facts::why_waiting(session, now))
                    @if let Some(error) = view.error() { section.card.failure { h2 { "Error" } div.text { (Room::ample().fit(error)) } } }
                    @if !children.is_empty() { section.card { h2 { "Subagents" } (crate::pages::sessions::rows(&children, now)) } }
                }
                div #requests data-live { (requests.approvals()) }
                div #reply data-live { (requests.reply()) }
            }
            aside #facts data-live aria-label="About this session" { (facts::show(&view, launch.as_ref(), now)) }
        }
    };
    frame(&app, &visitor, &view, ("", Follows::Session(id)), content).await
}

fn input(view: &SessionView, room: &mut Room) -> Markup {
    let texts = &view.input.texts;
    let others = [
        ("Trusted instructions", texts.trusted_instructions.as_ref().map(Body::text)),
        ("Untrusted context", texts.untrusted_context.clone().map(Body::from_value)),
    ];
    html! {
        @match &texts.prompt {
            Some(prompt) => (show::markdown::show(room.fit(prompt))),
            None => p.muted { "It began with no prompt." },
        }
        @for (name, body) in others {
            @if let Some(body) = body { details { summary.muted { (name) } (show::plain(&body, room)) } }
        }
    }
}

pub async fn event(
    State(app): State<App>,
    Visit(visitor): Visit,
    Path(id): Path<SessionId>,
    Query(Which { seq }): Query<Which>,
) -> Result<Page> {
    let view = open(&app, &visitor, id).await?;
    let event = app.events_at(&view.session, &[seq]).await?.pop();
    let event = event.ok_or_else(|| Error::not_found("event"))?;
    let request = Requests::read(&app, &visitor, &view.session, None).await?.approval(seq, true);
    let room = &mut Room::page();
    let content = html! {
        @if request.0.is_empty() {
            section.card {
                h2 { "Event " (seq) }
                @match event.fact {
                    Fact::Created => (input(&view, room)),
                    Fact::Activity { kind: ActivityKind::ToolCall, .. } => (tool::call(&event.body, room)),
                    Fact::Activity { kind: ActivityKind::ToolResult, .. } => (tool::result(&event.body, None, room)),
                    _ => (show::message(&event.body, room)),
                }
                @if room.is_exceeded { (too_long(id)) }
            }
        } @else {
            (request)
        }
    };
    frame(&app, &visitor, &view, ("/event", Follows::Nothing), content).await
}

fn too_long(id: SessionId) -> Markup {
    empty(
        "This is too long for a page. The command line has all of it:",
        &format!("leasehold session export {id}"),
    )
}
