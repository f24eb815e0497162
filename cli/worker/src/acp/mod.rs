//! ACP mode: the command is a coding agent that speaks the Agent Client Protocol, version 1.
//!
//! Each run starts the agent anew. `setup` opens or resumes its session, and `turn` prompts it.
//! `link` carries the messages, and `vendor` holds all that is particular to one agent.

mod approvals;
mod calls;
mod fault;
pub mod link;
mod mcp;
mod memory;
mod policy;
mod probe;
mod secrets;
mod settings;
mod setup;
mod speech;
mod spend;
mod turn;
mod vendor;

use std::{path::PathBuf, time::Duration};

use leasehold_domain::config::Policy;
pub use probe::Probe;
pub use secrets::redactor;
use serde_json::Value;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use self::{
    approvals::{Approvals, verdict_in_words},
    fault::{Fault, Problem},
    link::Link,
    memory::Memory,
    policy::Rules,
    turn::Turn,
};
use crate::{
    conversation::Role,
    input::{Input, Sections},
    outcome::{Blame, Outcome},
    process::{Exit, Process},
    run::Run,
};

/// How long the agent has to end its turn once it has been asked to.
pub const CANCEL_PATIENCE: Duration = Duration::from_secs(3);
/// How long it has to exit once its input is closed.
const EXIT_PATIENCE: Duration = Duration::from_secs(1);

pub async fn run(run: &Run<'_>, input: &Input, events: Vec<Value>) -> anyhow::Result<Outcome> {
    let vendor = run.worker.probe.vendor(run.worker).await?;
    let rules = Rules::new(&input.config, run.worker.args.permissions);
    let approvals = Approvals::new(run, &rules, &events);
    drop(events);
    let unusable = rules.tools_with(Policy::ClientSide).join(", ");
    if !unusable.is_empty() {
        let notice = "An ACP agent cannot be given client-side tools. These are left out";
        run.claim.progress(format!("{notice}: {unusable}")).await?;
    }

    let (process, pipes) = run.start(input, vendor.variables(run, input)?)?;
    let talk = async |link: &mut Link| {
        let opened = tokio::select! {
            opened = setup::open(run, input, link, &rules) => opened?,
            () = run.asked_to_end() => return Ok(Outcome::Release),
        };
        let turn = Turn::new(run, vendor, opened.memory, &rules, approvals);
        turn.take(link, prompt(input, opened.untold, run.folder_notice())).await
    };
    let out_of_patience = async {
        run.asked_to_end().await;
        sleep(CANCEL_PATIENCE).await;
    };
    let link = Link::new(pipes, run.redactor.clone());
    let (exit, outcome) = attend(process, link, talk, out_of_patience).await?;
    let fault: Fault = match outcome {
        Ok(outcome) => return Ok(outcome),
        Err(error) => error.downcast()?,
    };
    let failure = fault.failure(&exit, vendor, run.credential.is_some());
    let has_crashed = matches!(fault.problem, Problem::Closed) && failure.blame == Blame::Unclear;
    Ok(match has_crashed && (exit.signal.is_some() || run.is_conversation()) {
        true => Outcome::Crash { what: fault.what(&exit), then: failure },
        false => Outcome::Fail(failure),
    })
}

/// The agent's name, and [where it keeps](vendor::Vendor::transcripts) the conversation that
/// `memory` is of.
pub async fn transcripts(
    run: &Run<'_>,
    memory: Option<&str>,
) -> anyhow::Result<(String, Option<(PathBuf, String)>)> {
    let vendor = run.worker.probe.vendor(run.worker).await?;
    let memory = memory.and_then(|json| serde_json::from_str::<Memory>(json).ok());
    let id = memory.map(|memory| memory.session.to_string()).unwrap_or_default();
    Ok((format!("{vendor:?}").to_lowercase(), vendor.transcripts(run, &id)))
}

/// Runs `talk`, and then ends the agent. It is ended sooner if `stop` comes.
async fn attend<T>(
    process: Process,
    mut link: Link,
    talk: impl AsyncFnOnce(&mut Link) -> T,
    stop: impl Future<Output = ()>,
) -> anyhow::Result<(Exit, T)> {
    let done = CancellationToken::new();
    let talk = async {
        let said = talk(&mut link).await;
        done.cancel();
        link.close().await;
        Ok(said)
    };
    let stop = async {
        if done.run_until_cancelled(stop).await.is_none() {
            sleep(EXIT_PATIENCE).await;
        }
    };
    tokio::try_join!(process.wait(stop), talk)
}

fn prompt(input: &Input, untold: Sections, notice: Option<String>) -> String {
    let decisions = input.messages.iter().filter(|message| message.role == Role::Tool);
    let decisions = decisions.filter(|message| message.data["allowed"].is_boolean());
    let mut parts = vec![input.to_text(untold).trim_end().to_owned()];
    parts.extend(decisions.map(|decision| verdict_in_words(&decision.data)));
    parts.extend(notice);
    let prompt = parts.join("\n\n");
    // An agent would run `/logout` as one of its own commands, and not read it.
    if prompt.trim_start().starts_with('/') { format!("Message:\n{prompt}") } else { prompt }
}
