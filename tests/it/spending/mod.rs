//! Cost limits, prices, budgets and the ledger.

mod budgets;
mod limits;
mod usage;

use crate::harness::*;

async fn report(claim: &Claim, usage: Value) {
    claim.post("activities", json!({ "type": "progress", "usage": usage })).await.created();
}

async fn spend(claim: &Claim, usd: f64) {
    report(claim, json!({ "costUsd": usd })).await;
}

async fn claimed(agent: &Agent, fields: Value) -> (Session, Claim) {
    let session = agent.session_with(fields).await;
    let claim = agent.worker().await.claim(&session).await;
    (session, claim)
}

async fn warnings(session: &Session) -> Vec<String> {
    let events = session.events().await.into_iter();
    events.filter(|it| it["type"] == "warning").map(|it| it["data"].id("field")).collect()
}

async fn total(world: &World) -> Value {
    world.admin.get("/usage").await.ok()["total"].clone()
}

/// A world at noon on the second of a month, so that no test meets the turn of a period by chance.
async fn early_in_a_month() -> World {
    let world = World::start().await;
    let next = leasehold_domain::spending::Period::Month.end(world.now());
    world.advance(next.since(world.now()).as_secs() + 36 * 3600);
    world
}
