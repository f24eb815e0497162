//! The one comment that shows how a session stands.

use leasehold_domain::{
    github::{PullState, StatusComment},
    id::Digest,
    session::{ActivityKind, Event, Fact, Seq, Status, Target, Totals, YieldReason},
    spending::dollars,
    time::Timestamp,
};
use leasehold_engine::{EventQuery, SessionView};
use serde_json::Value;

use super::{comments::compose, defuse, failure::Outcome, reporter::Reporter};

const TAG: &str = "status";
const MOST_STEPS: usize = 50;
const LINE_CHARS: usize = 200;

impl Reporter<'_, '_> {
    /// Brings it up to date, or says when it may be.
    pub async fn show_status(&mut self) -> Outcome<Option<Timestamp>> {
        let Some(number) = self.home() else { return Ok(None) };
        let now = self.link.engine.now();
        let stage = (self.view.session.status, self.view.session.notes.pull_request);
        let shown = self.link.status.clone();
        if let Some(at) = shown.as_ref().map(|it| it.next_edit(stage)).filter(|at| now < *at) {
            return Ok(Some(at));
        }
        let body = compose(self.link.session, TAG, &self.status_text().await?, "");
        let digest = Digest::derive(&[&body]);
        if shown.as_ref().is_some_and(|shown| shown.digest == digest) {
            return Ok(None);
        }
        let id = match &shown {
            Some(shown) if self.repo.edit_comment(shown.id, &body).await? => shown.id,
            _ => self.post_once(number, TAG, &body).await?,
        };
        let edits = shown.filter(|it| it.stage == stage).map_or(0, |it| it.edits) + 1;
        self.link.status = Some(StatusComment { id, digest, stage, edits, edited_at: now });
        Ok(None)
    }

    async fn status_text(&self) -> Outcome<String> {
        let view = &self.view;
        let mut parts = vec![headline(view, &self.profile.slug)];
        parts.extend(view.plan().map(|plan| checklist(&plan)));
        if view.session.status == Status::Active {
            let query =
                EventQuery { after: Seq::MAX, limit: 1, keep: &|it| progress(it).is_some() };
            let latest = self.link.engine.events_before(&Target::of(&view.session), &query).await?;
            let latest = latest
                .events
                .last()
                .filter(|it| it.run == view.session.run.as_ref().map(|run| run.number));
            parts.extend(
                latest
                    .and_then(progress)
                    .map(|it| format!("Latest: {}", defuse::line(&it, LINE_CHARS))),
            );
        }

        let mut facts =
            Vec::from_iter(view.pull_request().map(|it| format!("Pull request #{}", it.number)));
        if let Some(tally) = self.tally().filter(|tally| tally.files > 0) {
            facts.push(tally.to_string());
        }
        let usage = view.session.totals.usage;
        facts.push(cost(&view.session.totals));
        facts.extend((usage.tokens() > 0).then(|| format!("{} tokens", usage.tokens())));
        facts.push(format!("[Open the session]({})", self.page()));
        parts.push(facts.join(" · "));
        Ok(parts.join("\n\n"))
    }
}

fn cost(totals: &Totals) -> String {
    let about = match (totals.estimated_micros, totals.usage.cost_usd) {
        (0, None) => return "No cost reported".into(),
        (0, Some(_)) => "",
        _ => "about ",
    };
    let usd = dollars(totals.own_micros());
    let digits = if usd > 0.0 && usd < 0.01 { 4 } else { 2 };
    format!("Cost {about}${usd:.digits$}")
}

fn headline(view: &SessionView, slug: &str) -> String {
    let session = &view.session;
    let pull = view.pull_request().map(|it| it.state);
    let ended = session.run.as_ref().and_then(|run| run.end).map(|end| end.reason);
    let go_on = format!("Mention `@{slug}` to go on.");
    match (session.status, pull) {
        (_, Some(PullState::Merged)) => "**Merged.**".into(),
        (_, Some(PullState::Closed)) => "**Closed** without a merge.".into(),
        (Status::Queued, _) => "**Queued**, and waiting for a worker.".into(),
        (Status::Stale, _) => "**Queued** again, since its worker was lost.".into(),
        (Status::Pending, _) => {
            format!(
                "**Held back**: {}.",
                session.pending_reason().unwrap_or_default().replace('_', " ")
            )
        }
        (Status::Active, _) => "**Working.**".into(),
        (Status::AwaitingInput, _) if view.question().is_some() => {
            "**Waiting for an answer.**".into()
        }
        (Status::AwaitingInput, _) => {
            "**Waiting for an approval**, which a member can give in the session.".into()
        }
        (Status::Idle, _) if ended != Some(YieldReason::Completed) => {
            format!("**Stopped.** {go_on}")
        }
        (Status::Idle, Some(_)) => "**Ready for review.** A review starts the next turn.".into(),
        (Status::Idle, None) => format!("**Answered.** {go_on}"),
        (Status::Complete, _) => "**Done.**".into(),
        (Status::Error, _) => format!("**Failed.** Mention `@{slug}` to start again."),
        (Status::Cancelled, _) => "**Cancelled.**".into(),
    }
}

/// A plan has no fixed shape. A list of steps is shown as one, and so are the lines of a text.
fn checklist(plan: &Value) -> String {
    let lines =
        |text: &str| text.lines().filter(|it| !it.trim().is_empty()).map(Value::from).collect();
    let steps: Vec<Value> = match plan.get("steps").unwrap_or(plan) {
        Value::Array(steps) => steps.clone(),
        Value::String(text) => lines(text),
        other => vec![other.clone()],
    };
    let item = |step: &Value| {
        let mut names = ["content", "title", "step", "text"].iter();
        let words = names.find_map(|name| step[name].as_str()).or(step.as_str());
        let words = defuse::line(&words.map_or_else(|| step.to_string(), Into::into), LINE_CHARS);
        match step["status"].as_str() {
            Some("completed") => format!("- [x] {words}"),
            Some("in_progress" | "inProgress") => format!("- [ ] {words} (under way)"),
            _ => format!("- [ ] {words}"),
        }
    };
    let more =
        (steps.len() > MOST_STEPS).then(|| format!("- and {} more", steps.len() - MOST_STEPS));
    steps.iter().take(MOST_STEPS).map(item).chain(more).collect::<Vec<_>>().join("\n")
}

/// A tool's arguments are left out, since the issue may be public.
fn progress(event: &Event) -> Option<String> {
    let Fact::Activity { kind, .. } = event.fact else { return None };
    match kind {
        ActivityKind::ToolCall => Some(format!("using {}", event.body.field("name")?.as_str()?)),
        ActivityKind::Progress | ActivityKind::Message if !event.is_partial() => {
            event.body.text.clone().filter(|text| !text.trim().is_empty())
        }
        _ => None,
    }
}
