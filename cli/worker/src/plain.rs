//! Plain mode: text on standard input, and standard output is the result.

use std::{path::Path, time::Duration};

use anyhow::Context;
use leasehold_domain::limits::BODY_BYTES;
use serde_json::json;
use tokio::{
    fs::File,
    io::{AsyncReadExt, AsyncWriteExt},
};

use crate::{
    input::{Input, Sections},
    log,
    outcome::Outcome,
    pipes::Output,
    process::Pipes,
    run::Run,
};

/// The last line of standard error is shown as progress, no more often than this.
const PROGRESS_EVERY: Duration = Duration::from_secs(1);

pub async fn run(run: &Run<'_>, input: &Input) -> anyhow::Result<Outcome> {
    warn_of_limits(run, input).await?;
    let (process, Pipes { mut stdin, stdout }) = run.start(input, Vec::new())?;
    let exited = process.exited.clone();
    let mut progress = process.progress.clone();
    // A command need not read its input.
    let give = async move { stdin.write_all(input.to_text(Sections::ALL).as_bytes()).await };
    let show_progress = async {
        // The pause grows with each line, so that a chatty command cannot fill the log.
        for count in 0.. {
            let Ok(()) = progress.changed().await else { return };
            tokio::time::sleep(PROGRESS_EVERY * (1 + count / 30)).await;
            let line = progress.borrow_and_update().clone();
            let _ = run.claim.progress(line).await;
        }
    };
    let talk =
        async { Ok(exited.run_until_cancelled(async { tokio::join!(give, show_progress) }).await) };
    let take = async {
        let kept = keep(run.redactor.stream(stdout), &run.places.output).await;
        kept.context("cannot keep the command's output")
    };
    let (exit, result, _) = tokio::try_join!(process.wait(run.asked_to_end()), take, talk)?;
    Ok(run.judge(&exit, json!({ "result": result }), !result.is_empty()))
}

/// Output goes to a file, so that its size costs no memory and none of it is lost.
async fn keep(mut stdout: Output, path: &Path) -> std::io::Result<String> {
    let mut file = File::create(path).await?;
    let total = tokio::io::copy_buf(&mut stdout, &mut file).await?;
    file.flush().await?;
    let mut start = Vec::new();
    File::open(path).await?.take(BODY_BYTES as u64).read_to_end(&mut start).await?;
    Ok(log::fit(String::from_utf8_lossy(&start).into(), total, path))
}

/// A plain command reports neither usage nor tool calls, so nothing that rests on them can hold.
async fn warn_of_limits(run: &Run<'_>, input: &Input) -> anyhow::Result<()> {
    let has_limit = |name: &str| !run.claim.reply["session"]["limits"][name].is_null();
    let mut tools = input.config["tools"].as_array().into_iter().flatten();
    let has_policy = tools.any(|tool| tool["policy"] != "auto");
    for (field, is_set) in [
        ("limits.tokens", has_limit("tokens")),
        ("limits.costUsd", has_limit("costUsd")),
        ("tools.policy", has_policy),
    ] {
        if is_set {
            let message = format!("{field} has no effect on a plain command; use --jsonl or --acp");
            let warning =
                json!({ "type": "warning", "message": message, "data": { "field": field } });
            run.claim.activity(warning).await?;
        }
    }
    Ok(())
}
