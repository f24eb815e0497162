//! What is said in the log: activities, results and warnings.

use serde_json::Value;

use super::Change;
use crate::{
    config::Restriction,
    github::PullStep,
    id::Digest,
    session::{ActivityKind, Batch, Body, Fact, Holder, MAX_EVENTS, Mark, Refusal, Seq},
};

/// The session's item must stay small. A field beyond these is warned of each time that it comes.
const WARNINGS_REMEMBERED: usize = 12;

fn hash(text: &str) -> u32 {
    let [a, b, c, d, ..] = Digest::derive(&[text]).bytes();
    u32::from_be_bytes([a, b, c, d])
}

impl Change {
    /// The holder's activity.
    pub(super) fn report(&mut self, kind: ActivityKind, body: Body) {
        let field = body.field("field").and_then(Value::as_str);
        if kind == ActivityKind::Warning && field.is_some_and(|field| !self.is_news(field)) {
            return;
        }
        let worker = self.session.claim.as_ref().map(|claim| claim.worker);
        let notes = &mut self.session.notes;
        let noted = match kind {
            ActivityKind::PlanUpdated => body.field("plan").and(Some(&mut notes.plan)),
            ActivityKind::ExternalUrlUpdated => {
                body.field("externalUrl").and(Some(&mut notes.external_url))
            }
            ActivityKind::Context => body.field("providerSessionId").and(Some(&mut notes.context)),
            _ => None,
        };
        if let Some(place) = noted {
            *place = Some(self.session.head + 1);
        }
        let seq = self.log_activity(Fact::Activity { kind, worker, policy: None }, body);
        if kind == ActivityKind::AwaitingInput && self.session.stop_reason().is_none() {
            self.ask(Some(seq));
        }
    }

    /// It renews the lease too. A batch that has been taken before adds nothing to the log.
    pub(super) fn report_batch(&mut self, holder: Holder, batch: &Batch) -> Result<(), Refusal> {
        let claim = self.session.claim.as_mut().ok_or(Refusal::NotHolder)?;
        claim.renew(None, self.world.now);
        let this = (batch.number, hash(&batch.contents()));
        let last = claim.last_batch.map_or(0, |(number, _)| number);
        if batch.number < last || claim.last_batch == Some(this) {
            return Ok(());
        }
        if batch.number - 1 != last {
            return Err(Refusal::BatchOutOfOrder(last.saturating_add(1)));
        }
        claim.last_batch = Some(this);
        batch
            .activities
            .iter()
            .try_for_each(|(work, usage)| self.work(holder, work, usage.as_ref()))
    }

    /// Also keeps track of the agent's last message.
    pub(super) fn log_activity(&mut self, fact: Fact, body: Body) -> Seq {
        let seq = self.log(fact, body);
        let (Some(event), Some(run)) = (self.events.last_mut(), &mut self.session.run) else {
            return seq;
        };
        let has = |field, test: fn(&Value) -> bool| event.body.field(field).is_some_and(test);
        let mark = match event.fact {
            Fact::Activity { kind: ActivityKind::Message, .. } => {
                run.said = Some((seq, hash(&event.body.to_text())));
                run.writing.take().map(Mark::PartOf)
            }
            Fact::Activity { kind: ActivityKind::ToolResult, .. } => {
                (has("command", Value::is_string) && has("exitCode", Value::is_i64))
                    .then_some(Mark::Command)
            }
            _ => event.is_partial().then(|| Mark::PartOf(*run.writing.get_or_insert(seq))),
        };
        event.mark = mark.or(event.mark);
        seq
    }

    pub(super) fn log_result(&mut self, body: &Body) -> Seq {
        let said = self.session.run.as_ref().and_then(|run| run.said);
        let seq = self.log(Fact::Result, body.clone());
        if said.is_some_and(|(_, words)| words == hash(&body.to_text())) {
            self.events.last_mut().into_iter().for_each(|event| event.mark = Some(Mark::Repeat));
        }
        seq
    }

    /// A finished session is told too: its pull request is opened after its run.
    pub(super) fn note_pull_request(&mut self, step: PullStep, body: &Body) {
        let seq = self.log(Fact::PullRequest(step), body.clone());
        if matches!(step, PullStep::Is(_)) {
            self.session.notes.pull_request = Some(seq);
        }
    }

    pub(super) fn warn_of(&mut self, ignored: &[String]) {
        for field in ignored {
            self.warn(field, &format!("{field} has no effect in Leasehold"));
        }
    }

    pub(super) fn warn_of_restrictions(&mut self, restrictions: &[Restriction]) {
        let unenforced = restrictions.iter().filter(|_| !self.world.enforces_restrictions);
        for Restriction { field, .. } in unenforced.collect::<Vec<_>>() {
            let text = format!(
                "{field} has no effect unless workers enforce it, so the session waits until its \
                 agent has enforcesRestrictions"
            );
            self.warn(field, &text);
        }
    }

    /// A limit on tokens or cost counts only what workers report.
    pub(super) fn warn_of_unreported_use(&mut self) {
        let session = &self.session;
        let Some(run) = session.run.as_ref().filter(|run| run.started_at.is_some()) else { return };
        let tokens = session.limits.tokens.is_some() && run.usage.is_none();
        let cost = session.budget_cents.is_some()
            && run.estimated_micros == 0
            && run.usage.is_none_or(|it| it.cost_usd.is_none());
        if session.limits.cost_usd.is_some() && run.usage.is_none() {
            self.warn(
                "limits.costUsd",
                "limits.costUsd has no effect: the worker reported no usage",
            );
        }
        if tokens {
            self.warn("limits.tokens", "limits.tokens has no effect: the worker reported no usage");
        }
        if cost {
            self.warn("budget", "budget has no effect: the worker reported no cost");
        }
    }

    pub(super) fn warn(&mut self, field: &str, text: &str) {
        if self.session.head < MAX_EVENTS && self.is_news(field) {
            let fact = Fact::Activity { kind: ActivityKind::Warning, worker: None, policy: None };
            self.log(fact, Body::warning(field, text));
        }
    }

    /// Whether this is the first warning of `field`.
    fn is_news(&mut self, field: &str) -> bool {
        let warned = &mut self.session.warned;
        let hash = hash(field) as u16;
        let is_news = !warned.contains(&hash);
        if is_news && warned.len() < WARNINGS_REMEMBERED {
            warned.push(hash);
        }
        is_news
    }
}
