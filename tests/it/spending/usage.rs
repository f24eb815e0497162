use futures::future::join_all;
use reqwest::Method;

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn totals_are_exact_under_races_and_repeats_and_outlive_their_sessions() {
    let world = early_in_a_month().await;
    let agent = world.agent_with(json!({ "budget": { "usd": 3, "period": "day" } })).await;
    let all = join_all((0..10).map(|_| claimed(&agent, json!({})))).await;
    let usage = json!({ "inputTokens": 7, "costUsd": 0.1 });
    let batch = json!({ "number": 1, "activities": [{ "type": "progress", "usage": usage }] });
    let race = async |claim: &Claim| {
        let repeats = join_all((0..3).map(|_| claim.post("activity-batches", batch.clone())));
        let others = join_all((0..2).map(|_| report(claim, usage.clone())));
        let (repeats, _) = tokio::join!(repeats, others);
        assert!(repeats.iter().all(|reply| reply.status < 300));
    };
    join_all(all.iter().map(|(_, claim)| race(claim))).await;
    agent.session().await.get().await.has(json!({ "pendingReason": "budget" }));

    world.advance(100);
    for (session, claim) in &all {
        claim.complete().await;
        session.api.delete("").await.expect(204);
    }
    world.advance_and_sweep(60).await;
    let total = total(&world).await;
    total.has(json!({ "inputTokens": 210, "costUsd": 3.0 }));
    assert!(total["runSeconds"].as_f64().unwrap() >= 1000.0, "{total}");
}

#[tokio::test]
async fn usage_is_by_day_agent_and_user_and_texts_stay_text_in_csv() {
    let world = early_in_a_month().await;
    let name = "=HYPERLINK(\"x\"), a";
    let agent = world.agent_with(json!({ "name": name })).await;
    let user = world.member("@ana").await;
    let first = world.now().day();
    for creator in [&user, &world.key, &user] {
        let session = agent.as_user(creator).session().await;
        let claim = agent.worker().await.claim(&session).await;
        claim
            .post("complete", json!({ "usage": { "outputTokens": 5, "costUsd": 0.000_01 } }))
            .await
            .ok();
        world.advance(8 * 3600);
    }

    let lines = async |query: &str| {
        world.key.get(&format!("/usage?{query}")).await.ok()["usage"].as_array().unwrap().clone()
    };
    let all = lines("").await;
    assert_eq!(all.len(), 3);
    all[0].has(
        json!({ "day": first.to_string(), "agentId": agent.id, "agentName": name, "userId": null }),
    );
    all[1].has(json!({ "day": first.to_string(), "userId": "@ana", "outputTokens": 5 }));
    lines("groupBy=user").await[1]
        .has(json!({ "day": null, "agentId": null, "userId": "@ana", "outputTokens": 10 }));
    assert_eq!(lines(&format!("from={first}&to={first}")).await.len(), 2);

    let csv = world
        .key
        .request(Method::GET, "/usage?format=csv&groupBy=agent,user")
        .send()
        .await
        .unwrap();
    assert_eq!(csv.headers()["content-type"], "text/csv; charset=utf-8");
    let csv = csv.text().await.unwrap();
    let expected =
        format!(",{},\"'=HYPERLINK(\"\"x\"\"), a\",'@ana,0,10,0,0,0.00002,0,0,", agent.id);
    assert!(
        csv.starts_with("day,agentId,") && csv.lines().any(|line| line.starts_with(&expected)),
        "{csv}"
    );

    for (query, cause) in [
        ("from=yesterday", "from must be a day"),
        ("from=2030-01-02&to=2030-01-01", "is after"),
        ("from=2020-01-01", "number of days"),
        ("groupBy=model", "groupBy"),
    ] {
        world.key.get(&format!("/usage?{query}")).await.refused(400, cause);
    }
}
