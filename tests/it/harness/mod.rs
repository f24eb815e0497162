//! A stack of its own for each test, with a clock that the test moves.

mod aws;
mod client;
mod receiver;

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

pub use aws::{Aws, Hints, Seen};
pub use client::{Client, Fields, Reply};
use leasehold_domain::time::Timestamp;
use leasehold_local::{Options, Stack, StreamMode, aws::Backend};
use leasehold_service::{Clock, SystemClock};
pub use receiver::Receiver;
pub use serde_json::{Value, json};

/// Set this to an emulator's URL to run against it instead of the embedded ones.
const ENDPOINT_VARIABLE: &str = "LEASEHOLD_TEST_AWS_ENDPOINT";

#[derive(Default)]
pub struct MovableClock(AtomicU64);

impl Clock for MovableClock {
    fn now(&self) -> Timestamp {
        SystemClock.now() + Duration::from_millis(self.0.load(Ordering::SeqCst))
    }
}

pub struct World {
    pub stack: Stack,
    pub aws: Arc<Aws>,
    /// Paths are relative to the first workspace.
    pub admin: Client,
    pub key: Client,
    clock: Arc<MovableClock>,
    folder: tempfile::TempDir,
}

impl World {
    /// The sweeper runs only when the test asks.
    pub async fn start() -> Self {
        Self::with(|_| {}).await
    }

    pub async fn streaming(streams: StreamMode) -> Self {
        Self::with(|options| options.streams = streams).await
    }

    pub async fn with(configure: impl FnOnce(&mut Options)) -> Self {
        let _ = tracing_subscriber::fmt()
            .with_max_level(tracing::Level::WARN)
            .with_test_writer()
            .try_init();
        let (folder, aws, clock) =
            (tempfile::tempdir().unwrap(), Arc::new(Aws::new()), Arc::new(MovableClock::default()));
        let embedded = Backend::Embedded { on_disk: false, intercept: Some(aws.clone()) };
        let mut options = Options {
            aws: std::env::var(ENDPOINT_VARIABLE).map_or(embedded, Backend::Endpoint),
            clock: clock.clone(),
            sweep_every: None,
            ..Options::new(folder.path().into())
        };
        configure(&mut options);
        let stack = Stack::start(options).await.unwrap();
        let base = format!("{}/api/v1/workspaces/{}", stack.ready.url, stack.ready.workspace_id);
        let admin = Client::new(base, &stack.ready.user_token);
        Self { key: admin.using(&stack.ready.api_key), admin, stack, aws, clock, folder }
    }

    /// The admin, with paths relative to the server.
    pub fn root(&self) -> Client {
        self.admin.rebase(&self.stack.ready.url)
    }

    pub fn token(&self, user: &str) -> String {
        self.stack.issuer.token(&user.parse().unwrap()).unwrap()
    }

    pub async fn member(&self, user: &str) -> Client {
        self.admin.put(&format!("/members/{user}"), json!({ "role": "member" })).await.ok();
        self.admin.using(&self.token(user))
    }

    /// How many are in the bucket.
    pub fn objects(&self) -> usize {
        let workspaces = self.folder.path().join("objects/bucket").read_dir().unwrap();
        workspaces.map(|it| it.unwrap().path().read_dir().unwrap().count()).sum()
    }

    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    pub fn in_seconds(&self, seconds: u64) -> String {
        (self.now() + Duration::from_secs(seconds)).to_string()
    }

    pub fn advance(&self, seconds: u64) {
        self.clock.0.fetch_add(seconds * 1000, Ordering::SeqCst);
    }

    pub async fn advance_and_sweep(&self, seconds: u64) {
        self.advance(seconds);
        self.stack.sweep().await.unwrap();
    }

    pub async fn agent(&self) -> Agent {
        self.agent_with(json!({})).await
    }

    pub async fn agent_with(&self, fields: Value) -> Agent {
        let id = self
            .admin
            .post("/agents", merged(json!({ "name": "tester" }), fields))
            .await
            .created()
            .id("agentId");
        Agent { api: self.admin.at(&format!("/agents/{id}")), id }
    }
}

impl Drop for World {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            assert_eq!(
                self.aws.denied(),
                Vec::<String>::new(),
                "the manifest does not allow these"
            );
        }
    }
}

pub fn merged(mut base: Value, more: Value) -> Value {
    base.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    base
}

#[derive(Clone)]
pub struct Agent {
    pub id: String,
    pub api: Client,
}

impl Agent {
    pub fn as_user(&self, user: &Client) -> Self {
        Self { id: self.id.clone(), api: self.api.using(user.token()) }
    }

    pub async fn session(&self) -> Session {
        self.session_with(json!({})).await
    }

    pub async fn session_with(&self, fields: Value) -> Session {
        let created = self
            .api
            .post("/sessions", merged(json!({ "prompt": "Do the work." }), fields))
            .await
            .created();
        self.existing(&created.id("sessionId"))
    }

