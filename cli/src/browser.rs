//! A round trip through the user's browser, which ends at a listener on loopback.

use std::{collections::HashMap, process::Stdio};

use anyhow::Context;
use axum::{Router, extract::Query, routing::get};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use tokio::{net::TcpListener, sync::mpsc};

pub fn random_secret() -> String {
    URL_SAFE_NO_PAD.encode(rand::random::<[u8; 32]>())
}

/// With no browser to open, the address that was printed still serves.
pub fn open(address: &str) {
    let opener = if cfg!(target_os = "macos") { "open" } else { "xdg-open" };
    let mut command = std::process::Command::new(opener);
    let _ = command.arg(address).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
}

/// Serves `pages`, and returns the query of the first request to `/callback` that has `state`.
/// Any other is told that it is not the `awaited` one.
pub async fn callback(
    listener: TcpListener,
    pages: Router,
    state: String,
    awaited: &'static str,
) -> anyhow::Result<HashMap<String, String>> {
    let (arrived, mut answers) = mpsc::channel(1);
    let receive = get(async move |Query(answer): Query<HashMap<String, String>>| {
        if answer.get("state") != Some(&state) {
            return format!("This is not the {awaited} that Leasehold is waiting for.");
        }
        let _ = arrived.try_send(answer);
        "You can close this page and go back to the terminal.".into()
    });
    tokio::spawn(axum::serve(listener, pages.route("/callback", receive)).into_future());
    answers.recv().await.context("the callback stopped")
}
