use super::*;

fn budget(usd: f64, period: &str) -> Value {
    json!({ "budget": { "usd": usd, "period": period } })
}

async fn assert_held(session: &Session) {
    session.get().await.has(json!({ "status": "pending", "pendingReason": "budget" }));
}

async fn subscribe(world: &World) -> Receiver {
    let receiver = Receiver::start().await;
    let hook = json!({ "url": receiver.url, "eventTypes": ["budget.*"] });
    world.admin.post("/webhooks", hook).await.created();
    receiver
}

#[tokio::test]
async fn a_spent_budget_holds_new_runs_until_it_is_raised_far_enough() {
    let world = early_in_a_month().await;
    let agent = world.agent_with(budget(1.0, "month")).await;
    let worker = agent.worker().await;
    let (running, claim) = claimed(&agent, json!({})).await;
    let early = agent.session().await;
    spend(&claim, 1.5).await;

    worker.try_claim(&early, json!({})).await.expect(409);
    let late = agent.session().await;
    assert_held(&early).await;
    assert_held(&late).await;
    assert_eq!(world.agent().await.session().await.status().await, "queued");

    // A run that has begun goes on, on another worker too.
    claim.release().await;
    assert_eq!(worker.poll().await, [running.id.as_str()]);
    worker.claim(&running).await.complete().await;

    agent.api.patch("", budget(1.25, "month")).await.ok();
    assert!(worker.poll().await.is_empty());
    agent.api.patch("", budget(2.0, "month")).await.ok();
    assert_eq!(worker.poll().await, [early.id.clone(), late.id]);

    agent.api.patch("", budget(1.0, "day")).await.ok();
    assert_held(&early).await;
    agent.api.patch("", json!({ "budget": null })).await.ok();
    assert_eq!(worker.poll().await.len(), 2);
}

#[tokio::test]
async fn a_workspace_s_budget_counts_every_agent_and_lets_go_when_its_period_turns() {
    for (period, held_for_days) in [("day", 0), ("month", 2)] {
        let world = early_in_a_month().await;
        let (one, other) = (world.agent().await, world.agent().await);
        for agent in [&one, &other] {
            let (_, claim) = claimed(agent, json!({})).await;
            claim.post("complete", json!({ "usage": { "costUsd": 0.5 } })).await.ok();
        }
        // What was spent before it was set counts too.
        world.admin.patch("", budget(1.0, period)).await.ok().has(budget(1.0, period));
        let session = other.session().await;
        world.advance_and_sweep(held_for_days * 24 * 3600 + 11 * 3600).await;
        assert_held(&session).await;

        world.advance_and_sweep(if period == "day" { 3600 } else { 28 * 24 * 3600 }).await;
        let worker = other.worker().await;
        // A poll reads only the lane, so a timer must have put the session back there.
        let claim = eventually("the period's turn", async || worker.next().await).await;
        spend(&claim, 0.5).await;
        assert_eq!(one.session().await.status().await, "queued");
    }
}

#[tokio::test]
async fn webhooks_hear_once_of_80_percent_and_of_the_whole() {
    let world = early_in_a_month().await;
    let receiver = subscribe(&world).await;
    let agent = world.agent_with(budget(10.0, "day")).await;
    let (_, claim) = claimed(&agent, json!({})).await;
    for usd in [7.0, 1.0, 1.0] {
        spend(&claim, usd).await;
    }
    let warning = receiver.wait_for_type("budget.warning").await.event;
    warning.has(json!({ "subject": agent.id, "data": { "percent": 80, "spentUsd": 8.0, "budget": { "usd": 10.0 } } }));

    world.aws.lose_events(true);
    for usd in [1.0, 1.0] {
        spend(&claim, usd).await;
    }
    world.aws.lose_events(false);
    world.advance_and_sweep(11).await;
    receiver
        .wait_for_type("budget.exceeded")
        .await
        .event
        .has(json!({ "data": { "spentUsd": 10.0 } }));
    world.advance_and_sweep(11).await;
    let hook = world.admin.get("/webhooks").await.ok()["webhooks"][0].id("webhookId");
    assert_eq!(
        world.admin.all(&format!("/webhooks/{hook}/deliveries"), "deliveries").await.len(),
        2
    );
}

#[tokio::test]
async fn a_budget_is_judged_later_if_that_fails_after_the_report() {
    let world = early_in_a_month().await;
    let receiver = subscribe(&world).await;
    let agent = world.agent_with(budget(1.0, "day")).await;
    let (_, claim) = claimed(&agent, json!({})).await;

    world.aws.fail_calls_with(Some("budget-notice"));
    spend(&claim, 1.0).await;
    let session = agent.session().await;
    assert_eq!(session.status().await, "queued");
    world.aws.fail_calls_with(None);

    world.advance_and_sweep(11).await;
    receiver.wait_for_type("budget.exceeded").await;
    assert_held(&session).await;
}

#[tokio::test]
async fn a_bad_budget_is_refused_and_a_good_one_is_audited() {
    let world = World::start().await;
    let agent = world.agent().await;
    for owner in [&world.admin, &agent.api] {
        owner.patch("", budget(0.0, "day")).await.refused(400, "budget.usd");
        owner.patch("", budget(1.0, "week")).await.refused(400, "period");
        owner.patch("", budget(5.0, "day")).await.ok();
        let latest = world.admin.get("/audit?limit=1").await.ok();
        latest["entries"][0].has(json!({ "details": budget(5.0, "day") }));
    }
}
