//! What a session has changed in its repositories, by file.

use axum::extract::State;
use leasehold_domain::{
    Error,
    folder::{Changes, Checkout, Tally},
    id::SessionId,
};
use leasehold_engine::SessionView;
use leasehold_http::{
    App, Result,
    extract::{Path, Query},
};
use maud::{Markup, html};
use serde::Deserialize;
use url::form_urlencoded::byte_serialize;
use utoipa::IntoParams;

use super::{frame, open};
use crate::{
    layout::{Follows, Page},
    show::{Room, diff::File},
    sign_in::Visit,
    widgets::*,
};

/// A patch is held whole, and its rows take several times its size of a function's memory.
const LARGEST_PATCH: u64 = 4 << 20;
const FILES_A_PAGE: usize = 300;

#[derive(Deserialize, IntoParams)]
pub struct Position {
    /// Which of the session's repositories.
    path: Option<String>,
    /// The file that the page begins with, and the row in it.
    file: Option<usize>,
    row: Option<usize>,
}

fn changed(view: &SessionView) -> impl Iterator<Item = (&Checkout, &Changes)> {
    let checkouts = view.folder.iter().flat_map(|folder| &folder.checkouts);
    checkouts.filter_map(|checkout| Some((checkout, checkout.changes.as_ref()?)))
}

pub fn tally(view: &SessionView) -> Option<Tally> {
    changed(view).map(|(_, changes)| changes.tally).reduce(Tally::plus)
}

/// It does not follow the stream, so that a diff does not change under its reader.
pub async fn changes(
    State(app): State<App>,
    Visit(visitor): Visit,
    Path(id): Path<SessionId>,
    Query(position): Query<Position>,
) -> Result<Page> {
    let view = open(&app, &visitor, id).await?;
    let href = |checkout: &Checkout| {
        let path: String = byte_serialize(checkout.path.as_bytes()).collect();
        format!("{}/changes?path={path}", session_path(id))
    };
    let chosen =
        changed(&view).find(|(it, _)| position.path.as_ref().is_none_or(|path| *path == it.path));
    let content = match chosen {
        None if position.path.is_some() => return Err(Error::not_found("repository").into()),
        None => {
            html! { section.card { div.empty { p { "A diff is recorded when a run on a repository ends. This session has none yet." } } } }
        }
        Some((checkout, changes)) => {
            let has_several = changed(&view).count() > 1;
            let patch = match changes.patch.as_ref().filter(|it| it.bytes <= LARGEST_PATCH) {
                Some(patch) => app.bucket.read(patch).await?,
                None => None,
            };
            let command = format!(
                "leasehold session diff {id}{}",
                if has_several { " --path PATH" } else { "" }
            );
            html! {
                @if has_several { (tabs("Repositories", &href(checkout), changed(&view).map(|(it, _)| (html! { (it.path) }, href(it))))) }
                p.muted {
                    (changes.tally) " in " (checkout.url)
                    @if let Some(base) = &checkout.base { ", from " code { (base.short()) } " to " code { (changes.head.short()) } }
                    @if let Some(pull) = view.pull_request() { ". " (labelled_link(&format!("Pull request #{}", pull.number), &pull.url)) " " (badge(pull.state)) }
                }
                @match patch.as_deref().and_then(File::all_in) {
                    _ if changes.tally.files == 0 => {}
                    Some(files) => (page(&files, &position, &href(checkout))),
                    None if changes.patch.is_none() => section.card { div.empty { p { "No patch was stored. The conversation says why." } } },
                    None => section.card { (empty("This patch is over 4 MB, or is not one that can be shown here. To get it:", &command)) },
                }
            }
        }
    };
    frame(&app, &visitor, &view, ("/changes", Follows::Nothing), content).await
}

fn page(files: &[File], position: &Position, href: &str) -> Markup {
    let mut room = Room::page();
    let mut shown = Vec::new();
    let mut next = None;
    let mut row = position.row.unwrap_or(0);
    for (index, file) in files.iter().enumerate().skip(position.file.unwrap_or(0)) {
        if room.is_exceeded || shown.len() == FILES_A_PAGE {
            next = Some((index, 0));
            break;
        }
        let (markup, rows) = file.show(row, &mut room);
        shown.push((index, file, markup));
        if row.saturating_add(rows) < file.rows.len() {
            next = Some((index, row + rows));
            break;
        }
        row = 0;
    }
    html! {
        @if shown.len() > 1 {
            nav.card.files aria-label="Files" { ul { @for (index, file, _) in &shown { li { a href={ "#file-" (index) } { (file.label()) } } } } }
        }
        @for (index, _, markup) in &shown { div id={ "file-" (index) } { (markup) } }
        @if let Some((file, row)) = next { p { a.button href={ (href) "&file=" (file) "&row=" (row) } { "More of the diff" } } }
    }
}
