//! From the outbox to the receiver.

use std::collections::BTreeMap;

use futures::future::join_all;

use crate::harness::*;

struct Hook {
    receiver: Receiver,
    created: Value,
    api: Client,
}

impl Hook {
    async fn new(world: &World, event_types: Value) -> Self {
        let receiver = Receiver::start().await;
        let created = world
            .admin
            .post("/webhooks", json!({ "url": receiver.url, "eventTypes": event_types }))
            .await
            .created();
        Self {
            receiver,
            api: world.admin.at(&format!("/webhooks/{}", created.id("webhookId"))),
            created,
        }
    }

    async fn queued(world: &World) -> Self {
        Self::new(world, json!(["agent.session_queued"])).await
    }

    /// The only delivery, once it has made `attempts` and is between attempts.
    async fn delivery_after(&self, attempts: u32) -> Value {
        eventually("an attempt", async || {
            let delivery = self.api.get("/deliveries").await.ok()["deliveries"][0].clone();
            (delivery["attempts"] == attempts && delivery["status"] != "delivering")
                .then_some(delivery)
        })
        .await
    }
}

#[tokio::test]
async fn a_queued_session_is_announced_as_a_signed_cloudevent_without_its_prompt() {
    let world = World::start().await;
    let (hook, agent) = (Hook::queued(&world).await, world.agent().await);
    let task = world.admin.post("/tasks", json!({ "title": "t" })).await.created();
    let session =
        agent.session_with(json!({ "prompt": "a private matter", "taskId": task["taskId"] })).await;

    let received = hook.receiver.wait_for_type("agent.session_queued").await;
    let workspace = world.stack.ready.workspace_id;
    received.event.has(json!({
        "specversion": "1.0", "datacontenttype": "application/json", "workspaceid": workspace, "subject": session.id,
        "id": session.events().await[0]["eventId"],
        "data": { "resource": { "type": "agent_session", "id": session.id, "workspaceId": workspace, "agentId": agent.id, "taskId": task["taskId"] } },
    }));
    assert!(
        received.is_signed_with(&hook.created.id("secret")) && !received.text.contains("private")
    );
    for (header, value) in [
        ("content-type", "application/cloudevents+json; charset=utf-8".into()),
        ("webhook-id", received.event.id("id")),
        ("x-one-event-id", received.event.id("id")),
        ("x-one-event-type", received.event.id("type")),
        ("x-one-webhook-key", hook.created.id("key")),
    ] {
        assert_eq!(received.headers[header], value);
    }
    hook.delivery_after(1).await.has(json!({ "status": "delivered", "eventId": received.event["id"], "lastResponse": { "status": 200 } }));
    assert_eq!(hook.api.get("").await.ok().get("secret"), None);
}

#[tokio::test]
async fn each_change_has_its_type_and_a_local_session_has_none() {
    let world = World::start().await;
    let hook = Hook::new(&world, json!(["agent.*", "task.updated"])).await;
    let agent =
        world.agent_with(json!({ "blueprint": { "taskUpdates": { "completed": "done" } } })).await;
    let local = agent.session_with(json!({ "executionMode": "local" })).await;
    local.post("cancel").await.ok();

    let task = world.admin.post("/tasks", json!({ "title": "t" })).await.created();
    let (session, worker) =
        (agent.session_with(json!({ "taskId": task["taskId"] })).await, agent.worker().await);
    worker.claim(&session).await;
    world.advance_and_sweep(901).await;
    let claim = worker.claim(&session).await;
    claim.activity("awaiting_input").await;
    claim.complete().await;

    let events: BTreeMap<_, _> = hook
        .receiver
        .wait_for(9)
        .await
        .into_iter()
        .map(|r| ((r.event["data"]["seq"].as_u64(), r.event.id("id")), r.event))
        .collect();
    let types: Vec<_> =
        events.values().map(|event| event.id("type").replace("agent.session_", "")).collect();
    assert_eq!(
        types,
        [
            "task.updated",
            "queued",
            "active",
            "stale",
            "queued",
            "active",
            "activity",
            "awaiting_input",
            "complete"
        ]
    );
    assert!(events.values().all(|event| !event.to_string().contains(&local.id)));
}

