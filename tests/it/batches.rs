//! Activities, and new sessions, several to a request.

use crate::harness::*;

fn said(texts: &[&str]) -> Vec<Value> {
    texts.iter().map(|text| json!({ "type": "progress", "message": text })).collect()
}

async fn send(claim: &Claim, number: u32, activities: Vec<Value>) -> Reply {
    claim.post("activity-batches", json!({ "number": number, "activities": activities })).await
}

async fn logged(session: &Session) -> Vec<String> {
    session.api.all("/activities", "activities").await.iter().map(|it| it.id("message")).collect()
}

#[tokio::test]
async fn batches_are_logged_in_order_and_a_repeat_adds_nothing() {
    let world = World::start().await;
    let agent = world.agent().await;
    let (session, worker) = (agent.session().await, agent.worker().await);
    let claim = worker.claim(&session).await;
    let mut first = said(&["a", "b"]);
    first[1]["usage"] = json!({ "inputTokens": 7 });
    let racing = futures::future::join_all((0..4).map(|_| send(&claim, 1, first.clone()))).await;
    let mut added: Vec<_> =
        racing.into_iter().map(|it| it.ok()["logged"].as_u64().unwrap()).collect();
    added.sort_unstable();
    assert_eq!(added, [0, 0, 0, 2]);

    send(&claim, 3, said(&["too soon"])).await.conflict("batch_out_of_order");
    send(&claim, 1, said(&["another first"])).await.conflict("batch_out_of_order");
    world.advance(800);
    let lease = send(&claim, 2, said(&["c"])).await.ok();
    assert_eq!((&lease["validForSeconds"], &lease["head"]), (&json!(900), &json!(5)));
    assert_eq!(send(&claim, 1, first).await.ok()["logged"], 0);
    assert_eq!(session.get().await["usage"]["inputTokens"], 7);

    claim.release().await;
    let next = worker.claim(&session).await;
    send(&claim, 3, said(&["from a former holder"])).await.expect(409);
    send(&next, 1, said(&["d"])).await.ok();
    assert_eq!(logged(&session).await, ["a", "b", "c", "d"]);
}

#[tokio::test]
async fn a_batch_with_a_bad_activity_logs_none_and_keeps_its_number() {
    let world = World::start().await;
    let agent = world.agent().await;
    let session = agent.session().await;
    let claim = agent.worker().await.claim(&session).await;
    send(&claim, 1, said(&["fine", &"x".repeat(300_000)])).await.refused(413, "activities[1]");
    send(&claim, 1, said(&[])).await.refused(400, "number of activities");
    send(&claim, 1, said(&["x"; 101])).await.refused(400, "number of activities");
    send(&claim, 0, said(&["x"])).await.refused(400, "number");
    assert!(logged(&session).await.is_empty());

    // These take twice the items that a transaction holds.
    let long: Vec<_> = (0..100).map(|index| format!("{index} {}", "x".repeat(3000))).collect();
    send(&claim, 1, said(&long.iter().map(String::as_str).collect::<Vec<_>>())).await.ok();
    assert_eq!(logged(&session).await, long);
}

#[tokio::test]
async fn a_call_in_a_batch_obeys_its_tools_policy() {
    let world = World::start().await;
    let tool = json!({ "type": "builtin", "name": "deploy", "description": "", "parameters": {}, "policy": "requires_approval" });
    let agent = world.agent_with(json!({ "tools": [tool] })).await;
    let session = agent.session().await;
    let claim = agent.worker().await.claim(&session).await;
    let call = |name| json!({ "type": "tool_call", "data": { "id": name, "name": name } });
    send(&claim, 1, vec![call("read")]).await.ok();
    assert_eq!(session.status().await, "active");
    send(&claim, 2, vec![call("read"), call("deploy")]).await.ok();
    assert_eq!(session.status().await, "awaiting_input");
}

#[tokio::test(flavor = "multi_thread")]
async fn each_session_of_a_batch_has_its_own_result_and_its_place_in_the_queue() {
    let world = World::start().await;
    let agent = world.agent().await;
    let mut sessions: Vec<_> = (0..100).map(|n| json!({ "prompt": format!("{n}") })).collect();
    sessions[3]["priority"] = json!(9);
    let batch = json!({ "sessions": sessions });
    let once = agent.api.keyed("k");
    let reply = once.post("/session-batches", batch.clone()).await.ok();
    let mut results = reply["results"].as_array().unwrap().clone();
    let refused = results.remove(3);
    assert_eq!((&refused["sessionId"], &refused["error"]["code"]), (&Value::Null, &json!(400)));
    assert!(refused["error"].id("message").contains("priority"));
    assert!(results.iter().all(|result| result["status"] == "queued"));

    assert_eq!(once.post("/session-batches", batch).await.ok(), reply);
    let other = json!({ "sessions": vec![json!({ "prompt": "other" }); 4] });
    once.post("/session-batches", other).await.conflict("idempotency_key_reused");
    let queued = agent.worker().await.api.get("/sessions?limit=200").await.ok();
    let made: Vec<_> = results.iter().map(|result| result.id("sessionId")).collect();
    assert_eq!(queued.ids("sessions", "sessionId"), made);
}

#[tokio::test]
async fn a_batch_that_cannot_be_read_creates_nothing() {
    let world = World::start().await;
    let agent = world.agent().await;
    let good = json!({ "prompt": "p" });
    for (sessions, cause) in [
        (json!([]), "number of sessions"),
        (json!(vec![&good; 101]), "number of sessions"),
        (json!([good, { "promt": "p" }]), "sessions[1]"),
    ] {
        agent
            .api
            .post("/session-batches", json!({ "sessions": sessions }))
            .await
            .refused(400, cause);
    }
    assert!(agent.api.all("/sessions", "sessions").await.is_empty());
    agent.api.delete("").await.expect(204);
    agent.api.post("/session-batches", json!({ "sessions": [good] })).await.expect(404);
}
