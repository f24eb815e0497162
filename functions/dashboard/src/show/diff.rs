//! Diffs by file: a session's patch, and the edits of a tool call.

use std::time::Duration;

use diffy::{
    Line,
    patch_set::{FileOperation, FilePatch, ParseOptions, PatchSet},
};
use maud::{Markup, html};
use serde::Deserialize;
use similar::TextDiff;

use super::{Room, literal};

/// After this, the rest of an edit is shown as removed and added whole, which is still true.
const COMPARING: Duration = Duration::from_millis(20);
const CONTEXT_LINES: usize = 3;

/// The style sheet lays out a run of this many rows only when it comes into view.
const ROWS_A_RUN: usize = 100;

/// As a tool call has it. With no `old_text`, the file is new.
#[derive(PartialEq, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Edit<'a> {
    pub path: &'a str,
    old_text: Option<&'a str>,
    new_text: &'a str,
    first_line: Option<u32>,
}

pub struct File {
    pub name: String,
    /// What else happened to it, such as "deleted".
    pub notes: Vec<String>,
    pub rows: Vec<Row>,
}

pub enum Row {
    /// The start of a hunk, or a remark.
    Gap(String),
    /// Its numbers before and after. An added line has only the second, a removed one the first.
    Line(Option<usize>, Option<usize>, String),
}

fn line(old: Option<usize>, new: Option<usize>, text: &str) -> Row {
    Row::Line(old, new, text.into())
}

/// Takes the endings off the lines, and leaves a sign of those that matter: a carriage return if
/// only some have one, and with `is_whole_file` a last line that has no ending.
fn trim_endings(rows: Vec<Row>, is_whole_file: bool) -> Vec<Row> {
    let is_unix = |row: &Row| matches!(row, Row::Line(.., text) if text.ends_with('\n') && !text.ends_with("\r\n"));
    let ending = if rows.iter().any(is_unix) { "\n" } else { "\r\n" };
    let mut trimmed = Vec::with_capacity(rows.len());
    for mut row in rows {
        let mut is_unended = false;
        if let Row::Line(.., text) = &mut row {
            is_unended = !text.ends_with(ending);
            text.truncate(text.strip_suffix(ending).unwrap_or(text).len());
        }
        trimmed.push(row);
        trimmed.extend(
            (is_unended && is_whole_file).then(|| Row::Gap("No newline at the end".into())),
        );
    }
    trimmed
}

impl File {
    pub fn between(name: &str, edit: &Edit<'_>) -> Self {
        let Edit { old_text: old, new_text: new, .. } = *edit;
        let first = edit.first_line.unwrap_or(1) as usize;
        let diff = TextDiff::configure().timeout(COMPARING).diff_lines(old.unwrap_or(""), new);
        let mut rows = Vec::new();
        for hunk in diff.unified_diff().context_radius(CONTEXT_LINES).iter_hunks() {
            rows.extend((!rows.is_empty()).then(|| Row::Gap("⋯".into())));
            rows.extend(hunk.iter_changes().map(|change| {
                let [old, new] =
                    [change.old_index(), change.new_index()].map(|at| Some(at? + first));
                line(old, new, change.value())
            }));
        }
        // An edit is often a part of a file, which need not end with its line.
        let moves_ending = old.is_some_and(|old| old.ends_with('\n') != new.ends_with('\n'));
        let notes = old.is_none().then(|| "new".into()).into_iter().collect();
        Self { name: name.into(), notes, rows: trim_endings(rows, moves_ending) }
    }

    /// The files of a patch as git writes it. `None` if it is not one.
    pub fn all_in(patch: &[u8]) -> Option<Vec<Self>> {
        let files = PatchSet::parse_bytes(patch, ParseOptions::gitdiff());
        files.map(|file| Some(Self::of(&file.ok()?))).collect()
    }

