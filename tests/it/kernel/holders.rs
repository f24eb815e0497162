//! Only the holder writes, whichever way it says who it is.

use super::*;

#[tokio::test]
async fn a_session_is_pulled_only_by_its_own_worker_registered_anew() {
    let scene = Scene::start().await;
    let session = scene.pool.agent.session().await;
    let holder = scene.runner("a").await;
    holder.poll().await;
    let neighbour = scene.runner("a").await;
    let other = scene.runner("b").await;
    scene.world.advance(1);
    holder.api.post(&format!("/workers/{}/heartbeat", holder.id), json!({})).await.ok();

    for thief in [&other, &neighbour] {
        let pull = json!({ "newWorkerId": thief.id, "oldWorkerId": holder.id });
        for at in [thief.on(&session), thief.on(&session).using(&scene.pool.key)] {
            for body in [pull.clone(), json!({ "targetWorkerId": thief.id })] {
                assert_ne!(at.post("/transfer-ownership", body).await.body["transferred"], true);
            }
        }
    }
    assert_eq!(session.get().await["workerId"], holder.id);

    let again = scene.runner("a").await;
    let pull = json!({ "newWorkerId": again.id, "oldWorkerId": holder.id });
    let keyed = again.on(&session).using(&scene.pool.key);
    keyed.post("/transfer-ownership", pull).await.ok().has(json!({ "transferred": true }));
    let push = json!({ "workerId": again.id, "targetWorkerId": other.id });
    keyed.post("/transfer-ownership", push).await.ok().has(json!({ "transferred": true }));
}

#[tokio::test]
async fn a_key_alone_proves_nothing_once_a_run_has_changed_hands() {
    let scene = Scene::start().await;
    let session = scene.pool.agent.session().await;
    let former = scene.runner("a").await;
    let holder = scene.runner("b").await;
    former.poll().await;
    former.on(&session).post("/nack", json!({})).await.ok();
    holder.poll().await;

    let keyed = holder.on(&session).using(&scene.pool.key);
    let body = json!({ "summary": "s", "message": "m", "type": "thought", "content": "c", "finding": "f", "messageId": "stop" });
    for route in ["/completion", "/progress", "/activity", "/security-scan", "/inbox/ack", "/nack"]
    {
        keyed.post(route, body.clone()).await.refused(409, "worker_id_required");
    }
    keyed.get("/files").await.expect(409);
    keyed.post("/completion", json!({ "workerId": holder.id, "summary": "mine" })).await.ok();
    assert_eq!(session.get().await["result"], "mine");
}

#[tokio::test]
async fn a_tool_result_needs_the_item_s_token_or_a_name_once_the_item_has_changed_hands() {
    let scene = Scene::start().await;
    let session = scene.driven().await;
    let call = scene.send(&session, tool_use()).await.ok()["data"][0].id("id");
    let named = |client: &Client, name| client.header("anthropic-worker-id", name);
    named(&scene.work, "a").get("/poll").await.ok();
    scene.world.advance(1);
    let id = named(&scene.work, "b").get("/poll?reclaim_older_than_ms=1").await.ok().id("id");
    scene.work.post_bytes(&format!("/{id}/ack"), "").await.ok();

    let keyed = scene.in_work_api(&session).using(&scene.pool.key);
    let result = json!({ "events": [{ "type": "user.tool_result", "tool_use_id": call }] });
    keyed.post("/events", result.clone()).await.expect(409);
    named(&keyed, "a").post("/events", result.clone()).await.expect(409);
    named(&keyed, "b").post("/events", result).await.ok();
}

#[tokio::test]
async fn a_waiting_claim_takes_nothing_once_its_worker_or_its_user_has_gone() {
    let world = World::start().await;
    for removes_user in [false, true] {
        let agent = world.agent().await;
        let worker = agent.as_user(&world.member("leaver").await).worker().await;
        world.aws.watch();
        let waiting = worker.api.post("/claims", json!({ "waitSeconds": 20 }));
        let meanwhile = async {
            let is_waiting = |call: &Seen| call.operation == "ReceiveMessage";
            eventually("the wait", async || {
                world.aws.calls("claim-next").into_iter().find(is_waiting)
            })
            .await;
            let gone =
                if removes_user { world.admin.at("/members/leaver") } else { worker.api.clone() };
            gone.delete("").await.expect(204);
            agent.session().await
        };
        let (reply, session) = tokio::join!(waiting, meanwhile);
        assert_eq!(reply.status, 404);
        session.get().await.has(json!({ "status": "queued", "attempts": 0 }));
    }
}

#[tokio::test]
async fn a_holder_that_reads_the_events_under_the_key_alone_may_answer_under_it() {
    let scene = Scene::start().await;
    for mount in ["/work/v1", "/api/v1/cloud"] {
        let session = scene.driven().await;
        let call = scene.send(&session, tool_use()).await.ok()["data"][0].id("id");
        scene.item().await;
        scene.world.advance(301);
        let item = scene.item().await;
        let keyed =
            scene.api.at(&format!("{mount}/sessions/{}", session.id)).using(&scene.pool.key);
        let result = json!({ "events": [{ "type": "user.tool_result", "tool_use_id": call }] });
        keyed.post("/events", result.clone()).await.expect(409);
        match mount {
            "/work/v1" => drop(keyed.stream("/events/stream").await),
            _ => drop(keyed.get("/events").await.ok()),
        }
        keyed.post("/events", result).await.ok();
        session.post("cancel").await.ok();
        force(&item).await;
    }
}

#[tokio::test]
async fn reading_the_events_does_not_let_a_shared_key_speak_for_the_agent() {
    let scene = Scene::start().await;
    let session = scene.pool.agent.session().await;
    scene.item().await;
    scene.world.advance(301);
    scene.item().await;
    let keyed = scene.in_work_api(&session).using(&scene.pool.key);
    drop(keyed.stream("/events/stream").await);
    for event in [
        json!({ "type": "agent.message", "content": "mine" }),
        json!({ "type": "session.error", "error": { "message": "no" } }),
    ] {
        let reply = keyed.post("/events", json!({ "events": [event] })).await;
        assert!(reply.expect(409).to_string().contains("worker"));
    }
    session.get().await.has(json!({ "status": "active" }));
}

#[tokio::test]
async fn a_former_holder_is_kept_out_of_the_next_run_too() {
    let scene = Scene::start().await;
    let session = scene.pool.agent.session_with(json!({ "conversation": true })).await;
    let former = scene.runner("a").await;
    let holder = scene.runner("b").await;
    former.poll().await;
    former.on(&session).post("/nack", json!({})).await.ok();
    for status in [409, 409, 200] {
        holder.poll().await;
        let keyed = holder.on(&session).using(&scene.pool.key);
        keyed.post("/completion", json!({ "summary": "s" })).await.expect(status);
        holder.status(&session, "completed").await.ok();
        session.say("More").await.ok();
    }
}

#[tokio::test]
async fn a_holder_that_is_at_work_keeps_its_session_from_a_neighbour_on_its_host() {
    let scene = Scene::start().await;
    let session = scene.pool.agent.session().await;
    let holder = scene.runner("a").await;
    holder.poll().await;
    let neighbour = scene.runner("a").await;
    scene.world.advance(6);
    holder.status(&session, "running").await.ok();
    let pull = json!({ "newWorkerId": neighbour.id, "oldWorkerId": holder.id });
    let reply = neighbour.on(&session).post("/transfer-ownership", pull).await;
    reply.ok().has(json!({ "transferred": false }));
}
