//! How long keys and client tokens last, and when a key was last used.

use leasehold_domain::time::Timestamp;

use crate::{audit, harness::*};

async fn client_token(session: &Client) -> Client {
    session.using(&session.post("/client-tokens", json!({})).await.created().id("token"))
}

#[tokio::test]
async fn a_key_of_any_kind_expires_with_its_tokens_and_stays_listed() {
    let world = World::start().await;
    let agent = world.agent().await;
    let pool = Pool::new(&world, json!({}), json!({})).await;
    let session =
        format!("/v3/sessions/{}", agent.session_with(json!({ "conversation": true })).await.id);
    let terms = json!({ "name": "brief", "expiresAt": world.in_seconds(60) });
    let mut users = Vec::new();
    for (keys, path) in [
        ("/api-keys".into(), session),
        (format!("/agents/{}/keys", agent.id), format!("/v1/channels/{}/sessions", agent.id)),
        (
            format!("/environments/{}/keys", pool.id),
            format!("/work/v1/environments/{}/work/stats", pool.id),
        ),
    ] {
        let past = json!({ "name": "n", "expiresAt": "2020-01-01T00:00:00Z" });
        world.admin.post(&keys, past).await.refused(400, "expiresAt");
        let key = world.admin.post(&keys, terms.clone()).await.created();
        users.push(world.root().using(&key.id("key")).at(&path));
    }
    users.push(client_token(&users[0]).await.at("/events"));

    // The second look is at a key that this process still trusts.
    world.advance(57);
    for user in &users {
        user.get("").await.ok();
    }
    world.advance(3);
    for user in &users {
        user.get("").await.refused(401, "has expired");
    }
    world.admin.all("/api-keys", "apiKeys").await.pop().unwrap().has(terms);
}

#[tokio::test]
async fn a_key_shows_its_last_use_and_a_wrong_secret_is_no_use() {
    let world = World::start().await;
    let made = world.admin.post("/api-keys", json!({ "name": "ci" })).await.created();
    let key = world.admin.using(&made.id("key"));
    let last_use = async || {
        let listed = world.admin.all("/api-keys", "apiKeys").await.pop().unwrap();
        listed["lastUsedAt"].as_str().map(|at| at.parse::<Timestamp>().unwrap())
    };
    key.using(&format!("{}{}", &key.token()[..68], "0".repeat(48))).get("").await.expect(401);
    assert_eq!(last_use().await, None);

    key.get("").await.ok();
    let first = last_use().await.unwrap();
    world.advance(60);
    key.get("").await.ok();
    assert_eq!(last_use().await, Some(first));
    world.advance(240);
    key.get("").await.ok();
    assert!(last_use().await.unwrap().since(first).as_secs() >= 300);
}

#[tokio::test]
async fn revoking_ends_a_session_s_client_tokens_and_no_later_one() {
    let world = World::start().await;
    let agent = world.agent().await;
    let v3 = |id: &str| world.root().using(world.key.token()).at(&format!("/v3/sessions/{id}"));
    let id = agent.session().await.id;
    let (session, other) = (v3(&id), v3(&agent.session().await.id));
    let bystander = client_token(&other).await;

    for _ in 0..2 {
        let token = client_token(&session).await;
        token.delete("/client-tokens").await.expect(401);
        token.get("/events").await.ok();
        session.delete("/client-tokens").await.expect(204);
        token.get("/events").await.refused(401, "revoked");
        token.post("/messages", json!({ "text": "Late" })).await.refused(401, "revoked");
    }
    bystander.get("/events").await.ok();
    assert_eq!(audit::actions(&world, &id).await, ["client_tokens_revoked"; 2]);
}
