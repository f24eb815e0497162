//! The flags of `leasehold worker`.

use std::{path::PathBuf, time::Duration};

use leasehold_client::Connection;
use leasehold_domain::id::EnvironmentId;

#[derive(clap::Args)]
pub struct Args {
    /// Run this agent's sessions: its id or name
    #[arg(long, required_unless_present_any = ["environment", "ticket"])]
    pub(crate) agent: Option<String>,
    /// Run the sessions that wait in this environment, whatever their agent
    #[arg(long, value_name = "ID")]
    pub(crate) environment: Option<EnvironmentId>,
    /// Run the one session that this ticket is for, and then exit. A launcher gives it
    #[arg(long, env = "LEASEHOLD_TICKET", hide_env_values = true, conflicts_with_all = ["agent", "environment", "mode", "name", "concurrency"])]
    pub(crate) ticket: Option<String>,
    /// Exit when standard input ends
    #[arg(long, env = "LEASEHOLD_TETHERED", hide = true)]
    pub(crate) tethered: bool,
    /// A local worker runs only your own local sessions
    #[arg(long, value_parser = ["cloud", "local"], default_value = "cloud")]
    pub(crate) mode: String,
    /// How the worker is listed [default: the command's name]
    #[arg(long)]
    pub(crate) name: Option<String>,
    /// How many runs at a time
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=256))]
    pub(crate) concurrency: u16,
    /// The command reads and writes JSON Lines instead of plain text
    #[arg(long)]
    pub(crate) jsonl: bool,
    /// The command is a coding agent that speaks the Agent Client Protocol
    #[arg(long, conflicts_with = "jsonl")]
    pub(crate) acp: bool,
    /// What the agent is told when it asks to use a tool that the session has no policy for
    #[arg(long, value_enum, default_value_t = Permissions::Allow, requires = "acp", conflicts_with = "jsonl")]
    pub(crate) permissions: Permissions,
    /// How long the agent has to answer `initialize`. It has four times that to open a session
    #[arg(long, value_name = "SECONDS", default_value_t = 30, requires = "acp", conflicts_with = "jsonl", value_parser = clap::value_parser!(u64).range(1..=3600))]
    start_timeout: u64,
    /// Where each session gets its folder [default: in your data folder]
    #[arg(long, value_name = "DIR")]
    pub(crate) workdir: Option<PathBuf>,
    /// Remove a session's folder this long after the session has ended; 0 is at once
    #[arg(long, value_name = "DAYS", default_value_t = 7)]
    pub(crate) keep_days: u16,
    /// Confine the command to its session's folder, with bubblewrap
    #[arg(long)]
    pub(crate) sandbox: bool,
    /// Also let the sandbox read this file or folder
    #[arg(long, value_name = "PATH", requires = "sandbox")]
    pub(crate) sandbox_read: Vec<PathBuf>,
    /// Let sessions name repositories on this machine, by path or file:// URL
    #[arg(long)]
    pub(crate) allow_local_repositories: bool,
    /// How often to save the work of a session whose agent has checkpoints, if it has changed
    #[arg(long, value_name = "SECONDS", default_value_t = 120, value_parser = clap::value_parser!(u32).range(1..))]
    pub(crate) checkpoint_seconds: u32,
    /// How long after this worker is lost its sessions can be claimed again
    #[arg(long, value_name = "SECONDS", default_value_t = 30, value_parser = clap::value_parser!(u32).range(2..=43_200))]
    pub(crate) lease_seconds: u32,
    /// Wait in long polls, and renew every 2 s, in place of listening on the doorbell
    #[arg(long)]
    pub(crate) no_doorbell: bool,
    /// How often to look for work that the doorbell has missed
    #[arg(long, value_name = "SECONDS", default_value_t = 60, conflicts_with_all = ["no_doorbell", "ticket"], value_parser = clap::value_parser!(u64).range(1..=3600))]
    pub(crate) poll_seconds: u64,
    /// How often a command that crashes is started again
    #[arg(long, default_value_t = 2)]
    pub(crate) restarts: u32,
    /// How long a command may wait for an answer. Then it is ended, and the answer starts it anew
    #[arg(long, value_name = "SECONDS", default_value_t = 600)]
    pub(crate) answer_timeout: u64,
    /// The command and its arguments. No shell reads them
    #[arg(last = true, required = true)]
    pub(crate) command: Vec<String>,
    #[command(flatten)]
    pub(crate) connection: Connection,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Permissions {
    Allow,
    /// Park the session until `leasehold session approve` or `deny`
    Ask,
    Deny,
}

impl Args {
    /// Whether the command can be run on this machine.
    pub fn check_command(&self) -> anyhow::Result<()> {
        crate::program::Program::find(&self.command).map(drop)
    }

    pub fn is_sandboxed(&self) -> bool {
        self.sandbox
    }

    pub(crate) fn start_timeout(&self) -> Duration {
        Duration::from_secs(self.start_timeout)
    }
}
