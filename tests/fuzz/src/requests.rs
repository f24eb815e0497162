//! What callers send, through the real routes: cursors, credentials, bodies and trackers' webhooks.

use leasehold_dashboard::cursor::Cursor;
use leasehold_domain::{
    dialect::work::WorkId,
    launch::{Pass, Ticket},
    time::Timestamp,
};
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use ring::hmac;
use serde_json::json;

use crate::{
    Target, choose, chosen,
    stack::{SECRET, STACK, body_for},
};

pub static CURSORS: Target = Target { name: "cursors", run: cursor, seeds: cursors };
pub static CREDENTIALS: Target =
    Target { name: "credentials", run: credential, seeds: credentials };
pub static BODIES: Target = Target { name: "bodies", run: body, seeds: bodies };
pub static GITHUB: Target = Target { name: "github", run: github, seeds: github_events };
pub static LINEAR: Target = Target { name: "linear", run: linear, seeds: linear_events };

/// A list, the parameter that takes its cursor, and where its reply has the next.
const LISTS: [(&str, &str, &str); 7] = [
    ("{R}/sessions", "cursor", "/nextCursor"),
    ("{R}/audit", "cursor", "/nextCursor"),
    ("{R}/agents/{agent}/sessions/{session}/events", "cursor", "/nextCursor"),
    ("/v3/sessions", "cursor", "/next_cursor"),
    ("/work/v1/sessions", "page", "/next_page"),
    ("/work/v1/sessions/{session}/events", "page", "/next_page"),
    ("/work/v1/environments/{environment}/work", "page", "/next_page"),
];

fn cursor(input: &[u8]) -> bool {
    let ((list, name, _), text) = choose(&LISTS, input);
    let feed = str::from_utf8(text).ok().and_then(|text| text.parse::<Cursor>().ok());
    if let Some(mut cursor) = feed.clone() {
        assert_eq!(cursor.to_string().parse::<Cursor>().unwrap(), cursor);
        let since = cursor.since();
        cursor.unread(vec![since], |at| (*at, "event"));
        cursor.settle(since);
    }
    let route = format!("GET {list}?limit=1&{name}={}", percent_encode(text, NON_ALPHANUMERIC));
    STACK.as_admin(&route, &[]).0 || feed.is_some()
}

fn cursors() -> Vec<Vec<u8>> {
    let second = |(number, (list, _, next)): (usize, &(&str, &str, &str))| {
        let (_, page) = STACK.as_admin(&format!("GET {list}?limit=1"), &[]);
        chosen(
            number,
            page.pointer(next)
                .and_then(|it| it.as_str())
                .unwrap_or_else(|| panic!("{list}: {page}")),
        )
    };
    let mut feed = Cursor::default();
    feed.note(Timestamp::from_millis(1_800_000_000_000), "event");
    LISTS.iter().enumerate().map(second).chain([chosen(0, feed.to_string())]).collect()
}

/// A route, and a credential that it lets in.
const GUARDED: [(&str, &str); 13] = [
    ("GET {R}", "{user}"),
    ("GET /api/v1/me", "{user}"),
    ("GET /v3/sessions/{session}", "{api-key}"),
    ("GET /v3/sessions/{session}/events", "{client}"),
    ("GET /v1/sessions/{session}", "{api-key}"),
    ("GET /v1/channels/{agent}/sessions", "{agent-key}"),
    ("GET /v1/channels/{agent}/sessions", "{channel}"),
    ("GET /work/v1/sessions/{session}", "{environment-key}"),
    ("GET /work/v1/sessions/{polled}", "{item}"),
    ("GET /api/sessions/{session}/status", "{environment-key}"),
    ("GET /api/sessions/{session}/status", "{runtime}"),
    ("GET {R}/agents/{launched-agent}/sessions/{traded}", "{pass}"),
    ("POST {R}/sessions/{launched}/ticket", "{ticket}"),
];

/// Nothing but a credential that was issued is let in, and what parses has one spelling.
fn credential(input: &[u8]) -> bool {
    let ((route, _), bytes) = choose(&GUARDED, input);
    let text = String::from_utf8_lossy(bytes);
    let spellings = [
        text.parse::<Ticket>().ok().map(|it| it.to_string()),
        Pass::parse(&text).map(|it| it.to_string()),
        text.parse::<WorkId>().ok().map(|it| it.to_string()),
    ];
    spellings.iter().flatten().for_each(|spelling| assert_eq!(*spelling, text));
    let bearer = format!("Bearer {text}");
    let headers = [("authorization", bearer.as_bytes())];
    let (is_let_in, _) = STACK.ask(route, &headers, body_for(route).as_bytes());
    let was_issued = || GUARDED.iter().any(|(_, real)| STACK.fill(real) == text.trim());
    assert!(!is_let_in || was_issued(), "{route} takes {text:?}");
    is_let_in
}

