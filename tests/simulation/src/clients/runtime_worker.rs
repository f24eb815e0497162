//! A worker of the Runtime API. The server puts a run's messages into its prompt or its inbox.

use std::{cell::RefCell, collections::BTreeSet, rc::Rc};

use leasehold_domain::limits::json_bytes;
use rand::{RngExt, rngs::StdRng};
use serde_json::{Value, json};

use crate::{
    history::canonical,
    scene::{Api, Json, Scene, granted},
};

/// Past this, a poll's reply may have had no room for a message, which then comes later.
/// It is the poll's room of 4,400,000 bytes, less a margin for messages of up to 200,000.
const FULL_POLL_BYTES: usize = 3_800_000;

struct Runner<'a> {
    scene: &'a Scene,
    id: String,
    api: Api,
    fresh: Vec<String>,
    paused: Vec<String>,
    /// Sessions that a poll with no answer may have given it anew. It has no claim id to tell by.
    unsure: BTreeSet<String>,
}

/// `runners` has the id of each that has registered.
pub async fn run(scene: Rc<Scene>, runners: Rc<RefCell<Vec<String>>>) {
    let (random, api) = (&mut scene.random(), scene.root.at("/api").using(&scene.environment_key));
    while scene.beat().await {
        let registered =
            api.post("/workers/register", json!({ "hostname": "h", "capacity": 3 })).await;
        let Some(registered) = granted(registered) else { continue };
        let (id, api) = (registered.text("workerId"), api.using(&registered.text("runtimeToken")));
        runners.borrow_mut().push(id.clone());
        let (fresh, paused, unsure) = Default::default();
        let mut runner = Runner { scene: &scene, id, api, fresh, paused, unsure };
        while scene.beat().await && runner.poll().await && !scene.dares(random, 0.02) {
            let other = runners.borrow().iter().rfind(|other| **other != runner.id).cloned();
            if let Some(session) =
                scene.resume(&mut runner.paused, random).or_else(|| runner.fresh.pop())
            {
                runner.serve(session, other, random).await;
            }
        }
    }
}

/// The part of a work item's prompt that is the run's own.
fn input(item: &Value) -> String {
    let offset = item["inputOffset"].as_u64().unwrap() as usize;
    item.text("promptContext").chars().skip(offset).collect()
}

impl Runner<'_> {
    /// False if it must register again.
    async fn poll(&mut self) -> bool {
        let Some(told) = self.api.get(&format!("/workers/{}/poll", self.id)).await else {
            self.unsure.extend(self.fresh.iter().chain(&self.paused).cloned());
            return true;
        };
        let had_room = json_bytes(&told.body["work"]) < FULL_POLL_BYTES;
        for item in told.body.list("work") {
            let (session, input) = (item.text("sessionId"), input(item));
            let mut history = self.scene.history.borrow_mut();
            history.hear(&input);
            if had_room {
                history.note_prompt(canonical(&session), item["fence"].as_u64().unwrap(), &input);
            }
            self.paused.retain(|other| *other != session);
            self.fresh.retain(|other| *other != session);
            self.unsure.remove(&session);
            self.fresh.push(session);
        }
        told.is_success()
    }

    async fn serve(&mut self, session: String, other: Option<String>, random: &mut StdRng) {
        let (scene, id) = (self.scene, canonical(&session));
        let api = self.api.at(&format!("/sessions/{session}"));
        if self.unsure.remove(&session) {
            let Some(packet) = api.read("/recovery-packet").await else { return };
            scene.history.borrow_mut().hear(&input(&packet["work"]));
        }
        api.post("/status", json!({ "status": "running" })).await;
        if let Some(other) = other.filter(|_| scene.dares(random, 0.2)) {
            api.post("/transfer-ownership", json!({ "targetWorkerId": other })).await;
        }
        let text = format!("worker {} at {}", self.id, scene.tick());
        let told = api.post("/activity", json!({ "type": "thought", "content": text })).await;
        scene.history.borrow_mut().wrote(None, told.as_ref());
        scene.history.borrow_mut().writes.extend(granted(told).map(|_| (id.clone(), text)));
        scene.beat().await;
        let lock = granted(api.post("/lock-refresh", json!({})).await).unwrap_or_default();
        if let Some(message) =
            lock["inject"]["deliveryId"].as_str().filter(|_| random.random_bool(0.7))
        {
            scene.history.borrow_mut().hear(&lock["inject"].text("text"));
            api.post("/inbox/ack", json!({ "messageId": message })).await;
        }
        if scene.dares(random, 0.15) {
            return self.paused.push(session);
        }
        if scene.dares(random, 0.05) {
            return drop(api.post("/nack", json!({})).await);
        }
        // The figure is a total, so it is safe to repeat.
        let tokens = random.random_range(1..100);
        let told =
            api.insist("/status", json!({ "status": "finalizing", "inputTokens": tokens })).await;
        scene.history.borrow_mut().spent(
            &id,
            tokens,
            told.as_ref().filter(|told| told.is_success()),
        );
        api.insist("/status", json!({ "status": "completed" })).await;
    }
}
