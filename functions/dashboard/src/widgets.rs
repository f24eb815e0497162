//! Small pieces that several pages show. `html!` escapes whatever is put into it.

use std::time::Duration;

use leasehold_domain::{
    agent::Agent,
    id::SessionId,
    session::{Health, Session},
    time::Timestamp,
};
use maud::{Markup, html};
use serde::Serialize;
use serde_json::json;

use crate::overview::Count;

/// An enum's name in the APIs.
pub fn name(value: impl Serialize) -> String {
    json!(value).as_str().unwrap_or_default().into()
}

pub fn badge(value: impl Serialize) -> Markup {
    let name = name(value);
    html! { span class={ "badge " (name) } { (name.replace('_', " ")) } }
}

/// Its status, and anything that is wrong with it.
pub fn state(session: &Session, now: Timestamp) -> Markup {
    html! {
        (badge(session.status))
        @if let Some(health) = session.health(now).filter(|health| *health != Health::Good) {
            " " span class={ "health " (health.colour()) } { (health.reason()) }
        }
    }
}

pub fn count(Count { number, more }: Count) -> String {
    format!("{number}{}", if more { "+" } else { "" })
}

pub fn span(length: Duration) -> String {
    match length.as_secs() {
        0 => format!("{} ms", length.as_millis()),
        seconds @ ..120 => format!("{seconds} s"),
        seconds @ ..7200 => format!("{} min", seconds / 60),
        seconds @ ..172_800 => format!("{} h", seconds / 3600),
        seconds => format!("{} days", seconds / 86_400),
    }
}

pub fn when(at: Timestamp, now: Timestamp) -> Markup {
    let words = match at.seconds() - now.seconds() {
        -1..=1 => "just now".into(),
        ..=-2 => format!("{} ago", span(now.since(at))),
        _ => format!("in {}", span(at.since(now))),
    };
    html! { time datetime=(at) title=(at) { (words) } }
}

pub fn link(address: &str) -> Markup {
    labelled_link(address, address)
}

/// A link only if it leads to the web.
pub fn labelled_link(label: &str, address: &str) -> Markup {
    match url::Url::parse(address).ok().filter(|url| matches!(url.scheme(), "http" | "https")) {
        Some(url) => html! { a href=(url) rel="noopener noreferrer" { (label) } },
        None => html! { (label) },
    }
}

/// With commas between the thousands.
pub fn grouped(number: impl ToString) -> String {
    let digits: Vec<_> = number.to_string().chars().collect();
    digits.rchunks(3).rev().map(String::from_iter).collect::<Vec<_>>().join(",")
}

/// How much of a cap has been spent. The figures are beside it in words.
pub fn meter(spent: f64, cap: f64) -> Markup {
    html! { meter aria-hidden="true" value=(spent / cap) low="0.8" high="0.999" optimum="0" {} }
}

/// Something that is shown this once.
pub fn secret(label: &str, text: &str) -> Markup {
    html! { label { (label) input.secret type="text" readonly value=(text); } }
}

/// To the cent, or closer if it is under a dollar.
pub fn money(usd: f64) -> String {
    let places = match usd {
        ..0.001 => 6,
        ..1.0 => 4,
        _ => 2,
    };
    let digits = format!("{usd:.places$}");
    let (whole, part) = digits.split_once('.').unwrap_or_default();
    format!("${}.{:0<2}", grouped(whole), part.trim_end_matches('0'))
}

pub fn session_path(id: SessionId) -> String {
    format!("/dashboard/sessions/{id}")
}

pub fn session_link(id: SessionId) -> Markup {
    html! { a href=(session_path(id)) { code { (id) } } }
}

/// Links to a page's siblings, each a name and an address.
pub fn tabs(label: &str, current: &str, all: impl IntoIterator<Item = (Markup, String)>) -> Markup {
    html! {
        nav.tabs aria-label=(label) {
            @for (name, href) in all { a href=(href) aria-current=[(href == current).then_some("page")] { (name) } }
        }
    }
}

pub fn empty(words: &str, command: &str) -> Markup {
    html! { div.empty { p { (words) } pre { code { (command) } } } }
}

/// A command for the first of `agents` that takes sessions, or else for one that it makes first.
pub fn command<'a>(mut agents: impl Iterator<Item = &'a Agent>, verb: &str, rest: &str) -> String {
    // It is pasted into a shell, so any other name gives way to the id.
    let is_plain = |name: &str| {
        name.starts_with(char::is_alphanumeric)
            && name.chars().all(|letter| letter.is_alphanumeric() || "-_".contains(letter))
    };
    let (first, agent) = match agents.find(|agent| !agent.archived) {
        Some(agent) if is_plain(&agent.name) => ("", agent.name.clone()),
        Some(agent) => ("", agent.id.to_string()),
        None => ("leasehold agent create reviewer\n", "reviewer".to_owned()),
    };
    format!("{first}leasehold {verb} --agent {agent} {rest}")
}

pub fn table(headings: &[&str], rows: Markup) -> Markup {
    html! {
        table {
            thead { tr { @for heading in headings { th scope="col" { (heading) } } } }
            tbody { (rows) }
        }
    }
}

/// A link to the next page, keeping those of `query`'s filters that are set.
pub fn older(path: &str, query: &[(&str, Option<String>)], cursor: Option<&String>) -> Markup {
    let Some(cursor) = cursor else { return html! {} };
    let mut url = url::form_urlencoded::Serializer::new(String::new());
    url.extend_pairs(query.iter().filter_map(|(name, value)| Some((*name, value.as_ref()?))))
        .append_pair("cursor", cursor);
    html! { p { a.button href={ (path) "?" (url.finish()) } { "Older" } } }
}

#[test]
fn money_is_legible_at_any_size() {
    let shown = [0.0, 0.00001, 0.024, 0.99999, 12.5, 1e9].map(money);
    assert_eq!(shown, ["$0.00", "$0.00001", "$0.024", "$1.00", "$12.50", "$1,000,000,000.00"]);
}
