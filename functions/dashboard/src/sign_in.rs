//! Signing in and out, and the proof of it that every page and form demands.

use axum::{
    extract::{FromRequest, FromRequestParts, Request, State},
    http::{HeaderMap, header::SET_COOKIE, request::Parts},
};
use leasehold_auth::{Admin, SIGN_IN_LASTS, SignedIn, VISIT_LASTS, Visitor};
use leasehold_domain::{Error, id::WorkspaceId};
use leasehold_http::{
    ApiError, App, Describe, Result,
    credentials::{VISIT, cookie},
    extract::{Query, read_body},
};
use leasehold_store::Idempotency;
use serde::{Deserialize, de::DeserializeOwned};
use utoipa::IntoParams;

use crate::layout::Page;

const BEGUN: &str = "leasehold_sign_in";

/// `Lax`, because a `Strict` cookie is not sent on the way back from the issuer.
fn with_cookie(app: &App, mut page: Page, name: &str, value: &str, seconds: u64) -> Result<Page> {
    let secure = if app.settings.public_url.starts_with("https:") { "; Secure" } else { "" };
    let line = format!("{name}={value}; Path=/; Max-Age={seconds}; HttpOnly; SameSite=Lax{secure}");
    page.0.headers_mut().append(SET_COOKIE, line.parse().map_err(Error::internal)?);
    Ok(page)
}

pub fn admin(visitor: &Visitor) -> Result<Admin> {
    Ok((*visitor.user).clone().into_admin()?)
}

pub struct Visit(pub Visitor);

impl FromRequestParts<App> for Visit {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self> {
        let cookie = cookie(&parts.headers, VISIT)
            .ok_or_else(|| Error::unauthenticated("you are not signed in"))?;
        Ok(Self(app.auth.visitor(cookie).await?))
    }
}

/// A form that one of our own pages sent. Sent twice, it has the same key.
pub struct Posted<T>(pub Visitor, pub T, pub Option<Idempotency>);

impl<T: DeserializeOwned> FromRequest<App> for Posted<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, app: &App) -> Result<Self> {
        #[derive(Deserialize)]
        struct Proof {
            #[serde(default)]
            csrf: String,
            once: Option<String>,
        }
        fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T> {
            Ok(serde_html_form::from_bytes(body)
                .map_err(|cause| Error::invalid(format!("the form: {cause}")))?)
        }
        let (mut parts, body) = request.into_parts();
        let Visit(visitor) = Visit::from_request_parts(&mut parts, app).await?;
        let path = parts.uri.path().to_owned();
        let body = read_body(Request::from_parts(parts, body)).await?;
        let Proof { csrf, once } = parse(&body)?;
        visitor.check_csrf(&csrf)?;
        // The key covers the fields, so a form that is changed and sent again is a new request.
        let key = once.map(|_| {
            leasehold_domain::id::Digest::derive(&[&String::from_utf8_lossy(&body)]).hex()
        });
        Ok(Self(visitor, parse(&body)?, key.map(|key| Idempotency::new(&key, &path, ""))))
    }
}

impl Describe for Visit {}
impl<T> Describe for Posted<T> {}

#[derive(Deserialize)]
pub struct NoFields {}

#[derive(Deserialize, IntoParams)]
pub struct Arrival {
    token: Option<String>,
    code: Option<String>,
    state: Option<String>,
    error: Option<String>,
}

#[derive(Deserialize)]
pub struct Choice {
    workspace: WorkspaceId,
}

fn callback_url(app: &App) -> String {
    format!("{}/dashboard/callback", app.settings.public_url)
}

async fn welcome(app: &App, user: &SignedIn, workspace: Option<WorkspaceId>) -> Result<Page> {
    let visit = app.auth.begin_visit(user, workspace).await?;
    with_cookie(app, Page::redirect("/dashboard"), VISIT, &visit, VISIT_LASTS.as_secs())
}

pub async fn home() -> Page {
    Page::redirect("/dashboard")
}

pub async fn login(State(app): State<App>, Query(arrival): Query<Arrival>) -> Result<Page> {
    if let Some(token) = arrival.token {
        return welcome(&app, &app.auth.follow_link(&token).await?, None).await;
    }
    if app.settings.auth.oidc.client_id.is_none() {
        return Err(Error::unauthenticated("open the dashboard link that `leasehold dev` printed; a deployed stack needs an OIDC client id").into());
    }
    let (url, begun) = app.auth.begin_sign_in(&callback_url(&app)).await?;
    with_cookie(&app, Page::redirect(url.as_str()), BEGUN, &begun, SIGN_IN_LASTS.as_secs())
}

pub async fn callback(
    State(app): State<App>,
    headers: HeaderMap,
    Query(arrival): Query<Arrival>,
) -> Result<Page> {
    let (Some(begun), Some(state), Some(code)) =
        (cookie(&headers, BEGUN), &arrival.state, &arrival.code)
    else {
        let cause = arrival.error.unwrap_or("it took too long, or began in another browser".into());
        return Err(Error::unauthenticated(format!("signing in failed: {cause}")).into());
    };
    let user = app.auth.finish_sign_in(&callback_url(&app), begun, state, code).await?;
    with_cookie(&app, welcome(&app, &user, None).await?, BEGUN, "", 0)
}

pub async fn switch(
    State(app): State<App>,
    Posted(visitor, choice, _): Posted<Choice>,
) -> Result<Page> {
    welcome(&app, &visitor.signed_in(), Some(choice.workspace)).await
}

pub async fn logout(State(app): State<App>, _: Posted<NoFields>) -> Result<Page> {
    let page = crate::layout::notice("Signed out", "You have signed out.", true);
    with_cookie(&app, page, VISIT, "", 0)
}
