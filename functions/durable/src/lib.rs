//! The durable sessions API, in the dialect of OpenComputer's `/v3`. A turn is the kernel's run.

mod access;
mod agents;
mod client_tokens;
mod create;
mod credentials;
mod destinations;
mod events;
mod following;
mod messages;
mod provider_keys;
mod revisions;
mod schedules;
mod sessions;
mod shapes;
mod sources;
mod turns;

use leasehold_http::{Api, Describe, Function, Need, Problem, Reply};
use serde::Serialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

const SESSION: &str = "/v3/sessions/{sessionId}";

pub fn api() -> Api {
    let function = |name| Function::new(name, Need::SESSIONS).also(&[Need::Secret]);
    let agents = [agents::routes, credentials::routes, revisions::routes, schedules::routes]
        .iter()
        .fold(function("v3-agents").catching("/v3"), |function, routes| routes(function));
    let agents = agents.at("/v3").get("/openapi.json", openapi, "Get this document");
    let sessions = [
        create::routes,
        sessions::routes,
        client_tokens::routes,
        messages::routes,
        sources::routes,
        turns::routes,
    ];
    Api {
        title: "Leasehold durable sessions API",
        description: "Conversations that go idle between turns and wake on a message.",
        binary: "leasehold-durable-api",
        functions: vec![
            agents,
            sessions
                .iter()
                .fold(function("v3-sessions"), |function, routes| routes(function))
                .catching("/v3/sessions/{sessionId}"),
            events::routes(function("v3-events").waiting()),
            destinations::routes(function("v3-destinations").also(&[Need::QueueDeliveries])),
        ],
        lenient: true,
        render_error: |problem| json!(Error::from(problem)),
        describe_error: Reply::<Error>::describe,
    }
}

async fn openapi() -> Reply<Value> {
    Reply(api().openapi())
}

#[derive(Serialize, ToSchema)]
struct Error {
    error: ErrorDetail,
}

#[derive(Serialize, ToSchema)]
struct ErrorDetail {
    #[serde(rename = "type")]
    kind: &'static str,
    code: &'static str,
    message: String,
}

impl From<&Problem> for Error {
    fn from(problem: &Problem) -> Self {
        let kind = match problem.reason {
            "invalid_request" => "invalid",
            "idempotency_key_reused" => "idempotency_conflict",
            reason => reason,
        };
        Self { error: ErrorDetail { kind, code: problem.reason, message: problem.message.clone() } }
    }
}
