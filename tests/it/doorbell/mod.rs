//! The doorbell, from a worker's end of the socket.

mod storm;

use std::time::Duration;

use futures::{SinkExt, StreamExt, future::join_all};
use tokio::net::TcpStream;
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{Error, Message, client::IntoClientRequest},
};

use crate::harness::*;

struct Socket(WebSocketStream<TcpStream>);

async fn url_of(worker: &Worker) -> String {
    worker.api.post("/heartbeat", json!({})).await.ok().id("doorbellUrl")
}

/// The status with which it is refused, if it is.
async fn open(url: &str, token: &str) -> Result<Socket, u16> {
    let mut request = url.into_client_request().unwrap();
    request.headers_mut().insert("authorization", format!("Bearer {token}").parse().unwrap());
    let stream = TcpStream::connect(request.uri().authority().unwrap().as_str()).await.unwrap();
    match tokio_tungstenite::client_async(request, stream).await {
        Ok((socket, _)) => Ok(Socket(socket)),
        Err(Error::Http(reply)) => Err(reply.status().as_u16()),
        Err(error) => panic!("{error}"),
    }
}

async fn connect(worker: &Worker) -> Socket {
    open(&url_of(worker).await, worker.api.token()).await.unwrap()
}

async fn look(worker: &Worker) -> Reply {
    worker.api.get("/sessions?doorbell=true").await
}

/// A new worker that is connected and waits.
async fn idle(agent: &Agent) -> (Worker, Socket) {
    let worker = agent.worker().await;
    let socket = connect(&worker).await;
    assert_eq!(look(&worker).await.ok()["sessions"], json!([]));
    (worker, socket)
}

impl Socket {
    /// `None` if it has closed.
    async fn next(&mut self) -> Option<Value> {
        match tokio::time::timeout(Duration::from_secs(60), self.0.next()).await.unwrap() {
            Some(Ok(Message::Text(text))) => Some(serde_json::from_str(&text).unwrap()),
            _ => None,
        }
    }
}

fn rings(world: &World, function: &str) -> usize {
    world.aws.calls(function).iter().filter(|call| call.operation == "PostToConnection").count()
}

#[tokio::test(flavor = "multi_thread")]
async fn each_new_session_rings_one_idle_worker_of_its_own_lane() {
    let world = World::start().await;
    world.aws.lose_messages(true);
    let agent = world.agent().await;
    let (_, mut elsewhere) = idle(&world.agent_with(json!({ "name": "other" })).await).await;
    let mut workers = join_all((0..12).map(|_| idle(&agent))).await;
    world.aws.watch();
    agent.session_with(json!({ "executionMode": "local" })).await;
    let sessions = join_all((0..12).map(|_| agent.session())).await;
    let mut rung = Vec::new();
    for (_, socket) in &mut workers {
        let hint = socket.next().await.unwrap();
        assert_eq!((hint.id("type"), hint.id("agentId")), ("work".into(), agent.id.clone()));
        rung.push(hint.id("sessionId"));
    }
    assert!(sessions.iter().all(|session| rung.contains(&session.id)));
    agent.session().await;
    assert_eq!(rings(&world, "create-session"), 12, "a worker is rung once for each look");
    world.stack.connections.cut();
    assert_eq!(elsewhere.next().await, None);
}

#[tokio::test]
async fn a_worker_that_has_found_work_is_not_rung_for_more() {
    let world = World::start().await;
    world.aws.lose_messages(true);
    let agent = world.agent().await;
    let (worker, _socket) = idle(&agent).await;
    world.aws.fail_calls_with(Some("idler#"));
    let session = agent.session().await;
    world.aws.fail_calls_with(None);
    assert_eq!(look(&worker).await.ok().ids("sessions", "sessionId"), [session.id]);
    world.aws.watch();
    agent.session().await;
    assert_eq!(rings(&world, "create-session"), 0);
}

#[tokio::test]
async fn others_are_rung_if_nobody_comes_and_no_more_once_somebody_has() {
    let world = World::start().await;
    let agent = world.agent().await;
    let workers = join_all((0..8).map(|_| idle(&agent))).await;
    world.aws.watch();
    let session = agent.session().await;
    eventually("a second round", async || (rings(&world, "timers") >= 2).then_some(())).await;
    workers[0].0.claim(&session).await;
    let rung = rings(&world, "timers");
    let job = json!({ "ring": { "workspace": world.stack.ready.workspace_id, "session": session.id, "round": 2, "at": world.now() } });
    world.stack.tell_timers(job.to_string()).await;
    assert_eq!((rings(&world, "create-session"), rings(&world, "timers")), (1, rung));
}

