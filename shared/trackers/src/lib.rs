//! Issue trackers: what they send us, and what we tell them.
//!
//! Each has a webhook, whose credential is a `signature`, and a background function that follows
//! a session's log in `turn`s, so that an outage there never fails a worker's call.

pub mod github;
pub mod linear;
mod signature;
mod turn;

use futures::try_join;
use leasehold_auth::Authority;
use leasehold_domain::Result;
use leasehold_egress::Egress;
use leasehold_engine::Engine;
use leasehold_store::{Logged, keys};

/// What work with a tracker may touch.
#[derive(Clone, Copy)]
pub struct Parts<'a> {
    pub engine: &'a Engine,
    pub auth: &'a Authority,
    pub egress: &'a Egress,
    /// For links to the dashboard.
    pub public_url: &'a str,
}

/// Tells whichever trackers follow a session that its log has grown.
pub async fn wake(
    engine: &Engine,
    Logged { workspace, session, event, .. }: &Logged,
) -> Result<()> {
    let forwarding = keys::forwarding(*workspace, *session);
    let link = keys::link(*workspace, *session);
    let fetched = engine.store().fetch(vec![forwarding.raw(), link.raw()]).await?;
    try_join!(
        turn::wake(engine, fetched.get(&forwarding)?, event),
        turn::wake(engine, fetched.get(&link)?, event)
    )
    .map(drop)
}
