//! One turn: the prompt goes out, and what the agent does goes to the log until it stops.

use std::time::Duration;

use agent_client_protocol_schema::v1::{
    AGENT_METHOD_NAMES as AGENT, CancelNotification, PromptRequest, PromptResponse,
    RequestPermissionOutcome, SessionNotification, SessionUpdate, StopReason,
};
use leasehold_domain::limits::shorten;
use serde_json::json;
use tokio::time::{Instant, sleep_until};

use super::{
    approvals::Approvals,
    calls::Calls,
    link::{Incoming, Link},
    memory::Memory,
    policy::Rules,
    speech::Speech,
    spend::{self, Spend},
    vendor::{self, Vendor},
};
use crate::{
    outcome::{Failure, Outcome},
    run::Run,
    shrink::shrink,
};

/// How often an agent that gives up at a refusal is told to carry on.
const MOST_NUDGES: u32 = 8;
/// How many lines that are not the protocol's a turn shows.
const MOST_STRAYS: u32 = 100;

pub struct Turn<'a> {
    run: &'a Run<'a>,
    vendor: Vendor,
    memory: Memory,
    speech: Speech<'a>,
    calls: Calls<'a>,
    approvals: Approvals<'a>,
    spend: Spend,
    strays: u32,
    /// The agent has the prompt in its own session, which is therefore worth resuming.
    has_begun: bool,
    has_failed: bool,
    is_cancelled: bool,
}

async fn until(at: Option<Instant>) {
    match at {
        Some(at) => sleep_until(at).await,
        None => std::future::pending().await,
    }
}

impl<'a> Turn<'a> {
    pub fn new(
        run: &'a Run<'a>,
        vendor: Vendor,
        memory: Memory,
        rules: &'a Rules,
        approvals: Approvals<'a>,
    ) -> Self {
        Self {
            run,
            vendor,
            memory,
            speech: Speech::new(run),
            calls: Calls::new(run, rules),
            approvals,
            spend: Spend::new(),
            strays: 0,
            has_begun: false,
            has_failed: false,
            is_cancelled: false,
        }
    }

    /// However the turn ends, the log gets all that the agent said and spent.
    pub async fn take(mut self, link: &mut Link, prompt: String) -> anyhow::Result<Outcome> {
        let stop = self.converse(link, prompt).await;
        self.calls.announce_all().await?;
        self.speech.end().await?;
        self.spend.report(self.run, &self.memory).await?;
        // A call that waits for a person stands, and the answer starts the agent anew.
        if self.is_cancelled || self.approvals.waiting_since().is_some() {
            return Ok(Outcome::Release);
        }
        Ok(self.judge(stop?))
    }

    async fn converse(
        &mut self,
        link: &mut Link,
        mut prompt: String,
    ) -> anyhow::Result<StopReason> {
        let mut nudges = 0;
        loop {
            let stop = self.prompt(link, prompt).await?;
            // Codex and opencode take a refusal to mean that their user wants to speak next.
            let gave_up = stop == StopReason::Cancelled
                || (stop == StopReason::EndTurn && self.vendor == Vendor::Opencode);
            let is_wanted = !self.is_cancelled && self.approvals.waiting_since().is_none();
            let Some(refusal) = self.approvals.refusal.take().filter(|_| gave_up && is_wanted)
            else {
                return Ok(stop);
            };
            if self.approvals.is_superseded {
                return Ok(StopReason::EndTurn);
            }
            if nudges == MOST_NUDGES {
                let message = format!(
                    "the agent stopped at a refused call {} times. Allow the tools that it needs",
                    MOST_NUDGES + 1
                );
                return Err(Failure::of_session(message).into());
            }
            nudges += 1;
            self.speech.end().await?;
            prompt = refusal;
        }
    }

    async fn prompt(&mut self, link: &mut Link, prompt: String) -> anyhow::Result<StopReason> {
        let Run { claim, leave, worker, .. } = self.run;
        let request =
            PromptRequest::new(self.memory.session.clone(), self.vendor.prompt_blocks(prompt));
        let asked = link.ask(AGENT.session_prompt, request);
        let answer_timeout = Duration::from_secs(worker.args.answer_timeout);
        loop {
            let waiting = self.approvals.waiting_since().filter(|_| !self.is_cancelled);
            // While one call waits, the next may be waiting to ask.
            let call_due = self.calls.due().filter(|_| waiting.is_none());
            tokio::select! {
                biased;
                () = self.run.asked_to_end(), if !self.is_cancelled => {
                    self.is_cancelled = true;
                    link.notify(AGENT.session_cancel, CancelNotification::new(self.memory.session.clone()));
                    self.approvals.cancel_all(link);
                }
                () = claim.log_passes(self.approvals.heard), if waiting.is_some() => self.approvals.catch_up(link).await?,
                () = until(waiting.and_then(|since| since.checked_add(answer_timeout))) => leave.cancel(),
                () = until(self.speech.due) => self.speech.show().await?,
                () = until(self.spend.due) => self.spend.report(self.run, &self.memory).await?,
                () = until(call_due) => self.calls.announce(Instant::now()).await?,
                incoming = link.next() => match incoming? {
                    Incoming::Reply(id, reply) if id == asked => {
                        let reply: PromptResponse = link.read(reply.map(|mut reply| {
                            spend::complete_usage(&mut reply);
                            reply
                        }))?;
                        self.begin()?;
                        self.spend.note_tokens(&reply);
                        return Ok(reply.stop_reason);
                    }
                    other => self.hear(link, other).await?,
                },
            }
        }
    }

