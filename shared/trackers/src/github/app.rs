//! Calls to GitHub's REST API, within its rate limits, and those that the app makes as itself.

use std::{
    sync::{LazyLock, OnceLock},
    time::Duration,
};

use leasehold_domain::{
    Error, ErrorKind, Result,
    github::{Allowance, Connection, Hosted, Profile, RepoName},
    id::WorkspaceId,
    limits::shorten,
    time::{Timestamp, seconds},
};
use leasehold_store::{Cache, keys};
use reqwest::{Method, Response, StatusCode, Url, header::HeaderMap};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::{
    Parts, PrivateKey,
    failure::{Failure, Outcome, if_there},
    shapes::{Identified, Token},
};

/// GitHub gives up on a request after this long too.
pub(super) const TIMEOUT: Duration = Duration::from_secs(10);
const API_VERSION: &str = "2022-11-28";
/// GitHub asks for this much after a limit that names no time.
const UNNAMED_WAIT: Duration = Duration::from_mins(1);
const LONGEST_WAIT: Duration = Duration::from_mins(61);
/// Of a token's hour.
const TOKEN_KEPT: Duration = Duration::from_mins(50);

/// The tokens for our own calls, by workspace, time of connection and repository.
static TOKENS: LazyLock<Cache<(WorkspaceId, Timestamp, String), String>> =
    LazyLock::new(Cache::default);

pub struct GitHubApp<'a> {
    pub(super) parts: Parts<'a>,
    pub(super) connection: Connection,
    key: PrivateKey,
    /// Set once an answer has said that a limit is reached.
    limited: OnceLock<Timestamp>,
}

#[derive(Clone)]
pub(super) struct Call<'a> {
    pub method: Method,
    /// Each is escaped.
    pub path: &'a [&'a str],
    pub query: &'a str,
    pub body: Option<Value>,
}

impl<'a> Call<'a> {
    pub fn get(path: &'a [&'a str], query: &'a str) -> Self {
        Self { method: Method::GET, path, query, body: None }
    }

    pub fn post(path: &'a [&'a str], body: Option<Value>) -> Self {
        Self { method: Method::POST, path, query: "", body }
    }
}

impl<'a> GitHubApp<'a> {
    pub async fn new(parts: Parts<'a>, connection: Connection) -> Result<Self> {
        let keyring = parts.auth.keyring().await?;
        let key = PrivateKey::parse(&keyring.open(connection.workspace, &connection.private_key)?)?;
        Ok(Self { parts, connection, key, limited: OnceLock::new() })
    }

    pub async fn of(parts: Parts<'a>, workspace: WorkspaceId) -> Result<Option<Self>> {
        match parts.engine.store().value(&keys::github(workspace)).await? {
            Some(connection) => Self::new(parts, connection).await.map(Some),
            None => Ok(None),
        }
    }

    /// The connection with what GitHub says of the app. A refusal is an error, and an outage is not.
    pub async fn introduce(self) -> Result<Connection> {
        match self.ask_profile().await {
            Ok(profile) => Ok(Connection { profile: Some(profile), ..self.connection }),
            Err(Failure::Refused(_, why)) => {
                let message = format!("{why}; check appId, privateKey and apiUrl");
                Err(Failure::Refused(StatusCode::UNAUTHORIZED, message).into_error())
            }
            Err(failure) => {
                let last_error = failure.complaint().map(|why| (self.now(), why.into()));
                Ok(Connection { last_error, ..self.connection })
            }
        }
    }

    /// A new token for a claim's holder, good for that repository's contents and nothing else.
    pub async fn git_token(
        parts: Parts<'a>,
        workspace: WorkspaceId,
        hosted: &Hosted,
        may_push: bool,
    ) -> Result<String> {
        let app = Self::of(parts, workspace).await?.filter(|app| app.connection.serves(hosted));
        let app = app.ok_or_else(|| {
            let message = format!("the workspace's GitHub App no longer serves {}", hosted.name);
            Error::new(ErrorKind::Unprocessable, "github_refused", message)
        })?;
        let permissions = json!({ "contents": if may_push { "write" } else { "read" } });
        let minted = app.mint(&hosted.name, Some(permissions)).await;
        if let Err(failure) = &minted {
            app.note(failure).await;
        }
        minted.map_err(Failure::into_error)
    }

