use std::sync::{
    Arc, Mutex,
    atomic::{AtomicU16, Ordering::SeqCst},
};

use axum::{
    Router,
    http::{HeaderMap, StatusCode},
};
use serde_json::Value;
use tokio::{net::TcpListener, task::JoinSet};

use super::eventually;

#[derive(Debug, Clone)]
pub struct Received {
    pub headers: HeaderMap,
    pub text: String,
    pub event: Value,
}

impl Received {
    pub fn is_signed_with(&self, secret: &str) -> bool {
        standardwebhooks::Webhook::new(secret)
            .unwrap()
            .verify(self.text.as_bytes(), &self.headers)
            .is_ok()
    }
}

/// A webhook receiver on loopback.
pub struct Receiver {
    pub url: String,
    received: Arc<Mutex<Vec<Received>>>,
    status: Arc<AtomicU16>,
    _server: JoinSet<std::io::Result<()>>,
}

impl Receiver {
    /// Makes the receiver take requests and never answer them.
    pub const HANG: u16 = 0;

    pub async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/hook", listener.local_addr().unwrap());
        let (received, status) = (Arc::<Mutex<Vec<_>>>::default(), Arc::new(AtomicU16::new(200)));
        let (log, answer) = (received.clone(), status.clone());
        let receive = async move |headers: HeaderMap, text: String| {
            let status = StatusCode::from_u16(answer.load(SeqCst));
            log.lock().unwrap().push(Received {
                headers,
                event: serde_json::from_str(&text).unwrap_or_default(),
                text,
            });
            match status {
                Ok(status) => (
                    status,
                    [
                        ("location", "/elsewhere"),
                        ("retry-after", if status == 429 { "100" } else { "" }),
                    ],
                    "the receiver's answer",
                ),
                Err(_) => std::future::pending().await,
            }
        };
        let mut server = JoinSet::new();
        server.spawn(axum::serve(listener, Router::new().fallback(receive)).into_future());
        Self { url, received, status, _server: server }
    }

    pub fn answer(&self, status: u16) {
        self.status.store(status, SeqCst);
    }

    pub fn received(&self) -> Vec<Received> {
        self.received.lock().unwrap().clone()
    }

    pub async fn wait_for(&self, count: usize) -> Vec<Received> {
        eventually("webhooks", async || {
            Some(self.received()).filter(|received| received.len() >= count)
        })
        .await
    }

    pub async fn wait_for_type(&self, kind: &str) -> Received {
        eventually(kind, async || {
            self.received().into_iter().find(|received| received.event["type"] == kind)
        })
        .await
    }
}
