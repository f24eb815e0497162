//! The connection, its webhook and its tokens.

use super::*;

#[tokio::test]
async fn a_bad_app_is_refused_with_its_cause_and_the_good_one_stays() {
    let Team { world, github, agent, .. } = &Team::connect().await;
    let good = app(&github.url, agent);
    let cases = [
        (json!({ "appId": "Iv1.abc" }), 400, "appId"),
        (json!({ "privateKey": KEY[..900] }), 400, "privateKey"),
        (json!({ "webhookSecret": " " }), 400, "webhookSecret"),
        (
            json!({ "apiUrl": "https://10.0.0.1/api/v3" }),
            400,
            "apiUrl must point at a public address",
        ),
        (json!({ "repositories": { "acme/../x": agent.id } }), 400, "owner/name"),
        (json!({ "repositories": { "acme/app": agent.id, "Acme/App": agent.id } }), 400, "twice"),
        (json!({ "repositories": { "acme/app": format!("agt_{:032}", 0) } }), 404, "acme/app"),
        (
            json!({ "apiUrl": format!("{}/wrong", github.url) }),
            422,
            "check appId, privateKey and apiUrl",
        ),
    ];
    for (fields, status, cause) in cases {
        world.admin.put("/github", merged(good.clone(), fields)).await.refused(status, cause);
    }
    let shown = world.admin.get("/github").await.ok();
    shown.has(json!({ "appId": 7, "slug": "fixer", "apiUrl": github.url }));
    assert!(!shown.to_string().contains("Secret") && !shown.to_string().contains("KEY"));

    for key in [KEY.replace('\n', "\\n"), format!("\u{feff}  {}", KEY.replace('\n', " \r\n  "))] {
        world
            .admin
            .put("/github", merged(good.clone(), json!({ "privateKey": key, "appId": "7" })))
            .await
            .ok();
    }
}

#[tokio::test]
async fn a_delivery_needs_its_signature_and_counts_once() {
    let team = Team::connect().await;
    let published = "sha256=757107ea0eb2509fc211221cce984b8a37570b6d7586c22c46f4379c8b043e17";
    let signed = team.hook.header("x-hub-signature-256", published);
    signed.post_bytes("", "Hello, World!").await.refused(400, "not an event");
    signed.post_bytes("", "Hello, World?").await.expect(401);
    team.hook.post_bytes("", "{}").await.expect(401);

    let first = futures::future::join_all((0..16).map(|n| team.label(n / 2))).await;
    assert_eq!(first.iter().filter(|queued| **queued).count(), 8);
    team.until("the status comment", 0, || team.says("Queued")).await;
    let [first] = &team.sessions().await[..] else { panic!("one issue has one live session") };
    let first = team.agent.existing(first);
    first.post("cancel").await.ok();
    let retries = futures::future::join_all((0..4).map(|_| first.post("retry"))).await;
    assert!(retries.iter().filter(|it| it.body["reason"] == "issue_has_session").count() >= 3);
    assert_eq!(team.sessions().await.len(), 2);

    team.world.admin.delete("/github").await.expect(204);
    team.deliver("ping", "{}").await.expect(401);
}

#[tokio::test]
async fn a_holder_gets_a_new_token_each_time_for_that_repository_s_contents_alone() {
    let team = Team::connect().await;
    let (session, claim) = team.claimed().await;
    let token = async |claim: &Claim| {
        claim.post("folder/open", json!({})).await.ok()["repositories"][0]["login"].id("token")
    };
    let first = token(&claim).await;
    assert_ne!(first, token(&claim).await);
    assert!(!format!("{} {}", claim.reply, session.get().await).contains("ghs_"));
    let child = claim.post("subagents", json!({ "name": "n", "prompt": "p" })).await.created();
    token(&team.agent.worker().await.claim(&team.agent.existing(&child.id("sessionId"))).await)
        .await;
    let mut scopes = team.github.calls("POST /app/installations/70");
    scopes.retain(|scope| scope.get("permissions").is_some());
    let scope = |level| json!({ "repositories": ["app"], "permissions": { "contents": level } });
    assert_eq!(scopes, [scope("write"), scope("write"), scope("read")]);

    team.github.state().trouble = Some(("", 502, Vec::new()));
    claim.post("folder/open", json!({})).await.expect(503);
    team.github.state().trouble = Some(("", 404, Vec::new()));
    claim.post("folder/open", json!({})).await.refused(422, "not installed on acme/app");
    team.world.admin.patch("/github", json!({ "repositories": { "ACME/app": null } })).await.ok();
    claim.post("folder/open", json!({})).await.refused(422, "no longer serves");
}

#[tokio::test]
async fn a_pull_request_is_for_one_connected_repository_on_github_s_own_host() {
    let team = Team::connect().await;
    let url = format!("{}/Acme/App.git", team.github.url);
    let wanted = |url: &str| json!({ "url": url, "pullRequest": true });
    let cases = [
        (json!([wanted("https://elsewhere.invalid/acme/app.git")]), "that the GitHub App serves"),
        (json!([wanted(&url.replace("App", "other"))]), "that the GitHub App serves"),
        (json!([merged(wanted(&url), json!({ "push": false }))]), "needs a push"),
        (
            json!([wanted(&url), merged(wanted(&url), json!({ "path": "b" }))]),
            "one repository only",
        ),
    ];
    for (repositories, cause) in cases {
        let new = json!({ "prompt": "p", "repositories": repositories });
        team.agent.api.post("/sessions", new).await.refused(400, cause);
    }

    let agent = team.world.agent_with(json!({ "repositories": [wanted(&url)] })).await;
    agent
        .api
        .post("/sessions", json!({ "prompt": "p", "executionMode": "local" }))
        .await
        .refused(400, "local");
    let session = agent.session().await;
    let claim = agent.worker().await.claim(&session).await;
    claim.post("folder/checkouts", json!({ "path": ".", "base": BASE })).await.expect(204);
    push_and_complete(&claim).await;
    team.until("the pull request", 0, || team.says("Pull request #2")).await;
    session
        .get()
        .await
        .has(json!({ "status": "complete", "pullRequest": { "number": 2, "state": "open" } }));

    team.world.admin.delete("/github").await.expect(204);
    let new = json!({ "prompt": "p", "repositories": [wanted(&url)] });
    agent.api.post("/sessions", new).await.refused(400, "github connect");
}
