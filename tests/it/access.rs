//! Every route of the Agents API, with every kind of credential.

use reqwest::Method;

use crate::{
    folders::{BASE, changes, on_repository, upload},
    harness::*,
};

/// Who may call a route. This table is written by hand, apart from the handlers that it checks.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Who {
    Anyone,
    AnyUser,
    MemberOrKey,
    Member,
    Admin,
    /// The worker's owner.
    Owner,
    OwnerOrAdmin,
    /// Whoever has a launcher's ticket. `launchers/tickets.rs` has what that is traded for.
    Ticket,
}

/// `R` is a workspace, `A` an agent, `E` an environment, `S` a session, `W` a worker, `WS` a
/// worker's session and `EW` a worker of an environment.
const ROUTES: &[(Who, &str)] = &[
    (Who::Anyone, "GET /openapi.json, GET /api/v1/sign-in"),
    (Who::AnyUser, "GET /api/v1/me, GET /api/v1/workspaces, POST /api/v1/workspaces"),
    (Who::Admin, "GET R/audit, GET R/members, PUT R/members/{userId}, DELETE R/members/{userId}"),
    (Who::Admin, "GET R/api-keys, POST R/api-keys, DELETE R/api-keys/{keyId}"),
    (
        Who::Admin,
        "GET R/webhooks, POST R/webhooks, GET R/webhooks/{webhookId}, PATCH R/webhooks/{webhookId}",
    ),
    (Who::Admin, "DELETE R/webhooks/{webhookId}, POST R/webhooks/{webhookId}/rotate-secret"),
    (Who::Admin, "POST R/webhooks/{webhookId}/replay"),
    (
        Who::Admin,
        "GET R/webhooks/{webhookId}/deliveries, POST R/webhooks/{webhookId}/deliveries/{deliveryId}/redeliver",
    ),
    (
        Who::MemberOrKey,
        "GET R, GET R/usage, GET R/tasks, POST R/tasks, GET R/tasks/{taskId}, PATCH R/tasks/{taskId}",
    ),
    (Who::MemberOrKey, "GET R/agents, POST R/agents, GET A, PATCH A, DELETE A, GET A/workers"),
    (
        Who::MemberOrKey,
        "GET R/sessions, GET R/sessions/{sessionId}, GET A/sessions, POST A/sessions, POST A/session-batches, GET S, DELETE S",
    ),
    (
        Who::MemberOrKey,
        "POST S/cancel, POST S/stop, POST S/retry, POST S/archive, POST S/messages, GET S/activities, GET S/events, GET S/export",
    ),
    (Who::Admin, "GET A/keys, POST A/keys, DELETE A/keys/{keyId}"),
    (Who::Admin, "GET E/keys, POST E/keys, DELETE E/keys/{keyId}"),
    (Who::MemberOrKey, "GET R/environments, POST R/environments, GET E, PATCH E, DELETE E"),
    (
        Who::MemberOrKey,
        "GET A/schedules, POST A/schedules, GET A/schedules/{scheduleId}, PATCH A/schedules/{scheduleId}",
    ),
    (Who::MemberOrKey, "DELETE A/schedules/{scheduleId}"),
    (Who::Admin, "PUT R/github, GET R/github, PATCH R/github, DELETE R/github"),
    (Who::Admin, "PATCH R, PUT R/linear, GET R/linear, DELETE R/linear"),
    (
        Who::MemberOrKey,
        "PUT R/default-agent, GET S/subagents, POST S/tool-results, POST S/approvals",
    ),
    (Who::Owner, "POST WS/files, POST WS/subagents, POST WS/activity-batches"),
    (Who::Owner, "POST WS/folder/open, POST WS/folder/checkouts, POST WS/folder/uploads"),
    (Who::Owner, "POST WS/folder/checkpoints, POST WS/folder/changes, POST WS/folder/pushes"),
    (Who::MemberOrKey, "GET S/diff"),
    (Who::Ticket, "POST R/sessions/{sessionId}/ticket"),
    (Who::Member, "POST A/workers, GET W"),
    (Who::OwnerOrAdmin, "DELETE W"),
    (
        Who::Owner,
        "PATCH W, POST W/heartbeat, GET W/sessions, POST W/claims, POST WS/claim, POST WS/renew, PATCH WS",
    ),
    (
        Who::Owner,
        "POST WS/credential, POST WS/activities, POST WS/complete, POST WS/fail, POST WS/release",
    ),
    (Who::MemberOrKey, "GET E/workers"),
    (Who::Member, "POST E/workers, GET EW"),
    (Who::OwnerOrAdmin, "DELETE EW"),
    (Who::Owner, "PATCH EW, POST EW/heartbeat, GET EW/sessions, POST EW/claims"),
];

