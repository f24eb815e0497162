use axum::{extract::State, http::HeaderMap};
use leasehold_domain::dialect::durable_events::{self, Event};
use leasehold_domain::{
    Error,
    destination::Level,
    id::{EventId, RunId, SessionId},
    limits,
    session::{self, Seq, Target, Texts},
    webhook::type_selected,
};
use leasehold_engine::{EventPage, EventQuery};
use leasehold_http::{
    App, Either, Export, ExportFrom, Function, Reply, Result,
    extract::{Path, Query},
    sse::{self, Dialect, Frame, LogFeed},
};
use leasehold_store::Page;
use serde::Deserialize;
use serde_json::Value;
use utoipa::IntoParams;

use crate::{
    access::{Reader, Scoped},
    shapes::List,
};

pub fn routes(function: Function) -> Function {
    function
        .at(crate::SESSION)
        .get("/events", events, "Read or stream events")
        .get("/events/{eventId}", get, "Get an event")
        .get("/events/{eventId}/content", content, "Get an event's whole body")
        .get("/messages", messages, "List messages")
        .get("/export", export, "Export the log as JSON Lines")
}

#[derive(Deserialize, IntoParams)]
struct Filter {
    after: Option<Seq>,
    /// The `next_cursor` of the page before.
    #[param(value_type = Option<String>)]
    cursor: Option<Seq>,
    /// The default is `internal`, which is everything.
    #[param(inline)]
    level: Option<Level>,
    /// Exact, or `prefix.*`.
    #[serde(rename = "type")]
    kind: Option<String>,
    turn_id: Option<RunId>,
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<usize>,
    /// `sse` for a stream.
    stream: Option<String>,
}

/// The log as one request asked to see it.
struct View {
    session: SessionId,
    level: Level,
    types: Vec<String>,
    turn: Option<RunId>,
    /// Only if the first event is wanted.
    texts: Option<Texts>,
}

impl View {
    async fn new(app: &App, target: &Target, after: Seq, filter: Filter) -> Result<Self> {
        Ok(Self {
            session: target.session,
            level: filter.level.unwrap_or(Level::Internal),
            types: filter.kind.into_iter().collect(),
            turn: filter.turn_id,
            texts: if after == 0 { Some(app.session(target).await?.input.texts) } else { None },
        })
    }

    fn events(&self, page: &EventPage) -> Vec<Event> {
        let shown = page
            .events
            .iter()
            .filter_map(|event| Event::new(self.session, event.clone(), self.texts.as_ref()));
        shown.map(Event::bounded).collect()
    }

    async fn list(
        &self,
        app: &App,
        target: &Target,
        after: Seq,
        limit: Option<usize>,
    ) -> Result<Reply<List<Event>>> {
        let limit = limits::range("limit", limit.unwrap_or(200), 1..=1000)?;
        let page = app
            .events(target, &EventQuery { after, limit, keep: &|event| self.shows(event) })
            .await?;
        let next = page.has_more().then(|| page.cursor.to_string());
        Ok(Reply(Page { items: self.events(&page), next }.into()))
    }
}

impl Dialect for View {
    fn shows(&self, event: &session::Event) -> bool {
        durable_events::classify(event)
            .is_some_and(|(kind, level)| level <= self.level && type_selected(&self.types, kind))
            && self
                .turn
                .is_none_or(|turn| event.run.map(|number| self.session.run(number)) == Some(turn))
    }

    /// Frames have no name, because browsers listen with `onmessage`.
    fn frames(&self, page: &EventPage) -> Vec<Frame> {
        self.events(page).iter().map(|event| sse::frame(event).id(event.seq.to_string())).collect()
    }
}

async fn events(
    State(app): State<App>,
    Scoped(_, target): Reader,
    headers: HeaderMap,
    Query(filter): Query<Filter>,
) -> Result<Either<Reply<List<Event>>, sse::Stream>> {
    let (after, limit) = (filter.cursor.or(filter.after).unwrap_or(0), filter.limit);
    if filter.stream.as_deref() != Some("sse") {
        return View::new(&app, &target, after, filter)
            .await?
            .list(&app, &target, after, limit)
            .await
            .map(Either::Left);
    }
    let after = sse::last_event_id(&headers).and_then(|id| id.parse().ok()).unwrap_or(after);
    let view = View::new(&app, &target, after, filter).await?;
    LogFeed::open(&app, target, after, view).await.map(Either::Right)
}

async fn messages(
    State(app): State<App>,
    Scoped(_, target): Reader,
    Query(filter): Query<Filter>,
) -> Result<Reply<List<Event>>> {
    let (after, limit) = (filter.cursor.or(filter.after).unwrap_or(0), filter.limit);
    let types = vec!["user.message".into(), "agent.message".into()];
    let view = View { level: Level::User, types, ..View::new(&app, &target, after, filter).await? };
    view.list(&app, &target, after, limit).await
}

async fn whole(app: &App, target: &Target, id: EventId) -> Result<Event> {
    let view = app.session(target).await?;
    let event = app.events_at(&view.session, view.session.id.seq_of(id).as_slice()).await?.pop();
    let event = event.and_then(|event| Event::new(view.session.id, event, Some(&view.input.texts)));
    Ok(event.ok_or_else(|| Error::not_found("event"))?)
}

async fn get(
    State(app): State<App>,
    Scoped(_, target): Reader,
    Path(id): Path<EventId>,
) -> Result<Reply<Event>> {
    Ok(Reply(whole(&app, &target, id).await?.bounded()))
}

async fn content(
    State(app): State<App>,
    Scoped(_, target): Reader,
    Path(id): Path<EventId>,
) -> Result<Reply<Value>> {
    Ok(Reply(whole(&app, &target, id).await?.body.into()))
}

async fn export(
    State(app): State<App>,
    Scoped(_, target): Reader,
    Query(from): Query<ExportFrom>,
) -> Result<Export> {
    let texts = app.session(&target).await?.input.texts;
    Export::read(&app, &target, from, |event| Event::new(target.session, event, Some(&texts))).await
}
