//! The audit log.

use futures::future::join_all;

use crate::{harness::*, tools};

/// The entries about `subject`, oldest first.
pub async fn about(world: &World, subject: &str) -> Vec<Value> {
    let all = world.admin.all("/audit", "entries").await;
    all.into_iter().rev().filter(|entry| entry["subject"] == subject).collect()
}

pub async fn actions(world: &World, subject: &str) -> Vec<String> {
    about(world, subject).await.iter().map(|entry| entry.id("action")).collect()
}

#[tokio::test]
async fn a_change_of_members_is_entered_and_a_refusal_or_a_repeat_is_not() {
    let world = World::start().await;
    for role in ["member", "member", "admin"] {
        world.admin.put("/members/ana", json!({ "role": role })).await.ok();
    }
    let ana = world.admin.using(&world.token("ana"));
    ana.delete("/members/admin").await.expect(204);
    ana.delete("/members/ana").await.conflict("last_admin");

    let log = ana.get("/audit?limit=3").await.ok();
    assert_eq!(log.ids("entries", "action"), ["member_removed", "member_updated", "member_added"]);
    log["entries"][0].has(json!({ "actor": { "type": "user", "id": "ana" }, "subject": "admin" }));
    log["entries"][1].has(json!({ "actor": { "id": "admin" }, "details": { "role": "admin" } }));
    let older = ana.get(&format!("/audit?cursor={}", log.id("nextCursor"))).await.ok();
    assert_eq!(older.ids("entries", "action").pop().unwrap(), "workspace_created");
}

#[tokio::test]
async fn keys_webhooks_agents_and_integrations_are_entered_without_their_secrets() {
    let (world, receiver) = (World::start().await, Receiver::start().await);
    let (admin, v3) = (&world.admin, world.root().using(world.key.token()).at("/v3"));
    let server =
        json!({ "type": "http", "url": "https://example.com", "headers": { "a": "SECRET" } });
    let agent = world.agent_with(json!({ "mcpServers": { "one": server } })).await;

    let key = admin.keyed("once").post("/api-keys", json!({ "name": "ci" })).await.created();
    admin.keyed("once").post("/api-keys", json!({ "name": "ci" })).await.created();
    admin.delete(&format!("/api-keys/{}", key.id("keyId"))).await.expect(204);

    let url = format!("{}/SECRET?token=SECRET", receiver.url);
    let hook = admin.post("/webhooks", json!({ "url": url })).await.created();
    let at = admin.at(&format!("/webhooks/{}", hook.id("webhookId")));
    at.patch("", json!({ "enabled": false })).await.ok();
    let rotated = at.post("/rotate-secret", json!({})).await.ok();
    at.delete("").await.expect(204);

    let linear = json!({ "token": "SECRET", "webhookSecret": "SECRET", "agentId": agent.id });
    admin.put("/linear", linear).await.ok();
    admin.delete("/linear").await.expect(204);
    admin.put("/github", crate::github::app(&receiver.url, &agent)).await.ok();
    admin.patch("/github", json!({ "repositories": { "a/b": agent.id } })).await.ok();
    admin.delete("/github").await.expect(204);

    let credential =
        v3.post("/credentials", json!({ "key": "sk-SECRET-1" })).await.created().id("id");
    v3.patch(&format!("/credentials/{credential}"), json!({ "key": "sk-SECRET-2" })).await.ok();
    v3.delete(&format!("/credentials/{credential}")).await.expect(204);

    for _ in 0..2 {
        agent.api.patch("", json!({ "instructions": "SECRET" })).await.ok();
    }
    agent.api.using(world.key.token()).delete("").await.expect(204);

    for (subject, expected) in [
        (key.id("keyId"), "key_created key_revoked"),
        (
            hook.id("webhookId"),
            "webhook_created webhook_updated webhook_secret_rotated webhook_deleted",
        ),
        ("linear".into(), "integration_connected integration_disconnected"),
        ("github".into(), "integration_connected integration_updated integration_disconnected"),
        (credential, "credential_created credential_replaced credential_deleted"),
        (agent.id.clone(), "agent_created agent_updated agent_deleted"),
    ] {
        assert_eq!(actions(&world, &subject).await.join(" "), expected);
    }
    about(&world, &agent.id).await[2]
        .has(json!({ "actor": { "type": "key" }, "details": { "revision": 2 } }));
    let text = json!(admin.all("/audit", "entries").await).to_string();
    for secret in [key.id("key"), hook.id("secret"), hook.id("key"), rotated.id("secret")] {
        assert!(!text.contains(&secret));
    }
    assert!(!text.contains("SECRET") && !text.contains("PRIVATE KEY"), "{text}");
}