    pub(super) fn now(&self) -> Timestamp {
        self.parts.engine.now()
    }

    async fn ask_profile(&self) -> Outcome<Profile> {
        read(self.as_app(Call::get(&["app"], "")).await?).await
    }

    pub(super) async fn profile(&self) -> Outcome<Profile> {
        if let Some(profile) = &self.connection.profile {
            return Ok(profile.clone());
        }
        let profile = self.ask_profile().await.map_err(mendable)?;
        self.amend(|connection| connection.profile = Some(profile.clone())).await;
        Ok(profile)
    }

    pub(super) async fn as_app(&self, call: Call<'_>) -> Outcome<Response> {
        self.wait_for(Allowance::App)?;
        let token = self.key.token(self.connection.app_id, self.now())?;
        Box::pin(self.send(&token, Allowance::App, call)).await
    }

    pub(super) async fn as_installation(
        &self,
        name: &RepoName,
        call: Call<'_>,
    ) -> Outcome<Response> {
        let allowance = Allowance::Installation(name);
        self.wait_for(allowance)?;
        let entry = (self.connection.workspace, self.connection.connected_at, name.folded());
        if let Some(token) = TOKENS.get(&entry, self.now()) {
            match self.send(&token, allowance, call.clone()).await {
                // The token may be what is at fault: revoked, suspended, or older than a permission.
                Err(Failure::Refused(status, _)) if matches!(status.as_u16(), 401 | 403 | 404) => {
                    TOKENS.forget(&entry);
                }
                outcome => return outcome,
            }
        }
        let token = self.mint(name, None).await.map_err(mendable)?;
        TOKENS.put(entry, token.clone(), self.now() + TOKEN_KEPT);
        match self.send(&token, allowance, call).await {
            Err(refusal @ Failure::Refused(StatusCode::UNAUTHORIZED, _)) => Err(mendable(refusal)),
            outcome => outcome,
        }
    }

    async fn mint(&self, name: &RepoName, permissions: Option<Value>) -> Outcome<String> {
        let path = ["repos", name.owner(), name.name(), "installation"];
        let found = if_there(self.as_app(Call::get(&path, "")).await)?.ok_or_else(|| {
            let why = format!("the GitHub App is not installed on {name}");
            Failure::Refused(StatusCode::NOT_FOUND, why)
        })?;
        let installation = read::<Identified>(found).await?.id.to_string();
        let mut scope = json!({ "repositories": [name.name()] });
        if let Some(permissions) = permissions {
            scope["permissions"] = permissions;
        }
        let path = ["app", "installations", &installation, "access_tokens"];
        Ok(read::<Token>(self.as_app(Call::post(&path, Some(scope))).await?).await?.token)
    }

    fn wait_for(&self, allowance: Allowance<'_>) -> Outcome<()> {
        let stored = self.connection.limited_until(allowance, self.now());
        stored.max(self.limited.get().copied()).map_or(Ok(()), |until| Err(Failure::Limited(until)))
    }

    async fn send(
        &self,
        token: &str,
        allowance: Allowance<'_>,
        call: Call<'_>,
    ) -> Outcome<Response> {
        let Call { method, path, query, body } = call;
        let mut url = Url::parse(&self.connection.api_url).map_err(Error::internal)?;
        url.path_segments_mut().into_iter().for_each(|mut all| _ = all.pop_if_empty().extend(path));
        url.set_query(Some(query).filter(|query| !query.is_empty()));
        let what = format!("{method} /{}", path.join("/"));
        let request = self.parts.egress.request(method, url.as_str())?;
        let request = request
            .bearer_auth(token)
            .header("accept", "application/vnd.github+json")
            .header("x-github-api-version", API_VERSION)
            .timeout(TIMEOUT);
        let request = body.iter().fold(request, reqwest::RequestBuilder::json);
        let reply = request.send().await.map_err(unreachable)?;

        let status = reply.status();
        let spent = spent_until(reply.headers(), self.now());
        if status.is_success() || status == StatusCode::FOUND {
            if let Some(until) = spent {
                self.limit(allowance, until).await;
            }
            return Ok(reply);
        }
        let asked = number(reply.headers(), "retry-after").map(|wait| self.now() + seconds(wait));
        let said = explanation(&reply.json().await.unwrap_or_default());
        let is_too_fast = ["rate limit", "abuse", "too quickly"].iter().any(|it| said.contains(it));
        let is_limit = match status.as_u16() {
            429 => true,
            403 => asked.or(spent).is_some() || is_too_fast,
            422 => is_too_fast,
            _ => false,
        };
        if is_limit {
            let until = asked.or(spent).unwrap_or(self.now() + UNNAMED_WAIT);
            let covers =
                if asked.is_none() && spent.is_some() { allowance } else { Allowance::All };
            return Err(Failure::Limited(self.limit(covers, until).await));
        }
        let why = format!("GitHub answered {} to {what}: {said}", status.as_u16());
        Err(match status.as_u16() {
            408 | 500.. => Failure::ForNow(why),
            _ => Failure::Refused(status, why),
        })
    }

