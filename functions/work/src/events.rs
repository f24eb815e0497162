use axum::{extract::State, http::HeaderMap};
use leasehold_domain::{
    config::Resolved,
    dialect::{work::attach, work_events, work_log},
    id::{EventId, SessionId},
    limits,
    session::{ActivityKind, Command, Event, Fact, Seq},
    time::Timestamp,
};
use leasehold_engine::{Draft, EventPage, EventQuery, Plan, SessionView};
use leasehold_http::{
    App, Reply, Result,
    extract::{Json, Path, Query, Unread},
    sse::{self, Frame, LogFeed},
};
use leasehold_service::resolve;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::{IntoParams, ToSchema};

use crate::{
    access::{Anyone, Dialect},
    pool::access::WorkCaller,
    shapes::List,
};

#[derive(Deserialize, IntoParams)]
pub struct Filter {
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<usize>,
    #[param(value_type = Option<String>)]
    page: Option<Seq>,
    #[param(inline)]
    order: Option<Order>,
    #[serde(default, rename = "types[]", alias = "types")]
    types: Vec<String>,
    #[serde(rename = "created_at[gt]")]
    after: Option<Timestamp>,
    #[serde(rename = "created_at[gte]")]
    from: Option<Timestamp>,
    #[serde(rename = "created_at[lt]")]
    before: Option<Timestamp>,
    #[serde(rename = "created_at[lte]")]
    until: Option<Timestamp>,
}

#[derive(PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum Order {
    Asc,
    Desc,
}

/// The log of the session that a request found.
struct Log {
    view: SessionView,
    /// If set, the pieces of messages that begin after this position are shown.
    pieces_after: Option<Seq>,
}

impl Log {
    fn show(&self, event: &Event) -> Vec<Value> {
        work_log::show(&self.view.session, event, self.view.input.texts.prompt.as_deref())
    }
}

impl sse::Dialect for Log {
    fn shows(&self, event: &Event) -> bool {
        match work_log::piece_of(event) {
            Some(first) => self.pieces_after.is_some_and(|after| first > after),
            None => work_log::is_shown(self.view.input.driven, event),
        }
    }

    fn frames(&self, page: &EventPage) -> Vec<Frame> {
        let frames = |event: &Event| {
            let place = page.session.id.event(event.seq);
            self.show(event).into_iter().map(move |shown| frame(&shown).id(place.to_string()))
        };
        page.events.iter().flat_map(frames).collect()
    }

    fn deleted(&self) -> Option<Frame> {
        let session = &self.view.session;
        let id = session.id.event(Seq::MAX);
        let deleted =
            json!({ "type": "session.deleted", "id": id, "processed_at": session.updated_at });
        Some(frame(&deleted).id(id.to_string()))
    }
}

/// Clients drop a frame that has no name.
fn frame(event: &Value) -> Frame {
    sse::frame(event)
        .event(event["type"].as_str().unwrap_or_default().replace(char::is_control, ""))
}

pub async fn list(
    State(app): State<App>,
    Anyone(who): Anyone<WorkCaller>,
    dialect: Dialect,
    Path(id): Path<SessionId>,
    Query(filter): Query<Filter>,
) -> Result<Reply<List<Value>>> {
    let target = who.target(id)?;
    let limit = limits::range("limit", filter.limit.unwrap_or(100), 1..=1000)?;
    // Qoder's workers have no item token, and need not stream.
    let proof = who.proof(None).filter(|_| dialect == Dialect::Qoder);
    let attach =
        |draft: &mut Draft| Ok(proof.iter().try_for_each(|it| attach(draft, it, false))?);
    let log = Log {
        view: app.transact_and_show(Plan::on(target.clone()), attach).await?,
        pieces_after: None,
    };
    let keep = |event: &Event| {
        let at = event.at;
        let in_time = filter.after.is_none_or(|t| at > t)
            && filter.from.is_none_or(|t| at >= t)
            && filter.before.is_none_or(|t| at < t)
            && filter.until.is_none_or(|t| at <= t);
        in_time && sse::Dialect::shows(&log, event)
    };
    let query = |start| EventQuery { after: filter.page.unwrap_or(start), limit, keep: &keep };
    let (more, page) = if filter.order == Some(Order::Desc) {
        let mut page = app.events_before(&target, &query(Seq::MAX)).await?;
        page.events.reverse();
        (page.cursor > 1, page)
    } else {
        let page = app.events(&target, &query(0)).await?;
        (page.has_more(), page)
    };
    // A sent event's type is in its body, which is whole only now.
    let wanted = |event: &Value| {
        filter.types.is_empty() || filter.types.iter().any(|kind| event["type"] == *kind)
    };
    let id = |event: &Value| event["id"].as_str().unwrap_or_default().into();
    let next = more.then(|| page.cursor.to_string());
    let in_order = |event| {
        let mut parts = log.show(event);
        if filter.order == Some(Order::Desc) {
            parts.reverse();
        }
        parts
    };
    Ok(Reply(List::new(page.events.iter().flat_map(in_order).filter(wanted).collect(), next, id)))
}

