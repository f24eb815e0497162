//! The dashboard: pages made on the server, and the event stream that keeps them fresh.

mod assets;
pub mod cursor;
mod feed;
mod forms;
mod layout;
mod overview;
mod pages;
mod show;
mod sign_in;
mod stream;
mod trends;
mod widgets;

use axum::middleware::map_response;
use leasehold_http::{Api, Function, Need};
use serde_json::json;

pub fn api() -> Api {
    let mut pages = Function::new("dashboard", Need::SESSIONS)
        .also(&[Need::Secret, Need::QueueDeliveries, Need::ReadObjects])
        .catching("/dashboard")
        .get("/", sign_in::home, "Go to the dashboard")
        .at("/dashboard")
        .get("", pages::overview::show, "Overview")
        .get("/assets/{name}", assets::get, "An asset")
        .get("/login", sign_in::login, "Sign in")
        .get("/callback", sign_in::callback, "Finish signing in")
        .post("/logout", sign_in::logout, "Sign out")
        .post("/workspace", sign_in::switch, "Change workspace")
        .get("/inbox", pages::inbox::show, "What waits for a person")
        .get("/sessions", pages::sessions::list, "Sessions")
        .post("/sessions", pages::new_session::create, "Create a session")
        .get("/new", pages::new_session::show, "The form for a new session")
        .get("/sessions/{sessionId}", pages::session::show, "A session")
        .post("/sessions/{sessionId}", pages::session::act, "Act on a session")
        .get("/sessions/{sessionId}/changes", pages::session::changes, "A session's diff")
        .get("/sessions/{sessionId}/machines", pages::session::machines, "A session's launches")
        .get("/sessions/{sessionId}/event", pages::session::event, "The whole of an event")
        .get("/agents", pages::agents::list, "Agents")
        .post("/agents", pages::agent::create, "Create an agent")
        .get("/new-agent", pages::agent::new, "The form for a new agent")
        .get("/agents/{agentId}", pages::agent::show, "An agent")
        .post("/agents/{agentId}", pages::agent::save, "Change an agent")
        .post("/agents/{agentId}/state", pages::agents::act, "Pause, resume or delete an agent")
        .get("/workers", pages::workers::list, "Workers")
        .get("/spending", pages::spending::show, "Spending")
        .post("/budget", pages::spending::set_budget, "Set a budget")
        .get("/members", pages::members::list, "Members")
        .post("/members", pages::members::act, "Add, change or remove a member")
        .get("/keys", pages::keys::list, "Keys")
        .post("/keys", pages::keys::create, "Create a key")
        .post("/keys/{keyId}", pages::keys::revoke, "Revoke a key")
        .get("/webhooks", pages::webhooks::list, "Webhooks")
        .post("/webhooks", pages::webhooks::create, "Create a webhook")
        .post("/webhooks/{webhookId}", pages::webhooks::act, "Act on a webhook")
        .post(
            "/webhooks/{webhookId}/deliveries/{deliveryId}",
            pages::deliveries::redeliver,
            "Redeliver",
        )
        .get("/audit", pages::audit::list, "The audit log")
        .get("/reference", pages::reference::show, "API reference");
    for route in &mut pages.routes {
        route.handler = route.handler.clone().route_layer(map_response(layout::dress));
    }
    let stream = Function::new("dashboard-stream", &[Need::Read, Need::Secret]).waiting().get(
        "/api/sessions/stream",
        stream::open,
        "Follow a workspace",
    );
    Api {
        title: "Leasehold dashboard",
        description: "Pages for people.",
        binary: "leasehold-dashboard",
        functions: vec![pages, stream],
        lenient: false,
        render_error: |problem| json!({ "error": problem.message }),
        describe_error: |_| {},
    }
}
