//! API Gateway's `@connections` API: posting to an open WebSocket, and closing one.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use aws_smithy_runtime_api::client::orchestrator::HttpRequest;
use serde_json::{Value, json};
use tokio::sync::mpsc;

use super::{Answer, Call};

pub(super) const SERVICE: &str = "ApiGateway";
/// Messages beyond these, for a client that does not read, are dropped.
const WAITING: usize = 256;

#[derive(Clone, Default)]
pub struct Connections(Arc<Mutex<HashMap<String, mpsc::Sender<String>>>>);

/// What is posted to one connection. The connection is gone once this is dropped.
pub struct Posted {
    id: String,
    all: Connections,
    messages: mpsc::Receiver<String>,
}

/// This API is REST, and the others are JSON with a target. So that faults can be injected in one
/// way, its requests are put in their form.
pub(super) fn as_call(request: &HttpRequest) -> Option<Call> {
    let (_, id) = request.uri().split_once("/@connections/")?;
    let operation =
        if request.method() == "POST" { "PostToConnection" } else { "DeleteConnection" };
    let data = String::from_utf8_lossy(request.body().bytes().unwrap_or_default());
    let body = json!({ "ConnectionId": id, "Data": data });
    Some(Call { target: format!("{SERVICE}.{operation}"), body: body.to_string().into() })
}

impl Connections {
    pub fn open(&self, id: &str) -> Posted {
        let (sender, messages) = mpsc::channel(WAITING);
        self.open_ones().insert(id.into(), sender);
        Posted { id: id.into(), all: self.clone(), messages }
    }

    /// Closes every connection, as a fault of the network would.
    pub fn cut(&self) {
        self.open_ones().clear();
    }

    pub(super) fn call(&self, call: &Call) -> Answer {
        let request: Value = serde_json::from_slice(&call.body).unwrap_or_default();
        let text = |field| request[field].as_str().unwrap_or_default();
        let mut open = self.open_ones();
        let found = match call.operation() {
            "DeleteConnection" => open.remove(text("ConnectionId")).map(drop),
            _ => open.get(text("ConnectionId")).map(|it| drop(it.try_send(text("Data").into()))),
        };
        if found.is_some() {
            return Answer::default();
        }
        let mut gone = Answer::new(r#"{"__type":"GoneException"}"#.into());
        *gone.status_mut() = http::StatusCode::GONE;
        gone
    }

    fn open_ones(&self) -> MutexGuard<'_, HashMap<String, mpsc::Sender<String>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Posted {
    /// `None` once the stack has closed the connection.
    pub async fn next(&mut self) -> Option<String> {
        self.messages.recv().await
    }
}

impl Drop for Posted {
    fn drop(&mut self) {
        self.all.open_ones().remove(&self.id);
    }
}
