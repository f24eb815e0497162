//! Diffs by file: a session's patch, and the edits of a tool call.

use std::time::Duration;

use diffy::{
    Line,
    patch_set::{FileOperation, FilePatch, ParseOptions, PatchSet},
};
use maud::{Markup, html};
use similar::{ChangeTag, TextDiff};

use super::{Room, literal};

/// After this, the rest of an edit is shown as removed and added whole, which is still true.
const COMPARING: Duration = Duration::from_millis(20);
const CONTEXT_LINES: usize = 3;

pub struct File {
    pub name: String,
    /// What else happened to it, such as "deleted".
    pub notes: Vec<String>,
    pub rows: Vec<Row>,
}

pub enum Row {
    /// The start of a hunk.
    Gap(String),
    /// Its numbers before and after. An added line has only the second, a removed one the first.
    Line(Option<usize>, Option<usize>, String),
}

fn line(old: Option<usize>, new: Option<usize>, text: &str) -> Row {
    Row::Line(old, new, text.strip_suffix('\n').unwrap_or(text).into())
}

impl File {
    /// With no `old`, the file is new.
    pub fn between(name: &str, old: Option<&str>, new: &str) -> Self {
        let diff = TextDiff::configure().timeout(COMPARING).diff_lines(old.unwrap_or(""), new);
        let mut rows = Vec::new();
        for hunk in diff.unified_diff().context_radius(CONTEXT_LINES).iter_hunks() {
            rows.push(Row::Gap(hunk.header().to_string()));
            rows.extend(hunk.iter_changes().map(|change| {
                let old = change.old_index().filter(|_| change.tag() != ChangeTag::Insert);
                let new = change.new_index().filter(|_| change.tag() != ChangeTag::Delete);
                line(old.map(|at| at + 1), new.map(|at| at + 1), change.value())
            }));
        }
        let notes = old.is_none().then(|| "new".into()).into_iter().collect();
        Self { name: name.into(), notes, rows }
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
        Self { name, notes, rows }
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
            // A line that is longer than any page is cut. Any other waits for the next.
            room.is_exceeded |= text.len() > room.bytes && !rows.is_empty();
            if !room.take_row() {
                break;
            }
            let kept = room.fit(text);
            let ending = if kept.len() < text.len() { "…" } else { "" };
            let text = literal(kept.strip_suffix('\r').unwrap_or(kept)) + ending;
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
                details.file open { summary { (self.label()) } div.rows { @for row in &rows { (row) } } }
            }
        };
        (file, rows.len())
    }
}

pub fn counts(added: impl maud::Render, removed: impl maud::Render) -> Markup {
    html! { span.tally { span.green { "+" (added) } " " span.red { "−" (removed) } } }
}
