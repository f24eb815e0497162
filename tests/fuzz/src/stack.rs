//! One embedded stack for the whole process, with sessions, credentials and both trackers.

use std::{
    process::Command,
    sync::{Arc, LazyLock},
};

use axum::{Json, Router, body::Body, http::Request};
use base64::{Engine, engine::general_purpose::URL_SAFE};
use futures::future::BoxFuture;
use leasehold_domain::{
    id::WorkerId,
    launch::{News, Ticket},
};
use leasehold_local::{Options, Provider, Stack, aws::Backend};
use leasehold_service::machines::Machines;
use serde_json::{Value, json};
use tokio::{
    net::TcpListener,
    runtime::Runtime,
    sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel},
};
use tower::ServiceExt;

pub const SECRET: &str = "the secret of both trackers";

pub struct Running {
    runtime: Runtime,
    router: Router,
    pub stack: Stack,
    /// What `{name}` stands for in a path.
    names: Vec<(&'static str, String)>,
    _folder: tempfile::TempDir,
}

pub static STACK: LazyLock<Running> = LazyLock::new(Running::start);

/// Starts no machine, and keeps the ticket that one would be given.
struct Tickets(UnboundedSender<Ticket>);

impl Machines for Tickets {
    fn start<'a>(&'a self, _: &'a str, _: WorkerId, ticket: &'a Ticket) -> BoxFuture<'a, News> {
        let _ = self.0.send(ticket.clone());
        Box::pin(async { News::Accepted("machine".into()) })
    }

    fn look<'a>(&'a self, _: &'a str) -> BoxFuture<'a, Option<News>> {
        Box::pin(async { None })
    }

    fn stop<'a>(&'a self, _: &'a str, _: &'a str) -> BoxFuture<'a, ()> {
        Box::pin(async {})
    }
}

/// The least that a route which issues or checks a credential takes.
pub fn body_for(route: &str) -> String {
    match route.rsplit('/').next() {
        Some("ticket") => json!({ "secret": "s".repeat(32) }).to_string(),
        Some("register") => json!({ "hostname": "h" }).to_string(),
        _ if route.starts_with("POST") => "{}".into(),
        _ => String::new(),
    }
}

impl Running {
    fn start() -> Self {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let folder = tempfile::tempdir().unwrap();
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let aws = Backend::Embedded { on_disk: false, intercept: None };
        let (sender, mut tickets) = unbounded_channel();
        let options = Options {
            aws,
            sweep_every: None,
            launchers: serde_json::from_value(
                json!({ "fleet": { "maxRunning": 2, "lingerSeconds": 0 } }),
            )
            .unwrap(),
            provider: Provider::Other(Arc::new(Tickets(sender))),
            ..Options::new(folder.path().into())
        };
        // One answer has all that GitHub's calls look for.
        let tracker = json!({
            "slug": "fixer", "html_url": url, "id": 1, "token": "t", "permission": "write", "number": 1,
            "state": "open", "labels": [{ "name": "leasehold" }], "default_branch": "main",
            "clone_url": format!("{url}/acme/app.git"),
        });
        let mut router = Router::new();
        let serve = |gateway: Router| {
            router = gateway.route("/api/v3/{*call}", axum::routing::any(Json(tracker)));
            let server = axum::serve(listener, router.clone());
            async { server.await.unwrap() }
        };
        let stack = runtime.block_on(Stack::behind(options, url.clone(), serve)).unwrap();
        let workspace = stack.ready.workspace_id.to_string();
        let names =
            vec![("{R}", format!("/api/v1/workspaces/{workspace}")), ("{workspace}", workspace)];
        let mut running = Self { runtime, router, stack, names, _folder: folder };

        let environment = running.make(
            "POST {R}/environments",
            json!({ "name": "e" }),
            "environmentId",
            "{environment}",
        );
        running.make(
            "POST {R}/environments/{environment}/keys",
            json!({}),
            "key",
            "{environment-key}",
        );
        let agent = json!({ "name": "a", "environmentId": environment });
        let agent = running.make("POST {R}/agents", agent, "agentId", "{agent}");
        for _ in 0..3 {
            running.make(
                "POST {R}/agents/{agent}/sessions",
                json!({ "prompt": "p" }),
                "sessionId",
                "{session}",
            );
        }
        running.make(
            "POST {R}/agents/{agent}/sessions/{session}/messages",
            json!({ "text": "m" }),
            "sessionId",
            "{session}",
        );
        let (api, key) = (
            format!("{url}/api/v3"),
            Command::new("openssl").args(["genrsa", "2048"]).output().unwrap(),
        );
        let github = json!({
            "appId": 7, "privateKey": String::from_utf8(key.stdout).unwrap(), "webhookSecret": SECRET,
            "repositories": { "acme/app": agent }, "apiUrl": api,
        });
        running.make("PUT {R}/github", github, "webhookPath", "{github}");
        let linear = json!({ "token": "lin_api_0123456789", "webhookSecret": SECRET, "agentId": agent, "apiUrl": format!("{api}/graphql") });
        running.make("PUT {R}/linear", linear, "webhookPath", "{linear}");
        running.issue_credentials(&mut tickets);
        running
    }

