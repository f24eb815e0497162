use leasehold_client::segment;
use reqwest::Method;
use serde_json::{Map, Value, json};

use super::{Context, input, keys};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Create a workspace, with you as its admin
    Create { name: String },
    /// List your workspaces
    List,
    /// Show your user id
    Whoami,
    /// Show the workspace, with its budget and prices
    Show,
    /// Set its budget or its prices
    #[command(arg_required_else_help = true)]
    Update {
        /// Dollars that all its sessions may spend: 500/month, 20/day or none
        #[arg(long, value_name = "USD/PERIOD", value_parser = input::budget)]
        budget: Option<Value>,
        /// Dollars for a million tokens, as JSON: {"MODEL or *": {"input", "output", "cacheCreation", "cacheRead"}}
        #[arg(long, value_name = "JSON", value_parser = input::json)]
        prices: Option<Value>,
    },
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
        Command::Show => context.call(Method::GET, "", None).await,
        Command::Update { budget, prices } => {
            let given = [("budget", budget), ("prices", prices)].into_iter();
            let fields: Map<_, _> =
                given.filter_map(|(name, it)| Some((name.into(), it?))).collect();
            // With its nulls, which clear fields.
            context.show(&context.api.call(Method::PATCH, "", Some(&fields.into())).await?);
            Ok(())
        }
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
