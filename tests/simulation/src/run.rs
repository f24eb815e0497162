//! One seed: the faults and the clients, then calm until all has finished, then the verdict.

use std::{process::Command, rc::Rc, thread, time::Duration};

use rand::RngExt;
use tokio::{
    task::LocalSet,
    time::{sleep, timeout},
};

use crate::{
    checker, clients, journal, machine,
    scene::{BEAT, Json, Scene},
};

const FAULT_RATE: f64 = 0.1;
/// In simulated time, less the clocks' jumps.
const PATIENCE: Duration = Duration::from_hours(1);

pub fn simulate(seed: u64, operations: u64) {
    let folder = tempfile::tempdir().unwrap();
    let made =
        Command::new("openssl").args(["genrsa", "2048"]).output().expect("openssl is needed");
    let github_key = String::from_utf8(made.stdout).unwrap();
    let connections = machine::take_over(seed);
    let run = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        LocalSet::new().block_on(&runtime, async {
            let scene = Rc::new(Scene::new(seed, folder.path(), connections, &github_key).await);
            storm(&scene, operations).await;
            // A broken product may never settle, so this much is judged first.
            checker::check_tenures(&scene.history.borrow());
            timeout(PATIENCE, calm(&scene)).await.expect("the sessions never settled");
            checker::judge(&scene).await;
        });
    };
    let report_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        // A task's panic would pass for a function that was killed.
        report_panic(panic);
        journal::require(false, format_args!("panic: {panic}"));
    }));
    // A new thread, since this one has drawn its hash keys from the system.
    let thread = thread::Builder::new().stack_size(64 << 20);
    thread::scope(|scope| drop(thread.spawn_scoped(scope, run).unwrap().join()));
}

/// The sweeper runs each minute or so. Now and then the clocks jump past some leases.
async fn storm(scene: &Rc<Scene>, operations: u64) {
    scene.faults.set_rate(FAULT_RATE);
    clients::start(scene);
    let mut random = scene.random();
    while scene.history.borrow().operations < operations {
        sleep(BEAT).await;
        if random.random_bool(0.04) {
            scene.sweep();
        }
        if random.random_bool(0.01) {
            scene.clocks.advance(random.random_range(20_000..400_000));
        }
        if random.random_bool(0.1) {
            scene.outside.receiver.lock().unwrap().is_down = random.random_bool(0.25);
        }
    }
}

/// Nothing fails, and nothing new begins. When nothing moves, the clocks jump to what is due.
async fn calm(scene: &Rc<Scene>) {
    scene.faults.set_rate(0.0);
    scene.outside.receiver.lock().unwrap().is_down = false;
    scene.is_calm.set(true);
    sleep(BEAT * 10).await;
    scene.lift_budget_and_probe_slots().await;
    let (mut last, mut still) = (Vec::new(), 0);
    while still < 8 {
        let mut open = scene.admin.all("/sessions", "sessions").await;
        open.retain(|session| session["finishedAt"].is_null());
        if open.is_empty() && still > 0 {
            break;
        }
        let now: Vec<_> =
            open.iter().map(|it| (it.text("sessionId"), it["head"].clone())).collect();
        still = if now == last { still + 1 } else { 0 };
        last = now;
        if still > 0 {
            scene.jump(Duration::from_mins(10)).await;
        }
        for session in &open {
            scene.wind_up(session, still > 0).await;
        }
        sleep(BEAT * 5).await;
    }
    scene.is_over.set(true);
    // Long enough for every delivery's backoff, and for uploads that were never recorded.
    for _ in 0..12 {
        scene.jump(Duration::from_hours(1)).await;
    }
}
