//! One embedded stack for the whole process, with a session, a GitHub App and a Linear connection.

use std::{process::Command, sync::LazyLock};

use axum::{Json, Router, body::Body, http::Request};
use leasehold_local::{Options, Stack, aws::Backend};
use serde_json::{Value, json};
use tokio::{net::TcpListener, runtime::Runtime};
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

impl Running {
    fn start() -> Self {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let folder = tempfile::tempdir().unwrap();
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let aws = Backend::Embedded { on_disk: false, intercept: None };
        let options = Options { aws, sweep_every: None, ..Options::new(folder.path().into()) };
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
        running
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
