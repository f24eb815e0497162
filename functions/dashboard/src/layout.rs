//! What is around every page: the frame, the headers and the error page.

use axum::{
    http::{HeaderValue, StatusCode, header::*},
    response::{Html, IntoResponse, Redirect, Response},
};
use futures::try_join;
use leasehold_auth::Visitor;
use leasehold_domain::id::SessionId;
use leasehold_http::{App, Describe, Problem, Result};
use leasehold_service::workspaces;
use leasehold_store::PageRequest;
use maud::{DOCTYPE, Markup, html};

use crate::{
    forms::proof,
    overview::Count,
    pages::inbox,
    sign_in::admin,
    widgets::{count, tabs},
};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";
const SECTIONS: [(&str, &str); 8] = [
    ("Overview", ""),
    ("Inbox", "/inbox"),
    ("Sessions", "/sessions"),
    ("Agents", "/agents"),
    ("Workers", "/workers"),
    ("Spending", "/spending"),
    (ADMIN, "/members"),
    ("API", "/reference"),
];
const ADMIN: &str = "Admin";
const ADMIN_PAGES: [(&str, &str); 4] =
    [("Members", "members"), ("Keys", "keys"), ("Webhooks", "webhooks"), ("Audit log", "audit")];

pub struct Page(pub Response);

impl Page {
    pub fn redirect(to: &str) -> Self {
        Self(Redirect::to(to).into_response())
    }
}

impl IntoResponse for Page {
    fn into_response(self) -> Response {
        self.0
    }
}

impl Describe for Page {}

/// Which events make a page fetch itself again.
pub enum Follows {
    Nothing,
    Workspace,
    Session(SessionId),
}

fn document(title: &str, body: Markup) -> Page {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) " · Leasehold" }
                link rel="icon" href="/dashboard/assets/icon.svg";
                link rel="stylesheet" href="/dashboard/assets/style.css";
                script type="module" src="/dashboard/assets/live.js" {}
                script type="module" src="/dashboard/assets/forms.js" {}
            }
            body { (body) }
        }
    };
    Page(Html(page.into_string()).into_response())
}

pub async fn page(
    app: &App,
    visitor: &Visitor,
    section: &str,
    title: &str,
    follows: Follows,
    content: Markup,
) -> Result<Page> {
    let (me, first) = (visitor.signed_in(), PageRequest::first(100));
    let (workspaces, (asking, more)) = try_join!(
        workspaces::workspaces_of(app.store(), &me, &first),
        inbox::waiting(app, &visitor.user)
    )?;
    let workspaces = workspaces.items;
    let is_admin = admin(visitor).is_ok();
    let follows = match follows {
        Follows::Nothing => None,
        Follows::Workspace => Some(String::new()),
        // As the stream prints it.
        Follows::Session(id) => Some(id.with_prefix("sess")),
    };
    let body = html! {
        a.skip href="#main" { "Skip to the content" }
        header.top {
            a.brand href="/dashboard" { img src="/dashboard/assets/icon.svg" alt="" width="22" height="22"; "Leasehold" }
            nav #sections data-live aria-label="Sections" {
                @for (name, path) in SECTIONS.into_iter().filter(|(name, _)| is_admin || *name != ADMIN) {
                    a href={ "/dashboard" (path) } aria-current=[(name == section).then_some("page")] {
                        (name)
                        @if name == "Inbox" && !asking.is_empty() { " " span.count { (count(Count { number: asking.len(), more })) } }
                    }
                }
            }
            div.account {
                span #connection role="status" {}
                @if let [only] = workspaces.as_slice() {
                    span.muted { (only.name) }
                } @else {
                    form method="post" action="/dashboard/workspace" {
                        (proof(visitor))
                        select name="workspace" aria-label="Workspace" {
                            @for workspace in &workspaces {
                                option value=(workspace.id) selected[workspace.id == visitor.user.workspace] { (workspace.name) }
                            }
                        }
                        button { "Switch" }
                    }
                }
                form method="post" action="/dashboard/logout" { (proof(visitor)) button title=(visitor.user.id) { "Sign out" } }
            }
        }
        main #main tabindex="-1" data-follows=[follows] { (content) }
        p #done aria-live="polite" {}
    };
    Ok(document(title, body))
}

/// One of the pages that only an admin sees. `name` is the last part of its path.
pub async fn admin_page(
    app: &App,
    visitor: &Visitor,
    name: &str,
    follows: Follows,
    content: Markup,
) -> Result<Page> {
    let href = |name| format!("/dashboard/{name}");
    let title =
        ADMIN_PAGES.iter().find(|(_, page)| *page == name).map_or(ADMIN, |(title, _)| title);
    let siblings = ADMIN_PAGES.map(|(title, name)| (html! { (title) }, href(name)));
    let content =
        html! { h1 { (title) } (tabs("Administration", &href(name), siblings)) (content) };
    page(app, visitor, ADMIN, title, follows, content).await
}

pub fn notice(title: &str, message: &str, offer_sign_in: bool) -> Page {
    let (label, href) = if offer_sign_in {
        ("Sign in", "/dashboard/login")
    } else {
        ("Back to the dashboard", "/dashboard")
    };
    document(
        title,
        html! { main.notice { h1 { (title) } p #cause { (message) } a.button.primary href=(href) { (label) } } },
    )
}

/// Turns an error into a page, and gives every answer its headers.
pub async fn dress(mut response: Response) -> Response {
    if let Some(Problem { status, message, .. }) = response.extensions_mut().remove::<Problem>() {
        let signed_out = status == StatusCode::UNAUTHORIZED;
        let title = if signed_out {
            "Sign in to Leasehold"
        } else {
            status.canonical_reason().unwrap_or("Error")
        };
        let mut letters = message.chars();
        let sentence: String = letters
            .next()
            .into_iter()
            .flat_map(char::to_uppercase)
            .chain(letters)
            .chain(['.'])
            .collect();
        response = (status, notice(title, &sentence, signed_out)).into_response();
    }
    let headers = [
        (CONTENT_SECURITY_POLICY, POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (REFERRER_POLICY, "no-referrer"),
        (CACHE_CONTROL, "no-store"),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
