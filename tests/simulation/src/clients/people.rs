//! Those who make sessions through each API and through GitHub, and who steer, approve and stop them.

use std::rc::Rc;

use rand::{RngExt, rngs::StdRng, seq::IndexedRandom};
use ring::hmac;
use serde_json::{Value, json};

use crate::{
    history::{Created, canonical, mark},
    journal,
    outside::github::SECRET,
    scene::{Api, Json, Scene, granted},
};

const KEYS: [&str; 3] = ["a", "b", "c"];
/// A session is made for so many requests, so that queues stay short and claims are fought over.
const PACE: u64 = 30;

pub async fn run(scene: Rc<Scene>) {
    let random = &mut scene.random();
    while scene.beat().await && !scene.is_calm.get() {
        let (made, operations) = scene.progress();
        if made * PACE < operations + 5 * PACE {
            match random.random_range(0..12) {
                0..8 => scene.create(random).await,
                8..11 => scene.create_elsewhere(random).await,
                _ => scene.signal(random).await,
            }
        }
        if let Some(session) = scene.recent(random) {
            scene.meddle(&session, random).await;
        }
    }
}

impl Scene {
    fn progress(&self) -> (u64, u64) {
        let history = self.history.borrow();
        ((history.created.len() + history.signals.len()) as u64, history.operations)
    }

    fn recent(&self, random: &mut StdRng) -> Option<Created> {
        self.history.borrow().created.iter().rev().nth(random.random_range(0..8)).cloned()
    }

    fn session(&self, agent: &str, id: &str) -> Api {
        self.admin.at(&format!("/agents/{agent}/sessions/{id}"))
    }

    async fn create(&self, random: &mut StdRng) {
        let agents = &self.agents;
        let agent = [&agents.own, &agents.own, &agents.pooled, &agents.pooled, &agents.launched];
        let body = json!({
            "conversation": random.random_bool(0.4),
            "concurrencyKey": KEYS.choose(random).filter(|_| random.random_bool(0.25)),
            "fairnessKey": KEYS.choose(random).filter(|_| random.random_bool(0.3)),
            "dependsOn": self.recent(random).filter(|_| random.random_bool(0.15)).map(|it| [it.id]),
            "limits": random.random_bool(0.1).then(|| json!({ "tokens": 150 })),
        });
        self.queue(agent.choose(random).unwrap(), body).await;
    }

    async fn queue(&self, agent: &str, mut body: Value) {
        let name = format!("prompt {}", self.tick());
        body["prompt"] = json!(name);
        if let Some(made) =
            granted(self.admin.insist(&format!("/agents/{agent}/sessions"), body).await)
        {
            let (id, is_conversation) = (made.text("sessionId"), made["conversation"] == true);
            self.history.borrow_mut().created.push(Created {
                id,
                agent: agent.into(),
                name,
                is_conversation,
            });
        }
    }

    async fn create_elsewhere(&self, random: &mut StdRng) {
        let (name, api) = (
            format!("prompt {}", self.tick()),
            *["/v3", "/v1", "/work/v1"].choose(random).unwrap(),
        );
        let is_pooled = api == "/work/v1" || random.random_bool(0.5);
        let agent = if is_pooled { &self.agents.pooled } else { &self.agents.own };
        let body = match api {
            "/v3" => json!({ "agent": agent, "input": name }),
            "/v1" => json!({ "agent_id": agent, "title": name }),
            _ => json!({ "agent": agent, "environment_id": self.environment, "title": name }),
        };
        let Some(made) = granted(self.program().post(&format!("{api}/sessions"), body).await)
        else {
            return;
        };
        let id = canonical(&made.get("session").unwrap_or(&made).text("id"));
        journal::count(&format!("created through {api}"));
        let created = Created { id, agent: agent.clone(), name, is_conversation: true };
        self.history.borrow_mut().created.push(created.clone());
        self.say(&created, api, 0).await;
    }

    async fn say(&self, session: &Created, api: &str, padding: usize) {
        let mark = mark(self.tick());
        let text = format!("{mark}{}", "x".repeat(padding));
        let at = self.program().at(&format!("{api}/sessions/{}", session.id));
        let told = match api {
            "/v3" => at.post("/messages", json!({ "text": text })).await,
            "/v1" => {
                at.post(
                    "/messages",
                    json!({ "message": { "content": [{ "type": "text", "text": text }] } }),
                )
                .await
            }
            "/work/v1" => {
                at.post(
                    "/events",
                    json!({ "events": [{ "type": "user.message", "content": text }] }),
                )
                .await
            }
            _ => {
                self.session(&session.agent, &session.id)
                    .insist("/messages", json!({ "text": text }))
                    .await
            }
        };
        self.history
            .borrow_mut()
            .messages
            .extend(granted(told).map(|_| (session.id.clone(), mark)));
    }

