//! A tool call and its result. Their data has no fixed shape, so what is known is shown as what it
//! is, and the rest as JSON.

use leasehold_domain::{limits::shorten, session::Body};
use maud::{Markup, html};
use serde::Deserialize;
use serde_json::Value;

use super::{
    Room, code,
    diff::{Edit, File},
    literal,
};

fn text<'a>(body: &'a Body, field: &str) -> Option<&'a str> {
    body.field(field)?.as_str()
}

pub fn id(body: &Body) -> Option<&str> {
    text(body, "id")
}

pub fn name(body: &Body) -> String {
    literal(&shorten(text(body, "name").or(text(body, "tool")).unwrap_or("tool"), 80))
}

/// Words that are given one by one keep their quotes, since where they part matters.
fn command(call: &Body) -> Option<String> {
    match call.field("arguments")?.get("command")? {
        Value::String(command) => Some(command.clone()),
        Value::Array(words) => {
            let is_plain = |letter: char| letter.is_alphanumeric() || "-_./=:,@+".contains(letter);
            let quoted = |word: &Value| match word.as_str()? {
                word if !word.is_empty() && word.chars().all(is_plain) => Some(word.to_owned()),
                word => Some(format!("'{}'", word.replace('\'', r"'\''"))),
            };
            Some(words.iter().map(quoted).collect::<Option<Vec<_>>>()?.join(" "))
        }
        _ => None,
    }
}

/// One line that says what it is for.
pub fn gist(call: &Body) -> String {
    let said = || text(call, "title").or(call.text.as_deref()).map(str::to_owned);
    let words = command(call).or_else(said).unwrap_or_default();
    literal(&shorten(words.lines().next().unwrap_or_default(), 100))
}

pub fn has_failed(result: &Body) -> bool {
    result.field("error").is_some_and(|error| !error.is_null())
        || text(result, "status") == Some("failed")
}

/// Whether the worker left some of it out of the log.
pub fn is_cut(call: &Body) -> bool {
    call.field("cut") == Some(&Value::Bool(true))
}

/// `None` unless all have the shape of one.
fn edits(body: &Body) -> Option<Vec<Edit<'_>>> {
    let edits = Vec::<Edit>::deserialize(body.field("diffs")?).ok();
    edits.filter(|all| !all.is_empty())
}

fn diffs(body: &Body, room: &mut Room) -> Markup {
    html! {
        @for edit in edits(body).unwrap_or_default() {
            @if room.take_row() { (File::between(room.fit(edit.path), &edit).show(0, room).0) }
        }
    }
}

/// The fields that are not among `shown`, and have a value.
fn rest(data: Option<&Value>, shown: &[&str], room: &mut Room) -> Markup {
    let mut data = data.cloned().unwrap_or_default();
    if let Some(fields) = data.as_object_mut() {
        fields.retain(|name, value| !shown.contains(&name.as_str()) && !value.is_null());
    }
    match data {
        Value::Null => html! {},
        Value::Object(fields) if fields.is_empty() => html! {},
        Value::String(text) => code(&text, room),
        other => code(&format!("{other:#}"), room),
    }
}

/// All that the call would do.
pub fn call(call: &Body, room: &mut Room) -> Markup {
    let command = command(call);
    let has_edits = edits(call).is_some();
    let mut known = vec!["id", "name", "tool", "title", "kind", "digest", "cut", "arguments"];
    known.extend(has_edits.then_some("diffs"));
    let is_command: &[&str] = if command.is_some() { &["command"] } else { &[] };
    html! {
        @if let Some(title) = text(call, "title").filter(|title| Some(*title) != command.as_deref() && !has_edits) {
            div.text { (literal(room.fit(title))) }
        }
        @if let Some(words) = &call.text { div.text { (room.fit(words)) } }
        @if let Some(command) = &command { div.command { (code(command, room)) } }
        (diffs(call, room))
        @let arguments = rest(call.field("arguments"), is_command, room);
        @if has_edits && !arguments.0.is_empty() {
            details { summary.muted { "Arguments" } (arguments) }
        } @else {
            (arguments)
        }
        (rest(call.data.as_ref(), &known, room))
    }
}

/// Without the edits that its call has shown.
pub fn result(result: &Body, call: Option<&Body>, room: &mut Room) -> Markup {
    let mut known = vec!["id", "name", "status", "result", "error", "command", "exitCode", "cut"];
    known.extend(edits(result).map(|_| "diffs"));
    html! {
        @if let Some(words) = &result.text { (code(words, room)) }
        @if call.and_then(edits) != edits(result) { (diffs(result, room)) }
        @for field in ["result", "error"] { (rest(result.field(field), &[], room)) }
        @if let Some(status) = result.field("exitCode").and_then(Value::as_i64) { p.muted { "Exit status " (status) } }
        (rest(result.data.as_ref(), &known, room))
    }
}