#[tokio::test]
async fn who_approved_denied_and_stopped_is_entered_from_any_api() {
    let world = World::start().await;
    let (session, _, claim) = tools::running(&world).await;
    for id in ["a", "b"] {
        tools::call(&claim, "deploy", id).await;
    }
    let ana = session.api.using(world.member("ana").await.token());
    ana.post("/approvals", json!({ "toolCallId": "a", "decision": "allow" })).await.ok();
    ana.post("/approvals", json!({ "toolCallId": "a", "decision": "deny" })).await.expect(400);
    session.api.post("/approvals", json!({ "toolCallId": "b", "decision": "deny" })).await.ok();
    let v1 = world.root().using(world.key.token());
    v1.post(&format!("/v1/sessions/{}/cancel", session.id), json!({})).await.ok();

    let log = about(&world, &session.id).await;
    assert_eq!(log.len(), 3, "{log:?}");
    log[0].has(json!({ "action": "tool_calls_approved", "actor": { "id": "ana" }, "details": { "toolCalls": [{ "id": "a", "name": "deploy" }] } }));
    log[1].has(json!({ "action": "tool_calls_denied", "actor": { "id": "admin" } }));
    log[2].has(json!({ "action": "session_stopped", "actor": { "type": "key" } }));
}

#[tokio::test(flavor = "multi_thread")]
async fn racing_callers_leave_one_entry_and_a_local_session_leaves_none() {
    let world = World::start().await;
    let agent = world.agent().await;
    let session = agent.session().await;
    join_all((0..8).map(|_| session.post("cancel"))).await;
    session.api.delete("").await.expect(204);
    assert_eq!(actions(&world, &session.id).await, ["session_cancelled", "session_deleted"]);

    let key = world.admin.post("/api-keys", json!({ "name": "k" })).await.created().id("keyId");
    let path = format!("/api-keys/{key}");
    join_all((0..8).map(|_| world.admin.delete(&path))).await;
    assert_eq!(actions(&world, &key).await, ["key_created", "key_revoked"]);

    let local = agent.session_with(json!({ "executionMode": "local" })).await;
    local.post("cancel").await.ok();
    assert!(about(&world, &local.id).await.is_empty());
}

#[tokio::test]
async fn the_work_api_s_approvals_and_interrupts_are_entered_too() {
    let world = World::start().await;
    let (session, _, claim) = tools::running(&world).await;
    tools::call(&claim, "deploy", "a").await;
    let work =
        world.root().using(world.key.token()).at(&format!("/work/v1/sessions/{}", session.id));
    let events = work.get("/events").await.ok()["data"].as_array().unwrap().clone();
    let call = events.iter().find(|it| it["type"] == "agent.tool_use").unwrap();
    let allow =
        json!({ "type": "user.tool_confirmation", "tool_use_id": call["id"], "result": "allow" });
    for event in [allow, json!({ "type": "user.interrupt" })] {
        work.post("/events", json!({ "events": [event] })).await.ok();
    }
    assert_eq!(actions(&world, &session.id).await, ["tool_calls_approved", "session_stopped"]);
}
