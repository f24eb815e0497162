//! JSON Lines mode: the command reads its input as one line, and reports as it goes.

use std::time::Duration;

use futures::StreamExt;
use leasehold_client::{self as client, plain, text};
use leasehold_domain::session::UNTRUSTED_CONTEXT;
use leasehold_domain::{
    limits::{self, BODY_BYTES, REQUEST_BYTES},
    session::Usage,
};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::{
    io::AsyncWriteExt,
    sync::mpsc,
    time::{Instant, sleep_until},
};
use tokio_util::sync::CancellationToken;

use crate::{
    conversation::{is_from_outside, is_parked_call, seq},
    input::Input,
    json, log,
    outcome::{Failure, Outcome},
    pipes::{self, Output},
    process::Pipes,
    redact::Redactor,
    run::Run,
};

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum Line {
    Message {
        text: String,
    },
    Progress {
        text: String,
    },
    Thought {
        text: String,
    },
    ToolCall(Value),
    ToolResult(Value),
    Plan {
        plan: Value,
    },
    Url {
        url: String,
    },
    Usage(Usage),
    Spawn(Value),
    /// The answer comes on standard input, unless `wait` is false: then the run ends with it.
    Question {
        text: String,
        wait: Option<bool>,
    },
    Result {
        #[serde(alias = "text")]
        result: Value,
    },
    Error {
        #[serde(alias = "text")]
        message: String,
        #[serde(default)]
        retryable: bool,
    },
}

struct Exchange<'a> {
    run: &'a Run<'a>,
    to_command: mpsc::UnboundedSender<String>,
    /// How the run ends if the command exits with 0.
    completion: Value,
    /// The command's own account of a failure.
    failure: Option<Failure>,
    /// Set while the last message could not be read, so that an earlier one is not the result.
    lost_message: Option<Failure>,
    /// The command's result, if it gave one, outranks its last message.
    has_result: bool,
    wrote_output: bool,
    /// Use that has not been reported yet.
    usage: Option<Usage>,
    /// The last event that has been looked at.
    heard: u64,
    /// Set while the session waits for an answer, a tool's result or an approval.
    waiting_until: Option<Instant>,
}

pub async fn run(run: &Run<'_>, input: &Input) -> anyhow::Result<Outcome> {
    let (process, Pipes { mut stdin, stdout }) = run.start(input, Vec::new())?;
    let exited = process.exited.clone();
    let (to_command, mut outbox) = mpsc::unbounded_channel();
    to_command.send(input.to_json_line())?;
    let write = exited.run_until_cancelled(async {
        while let Some(line) = outbox.recv().await
            && stdin.write_all(line.as_bytes()).await.is_ok()
        {}
    });
    let mut exchange = Exchange {
        run,
        to_command,
        completion: json!({}),
        failure: None,
        lost_message: None,
        has_result: false,
        wrote_output: false,
        usage: None,
        heard: input.head,
        waiting_until: None,
    };
    let ended = tokio::try_join!(
        process.wait(run.asked_to_end()),
        exchange.listen(stdout, &exited),
        async { Ok(write.await) }
    );

    let Exchange { mut completion, failure, lost_message, usage, .. } = exchange;
    if exchange.waiting_until.is_some() {
        // What it asked for still stands, and the answer will start the command anew.
        completion = json!({ "needsInput": true });
    }
    let mut outcome = match ended {
        Err(error) => Outcome::Fail(error.into()),
        Ok((exit, ..)) => {
            match (run.judge(&exit, completion, exchange.wrote_output), failure, lost_message) {
                (Outcome::Crash { what, .. }, Some(then), _) if exit.signal.is_some() => {
                    Outcome::Crash { what, then }
                }
                (_, Some(failure), _) | (Outcome::Complete(_), _, Some(failure)) => {
                    Outcome::Fail(failure)
                }
                (outcome, ..) => outcome,
            }
        }
    };
    match (&mut outcome, usage) {
        (Outcome::Complete(completion), usage) => completion["usage"] = json!(usage),
        (_, Some(usage)) => {
            run.claim.activity(json!({ "type": "progress", "usage": usage })).await?
        }
        (_, None) => {}
    }
    Ok(outcome)
}

