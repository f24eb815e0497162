//! What a worker of the Agents API does with a claim, whether it was launched or not.

use rand::{RngExt, rngs::StdRng};
use serde_json::{Value, json};

use crate::{
    history::Created,
    journal,
    outside::URL,
    scene::{Api, Json, Scene, Told, granted},
};

pub struct Holder {
    /// At the session, under the worker.
    api: Api,
    /// At the session.
    log: Api,
    /// The claim's reply.
    claim: Value,
    tenure: usize,
    session: String,
    /// How far it has read the log.
    read: u64,
    /// It has asked for an approval, and not seen the session go on.
    is_waiting: bool,
}

pub fn terms() -> Value {
    json!({ "leaseSeconds": 20, "followUp": true })
}

impl Holder {
    /// `agent` is at the agent, with the worker's credential.
    pub async fn begin(scene: &Scene, agent: &Api, claim: Value) -> Self {
        let (session, worker) =
            (claim["session"].text("sessionId"), claim["session"].text("workerId"));
        let tenure =
            scene.history.borrow_mut().begin_tenure(session.clone(), claim.text("claimId"), &claim);
        let input = |end: &str| claim["session"]["lastRun"][end].as_u64().unwrap();
        let (read, last) = (input("inputFromSeq") - 1, input("inputToSeq"));
        let api = agent.at(&format!("/workers/{worker}/sessions/{session}"));
        let log = agent.at(&format!("/sessions/{session}"));
        let mut holder = Self { api, log, claim, tenure, session, read, is_waiting: false };
        scene.history.borrow_mut().hear(&holder.claim["session"].text("prompt"));
        // The first event stands for the prompt.
        if last > 1 {
            holder.read_log(scene, last).await;
        }
        holder
    }

    /// Says whether the session has gone on after a wait.
    async fn read_log(&mut self, scene: &Scene, last: u64) -> bool {
        let mut has_resumed = false;
        while self.read < last {
            let page =
                self.log.read(&format!("/events?after={}", self.read)).await.unwrap_or_default();
            let events = page.list("events").iter().take((last - self.read) as usize);
            let Some(seq) = events.clone().next_back().and_then(|event| event["seq"].as_u64())
            else {
                break;
            };
            self.read = seq;
            for event in events {
                has_resumed |= event["previousStatus"] == "awaiting_input";
                if event["type"] == "message" {
                    scene.history.borrow_mut().hear(&event.text("text"));
                }
            }
        }
        has_resumed
    }

    async fn write(&self, scene: &Scene, path: &str, mut fields: Value) -> Option<Told> {
        fields["claimId"] = self.claim["claimId"].clone();
        let told = match path {
            "/renew" | "/folder/open" | "/folder/uploads" => self.api.post(path, fields).await,
            _ => self.api.insist(path, fields).await,
        };
        scene.history.borrow_mut().wrote(Some(self.tenure), told.as_ref());
        told
    }

    /// Each text says what its writer believed that it held.
    fn words(&self, scene: &Scene) -> String {
        format!("fence {} at {}", self.claim["fence"], scene.tick())
    }

    /// Gives the claim back if it has walked away from it.
    pub async fn work(mut self, scene: &Scene, random: &mut StdRng) -> Option<Self> {
        for _ in 0..random.random_range(1..4) {
            match random.random_range(0..12) {
                _ if self.is_waiting || scene.is_calm.get() => break,
                0..4 => self.report(scene, random.random_range(1..100)).await,
                4..7 => drop(self.write(scene, "/renew", json!({})).await),
                7 => self.spawn(scene).await,
                8 | 9 => self.save(scene).await,
                _ => self.ask_approval(scene).await,
            }
            scene.beat().await;
        }
        if self.claim["session"]["repositories"].is_array() {
            self.push(scene).await;
        }
        let result = self.words(scene);
        let (path, fields) = match random.random_range(0..20) {
            _ if self.is_waiting => ("/release", json!({})),
            _ if scene.is_calm.get() => ("/complete", json!({ "result": result })),
            0..3 => return Some(self),
            3..6 => ("/release", json!({})),
            6 => ("/fail", json!({ "errorMessage": "flaky", "retryable": true })),
            7 => ("/complete", json!({ "result": result, "needsInput": true })),
            _ => ("/complete", json!({ "result": result })),
        };
        let is_done =
            granted(self.write(scene, path, fields).await).is_some() && path == "/complete";
        scene.history.borrow_mut().writes.extend(is_done.then(|| (self.session.clone(), result)));
        scene.dares(random, 0.3).then_some(self)
    }

