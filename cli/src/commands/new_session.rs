//! The flags that describe a session.

use std::{path::PathBuf, time::Duration};

use leasehold_domain::time::Timestamp;
use serde_json::{Value, json};

use super::{input, repositories::Repositories, without_nulls};

#[derive(clap::Args)]
pub struct NewSession {
    /// The prompt [default: standard input]
    #[arg(value_name = "PROMPT", group = "source")]
    words: Option<String>,
    #[arg(long, group = "source", hide = true)]
    prompt: Option<String>,
    /// Read the prompt from a file, in UTF-8 or UTF-16
    #[arg(long, short, group = "source", visible_alias = "prompt-file")]
    file: Option<PathBuf>,
    /// Trusted instructions for this session
    #[arg(long)]
    instructions: Option<String>,
    /// Untrusted text, such as an issue's body. It is kept apart from instructions
    #[arg(long, conflicts_with = "context_file")]
    context: Option<String>,
    #[arg(long, value_name = "FILE")]
    context_file: Option<PathBuf>,
    /// A local session is seen and run only by you
    #[arg(long, value_parser = ["cloud", "local"])]
    mode: Option<String>,
    /// Go idle after each run, and carry on with `session reply`
    #[arg(long)]
    conversation: bool,
    #[arg(long, value_name = "ID")]
    task: Option<String>,
    #[arg(long, value_name = "ID")]
    environment: Option<String>,
    #[arg(long, value_name = "JSON", value_parser = input::json)]
    metadata: Option<Value>,
    /// As JSON: {"tokens", "turnSeconds", "turns", "costUsd"}
    #[arg(long, value_name = "JSON", value_parser = input::json)]
    limits: Option<Value>,
    /// In addition to the agent's, as JSON: {"NAME": {"command", "args", "env"} or {"url", "headers"}}
    #[arg(long, value_name = "JSON", value_parser = input::json)]
    mcp_servers: Option<Value>,

    #[command(flatten)]
    repositories: Repositories,
    /// From 1, which runs first, to 5 [default: 3]
    #[arg(long, help_heading = "Scheduling")]
    priority: Option<u8>,
    /// A time, or a span from now such as 15m
    #[arg(long, value_name = "WHEN", value_parser = input::time, help_heading = "Scheduling")]
    not_before: Option<Timestamp>,
    /// Cancel it if no worker has started it by then
    #[arg(long, value_name = "WHEN", value_parser = input::time, help_heading = "Scheduling")]
    start_by: Option<Timestamp>,
    /// Wait until these sessions have completed
    #[arg(long, value_name = "ID", value_delimiter = ',', help_heading = "Scheduling")]
    depends_on: Vec<String>,
    /// Sessions with the same key take turns
    #[arg(long, value_name = "KEY", help_heading = "Scheduling")]
    concurrency_key: Option<String>,
    /// How many with that key may run at once [default: 1]
    #[arg(long, value_name = "N", help_heading = "Scheduling")]
    concurrency_limit: Option<u16>,
    /// Keys share the workers, so that no one's backlog holds up the others
    #[arg(long, value_name = "KEY", help_heading = "Scheduling")]
    fairness_key: Option<String>,
    /// That key's share, from 0.001 to 1000 [default: 1]
    #[arg(long, value_name = "N", value_parser = weight, help_heading = "Scheduling")]
    fairness_weight: Option<serde_json::Number>,
    /// End an attempt after this long
    #[arg(long, value_name = "SPAN", value_parser = input::span, help_heading = "Scheduling")]
    max_run_seconds: Option<Duration>,
}

fn weight(text: &str) -> Result<serde_json::Number, &'static str> {
    text.parse().ok().and_then(serde_json::Number::from_f64).ok_or("it must be a number")
}

impl NewSession {
    pub fn into_json(self) -> anyhow::Result<Value> {
        Ok(without_nulls(json!({
            "prompt": input::required("prompt", self.words.or(self.prompt), self.file.as_deref())?,
            "trustedInstructions": self.instructions,
            "untrustedContext": input::optional(self.context, self.context_file.as_deref())?,
            "executionMode": self.mode,
            "conversation": self.conversation.then_some(true),
            "taskId": self.task,
            "environmentId": self.environment,
            "metadata": self.metadata,
            "limits": self.limits,
            "mcpServers": self.mcp_servers,
            "repositories": self.repositories.into_list()?,
            "priority": self.priority,
            "notBefore": self.not_before,
            "startBy": self.start_by,
            "dependsOn": Some(self.depends_on).filter(|ids| !ids.is_empty()),
            "concurrencyKey": self.concurrency_key,
            "concurrencyLimit": self.concurrency_limit,
            "fairnessKey": self.fairness_key,
            "fairnessWeight": self.fairness_weight,
            "maxRunSeconds": self.max_run_seconds.map(|span| span.as_secs()),
        })))
    }
}
