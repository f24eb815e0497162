//! Who changed what.

use axum::extract::State;
use leasehold_http::{
    App, Result,
    extract::{Query, page},
};
use leasehold_store::keys;
use maud::html;

use super::Paging;
use crate::{
    layout::{self, Follows, Page},
    sign_in::{Visit, admin},
    widgets::*,
};

pub async fn list(
    State(app): State<App>,
    Visit(visitor): Visit,
    Query(Paging { cursor }): Query<Paging>,
) -> Result<Page> {
    let range = keys::audit(admin(&visitor)?.workspace).newest_first();
    let log = app.store().values(&range, &page(None, cursor)?).await?;
    let rows = html! {
        @for entry in &log.items {
            tr {
                td.wide { details {
                    summary { (name(entry.action).replace(['.', '_'], " ")) " " code.muted { (entry.subject) } }
                    pre { code { (format!("{:#}", serde_json::json!(entry.details))) } }
                } }
                td.loose { (entry.actor.id) span.muted { " (" (name(entry.actor.kind).replace('_', " ")) ")" } }
                td.muted { (when(entry.at, app.now())) }
            }
        }
    };
    let content = html! {
        section.card {
            @if log.items.is_empty() { div.empty { p { "Nothing has been changed yet." } } } @else { (table(&["Change", "By", "When"], rows)) }
            (older("/dashboard/audit", &[], log.next.as_ref()))
        }
    };
    layout::admin_page(&app, &visitor, "audit", Follows::Nothing, content).await
}
