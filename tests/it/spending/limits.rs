use super::*;

async fn is_stopping(claim: &Claim) -> bool {
    claim.renew().await.ok()["stopRequested"] == true
}

#[tokio::test]
async fn a_cost_limit_stops_the_run_and_keeps_its_result() {
    let world = World::start().await;
    let agent = world.agent_with(json!({ "limits": { "costUsd": 0.8 } })).await;
    let (session, claim) = claimed(&agent, json!({ "conversation": true })).await;
    spend(&claim, 0.1).await;
    assert!(!is_stopping(&claim).await);
    // As floats, these two come to less than 0.8.
    spend(&claim, 0.7).await;
    assert!(is_stopping(&claim).await);

    let ended = claim.post("complete", json!({ "result": "Half of it" })).await.ok();
    ended.has(json!({ "result": "Half of it", "lastRun": { "yieldReason": "budget_exceeded" } }));
    assert!(ended.id("errorMessage").contains("cost limit"));
    session.say("Go on").await.ok().has(json!({ "status": "idle", "lastRun": { "number": 2 } }));

    for bad in [0.0, -1.0, 1e10] {
        let body = json!({ "prompt": "p", "limits": { "costUsd": bad } });
        agent.api.post("/sessions", body).await.refused(400, "limits.costUsd");
    }
}

#[tokio::test]
async fn a_subagent_s_cost_counts_once_against_its_ancestors_and_once_in_the_ledger() {
    let world = early_in_a_month().await;
    let agent = world.agent().await;
    let worker = agent.worker().await;
    let spawn = async |parent: &Claim| {
        let made = parent.post("subagents", json!({ "name": "a", "prompt": "p" })).await.created();
        worker.claim(&agent.existing(&made.id("sessionId"))).await
    };
    let (_, root) = claimed(&agent, json!({ "limits": { "costUsd": 1 } })).await;
    spend(&root, 0.25).await;
    let child = spawn(&root).await;
    child.reply["session"].has(json!({ "limits": { "costUsd": 0.75 } }));
    let grandchild = spawn(&child).await;

    spend(&grandchild, 0.5).await;
    world.advance_and_sweep(11).await;
    assert!(!is_stopping(&root).await);
    spend(&child, 0.25).await;
    assert!(is_stopping(&root).await);
    total(&world).await.has(json!({ "costUsd": 1.0 }));
}

#[tokio::test]
async fn tokens_are_priced_by_their_model_until_the_run_reports_a_cost() {
    let world = early_in_a_month().await;
    let prices = json!({ "big": { "input": 3, "output": 15, "cacheRead": 0.3 }, "*": { "input": 1, "output": 1 } });
    world.admin.patch("", json!({ "prices": prices })).await.ok();
    let million = 1_000_000;
    let tokens = json!({ "inputTokens": million, "outputTokens": million, "cacheReadTokens": million, "cacheCreationTokens": million });

    let (_, other) = claimed(&world.agent().await, json!({ "limits": { "costUsd": 4 } })).await;
    report(&other, tokens.clone()).await;
    assert!(is_stopping(&other).await);

    let (session, claim) =
        claimed(&world.agent_with(json!({ "model": "big" })).await, json!({})).await;
    report(&claim, tokens.clone()).await;
    session.get().await.has(json!({ "estimatedCostUsd": 21.3, "usage": { "costUsd": null } }));
    total(&world).await.has(json!({ "costUsd": 25.3, "estimatedCostUsd": 25.3 }));

    spend(&claim, 20.0).await;
    report(&claim, tokens).await;
    session.get().await.has(json!({ "estimatedCostUsd": null, "usage": { "costUsd": 20.0 } }));
    total(&world)
        .await
        .has(json!({ "costUsd": 24.0, "estimatedCostUsd": 4.0, "unpricedTokens": 0 }));

    let negative = json!({ "prices": { "big": { "input": -1, "output": 1 } } });
    world.admin.patch("", negative).await.refused(400, "a price of big");
}

#[tokio::test]
async fn what_cannot_be_counted_is_said() {
    let world = early_in_a_month().await;
    let capped = world.agent_with(json!({ "budget": { "usd": 1, "period": "day" } })).await;
    let (session, claim) = claimed(&capped, json!({})).await;
    for _ in 0..2 {
        report(&claim, json!({ "inputTokens": 50 })).await;
    }
    assert_eq!(warnings(&session).await, ["prices"]);
    total(&world).await.has(json!({ "costUsd": 0.0, "unpricedTokens": 100 }));

    let (silent, claim) = claimed(&capped, json!({ "limits": { "costUsd": 1 } })).await;
    claim.post("complete", json!({ "result": "Done" })).await.ok();
    assert_eq!(warnings(&silent).await, ["limits.costUsd"]);
}

#[tokio::test]
async fn an_estimate_outlasts_a_zero_cost_new_prices_and_the_next_attempt() {
    let world = early_in_a_month().await;
    let price = |usd: u32| json!({ "prices": { "*": { "input": usd, "output": usd } } });
    let tokens = json!({ "inputTokens": 1_000_000, "costUsd": 0 });
    let agent = world.agent().await;
    let (session, claim) = claimed(&agent, json!({})).await;
    for usd in [3, 1] {
        world.admin.patch("", price(usd)).await.ok();
        report(&claim, tokens.clone()).await;
    }
    claim.release().await;
    spend(&agent.worker().await.claim(&session).await, 0.01).await;
    total(&world).await.has(json!({ "costUsd": 4.01, "estimatedCostUsd": 4.0 }));
}

#[tokio::test]
async fn a_parent_is_charged_its_child_s_cost_and_not_the_estimate_that_it_replaced() {
    let world = World::start().await;
    world.admin.patch("", json!({ "prices": { "*": { "input": 9, "output": 9 } } })).await.ok();
    let agent = world.agent().await;
    let (_, parent) = claimed(&agent, json!({ "limits": { "costUsd": 10 } })).await;
    let made = parent.post("subagents", json!({ "name": "a", "prompt": "p" })).await.created();
    let child = agent.worker().await.claim(&agent.existing(&made.id("sessionId"))).await;
    report(&child, json!({ "inputTokens": 1_000_000 })).await;
    spend(&child, 1.0).await;

    spend(&parent, 8.0).await;
    assert!(!is_stopping(&parent).await);
    spend(&parent, 1.0).await;
    assert!(is_stopping(&parent).await);
}

#[tokio::test]
async fn a_harness_s_model_is_priced() {
    let world = World::start().await;
    let v1 = crate::config_api::v1(&world);
    let model = v1.post("/models", json!({ "model_id": "p/big" })).await.created();
    let harness = json!({ "name": "h", "system_prompt": "Help", "default_model_id": model["id"] });
    let harness = v1.post("/harnesses", harness).await.created();
    let agent = world.agent_with(json!({ "harnessId": harness["id"] })).await;
    let (session, claim) = claimed(&agent, json!({})).await;
    let prices = json!({ claim.reply["config"].id("model"): { "input": 2, "output": 2 } });
    world.admin.patch("", json!({ "prices": prices })).await.ok();
    report(&claim, json!({ "inputTokens": 1_000_000 })).await;
    session.get().await.has(json!({ "estimatedCostUsd": 2.0 }));
}