fn credentials() -> Vec<Vec<u8>> {
    GUARDED.iter().enumerate().map(|(number, (_, real))| chosen(number, STACK.fill(real))).collect()
}

const WRITES: [&str; 4] = [
    "POST {R}/agents/{agent}/sessions",
    "POST /v3/sessions",
    "POST /v1/sessions",
    "POST /work/v1/sessions",
];

fn body(input: &[u8]) -> bool {
    let (route, bytes) = choose(&WRITES, input);
    STACK
        .as_admin(
            route,
            &str::from_utf8(bytes).map_or(bytes.to_vec(), |text| STACK.fill(text).into()),
        )
        .0
}

fn bodies() -> Vec<Vec<u8>> {
    let own = json!({
        "prompt": "p", "metadata": { "a": [1.5, null] }, "priority": 2, "notBefore": "2031-01-01T00:00:00+0100",
        "limits": { "tokens": 5, "costUsd": 1.5 }, "fairnessKey": "k", "fairnessWeight": 2, "maxRunSeconds": 9,
        "locale": "en-GB", "repositories": [{ "url": "git@example.com:a/b.git", "ref": "main", "path": "b" }],
        "initialFiles": [{ "path": "/workspace/a", "content": "c" }],
    });
    let utf16: Vec<_> =
        "\u{feff}{\"prompt\":\"é\"}".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let others = [
        json!({ "agent": "{agent}", "input": "p", "revision": "rev_1", "limits": { "turns": 2 } }),
        json!({ "agent_id": "{agent}", "title": "t", "tags": ["a"] }),
        json!({ "agent": "{agent}", "environment_id": "{environment}", "initial_events": [{ "type": "user.message", "content": "m" }] }),
    ];
    let all = [own]
        .into_iter()
        .chain(others)
        .enumerate()
        .map(|(route, body)| chosen(route, body.to_string()));
    all.chain([chosen(0, utf16)]).collect()
}

fn sign(body: &[u8]) -> String {
    hex::encode(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, SECRET.as_bytes()), body))
}

const GITHUB_EVENTS: [&str; 5] =
    ["issues", "issue_comment", "pull_request", "pull_request_review", "check_run"];

fn github(input: &[u8]) -> bool {
    let (event, body) = choose(&GITHUB_EVENTS, input);
    let signature = format!("sha256={}", sign(body));
    let headers =
        [("x-github-event", event.as_bytes()), ("x-hub-signature-256", signature.as_bytes())];
    STACK.ask("POST {github}", &headers, body).1["queued"] == true
}

fn github_events() -> Vec<Vec<u8>> {
    let issue =
        json!({ "number": 1, "title": "t", "body": "b", "updated_at": "2030-01-01T00:00:00Z" });
    let said = json!({ "id": 2, "body": "> quoted\n@fixer ```x``` do it", "state": "commented" });
    let check = json!({
        "id": 3, "name": "ci", "head_sha": "a".repeat(40), "conclusion": "failure", "output": { "title": "t", "summary": "s" },
        "pull_requests": [{ "head": { "ref": "leasehold/x" } }], "check_suite": { "head_branch": "b" },
    });
    let events = [
        json!({ "action": "labeled", "label": { "name": "leasehold" }, "issue": issue }),
        json!({ "action": "created", "issue": issue, "comment": said }),
        json!({ "action": "closed", "pull_request": { "number": 2 } }),
        json!({ "action": "submitted", "pull_request": { "number": 2 }, "review": said }),
        json!({ "action": "completed", "check_run": check }),
    ];
    let whole = |(number, mut event): (usize, serde_json::Value)| {
        (event["repository"], event["sender"]) =
            (json!({ "full_name": "acme/app" }), json!({ "login": "ada" }));
        chosen(number, event.to_string())
    };
    events.into_iter().enumerate().map(whole).collect()
}

/// `"now"` in the body stands for a time that is fresh enough.
fn linear(input: &[u8]) -> bool {
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_millis().to_string();
    let body =
        str::from_utf8(input).map_or(input.to_vec(), |text| text.replace("\"now\"", &now).into());
    STACK.ask("POST {linear}", &[("linear-signature", sign(&body).as_bytes())], &body).1["sessionId"].is_string()
}

fn linear_events() -> Vec<Vec<u8>> {
    let issue = json!({ "id": "i", "identifier": "ENG-1", "title": "t", "description": "d" });
    let created = json!({
        "type": "AgentSessionEvent", "action": "created", "webhookTimestamp": "now", "promptContext": "c",
        "agentSession": { "id": "s", "issue": issue, "comment": { "body": "b" } }, "guidance": [{ "body": "g" }],
    });
    let mut prompted = created.clone();
    prompted["action"] = json!("prompted");
    prompted["agentActivity"] =
        json!({ "id": "a", "content": { "body": "more" }, "signal": "stop" });
    [created, prompted].map(|event| event.to_string().into()).into()
}
