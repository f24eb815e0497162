//! Reading a session's log.

use leasehold_domain::{
    Error, Result,
    session::{ActivityKind, Body, Event, Fact, Run, Seq, Session, Target},
};
use leasehold_store::{Fetched, Page, PageRequest, RawKey, keys};

use crate::Engine;

/// A page stops growing here, which leaves room under Lambda's 6 MB for two rounds of escaping.
const PAGE_BYTES: usize = 700_000;
/// A filtered read looks at no more events than this before it returns a cursor.
const MOST_EXAMINED: u32 = 5000;

pub struct EventQuery<'a> {
    pub after: Seq,
    pub limit: usize,
    /// Sees each event with its body shortened.
    pub keep: &'a (dyn Fn(&Event) -> bool + Sync),
}

#[derive(Debug)]
pub struct EventPage {
    pub session: Session,
    pub events: Vec<Event>,
    /// The last position examined: read on from here.
    pub cursor: Seq,
}

impl EventPage {
    pub fn has_more(&self) -> bool {
        self.cursor < self.session.head
    }
}

pub(crate) fn event_keys(
    session: &Session,
    seq: Seq,
    whole: bool,
) -> impl Iterator<Item = RawKey> + use<> {
    let body = whole.then(|| keys::full_body(session.workspace, session.id, seq).raw());
    body.into_iter().chain([keys::event(session.workspace, session.id, seq).raw()])
}

/// With its whole body, if that was fetched.
pub(crate) fn event_in(fetched: &Fetched, session: &Session, seq: Seq) -> Option<Event> {
    let event = fetched.readable(&keys::event(session.workspace, session.id, seq))?.event;
    let full = fetched.readable(&keys::full_body(session.workspace, session.id, seq));
    Some(Event { body: full.map_or(event.body, |full| full.body), ..event })
}

/// Keeps the place of an event that cannot be read, so that the rest of the log can be.
fn placeholder(session: &Session, seq: Seq) -> Event {
    let fact = Fact::Activity { kind: ActivityKind::Failed, worker: None, policy: None };
    let body = Body::text("This event is stored, but cannot be read.");
    Event {
        seq,
        at: session.updated_at,
        fact,
        status: session.status,
        previous: None,
        run: None,
        body,
        mark: None,
    }
}

impl Engine {
    /// The last events below `query.after`, oldest first. The page's cursor is the first position
    /// examined: read further back from there.
    pub async fn events_before(
        &self,
        target: &Target,
        query: &EventQuery<'_>,
    ) -> Result<EventPage> {
        let session = self.peek(target).await?;
        let start = query.after.clamp(1, session.head + 1);
        let mut page = self.walk(session, query, start, true).await?;
        page.events.reverse();
        Ok(page)
    }

    /// The events at these positions, with their whole bodies.
    pub async fn events_at(&self, session: &Session, seqs: &[Seq]) -> Result<Vec<Event>> {
        let wanted = seqs.iter().flat_map(|seq| event_keys(session, *seq, true));
        let fetched = self.store.fetch(wanted.collect()).await?;
        Ok(seqs.iter().filter_map(|seq| event_in(&fetched, session, *seq)).collect())
    }

    /// Oldest first.
    pub async fn runs(&self, session: &Session, page: &PageRequest) -> Result<Page<Run>> {
        if !session.has_many_runs() {
            return Ok(Page { items: session.run.iter().cloned().collect(), next: None });
        }
        let runs = self.store.values(&keys::runs(session.workspace, session.id), page).await?;
        Ok(runs.map(|past| {
            session.run.clone().filter(|live| live.number == past.run.number).unwrap_or(past.run)
        }))
    }

    pub async fn run(&self, session: &Session, number: u32) -> Result<Run> {
        let past = keys::run(session.workspace, session.id, number);
        match session.run.clone().filter(|live| live.number == number) {
            Some(live) => Ok(live),
            None => Ok(self.store.existing(&past, "run").await?.value.run),
        }
    }

