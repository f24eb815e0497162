//! Opening a session's pull request, and recording it there.

use leasehold_domain::{
    github::{Link, PullStep, Pushed},
    repository::branch_of,
    session::{Body, Command, Target},
    tracker::Tracker,
};
use leasehold_engine::{Draft, Engine, Plan, SessionView};
use serde_json::json;

use super::{
    comments::compose,
    defuse,
    failure::{Failure, Outcome},
    reporter::Reporter,
    shapes::Pull,
    signals::overtaken,
};

/// GitHub allows 256, and defusing adds some.
const TITLE_CHARS: usize = 120;

/// Tells the session what it does not yet know of `pull`.
pub(super) async fn record(engine: &Engine, view: &SessionView, pull: &Pull) -> Outcome<()> {
    let known = view.pull_request().map(|it| it.state);
    let decide = |draft: &mut Draft| {
        if draft.session().notes.pull_request != view.session.notes.pull_request {
            return Err(overtaken());
        }
        pull.record().commands(known, draft.session()).iter().try_for_each(|it| draft.run(it))
    };
    let target = Target::of(&view.session).by(Tracker::GitHub.actor());
    Ok(engine.transact(Plan::on(target), decide).await.map(drop)?)
}

impl Reporter<'_, '_> {
    /// Says whether `description` went into one. An earlier try may have opened it unheard.
    pub async fn open_pull(&mut self, description: &str) -> Outcome<bool> {
        let branch = branch_of(self.link.session);
        let opened = match self.repo.pull_from(&branch).await {
            Ok(None) => self.create_pull(&branch, description).await,
            found => found.and_then(|pull| pull.ok_or(Failure::Early)),
        };
        let engine = self.link.engine;
        let target = Target::of(&self.view.session);
        match &opened {
            Ok(pull) => {
                self.note_pushed(&pull.head.sha).await?;
                record(engine, &self.view, pull).await?;
            }
            Err(refusal @ Failure::Refused(_, why)) => {
                self.repo.app.note(refusal).await;
                let text = format!("No pull request could be opened from `{branch}`. {why}");
                engine
                    .execute(&target, &Command::PullRequest(PullStep::Refused, Body::text(text)))
                    .await?;
                return Ok(false);
            }
            Err(_) => return opened.map(|_| false),
        }
        self.view = engine.session(&target).await?;
        Ok(true)
    }

    pub async fn note_pushed(&self, commit: &str) -> Outcome<()> {
        let Link { workspace, session, .. } = **self.link;
        let engine = self.link.engine;
        let repository = self.repo.name.clone();
        let pushed =
            Pushed { workspace, repository, commit: commit.into(), session, at: engine.now() };
        Ok(engine.store().put(&pushed).await?)
    }

    async fn create_pull(&self, branch: &str, description: &str) -> Outcome<Pull> {
        let input = &self.view.input;
        let mut lines =
            [&input.title, &input.texts.prompt].into_iter().flatten().flat_map(|it| it.lines());
        let title = lines.find(|line| !line.trim().is_empty()).unwrap_or(branch);
        let issue = self.link.issue.as_ref().map(|issue| {
            format!("{} #{}. ", if issue.is_pull_request { "For" } else { "Closes" }, issue.number)
        });
        let head = format!(
            "{}Opened by [a Leasehold session]({}).",
            issue.unwrap_or_default(),
            self.page()
        );
        let default = self.repo.about().await?.default_branch;
        let base =
            self.link.base.as_deref().map_or(&*default, |it| it.trim_start_matches("refs/heads/"));
        let mut fields = json!({
            "title": defuse::line(title, TITLE_CHARS),
            "body": compose(self.link.session, "pull", &head, description),
            "head": branch,
            "base": base,
            "draft": true,
        });
        loop {
            let (status, why) = match self.repo.open_pull(&fields).await {
                Err(Failure::Refused(status, why)) if status.as_u16() == 422 => (status, why),
                outcome => return outcome,
            };
            if why.contains("already exists") {
                return Err(Failure::Early);
            } else if why.contains("Draft pull requests") && fields["draft"] == true {
                // Some plans have none in private repositories.
                fields["draft"] = json!(false);
            } else if why.contains("base is invalid") && fields["base"] != default {
                // The session started from a tag, a commit, or a branch that has gone.
                fields["base"] = json!(default);
            } else {
                return Err(Failure::Refused(status, why));
            }
        }
    }
}
