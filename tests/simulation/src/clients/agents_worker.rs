//! A worker of the Agents API that keeps running. The first waits on the doorbell, and the others poll.

use std::rc::Rc;

use futures::StreamExt;
use rand::{RngExt, rngs::StdRng};
use serde_json::{Value, json};
use tokio::{net::TcpStream, time::timeout};
use tokio_tungstenite::{WebSocketStream, client_async, tungstenite::client::IntoClientRequest};

use super::holder::{Holder, terms};
use crate::{
    journal,
    outside::URL,
    scene::{Api, BEAT, Json, Scene, granted},
};

type Bell = WebSocketStream<TcpStream>;

pub async fn run(scene: Rc<Scene>, number: usize) {
    let agent = scene.admin.at(&format!("/agents/{}", scene.agents.own));
    let worker = agent.at(&format!("/workers/{}", scene.workers[number]));
    let (random, mut paused, mut bell) = (&mut scene.random(), Vec::new(), None);
    while scene.beat().await {
        let holder = match scene.resume(&mut paused, random) {
            Some(holder) => holder,
            None => {
                if number == 0 {
                    bell = wait(&scene, &worker, bell).await;
                }
                let Some(claim) = claim(&worker, random).await else { continue };
                Holder::begin(&scene, &agent, claim).await
            }
        };
        paused.extend(holder.work(&scene, random).await);
    }
}

async fn claim(worker: &Api, random: &mut StdRng) -> Option<Value> {
    let path = match random.random_bool(0.5) {
        true => "/claims".into(),
        false => {
            let polled = granted(worker.get("/sessions").await)?;
            format!("/sessions/{}/claim", polled["sessions"][0]["sessionId"].as_str()?)
        }
    };
    let told = match random.random_bool(0.7) {
        true => worker.insist(&path, terms()).await,
        false => worker.post(&path, terms()).await,
    };
    told.filter(|told| told.status == 200).map(|told| told.body)
}

/// Until there is work, or a ring, or it is time to look anyway. Returns a connection that is open.
async fn wait(scene: &Scene, worker: &Api, bell: Option<Bell>) -> Option<Bell> {
    let beat = granted(worker.post("/heartbeat", json!({})).await);
    let mut bell = match bell {
        Some(bell) => bell,
        None => {
            let mut request = beat?.text("doorbellUrl").into_client_request().unwrap();
            let token = format!("Bearer {}", scene.stack.ready.user_token);
            request.headers_mut().insert("authorization", token.parse().unwrap());
            let socket = TcpStream::connect(URL.trim_start_matches("http://")).await.unwrap();
            client_async(request, socket).await.ok()?.0
        }
    };
    match worker.get("/sessions?doorbell=true").await {
        Some(told) if !told.is_success() => return None,
        Some(told) if told.body.list("sessions").is_empty() => {}
        _ => return Some(bell),
    }
    if let Ok(ring) = timeout(BEAT * 10, bell.next()).await {
        journal::note(format_args!("ring {}", ring?.ok()?.into_text().ok()?));
        journal::count("rings heard");
    }
    Some(bell)
}
