//! `sources`: a session's repositories, and how their checkouts are getting on.

use axum::extract::State;
use leasehold_auth::Caller;
use leasehold_domain::{
    Error, ErrorKind,
    folder::Cause,
    repository::{Address, Commit, Named, Repository, Start},
    session::Target,
    time::Timestamp,
};
use leasehold_engine::SessionView;
use leasehold_http::{App, Function, Reply, Result, extract::Auth};
use leasehold_service::repositories;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub fn routes(function: Function) -> Function {
    function.at(crate::SESSION).get("/sources", list, "List a session's sources")
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct NewSource {
    /// `owner/name` on GitHub. Give this or `url`.
    repo: Option<String>,
    url: Option<String>,
    #[serde(rename = "ref")]
    reference: Option<String>,
    /// The commit to start from, whatever `ref` points at.
    sha: Option<Commit>,
    /// It is checked out at `sources/<name>`. The default is the repository's name.
    name: Option<String>,
    auth: Option<SourceAuth>,
}

#[derive(Serialize, Deserialize, ToSchema)]
struct SourceAuth {
    #[serde(rename = "type")]
    kind: SourceAuthType,
    token: String,
    /// No worker is given the token after this.
    #[serde(alias = "expiresAt")]
    expires_at: Option<Timestamp>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum SourceAuthType {
    RiskyShortLivedToken,
}

impl NewSource {
    fn named(&self) -> Result<Named> {
        let url = match (&self.repo, &self.url) {
            (None, Some(url)) => url.clone(),
            (Some(slug), None) if slug.split('/').count() == 2 => {
                format!("https://github.com/{}.git", slug.trim_end_matches(".git"))
            }
            (Some(_), None) => {
                let message =
                    "sources: repo must be owner/name; repositories are not registered here";
                return Err(
                    Error::new(ErrorKind::Unprocessable, "sources_not_supported", message).into()
                );
            }
            _ => return Err(Error::invalid("each of sources takes either repo or url").into()),
        };
        let own_name = Address::parse(&url).map(|address| address.name().to_owned());
        let name = self.name.clone().unwrap_or(own_name.unwrap_or_default());
        Ok(Named {
            url,
            reference: self.reference.clone(),
            path: Some(format!("sources/{name}")),
            token: self.auth.as_ref().map(|auth| auth.token.clone()),
            ..Named::default()
        })
    }
}

/// The session's repositories, and the commits that they start from. With no sources, it has its
/// agent's.
pub async fn accept(
    app: &App,
    caller: &Caller,
    sources: &[NewSource],
) -> Result<(Option<Vec<Repository>>, Vec<Start>)> {
    let named = sources.iter().map(NewSource::named).collect::<Result<Vec<_>>>()?;
    let named = Some(named.as_slice()).filter(|named| !named.is_empty());
    let mut accepted =
        repositories::accept(app.store(), &app.auth, caller.workspace, "sources", named).await?;
    let mut starts = Vec::new();
    for (Repository { url, reference, path, login, .. }, source) in
        accepted.iter_mut().flatten().zip(sources)
    {
        if let (Some(login), Some(auth)) = (login, &source.auth) {
            login.expires_at = auth.expires_at;
        }
        let start = |commit| Start {
            path: path.clone(),
            url: url.clone(),
            reference: reference.clone(),
            commit,
        };
        starts.extend(source.sha.clone().map(start));
    }
    Ok((accepted, starts))
}

#[derive(Serialize, ToSchema)]
pub struct Source {
    name: String,
    /// `pending`, `materializing`, `resolved`, `failed`, `unavailable` or `auth_required`.
    status: &'static str,
    /// `/workspace` stands for the session's folder.
    path: String,
    /// The commit that was asked for, or else the one that was found. Empty until one is known.
    sha: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    resolved_sha: Option<Commit>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error_code: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error_message: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    retryable: Option<bool>,
}

impl Source {
    /// `view` has its agent's configuration.
    pub fn all(view: &SessionView) -> Vec<Self> {
        view.repositories().iter().map(|repository| Self::new(view, repository)).collect()
    }

    fn new(view: &SessionView, repository: &Repository) -> Self {
        let checkout = view.folder.as_ref().and_then(|folder| folder.checkout(&repository.path));
        let failure = checkout.and_then(|checkout| checkout.failure.as_ref());
        let resolved_sha = checkout.and_then(|checkout| checkout.base.clone());
        let (status, error_code) = match failure.map(|failure| failure.cause) {
            Some(Cause::CredentialRefused) => ("auth_required", Some("source.auth_required")),
            Some(Cause::Unreachable) => ("unavailable", Some("source.unreachable")),
            Some(Cause::RefNotFound) => ("failed", Some("source.ref_not_found")),
            Some(Cause::NotFound) => ("failed", Some("source.not_found")),
            Some(Cause::NotAllowed) => ("failed", Some("source.not_allowed")),
            None if resolved_sha.is_some() => ("resolved", None),
            None if view.session.claim.is_some() && view.session.has_folder() => {
                ("materializing", None)
            }
            None => ("pending", None),
        };
        let own_name = Address::parse(&repository.url).map(|address| address.name().to_owned());
        let start = view.starts().into_iter().find(|start| start.is_for(repository));
        Self {
            name: repository
                .path
                .strip_prefix("sources/")
                .map_or(own_name.unwrap_or_default(), Into::into),
            status,
            path: format!("/workspace/{}", repository.path).trim_end_matches("/.").into(),
            sha: start.map(|start| start.commit.to_string()).unwrap_or_default(),
            resolved_sha,
            error_code,
            error_message: failure.map(|failure| failure.message.clone()),
            retryable: failure.map(|failure| failure.cause == Cause::Unreachable),
        }
    }
}

async fn list(
    State(app): State<App>,
    Auth((_, target)): Auth<(Caller, Target)>,
) -> Result<Reply<Vec<Source>>> {
    let view = app.configured(app.session(&target).await?.session).await?;
    Ok(Reply(Source::all(&view)))
}