    pub fn existing(&self, id: &str) -> Session {
        Session { api: self.api.at(&format!("/sessions/{id}")), id: id.into() }
    }

    pub async fn worker(&self) -> Worker {
        self.worker_with(json!({})).await
    }

    pub async fn worker_with(&self, fields: Value) -> Worker {
        let id = self
            .api
            .post("/workers", merged(json!({ "executionMode": "cloud" }), fields))
            .await
            .created()
            .id("workerId");
        Worker { api: self.api.at(&format!("/workers/{id}")), id }
    }
}

#[derive(Clone)]
pub struct Session {
    pub id: String,
    pub api: Client,
}

impl Session {
    pub async fn get(&self) -> Value {
        self.api.get("").await.ok()
    }

    pub async fn status(&self) -> String {
        self.get().await.id("status")
    }

    pub async fn post(&self, action: &str) -> Reply {
        self.api.post(&format!("/{action}"), json!({})).await
    }

    pub async fn say(&self, text: &str) -> Reply {
        self.api.post("/messages", json!({ "text": text })).await
    }

    /// Also checks that the log has no gap.
    pub async fn events(&self) -> Vec<Value> {
        let events = self.api.all("/events", "events").await;
        assert!(events.iter().zip(1..).all(|(event, seq)| event["seq"] == seq), "{events:#?}");
        events
    }

    pub async fn event_types(&self) -> Vec<String> {
        self.events().await.iter().map(|event| event.id("type")).collect()
    }
}

#[derive(Clone)]
pub struct Worker {
    pub id: String,
    pub api: Client,
}

impl Worker {
    pub async fn try_claim(&self, session: &Session, body: Value) -> Reply {
        self.api.post(&format!("/sessions/{}/claim", session.id), body).await
    }

    pub async fn claim(&self, session: &Session) -> Claim {
        self.held(self.try_claim(session, json!({})).await.ok())
    }

    pub async fn claim_for(&self, session: &Session, seconds: u32) -> Claim {
        self.held(self.try_claim(session, json!({ "leaseSeconds": seconds })).await.ok())
    }

    pub async fn next(&self) -> Option<Claim> {
        self.next_with(json!({})).await
    }

    pub async fn next_with(&self, body: Value) -> Option<Claim> {
        let mut reply = self.api.post("/claims", body.clone()).await;
        // On a slow machine, one of many racers can lose so often that it is told to try again.
        for _ in 0..3 {
            if reply.status == 503 {
                reply = self.api.post("/claims", body.clone()).await;
            }
        }
        (reply.status != 204).then(|| self.held(reply.ok()))
    }

    pub async fn poll(&self) -> Vec<String> {
        self.api.get("/sessions").await.ok().ids("sessions", "sessionId")
    }

    fn held(&self, reply: Value) -> Claim {
        let session = reply["session"].id("sessionId");
        Claim { api: self.api.at(&format!("/sessions/{session}")), session, reply }
    }
}

#[derive(Clone)]
pub struct Claim {
    pub session: String,
    pub reply: Value,
    pub api: Client,
}

impl Claim {
    pub fn body(&self, fields: Value) -> Value {
        merged(json!({ "claimId": self.reply["claimId"] }), fields)
    }

    pub async fn post(&self, action: &str, fields: Value) -> Reply {
        self.api.post(&format!("/{action}"), self.body(fields)).await
    }

    pub async fn renew(&self) -> Reply {
        self.post("renew", json!({})).await
    }

    pub async fn release(&self) -> Value {
        self.post("release", json!({})).await.ok()
    }

    pub async fn complete(&self) -> Value {
        self.post("complete", json!({ "result": "done" })).await.ok()
    }

    pub async fn activity(&self, kind: &str) -> Value {
        self.post("activities", json!({ "type": kind, "message": "a message" })).await.created()
    }
}

/// Waits for work in the background. The limit is only there to end a test that is failing.
pub async fn eventually<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let until = std::time::Instant::now() + Duration::from_secs(60);
    loop {
        if let Some(found) = probe().await {
            return found;
        }
        assert!(std::time::Instant::now() < until, "gave up waiting for {what}");
        tokio::time::sleep(Duration::from_millis(15)).await;
    }
}

/// An environment, its key, and an agent whose sessions go there.
pub struct Pool {
    pub id: String,
    pub key: String,
    pub agent: Agent,
}

impl Pool {
    pub async fn new(world: &World, environment: Value, agent: Value) -> Self {
        let id = world
            .admin
            .post("/environments", merged(json!({ "name": "pool" }), environment))
            .await
            .created()
            .id("environmentId");
        let key = world
            .admin
            .post(&format!("/environments/{id}/keys"), json!({}))
            .await
            .created()
            .id("key");
        Self {
            agent: world.agent_with(merged(json!({ "environmentId": id }), agent)).await,
            id,
            key,
        }
    }
}
