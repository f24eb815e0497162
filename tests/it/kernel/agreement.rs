//! What one API does, the others show; and whoever must act on it is told.

use super::{Scene, says};
use crate::harness::*;

#[tokio::test]
async fn a_turn_that_has_ended_is_at_rest_and_has_its_answer_before_the_worker_stops() {
    let scene = Scene::start().await;
    let session = scene.driven().await;
    scene.item().await;
    let answer =
        json!([{ "type": "agent.message", "content": "Done." }, { "type": "session.status_idle" }]);
    scene.send(&session, answer).await.ok();
    for mount in ["/work/v1", "/v3", "/v1"] {
        scene
            .api
            .get(&format!("{mount}/sessions/{}", session.id))
            .await
            .ok()
            .has(json!({ "status": "idle" }));
    }
    let result = scene.api.get(&format!("/v3/sessions/{}/result", session.id)).await.ok();
    assert_eq!(result["result"]["body"]["text"], "Done.");

    session.post("cancel").await.ok();
    scene
        .api
        .get(&format!("/v3/sessions/{}", session.id))
        .await
        .ok()
        .has(json!({ "status": "archived" }));
}

#[tokio::test]
async fn a_turn_does_not_end_with_a_run_that_never_had_its_message() {
    let scene = Scene::start().await;
    let new = json!({ "agent": scene.pool.agent.id, "environment_id": scene.pool.id });
    let session =
        scene.pool.agent.existing(&scene.api.post("/work/v1/sessions", new).await.ok().id("id"));
    let runner = scene.runner("a").await;
    runner.poll().await;
    scene.send(&session, json!([says("Hello")])).await.ok();
    runner.status(&session, "completed").await.ok();
    let events = scene.in_work_api(&session).get("/events").await.ok().ids("data", "type");
    assert_eq!(events, ["session.status_idle", "user.message", "session.status_running"]);
}

#[tokio::test]
async fn a_heartbeat_gives_the_time_that_is_really_left() {
    let scene = Scene::start().await;
    scene.pool.agent.session_with(json!({ "maxRunSeconds": 100 })).await;
    let beat = scene.item().await.post_bytes("/heartbeat", "").await.ok();
    assert!((80..=100).contains(&beat["ttl_seconds"].as_u64().unwrap()), "{beat}");
}

#[tokio::test]
async fn a_transfer_is_in_one_poll_of_its_target_and_a_reason_is_in_the_log() {
    let scene = Scene::start().await;
    let session = scene.pool.agent.session().await;
    let old = scene.runner("a").await;
    let new = scene.runner("b").await;
    old.poll().await;
    old.on(&session)
        .post("/status", json!({ "status": "running", "reason": "warmed_up" }))
        .await
        .ok();
    old.on(&session).post("/transfer-ownership", json!({ "targetWorkerId": new.id })).await.ok();
    new.poll().await["work"][0].has(json!({ "prompt": "Do the work.", "fence": 2 }));
    assert_eq!(new.poll().await["work"], json!([]));
    assert!(session.events().await.iter().any(|event| event["text"] == "warmed_up"));
}

#[tokio::test]
async fn the_key_is_that_of_the_merged_model_s_provider_and_managed_is_none() {
    let world = World::start().await;
    let api = world.root();
    api.post(
        "/v3/credentials",
        json!({ "provider": "openai", "key": "sk-openai", "is_default": true }),
    )
    .await
    .created();
    let new = json!({ "name": "a", "prompt": "p", "model": "anthropic/m", "key": "sk-anthropic" });
    let id = api.post("/v3/agents", new).await.created().id("id");
    let agent = Agent { api: world.admin.at(&format!("/agents/{id}")), id };
    let model = api.post("/v1/models", json!({ "model_id": "openai/m" })).await.created().id("id");
    let key_for = async |controls: Value| {
        let id = api.post("/v1/sessions", json!({ "agent_id": agent.id })).await.created().id("id");
        let message = json!({ "message": says("Hi"), "controls": controls });
        api.post(&format!("/v1/sessions/{id}/messages"), message).await.created();
        agent.worker().await.next().await.unwrap().post("credential", json!({})).await.body["key"]
            .clone()
    };
    assert_eq!(key_for(json!({})).await, "sk-anthropic");
    assert_eq!(key_for(json!({ "model_id": model })).await, "sk-openai");
    let managed = json!({ "credential": "managed", "require_credential": true });
    api.patch(&format!("/v3/agents/{}", agent.id), managed)
        .await
        .ok()
        .has(json!({ "credential": "managed" }));
    assert_eq!(key_for(json!({ "model_id": model })).await, Value::Null);
}