#[derive(Deserialize, ToSchema)]
pub struct NewEvents {
    /// `user.*` events; from an outside model loop also `agent.*`, and `session.status_idle` to
    /// end its turn.
    #[schema(max_items = 50)]
    events: Vec<Value>,
}

#[derive(Serialize, ToSchema)]
pub struct StoredEvents {
    data: Vec<Value>,
}

pub async fn send(
    State(app): State<App>,
    Anyone(who): Anyone<WorkCaller>,
    dialect: Dialect,
    Path(id): Path<SessionId>,
    headers: HeaderMap,
    unread: Unread,
    Json(body): Json<NewEvents>,
) -> Result<Reply<StoredEvents>> {
    let ends_turn = body.events.iter().any(|event| event["type"] == "session.status_idle");
    let target = who.target(id)?;
    let tools = match work_events::has_calls(&body.events) {
        true => resolve::of_session(&app, &target).await?,
        false => Resolved::default(),
    };
    let session = app.peek(&target).await?;
    let events = work_events::read(body.events, Some(&session), who.caller.user_id(), &tools)?;
    let proof = who.proof(dialect.worker_name(&headers));
    let send = |draft: &mut Draft| {
        match &proof {
            Some(proof) => work_events::send_as_worker(draft, &events, proof)?,
            None => work_events::send(draft, &events, who.caller.identity())?,
        }
        draft.run(&Command::Warn(unread.fields()))
    };
    let applied = app.transact(Plan::on(target.under(Some(session.agent))), send).await?;
    let was_sent = |event: &&Event| match event.fact {
        Fact::Activity { kind, .. } => kind != ActivityKind::Warning,
        Fact::Message { .. } => true,
        Fact::TurnEnded { .. } => ends_turn,
        _ => false,
    };
    let sent = applied.events.iter().filter(was_sent);
    let data = sent.flat_map(|event| work_log::show(&applied.session, event, None)).collect();
    Ok(Reply(StoredEvents { data }))
}

#[derive(Deserialize, IntoParams)]
pub struct Previews {
    /// With `agent.message`, a message comes in pieces before it comes whole. No other has pieces.
    #[serde(default, rename = "event_deltas[]", alias = "event_deltas")]
    kinds: Vec<String>,
}

/// Only what happens from now on, unless `Last-Event-ID` says where to resume.
pub async fn stream(
    State(app): State<App>,
    Anyone(who): Anyone<WorkCaller>,
    dialect: Dialect,
    Path(id): Path<SessionId>,
    headers: HeaderMap,
    Query(previews): Query<Previews>,
) -> Result<sse::Stream> {
    let target = who.target(id)?;
    let proof = who.proof(dialect.worker_name(&headers));
    let attach =
        |draft: &mut Draft| Ok(proof.iter().try_for_each(|proof| attach(draft, proof, true))?);
    let view = app.transact_and_show(Plan::on(target.clone()), attach).await?;
    let resumed =
        sse::last_event_id(&headers).and_then(|last| id.seq_of(last.parse::<EventId>().ok()?));
    let oldest_call = view.session.calls.iter().map(|call| call.seq).min();
    let after = resumed.unwrap_or(view.session.head);
    let wants_pieces = previews.kinds.iter().any(|kind| kind == "agent.message");
    let log = Log { view, pieces_after: wants_pieces.then_some(after) };
    match (resumed, oldest_call) {
        // The SDKs read history only once the stream answers, so a buffered one must not sit on
        // open calls. The pause spaces out reconnects while a long tool runs.
        (None, Some(oldest)) if app.streams == sse::Mode::Buffered => {
            tokio::time::sleep(std::time::Duration::from_secs(1)).await;
            LogFeed::open(&app, target, oldest - 1, WithOpenCalls(log)).await
        }
        _ => LogFeed::open(&app, target, after, log).await,
    }
}

/// What is new, and of what is old only the calls that have had no answer.
struct WithOpenCalls(Log);

impl sse::Dialect for WithOpenCalls {
    fn shows(&self, event: &Event) -> bool {
        let session = &self.0.view.session;
        self.0.shows(event)
            && (event.seq > session.head || session.calls.iter().any(|call| call.seq == event.seq))
    }

    fn frames(&self, page: &EventPage) -> Vec<Frame> {
        self.0.frames(page)
    }

    fn deleted(&self) -> Option<Frame> {
        self.0.deleted()
    }
}
