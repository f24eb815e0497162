//! The stack under test, and how clients call it.

use std::{
    cell::{Cell, RefCell},
    os::unix::net::UnixStream,
    path::Path,
    rc::Rc,
    sync::Arc,
    time::Duration,
};

use axum::{Router, body::Body, http::Request};
use leasehold_local::{Options, Provider, Stack, aws::Backend};
use rand::{SeedableRng, rngs::StdRng};
use serde_json::{Value, json};
use tokio::{sync::mpsc::UnboundedReceiver, time::sleep};
use tower::ServiceExt;

use crate::{
    faults::{Clocks, Faults},
    history::History,
    journal, machine,
    outside::{self, Outside, URL},
};

/// Clients act together, this often, so that their requests race.
pub const BEAT: Duration = Duration::from_secs(2);

pub trait Json {
    /// Empty if the field is no string.
    fn text(&self, field: &str) -> String;
    fn list(&self, field: &str) -> &[Value];
}

impl Json for Value {
    fn text(&self, field: &str) -> String {
        self[field].as_str().unwrap_or_default().into()
    }

    fn list(&self, field: &str) -> &[Value] {
        self[field].as_array().map_or(&[], Vec::as_slice)
    }
}

/// A definite answer, and the tick at which its request began.
pub struct Told {
    pub status: u16,
    pub body: Value,
    pub began: u64,
}

impl Told {
    pub fn is_success(&self) -> bool {
        self.status < 300
    }
}

/// The body of an answer that is a success.
pub fn granted(told: Option<Told>) -> Option<Value> {
    told.filter(Told::is_success).map(|told| told.body)
}

/// A path, and the headers to send below it.
#[derive(Clone)]
pub struct Api {
    router: Router,
    history: Rc<RefCell<History>>,
    is_calm: Rc<Cell<bool>>,
    path: String,
    headers: Vec<(&'static str, String)>,
}

impl Api {
    pub fn at(&self, more: &str) -> Self {
        Self { path: format!("{}{more}", self.path), ..self.clone() }
    }

    pub fn with(&self, name: &'static str, value: &str) -> Self {
        let mut api = self.clone();
        api.headers.retain(|(other, _)| *other != name);
        api.headers.push((name, value.into()));
        api
    }

    pub fn using(&self, token: &str) -> Self {
        self.with("authorization", &format!("Bearer {token}"))
    }