#[tokio::test]
async fn a_failing_delivery_backs_off_for_a_day_is_dead_lettered_and_can_be_redelivered() {
    let world = World::start().await;
    let hook = Hook::queued(&world).await;
    hook.receiver.answer(500);
    world.agent().await.session().await;

    let time = |value: &Value| {
        value.as_str().unwrap().parse::<leasehold_domain::time::Timestamp>().unwrap()
    };
    let mut delivery = hook.delivery_after(1).await;
    delivery.has(json!({ "status": "failed", "lastResponse": { "status": 500, "error": "the receiver's answer" } }));
    let mut waits = Vec::new();
    while delivery["status"] == "failed" {
        waits.push(
            time(&delivery["nextAttemptAt"]).since(time(&delivery["lastResponse"]["at"])).as_secs(),
        );
        world.advance_and_sweep(waits[waits.len() - 1] + 1).await;
        delivery = hook.delivery_after(waits.len() as u32 + 1).await;
    }
    assert!(
        waits[0] < 5
            && waits.is_sorted()
            && (20 * 3600..28 * 3600).contains(&waits.iter().sum::<u64>()),
        "{waits:?}"
    );
    delivery.has(json!({ "status": "dead_letter", "nextAttemptAt": null }));

    hook.receiver.answer(204);
    hook.api
        .post(&format!("/deliveries/{}/redeliver", delivery.id("deliveryId")), json!({}))
        .await
        .ok();
    hook.delivery_after(12).await.has(json!({ "status": "delivered" }));
    assert!(
        hook.receiver.received().iter().all(|received| received.event["id"] == delivery["eventId"])
    );
}

#[tokio::test]
async fn a_redirect_is_a_failure_and_is_not_followed() {
    let world = World::start().await;
    let hook = Hook::queued(&world).await;
    hook.receiver.answer(307);
    world.agent().await.session().await;
    hook.delivery_after(1)
        .await
        .has(json!({ "status": "failed", "lastResponse": { "status": 307 } }));
}

