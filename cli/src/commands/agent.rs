use leasehold_client::segment;
use std::path::PathBuf;

use anyhow::bail;
use reqwest::Method;
use serde_json::{Value, json};

use super::{
    Context, find_agent, input, keys,
    repositories::{self, Repositories},
    without_nulls,
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Create an agent
    Create {
        #[arg(required_unless_present = "name", conflicts_with = "name", value_name = "NAME")]
        called: Option<String>,
        #[command(flatten)]
        fields: Fields,
    },
    /// List agents
    List,
    /// Show an agent
    Show { agent: String },
    /// Change an agent. Its sessions keep the revision that they began with
    Update {
        agent: String,
        #[command(flatten)]
        fields: Fields,
    },
    /// Hold the agent's queued sessions back
    Pause { agent: String },
    /// Let them run again
    Resume { agent: String },
    /// List the agent's workers
    Workers { agent: String },
    /// List the agent's keys
    Keys { agent: String },
    /// Create a key that reaches this agent's channel and nothing else. It is shown this once
    CreateKey {
        agent: String,
        #[command(flatten)]
        expiry: keys::Expiry,
    },
    /// Revoke a key
    RevokeKey { agent: String, key: String },
    /// Delete an agent, and cancel its unfinished sessions
    Delete { agent: String },
}

#[derive(clap::Args)]
pub struct Fields {
    #[arg(long)]
    name: Option<String>,
    /// What the agent is told before every prompt
    #[arg(long, conflicts_with = "instructions_file")]
    instructions: Option<String>,
    #[arg(long, value_name = "FILE")]
    instructions_file: Option<PathBuf>,
    #[arg(long)]
    model: Option<String>,
    /// How many expired leases and retryable failures end a run [default: 3]
    #[arg(long)]
    max_attempts: Option<u32>,
    /// Send its cloud sessions to this environment
    #[arg(long, value_name = "ID")]
    environment: Option<String>,
    /// Start its workers with this launcher. "" goes back to the default
    #[arg(long, value_name = "NAME")]
    launcher: Option<String>,
    /// Move its sessions' tasks by the default rules
    #[arg(long)]
    task_updates: bool,
    /// Take only workers that run with --sandbox
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    require_sandbox: Option<bool>,
    /// Say that its workers enforce a session's restrictions, such as on the network
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    enforces_restrictions: Option<bool>,
    /// As JSON: {"tokens", "turnSeconds", "turns", "costUsd"}
    #[arg(long, value_name = "JSON", value_parser = input::json)]
    limits: Option<Value>,
    /// Dollars that its sessions may spend: 500/month, 20/day or none
    #[arg(long, value_name = "USD/PERIOD", value_parser = input::budget)]
    budget: Option<Value>,
    /// As JSON: {"NAME": {"command", "args", "env"} or {"url", "headers"}}
    #[arg(long, value_name = "JSON", value_parser = input::json)]
    mcp_servers: Option<Value>,
    /// A shell command to run in each new folder before the agent, such as "npm ci". "" removes it
    #[arg(long, value_name = "COMMAND")]
    setup: Option<String>,
    /// Save each session's folder, so that any worker can carry on
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    checkpoints: Option<bool>,
    #[command(flatten)]
    repositories: Repositories,
}

impl Fields {
    fn into_json(self) -> anyhow::Result<Value> {
        let mut fields = without_nulls(json!({
            "name": self.name,
            "instructions": input::optional(self.instructions, self.instructions_file.as_deref())?,
            "model": self.model,
            "maxAttempts": self.max_attempts,
            "environmentId": self.environment,
            "blueprint": self.task_updates.then(|| json!({ "taskUpdates": "default" })),
            "requireSandbox": self.require_sandbox,
            "enforcesRestrictions": self.enforces_restrictions,
            "limits": self.limits,
            "mcpServers": self.mcp_servers,
            "repositories": self.repositories.into_list()?,
            "checkpoints": self.checkpoints,
        }));
        for (field, given) in [("setup", self.setup), ("launcher", self.launcher)] {
            if let Some(text) = given {
                fields[field] = json!(Some(text).filter(|text| !text.is_empty()));
            }
        }
        if let Some(budget) = self.budget {
            fields["budget"] = budget;
        }
        Ok(fields)
    }
}

pub async fn run(context: &Context, command: Command) -> anyhow::Result<()> {
    let (agent, method, body) = match command {
        Command::Create { called, fields } => {
            let fields = Fields { name: called.or(fields.name), ..fields };
            // The API allows it, but neither could then be found by name.
            if let Some(name) = &fields.name
                && find_agent(&context.api, name).await.is_ok()
            {
                bail!("an agent is already named {name:?}; use it, or choose another name");
            }
            return context.call(Method::POST, "/agents", Some(fields.into_json()?)).await;
        }
        Command::List => {
            return context
                .list(
                    "/agents",
                    "agents",
                    usize::MAX,
                    &["agentId", "name", "revision", "model", "paused"],
                )
                .await;
        }
        Command::Workers { agent } => {
            let (path, columns) = (
                find_agent(&context.api, &agent).await? + "/workers",
                ["workerId", "name", "executionMode", "status", "lastHeartbeatAt"],
            );
            return context.list(&path, "workers", usize::MAX, &columns).await;
        }
        Command::Keys { agent } => {
            let path = find_agent(&context.api, &agent).await? + "/keys";
            return keys::list(context, &path, "keys").await;
        }
        Command::CreateKey { agent, expiry } => {
            let path = find_agent(&context.api, &agent).await? + "/keys";
            return keys::create(context, &path, None, expiry).await;
        }
        Command::RevokeKey { agent, key } => {
            let path =
                format!("{}/keys/{}", find_agent(&context.api, &agent).await?, segment(&key));
            return context.call(Method::DELETE, &path, None).await;
        }
        Command::Show { agent } => (agent, Method::GET, None),
        Command::Update { agent, fields } => {
            let mut fields = fields.into_json()?;
            let path = find_agent(&context.api, &agent).await?;
            if let Some(new) = fields.get_mut("repositories") {
                let old: Value = context.api.get(&path).await?;
                repositories::keep_tokens(new, &old["repositories"]);
            }
            // With its nulls, which clear fields.
            context.show(&context.api.call(Method::PATCH, &path, Some(&fields)).await?);
            return Ok(());
        }
        Command::Pause { agent } => (agent, Method::PATCH, Some(json!({ "paused": true }))),
        Command::Resume { agent } => (agent, Method::PATCH, Some(json!({ "paused": false }))),
        Command::Delete { agent } => (agent, Method::DELETE, None),
    };
    context.call(method, &find_agent(&context.api, &agent).await?, body).await
}
