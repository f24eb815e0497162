//! What a session's creator calls.

mod batch;
mod changes;
mod commands;
mod create;
mod events;
mod messages;
mod read;
mod session;
mod tools;

pub use create::NewSession;
pub use events::Activity;
use leasehold_http::{Function, Need};
pub use session::{Session, Sessions};

use crate::{AGENT, SESSION, WORKSPACE, session_function as function};

pub fn functions() -> Vec<Function> {
    vec![
        function("create-session")
            .also(&[Need::Secret])
            .at(AGENT)
            .post("/sessions", create::create, "Create a session")
            .post("/session-batches", batch::create, "Create several sessions"),
        function("list-sessions")
            .at(AGENT)
            .get("/sessions", read::of_agent, "List an agent's sessions")
            .at(WORKSPACE)
            .get("/sessions", read::of_workspace, "List a workspace's sessions"),
        function("get-session")
            .get(SESSION, read::get, "Get a session")
            .at(SESSION)
            .get("/subagents", read::children, "List a session's subagents")
            .at(WORKSPACE)
            .get("/sessions/{sessionId}", read::get, "Find a session without naming its agent"),
        function("cancel-session").at(SESSION).post(
            "/cancel",
            commands::cancel,
            "Cancel a session",
        ),
        function("retry-session").at(SESSION).post("/retry", commands::retry, "Retry a session"),
        function("manage-session")
            .at(SESSION)
            .post("/stop", commands::stop, "Ask a session's run to stop")
            .post("/archive", commands::archive, "Archive a session")
            .delete("", commands::delete, "Delete a session and its log"),
        function("answer-tools")
            .at(SESSION)
            .post("/tool-results", tools::results, "Post tool results")
            .post("/approvals", tools::approve, "Allow or deny a tool call"),
        function("send-message").at(SESSION).post("/messages", messages::send, "Send a message"),
        function("list-activities").at(SESSION).get(
            "/activities",
            events::activities,
            "List a session's activities",
        ),
        function("export-session")
            .also(&[Need::ReadObjects])
            .at(SESSION)
            .get("/export", events::export, "Export a session's log as JSON Lines")
            .get("/diff", changes::diff, "Get a session's changes as a patch"),
        function("session-events").waiting().at(SESSION).get(
            "/events",
            events::events,
            "Read or stream a session's events",
        ),
    ]
}
