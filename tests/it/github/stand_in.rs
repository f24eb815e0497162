//! The least of GitHub that these tests need. The emulator is in `tests/agents`.

use std::sync::{Arc, Mutex, MutexGuard};

use axum::{
    Json, Router,
    http::{HeaderMap, Method, StatusCode, Uri},
    response::{IntoResponse, Response},
};
use tokio::{net::TcpListener, task::JoinSet};

use crate::harness::*;

type Headers = Vec<(&'static str, String)>;

#[derive(Default)]
pub struct State {
    /// Each call's method and path, and its body.
    pub calls: Vec<(String, Value)>,
    /// The answer to every call whose method and path start so.
    pub trouble: Option<(&'static str, u16, Headers)>,
    pub comments: Vec<String>,
    pub pulls: Vec<Value>,
    /// Newest first, two to a page.
    pub deliveries: Vec<Value>,
}

pub struct StandIn {
    pub url: String,
    state: Arc<Mutex<State>>,
    _server: JoinSet<std::io::Result<()>>,
}

impl StandIn {
    pub async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let state = Arc::<Mutex<State>>::default();
        let shared = (state.clone(), url.clone());
        let serve = async move |method: Method, uri: Uri, body: String| {
            let body = serde_json::from_str(&body).unwrap_or_default();
            shared.0.lock().unwrap().answer(&shared.1, &method, &uri, body)
        };
        let mut server = JoinSet::new();
        server.spawn(axum::serve(listener, Router::new().fallback(serve)).into_future());
        Self { url, state, _server: server }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// The bodies of the calls whose method and path start so.
    pub fn calls(&self, start: &str) -> Vec<Value> {
        let state = self.state();
        state
            .calls
            .iter()
            .filter(|(call, _)| call.starts_with(start))
            .map(|it| it.1.clone())
            .collect()
    }
}

impl State {
    fn answer(&mut self, url: &str, method: &Method, uri: &Uri, body: Value) -> Response {
        let call = format!("{method} {}", uri.path().replace("/repos/acme/app", "R"));
        self.calls.push((call.clone(), body.clone()));
        let mut headers = HeaderMap::new();
        if let Some((_, status, more)) = self.trouble.as_ref().filter(|it| call.starts_with(it.0)) {
            more.iter()
                .for_each(|(name, value)| drop(headers.insert(*name, value.parse().unwrap())));
            let said = Json(json!({ "message": "Trouble" }));
            return (StatusCode::from_u16(*status).unwrap(), headers, said).into_response();
        }
        let number = call.rsplit('/').next().unwrap().parse().unwrap_or(0_usize);
        let answer = match call.replace(|c: char| c.is_ascii_digit(), "").as_str() {
            "GET /app" => json!({ "slug": "fixer", "html_url": format!("{url}/apps/fixer") }),
            "GET R/installation" => json!({ "id": 70 }),
            "POST /app/installations//access_tokens" => {
                json!({ "token": format!("ghs_{}", self.calls.len()) })
            }
            "GET R" => {
                json!({ "clone_url": format!("{url}/acme/app.git"), "default_branch": "main" })
            }
            "GET R/collaborators/ada/permission" => json!({ "permission": "write" }),
            "GET R/issues/" => {
                json!({ "number": number, "state": "open", "labels": [{ "name": "leasehold" }] })
            }
            "GET R/issues//comments" => {
                let own = |(id, body)| json!({ "id": id, "body": body, "user": { "login": "fixer[bot]" } });
                self.comments.iter().enumerate().map(own).collect()
            }
            "POST R/issues//comments" => {
                self.comments.push(body.id("body"));
                json!({ "id": self.comments.len() - 1 })
            }
            "PATCH R/issues/comments/" => {
                self.comments[number] = body.id("body");
                json!({ "id": number })
            }
            "GET R/pulls" => json!(self.pulls),
            "POST R/pulls" => {
                let tip = |name| json!({ "ref": body[name], "sha": name, "repo": { "full_name": "acme/app" } });
                let html_url = format!("{url}/acme/app/pull/2");
                self.pulls.push(json!({ "number": 2, "html_url": html_url, "state": "open", "head": tip("head"), "base": tip("base") }));
                self.pulls[0].clone()
            }
            "GET /app/hook/deliveries" => {
                let from = uri
                    .query()
                    .and_then(|it| it.strip_prefix("cursor=")?.parse().ok())
                    .unwrap_or(0);
                if from + 2 < self.deliveries.len() {
                    let next =
                        format!("<https://elsewhere.invalid/?cursor={}>; rel=\"next\"", from + 2);
                    headers.insert("link", next.parse().unwrap());
                }
                self.deliveries.iter().skip(from).take(2).cloned().collect()
            }
            "POST /app/hook/deliveries//attempts" => json!({}),
            _ => return StatusCode::NOT_FOUND.into_response(),
        };
        (headers, Json(answer)).into_response()
    }
}
