//! A worker of the Work API. It runs the agent itself, and answers in the session's events.

use std::rc::Rc;

use rand::{RngExt, rngs::StdRng};
use serde_json::{Value, json};

use crate::{
    history::{Tenure, canonical},
    scene::{Api, Json, Scene, granted},
};

pub async fn run(scene: Rc<Scene>, number: usize) {
    let api =
        scene.root.using(&scene.environment_key).with("worker-id", &format!("worker-{number}"));
    let api = api.at("/api/v1/cloud");
    let work = api.at(&format!("/environments/{}/work", scene.environment));
    let (random, mut paused) = (&mut scene.random(), Vec::new());
    while scene.beat().await {
        let tenure = match scene.resume(&mut paused, random) {
            None => take(&scene, &api, &work).await,
            resumed => resumed,
        };
        if let Some(tenure) = tenure
            && !serve(&scene, &api, &work, tenure, random).await
        {
            paused.push(tenure);
        }
    }
}

async fn take(scene: &Scene, api: &Api, work: &Api) -> Option<usize> {
    let item = granted(work.get("/poll").await)?;
    let (id, session) = (item["id"].as_str()?, canonical(&item["data"].text("id")));
    granted(work.post(&format!("/{id}/ack"), Value::Null).await)?;
    let tenure = scene.history.borrow_mut().begin_tenure(session.clone(), id.into(), &Value::Null);
    let mut next = String::new();
    loop {
        let page =
            api.read(&format!("/sessions/{session}/events?types=user.message{next}")).await?;
        scene.history.borrow_mut().hear(&page["data"].to_string());
        let Some(cursor) = page["next_page"].as_str() else { return Some(tenure) };
        next = format!("&page={cursor}");
    }
}

/// False if it walks away.
async fn serve(scene: &Scene, api: &Api, work: &Api, tenure: usize, random: &mut StdRng) -> bool {
    let Tenure { session, claim, .. } = scene.history.borrow().tenures[tenure].clone();
    let item = work.at(&format!("/{claim}"));
    for _ in 0..random.random_range(1..3) {
        let told = item.post("/heartbeat?desired_ttl_seconds=20", Value::Null).await;
        scene.history.borrow_mut().wrote(Some(tenure), told.as_ref());
        scene.beat().await;
    }
    if scene.dares(random, 0.2) {
        return false;
    }
    let tokens = random.random_range(1..100);
    let events = json!([
        { "type": "span.model_request_end", "model_usage": { "input_tokens": tokens } },
        { "type": "session.status_idle" },
    ]);
    let told = api.post(&format!("/sessions/{session}/events"), json!({ "events": events })).await;
    scene.history.borrow_mut().spent(&session, tokens, told.as_ref());
    item.post("/stop", json!({ "force": true })).await;
    true
}
