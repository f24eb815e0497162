//! Linear. Its webhook starts, steers and stops sessions; a background function tells it what
//! they do.

mod client;
mod forwarder;
mod inbound;
mod mutations;
mod tokens;

pub use forwarder::forward;
pub use inbound::{AgentSessionEvent, receive};
pub use tokens::Tokens;
