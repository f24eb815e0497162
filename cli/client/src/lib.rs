//! A client of the Agents API.

mod agents;
mod connection;
mod credentials;
mod local;
mod network;
pub mod socket;
mod state;
pub mod terminal;

use std::{
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

pub use agents::find_agent;
pub use connection::Connection;
pub use credentials::{Credentials, Grant, Login, SignIn};
use leasehold_domain::time::Timestamp;
pub use local::{DEFAULT_DATA, Ready, advertise};
pub use network::{http_client, transfer_client};
use reqwest::{Method, RequestBuilder, Response, StatusCode};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::Value;
pub use state::{state_folder, write_private};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{message} ({})", format!("{} {reason}", status.as_u16()).trim_end())]
    Refused { status: StatusCode, reason: String, message: String },
    #[error("cannot reach {url}: {cause}")]
    Unreachable { url: String, cause: String },
    #[error("the server's answer is not what was expected: {0}")]
    Unexpected(String),
}

impl Error {
    pub fn status(&self) -> Option<StatusCode> {
        let Self::Refused { status, .. } = self else { return None };
        Some(*status)
    }

    /// The server's stable name for why it refused.
    pub fn reason(&self) -> Option<&str> {
        let Self::Refused { reason, .. } = self else { return None };
        Some(reason)
    }

    /// Whether the same request may well succeed a little later.
    pub fn is_transient(&self) -> bool {
        self.status().is_none_or(|status| {
            status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS
        })
    }

    pub fn unreachable(url: &str) -> impl Fn(reqwest::Error) -> Self {
        move |cause| Self::Unreachable { url: url.into(), cause: network::explain(cause) }
    }
}

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone)]
pub struct Client {
    http: reqwest::Client,
    credentials: Arc<Credentials>,
    /// What paths are relative to.
    base: String,
    idempotency_key: Option<String>,
}

impl Client {
    /// Paths are relative to the server.
    pub fn new(credentials: Credentials) -> anyhow::Result<Self> {
        let http = http_client(&credentials.url())?;
        Ok(Self {
            http,
            credentials: Arc::new(credentials),
            base: String::new(),
            idempotency_key: None,
        })
    }

    /// The user of `ready`, in its workspace.
    pub fn local(ready: &Ready) -> anyhow::Result<Self> {
        let credentials = Credentials::new(&ready.url, &ready.user_token, Grant::Fixed);
        Ok(Self::new(credentials)?.in_workspace(&ready.workspace_id.to_string()))
    }

    pub fn in_workspace(&self, workspace: &str) -> Self {
        Self { base: format!("/api/v1/workspaces/{}", segment(workspace)), ..self.clone() }
    }

    pub fn at(&self, path: &str) -> Self {
        Self { base: format!("{}{path}", self.base), ..self.clone() }
    }

    pub fn rebased(&self, base: &str) -> Self {
        Self { base: base.into(), ..self.clone() }
    }

    pub fn base(&self) -> &str {
        &self.base
    }

    /// A client for one request that may be sent more than once.
    pub fn once(&self) -> Self {
        Self { idempotency_key: Some(format!("{:032x}", rand::random::<u128>())), ..self.clone() }
    }

    pub fn url(&self) -> String {
        self.credentials.url()
    }

    pub fn token(&self) -> String {
        self.credentials.token()
    }

    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.call(Method::GET, path, None).await
    }

    pub async fn post<T: DeserializeOwned>(&self, path: &str, body: &Value) -> Result<T> {
        self.call(Method::POST, path, Some(body)).await
    }

    /// An answer with no body reads as `null`.
    pub async fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: Option<&Value>,
    ) -> Result<T> {
        let response = self
            .send(method, path, |request| body.into_iter().fold(request, RequestBuilder::json))
            .await?;
        let bytes = response.bytes().await.map_err(Error::unreachable(&self.credentials.url()))?;
        serde_json::from_slice(if bytes.is_empty() { b"null" } else { &bytes })
            .map_err(|cause| Error::Unexpected(cause.to_string()))
    }

    /// Up to `most` items of a list, over as many pages as that takes.
    pub async fn list(&self, path: &str, plural: &str, most: usize) -> Result<Vec<Value>> {
        let (mut items, mut cursor) = (Vec::new(), String::new());
        let joiner = if path.contains('?') { '&' } else { '?' };
        loop {
            let mut page: Value = self
                .get(&format!(
                    "{path}{joiner}limit={}{cursor}",
                    (most - items.len()).clamp(1, 1000)
                ))
                .await?;
            items.append(page[plural].as_array_mut().unwrap_or(&mut Vec::new()));
            match page["nextCursor"].as_str().filter(|_| items.len() < most) {
                Some(next) => cursor = format!("&cursor={}", segment(next)),
                None => return Ok(items),
            }
        }
    }

    /// If the token is refused, or the server has moved, it is tried once more with what is new.
    pub async fn send(
        &self,
        method: Method,
        path: &str,
        fill: impl Fn(RequestBuilder) -> RequestBuilder,
    ) -> Result<Response> {
        let token = self.token();
        match self.send_once(method.clone(), path, &fill).await {
            Err(error) if self.credentials.renew(&token, &error).await? => {
                self.send_once(method, path, &fill).await
            }
            outcome => outcome,
        }
    }

    async fn send_once(
        &self,
        method: Method,
        path: &str,
        fill: &impl Fn(RequestBuilder) -> RequestBuilder,
    ) -> Result<Response> {
        #[derive(Default, Deserialize)]
        #[serde(default)]
        struct Body {
            reason: String,
            message: String,
        }
        let url = self.credentials.url();
        let request = self
            .http
            .request(method, format!("{url}{}{path}", self.base))
            .bearer_auth(self.token());
        let request = self
            .idempotency_key
            .iter()
            .fold(request, |request, key| request.header("Idempotency-Key", key));
        let response = fill(request).send().await.map_err(Error::unreachable(&url))?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let Body { reason, message } = response.json().await.unwrap_or_default();
        Err(Error::Refused { status, reason, message })
    }
}

/// Makes a user's text safe as one part of a path or a query.
pub fn segment(text: &str) -> String {
    url::form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>().replace('+', "%20")
}

/// A string field of a reply, or nothing.
pub fn text<'a>(value: &'a Value, field: &str) -> &'a str {
    value[field].as_str().unwrap_or_default()
}

/// A string as it is, nothing for null, and anything else as JSON.
pub fn plain(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Null => String::new(),
        other => other.to_string(),
    }
}

/// The time by this machine's clock.
pub fn now() -> Timestamp {
    Timestamp::default() + UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// Makes `attempt` again, ever more slowly, for as long as it fails in a way that may pass.
pub async fn persevere<T, F: Future<Output = Result<T>>>(attempt: impl Fn() -> F) -> Result<T> {
    let mut wait = Duration::from_millis(200);
    loop {
        match attempt().await {
            Err(error) if error.is_transient() => {
                if wait.as_millis() == 400 {
                    terminal::note(format_args!("{error}; trying again"));
                }
                tokio::time::sleep(wait.mul_f64(rand::random_range(0.5..1.0))).await;
                wait = (wait * 2).min(Duration::from_secs(3));
            }
            outcome => return outcome,
        }
    }
}
