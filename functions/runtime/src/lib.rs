//! The Runtime API, in the dialect of Rensei's workers. It takes the bodies of that vendor's
//! guide and those that its workers really send.

mod access;
mod github;
mod inbox;
mod linear;
mod poll;
mod prompt;
mod reports;
mod reservations;
mod resume;
mod routing;
mod signed;
mod status;
mod tracker;
mod work_item;
mod workers;

use leasehold_http::{Api, Describe, Function, Need, Problem, Reply};
use serde::Serialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

pub fn api() -> Api {
    let function = |name| Function::new(name, Need::SESSIONS).also(&[Need::Secret]);
    let on_session = [
        status::routes,
        reports::routes,
        inbox::routes,
        resume::routes,
        routing::routes,
        reservations::routes,
    ];
    Api {
        title: "Leasehold Runtime API",
        description: "Workers that register with an environment, poll for sessions and report their stages.",
        binary: "leasehold-runtime-api",
        functions: vec![
            workers::routes(function("runtime-workers").at("/api/workers"))
                .catching("/api/workers/{workerId}")
                .get("/{workerId}/poll", poll::poll, "Poll for work and claim it")
                .get("/openapi.json", openapi, "Get this document"),
            on_session
                .iter()
                .fold(
                    function("runtime-sessions").at("/api/sessions/{sessionId}"),
                    |function, routes| routes(function),
                )
                .catching("/api/sessions/{sessionId}"),
            tracker::routes(function("runtime-tracker").catching("/api"))
                .also(&[Need::QueueGitHub])
                .at("")
                .post(
                    "/api/github/{workspaceId}/webhook",
                    github::receive,
                    "Receive an event from GitHub",
                ),
            function("linear-webhook").post(
                "/api/linear/{workspaceId}/webhook",
                linear::receive,
                "Receive an event from Linear",
            ),
        ],
        lenient: true,
        render_error: |problem| json!(Error::from(problem)),
        describe_error: Reply::<Error>::describe,
    }
}

async fn openapi() -> Reply<Value> {
    Reply(api().openapi())
}

/// Workers look for certain words in `error`, so it holds the text.
#[derive(Serialize, ToSchema)]
struct Error {
    error: String,
    message: String,
    code: &'static str,
}

impl From<&Problem> for Error {
    fn from(problem: &Problem) -> Self {
        Self {
            error: problem.message.clone(),
            message: problem.message.clone(),
            code: problem.reason,
        }
    }
}
