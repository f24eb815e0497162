use leasehold_client::segment;
use leasehold_domain::time::Timestamp;
use reqwest::Method;
use serde_json::{Value, json};

use super::Context;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Subscribe a URL. Its secret is shown this once
    Create {
        #[arg(value_name = "URL")]
        target: String,
        /// Each exact, or prefix.* [default: all]
        #[arg(long = "event", value_name = "TYPE", value_delimiter = ',')]
        events: Vec<String>,
    },
    /// List webhooks
    List,
    /// Delete a webhook
    Delete { webhook: String },
    /// Send to a disabled webhook again
    Enable { webhook: String },
    /// Stop sending to a webhook. Events are not kept meanwhile
    Disable { webhook: String },
    /// Send all of a webhook's dead letters again
    Replay {
        webhook: String,
        /// Only those made since this RFC 3339 time
        #[arg(long, value_name = "TIME")]
        since: Option<Timestamp>,
    },
    /// Make a new secret. The old one signs too for 24 hours
    RotateSecret { webhook: String },
    /// List a webhook's deliveries, newest first
    Deliveries {
        webhook: String,
        #[arg(long, default_value_t = 50)]
        limit: usize,
    },
    /// Send a delivery again
    Redeliver { webhook: String, delivery: String },
}

pub async fn run(context: &Context, command: Command) -> anyhow::Result<()> {
    let at = |webhook: &str, rest: &str| format!("/webhooks/{}{rest}", segment(webhook));
    match command {
        Command::Create { target, events } => {
            context
                .call(
                    Method::POST,
                    "/webhooks",
                    Some(json!({ "url": target, "eventTypes": events })),
                )
                .await
        }
        Command::List => {
            context
                .list(
                    "/webhooks",
                    "webhooks",
                    usize::MAX,
                    &["webhookId", "url", "eventTypes", "enabled", "failingSince", "disabledAt"],
                )
                .await
        }
        Command::Delete { webhook } => context.call(Method::DELETE, &at(&webhook, ""), None).await,
        Command::Enable { webhook } => switch(context, &at(&webhook, ""), true).await,
        Command::Disable { webhook } => switch(context, &at(&webhook, ""), false).await,
        Command::Replay { webhook, since } => {
            replay(context, &at(&webhook, "/replay"), since).await
        }
        Command::RotateSecret { webhook } => {
            context.call(Method::POST, &at(&webhook, "/rotate-secret"), None).await
        }
        Command::Deliveries { webhook, limit } => {
            context
                .list(
                    &at(&webhook, "/deliveries"),
                    "deliveries",
                    limit,
                    &["deliveryId", "eventType", "status", "attempts", "createdAt"],
                )
                .await
        }
        Command::Redeliver { webhook, delivery } => {
            context
                .call(
                    Method::POST,
                    &at(&webhook, &format!("/deliveries/{}/redeliver", segment(&delivery))),
                    None,
                )
                .await
        }
    }
}

async fn switch(context: &Context, path: &str, enabled: bool) -> anyhow::Result<()> {
    context.call(Method::PATCH, path, Some(json!({ "enabled": enabled }))).await
}

async fn replay(context: &Context, path: &str, since: Option<Timestamp>) -> anyhow::Result<()> {
    let mut body = json!({ "since": since });
    let mut replayed = 0;
    loop {
        let answer: Value = context.api.call(Method::POST, path, Some(&body)).await?;
        replayed += answer["replayed"].as_u64().unwrap_or(0);
        if answer["nextCursor"].is_null() {
            context.show(&json!({ "replayed": replayed }));
            return Ok(());
        }
        body["cursor"] = answer["nextCursor"].clone();
    }
}
