//! The services that the stack calls, other than the table, the queues and the bus. They share its
//! address, and fail as often as those do.

pub mod github;
mod machines;

use std::{
    collections::BTreeSet,
    io,
    sync::{Arc, Mutex},
};

use axum::{
    Json, Router,
    extract::{Path, State},
    http::{Method, StatusCode},
    routing::{any, post},
    serve::Listener,
};
pub use machines::{MOST_MACHINES, Machine};
use serde_json::Value;
use tokio::{net::UnixStream, sync::mpsc::UnboundedReceiver};

use crate::{faults::Faults, journal, scene::Json as _};

/// Nothing listens here: `machine` takes every connection.
pub const URL: &str = "http://127.0.0.1:1";

#[derive(Default)]
pub struct Receiver {
    pub is_down: bool,
    /// The ids of the events that it has taken.
    pub received: BTreeSet<String>,
}

pub struct Outside {
    faults: Arc<Faults>,
    pub receiver: Mutex<Receiver>,
    /// The keys in the bucket.
    pub objects: Mutex<BTreeSet<String>>,
    pub github: Mutex<github::GitHub>,
    pub machines: Mutex<Vec<Machine>>,
}

impl Outside {
    pub fn new(faults: Arc<Faults>) -> Self {
        let (receiver, objects, github, machines) = Default::default();
        Self { faults, receiver, objects, github, machines }
    }

    pub fn around(self: Arc<Self>, gateway: Router) -> Router {
        let router =
            Router::new().route("/receiver", post(receive)).route("/bucket/{*key}", any(bucket));
        router
            .route("/api/v3/{*call}", any(github::answer))
            .with_state(self)
            .fallback_service(gateway)
    }
}

async fn receive(State(outside): State<Arc<Outside>>, Json(event): Json<Value>) -> StatusCode {
    let mut receiver = outside.receiver.lock().unwrap();
    journal::note(format_args!("webhook {} {}", event["id"], receiver.is_down));
    if receiver.is_down {
        return StatusCode::SERVICE_UNAVAILABLE;
    }
    receiver.received.insert(event.text("id"));
    StatusCode::OK
}

async fn bucket(
    State(outside): State<Arc<Outside>>,
    method: Method,
    Path(key): Path<String>,
) -> StatusCode {
    let mut objects = outside.objects.lock().unwrap();
    match method {
        _ if outside.faults.pick(&["bucket down"]).is_some() => {
            return StatusCode::SERVICE_UNAVAILABLE;
        }
        Method::PUT => drop(objects.insert(key)),
        Method::DELETE => drop(objects.remove(&key)),
        _ if !objects.contains(&key) => return StatusCode::NOT_FOUND,
        _ => {}
    }
    StatusCode::OK
}

struct Connections(UnboundedReceiver<std::os::unix::net::UnixStream>);

impl Listener for Connections {
    type Io = UnixStream;
    type Addr = ();

    async fn accept(&mut self) -> (UnixStream, ()) {
        (UnixStream::from_std(self.0.recv().await.unwrap()).unwrap(), ())
    }

    fn local_addr(&self) -> io::Result<()> {
        Ok(())
    }
}

pub async fn serve(connections: UnboundedReceiver<std::os::unix::net::UnixStream>, router: Router) {
    axum::serve(Connections(connections), router).await.unwrap();
}