    /// Stored, since the limit holds for every process.
    async fn limit(&self, allowance: Allowance<'_>, until: Timestamp) -> Timestamp {
        let now = self.now();
        let until = until.clamp(now + Duration::from_secs(1), now + LONGEST_WAIT);
        let _ = self.limited.set(until);
        self.amend(|connection| connection.limit(allowance, until, now)).await;
        until
    }

    pub(super) async fn note(&self, failure: &Failure) {
        if let Some(why) = failure.complaint() {
            tracing::warn!(why, "work with GitHub failed");
            self.amend(|connection| connection.last_error = Some((self.now(), why.into()))).await;
        } else if let Failure::Ours(error) = failure {
            tracing::warn!(%error, "work with GitHub will be tried again");
        }
    }

    /// Leaves alone a connection that has replaced ours. What fails to be stored is found out again.
    async fn amend(&self, change: impl Fn(&mut Connection)) {
        let amend = |stored: &mut Connection| {
            if stored.connected_at == self.connection.connected_at {
                change(stored);
            }
            Ok(())
        };
        let key = keys::github(self.connection.workspace);
        let _ = Box::pin(self.parts.engine.store().update(&key, "connection", amend)).await;
    }
}

/// A refusal of the app is no verdict on the work, which waits until an admin has mended it.
fn mendable(failure: Failure) -> Failure {
    if let Failure::Refused(_, why) = failure { Failure::ForNow(why) } else { failure }
}

pub(super) fn unreachable(cause: reqwest::Error) -> Failure {
    Failure::ForNow(format!("no answer from GitHub: {}", leasehold_egress::describe(cause)))
}

pub(super) async fn read<T: DeserializeOwned>(reply: Response) -> Outcome<T> {
    reply.json().await.map_err(unreachable)
}

/// The query of the next page. Only that is taken, so a link cannot lead our token elsewhere.
pub(super) fn next_query(reply: &Response) -> Option<String> {
    let links = reply.headers().get("link")?.to_str().ok()?;
    let mut links = links.split('<').filter_map(|link| link.split_once('>'));
    let (url, _) = links.find(|(_, about)| about.contains("rel=\"next\""))?;
    Some(url.split_once('?')?.1.into())
}

fn number(headers: &HeaderMap, name: &str) -> Option<u32> {
    headers.get(name)?.to_str().ok()?.parse().ok()
}

fn spent_until(headers: &HeaderMap, now: Timestamp) -> Option<Timestamp> {
    let reset = number(headers, "x-ratelimit-reset").map(|at| Timestamp::default() + seconds(at));
    (number(headers, "x-ratelimit-remaining")? == 0).then(|| reset.unwrap_or(now + UNNAMED_WAIT))
}

fn explanation(answer: &Value) -> String {
    let details = answer["errors"].as_array().into_iter().flatten().map(|error| {
        let field = || format!("{} is {}", error["field"], error["code"]).replace('"', "");
        error["message"].as_str().or(error.as_str()).map_or_else(field, Into::into)
    });
    let all: Vec<String> =
        answer["message"].as_str().map(Into::into).into_iter().chain(details).collect();
    shorten(&all.join("; "), 300)
}