    /// `None` if there was no answer, or a 503.
    pub async fn ask(&self, method: &str, path: &str, body: &Value) -> Option<Told> {
        let (path, began) = (format!("{}{path}", self.path), self.history.borrow_mut().tick());
        if !self.is_calm.get() {
            self.history.borrow_mut().operations += 1;
            journal::count("operations");
        }
        let body = if body.is_null() { String::new() } else { body.to_string() };
        let request =
            Request::builder().method(method).uri(&path).header("content-type", "application/json");
        let request = self
            .headers
            .iter()
            .fold(request, |request, (name, value)| request.header(*name, value));
        // The app's key is the one thing that the seed does not decide.
        let shown =
            if path.ends_with("/github") { String::new() } else { journal::abridged(&body) };
        journal::note(format_args!("#{began} {method} {path} {shown}"));
        // In a task of its own, which a fault can kill.
        let reply =
            tokio::spawn(self.router.clone().oneshot(request.body(Body::from(body)).unwrap()));
        let Ok(Ok(reply)) = reply.await else {
            journal::note(format_args!("#{began} has no answer"));
            return None;
        };
        let status = reply.status().as_u16();
        let bytes = axum::body::to_bytes(reply.into_body(), usize::MAX).await.unwrap();
        let text = String::from_utf8_lossy(&bytes);
        journal::note(format_args!("#{began} {status} {}", journal::abridged(&text)));
        // Two people may approve one call, and the second may find another call in its place.
        let is_late = status == 400 && text.contains(r#""reason":"unknown_tool_call""#);
        let is_sound = is_late
            || ![400, 405, 413, 422, 500].contains(&status) && !text.contains("no_such_route");
        journal::require(is_sound, format_args!("bad answer: {status} {text} to {method} {path}"));
        (status < 500).then(|| Told {
            status,
            body: serde_json::from_str(&text).unwrap_or_default(),
            began,
        })
    }

    pub async fn get(&self, path: &str) -> Option<Told> {
        self.ask("GET", path, &Value::Null).await
    }

    pub async fn post(&self, path: &str, body: Value) -> Option<Told> {
        self.ask("POST", path, &body).await
    }

    /// Repeats a request under one idempotency key until it gets an answer.
    pub async fn insist(&self, path: &str, body: Value) -> Option<Told> {
        let began = self.history.borrow_mut().tick();
        let api = self.with("idempotency-key", &began.to_string());
        for _ in 0..4 {
            if let Some(told) = api.ask("POST", path, &body).await {
                // It may be the first try that took effect.
                return Some(Told { began, ..told });
            }
        }
        None
    }

    /// A read, tried until it has an answer. `None` if that is a refusal.
    pub async fn read(&self, path: &str) -> Option<Value> {
        let mut calm_tries = 0;
        loop {
            if let Some(told) = self.get(path).await {
                return granted(Some(told));
            }
            calm_tries += u32::from(self.is_calm.get());
            assert!(calm_tries < 5, "no answer, and no fault to blame: {}{path}", self.path);
        }
    }

    /// Every page of one of the Agents API's lists.
    pub async fn all(&self, path: &str, field: &str) -> Vec<Value> {
        let (mut all, mut cursor) = (Vec::new(), String::new());
        loop {
            let page = self.read(&format!("{path}?limit=100{cursor}")).await.unwrap();
            all.extend_from_slice(page.list(field));
            let Some(next) = page["nextCursor"].as_str() else { return all };
            cursor = format!("&cursor={next}");
        }
    }

    async fn make(&self, path: &str, body: Value, field: &str) -> String {
        granted(self.post(path, body).await).unwrap().text(field)
    }
}

/// Each has a lane of its own.
pub struct Agents {
    /// For workers of the Agents API. It has a budget.
    pub own: String,
    /// For workers of the Work and Runtime APIs.
    pub pooled: String,
    /// For launched workers, and GitHub's issues.
    pub launched: String,
}

pub struct Scene {
    pub stack: Stack,
    pub faults: Arc<Faults>,
    pub clocks: Arc<Clocks>,
    pub outside: Arc<Outside>,
    pub history: Rc<RefCell<History>>,
    /// The faults have stopped, and clients only finish what there is.
    pub is_calm: Rc<Cell<bool>>,
    pub is_over: Cell<bool>,
    /// With no path and no credential.
    pub root: Api,
    /// At the workspace.
    pub admin: Api,
    /// An API key of another workspace.
    pub stranger: Api,
    pub agents: Agents,
    pub environment: String,
    pub environment_key: String,
    pub workers: Vec<String>,
    pub github_hook: String,
    random: RefCell<StdRng>,
}

impl Scene {
    pub async fn new(
        seed: u64,
        data: &Path,
        connections: UnboundedReceiver<UnixStream>,
        github_key: &str,
    ) -> Self {
        let (faults, clocks) = (Arc::new(Faults::new(seed)), Arc::new(Clocks::new(seed)));
        let outside = Arc::new(Outside::new(faults.clone()));
        let launchers =
            json!({ "fleet": { "maxRunning": outside::MOST_MACHINES, "lingerSeconds": 4 } });
        let options = Options {
            aws: Backend::Embedded { on_disk: false, intercept: Some(faults.clone()) },
            clock: clocks.clone(),
            sweep_every: None,
            worker_silence_seconds: 60,
            launchers: serde_json::from_value(launchers).unwrap(),
            provider: Provider::Other(outside.clone()),
            ..Options::new(data.into())
        };
        let mut router = Router::new();
        let serve = |gateway| {
            router = outside.clone().around(gateway);
            outside::serve(connections, router.clone())
        };
        let stack = Stack::behind(options, URL.into(), serve).await.unwrap();
        let (history, is_calm) = (Rc::<RefCell<History>>::default(), Rc::new(Cell::new(true)));
        let root = Api {
            router,
            history: history.clone(),
            is_calm: is_calm.clone(),
            path: String::new(),
            headers: Vec::new(),
        };

        let workspaces = root.using(&stack.ready.user_token).at("/api/v1/workspaces");
        let admin = workspaces.at(&format!("/{}", stack.ready.workspace_id));
        let other = workspaces.make("", json!({ "name": "other" }), "workspaceId").await;
        let stranger = root.using(
            &workspaces.make(&format!("/{other}/api-keys"), json!({ "name": "k" }), "key").await,
        );
        admin.make("/webhooks", json!({ "url": format!("{URL}/receiver") }), "webhookId").await;
        let environment =
            admin.make("/environments", json!({ "name": "pool" }), "environmentId").await;
        let environment_key =
            admin.make(&format!("/environments/{environment}/keys"), json!({}), "key").await;
        let agent = async |settings| admin.make("/agents", settings, "agentId").await;
        let agents = Agents {
            own: agent(json!({ "name": "own", "budget": { "usd": 0.2, "period": "day" } })).await,
            pooled: agent(
                json!({ "name": "pooled", "environmentId": environment, "model": "openai/m" }),
            )
            .await,
            launched: agent(json!({ "name": "launched", "launcher": "fleet" })).await,
        };
        let mut workers = Vec::new();
        for _ in 0..3 {
            let path = format!("/agents/{}/workers", agents.own);
            workers.push(admin.make(&path, json!({ "executionMode": "cloud" }), "workerId").await);
        }
        let app = json!({
            "appId": 7, "privateKey": github_key, "webhookSecret": outside::github::SECRET,
            "repositories": { "acme/app": agents.launched }, "apiUrl": format!("{URL}/api/v3"),
        });
        let github_hook =
            granted(admin.ask("PUT", "/github", &app).await).unwrap().text("webhookPath");
        is_calm.set(false);
        Self {
            stack,
            faults,
            clocks,
            outside,
            history,
            is_calm,
            root,
            admin,
            stranger,
            agents,
            environment,
            environment_key,
            workers,
            github_hook,
            is_over: Cell::new(false),
            random: RefCell::new(StdRng::seed_from_u64(seed << 32)),
        }
    }

    /// A source of choices for one client.
    pub fn random(&self) -> StdRng {
        StdRng::from_rng(&mut *self.random.borrow_mut())
    }

    pub fn tick(&self) -> u64 {
        self.history.borrow_mut().tick()
    }

    /// At the root, with the workspace's API key.
    pub fn program(&self) -> Api {
        self.root.using(&self.stack.ready.api_key)
    }

    /// Waits for the next beat, and says whether the run goes on.
    pub async fn beat(&self) -> bool {
        let beat = BEAT.as_millis() as u64;
        sleep(Duration::from_millis(beat - machine::elapsed_ms() % beat)).await;
        !self.is_over.get()
    }

    /// It may fail or be killed, like any function.
    pub fn sweep(self: &Rc<Self>) {
        let scene = self.clone();
        tokio::task::spawn_local(async move { scene.stack.sweep().await });
    }

    pub async fn jump(self: &Rc<Self>, time: Duration) {
        self.clocks.advance(time.as_millis() as u64);
        self.sweep();
        sleep(BEAT * 3).await;
    }
}