    fn begin(&mut self) -> anyhow::Result<()> {
        if !std::mem::replace(&mut self.has_begun, true) {
            self.memory.save(&self.run.places.memory)?;
        }
        Ok(())
    }

    async fn hear(&mut self, link: &mut Link, incoming: Incoming) -> anyhow::Result<()> {
        match incoming {
            Incoming::Update(update) => self.follow(*update).await?,
            Incoming::Permission(id, _) if self.is_cancelled => {
                link.answer(id, RequestPermissionOutcome::Cancelled);
            }
            Incoming::Permission(id, request) => {
                self.begin()?;
                self.speech.end().await?;
                self.approvals.consider(link, &mut self.calls, id, *request).await?;
            }
            Incoming::Stray(line) => {
                self.strays += 1;
                match self.strays - 1 {
                    ..MOST_STRAYS => self.run.claim.progress(line).await?,
                    MOST_STRAYS => {
                        self.run.claim.progress("Further stray output is not shown.".into()).await?
                    }
                    _ => {}
                }
            }
            Incoming::Reply(..) => {}
        }
        Ok(())
    }

    async fn follow(&mut self, notification: SessionNotification) -> anyhow::Result<()> {
        // What the agent's own subagents say is not its answer.
        if notification.session_id != self.memory.session {
            return Ok(());
        }
        match notification.update {
            SessionUpdate::AgentMessageChunk(chunk) => {
                self.calls.announce_now().await?;
                if self.vendor == Vendor::Opencode {
                    self.approvals.refusal = None;
                }
                self.speech.say(chunk).await?;
            }
            SessionUpdate::AgentThoughtChunk(chunk) => self.speech.think(chunk).await?,
            SessionUpdate::ToolCall(call) => {
                self.speech.end().await?;
                self.calls.begin(call).await?;
            }
            SessionUpdate::ToolCallUpdate(update) => {
                if self.calls.is_new(&update.tool_call_id) {
                    self.speech.end().await?;
                }
                self.calls.update(update).await?;
                self.approvals.forget_ended(&self.calls);
            }
            SessionUpdate::Plan(plan) => {
                self.speech.pause().await?;
                let data = shrink(json!({ "plan": plan.entries }));
                self.run.claim.activity(json!({ "type": "plan_updated", "data": data })).await?;
            }
            SessionUpdate::UsageUpdate(usage) => {
                usage
                    .cost
                    .into_iter()
                    .for_each(|cost| self.spend.note_cost(cost, &mut self.memory));
                return Ok(());
            }
            SessionUpdate::SessionInfoUpdate(info) => {
                self.has_failed |= vendor::reports_failure(info.meta.as_ref());
                return Ok(());
            }
            _ => return Ok(()),
        }
        self.begin()
    }

    fn judge(&self, stop: StopReason) -> Outcome {
        let last = self.speech.last_message();
        let said =
            last.as_ref().map(|last| format!("\nIts last message: {}", shorten(last.trim(), 2000)));
        let said = said.unwrap_or_default();
        let what = match stop {
            StopReason::EndTurn if self.has_failed => {
                let advice = "Check the model, the provider's status and the agent's own settings";
                return Outcome::Fail(Failure::unclear(format!(
                    "the agent's turn failed. {advice}.{said}"
                )));
            }
            StopReason::EndTurn => {
                return Outcome::Complete(last.map_or(json!({}), |last| json!({ "result": last })));
            }
            StopReason::Refusal => {
                "the agent refused to go on (refusal). Put the request another way"
            }
            StopReason::MaxTokens => {
                "the agent reached its limit of tokens (max_tokens). Ask for less at once, or raise the limit"
            }
            StopReason::MaxTurnRequests => {
                "the agent reached its limit of requests in a turn (max_turn_requests). Ask for less at once, or raise the limit"
            }
            _ => {
                let what = "the agent stopped its turn as cancelled, though nobody cancelled it. Check its own log";
                return Outcome::Fail(Failure::unclear(format!("{what}.{said}")));
            }
        };
        Outcome::Fail(Failure::of_session(format!("{what}.{said}")))
    }
}