#[tokio::test]
async fn after_a_rotation_both_secrets_sign_for_a_day() {
    let world = World::start().await;
    let (hook, agent) = (Hook::queued(&world).await, world.agent().await);
    let (old, new) = (
        hook.created.id("secret"),
        hook.api.post("/rotate-secret", json!({})).await.ok().id("secret"),
    );

    agent.session().await;
    let during = hook.receiver.wait_for(1).await.remove(0);
    hook.delivery_after(1).await;
    world.advance(24 * 3600 + 1);
    agent.session().await;
    let after = hook.receiver.wait_for(2).await.remove(1);
    assert_eq!(
        [&during, &after].map(|r| (r.is_signed_with(&old), r.is_signed_with(&new))),
        [(true, true), (false, true)]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_receiver_that_never_answers_holds_up_nobody_else() {
    let world = World::start().await;
    let (stuck, healthy, agent) =
        (Hook::queued(&world).await, Hook::queued(&world).await, world.agent().await);
    stuck.receiver.answer(Receiver::HANG);

    join_all((0..40).map(|_| agent.session())).await;
    healthy.receiver.wait_for(40).await;
    let timed_out = stuck
        .api
        .all("/deliveries", "deliveries")
        .await
        .into_iter()
        .filter(|delivery| delivery["lastResponse"].is_object());
    assert_eq!(
        timed_out.count(),
        0,
        "the healthy receiver had everything before the first timeout"
    );
    assert_eq!(stuck.receiver.received().len(), 8);
}

#[tokio::test(flavor = "multi_thread")]
async fn sessions_whose_destinations_have_one_url_share_its_seats_and_a_group() {
    let world = World::start().await;
    let agent = world.agent().await;
    let stuck = Receiver::start().await;
    stuck.answer(Receiver::HANG);
    world.aws.watch();
    let v3 = world.root().using(world.key.token());
    for session in 0..10 {
        let destinations = json!([{ "url": format!("{}?session={session}", stuck.url) }]);
        let body = json!({ "agent": agent.id, "input": "Hi", "destinations": destinations });
        v3.post("/v3/sessions", body).await.created();
    }

    let groups = eventually("two deliveries to be put off", async || {
        let sent =
            world.aws.calls("deliver").into_iter().filter(|call| call.operation == "SendMessage");
        let groups: Vec<_> = sent.map(|call| call.request.id("MessageGroupId")).collect();
        Some(groups).filter(|groups| groups.len() >= 2)
    })
    .await;
    assert_eq!(stuck.wait_for(8).await.len(), 8);
    assert!(groups.iter().all(|group| *group == groups[0]));
}

#[tokio::test]
async fn the_seats_of_attempts_that_died_lapse_and_waiting_spends_no_attempt() {
    let world = World::start().await;
    let hook = Hook::queued(&world).await;
    let agent = world.agent().await;
    world.aws.fail_calls_with(Some("DELETE os"));
    for delivered in 1..=8 {
        agent.session().await;
        hook.receiver.wait_for(delivered).await;
    }

    world.aws.watch();
    agent.session().await;
    eventually("the delivery to be put off", async || {
        world.aws.calls("deliver").into_iter().find(|call| call.operation == "SendMessage")
    })
    .await;
    assert_eq!(hook.receiver.received().len(), 8);

    world.aws.fail_calls_with(None);
    world.advance_and_sweep(15).await;
    hook.receiver.wait_for(9).await;
    let deliveries = hook.api.all("/deliveries", "deliveries").await;
    assert!(deliveries.iter().all(|delivery| delivery["attempts"] == 1), "{deliveries:?}");
}

#[tokio::test]
async fn every_message_about_a_delivery_is_grouped_by_its_receiver() {
    let world = World::start().await;
    let hook = Hook::queued(&world).await;
    hook.receiver.answer(500);
    world.aws.watch();
    world.agent().await.session().await;
    hook.delivery_after(1).await;
    world.aws.lose_messages(true);
    world.advance_and_sweep(15).await;

    let receiver = hook.created.id("webhookId");
    for function in ["fan-out", "deliver", "sweeper"] {
        let sent = eventually(function, async || {
            world.aws.calls(function).into_iter().find(|call| {
                call.request["QueueUrl"].as_str().is_some_and(|url| url.ends_with("deliveries"))
            })
        })
        .await;
        assert_eq!(sent.request["MessageGroupId"], receiver["whk_".len()..], "{function}");
    }
}

#[tokio::test]
async fn an_event_arrives_though_the_bus_and_the_queue_each_lose_it() {
    let world = World::start().await;
    let (hook, agent) = (Hook::queued(&world).await, world.agent().await);
    world.aws.lose_events(true);
    world.aws.lose_messages(true);
    agent.session().await;
    world.advance_and_sweep(15).await;

    world.aws.lose_events(false);
    world.advance_and_sweep(15).await;
    hook.delivery_after(0).await.has(json!({ "status": "pending" }));

    world.aws.lose_messages(false);
    world.advance_and_sweep(15).await;
    hook.delivery_after(1).await.has(json!({ "status": "delivered" }));
    assert_eq!(hook.receiver.received().len(), 1);
}

#[tokio::test]
async fn a_webhook_is_checked_when_it_is_made_or_changed() {
    let world = World::start().await;
    let hook = Hook::queued(&world).await;
    for (fields, cause) in [
        (json!({ "url": "not a url" }), "url"),
        (json!({ "url": "file:///etc/passwd" }), "url"),
        (
            json!({ "url": hook.receiver.url, "eventTypes": ["agent.session_qeued"] }),
            "eventTypes[0]",
        ),
    ] {
        world.admin.post("/webhooks", fields.clone()).await.refused(400, cause);
        hook.api.patch("", fields).await.refused(400, cause);
    }
    hook.api
        .patch("", json!({ "eventTypes": null }))
        .await
        .ok()
        .has(json!({ "eventTypes": [], "url": hook.receiver.url }));
    hook.api.delete("").await.expect(204);
    assert!(world.admin.all("/webhooks", "webhooks").await.is_empty());
}

#[tokio::test]
async fn a_retry_waits_as_long_as_the_receiver_asks() {
    let world = World::start().await;
    let receiver = Receiver::start().await;
    receiver.answer(429);
    let new = json!({ "url": receiver.url, "eventTypes": ["agent.session_queued"] });
    let webhook = world.admin.post("/webhooks", new).await.created().id("webhookId");
    world.agent().await.session().await;
    let failed = eventually("a failed attempt", async || {
        let found = world.admin.get(&format!("/webhooks/{webhook}/deliveries")).await.ok();
        Some(found["deliveries"][0].clone()).filter(|delivery| delivery["status"] == "failed")
    })
    .await;
    assert!(failed.id("nextAttemptAt") > world.in_seconds(60), "{failed}");
    world.advance_and_sweep(101).await;
    receiver.wait_for(2).await;
}

impl Hook {
    /// Queues a session, and lets every attempt at its delivery fail.
    async fn fail_for_a_day(&self, world: &World, agent: &Agent) {
        let before = self.receiver.received().len();
        agent.session().await;
        self.receiver.wait_for(before + 1).await;
        for attempt in 1..11 {
            let next = self.delivery_after(attempt).await.id("nextAttemptAt");
            let next: leasehold_domain::time::Timestamp = next.parse().unwrap();
            world.advance_and_sweep(next.since(world.now()).as_secs() + 1).await;
        }
        self.delivery_after(11).await.has(json!({ "status": "dead_letter" }));
    }
}

#[tokio::test]
async fn a_webhook_that_fails_for_days_is_disabled_and_loses_nothing() {
    let world = World::start().await;
    let (hook, agent) = (Hook::queued(&world).await, world.agent().await);
    hook.receiver.answer(500);
    hook.fail_for_a_day(&world, &agent).await;
    let failing = hook.api.get("").await.ok();
    assert!(failing["failingSince"].is_string() && failing["enabled"] == true, "{failing}");

    world.advance(3 * 24 * 3600);
    let since = world.in_seconds(0);
    hook.fail_for_a_day(&world, &agent).await;
    let disabled = hook.api.get("").await.ok();
    assert!(disabled["disabledAt"].is_string() && disabled["enabled"] == false, "{disabled}");
    let entry = crate::audit::about(&world, &disabled.id("webhookId")).await.pop().unwrap();
    entry.has(json!({ "action": "webhook_disabled", "actor": { "type": "system" } }));

    let meanwhile = agent.session().await;
    eventually("a third dead letter", async || {
        let all = hook.api.get("/deliveries").await.ok().ids("deliveries", "status");
        (all == ["dead_letter"; 3]).then_some(())
    })
    .await;
    hook.api.post("/replay", json!({})).await.conflict("webhook_disabled");

    hook.receiver.answer(204);
    let enabled = hook.api.patch("", json!({ "enabled": true })).await.ok();
    enabled.has(json!({ "enabled": true, "disabledAt": null, "failingSince": null }));
    for (body, replayed) in [(json!({ "since": since }), 2), (json!({}), 1), (json!({}), 0)] {
        let reply = hook.api.post("/replay", body).await.ok();
        assert_eq!(reply, json!({ "replayed": replayed, "nextCursor": null }));
    }
    let received = hook.receiver.wait_for(25).await;
    assert!(received[22..].iter().any(|it| it.event["subject"] == meanwhile.id));
}

#[tokio::test]
async fn a_long_replay_goes_page_by_page() {
    let world = World::start().await;
    let (hook, agent) = (Hook::queued(&world).await, world.agent().await);
    hook.receiver.answer(500);
    hook.fail_for_a_day(&world, &agent).await;
    world.advance(3 * 24 * 3600);
    hook.fail_for_a_day(&world, &agent).await;
    for _ in 0..2 {
        let batch = json!({ "sessions": vec![json!({ "prompt": "p" }); 100] });
        agent.api.post("/session-batches", batch).await.ok();
    }
    eventually("the dead letters", async || {
        (hook.api.all("/deliveries", "deliveries").await.len() == 202).then_some(())
    })
    .await;

    hook.receiver.answer(204);
    hook.api.patch("", json!({ "enabled": true })).await.ok();
    let first = hook.api.post("/replay", json!({})).await.ok();
    assert_eq!(first["replayed"], 200);
    let rest = hook.api.post("/replay", json!({ "cursor": first["nextCursor"] })).await.ok();
    assert_eq!(rest, json!({ "replayed": 2, "nextCursor": null }));
    hook.receiver.wait_for(22 + 202).await;
}

#[tokio::test]
async fn a_disabled_webhook_is_enabled_and_replayed_from_the_inbox() {
    use crate::dashboard::{sign_in, submit, text};
    let world = World::start().await;
    let (hook, agent) = (Hook::queued(&world).await, world.agent().await);
    hook.receiver.answer(500);
    hook.fail_for_a_day(&world, &agent).await;
    assert!(
        text(&sign_in(&world).await, "/dashboard/webhooks")
            .await
            .contains("Nothing has reached it")
    );
    world.advance(3 * 24 * 3600);
    hook.fail_for_a_day(&world, &agent).await;
    let browser = sign_in(&world).await;
    assert!(text(&browser, "/dashboard/inbox").await.contains("Enable and replay"));

    hook.receiver.answer(204);
    let path = format!("/webhooks/{}", hook.api.get("").await.ok().id("webhookId"));
    assert_eq!(submit(&browser, &path, &[("action", "revive")]).await, 303);

    hook.receiver.wait_for(24).await;
    assert!(text(&browser, "/dashboard/inbox").await.contains("Nothing is waiting"));
}

#[tokio::test]
async fn one_success_clears_a_webhook_s_failures() {
    let world = World::start().await;
    let (hook, agent) = (Hook::queued(&world).await, world.agent().await);
    hook.receiver.answer(500);
    hook.fail_for_a_day(&world, &agent).await;

    world.advance(7 * 24 * 3600);
    agent.session().await;
    hook.delivery_after(1).await.has(json!({ "status": "failed" }));
    hook.receiver.answer(204);
    world.advance_and_sweep(3).await;
    hook.delivery_after(2).await.has(json!({ "status": "delivered" }));
    hook.api.get("").await.ok().has(json!({ "enabled": true, "failingSince": null }));
}