    pub(crate) async fn events_from(&self, session: &Session, first: Seq) -> Result<Vec<Event>> {
        let query = EventQuery { after: first.saturating_sub(1), limit: 100, keep: &|_| true };
        Ok(self.read_log(session.clone(), &query).await?.events)
    }

    /// The messages after `after` and up to `last`, however many pages they fill. It stops once it
    /// has over `most_bytes` of them.
    pub async fn messages(
        &self,
        session: &Session,
        mut after: Seq,
        last: Seq,
        most_bytes: usize,
    ) -> Result<Vec<Event>> {
        let session = Session { head: last.min(session.last_message), ..session.clone() };
        let keep = |event: &Event| matches!(event.fact, Fact::Message { .. });
        let mut messages = Vec::<Event>::new();
        while after < session.head
            && messages.iter().map(|message| message.body.bytes()).sum::<usize>() <= most_bytes
        {
            let page = self
                .read_log(session.clone(), &EventQuery { after, limit: 1000, keep: &keep })
                .await?;
            if page.cursor == after {
                return Err(Error::unavailable("the log is still being written"));
            }
            after = page.cursor;
            messages.extend(page.events);
        }
        Ok(messages)
    }

    /// Reads no further than the head that `session` has.
    pub async fn read_log(&self, session: Session, query: &EventQuery<'_>) -> Result<EventPage> {
        self.walk(session, query, query.after, false).await
    }

    /// It stops at any gap, so a reader that meets half of a transaction steps over no event.
    async fn walk(
        &self,
        session: Session,
        query: &EventQuery<'_>,
        start: Seq,
        backwards: bool,
    ) -> Result<EventPage> {
        let step = |seq: Seq| if backwards { seq - 1 } else { seq.saturating_add(1) };
        let mut cursor = start;
        let mut kept = Vec::<(Event, bool)>::new();
        let mut bytes = 0;
        // One more shows that the page is full, with no second read.
        let mut request = PageRequest::first(query.limit.saturating_add(1));
        'pages: while (1..=session.head).contains(&step(cursor))
            && cursor.abs_diff(start) < MOST_EXAMINED
        {
            let events = |first, last| keys::events(session.workspace, session.id, first, last);
            let range = if backwards {
                events(1, step(cursor)).newest_first()
            } else {
                events(step(cursor), session.head)
            };
            let page = self.store.read(&range, &request).await?.items;
            if page.is_empty() {
                break;
            }
            for (key, logged) in page {
                let seq = step(cursor);
                if key != keys::event(session.workspace, session.id, seq).raw() {
                    break 'pages;
                }
                let full_bytes = logged.as_ref().and_then(|logged| logged.full_bytes);
                let event =
                    logged.map_or_else(|| placeholder(&session, seq), |logged| logged.value.event);
                if (query.keep)(&event) {
                    bytes += full_bytes.unwrap_or_else(|| event.body.bytes());
                    if kept.len() == query.limit || (bytes > PAGE_BYTES && !kept.is_empty()) {
                        break 'pages;
                    }
                    kept.push((event, full_bytes.is_some()));
                }
                cursor = seq;
            }
            request.limit = request.limit.max(200);
        }

        let body = |event: &Event| keys::full_body(session.workspace, session.id, event.seq);
        let long = kept.iter().filter(|(_, is_long)| *is_long);
        let bodies = self.store.fetch(long.map(|(event, _)| body(event).raw()).collect()).await?;
        let mut events = Vec::new();
        for (event, is_long) in kept {
            if is_long && !bodies.has(&body(&event)) && !backwards {
                cursor = event.seq - 1;
                break;
            }
            let whole = bodies.readable(&body(&event));
            events.push(Event { body: whole.map_or(event.body, |whole| whole.body), ..event });
        }
        Ok(EventPage { session, events, cursor })
    }
}
