use leasehold_client::segment;
use reqwest::Method;
use serde_json::json;

use super::{Context, keys};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Create an environment
    Create {
        name: String,
        /// Let Runtime API workers skip the states that the vendor's own workers skip
        #[arg(long)]
        allow_shortcuts: bool,
        /// Start workers for its sessions with this launcher
        #[arg(long, value_name = "NAME")]
        launcher: Option<String>,
    },
    /// List environments
    List,
    /// Delete an environment, revoke its keys and cancel its sessions
    Delete { environment: String },
    /// List an environment's keys
    Keys { environment: String },
    /// Create a key for its workers. It is shown this once
    CreateKey {
        environment: String,
        #[command(flatten)]
        expiry: keys::Expiry,
    },
    /// Revoke a key
    RevokeKey { environment: String, key: String },
}

pub async fn run(context: &Context, command: Command) -> anyhow::Result<()> {
    let at =
        |environment: &str, rest: &str| format!("/environments/{}{rest}", segment(environment));
    match command {
        Command::Create { name, allow_shortcuts, launcher } => {
            context
                .call(
                    Method::POST,
                    "/environments",
                    Some(json!({ "name": name, "allowShortcuts": allow_shortcuts, "launcher": launcher })),
                )
                .await
        }
        Command::List => {
            context
                .list(
                    "/environments",
                    "environments",
                    usize::MAX,
                    &["environmentId", "name", "allowShortcuts"],
                )
                .await
        }
        Command::Delete { environment } => {
            context.call(Method::DELETE, &at(&environment, ""), None).await
        }
        Command::Keys { environment } => {
keys::list(context, &at(&environment, "/keys"), "keys").await
        }
        Command::CreateKey { environment, expiry } => {
            keys::create(context, &at(&environment, "/keys"), None, expiry).await
        }
        Command::RevokeKey { environment, key } => {
            context
                .call(Method::DELETE, &at(&environment, &format!("/keys/{}", segment(&key))), None)
                .await
        }
    }
}