fn routes() -> Vec<(Who, Method, String)> {
    let prefixes = [
        ("WS", "W/sessions/{sessionId}"),
        ("W", "A/workers/{workerId}"),
        ("EW", "E/workers/{workerId}"),
        ("S", "A/sessions/{sessionId}"),
    ];
    let prefixes = prefixes.into_iter().chain([
        ("A", "R/agents/{agentId}"),
        ("E", "R/environments/{environmentId}"),
        ("R", "/api/v1/workspaces/{workspaceId}"),
    ]);
    let expand = |path: &str| {
        prefixes.clone().fold(path.to_owned(), |path, (short, long)| {
            path.strip_prefix(short).map_or(path.clone(), |rest| format!("{long}{rest}"))
        })
    };
    let listed = ROUTES.iter().flat_map(|(who, routes)| {
        routes.split(", ").map(move |route| (*who, route.split_once(' ').unwrap()))
    });
    listed.map(|(who, (method, path))| (who, method.parse().unwrap(), expand(path))).collect()
}

/// One of everything, with a claimed session and a worker that `owner` registered.
struct Things {
    ids: Vec<(&'static str, String)>,
    claim: Claim,
    environment_key: Value,
    environment_worker: String,
    agent_key: String,
    upload: String,
    github: Value,
}

impl Things {
    async fn new(world: &World, owner: &Client, receiver: &Receiver, mode: &str) -> Self {
        let admin = &world.admin;
        let create = async |path: &str, body: Value, field: &str| {
            admin.post(path, body).await.created().id(field)
        };
        let (webhook, task) = (
            create(
                "/webhooks",
                json!({ "url": receiver.url, "eventTypes": ["task.updated"] }),
                "webhookId",
            )
            .await,
            create("/tasks", json!({ "title": "t" }), "taskId").await,
        );
        admin.patch(&format!("/tasks/{task}"), json!({ "status": "done" })).await.ok();
        let deliveries = format!("/webhooks/{webhook}/deliveries");
        let delivery = eventually("a delivery", async || {
            admin.get(&deliveries).await.ok().ids("deliveries", "deliveryId").pop()
        })
        .await;
        world.member("spare").await;
        let agent = world.agent_with(on_repository()).await.as_user(owner);
        let mode = json!({ "executionMode": mode });
        let (session, worker) =
            (agent.session_with(mode.clone()).await, agent.worker_with(mode).await);
        let claim = worker.claim(&session).await;
        claim.post("folder/checkouts", json!({ "path": ".", "base": BASE })).await.expect(204);
        claim.post("folder/changes", changes(BASE, 0)).await.expect(204);
        let upload = upload(&claim, b"an archive").await;
        let environment = create("/environments", json!({ "name": "e" }), "environmentId").await;
        let environment_key =
            admin.post(&format!("/environments/{environment}/keys"), json!({})).await.created();
        let environment_worker = owner
            .post(
                &format!("/environments/{environment}/workers"),
                json!({ "executionMode": "cloud" }),
            )
            .await
            .created()
            .id("workerId");
        let template = json!({ "cron": "0 0 1 1 *", "session": { "prompt": "p", "executionMode": claim.reply["session"]["executionMode"] } });
        let schedule = agent.api.post("/schedules", template).await.created().id("scheduleId");
        admin
            .put("/linear", json!({ "token": "t", "webhookSecret": "s", "agentId": agent.id }))
            .await
            .ok();
        let github = crate::github::app(&receiver.url, &agent);
        admin.put("/github", github.clone()).await.ok();
        let agent_key = create(&format!("/agents/{}/keys", agent.id), json!({}), "keyId").await;
        let ids = vec![
            ("workspaceId", world.stack.ready.workspace_id.to_string()),
            ("userId", "spare".into()),
            ("keyId", create("/api-keys", json!({ "name": "k" }), "keyId").await),
            ("webhookId", webhook),
            ("deliveryId", delivery),
            ("taskId", task),
            ("agentId", agent.id),
            ("sessionId", session.id),
            ("workerId", worker.id),
            ("environmentId", environment),
            ("scheduleId", schedule),
        ];
        Self { ids, claim, agent_key, upload, github, environment_key, environment_worker }
    }

