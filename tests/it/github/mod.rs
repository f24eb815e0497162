//! The GitHub App, where a test needs the clock. `tests/agents` has the whole flow, against the emulator.

mod connecting;
mod outages;
mod stand_in;

use std::{process::Command, sync::LazyLock};

use ring::hmac;

use self::stand_in::StandIn;
use crate::{
    folders::{BASE, HEAD, changes},
    harness::*,
};

const SECRET: &str = "It's a Secret to Everybody";

static KEY: LazyLock<String> = LazyLock::new(|| {
    let made = Command::new("openssl").args(["genrsa", "2048"]).output().unwrap();
    String::from_utf8(made.stdout).unwrap()
});

/// The body that connects an app at `url`.
pub fn app(url: &str, agent: &Agent) -> Value {
    json!({ "appId": 7, "privateKey": *KEY, "webhookSecret": SECRET, "repositories": { "acme/app": agent.id }, "apiUrl": url })
}

struct Team {
    world: World,
    github: StandIn,
    agent: Agent,
    hook: Client,
}

impl Team {
    async fn connect() -> Self {
        let world = World::start().await;
        let github = StandIn::start().await;
        let agent = world.agent().await;
        let path =
            world.admin.put("/github", app(&github.url, &agent)).await.ok().id("webhookPath");
        Self { hook: world.root().using("").at(&path), world, github, agent }
    }

    async fn deliver(&self, event: &str, body: &str) -> Reply {
        let signature =
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, SECRET.as_bytes()), body.as_bytes());
        let hook =
            self.hook.header("x-hub-signature-256", &format!("sha256={}", hex::encode(signature)));
        hook.header("x-github-event", event).post_bytes("", body).await
    }

    /// Says whether it was queued. Labels at different `times` are different events.
    async fn label(&self, time: u32) -> bool {
        let event = json!({
            "action": "labeled", "label": { "name": "leasehold" }, "issue": { "number": 1, "updated_at": format!("2030-01-01T00:00:0{time}Z") },
            "repository": { "full_name": "acme/app" }, "sender": { "login": "ada" },
        });
        self.deliver("issues", &event.to_string()).await.ok()["queued"] == true
    }

    async fn sessions(&self) -> Vec<String> {
        self.agent.api.get("/sessions").await.ok().ids("sessions", "sessionId")
    }

    /// The labelled issue's session, claimed and checked out.
    async fn claimed(&self) -> (Session, Claim) {
        self.label(0).await;
        let id = eventually("a session", async || self.sessions().await.pop()).await;
        let session = self.agent.existing(&id);
        let claim = self.agent.worker().await.claim_for(&session, 40_000).await;
        claim.post("folder/checkouts", json!({ "path": ".", "base": BASE })).await.expect(204);
        self.until("the status comment", 0, || self.says("Working")).await;
        (session, claim)
    }

    fn says(&self, words: &str) -> bool {
        self.github.state().comments.iter().any(|comment| comment.contains(words))
    }

    /// Sweeps, with the clock moving `step` seconds each time, until it is so.
    async fn until(&self, what: &str, step: u64, is_so: impl Fn() -> bool) {
        eventually(what, async || {
            self.world.advance_and_sweep(step).await;
            is_so().then_some(())
        })
        .await
    }
}

async fn push_and_complete(claim: &Claim) {
    claim.post("folder/changes", changes(HEAD, 1)).await.expect(204);
    claim.post("folder/pushes", json!({ "path": ".", "head": HEAD })).await.expect(204);
    claim.complete().await;
}

#[tokio::test]
async fn the_status_comment_estimates_a_cost_that_was_not_reported() {
    let team = Team::connect().await;
    let prices = json!({ "prices": { "*": { "input": 3, "output": 15 } } });
    team.world.admin.patch("", prices).await.ok();
    let (_, claim) = team.claimed().await;
    let report = json!({ "type": "progress", "usage": { "inputTokens": 500_000 } });
    claim.post("activities", report).await.created();
    push_and_complete(&claim).await;
    team.until("the estimate", 5, || team.says("Cost about $1.50")).await;
}
