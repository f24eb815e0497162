use leasehold_client::segment;
use reqwest::Method;
use serde_json::json;

use super::{Context, find_agent, new_session::NewSession};

/// The flags that describe a new session.
const NOT_FOR_A_MESSAGE: [&str; 18] = [
    "instructions",
    "context",
    "context_file",
    "mode",
    "conversation",
    "task",
    "environment",
    "metadata",
    "limits",
    "priority",
    "not_before",
    "start_by",
    "depends_on",
    "concurrency_key",
    "concurrency_limit",
    "fairness_key",
    "fairness_weight",
    "max_run_seconds",
];

#[derive(clap::Subcommand)]
pub enum Command {
    /// Queue a session at each tick, or with --session send a conversation the prompt
    Create {
        #[arg(long)]
        agent: String,
        /// Five fields, or six with seconds first
        #[arg(long)]
        cron: String,
        /// An IANA name [default: UTC]
        #[arg(long)]
        time_zone: Option<String>,
        #[arg(long)]
        name: Option<String>,
        #[arg(long, value_name = "ID", conflicts_with_all = NOT_FOR_A_MESSAGE)]
        session: Option<String>,
        #[command(flatten)]
        new: Box<NewSession>,
    },
    /// List an agent's schedules
    List {
        #[arg(long)]
        agent: String,
    },
    /// Start a schedule again, from its next tick
    Enable(Named),
    /// Stop a schedule, and keep it
    Disable(Named),
    /// Delete a schedule
    Delete(Named),
}

#[derive(clap::Args)]
pub struct Named {
    #[arg(long)]
    agent: String,
    schedule: String,
}

pub async fn run(context: &Context, command: Command) -> anyhow::Result<()> {
    let of = async |agent: &str| anyhow::Ok(find_agent(&context.api, agent).await? + "/schedules");
    let (named, method, body) = match command {
        Command::Create { agent, cron, time_zone, name, session, new } => {
            let (mut body, mut new) =
                (json!({ "cron": cron, "timeZone": time_zone, "name": name }), new.into_json()?);
            match session {
                Some(session) => {
                    (body["sessionId"], body["text"]) = (json!(session), new["prompt"].take())
                }
                None => body["session"] = new,
            }
            return context.call(Method::POST, &of(&agent).await?, Some(body)).await;
        }
        Command::List { agent } => {
            let columns =
                ["scheduleId", "name", "cron", "timeZone", "enabled", "nextRunAt", "lastError"];
            return context.list(&of(&agent).await?, "schedules", usize::MAX, &columns).await;
        }
        Command::Enable(named) => (named, Method::PATCH, Some(json!({ "enabled": true }))),
        Command::Disable(named) => (named, Method::PATCH, Some(json!({ "enabled": false }))),
        Command::Delete(named) => (named, Method::DELETE, None),
    };
    context
        .call(method, &format!("{}/{}", of(&named.agent).await?, segment(&named.schedule)), body)
        .await
}
