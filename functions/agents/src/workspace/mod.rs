//! A workspace and what belongs to it rather than to an agent.

mod audit;
mod environments;
mod github;
mod keys;
mod linear;
mod members;
mod tasks;
mod usage;
mod webhooks;
mod workspaces;

use leasehold_http::Function;

pub fn functions() -> Vec<Function> {
    let workspaces = usage::routes(members::routes(workspaces::function()));
    vec![
        audit::routes(github::routes(workspaces)).catching(crate::WORKSPACE),
        linear::routes(keys::function()),
        environments::function(),
        tasks::function(),
        webhooks::function().catching("/api/v1/workspaces/{workspaceId}/webhooks/{webhookId}"),
    ]
}
