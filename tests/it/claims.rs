//! Exclusivity: one holder at a time, and nothing from a former one.

use futures::{StreamExt, future::join_all, stream};

use crate::harness::*;

#[tokio::test(flavor = "multi_thread")]
async fn of_100_concurrent_claims_exactly_one_wins() {
    let world = World::start().await;
    let agent = world.agent().await;
    let (session, workers) =
        (agent.session().await, join_all((0..100).map(|_| agent.worker())).await);

    let replies =
        join_all(workers.iter().map(|worker| worker.try_claim(&session, json!({})))).await;

    let count = |status| replies.iter().filter(|reply| reply.status == status).count();
    assert_eq!((count(200), count(409)), (1, 99));
    assert_eq!(session.event_types().await, ["session.created", "run.started"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn thirty_two_workers_drain_1000_sessions_and_run_each_once() {
    let world = World::start().await;
    let agent = world.agent().await;
    let mut queued: Vec<_> = stream::iter(0..1000)
        .map(|_| agent.session())
        .buffered(8)
        .map(|session| session.id)
        .collect()
        .await;

    let drain = async |worker: Worker| {
        let mut ran = Vec::new();
        while let Some(claim) = worker.next().await {
            claim.complete().await.has(json!({ "status": "complete", "fence": 1 }));
            ran.push(claim.session);
        }
        ran
    };
    let workers = join_all((0..32).map(|_| agent.worker())).await;
    let mut ran = join_all(workers.into_iter().map(drain)).await.concat();

    ran.sort();
    queued.sort();
    assert_eq!(ran, queued);
}

async fn assert_every_write_is_refused(session: &Session, claim: &Claim, reason: &str) {
    let before = (session.get().await, session.events().await);
    claim.renew().await.conflict(reason);
    claim.api.patch("", claim.body(json!({ "plan": "mine" }))).await.conflict(reason);
    claim.post("activities", json!({ "type": "awaiting_input" })).await.conflict(reason);
    claim.post("complete", json!({ "result": "mine" })).await.conflict(reason);
    claim.post("fail", json!({ "errorMessage": "mine" })).await.conflict(reason);
    claim.post("release", json!({})).await.conflict(reason);
    claim.post("credential", json!({})).await.conflict(reason);
    assert_eq!((session.get().await, session.events().await), before);
}

#[tokio::test]
async fn a_former_holder_changes_nothing_and_is_told_why() {
    let world = World::start().await;
    let agent = world.agent().await;
    let (session, first, second) =
        (agent.session().await, agent.worker().await, agent.worker().await);

    let expired = first.claim_for(&session, 60).await;
    world.advance(61);
    expired.renew().await.conflict("claim_expired");
    assert_every_write_is_refused(&session, &expired, "claim_expired").await;

    let released = second.claim(&session).await;
    assert_eq!((&expired.reply["fence"], &released.reply["fence"]), (&json!(1), &json!(2)));
    assert_every_write_is_refused(&session, &expired, "claim_replaced").await;

    released.release().await;
    assert_every_write_is_refused(&session, &released, "claim_released").await;

    let cancelled = first.claim(&session).await;
    session.post("cancel").await.ok();
    assert_every_write_is_refused(&session, &cancelled, "claim_cancelled").await;
}

#[tokio::test]
async fn the_live_claim_id_is_no_use_to_another_worker() {
    let world = World::start().await;
    let agent = world.agent().await;
    let (session, holder, other) =
        (agent.session().await, agent.worker().await, agent.worker().await);
    let claim = holder.claim(&session).await;

    let stolen = Claim { api: other.api.at(&format!("/sessions/{}", session.id)), ..claim.clone() };
    assert_every_write_is_refused(&session, &stolen, "claim_not_held").await;
    let impostor =
        Claim { api: claim.api.using(world.member("mallory").await.token()), ..claim.clone() };
    impostor.renew().await.expect(403);
    holder.try_claim(&session, json!({})).await.conflict("already_claimed");
    claim.api.post("/complete", json!({})).await.refused(400, "claimId");
    claim.api.post("/complete", json!({ "claimId": "made-up" })).await.conflict("claim_not_held");
}

#[tokio::test]
async fn a_worker_must_match_the_session_s_agent_mode_and_sandbox() {
    let world = World::start().await;
    let (agent, other_agent) = (world.agent().await, world.agent().await);
    let (cloud, local) =
        (agent.session().await, agent.session_with(json!({ "executionMode": "local" })).await);
    let (cloud_worker, local_worker) =
        (agent.worker().await, agent.worker_with(json!({ "executionMode": "local" })).await);

    other_agent.worker().await.try_claim(&cloud, json!({})).await.expect(404);
    local_worker.try_claim(&cloud, json!({})).await.conflict("worker_not_eligible");
    cloud_worker.try_claim(&local, json!({})).await.conflict("worker_not_eligible");
    assert_eq!(
        (cloud_worker.poll().await, local_worker.poll().await),
        (vec![cloud.id.clone()], vec![local.id])
    );

    agent.api.patch("", json!({ "requireSandbox": true })).await.ok();
    cloud_worker.try_claim(&cloud, json!({})).await.conflict("sandbox_required");
    cloud_worker.api.post("/claims", json!({})).await.conflict("sandbox_required");
    agent.worker_with(json!({ "runtimeConfig": { "sandboxed": true } })).await.claim(&cloud).await;
}

#[tokio::test]
async fn a_renewal_extends_the_lease_and_never_shortens_it() {
    let world = World::start().await;
    let agent = world.agent().await;
    let session = agent.session().await;
    let claim = agent.worker().await.claim(&session).await;
    claim.reply.has(json!({ "leaseSeconds": 900, "validForSeconds": 900 }));

    let short = claim.post("renew", json!({ "leaseSeconds": 5 })).await.ok();
    short.has(json!({ "leaseExpiresAt": claim.reply["leaseExpiresAt"], "stopRequested": false, "head": 2 }));
    for _ in 0..3 {
        world.advance_and_sweep(800).await;
        claim.renew().await.ok().has(json!({ "validForSeconds": 900 }));
    }
    claim
        .post("renew", json!({ "leaseSeconds": 2000 }))
        .await
        .ok()
        .has(json!({ "validForSeconds": 2000 }));
    world.advance_and_sweep(1950).await;
    session.get().await.has(json!({ "status": "active", "attempts": 0 }));
    world.advance(51);
    session.get().await.has(json!({ "status": "stale", "attempts": 1, "activeClaimId": null }));
}

/// If it did, whoever had read that version could undo the write that came between.
#[tokio::test]
async fn the_version_of_a_renewal_whose_reply_is_lost_does_not_come_back() {
    let world = World::start().await;
    let agent = world.agent().await;
    let claim = agent.worker().await.claim(&agent.session().await).await;
    world.advance(1);
    world.aws.watch();

    world.aws.overtake_once();
    claim.renew().await.ok();

    let calls = world.aws.calls("renew");
    let first = &calls.iter().find(|call| call.operation == "UpdateItem").unwrap().request;
    let stored = world.aws.table("GetItem", json!({ "Key": first["Key"] })).await;
    assert_ne!(stored["Item"]["v"]["S"], first["ExpressionAttributeValues"][":version"]["S"]);
}

#[tokio::test]
async fn silence_makes_a_worker_and_its_sessions_stale() {
    let world = World::start().await;
    let agent = world.agent().await;
    let (session, worker) = (agent.session().await, agent.worker().await);
    worker.api.post("/heartbeat", json!({})).await.ok();
    worker.claim(&session).await.reply.has(json!({ "leaseSeconds": 900, "validForSeconds": 180 }));

    world.advance(170);
    worker.api.post("/heartbeat", json!({})).await.ok().has(json!({ "status": "online" }));
    world.advance_and_sweep(170).await;
    assert_eq!(session.status().await, "active");

    world.advance(11);
    worker.api.get("").await.ok().has(json!({ "status": "stale" }));
    assert_eq!(session.status().await, "stale");
    worker.api.post("/heartbeat", json!({})).await.ok().has(json!({ "status": "online" }));
}

#[tokio::test]
async fn renewing_one_claim_is_a_sign_of_life_for_all() {
    let world = World::start().await;
    let agent = world.agent().await;
    let (renewed, other, worker) =
        (agent.session().await, agent.session().await, agent.worker().await);
    worker.api.post("/heartbeat", json!({})).await.ok();
    let (claim, _) = (worker.claim(&renewed).await, worker.claim(&other).await);

    for _ in 0..4 {
        world.advance_and_sweep(120).await;
        claim.renew().await.ok().has(json!({ "validForSeconds": 180 }));
    }
    worker.api.get("").await.ok().has(json!({ "status": "online" }));
    assert_eq!(other.status().await, "active");
}

#[tokio::test]
async fn a_heartbeat_extends_no_lease_and_breaks_no_promise() {
    let world = World::start().await;
    let agent = world.agent().await;
    let (session, worker) = (agent.session().await, agent.worker().await);
    worker.claim_for(&session, 600).await.reply.has(json!({ "validForSeconds": 600 }));
    worker.api.post("/heartbeat", json!({})).await.ok();

    world.advance_and_sweep(590).await;
    assert_eq!(session.status().await, "active");
    worker.api.post("/heartbeat", json!({})).await.ok();
    world.advance(11);
    assert_eq!(session.status().await, "stale");
}

#[tokio::test]
async fn deleting_a_worker_releases_its_claims() {
    let world = World::start().await;
    let agent = world.agent().await;
    let (session, worker) = (agent.session().await, agent.worker().await);
    let claim = worker.claim(&session).await;

    worker.api.delete("").await.expect(204);
    session.get().await.has(json!({ "status": "queued", "attempts": 0 }));
    claim.renew().await.expect(404);
    assert!(agent.api.all("/workers", "workers").await.is_empty());
    world.advance_and_sweep(11).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_writes_by_the_holder_all_land_and_leave_no_gap() {
    let world = World::start().await;
    let agent = world.agent().await;
    let session = agent.session().await;
    let claim = agent.worker().await.claim(&session).await;

    let renewals = join_all((0..20).map(async |_| claim.renew().await.ok()));
    tokio::join!(join_all((0..20).map(|_| claim.activity("progress"))), renewals);
    assert_eq!(session.events().await.len(), 22);
}