#[tokio::test]
async fn an_approval_is_shown_in_v3_and_a_steer_leaves_it_open() {
    let world = World::start().await;
    let agent = world.agent().await;
    let session = agent.session_with(json!({ "conversation": true })).await;
    let claim = agent.worker().await.claim(&session).await;
    let call = json!({ "type": "tool_call", "requiresApproval": true, "data": { "id": "c", "name": "deploy" } });
    claim.post("activities", call).await.created();
    let v3 = world.root().at(&format!("/v3/sessions/{}", session.id));
    let pending = json!({ "status": "awaiting_input", "pending_approvals": [{ "tool_call_id": "c", "tool": "deploy" }] });
    v3.post("/messages", json!({ "text": "yes, approved" })).await.expect(202)["session"]
        .has(pending.clone());
    v3.get("").await.ok().has(pending);
    assert!(
        v3.get("/events?level=user")
            .await
            .ok()
            .ids("data", "type")
            .contains(&"tool.approval_requested".into())
    );

    v3.post("/approvals", json!({ "tool_call_id": "c", "allowed": true }))
        .await
        .ok()
        .has(json!({ "status": "running" }));
    let ran = json!({ "id": "c", "command": "make", "exitCode": 2, "error": "x".repeat(5000) });
    claim.post("activities", json!({ "type": "tool_result", "data": ran })).await.created();
    v3.get("/events?type=exec.completed").await.ok()["data"][0]["body"]
        .has(json!({ "command": "make", "exit_code": 2 }));
    // The steer gets a run of its own.
    claim.complete().await.has(json!({ "status": "queued" }));
}

#[tokio::test]
async fn the_proxy_and_the_file_routes_reach_only_claimed_work() {
    let scene = Scene::start().await;
    let named =
        json!({ "metadata": { "issueId": "i-1", "issueIdentifier": "ENG-1", "workType": "qa" } });
    let first = scene.pool.agent.session_with(named).await;
    let second = scene.pool.agent.session().await;
    let bare = scene.api.at("/api").using(&scene.pool.key);
    let proxy = async |method: &str, args: Value| {
        bare.post("/issue-tracker-proxy", json!({ "method": method, "args": args })).await
    };
    proxy("getIssue", json!(["ENG-1"])).await.expect(403).has(json!({ "success": false }));
    let runner = scene.runner("a").await;
    let work = runner.poll().await["work"].clone();
    bare.get("/config").await.ok().has(json!({ "projects": [] }));
    proxy("getIssue", json!(["ENG-1"])).await.ok()["data"]
        .has(json!({ "id": "i-1", "labels": [], "state": { "name": "Finished" } }));
    let made = json!({ "id": work[1]["issueId"], "description": "Do the work.", "state": { "name": "Backlog" } });
    proxy("getIssue", json!([work[1]["issueIdentifier"]])).await.ok()["data"].has(made);
    proxy("updateIssueStatus", json!(["i-1", "Delivered"])).await.ok();
    proxy("createComment", json!(["i-1", "Looks fine."])).await.ok()["data"].id("id");
    assert_eq!(proxy("getIssue", json!(["i-1"])).await.ok()["data"]["state"]["name"], "Delivered");
    assert!(first.events().await.iter().any(|event| event["text"] == "Looks fine."));
    proxy("createIssue", json!(["i-1"])).await.refused(400, "not_supported");
    let elsewhere = Pool::new(&scene.world, json!({}), json!({})).await;
    let theirs = json!({ "method": "getIssue", "args": [work[1]["issueId"]] });
    bare.using(&elsewhere.key).post("/issue-tracker-proxy", theirs).await.expect(403);

    let links =
        json!({ "externalUrls": [{ "label": "Pull Request", "url": "https://example.com/1" }] });
    bare.post(&format!("/sessions/{}/external-urls", first.id), links).await.ok();
    first.get().await.has(json!({ "externalUrl": "https://example.com/1" }));
    runner.on(&first).post("/files/reserve", json!({ "filePaths": ["a"] })).await.ok();
    let both = json!({ "filePaths": ["a", "b"] });
    let reserved = runner.on(&second).post("/files/reserve", both.clone()).await.ok();
    assert_eq!(reserved.has(json!({ "reserved": ["b"] })).ids("conflicts", "filePath"), ["a"]);

    runner.status(&first, "completed").await.ok();
    proxy("getIssue", json!(["i-1"])).await.expect(403);
    runner
        .on(&second)
        .post("/files/check-conflicts", both)
        .await
        .ok()
        .has(json!({ "conflicts": [] }));
    runner
        .on(&second)
        .post_bytes("/files/release-all", "")
        .await
        .ok()
        .has(json!({ "released": 1 }));
}

#[tokio::test]
async fn usage_is_counted_once_when_its_reply_is_lost_and_another_write_follows() {
    let scene = Scene::start().await;
    let session = scene.pool.agent.session().await;
    scene.item().await;
    let worker = scene.in_work_api(&session).using(&scene.pool.key);
    let used = json!({ "type": "span.model_request_end", "model_usage": { "input_tokens": 7 } });
    let said = json!({ "type": "agent.message", "content": "Done." });

    for (events, total) in [(json!([used]), 7), (json!([used, said]), 14)] {
        scene.world.aws.overtake_once();
        worker.post("/events", json!({ "events": events })).await.ok();
        assert_eq!(session.get().await["usage"]["inputTokens"], total);
    }
}
