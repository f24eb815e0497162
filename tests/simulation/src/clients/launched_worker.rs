//! The worker on each machine that the launcher starts.

use std::{panic::AssertUnwindSafe, rc::Rc};

use futures::FutureExt;
use leasehold_domain::launch::{Exit, Ticket};
use rand::{RngExt, rngs::StdRng};
use serde_json::json;

use super::holder::{Holder, terms};
use crate::{
    journal,
    scene::{BEAT, Json, Scene, granted},
};

pub async fn boot_machines(scene: Rc<Scene>) {
    let mut booted = 0;
    loop {
        tokio::time::sleep(BEAT).await;
        for machine in &scene.outside.machines.lock().unwrap()[booted..] {
            tokio::task::spawn_local(run(scene.clone(), booted, machine.ticket.clone()));
            booted += 1;
        }
    }
}

async fn run(scene: Rc<Scene>, number: usize, ticket: Ticket) {
    let random = &mut scene.random();
    let exit = match serve(&scene, &ticket, random).await {
        Some(()) => Exit::Status(0),
        None if scene.dares(random, 0.3) => Exit::Reclaimed,
        // It hangs, and only the launcher ends it.
        None if scene.dares(random, 0.2) => {
            while !scene.outside.machines.lock().unwrap()[number].is_told_to_stop {
                scene.beat().await;
            }
            Exit::Status(143)
        }
        None => Exit::Killed("its machine died".into()),
    };
    journal::note(format_args!("machine {number} ends: {exit:?}"));
    scene.outside.machines.lock().unwrap()[number].exit = Some(exit);
    let event =
        json!({ "detail": { "startedBy": format!("{}/{}", ticket.workspace, ticket.session) } });
    // ECS's event can be lost or doubled.
    for _ in 0..if scene.dares(random, 0.2) { random.random_range(0..3) } else { 1 } {
        let _ = AssertUnwindSafe(scene.stack.tell_timers(event.to_string())).catch_unwind().await;
    }
}

/// `None` if it fails.
async fn serve(scene: &Scene, ticket: &Ticket, random: &mut StdRng) -> Option<()> {
    let secret = json!({ "secret": format!("{:032}", scene.tick()) });
    let path = format!("/sessions/{}", ticket.session);
    let traded =
        scene.admin.using(&ticket.to_string()).insist(&format!("{path}/ticket"), secret).await;
    let traded = granted(traded)?;
    let agent =
        scene.admin.using(&traded.text("token")).at(&format!("/agents/{}", traded.text("agentId")));
    let claim = format!("/workers/{}{path}/claim", traded.text("workerId"));
    while let Some(claim) = granted(agent.insist(&claim, terms()).await) {
        if Holder::begin(scene, &agent, claim).await.work(scene, random).await.is_some() {
            return None;
        }
        scene.beat().await;
    }
    Some(())
}
