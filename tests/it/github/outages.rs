//! GitHub down, GitHub saying "slow down", and deliveries that never came.

use super::*;

#[tokio::test]
async fn days_of_outage_and_lost_messages_delay_the_pull_request_and_lose_nothing() {
    let team = Team::connect().await;
    let (session, claim) = team.claimed().await;
    team.github.state().trouble = Some(("", 503, Vec::new()));
    push_and_complete(&claim).await;
    let start = team.world.now();
    let has_lasted = || team.world.now().since(start).as_secs() > 5 * 86_400;
    team.until("five days", 7200, || has_lasted() && team.github.calls("GET R").len() > 20).await;
    let admin = team.world.admin.using(&team.world.token("admin"));
    assert!(admin.get("/github").await.ok().id("lastError").contains("503"));

    team.github.state().trouble = None;
    team.until("the pull request", 20, || team.says("Ready for review")).await;
    assert_eq!(team.github.calls("POST R/pulls").len(), 1);
    assert_eq!(team.github.calls("POST R/issues").len(), 1);
    let session = session.api.using(team.world.key.token()).get("").await.ok();
    assert_eq!(session["pullRequest"]["number"], 2);
}

#[tokio::test]
async fn no_call_is_made_while_a_rate_limit_is_in_force() {
    for kind in ["primary", "secondary", "unnamed"] {
        let team = Team::connect().await;
        let (_, claim) = team.claimed().await;
        let reset = (team.world.now().seconds() + 600).to_string();
        let (status, headers, seconds) = match kind {
            "primary" => (
                403,
                vec![("x-ratelimit-remaining", "0".into()), ("x-ratelimit-reset", reset)],
                600,
            ),
            "secondary" => (403, vec![("retry-after", "300".into())], 300),
            _ => (429, Vec::new(), 60),
        };
        let start = team.world.now();
        team.github.state().trouble = Some(("GET R/pulls", status, headers));
        push_and_complete(&claim).await;
        team.until("the limit", 0, || !team.github.calls("GET R/pulls").is_empty()).await;
        team.github.state().trouble = None;
        team.until("the pull request", 5, || team.github.calls("GET R/pulls").len() > 1).await;
        assert!(team.world.now().since(start).as_secs() + 1 >= seconds, "{kind}");
        team.until("the status comment", 5, || team.says("Ready for review")).await;
    }
}

#[tokio::test]
async fn a_refused_pull_request_is_told_of_and_tried_again_after_the_next_run() {
    let team = Team::connect().await;
    let (session, claim) = team.claimed().await;
    team.github.state().trouble = Some(("POST R/pulls", 403, Vec::new()));
    push_and_complete(&claim).await;
    team.until("the refusal", 0, || team.says("No pull request could be opened")).await;
    assert!(team.says("answers:\n\ndone"));
    assert!(session.event_types().await.contains(&"pull_request.refused".into()));

    team.github.state().trouble = None;
    session.say("Again.").await.ok();
    team.agent.worker().await.claim(&session).await.complete().await;
    team.until("the pull request", 0, || team.says("Pull request #2")).await;
}

#[tokio::test]
async fn progress_is_shown_in_few_edits_and_the_end_at_once() {
    let team = Team::connect().await;
    let (_, claim) = team.claimed().await;
    for n in 0..100 {
        claim
            .post("activities", json!({ "type": "progress", "message": format!("Step {n}") }))
            .await
            .created();
    }
    team.until("the last step", 1, || team.says("Step 99")).await;
    assert!(team.github.calls("PATCH").len() < 10);
    claim.activity("progress").await;
    claim.post("fail", json!({ "errorMessage": "It broke, @ada\nsecret output" })).await.ok();
    team.until("the failure", 0, || team.says("**Failed.**")).await;
    assert!(team.says("It broke") && !team.says("secret output") && !team.says("@ada"));
}

#[tokio::test]
async fn missed_deliveries_are_asked_for_until_they_arrive() {
    let team = Team::connect().await;
    let list = |id: u64, guid: &str, status: u16, event: &str| {
        let is_again = team.github.state().deliveries.iter().any(|it| it["guid"] == guid);
        let attempt = json!({
            "id": id, "guid": guid, "status_code": status, "event": event, "action": "labeled",
            "delivered_at": team.world.now(), "redelivery": is_again,
        });
        team.github.state().deliveries.insert(0, attempt);
    };
    let asked = |id: u64| team.github.calls(&format!("POST /app/hook/deliveries/{id}/")).len();
    let large = 1 << 60;
    list(1, "mended", 502, "issues");
    list(2, "mended", 200, "issues");
    list(large, "missed", 0, "issues");
    list(4, "of no concern", 502, "discussion");
    list(5, "too large", 413, "issues");
    (6..60).for_each(|id| list(id, &id.to_string(), 200, "issues"));
    team.until("the first request", 10, || asked(large) == 1).await;

    list(60, "missed", 401, "issues");
    team.until("the second", 10, || asked(60) == 1).await;
    list(61, "missed", 200, "issues");
    let passes = team.github.calls("GET /app/hook").len();
    team.until("more passes", 60, || team.github.calls("GET /app/hook").len() > passes + 100).await;
    assert_eq!(team.github.calls("POST /app/hook").len(), 2);
}

#[tokio::test]
async fn an_answer_waits_while_the_installation_is_suspended_or_gone() {
    for status in [401, 403, 404] {
        let team = Team::connect().await;
        let (_, claim) = team.claimed().await;
        team.github.state().trouble = Some(("", status, Vec::new()));
        claim.complete().await;
        team.until("some tries", 2, || team.github.calls("GET R/installation").len() > 3).await;
        team.github.state().trouble = None;
        team.until("the answer", 5, || team.says("answers:\n\ndone")).await;
    }
}
