//! Reports a session on GitHub: each run's end in the log's order, and then how it stands now.

use std::time::Duration;

use leasehold_domain::{
    Result,
    folder::{Step, Tally},
    github::{Link, Profile, PullStep, Question, WRITTEN_ON},
    session::{Event, Fact, Seq, Session, Status, YieldReason},
    time::Timestamp,
    tracker::Tracker,
};
use leasehold_engine::{EventQuery, SessionView};
use leasehold_store::{Key, keys};
use serde_json::Value;
use tokio::time::Instant;

use super::{
    BUDGET, GitHubApp, Parts, TURN,
    comments::compose,
    defuse,
    failure::{Failure, Outcome, within},
    repo::Repo,
};
use crate::turn::{Errand, Turn};

impl Errand for Link {
    const TRACKER: Tracker = Tracker::GitHub;
    const TURN: Duration = TURN;

    fn set_due(&mut self, at: Option<Timestamp>) {
        self.due_at = at;
        self.is_dozing = false;
    }

    fn is_woken_by(&self, event: &Event) -> bool {
        self.due_at.is_none() || (self.is_dozing && (event.moves_status() || is_told(event)))
    }
}

pub(super) struct Reporter<'a, 'b> {
    pub link: &'a mut Turn<'b, Link>,
    pub repo: Repo<'a>,
    pub profile: Profile,
    pub view: SessionView,
}

pub(super) async fn report(parts: Parts<'_>, key: &Key<Link>) -> Result<()> {
    let engine = parts.engine;
    let Some(mut link) = Turn::take(engine, key).await? else { return Ok(()) };
    let until = Instant::now() + BUDGET;
    let app = GitHubApp::of(parts, link.workspace).await?;
    let app = app.filter(|app| app.connection.serves(&link.repository));
    loop {
        let session = engine.store().get(&keys::session(link.workspace, link.session)).await?;
        let Some(session) = session.filter(|session| !session.deleted) else {
            return Ok(engine.store().remove(key).await?);
        };
        let mut due_at = None;
        if let Some(app) = &app {
            match within(until, Box::pin(pass(app, &mut link, &session))).await {
                Ok(next_edit) => due_at = next_edit,
                Err(failure) => {
                    app.note(&failure).await;
                    let at = failure.retry_at(&mut link.failures, engine.now());
                    return link.resume_at(at).await;
                }
            }
        }
        let rested = Link { due_at, is_dozing: due_at.is_some(), failures: 0, ..link.clone() };
        if link.rest(&rested, &session).await? {
            return Ok(());
        }
        // A session that never pauses must not keep the function to itself.
        if until < Instant::now() + BUDGET / 2 {
            return link.resume_at(engine.now()).await;
        }
    }
}

/// Says when to come back for the status comment, if that must wait.
async fn pass(
    app: &GitHubApp<'_>,
    link: &mut Turn<'_, Link>,
    session: &Session,
) -> Outcome<Option<Timestamp>> {
    let name = link.repository.name.clone();
    let view = link.engine.configured(session.clone()).await?;
    let mut reporter =
        Reporter { link, repo: Repo { app, name: &name }, profile: app.profile().await?, view };
    while reporter.link.done < session.head {
        let query = EventQuery { after: reporter.link.done, limit: 20, keep: &is_told };
        let page = reporter.link.engine.read_log(session.clone(), &query).await?;
        if page.cursor == query.after {
            return Err(Failure::Early);
        }
        for event in &page.events {
            let told = reporter.tell(event).await;
            reporter.unless_refused(told).await?;
            reporter.link.done = event.seq;
        }
        reporter.link.done = page.cursor;
    }
    let asked = reporter.ask().await;
    reporter.unless_refused(asked).await?;
    let shown = reporter.show_status().await;
    let next_edit = reporter.unless_refused(shown).await?;
    reporter.link.unconfirmed.clear();
    Ok(next_edit)
}

fn is_told(event: &Event) -> bool {
    matches!(
        event.fact,
        Fact::Message { .. }
            | Fact::Folder { step: Step::Pushed }
            | Fact::RunEnded { .. }
            | Fact::PullRequest(_)
    )
}

/// Agents that speak ACP have no other way to ask.
fn ends_in_question(text: &str) -> bool {
    let last = text.trim_end().rsplit("\n\n").take(2).flat_map(str::lines);
    last.map(|line| line.trim_end_matches(['*', '_', ' ', ')', '"']))
        .any(|line| line.ends_with(['?', '？']))
}

impl Reporter<'_, '_> {
    pub fn page(&self) -> String {
        format!("{}/dashboard/sessions/{}", self.repo.app.parts.public_url, self.link.session)
    }