    async fn meddle(&self, session: &Created, random: &mut StdRng) {
        let api = self.session(&session.agent, &session.id);
        // The Agents API only logs a message that no run will be given.
        let apis = ["/v3", "/v1", "/work/v1", "/api/v1"];
        let by = apis[random.random_range(0..3 + usize::from(session.is_conversation))];
        match random.random_range(0..100) {
            0..30 => self.say(session, by, 0).await,
            // More than a page of the log holds.
            30..32 => {
                for _ in 0..5 {
                    self.say(session, by, 200_000).await;
                }
            }
            32..36 => {
                let told = granted(api.insist("/cancel", json!({})).await);
                self.history.borrow_mut().cancelled.extend(told.map(|_| session.id.clone()));
            }
            36..40 => drop(api.insist("/stop", json!({ "force": random.random_bool(0.5) })).await),
            40..43 => {
                let told = self
                    .stranger
                    .get(&format!("{}/sessions/{}", apis[random.random_range(0..3)], session.id))
                    .await;
                journal::require(
                    told.is_none_or(|it| it.status == 404),
                    format_args!("seen from another workspace: {}", session.id),
                );
            }
            43..48 => {
                let usd = if random.random_bool(0.8) { 1000.0 } else { 0.01 };
                self.set_budget(json!({ "usd": usd, "period": "day" })).await;
            }
            48..75 => {
                let waiting = self.admin.get("/sessions?status=awaiting_input&limit=3").await;
                for session in granted(waiting).unwrap_or_default().list("sessions") {
                    self.wind_up(session, false).await;
                }
            }
            _ => {}
        }
    }

    async fn set_budget(&self, budget: Value) {
        self.admin
            .ask("PATCH", &format!("/agents/{}", self.agents.own), &json!({ "budget": budget }))
            .await;
    }

    /// One more session under each key. It can finish only if no slot has leaked.
    pub async fn lift_budget_and_probe_slots(&self) {
        self.set_budget(Value::Null).await;
        for key in KEYS {
            self.queue(&self.agents.own, json!({ "concurrencyKey": key })).await;
        }
    }

    /// Gives a session what it waits for from a person. An issue's is left until all `is_still`.
    pub async fn wind_up(&self, session: &Value, is_still: bool) {
        let (id, agent) = (session.text("sessionId"), session.text("agentId"));
        let api = self.session(&agent, &id);
        match (session.text("status").as_str(), session.list("pendingToolCalls").first()) {
            ("awaiting_input", Some(call)) => {
                let call = call.text("toolCallId");
                let told = api
                    .insist("/approvals", json!({ "toolCallId": call, "decision": "allow" }))
                    .await;
                self.history.borrow_mut().approvals.extend(granted(told).map(|_| (id, call)));
            }
            ("awaiting_input", None) => {
                self.say(
                    &Created { id, agent, name: String::new(), is_conversation: false },
                    "/v3",
                    0,
                )
                .await
            }
            ("idle", _) if is_still || session["metadata"]["githubIssue"].is_null() => {
                api.post("/archive", json!({})).await;
            }
            _ => {}
        }
    }

    /// Labels a new issue, or mentions the app on the last. GitHub may deliver either twice.
    async fn signal(&self, random: &mut StdRng) {
        let tick = self.tick();
        let last = self.history.borrow().signals.last().map(|(issue, _)| *issue);
        let mentioned = last.filter(|_| random.random_bool(0.5));
        let (issue, mark) = (mentioned.unwrap_or(tick), mentioned.map(|_| mark(tick)));
        let (event, mut body) = match &mark {
            Some(mark) => (
                "issue_comment",
                json!({ "action": "created", "comment": { "id": tick, "body": format!("@fixer {mark}") } }),
            ),
            None => ("issues", json!({ "action": "labeled", "label": { "name": "leasehold" } })),
        };
        body["issue"] = json!({ "number": issue, "title": format!("issue {issue}") });
        (body["repository"], body["sender"]) =
            (json!({ "full_name": "acme/app" }), json!({ "login": "ada" }));
        let key = hmac::Key::new(hmac::HMAC_SHA256, SECRET.as_bytes());
        let signature =
            format!("sha256={}", hex::encode(hmac::sign(&key, body.to_string().as_bytes())));
        let hook = self.root.with("x-hub-signature-256", &signature).with("x-github-event", event);
        let mut is_taken = false;
        for _ in 0..random.random_range(1..4) {
            is_taken |= granted(hook.post(&self.github_hook, body.clone()).await).is_some();
        }
        self.history.borrow_mut().signals.extend(is_taken.then_some((issue, mark)));
    }
}
