//! The `leasehold` command.

mod browser;
mod commands;
#[cfg(feature = "local")]
mod dev;
mod doctor;
mod login;
mod output;
#[cfg(feature = "local")]
mod token;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use leasehold_worker as worker;

/// The AWS SDK allocates a great deal, and the system's allocator shows in a profile of `dev`.
#[cfg(feature = "local")]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A control plane for AI agent work: queue a session, and exactly one worker runs it.
#[derive(Parser)]
#[command(name = "leasehold", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the whole stack on this machine, with no AWS account
    #[cfg(feature = "local")]
    Dev(dev::Args),
    /// Print a token for a user of the local stack
    #[cfg(feature = "local")]
    Token(token::Args),
    /// Sign in to a deployed stack
    Login(login::Args),
    /// Check a stack from outside, and say what to do about each fault
    Doctor(doctor::Args),
    /// Run a command for each run that this worker claims
    Worker(Box<worker::Args>),
    #[command(flatten)]
    Call(Box<commands::Command>),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
    #[command(name = worker::KEEP, hide = true)]
    Keep(worker::KeeperArgs),
}

fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        #[cfg(feature = "local")]
        Command::Dev(args) => block_on(dev::run(args)),
        #[cfg(feature = "local")]
        Command::Token(args) => block_on(token::run(args)),
        Command::Login(args) => block_on(login::run(args)),
        Command::Doctor(args) => block_on(doctor::run(args)),
        Command::Worker(args) => block_on(worker::run(*args)),
        Command::Call(command) => block_on(command.run()),
        // There is one for each run, so it starts no threads.
        Command::Keep(args) => worker::keep(args),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "leasehold", &mut script);
            output::raw(&String::from_utf8_lossy(&script));
            Ok(())
        }
    };
    outcome.map_or_else(
        |error| {
            output::note(format_args!("error: {error:#}"));
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn block_on(command: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    tokio::runtime::Runtime::new()?.block_on(command)
}