    /// Where the status comment goes: on the issue, or else the pull request.
    pub fn home(&self) -> Option<u64> {
        self.link
            .issue
            .as_ref()
            .map(|it| it.number)
            .or(self.view.pull_request().map(|it| it.number))
    }

    pub fn tally(&self) -> Option<Tally> {
        Some(self.view.folder.as_ref()?.checkout(&self.link.path)?.changes.as_ref()?.tally)
    }

    /// A comment that GitHub will never take, as on a locked issue, holds up nothing after it.
    async fn unless_refused<T: Default>(&self, outcome: Outcome<T>) -> Outcome<T> {
        match outcome {
            Err(refusal @ Failure::Refused(..)) => {
                self.repo.app.note(&refusal).await;
                Ok(T::default())
            }
            outcome => outcome,
        }
    }

    async fn tell(&mut self, event: &Event) -> Outcome<()> {
        let field = |name| event.body.field(name);
        let text = event.body.to_text();
        match event.fact {
            Fact::Message { .. } => {
                self.link.reply_on =
                    field(WRITTEN_ON).and_then(Value::as_u64).or(self.link.reply_on);
            }
            Fact::Folder { .. } if field("path").is_some_and(|it| *it == self.link.path) => {
                self.note_pushed(field("head").and_then(Value::as_str).unwrap_or_default()).await?;
                self.link.has_pushed = true;
            }
            Fact::RunEnded { reason, result, .. } => self.run_ended(event, reason, result).await?,
            Fact::PullRequest(PullStep::Refused) => {
                self.say(event.seq, &defuse::line(&text, 600), "").await?;
            }
            Fact::PullRequest(PullStep::ChecksStillFail) => {
                self.link.reply_on = self.view.pull_request().map(|it| it.number);
                let head = format!(
                    "{text} A review, or a mention of `@{}`, lets it go on.",
                    self.profile.slug
                );
                self.say(event.seq, &head, "").await?;
            }
            _ => {}
        }
        Ok(())
    }

    async fn run_ended(
        &mut self,
        event: &Event,
        reason: YieldReason,
        result: Option<Seq>,
    ) -> Outcome<()> {
        let session = &self.view.session;
        let result = self.link.engine.events_at(session, &Vec::from_iter(result)).await?.pop();
        let said = result.map(|result| result.body.to_text()).unwrap_or_default();
        let is_wanted = session.status != Status::Cancelled;
        let has_changes = self.link.has_pushed && self.tally().is_some_and(|it| it.files > 0);
        if has_changes && is_wanted && !self.link.has_pull && self.open_pull(&said).await? {
            self.link.has_pull = true;
            self.link.reply_on = self.view.pull_request().map(|it| it.number);
            return Ok(());
        }
        let session = format!("[The session]({})", self.page());
        match reason {
            YieldReason::Completed if ends_in_question(&said) => {
                self.put_question(event.seq, &said).await
            }
            YieldReason::Completed => {
                let head = match said.trim().is_empty() {
                    true => format!("{session} has ended its turn, and has nothing to add."),
                    false => format!("{session} answers:"),
                };
                self.say(event.seq, &head, &said).await.map(drop)
            }
            YieldReason::NeedsInput | YieldReason::Cancelled => Ok(()),
            _ => {
                // The rest of an error is a command's output, and the issue may be public.
                let error = event.body.to_text();
                let why = defuse::line(error.lines().next().unwrap_or_default(), 300);
                self.say(event.seq, &format!("{session} has stopped: {why}"), "").await.map(drop)
            }
        }
    }

    /// The question that stands now, unless it has been put already.
    async fn ask(&mut self) -> Outcome<()> {
        let standing =
            self.view.session.notes.question.zip(self.view.question().map(|it| it.to_text()));
        match standing.filter(|(seq, _)| self.link.question.is_none_or(|asked| asked.seq < *seq)) {
            Some((seq, question)) => self.put_question(seq, &question).await,
            None => Ok(()),
        }
    }

    async fn put_question(&mut self, seq: Seq, question: &str) -> Outcome<()> {
        let head = format!(
            "[The session]({}) asks, and a maintainer's next comment is the answer:",
            self.page()
        );
        if let Some(comment) = self.say(seq, &head, question).await? {
            self.link.question = Some(Question { seq, comment });
        }
        Ok(())
    }

    /// Comments where the session was last spoken to, if it has anywhere to.
    async fn say(&mut self, seq: Seq, head: &str, said: &str) -> Outcome<Option<u64>> {
        let Some(number) = self.link.reply_on.or(self.home()) else { return Ok(None) };
        let tag = seq.to_string();
        let body = compose(self.link.session, &tag, head, said);
        Ok(Some(self.post_once(number, &tag, &body).await?))
    }
}
