//! Stands in for API Gateway's WebSocket API, with its limits.

use std::{collections::HashMap, time::Duration};

use axum::{
    Router,
    extract::{
        Query, State, WebSocketUpgrade,
        ws::{Message, WebSocket},
    },
    http::HeaderMap,
    response::{IntoResponse, Response},
    routing::get,
};
use leasehold_background::{
    Background,
    doorbell::{self, SocketContext, SocketEvent, SocketEventType},
};
use leasehold_domain::doorbell::{LONGEST_CONNECTION, LONGEST_SILENCE};
use leasehold_http::{App, Problem};

use crate::{FUNCTION, aws::Connections};

pub const PATH: &str = "/doorbell";
const FRAME_BYTES: usize = 32 * 1024;
/// The limits go by the stack's clock, which tests move.
const LOOK_AT_CLOCK_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone)]
struct Gateway {
    app: App,
    connections: Connections,
}

pub fn router(app: App, connections: Connections) -> Router {
    Router::new().route(PATH, get(connect)).with_state(Gateway { app, connections })
}

fn event(event_type: SocketEventType, id: &str) -> SocketEvent {
    let request_context = SocketContext { event_type, connection_id: id.into() };
    SocketEvent { request_context, headers: None, query_string_parameters: None }
}

async fn connect(
    State(gateway): State<Gateway>,
    Query(query): Query<HashMap<String, String>>,
    headers: HeaderMap,
    upgrade: WebSocketUpgrade,
) -> Response {
    let id = format!("{:016x}", rand::random::<u64>());
    let headers = headers
        .iter()
        .filter_map(|(name, value)| Some((name.to_string(), value.to_str().ok()?.to_owned())));
    let connect = SocketEvent {
        headers: Some(headers.collect()),
        query_string_parameters: Some(query),
        ..event(SocketEventType::Connect, &id)
    };
    if let Err(problem) = gateway.tell(connect).await {
        return (problem.status, problem.message).into_response();
    }
    let upgrade = upgrade.max_message_size(FRAME_BYTES).max_frame_size(FRAME_BYTES);
    let posted = gateway.connections.open(&id);
    upgrade.read_buffer_size(1024).on_upgrade(async move |socket| {
        gateway.serve(&id, socket, posted).await;
        let _ = gateway.tell(event(SocketEventType::Disconnect, &id)).await;
    })
}

impl Gateway {
    async fn tell(&self, event: SocketEvent) -> Result<(), Problem> {
        FUNCTION.scope(Background::Doorbell.name(), doorbell::answer(&self.app, &event)).await
    }

    async fn serve(&self, id: &str, mut socket: WebSocket, mut posted: crate::aws::Posted) {
        let opened = self.app.now();
        let mut used = opened;
        while self.app.now() < (opened + LONGEST_CONNECTION).min(used + LONGEST_SILENCE) {
            tokio::select! {
                text = posted.next() => {
                    let Some(text) = text else { break };
                    if socket.send(Message::text(text)).await.is_err() {
                        break;
                    }
                    used = self.app.now();
                }
                message = socket.recv() => match message {
                    Some(Ok(Message::Ping(_) | Message::Pong(_))) => {}
                    Some(Ok(Message::Text(_))) => {
                        used = self.app.now();
                        let _ = self.tell(event(SocketEventType::Message, id)).await;
                    }
                    _ => break,
                },
                () = tokio::time::sleep(LOOK_AT_CLOCK_EVERY) => {}
            }
        }
        let _ = socket.send(Message::Close(None)).await;
    }
}
