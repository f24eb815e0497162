//! The dashboard's guards and its stream. `tests/clients` drives its pages in a browser.

use eventsource_stream::Event;
use futures::{StreamExt, stream::BoxStream};
use leasehold_local::StreamMode;
use reqwest::Method;

use crate::harness::*;

const STREAM: &str = "/api/sessions/stream";

pub async fn sign_in(world: &World) -> Client {
    let reply = world
        .admin
        .rebase(world.stack.ready.dashboard_url.as_ref().unwrap())
        .using("")
        .get("")
        .await;
    let cookie = reply.headers["set-cookie"].to_str().unwrap();
    assert!(cookie.contains("HttpOnly; SameSite=Lax"), "{cookie}");
    world.root().using("").header("cookie", cookie.split(';').next().unwrap())
}

pub async fn text(browser: &Client, path: &str) -> String {
    let reply = browser.request(Method::GET, path).send().await.unwrap();
    assert_eq!(reply.status(), 200, "{path}");
    assert!(
        reply.headers()["content-security-policy"]
            .to_str()
            .unwrap()
            .starts_with("default-src 'none'")
    );
    reply.text().await.unwrap()
}

/// Posts a form as one of the pages would, and gives the status.
pub async fn submit(browser: &Client, path: &str, fields: &[(&str, &str)]) -> u16 {
    let page = text(browser, "/dashboard/new").await;
    let csrf = page.split(r#"name="csrf" value=""#).nth(1).unwrap().split('"').next().unwrap();
    let form = [fields, &[("csrf", csrf)]].concat();
    let request = browser.request(Method::POST, &format!("/dashboard{path}")).form(&form);
    request.send().await.unwrap().status().as_u16()
}

/// Reads as a browser does, reconnecting with the last id whenever the stream ends.
struct Reader {
    browser: Client,
    frames: BoxStream<'static, Event>,
    id: String,
}

impl Reader {
    async fn open(browser: &Client) -> Self {
        let mut frames = browser.stream(STREAM).await;
        let first = frames.next().await.unwrap();
        assert_eq!(first.event, "heartbeat");
        Self { browser: browser.clone(), frames, id: first.id }
    }

    async fn reconnect(&mut self) {
        self.frames = self.browser.header("last-event-id", &self.id).stream(STREAM).await;
    }

    async fn until(&mut self, kind: &str) -> Vec<Value> {
        let mut read = Vec::new();
        for _ in 0..50 {
            let Some(frame) = self.frames.next().await else {
                self.reconnect().await;
                continue;
            };
            self.id = frame.id;
            if frame.event != "heartbeat" || kind == "heartbeat" {
                read.push(serde_json::from_str(&frame.data).unwrap());
            }
            if frame.event == kind {
                return read;
            }
        }
        panic!("no {kind} in {read:#?}");
    }
}

#[tokio::test]
async fn the_stream_tells_what_its_reader_may_see_and_resumes_where_it_stopped() {
    for mode in [StreamMode::Live, StreamMode::Buffered] {
        let world = World::streaming(mode).await;
        let (agent, browser) = (world.agent().await, sign_in(&world).await);
        let mut reader = Reader::open(&browser).await;
        agent
            .as_user(&world.member("other").await)
            .session_with(json!({ "executionMode": "local" }))
            .await;
        let session = agent.session().await;
        let mut read = reader.until("session_created").await;

        let worker = agent.worker().await;
        let claim = worker.claim(&session).await;
        claim.activity("context").await;
        claim.activity("progress").await;
        claim.complete().await;
        world.advance(3600);
        reader.reconnect().await;
        read.extend(reader.until("session_completed").await);
        let kinds: Vec<_> = read.iter().map(|event| event.id("type")).collect();
        assert_eq!(
            kinds,
            [
                "session_created",
                "session_status_changed",
                "session_activity",
                "session_status_changed",
                "session_completed"
            ]
        );
        assert!(read.iter().all(|event| event["sessionId"] == session.id.replace("ses_", "sess_")
            && event["orgId"] == world.stack.ready.workspace_id.with_prefix("org")));
        assert_eq!(
            read[1]["payload"],
            json!({ "from": "queued", "to": "running", "workerId": worker.id, "seq": 2 })
        );
    }
}

#[tokio::test]
async fn health_changes_with_time_and_heartbeats_keep_coming() {
    let world = World::start().await;
    let agent = world.agent().await;
    let claim = agent.worker().await.claim_for(&agent.session().await, 180).await;
    let mut reader = Reader::open(&sign_in(&world).await).await;
    world.advance(100);
    assert_eq!(reader.until("session_health_updated").await[0]["payload"]["to"], "yellow");
    assert!(reader.until("heartbeat").await[0]["timestamp"].is_string());
    claim.renew().await.ok();
    world.advance(10);
    reader.reconnect().await;
    assert_eq!(reader.until("session_health_updated").await[0]["payload"]["to"], "green");
}

#[tokio::test]
async fn only_a_cookie_opens_the_dashboard_and_a_cookie_opens_nothing_else() {
    let world = World::start().await;
    let browser = sign_in(&world).await;
    for path in [STREAM, "/dashboard", "/dashboard/sessions"] {
        assert_eq!(world.root().request(Method::GET, path).send().await.unwrap().status(), 401);
    }
    assert_eq!(browser.get("/api/v1/workspaces").await.status, 401);
    browser.header("last-event-id", "nonsense").get(STREAM).await.refused(400, "Last-Event-ID");
    world.advance(13 * 3600);
    browser.get(STREAM).await.refused(401, "expired");
}

#[tokio::test]
async fn a_form_needs_its_token_and_acts_once_however_often_it_is_sent() {
    let world = World::start().await;
    let (agent, browser) = (world.agent().await, sign_in(&world).await);
    let page = text(&browser, "/dashboard/new").await;
    let csrf = page.split(r#"name="csrf" value=""#).nth(1).unwrap().split('"').next().unwrap();
    for (csrf, status) in [("", 403), ("wrong", 403), (csrf, 303), (csrf, 303)] {
        let form = [("csrf", csrf), ("once", "1"), ("agent", &agent.id), ("prompt", "Hello")];
        assert_eq!(
            browser
                .request(Method::POST, "/dashboard/sessions")
                .form(&form)
                .send()
                .await
                .unwrap()
                .status(),
            status
        );
    }
    assert_eq!(agent.api.all("/sessions", "sessions").await.len(), 1);
}

#[tokio::test]
async fn pages_show_markup_as_text_and_hide_other_people_s_local_sessions() {
    const MARKUP: &str = "<img src=x onerror=alert(1)>";
    let world = World::start().await;
    let (agent, browser) =
        (world.agent_with(json!({ "name": MARKUP })).await, sign_in(&world).await);
    let session = agent.session_with(json!({ "prompt": MARKUP })).await;
    let claim = agent.worker_with(json!({ "name": MARKUP })).await.claim(&session).await;
    let activity = json!({ "type": "external_url_updated", "message": MARKUP, "data": { "externalUrl": "https://example.com/\"><img" } });
    claim.post("activities", activity).await.created();
    let private = agent
        .as_user(&world.member("other").await)
        .session_with(json!({ "executionMode": "local" }))
        .await;
    for path in ["", "/sessions", "/new", "/workers", &format!("/sessions/{}", session.id)] {
        let page = text(&browser, &format!("/dashboard{path}")).await;
        assert!(
            page.contains("&lt;img src=x") && !page.contains(MARKUP) && !page.contains(&private.id),
            "{page}"
        );
    }
    assert!(
        text(&browser, "/dashboard")
            .await
            .contains(r#"<strong>0</strong><span class="badge queued">"#)
    );
    let hidden = browser.request(Method::GET, &format!("/dashboard/sessions/{}", private.id));
    assert_eq!(hidden.send().await.unwrap().status(), 404);
    for api in ["agents", "work", "durable", "runtime", "config"] {
        assert!(
            text(&browser, &format!("/dashboard/reference?api={api}")).await.contains("<details>")
        );
    }
}

#[tokio::test]
async fn what_only_an_admin_may_do_is_refused_once_they_are_a_member() {
    let world = World::start().await;
    let browser = sign_in(&world).await;
    let agent = world.agent().await;
    let hook =
        world.admin.post("/webhooks", json!({ "url": "http://127.0.0.1:9/" })).await.created();
    let key = world.admin.post("/api-keys", json!({ "name": "k" })).await.created();
    let hook = format!("/webhooks/{}", hook.id("webhookId"));
    let key = format!("/keys/{}", key.id("keyId"));
    let budget = [("usd", "5"), ("period", "day")];
    let forms: [(&str, &[_], u16); 7] = [
        ("/members", &[("user", "other"), ("role", "admin")], 303),
        ("/keys", &[("of", ""), ("name", "k"), ("days", "")], 200),
        (&key, &[], 303),
        ("/webhooks", &[("url", "http://127.0.0.1:9/")], 200),
        (&hook, &[("action", "rotate")], 200),
        (&hook, &[("action", "delete")], 303),
        ("/budget", &budget, 303),
    ];
    for (path, fields, status) in forms {
        assert_eq!(submit(&browser, path, fields).await, status, "{path}");
    }
    assert_eq!(submit(&browser, "/members", &[("user", "admin"), ("role", "member")]).await, 303);

    for (path, fields, _) in forms {
        assert_eq!(submit(&browser, path, fields).await, 403, "{path}");
    }
    for page in ["members", "keys", "webhooks", "audit"] {
        let reply = browser.request(Method::GET, &format!("/dashboard/{page}")).send().await;
        assert_eq!(reply.unwrap().status(), 403, "{page}");
    }
    assert!(!text(&browser, "/dashboard/spending").await.contains("Save budget"));
    let own = [&budget[..], &[("agent", &agent.id)]].concat();
    assert_eq!(submit(&browser, "/budget", &own).await, 303);
    assert_eq!(
        submit(&browser, &format!("/agents/{}/state", agent.id), &[("action", "delete")]).await,
        303
    );
}

#[tokio::test]
async fn a_number_that_is_none_is_refused_and_changes_nothing() {
    let world = World::start().await;
    let browser = sign_in(&world).await;
    for usd in ["1,5", "$5", "NaN", "inf", "-1", "0", "1e99"] {
        assert_eq!(
            submit(&browser, "/budget", &[("usd", usd), ("period", "day")]).await,
            400,
            "{usd}"
        );
    }
    assert!(world.admin.get("").await.ok()["budget"].is_null());
}

#[tokio::test]
async fn nothing_that_an_agent_logs_makes_a_page_too_large() {
    let world = World::start().await;
    let (agent, browser) = (world.agent().await, sign_in(&world).await);
    let worker = agent.worker().await;
    let edit =
        |lines: usize| json!({ "path": "a", "oldText": null, "newText": "\n".repeat(lines) });
    let call = |diffs: Vec<Value>| json!({ "type": "tool_call", "data": { "name": "Edit", "diffs": diffs } });
    let floods = [
        (3, json!({ "type": "message", "message": "\"".repeat(250_000) })),
        (22, json!({ "type": "message", "message": "- [ ] a\n".repeat(4000) })),
        (3, call(vec![edit(120_000)])),
        (200, call(vec![edit(1); 70])),
        (200, call(vec![edit(1500)])),
        (32, merged(call(vec![edit(120_000)]), json!({ "requiresApproval": true }))),
    ];
    for (times, activity) in floods {
        let session = agent.session_with(json!({ "prompt": "\"".repeat(1_000_000) })).await;
        let claim = worker.claim(&session).await;
        for _ in 0..times {
            claim.post("activities", activity.clone()).await.created();
        }
        for page in ["", "/event?seq=1", "/event?seq=3"] {
            text(&browser, &format!("/dashboard/sessions/{}{page}", session.id)).await;
        }
    }
    text(&browser, "/dashboard/inbox").await;
}

#[tokio::test]
async fn a_session_s_pages_read_no_more_of_a_long_log_than_they_show() {
    let world = World::start().await;
    let (agent, browser) = (world.agent().await, sign_in(&world).await);
    let session = agent.session().await;
    let claim = agent.worker().await.claim(&session).await;
    for number in 1..=20 {
        let said = |index| json!({ "type": "message", "message": format!("<{number}.{index}>") });
        let batch =
            json!({ "number": number, "activities": (0..50).map(said).collect::<Vec<_>>() });
        claim.post("activity-batches", batch).await.ok();
    }
    world.aws.watch();
    let path = format!("/dashboard/sessions/{}", session.id);
    let newest = text(&browser, &path).await;
    let calls = world.aws.calls("dashboard");
    let of_log = calls.iter().filter(|call| call.request.to_string().contains("event#"));
    assert!(of_log.filter_map(|call| call.request["Limit"].as_u64()).sum::<u64>() <= 402);

    assert!(
        newest.contains("&lt;20.49&gt;")
            && newest.contains("&lt;17.0&gt;")
            && !newest.contains("&lt;16.49&gt;")
    );
    assert!(newest.contains("?cursor=803"));
    assert!(text(&browser, &format!("{path}?cursor=803")).await.contains("&lt;16.49&gt;"));
    assert!(text(&browser, &format!("{path}/machines")).await.contains("started attempt 1"));
}
