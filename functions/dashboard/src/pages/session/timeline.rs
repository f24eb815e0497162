//! A session's log as a conversation: what was said in full, tool calls folded, and the rest as
//! one line each.

use std::collections::{HashMap, HashSet};

use leasehold_domain::{
    limits::shorten,
    session::{ActivityKind, Body, Event, Fact, Lapse, Mark, Seq, Session},
    time::Timestamp,
};
use maud::{Markup, html};

use super::within;
use crate::{
    show::{self, Room, tool},
    widgets::*,
};

fn kind_of(event: &Event) -> Option<ActivityKind> {
    let Fact::Activity { kind, .. } = event.fact else { return None };
    Some(kind)
}

/// Each call's result, by the call's position, and the events that are thereby shown already.
fn pair(events: &[Event]) -> (HashMap<Seq, &Event>, HashSet<Seq>) {
    let mut open: HashMap<&str, &Event> = HashMap::new();
    let (mut results, mut shown) = (HashMap::new(), HashSet::new());
    for (id, event) in events.iter().filter_map(|event| Some((tool::id(&event.body)?, event))) {
        match kind_of(event) {
            // A call is logged again when it comes to need approval.
            Some(ActivityKind::ToolCall) => {
                let is_same =
                    |it: &&Event| it.body.field("arguments") == event.body.field("arguments");
                shown.extend(open.insert(id, event).filter(is_same).map(|earlier| earlier.seq));
            }
            Some(ActivityKind::ToolResult) => {
                if let Some(call) = open.remove(id) {
                    results.insert(call.seq, event);
                    shown.insert(event.seq);
                }
            }
            _ => {}
        }
    }
    (results, shown)
}

pub fn show(session: &Session, events: &[Event], now: Timestamp) -> Markup {
    // Pieces of a message are shown only until something follows them.
    let (settled, pieces) = events
        .split_at(events.iter().rposition(|event| !event.is_partial()).map_or(0, |last| last + 1));
    let (results, mut elsewhere) = pair(settled);
    // These are beneath the conversation, with their forms.
    elsewhere.extend(session.calls.iter().filter(|call| call.wait.is_some()).map(|call| call.seq));
    elsewhere.extend(session.notes.question);
    let is_shown = |event: &&Event| {
        !(event.is_partial()
            || elsewhere.contains(&event.seq)
            || event.mark == Some(Mark::Repeat)
            || event.fact == Fact::Created)
    };
    html! {
        ol.timeline {
            @for event in settled.iter().filter(is_shown) {
                li id={ "event-" (event.seq) } { (entry(session, event, results.get(&event.seq).copied(), now)) }
            }
            @if let Some(first) = pieces.first() {
                @let so_far: String = pieces.iter().map(|piece| piece.body.to_text()).collect();
                li id={ "event-" (first.seq) } {
                    div.said { p.who { strong { "Agent" } "is writing" } (show::markdown::show(Room::ample().fit(&so_far))) }
                }
            }
        }
    }
}

fn entry(session: &Session, event: &Event, result: Option<&Event>, now: Timestamp) -> Markup {
    use ActivityKind::*;
    let Event { body, at, .. } = event;
    let place = (session.id, event.seq);
    let said = |class: &str, who: &str| {
        html! {
            div class=(class) {
                p.who { strong { (who) } (when(*at, now)) }
                (within(Room::ample(), place, |room| show::message(body, room)))
            }
        }
    };
    let folded =
        |head: Markup, content: Markup| html! { details.fold { summary { (head) } (content) } };
    let preview = |content: fn(&Body, &mut Room) -> Markup| {
        within(Room::preview(), place, |room| content(body, room))
    };
    match (&event.fact, kind_of(event)) {
        (Fact::Message { author }, _) => {
            said("said person", author.as_ref().map_or("Message", |user| user.as_str()))
        }
        (Fact::Result, _) => said("said", "Result"),
        (_, Some(Message | AwaitingInput)) => said("said", "Agent"),
        (_, Some(Thought)) => folded(html! { "Thought" }, preview(show::message)),
        (_, Some(ToolCall)) => {
            let outcome = result.map(|result| {
                let place = (session.id, result.seq);
                within(Room::preview(), place, |room| tool::result(&result.body, Some(body), room))
            });
            let has_failed = result.is_some_and(|result| tool::has_failed(&result.body));
            let head = html! {
                strong { (tool::name(body)) } " " code { (tool::gist(body)) }
                @if has_failed { " " span.badge.error { "failed" } }
            };
            folded(head, html! { (preview(tool::call)) (outcome.unwrap_or_default()) })
        }
        (_, Some(ToolResult)) => folded(
            html! { "Result of " strong { (tool::name(body)) } },
            preview(|body, room| tool::result(body, None, room)),
        ),
        _ if has_more_to_show(event) => folded(line(event, now), preview(show::plain)),
        _ => html! { p.note { (line(event, now)) } },
    }
}

