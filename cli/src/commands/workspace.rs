use leasehold_client::segment;
use reqwest::Method;
use serde_json::json;

use super::{Context, keys};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Create a workspace, with you as its admin
    Create { name: String },
    /// List your workspaces
    List,
    /// Show your user id
    Whoami,
    /// List the members
    Members,
    /// Add a member, or change their role
    AddMember {
        user: String,
        #[arg(long, value_parser = ["member", "admin"], default_value = "member")]
        role: String,
    },
    /// Remove a member
    RemoveMember { user: String },
    /// List the API keys
    Keys,
    /// Create an API key. It is shown this once
    CreateKey {
        name: String,
        #[command(flatten)]
        expiry: keys::Expiry,
    },
    /// Revoke an API key
    RevokeKey { key: String },
    /// List who changed what, newest first
    Audit {
        #[arg(long, default_value_t = 50)]
        limit: usize,
    },
}

impl Command {
    pub fn is_inside_one(&self) -> bool {
        !matches!(self, Self::Create { .. } | Self::List | Self::Whoami)
    }
}

pub async fn run(context: &Context, command: Command) -> anyhow::Result<()> {
    let member = |user: &str| format!("/members/{}", segment(user));
    match command {
        Command::Create { name } => {
            context.call(Method::POST, "/api/v1/workspaces", Some(json!({ "name": name }))).await
        }
        Command::List => {
            context
                .list("/api/v1/workspaces", "workspaces", usize::MAX, &["workspaceId", "name"])
                .await
        }
        Command::Whoami => context.call(Method::GET, "/api/v1/me", None).await,
        Command::Members => {
            context.list("/members", "members", usize::MAX, &["userId", "role"]).await
        }
        Command::AddMember { user, role } => {
            context.call(Method::PUT, &member(&user), Some(json!({ "role": role }))).await
        }
        Command::RemoveMember { user } => context.call(Method::DELETE, &member(&user), None).await,
        Command::Keys => keys::list(context, "/api-keys", "apiKeys").await,
        Command::CreateKey { name, expiry } => {
            keys::create(context, "/api-keys", Some(name), expiry).await
        }
        Command::Audit { limit } => {
            let columns = ["at", "actor.id", "action", "subject", "details"];
            context.list("/audit", "entries", limit, &columns).await
        }
        Command::RevokeKey { key } => {
            context.call(Method::DELETE, &format!("/api-keys/{}", segment(&key)), None).await
        }
    }
}