#[tokio::test]
async fn a_worker_that_vanished_unnoticed_is_passed_over_at_once() {
    let world = World::start().await;
    world.aws.lose_messages(true);
    let agent = world.agent().await;
    let mut gone = join_all((0..10).map(|_| idle(&agent))).await;
    world.aws.fail_calls_with(Some("connection#"));
    world.stack.connections.cut();
    join_all(gone.iter_mut().map(|(_, socket)| socket.next())).await;
    world.aws.fail_calls_with(None);
    let (_, mut socket) = idle(&agent).await;
    let session = agent.session().await;
    assert_eq!(socket.next().await.unwrap().id("sessionId"), session.id);
}

#[tokio::test]
async fn a_worker_whose_ring_failed_is_rung_in_the_next_round() {
    let world = World::start().await;
    let agent = world.agent().await;
    let (_, mut socket) = idle(&agent).await;
    world.aws.fail_calls_with(Some("ConnectionId"));
    let session = agent.session().await;
    world.aws.fail_calls_with(None);
    assert_eq!(socket.next().await.unwrap().id("sessionId"), session.id);
}

#[tokio::test]
async fn a_holder_is_rung_for_what_others_do_and_not_for_its_own_writes() {
    let world = World::start().await;
    let agent = world.agent().await;
    let session = agent.session_with(json!({ "conversation": true })).await;
    let worker = agent.worker().await;
    let mut socket = connect(&worker).await;
    let claim = worker.claim(&session).await;
    let hint = Some(json!({ "type": "session", "sessionId": session.id }));
    world.aws.watch();

    claim.activity("awaiting_input").await;
    session.say("An answer").await.ok();
    assert_eq!(socket.next().await, hint);
    let call = json!({ "type": "tool_call", "data": { "id": "c" }, "requiresApproval": true });
    claim.post("activities", call).await.created();
    session.api.post("/approvals", json!({ "toolCallId": "c", "decision": "allow" })).await.ok();
    assert_eq!(socket.next().await, hint);
    claim.activity("tool_result").await;
    session.say("A message").await.ok();
    assert_eq!(socket.next().await, hint);
    for action in ["stop", "cancel"] {
        session.post(action).await.ok();
        assert_eq!(socket.next().await, hint, "{action}");
    }
    assert_eq!(rings(&world, "activity"), 0);
}

#[tokio::test]
async fn only_the_workers_owner_may_connect() {
    let world = World::start().await;
    let agent = world.agent().await;
    let worker = agent.worker().await;
    let url = url_of(&worker).await;
    let member = world.member("member").await;
    for (token, status) in [
        ("nonsense", 401),
        (world.key.token(), 403),
        (member.token(), 403),
        (&world.token("outsider"), 404),
    ] {
        assert_eq!(open(&url, token).await.err(), Some(status), "{token}");
    }
    let unnamed = url.split("&workerId").next().unwrap();
    assert_eq!(open(unnamed, world.admin.token()).await.err(), Some(400));
    look(&worker).await.conflict("doorbell_not_connected");
    worker.api.get("/sessions?doorbell=true&waitSeconds=1").await.refused(400, "waitSeconds");
}

#[tokio::test]
async fn a_revoked_credential_is_disconnected() {
    let world = World::start().await;
    let agent = world.agent().await;
    let (worker, mut socket) = idle(&agent).await;
    let mut newer = connect(&worker).await;
    assert_eq!(socket.next().await, None, "a worker has one connection");
    worker.api.delete("").await.expect(204);
    assert_eq!(newer.next().await, None);

    for (user, is_missed) in [("ada", false), ("bob", true)] {
        let member = world.member(user).await;
        let (worker, mut socket) = idle(&agent.as_user(&member)).await;
        let url = url_of(&worker).await;
        world.aws.fail_calls_with(is_missed.then_some("bells#"));
        world.admin.delete(&format!("/members/{user}")).await.expect(204);
        world.aws.fail_calls_with(None);
        if is_missed {
            socket.0.send(Message::text("{}")).await.unwrap();
        }
        assert_eq!(socket.next().await, None, "{user}");
        assert_eq!(open(&url, member.token()).await.err(), Some(404));
    }
}

#[tokio::test]
async fn the_gateway_closes_a_connection_that_is_idle_or_old() {
    let world = World::start().await;
    let agent = world.agent().await;
    let (worker, mut quiet) = idle(&agent).await;
    let (_, mut talker) = idle(&agent).await;
    for turn in 0..14 {
        world.advance(500);
        talker.0.send(Message::text("{}")).await.unwrap();
        talker.0.send(Message::Ping(Default::default())).await.unwrap();
        assert!(matches!(talker.0.next().await, Some(Ok(Message::Pong(_)))), "{turn}");
    }
    assert_eq!(quiet.next().await, None);
    world.advance(300);
    assert_eq!(talker.next().await, None);
    look(&worker).await.conflict("doorbell_not_connected");
}
