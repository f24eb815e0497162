//! Tool policies.

use crate::{config_api::v1, harness::*};

pub async fn running(world: &World) -> (Session, Worker, Claim) {
    let tool = |name: &str, kind: &str, policy: Value| json!({ "type": kind, "name": name, "description": "", "parameters": {}, "policy": policy });
    let agent = world.agent_with(json!({ "tools": [tool("deploy", "builtin", json!("requires_approval")), tool("grep", "builtin", json!("auto"))] })).await;
    let (session, worker) = (
        agent.session_with(json!({ "tools": [tool("locate", "client_side", Value::Null)] })).await,
        agent.worker().await,
    );
    let claim = worker.claim(&session).await;
    (session, worker, claim)
}

pub async fn call(claim: &Claim, name: &str, id: &str) -> Value {
    claim
        .post("activities", json!({ "type": "tool_call", "data": { "id": id, "name": name } }))
        .await
        .created()
}

async fn last_activity(session: &Session) -> Value {
    session.api.all("/activities", "activities").await.pop().unwrap()
}

#[tokio::test]
async fn a_client_side_call_parks_the_session_until_all_results_are_posted() {
    let world = World::start().await;
    let (session, _, claim) = running(&world).await;
    let client = v1(&world).at(&format!("/sessions/{}", session.id));
    let post = async |id: &str| {
        client
            .post("/tool-results", json!({ "tool_results": [{ "tool_call_id": id, "result": 7 }] }))
            .await
    };
    call(&claim, "grep", "a").await.has(json!({ "policy": "auto" }));
    post("a").await.refused(409, "not waiting for tool results");

    call(&claim, "locate", "b").await.has(json!({ "policy": "client_side" }));
    call(&claim, "locate", "c").await;
    post("z").await.expect(400);
    post("b").await.ok().has(json!({ "accepted": 1, "status": "waitingfortoolresults" }));
    post("c").await.ok().has(json!({ "status": "active" }));
    last_activity(&session).await.has(
        json!({ "type": "tool_result", "data": { "id": "c", "name": "locate", "result": 7 } }),
    );
}

#[tokio::test]
async fn a_result_that_never_comes_times_out_with_or_without_the_claim() {
    let world = World::start().await;
    let (session, worker, claim) = running(&world).await;
    call(&claim, "locate", "a").await;
    world.advance_and_sweep(301).await;
    claim.renew().await.ok().has(json!({ "status": "active" }));
    last_activity(&session).await.has(json!({ "data": { "error": "no result came in time" } }));

    call(&claim, "locate", "b").await;
    claim.release().await.has(json!({ "status": "awaiting_input" }));
    world.advance_and_sweep(301).await;
    assert_eq!(worker.poll().await, [session.id]);
}

#[tokio::test]
async fn an_approval_waits_for_a_person_and_is_logged() {
    let world = World::start().await;
    let (session, worker, claim) = running(&world).await;
    call(&claim, "deploy", "a").await;
    world.advance_and_sweep(10_000).await;
    session.get().await.has(json!({ "status": "awaiting_input", "attempts": 0 }))["pendingToolCalls"][0].has(json!({ "name": "deploy", "policy": "requires_approval" }));
    session
        .api
        .post("/tool-results", json!({ "toolResults": [{ "toolCallId": "a" }] }))
        .await
        .expect(400);

    session
        .api
        .post("/approvals", json!({ "toolCallId": "a", "decision": "allow" }))
        .await
        .ok()
        .has(json!({ "status": "queued", "pendingToolCalls": [] }));
    last_activity(&session)
        .await
        .has(json!({ "type": "policy_decision", "data": { "allowed": true, "userId": "admin" } }));
    call(&worker.claim(&session).await, "deploy", "b").await;
    session.say("never mind").await.ok().has(json!({ "status": "active" }));
    last_activity(&session).await.has(json!({ "data": { "id": "b", "allowed": false } }));
}

#[tokio::test]
async fn a_worker_can_ask_for_approval_and_cannot_waive_a_wait() {
    let world = World::start().await;
    let (session, _, claim) = running(&world).await;
    let report = async |kind: &str, name: &str, asks: bool| {
        let data = json!({ "id": name, "name": name });
        claim
            .post("activities", json!({ "type": kind, "data": data, "requiresApproval": asks }))
            .await
    };
    report("progress", "grep", true).await.refused(400, "requiresApproval");

    for (name, asks, policy) in [
        ("grep", true, "requires_approval"),
        ("deploy", false, "requires_approval"),
        ("locate", true, "client_side"),
    ] {
        report("tool_call", name, asks).await.created().has(json!({ "policy": policy }));
    }
    session.api.post("/approvals", json!({ "toolCallId": "grep", "decision": "allow" })).await.ok();
    assert_eq!(session.get().await.ids("pendingToolCalls", "name"), ["deploy", "locate"]);
}