    /// One of each kind that [`Self::start`] has not made.
    fn issue_credentials(&mut self, tickets: &mut UnboundedReceiver<Ticket>) {
        let agent = json!({ "name": "launched", "launcher": "fleet" });
        self.make("POST {R}/agents", agent, "agentId", "{launched-agent}");
        for name in ["{traded}", "{launched}"] {
            let route = "POST {R}/agents/{launched-agent}/sessions";
            self.make(route, json!({ "prompt": "p" }), "sessionId", name);
        }
        for _ in 0..2 {
            let ticket = self.runtime.block_on(tickets.recv()).unwrap();
            let is_traded = ticket.session.to_string() == self.fill("{traded}");
            self.names.push((if is_traded { "{spent}" } else { "{ticket}" }, ticket.to_string()));
        }
        self.names.push(("{user}", self.stack.ready.user_token.clone()));
        self.names.push(("{api-key}", self.stack.ready.api_key.clone()));
        let all = [
            ("{pass}", "{spent}", "POST {R}/sessions/{traded}/ticket", "token"),
            ("{client}", "{api-key}", "POST /v3/sessions/{session}/client-tokens", "token"),
            ("{agent-key}", "{user}", "POST {R}/agents/{agent}/keys", "key"),
            ("{channel}", "{agent-key}", "POST /v1/channels/{agent}/runtime-auth", "access_token"),
            ("{runtime}", "{environment-key}", "POST /api/workers/register", "runtimeToken"),
            (
                "{item}",
                "{environment-key}",
                "GET /work/v1/environments/{environment}/work/poll",
                "secret",
            ),
        ];
        for (name, under, route, field) in all {
            let bearer = self.fill(&format!("Bearer {under}"));
            let headers = [("authorization", bearer.as_bytes()), ("end-user", b"ada")];
            let (_, mut made) = self.ask(route, &headers, body_for(route).as_bytes());
            if let Some(secret) = made["secret"].as_str() {
                let secret: Value =
                    serde_json::from_slice(&URL_SAFE.decode(secret).unwrap()).unwrap();
                made[field] = secret["sessions_token"].clone();
                self.names.push(("{polled}", made["data"]["id"].as_str().unwrap().into()));
            }
            let value = made[field].as_str().unwrap_or_else(|| panic!("{route}: {made}"));
            self.names.push((name, value.into()));
        }
    }

    fn make(&mut self, route: &str, body: Value, field: &str, name: &'static str) -> String {
        let (_, made) = self.as_admin(route, body.to_string().as_bytes());
        let value = made[field].as_str().unwrap_or_else(|| panic!("{route}: {made}")).to_owned();
        self.names.push((name, value.clone()));
        value
    }

    pub fn fill(&self, text: &str) -> String {
        self.names.iter().rev().fold(text.into(), |text, (name, value)| text.replace(name, value))
    }

    pub fn as_admin(&self, route: &str, body: &[u8]) -> (bool, Value) {
        self.ask(
            route,
            &[("authorization", format!("Bearer {}", self.stack.ready.user_token).as_bytes())],
            body,
        )
    }

    /// Whether it succeeded, and the reply. No input may be answered with a 5xx.
    pub fn ask(&self, route: &str, headers: &[(&str, &[u8])], body: &[u8]) -> (bool, Value) {
        let (method, path) = route.split_once(' ').unwrap();
        let request = Request::builder().method(method).uri(self.fill(path));
        let request =
            headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        // HTTP cannot carry every byte.
        let Ok(request) = request.body(Body::from(body.to_vec())) else {
            return (false, Value::Null);
        };
        self.runtime.block_on(async {
            let (head, body) = self.router.clone().oneshot(request).await.unwrap().into_parts();
            let body = axum::body::to_bytes(body, usize::MAX).await.unwrap();
            assert!(!head.status.is_server_error(), "{route}: {} {body:?}", head.status);
            (head.status.is_success(), serde_json::from_slice(&body).unwrap_or_default())
        })
    }
}
