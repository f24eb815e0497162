//! What the commands for API keys, environments' keys and agents' keys share.

use leasehold_domain::time::Timestamp;
use reqwest::Method;
use serde_json::json;

use super::{Context, input};

#[derive(clap::Args)]
pub struct Expiry {
    /// When the key stops working: a time, or a span from now such as 90d [default: never]
    #[arg(long, value_name = "TIME", value_parser = input::time)]
    expires: Option<Timestamp>,
}

pub async fn create(
    context: &Context,
    path: &str,
    name: Option<String>,
    Expiry { expires }: Expiry,
) -> anyhow::Result<()> {
    context.call(Method::POST, path, Some(json!({ "name": name, "expiresAt": expires }))).await
}

pub async fn list(context: &Context, path: &str, plural: &str) -> anyhow::Result<()> {
    let columns = ["keyId", "name", "createdAt", "expiresAt", "lastUsedAt"];
    context.list(path, plural, usize::MAX, &columns).await
}