/// `line` is left redacted, whether or not it can be read.
pub fn read(line: &mut String, redactor: &Redactor) -> serde_json::Result<Line> {
    let read = json::parse(line).and_then(|mut value| {
        redactor.json(&mut value);
        *line = value.to_string();
        if value["type"] == "usage" {
            json::round_numbers(&mut value);
            return Line::deserialize(&value);
        }
        // From text, a number of any size reaches the result with its digits.
        serde_json::from_str(line)
    });
    read.inspect_err(|_| redactor.text(line))
}

/// The `type` that a line which cannot be read was meant to have.
pub fn intended_type(line: &str) -> String {
    let found =
        || line.split_once("\"type\"")?.1.split('"').nth(1).filter(|_| line.starts_with('{'));
    json::parse(line)
        .map_or_else(|_| found().unwrap_or_default().into(), |line| text(&line, "type").into())
}

impl Exchange<'_> {
    async fn listen(&mut self, stdout: Output, exited: &CancellationToken) -> anyhow::Result<()> {
        let Run { claim, leave, .. } = self.run;
        let mut lines = pipes::lines(stdout, REQUEST_BYTES);
        loop {
            let patience = self.waiting_until.filter(|_| !leave.is_cancelled());
            tokio::select! {
                line = lines.next() => match line {
                    Some(line) if line.is_cut => {
                        let message = format!("the command wrote a line of over {REQUEST_BYTES} bytes");
                        return Err(Failure { retryable: true, ..Failure::of_session(message) }.into());
                    }
                    Some(line) => self.hear(json::text_of(&line.bytes)).await?,
                    None => return Ok(()),
                },
                () = claim.log_passes(self.heard), if !exited.is_cancelled() => self.catch_up().await?,
                () = sleep_until(patience.unwrap_or_else(Instant::now)), if patience.is_some() => leave.cancel(),
            }
        }
    }

    async fn hear(&mut self, mut line: String) -> anyhow::Result<()> {
        if line.is_empty() {
            return Ok(());
        }
        self.wrote_output = true;
        match read(&mut line, &self.run.redactor) {
            Ok(line) => self.act_on(line).await,
            Err(cause) => self.not_understood(&line, &cause).await,
        }
    }

    /// Stray output is shown rather than lost. But a run must not pass for a success without a
    /// line that would have decided its end, nor wait for the answer to one that nobody saw.
    async fn not_understood(
        &mut self,
        line: &str,
        cause: &serde_json::Error,
    ) -> anyhow::Result<()> {
        let shown = limits::shorten(line, 2000);
        let cause = limits::shorten(&cause.to_string(), 200);
        let failure = Failure::of_session(format!(
            "the command wrote a line that is not understood ({cause}): {shown}"
        ));
        match intended_type(line).as_str() {
            "result" | "error" => self.failure = Some(failure),
            "message" if !self.has_result => self.lost_message = Some(failure),
            "question" | "spawn" => return Err(failure.into()),
            "tool_call" if self.has_tools_that_wait() => return Err(failure.into()),
            _ => {}
        }
        if line.starts_with('{') {
            self.run
                .claim
                .say(format_args!("the command wrote a line that is not understood: {cause}"));
        }
        Ok(self.run.claim.progress(shown).await?)
    }

    fn has_tools_that_wait(&self) -> bool {
        self.run.claim.reply["config"]["tools"].as_array().into_iter().flatten().any(is_parked_call)
    }

    async fn act_on(&mut self, line: Line) -> anyhow::Result<()> {
        let activity = match line {
            Line::Message { text } if self.has_result => {
                json!({ "type": "message", "message": text })
            }
            Line::Message { text } => {
                self.set_result(text.into())?;
                json!({ "type": "message", "message": self.completion["result"] })
            }
            Line::Progress { text } => json!({ "type": "progress", "message": text }),
            Line::Thought { text } => json!({ "type": "thought", "message": text }),
            Line::ToolCall(data) => json!({ "type": "tool_call", "data": data }),
            Line::ToolResult(data) => json!({ "type": "tool_result", "data": data }),
            Line::Plan { plan } => json!({ "type": "plan_updated", "data": { "plan": plan } }),
            Line::Url { url } => {
                json!({ "type": "external_url_updated", "data": { "externalUrl": url } })
            }
            Line::Usage(usage) => return Ok(self.add_usage(usage).await?),
            Line::Question { text, wait: None | Some(true) } => {
                json!({ "type": "awaiting_input", "message": limits::shorten(&text, 60_000) })
            }
            Line::Spawn(request) => {
                self.spawn(request).await;
                return Ok(());
            }
            Line::Question { text, .. } => {
                self.completion["needsInput"] = json!(true);
                self.has_result = true;
                return self.set_result(text.into());
            }
            Line::Result { result } => {
                self.has_result = true;
                return self.set_result(result);
            }
            Line::Error { message, retryable } => {
                let message = format!("the command reported: {}", limits::shorten(&message, 8000));
                self.failure = Some(Failure { retryable, ..Failure::of_session(message) });
                return Ok(());
            }
        };
        self.report(activity).await
    }

    fn set_result(&mut self, mut result: Value) -> anyhow::Result<()> {
        let text = plain(&result);
        if text.len() > BODY_BYTES {
            std::fs::write(&self.run.places.output, &text)?;
            let total = text.len() as u64;
            result = log::fit(text, total, &self.run.places.output).into();
        }
        self.completion["result"] = result;
        self.lost_message = None;
        Ok(())
    }

    /// Under a limit or a budget the server must hear at once, so that it can stop this run or hold
    /// others. Otherwise the sum goes with the run's end.
    async fn add_usage(&mut self, usage: Usage) -> client::Result<()> {
        let claim = self.run.claim;
        let limits = &claim.reply["session"]["limits"];
        let has_limit = !(limits["tokens"].is_null() && limits["costUsd"].is_null());
        if let Err(fault) = usage.validate() {
            claim.say(fault);
        } else if !has_limit && claim.reply["underBudget"] != true {
            self.usage.get_or_insert_default().add(&usage);
        } else {
            let message = format!("used {} tokens", usage.tokens());
            claim
                .activity(json!({ "type": "progress", "message": message, "usage": usage }))
                .await?;
        }
        Ok(())
    }

    /// Reports an activity, and notes if the session is now waiting on someone.
    async fn report(&mut self, activity: Value) -> anyhow::Result<()> {
        let tools = self.run.claim.reply["config"]["tools"].as_array().into_iter().flatten();
        let mut waiting_tools = tools.filter(|tool| is_parked_call(tool));
        let would_wait = activity["type"] == "awaiting_input"
            || (activity["type"] == "tool_call"
                && waiting_tools.any(|tool| tool["name"] == activity["data"]["name"]));
        if !would_wait {
            return Ok(self.run.claim.activity(activity).await?);
        }
        let Some(logged) = self.run.claim.activity_now(activity).await? else {
            let message = "the command waits on a question or a tool call that the server refused: \
                           it is over 256 KB or nested too deeply, or too many wait already";
            return Err(Failure::of_session(message).into());
        };
        if logged["type"] == "awaiting_input" || is_parked_call(&logged) {
            self.waiting_until = Instant::now()
                .checked_add(Duration::from_secs(self.run.worker.args.answer_timeout));
        }
        Ok(())
    }

    async fn spawn(&mut self, mut request: Value) {
        request.as_object_mut().map(|fields| fields.remove("type"));
        let name = request["name"].clone();
        self.tell(match self.run.claim.post("subagents", request).await {
            Ok(child) => {
                json!({ "type": "spawned", "name": name, "sessionId": child["sessionId"] })
            }
            Err(error) => {
                json!({ "type": "spawn_failed", "name": name, "message": error.to_string() })
            }
        });
    }

    /// Passes on what others have added to the log for this run.
    async fn catch_up(&mut self) -> client::Result<()> {
        for event in self.run.claim.events_after(self.heard).await? {
            self.heard = seq(&event);
            let mut data = event["data"].clone();
            let resumes = event["previousStatus"] == "awaiting_input";
            self.waiting_until = self.waiting_until.filter(|_| !resumes);
            let kind = match text(&event, "type") {
                "message" if resumes => {
                    data = json!({ "text": event["text"] });
                    if let Some(context) = event["data"].get(UNTRUSTED_CONTEXT) {
                        data[UNTRUSTED_CONTEXT] = context.clone();
                    }
                    "answer"
                }
                "subagent.ended" => "subagent_ended",
                _ if is_from_outside(&event, "tool_result") => "tool_result",
                _ if is_from_outside(&event, "policy_decision") => "approval",
                _ => continue,
            };
            if let Some(fields) = data.as_object_mut() {
                fields.insert("type".into(), kind.into());
                self.tell(data);
            }
        }
        Ok(())
    }

    fn tell(&self, line: Value) {
        // A command that has closed its input has no use for it.
        let _ = self.to_command.send(format!("{line}\n"));
    }
}
