//! A WebSocket. The HTTP client opens it, so it takes the same proxy and trusts the same authorities.

use reqwest::{StatusCode, Upgraded, header::*};
pub use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{
        handshake::{client::generate_key, derive_accept_key},
        protocol::{Role, WebSocketConfig},
    },
};
use url::Url;

use crate::{Client, Error, Result};

/// The most that API Gateway sends.
const MESSAGE_BYTES: usize = 128 * 1024;

pub type Socket = WebSocketStream<Upgraded>;

/// Where to ask for the socket that the server at `api` has named.
fn address(api: &str, socket: &str) -> Option<Url> {
    let address = Url::parse(&format!("http{}", socket.strip_prefix("ws")?)).ok()?;
    // `leasehold dev` does not know of a tunnel to it, and its address is not the same machine here.
    if address.host_str() == Some("127.0.0.1") {
        return Url::parse(&format!("{api}{}", &address[url::Position::BeforePath..])).ok();
    }
    (address.scheme() == "https" || api.starts_with("http:")).then_some(address)
}

impl Client {
    /// The handshake carries this client's credential.
    pub async fn socket(&self, url: &str) -> Result<Socket> {
        let unfit = || Error::Unexpected(format!("{url} is not a safe address for a WebSocket"));
        let address = address(&self.url(), url).ok_or_else(unfit)?;
        let origin = address.origin().ascii_serialization();
        let key = generate_key();
        let request = self
            .http
            .get(address)
            .bearer_auth(self.token())
            .header(CONNECTION, "Upgrade")
            .header(UPGRADE, "websocket")
            .header(SEC_WEBSOCKET_VERSION, "13")
            .header(SEC_WEBSOCKET_KEY, &key);
        let reply = request.send().await.map_err(Error::unreachable(&origin))?;
        let status = reply.status();
        let accepted = derive_accept_key(key.as_bytes());
        if status != StatusCode::SWITCHING_PROTOCOLS
            || reply.headers().get(SEC_WEBSOCKET_ACCEPT).is_none_or(|it| *it != accepted)
        {
            let message = format!("{origin} did not open a WebSocket");
            return Err(Error::Refused { status, reason: String::new(), message });
        }
        let stream = reply.upgrade().await.map_err(Error::unreachable(&origin))?;
        let config = WebSocketConfig::default()
            .read_buffer_size(1024)
            .max_frame_size(Some(MESSAGE_BYTES))
            .max_message_size(Some(MESSAGE_BYTES));
        Ok(WebSocketStream::from_raw_socket(stream, Role::Client, Some(config)).await)
    }
}

#[test]
fn the_credential_goes_only_where_it_is_as_safe_as_with_the_api() {
    let found = |api, socket| address(api, socket).map(String::from);
    let aws = "https://api.example.com";
    assert_eq!(
        found(aws, "wss://b.example.com/live?a=1").unwrap(),
        "https://b.example.com/live?a=1"
    );
    assert_eq!(found(aws, "ws://b.example.com/live"), None);
    assert_eq!(found(aws, "ftp://b.example.com"), None);
    let tunnelled = found("http://localhost:9000", "ws://127.0.0.1:7420/doorbell?a=1");
    assert_eq!(tunnelled.unwrap(), "http://localhost:9000/doorbell?a=1");
}
