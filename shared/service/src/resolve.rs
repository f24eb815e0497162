//! A session's merged configuration, as the APIs need it.

use leasehold_domain::{
    Result,
    agent::Revision,
    config::{self, Controls, Harness, Policy, Resolved},
    session::{Body, Target},
};
use leasehold_engine::{Engine, SessionView};
pub use leasehold_engine::{lineage_of, resolve};
use leasehold_store::Store;

/// `view`, with its layers merged. It has its agent's configuration.
pub async fn resolved(engine: &Engine, mut view: SessionView) -> Result<SessionView> {
    view.resolved = Some(resolve(engine, &view).await?);
    Ok(view)
}

/// The session's merged configuration, for its tools' policies.
pub async fn of_session(engine: &Engine, target: &Target) -> Result<Resolved> {
    resolve(engine, &engine.configured(engine.peek(target).await?).await?).await
}

/// What a session with no layer of its own would have.
pub async fn of_revision(store: &Store, revision: &Revision) -> Result<Resolved> {
    let harness = revision.config.harness.unwrap_or_else(Harness::base_id);
    let lineage = leasehold_engine::lineage(store, revision.workspace, Some(harness)).await?;
    let levels: Vec<_> = lineage.iter().map(Harness::level).collect();
    Ok(config::merge(&levels, revision.config.level(), None, &Controls::default()))
}

/// The policy of the tool that a call names.
pub async fn policy(engine: &Engine, target: &Target, call: &Body) -> Result<Policy> {
    let Some(name) = call.field("name").and_then(|name| name.as_str()) else {
        return Ok(Policy::Auto);
    };
    Ok(of_session(engine, target).await?.policy_of(name))
}