    async fn report(&self, scene: &Scene, tokens: u64) {
        let text = self.words(scene);
        let usage = json!({ "inputTokens": tokens, "costUsd": tokens as f64 / 1000.0 });
        let told = self
            .write(
                scene,
                "/activities",
                json!({ "type": "progress", "message": text, "usage": usage }),
            )
            .await;
        let mut history = scene.history.borrow_mut();
        history.spent(&self.session, tokens, told.as_ref());
        history.writes.extend(granted(told).map(|_| (self.session.clone(), text)));
    }

    async fn ask_approval(&mut self, scene: &Scene) {
        let data = json!({ "id": format!("call-{}", scene.tick()), "name": "deploy" });
        let call = json!({ "type": "tool_call", "message": self.words(scene), "data": data, "requiresApproval": true });
        self.is_waiting = true;
        let Some(called) = granted(self.write(scene, "/activities", call).await) else { return };
        self.read = called["seq"].as_u64().unwrap();
        for _ in 0..3 {
            scene.beat().await;
            let lease = granted(self.write(scene, "/renew", json!({})).await).unwrap_or_default();
            if lease["status"] == "active" {
                self.is_waiting = !self.read_log(scene, lease["head"].as_u64().unwrap()).await;
                return;
            }
        }
    }

    async fn spawn(&self, scene: &Scene) {
        if self.claim["session"]["parentSessionId"].is_string() {
            return;
        }
        let name = format!("prompt {}", scene.tick());
        let Some(child) =
            granted(self.write(scene, "/subagents", json!({ "name": name, "prompt": name })).await)
        else {
            return;
        };
        let (id, agent) = (child.text("sessionId"), child.text("agentId"));
        scene.history.borrow_mut().created.push(Created {
            id,
            agent,
            name,
            is_conversation: false,
        });
    }

    /// A checkpoint's size ends in its writer's fence.
    async fn save(&self, scene: &Scene) {
        let bytes = scene.tick() * 1000 + self.claim["fence"].as_u64().unwrap();
        let upload = json!({ "bytes": bytes, "sha256": "0".repeat(64) });
        let Some(upload) = granted(self.write(scene, "/folder/uploads", upload).await) else {
            return;
        };
        scene.root.ask("PUT", &upload.text("url").replace(URL, ""), &Value::Null).await;
        scene.beat().await;
        let saved = self
            .write(scene, "/folder/checkpoints", json!({ "uploadId": upload["uploadId"] }))
            .await;
        if granted(saved).is_none() {
            return;
        }
        scene.history.borrow_mut().checkpoints.push((self.session.clone(), bytes));
        if let Some(folder) = granted(self.write(scene, "/folder/open", json!({})).await) {
            let newest = &folder["checkpoints"][0];
            let is_there = scene
                .outside
                .objects
                .lock()
                .unwrap()
                .iter()
                .any(|key| newest.text("url").contains(key));
            journal::require(
                newest["bytes"] == bytes && is_there,
                format_args!("lost checkpoint: {bytes} of {}", self.session),
            );
        }
    }

    async fn push(&self, scene: &Scene) {
        let head = format!("{:040x}", scene.tick());
        let changes =
            json!({ "path": ".", "head": head, "files": 1, "linesAdded": 1, "linesRemoved": 0 });
        let checkout = json!({ "path": ".", "base": "b".repeat(40) });
        let push = json!({ "path": ".", "head": head });
        for (path, fields) in [
            ("/folder/checkouts", checkout),
            ("/folder/changes", changes),
            ("/folder/pushes", push),
        ] {
            if granted(self.write(scene, path, fields).await).is_none() {
                return;
            }
        }
    }
}