const LINE_CHARS: usize = 300;

/// Whether [`words`] leaves out something of its body. Our own events' data only repeats them.
fn has_more_to_show(event: &Event) -> bool {
    let Body { text, data } = &event.body;
    let is_ours =
        matches!(event.fact, Fact::Folder { .. } | Fact::Launch(_) | Fact::PullRequest(_))
            || verdict(event).is_some();
    text.as_ref().is_some_and(|text| text.contains('\n') || text.chars().nth(LINE_CHARS).is_some())
        || (data.is_some() && !is_ours)
}

fn line(event: &Event, now: Timestamp) -> Markup {
    let is_alarming = matches!(
        kind_of(event),
        Some(ActivityKind::Warning | ActivityKind::Failed | ActivityKind::SecurityFinding)
    );
    html! {
        span.yellow[is_alarming] { (words(event)) }
        @if event.previous.is_some() { " " (badge(event.status)) }
        " " (when(event.at, now))
    }
}

/// A worker can report a decision too, and that must not pass for a person's.
fn verdict(event: &Event) -> Option<String> {
    let Fact::Activity { kind: ActivityKind::PolicyDecision, worker: None, .. } = event.fact else {
        return None;
    };
    let text = |field| event.body.field(field).and_then(|value| value.as_str());
    let verb = if event.body.field("allowed")?.as_bool()? { "approved" } else { "denied" };
    let reason = text("reason").map(|reason| format!(": {}", shorten(reason, LINE_CHARS)));
    let who = text("userId").map(|user| format!(" by {user}")).unwrap_or_default();
    Some(format!("{} {verb}{who}{}", tool::name(&event.body), reason.unwrap_or_default()))
}

/// What happened, in a line. Whatever a worker reports begins with its kind, so that it cannot
/// pass for something else.
pub fn words(event: &Event) -> String {
    let plain = |name: &str| name.replace(['_', '.'], " ");
    let text = event.body.text.as_deref().and_then(|text| text.lines().next());
    let text = text.map(|text| shorten(text, LINE_CHARS));
    let what = match (&event.fact, verdict(event)) {
        (_, Some(verdict)) => return verdict,
        (Fact::Folder { .. } | Fact::Launch(_) | Fact::PullRequest(_), _) if text.is_some() => {
            return text.unwrap_or_default();
        }
        (Fact::Held { reason }, _) => format!("held back: {}", plain(reason)),
        (Fact::Offered { .. }, _) => "offered to a worker".into(),
        (Fact::RunStarted { attempt, .. }, _) => format!("a worker started attempt {attempt}"),
        (Fact::PhaseChanged { phase }, _) => name(phase),
        (Fact::AwaitingInput, _) => "waiting for an answer".into(),
        (Fact::Activity { kind: ActivityKind::ExternalUrlUpdated, .. }, _) => "link updated".into(),
        (Fact::Activity { kind, .. }, _) => plain(&name(kind)),
        (Fact::Lapsed { cause: Lapse::WorkerSilent, .. }, _) => "the worker fell silent".into(),
        (Fact::Lapsed { cause: Lapse::Deadline, .. }, _) => "the time limit ran out".into(),
        (Fact::AttemptFailed { attempts }, _) => format!("attempt {attempts} failed"),
        (Fact::RunEnded { reason, .. }, _) => format!("run ended: {}", plain(&name(reason))),
        (Fact::Transferred { .. }, _) => "handed over to another worker".into(),
        (Fact::SubagentEnded { name, status, .. }, _) => {
            format!("subagent {name} ended as {status}")
        }
        (other, _) => plain(other.name()),
    };
    text.map_or(what.clone(), |text| format!("{what}: {text}"))
}