    fn of(file: &FilePatch<'_, [u8]>) -> Self {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        // Git's names begin with `a/` or `b/`, except in a rename or a copy.
        let is_bare = file.operation().is_rename() || file.operation().is_copy();
        let (name, note) = match file.operation().strip_prefix(usize::from(!is_bare)) {
            FileOperation::Create(name) => (text(&name), Some("new".into())),
            FileOperation::Delete(name) => (text(&name), Some("deleted".into())),
            FileOperation::Modify { modified, .. } => (text(&modified), None),
            FileOperation::Rename { from, to } => (text(&to), Some(format!("was {}", text(&from)))),
            FileOperation::Copy { from, to } => (text(&to), Some(format!("from {}", text(&from)))),
        };
        let mut notes: Vec<_> = note.into_iter().collect();
        notes.extend(file.patch().is_binary().then(|| "binary".into()));
        if let Some(mode) = file.new_mode().filter(|mode| Some(*mode) != file.old_mode()) {
            let mode = format!("{mode:?}").to_lowercase();
            notes.extend((mode != "regular" || file.old_mode().is_some()).then_some(mode));
        }
        let mut rows = Vec::new();
        for hunk in file.patch().as_text().iter().flat_map(|patch| patch.hunks()) {
            let (old, new) = (hunk.old_range(), hunk.new_range());
            let context = hunk.function_context().map(text).unwrap_or_default();
            rows.push(Row::Gap(format!("@@ -{old} +{new} @@ {}", context.trim_end())));
            let (mut old, mut new) = (old.start()..usize::MAX, new.start()..usize::MAX);
            rows.extend(hunk.lines().iter().map(|each| match each {
                Line::Context(bytes) => line(old.next(), new.next(), &text(bytes)),
                Line::Delete(bytes) => line(old.next(), None, &text(bytes)),
                Line::Insert(bytes) => line(None, new.next(), &text(bytes)),
            }));
        }
        Self { name, notes, rows: trim_endings(rows, true) }
    }

    /// Its name and what happened to it.
    pub fn label(&self) -> Markup {
        let added = self.rows.iter().filter(|row| matches!(row, Row::Line(None, ..))).count();
        let removed = self.rows.iter().filter(|row| matches!(row, Row::Line(_, None, _))).count();
        let short = |text: &str| literal(&leasehold_domain::limits::shorten(text, 300));
        html! {
            code { (short(&self.name)) }
            @for note in &self.notes { " " span.badge.note { (short(note)) } }
            @if !self.rows.is_empty() { " " (counts(added, removed)) }
        }
    }

    /// Its rows from `first` on, as far as there is room. Also gives how many that was.
    pub fn show(&self, first: usize, room: &mut Room) -> (Markup, usize) {
        let mut rows = Vec::new();
        for row in self.rows.iter().skip(first) {
            let (Row::Gap(text) | Row::Line(.., text)) = row;
            // A line that would not fit on the next page either is cut here.
            room.is_exceeded |= (room.bytes + 1..=room.size).contains(&text.len());
            if !room.take_row() {
                break;
            }
            let kept = room.fit(text);
            let ending = if kept.len() < text.len() { "…" } else { "" };
            let text = literal(kept) + ending;
            rows.push(match *row {
                Row::Gap(_) => html! { div.gap { (text) } },
                Row::Line(None, new, _) => html! { div data-new=[new] { ins { (text) } } },
                Row::Line(old, None, _) => html! { div data-old=[old] { del { (text) } } },
                Row::Line(old, new, _) => {
                    html! { div data-old=[old] data-new=[new] { span { (text) } } }
                }
            });
        }
        let file = html! {
            @if self.rows.is_empty() {
                p.file { (self.label()) }
            } @else {
                details.file open { summary { (self.label()) } @for run in rows.chunks(ROWS_A_RUN) { div.rows.long[run.len() == ROWS_A_RUN] { @for row in run { (row) } } } }
            }
        };
        (file, rows.len())
    }
}

pub fn counts(added: impl maud::Render, removed: impl maud::Render) -> Markup {
    html! { span.tally { span.green { "+" (added) } " " span.red { "−" (removed) } } }
}