    async fn call(&self, client: &Client, method: &Method, pattern: &str) -> Reply {
        let start = pattern
            .replace("{agentId}/keys/{keyId}", &format!("{{agentId}}/keys/{}", self.agent_key))
            .replace("/keys/{keyId}", &format!("/keys/{}", self.environment_key.id("keyId")))
            .replace(
                "{environmentId}/workers/{workerId}",
                &format!("{{environmentId}}/workers/{}", self.environment_worker),
            );
        let path = self
            .ids
            .iter()
            .fold(start, |path, (name, id)| path.replace(&format!("{{{name}}}"), id));
        let body = match pattern.rsplit('/').next().unwrap() {
            "workspaces" | "api-keys" | "agents" | "environments" => json!({ "name": "n" }),
            "{userId}" => json!({ "role": "member" }),
            "webhooks" => {
                json!({ "url": "http://127.0.0.1:9/", "eventTypes": ["agent.session_idle"] })
            }
            "tasks" => json!({ "title": "t" }),
            "workers" => json!({ "executionMode": "cloud" }),
            "sessions" => json!({ "prompt": "p" }),
            "schedules" => json!({ "cron": "0 0 1 1 *", "prompt": "p" }),
            "linear" => json!({ "token": "t", "webhookSecret": "s", "agentId": self.ids[6].1 }),
            "github" if method == Method::PUT => self.github.clone(),
            "github" => json!({ "repositories": {} }),
            "tool-results" => json!({ "toolResults": [{ "toolCallId": "c" }] }),
            "approvals" => json!({ "toolCallId": "c", "decision": "allow" }),
            "subagents" => self.claim.body(json!({ "name": "n", "prompt": "p" })),
            "messages" => json!({ "text": "t" }),
            "activities" => self.claim.body(json!({ "type": "progress" })),
            "activity-batches" => {
                self.claim.body(json!({ "number": 1, "activities": [{ "type": "progress" }] }))
            }
            "session-batches" => json!({ "sessions": [{ "prompt": "p" }] }),
            "fail" => self.claim.body(json!({ "errorMessage": "e" })),
            "checkouts" => self.claim.body(json!({ "path": ".", "base": BASE })),
            "uploads" => self.claim.body(json!({ "bytes": 1, "sha256": "0".repeat(64) })),
            "checkpoints" => self.claim.body(json!({ "uploadId": self.upload })),
            "changes" => self.claim.body(changes(BASE, 0)),
            "pushes" => self.claim.body(json!({ "path": ".", "head": BASE })),
            "open" | "renew" | "files" | "credential" | "complete" | "release" | "{sessionId}" => {
                self.claim.body(json!({}))
            }
            _ => json!({}),
        };
        Reply::to(client.request(method.clone(), &path).json(&body)).await
    }
}

#[test]
fn the_table_lists_every_route() {
    let mut listed: Vec<_> =
        routes().into_iter().map(|(_, method, path)| format!("{method} {path}")).collect();
    let mut served: Vec<_> = leasehold_manifest::apis()[0]
        .routes()
        .map(|route| format!("{} {}", route.method, route.path))
        .collect();
    listed.sort();
    served.sort();
    assert_eq!(listed, served);
}

#[tokio::test(flavor = "multi_thread")]
async fn each_route_admits_exactly_the_credentials_that_it_should() {
    use Who::*;
    let (world, receiver) = (World::start().await, Receiver::start().await);
    let root = world.root();
    let (owner, member, outsider) = (
        world.member("owner").await,
        world.member("member").await,
        root.using(&world.token("outsider")),
    );
    let elsewhere = outsider
        .post("/api/v1/workspaces", json!({ "name": "other" }))
        .await
        .created()
        .id("workspaceId");
    let foreign_key = outsider
        .post(&format!("/api/v1/workspaces/{elsewhere}/api-keys"), json!({ "name": "k" }))
        .await
        .created()
        .id("key");
    let forged_key = format!("{}{}", &world.key.token()[..68], "0".repeat(48));
    let forged_token = leasehold_local::Issuer::new("another secret")
        .unwrap()
        .token(&"admin".parse().unwrap())
        .unwrap();

    let environment_key =
        Things::new(&world, &owner, &receiver, "cloud").await.environment_key.id("key");

    // Each credential, the routes that admit it, and its status on any other.
    let credentials: [(&str, &str, &[Who], u16); 11] = [
        ("environment key", &environment_key, &[], 403),
        ("none", "", &[], 401),
        ("garbage", "not-a-token", &[], 401),
        ("forged key", &forged_key, &[], 401),
        ("forged token", &forged_token, &[], 401),
        ("another workspace's admin", outsider.token(), &[AnyUser], 404),
        ("another workspace's key", &foreign_key, &[], 404),
        ("API key", world.key.token(), &[MemberOrKey], 403),
        ("another member", member.token(), &[AnyUser, MemberOrKey, Member], 403),
        ("admin", world.admin.token(), &[AnyUser, MemberOrKey, Member, Admin, OwnerOrAdmin], 403),
        ("owner", owner.token(), &[AnyUser, MemberOrKey, Member, Owner, OwnerOrAdmin], 403),
    ];
    let mut things = Things::new(&world, &owner, &receiver, "cloud").await;
    for (who, method, path) in routes() {
        for (name, token, admitted, refusal) in credentials {
            let reply = things.call(&root.using(token), &method, &path).await;
            let case = format!("{method} {path} with {name}: {} {}", reply.status, reply.body);
            if who == Anyone {
                assert!(![401, 403].contains(&reply.status), "{case}");
            } else if who == Ticket {
                assert_eq!(reply.status, 401, "{case}");
            } else if admitted.contains(&who) {
                // A claimed session can be neither claimed again nor retried, and waits on no tool.
                let by_the_rules = reply.status == 409
                    && ["/claim", "/retry", "/tool-results", "/approvals"]
                        .iter()
                        .any(|end| path.ends_with(end));
                assert!(reply.status < 300 || by_the_rules, "{case}");
                if method != Method::GET {
                    root.delete(&format!(
                        "/api/v1/workspaces/{}/webhooks/{}",
                        things.ids[0].1, things.ids[3].1
                    ))
                    .await;
                    things = Things::new(&world, &owner, &receiver, "cloud").await;
                }
            } else {
                // A route outside any workspace has nothing to hide from a key.
                assert_eq!(
                    reply.status,
                    if who == AnyUser && refusal == 404 { 403 } else { refusal },
                    "{case}"
                );
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn ids_from_one_workspace_name_nothing_in_another() {
    let (world, receiver) = (World::start().await, Receiver::start().await);
    let mut things = Things::new(&world, &world.admin, &receiver, "cloud").await;
    things.ids[0].1 = world
        .root()
        .post("/api/v1/workspaces", json!({ "name": "second" }))
        .await
        .created()
        .id("workspaceId");

    for (_, method, path) in routes().into_iter().filter(|(who, method, path)| {
        *who != Who::Ticket && path.matches('{').count() > 1 && method != Method::PUT
    }) {
        assert_eq!(things.call(&world.root(), &method, &path).await.status, 404, "{method} {path}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn nobody_but_its_owner_sees_a_local_session_or_worker() {
    let (world, receiver) = (World::start().await, Receiver::start().await);
    let owner = world.member("owner").await;
    let things = Things::new(&world, &owner, &receiver, "local").await;
    let agent = Agent {
        api: world.admin.at(&format!("/agents/{}", things.ids[6].1)),
        id: things.ids[6].1.clone(),
    };

    for other in [&world.admin, &world.key] {
        for (_, method, path) in routes().into_iter().filter(|(who, _, path)| {
            *who != Who::Ticket
                && ["{sessionId}", "{workerId}", "{scheduleId}"].iter().any(|id| path.contains(id))
                && !path.contains("{environmentId}")
        }) {
            let expected = if other.token() == world.key.token() && path.contains("{workerId}") {
                403
            } else {
                404
            };
            assert_eq!(
                things.call(&world.root().using(other.token()), &method, &path).await.status,
                expected,
                "{method} {path}"
            );
        }
        for list in [
            "/sessions".into(),
            "/sessions?status=active".into(),
            format!("/agents/{}/sessions", agent.id),
        ] {
            assert!(other.all(&list, "sessions").await.is_empty());
            assert_eq!(owner.all(&list, "sessions").await.len(), 1);
        }
        assert!(agent.as_user(other).api.all("/workers", "workers").await.is_empty());
    }

    things.claim.release().await.has(json!({ "localOwnerUserId": "owner" }));
    let admins_worker = agent.worker_with(json!({ "executionMode": "local" })).await;
    assert!(admins_worker.next().await.is_none());
    admins_worker.try_claim(&agent.existing(&things.claim.session), json!({})).await.expect(404);
    let local = json!({ "prompt": "p", "executionMode": "local" });
    agent.as_user(&world.key).api.post("/sessions", local.clone()).await.expect(403);
    agent
        .api
        .post("/sessions", merged(local, json!({ "localOwnerUserId": "owner" })))
        .await
        .refused(403, "localOwnerUserId");
}

#[tokio::test]
async fn a_token_expires_by_the_injected_clock() {
    let world = World::start().await;
    world.admin.get("/agents").await.ok();
    world.advance(366 * 24 * 3600);
    let reply = world.admin.get("/agents").await;
    assert_eq!(reply.headers["www-authenticate"], "Bearer");
    reply.refused(401, "expired");
}
