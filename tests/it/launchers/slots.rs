//! The cap, and the order of those that wait for it.

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn sessions_over_the_cap_wait_in_order_whatever_their_agent() {
    let rig = Rig::with(&[("default", 1)]).await;
    let first = rig.agent().await.session().await;
    rig.task(&first).await;
    let mut line = Vec::new();
    for priority in [3, 3, 3, 1] {
        let session = rig.agent().await.session_with(json!({ "priority": priority })).await;
        rig.shows(&session, "pendingReason", "launcher_limit")
            .await
            .has(json!({ "status": "queued" }));
        line.push(session);
    }
    line[1].post("cancel").await.ok();

    for session in [&first, &line[3], &line[0], &line[2]] {
        let ended = rig.worker(session).await.claim(session).await.complete().await;
        assert!(ended["pendingReason"].is_null());
        rig.end(session, exited(0)).await;
    }
    rig.until("the end", 1, async || (story(&line[2]).await.len() == 4).then_some(())).await;
    assert_eq!(story(&line[2]).await, ["delayed", "launching", "started", "stopped"]);
    let cluster = rig.ecs.cluster();
    assert_eq!((cluster.most_at_once, cluster.tasks.len()), (1, 4));
}

#[tokio::test(flavor = "multi_thread")]
async fn fairness_keys_share_the_slots_whatever_their_agents() {
    let rig = Rig::with(&[("default", 1)]).await;
    let mut running = rig.agent().await.session().await;
    rig.task(&running).await;
    let mut line = Vec::new();
    for (name, count, fields) in [
        ("a", 6, json!({ "fairnessKey": "a", "fairnessWeight": 2 })),
        ("-", 3, json!({})),
        ("b", 3, json!({ "fairnessKey": "b" })),
    ] {
        for number in 0..count {
            let session = rig.agent().await.session_with(fields.clone()).await;
            rig.shows(&session, "pendingReason", "launcher_limit").await;
            line.push((format!("{name}{number}"), session));
        }
    }

    let mut order = Vec::new();
    while !line.is_empty() {
        rig.worker(&running).await.claim(&running).await.complete().await;
        rig.end(&running, exited(0)).await;
        let is_running = |(_, session): &(String, Session)| rig.running(session).is_some();
        let next = rig.until("the next", 1, async || line.iter().position(is_running)).await;
        let (name, session) = line.remove(next);
        order.push(name);
        running = session;
    }
    order.chunks_mut(4).for_each(<[_]>::sort);
    assert_eq!(order.join(" "), "-0 a0 a1 b0 -1 a2 a3 b1 -2 a4 a5 b2");
    assert_eq!(rig.ecs.cluster().most_at_once, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_idle_worker_takes_the_next_turn_gives_way_and_is_launched_again() {
    let rig = Rig::with(&[("default", 1)]).await;
    let agent = rig.agent().await;
    let talk = agent.session_with(json!({ "conversation": true })).await;
    let worker = rig.worker(&talk).await;
    worker.claim(&talk).await.complete().await;
    talk.say("And then?").await;
    let claim = worker.claim(&talk).await;

    let other = agent.session().await;
    rig.shows(&other, "pendingReason", "launcher_limit").await;
    assert!(!rig.task(&talk).await.stop_asked);
    claim.complete().await;
    rig.asked_to_stop(&talk, 0).await;
    assert!(rig.running(&other).is_none());
    rig.end(&talk, exited(0)).await;
    rig.worker(&other).await.claim(&other).await.complete().await;
    rig.end(&other, exited(0)).await;

    talk.say("Once more.").await;
    assert_ne!(rig.worker(&talk).await.id, worker.id);
    assert_eq!(story(&talk).await, ["launching", "started", "stopped", "launching", "started"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn with_no_event_from_ecs_the_sweep_stops_tasks_and_frees_their_slots() {
    let rig = Rig::with(&[("default", 1)]).await;
    let agent = rig.agent().await;
    let session = agent.session_with(json!({ "conversation": true })).await;
    let next_stops =
        async |step| rig.ecs.end(&rig.asked_to_stop(&session, step).await.arn, exited(143));

    // The first never starts, the second never claims, and the third never leaves.
    next_stops(30).await;
    rig.worker(&session).await;
    next_stops(10).await;
    rig.worker(&session).await.claim(&session).await.complete().await;
    next_stops(10).await;
    session.say("Again.").await;
    rig.worker(&session).await.claim(&session).await;
    let said = json!(session.events().await).to_string();
    assert!(
        ["it never claimed", "it did not claim", "it was idle"]
            .iter()
            .all(|why| said.contains(why)),
        "{said}"
    );

    // The fourth loses its session, and ECS forgets the fifth.
    session.api.delete("").await.expect(204);
    next_stops(10).await;
    let last = agent.session().await;
    rig.task(&last).await;
    rig.ecs.cluster().tasks.clear();
    rig.until("another task", 10, async || rig.running(&last)).await;
    assert_eq!(rig.ecs.cluster().most_at_once, 1);
}
