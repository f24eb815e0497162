//! The everyday calls: tables for people, and `--json` for scripts.

mod agent;
mod environment;
mod follow;
mod github;
pub mod input;
mod keys;
mod linear;
mod narrator;
mod new_session;
mod repositories;
mod schedule;
mod session;
mod usage;
mod webhook;
mod workspace;

use leasehold_client::find_agent;
use leasehold_client::{Client, Connection};
use reqwest::Method;
use serde_json::Value;

use crate::output;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Create and manage agents
    Agent(Box<Call<agent::Command>>),
    /// Queue work, follow it, and answer its questions
    Session(Call<session::Command>),
    /// Queue sessions, or send messages, by the clock
    Schedule(Call<schedule::Command>),
    /// Pools of workers that speak the Work or Runtime API
    Environment(Call<environment::Command>),
    /// Turn GitHub issues into pull requests
    Github(Call<github::Command>),
    /// Connect the workspace to Linear
    Linear(Call<linear::Command>),
    /// Show tokens, cost and run time by day, agent and user
    Usage(usage::Args),
    /// Subscribe to events, and see their deliveries
    Webhook(Call<webhook::Command>),
    /// Workspaces, their members and their API keys
    Workspace(Call<workspace::Command>),
}

#[derive(clap::Args)]
pub struct Call<C: clap::Subcommand> {
    #[command(subcommand)]
    command: C,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

impl<C: clap::Subcommand> Call<C> {
    async fn context(&self) -> anyhow::Result<Context> {
        Ok(Context { api: self.connection.open().await?, json: self.json })
    }
}

impl Command {
    pub async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Agent(call) => agent::run(&call.context().await?, call.command).await,
            Self::Session(call) => session::run(&call.context().await?, call.command).await,
            Self::Schedule(call) => schedule::run(&call.context().await?, call.command).await,
            Self::Environment(call) => environment::run(&call.context().await?, call.command).await,
            Self::Github(call) => github::run(&call.context().await?, call.command).await,
            Self::Linear(call) => linear::run(&call.context().await?, call.command).await,
            Self::Usage(args) => usage::run(args).await,
            Self::Webhook(call) => webhook::run(&call.context().await?, call.command).await,
            Self::Workspace(call) => {
                let api = if call.command.is_inside_one() {
                    call.connection.open().await?
                } else {
                    call.connection.server()?.0
                };
                workspace::run(&Context { api, json: call.json }, call.command).await
            }
        }
    }
}

pub struct Context {
    api: Client,
    json: bool,
}

impl Context {
    fn show(&self, object: &Value) {
        if self.json { output::line(object) } else { output::fields(object) }
    }

    /// Makes a call and shows its answer.
    async fn call(&self, method: Method, path: &str, body: Option<Value>) -> anyhow::Result<()> {
        let answer: Value = self.api.call(method, path, body.map(without_nulls).as_ref()).await?;
        if !answer.is_null() {
            self.show(&answer);
        }
        Ok(())
    }

    async fn list(
        &self,
        path: &str,
        plural: &str,
        most: usize,
        columns: &[&str],
    ) -> anyhow::Result<()> {
        let rows = self.api.list(path, plural, most).await?;
        match (self.json, rows.is_empty()) {
            (true, _) => output::line(serde_json::json!({ plural: rows })),
            (false, true) => output::note(format_args!("No {plural}.")),
            (false, false) => output::table(&rows, columns),
        }
        Ok(())
    }
}

/// A flag that was not given is left out of the request.
fn without_nulls(mut body: Value) -> Value {
    if let Some(fields) = body.as_object_mut() {
        fields.retain(|_, value| !value.is_null());
    }
    body
}
