//! Real workers, while hints are lost, repeated and late, and connections are cut.

use std::{process::Stdio, time::Duration};

use futures::future::join_all;
use tokio::process::{Child, Command};

use crate::harness::*;

/// Each prompt is a shell script.
fn start_worker(world: &World, agent: &Agent, home: &std::path::Path, flags: &[&str]) -> Child {
    Command::new(env!("CARGO_BIN_EXE_leasehold-test-worker"))
        .args(["worker", "--agent", &agent.id])
        .args(flags)
        .args(["--", "sh"])
        .env_clear()
        .env("PATH", "/usr/bin:/bin")
        .env("HOME", home)
        .env("LEASEHOLD_URL", &world.stack.ready.url)
        .env("LEASEHOLD_TOKEN", world.admin.token())
        .stderr(Stdio::null())
        .kill_on_drop(true)
        .spawn()
        .unwrap()
}

async fn until(session: &Session, status: &str) {
    eventually(status, async || (session.status().await == status).then_some(())).await
}

async fn until_idle(world: &World, workers: usize) {
    let is_listing =
        |call: &&Seen| call.operation == "PutItem" && call.request.to_string().contains("idler#");
    let listed = || world.aws.calls("poll").iter().filter(is_listing).count();
    eventually("idle workers", async || (listed() >= workers).then_some(())).await
}

#[tokio::test(flavor = "multi_thread")]
async fn no_session_is_stranded_or_run_twice() {
    let world = World::start().await;
    let home = tempfile::tempdir().unwrap();
    let agent = world.agent().await;
    world.aws.watch();
    let flags = ["--poll-seconds", "4", "--concurrency", "2"];
    let _workers: Vec<_> =
        (0..3).map(|_| start_worker(&world, &agent, home.path(), &flags)).collect();
    until_idle(&world, 3).await;
    let late = Hints::Late(Duration::from_millis(2500));
    for (hints, cuts) in
        [(Hints::Doubled, false), (late, false), (Hints::Mixed, false), (Hints::Mixed, true)]
    {
        world.aws.hints(hints);
        for _ in 0..2 {
            let sessions =
                join_all((0..5).map(|_| agent.session_with(json!({ "prompt": "true" })))).await;
            if cuts {
                world.stack.connections.cut();
            }
            for session in sessions {
                until(&session, "complete").await;
                assert_eq!(
                    session.event_types().await.iter().filter(|it| *it == "run.started").count(),
                    1
                );
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn with_every_hint_lost_the_slow_poll_and_the_renewals_do_the_job() {
    let world = World::start().await;
    let home = tempfile::tempdir().unwrap();
    let agent = world.agent().await;
    world.aws.watch();
    world.aws.hints(Hints::Lost);
    world.aws.lose_messages(true);
    let flags = ["--poll-seconds", "3", "--lease-seconds", "9"];
    let _worker = start_worker(&world, &agent, home.path(), &flags);
    until_idle(&world, 1).await;
    let long = agent.session_with(json!({ "prompt": "sleep 170" })).await;
    until(&long, "active").await;
    long.post("cancel").await.ok();
    until(&agent.session_with(json!({ "prompt": "true" })).await, "complete").await;
}

/// The slow poll and the first renewal are beyond the test's patience, so only hints can pass it.
#[tokio::test(flavor = "multi_thread")]
async fn a_worker_reconnects_and_then_hears_of_work_and_of_a_cancel() {
    let world = World::with(|options| options.worker_silence_seconds = 3600).await;
    let home = tempfile::tempdir().unwrap();
    let agent = world.agent().await;
    world.aws.watch();
    let flags = ["--poll-seconds", "3600", "--lease-seconds", "3600"];
    let _worker = start_worker(&world, &agent, home.path(), &flags);
    until_idle(&world, 1).await;
    world.stack.connections.cut();
    until_idle(&world, 2).await;
    let started = home.path().join("started");
    let prompt = format!("touch {}; sleep 170", started.display());
    let long = agent.session_with(json!({ "prompt": prompt })).await;
    eventually("the command", async || started.exists().then_some(())).await;
    long.post("cancel").await.ok();
    // The worker has one place, which the cancel must free.
    until(&agent.session_with(json!({ "prompt": "true" })).await, "complete").await;
}
