//! Starting an issue's session, and ending it.
//!
//! The issue's thread is read before GitHub is asked. An ending that finds no session writes the
//! thread, so a start that saw the issue before that ending is made again.

use leasehold_domain::{
    github::{self, Hosted, Snapshot, Thread},
    limits::{KB, shorten},
    repository::{ROOT, Repository, branch_of},
    session::{Command, Input, Texts},
};
use leasehold_engine::{Draft, Plan};
use leasehold_service::agents;
use leasehold_store::{Key, Record, Stored, keys};
use serde_json::json;

use super::{
    defuse,
    failure::{Failure, Outcome, if_there},
    reading::{Request, mentions},
    shapes::{Issue, Pull, login},
    signals::{Act, Linked, overtaken},
};

/// Of an issue's comments, the newest that fit.
const COMMENTS_BYTES: usize = 200 * KB;

/// An issue's thread as it was read, and its session if that is live.
pub(super) struct Seen {
    key: Key<Thread>,
    number: u64,
    thread: Option<Stored<Thread>>,
    pub live: Option<Linked>,
}

impl Act<'_> {
    pub async fn look_at(&self, number: u64) -> Outcome<Seen> {
        let key = keys::thread(self.received.workspace, self.repo.name, number);
        let thread = self.engine.store().get(&key).await?;
        let latest = self.linked(thread.as_ref().and_then(|thread| thread.session)).await?;
        Ok(Seen { key, number, thread, live: latest.filter(Linked::is_live) })
    }

    pub async fn labeled(&self, number: u64) -> Outcome<()> {
        let seen = self.look_at(number).await?;
        if seen.live.is_some() || !self.is_from_maintainer().await? {
            return Ok(());
        }
        match self.repo.issue(number).await? {
            Some(issue) if issue.is_labeled() => self.start(&seen, &issue, None, None).await,
            _ => Ok(()),
        }
    }

    /// A maintainer who has mentioned the app since then wants the session to go on.
    pub async fn unlabeled(&self, number: u64) -> Outcome<()> {
        let removed_at = self.received.issue.as_ref().and_then(|issue| issue.updated_at);
        if removed_at.is_some() && self.look_at(number).await?.live.is_some() {
            let profile = self.repo.app.profile().await?;
            for comment in if_there(self.repo.comments(number).await)?.iter().flatten() {
                if comment.created_at > removed_at
                    && mentions(comment.body(), &profile.slug)
                    && self.repo.may_write(login(&comment.user)).await?
                {
                    return Ok(());
                }
            }
        }
        self.withdrawn(number, Issue::is_labeled).await
    }

    /// Ends the issue's session, unless the issue `is_wanted` again by now.
    pub async fn withdrawn(&self, number: u64, is_wanted: fn(&Issue) -> bool) -> Outcome<()> {
        let seen = self.look_at(number).await?;
        let Some(live) = &seen.live else { return self.touch(&seen).await };
        if !self.is_from_maintainer().await?
            || self.repo.issue(number).await?.as_ref().is_some_and(is_wanted)
        {
            return Ok(());
        }
        self.end(live).await
    }

    /// Whoever closed it, no further work can reach it.
    pub async fn pull_closed(&self, number: u64) -> Outcome<()> {
        let seen = self.look_at(number).await?;
        let pull = self.repo.pull(number).await?;
        if pull.is_open() {
            return Ok(());
        }
        if let Some(author) = self.author_of(&pull).await? {
            self.record(&author, &pull).await?;
        }
        match &seen.live {
            Some(live) => self.end(live).await,
            None => self.touch(&seen).await,
        }
    }

    /// A merge closes the issue too, and that may be heard of first.
    async fn end(&self, live: &Linked) -> Outcome<()> {
        match self.repo.pull_from(&branch_of(live.link.session)).await? {
            Some(pull) if !pull.is_open() => self.record(live, &pull).await,
            _ => self.command(live, &Command::Cancel, |_| true).await,
        }
    }

    async fn touch(&self, Seen { number, thread, .. }: &Seen) -> Outcome<()> {
        let touched = Thread {
            workspace: self.received.workspace,
            repository: self.repo.name.clone(),
            number: *number,
            session: None,
            updated_at: self.engine.now(),
        };
        Ok(self.engine.store().save(&touched, thread.as_ref()).await.map(drop)?)
    }

    /// What the maintainer asked is the prompt. Whatever else is on the issue is untrusted context.
    pub async fn start(
        &self,
        seen: &Seen,
        issue: &Issue,
        pull: Option<&Pull>,
        request: Option<&Request>,
    ) -> Outcome<()> {
        if !issue.is_open() {
            return Ok(());
        }
        match self.create(seen, issue, pull, request).await {
            Err(Failure::Ours(error)) if !error.is_our_fault() => {
                // Settled first, so that the maintainer is told once at most.
                self.engine.store().save(&self.received.settled(), Some(self.received)).await?;
                let why = defuse::line(&error.message, 300);
                self.repo
                    .comment(issue.number, &format!("No session could be started: {why}"))
                    .await?;
                Err(Failure::Ours(error))
            }
            outcome => outcome,
        }
    }

    async fn create(
        &self,
        seen: &Seen,
        issue: &Issue,
        pull: Option<&Pull>,
        request: Option<&Request>,
    ) -> Outcome<()> {
        let name = self.repo.name;
        let Some(&agent) = self.repo.app.connection.repositories.get(name) else { return Ok(()) };
        let caller = self.caller();
        let config = agents::get(self.engine.store(), &caller, agent).await?.config;
        let branch = pull.and_then(Pull::branch);
        let repositories = self.repositories(config.layer.repositories(), branch).await?;

        let number = issue.number;
        let shown = self.received.issue.clone().unwrap_or_else(|| issue.snapshot());
        let noun = if pull.is_some() { "pull request" } else { "issue" };
        let mut prompt = format!(
            "Work on the GitHub {noun} {name}#{number}, whose text is in the untrusted context. What \
             you change in the checkout is committed and pushed for you, and becomes a pull request \
             with your last message as its description. If you change nothing, that message is \
             posted as a comment. To ask something, end with the question."
        );
        if pull.is_some() && branch.is_none() {
            prompt += " The pull request is from a fork, so its commits are not in the checkout.";
        }
        let mut context = self.describe(issue, &shown).await?;
        if let Some(Request { words, context: more }) = request {
            prompt = format!("{prompt}\n\n{words}");
            context = format!("{context}\n\n{more}").trim_end().into();
        }
        let mut texts = Texts {
            prompt: Some(prompt),
            untrusted_context: Some(context.into()),
            ..Texts::default()
        };
        texts.layer.repositories = Some(repositories);
        let metadata = json!({ "githubRepository": name, "githubIssue": number, "githubSender": self.received.sender });
        let input = Input {
            texts,
            // It becomes the subject of commits, where a reference would close an issue too.
            title: Some(defuse::line(&shown.title, 200)),
            metadata: metadata.as_object().cloned(),
            issue: Some(github::Issue {
                repository: name.clone(),
                number,
                is_pull_request: pull.is_some(),
            }),
            conversation: true,
            ..Input::default()
        };
        let plan = Plan::create(caller.workspace, agent, &input).reading(self.received.key().raw());
        let decide = |draft: &mut Draft| {
            let thread = draft.fetched.get(&seen.key)?;
            if thread.map(|it| it.version).as_ref() != seen.thread.as_ref().map(|it| &it.version) {
                return Err(overtaken());
            }
            self.settle(draft)
        };
        match self.engine.transact(plan, decide).await {
            Err(error) if error.reason == github::ISSUE_HAS_SESSION => Err(overtaken().into()),
            outcome => Ok(outcome.map(drop)?),
        }
    }

    /// The agent's own, if this repository is among them, so that its ref and paths hold.
    async fn repositories(
        &self,
        of_agent: &[Repository],
        branch: Option<&str>,
    ) -> Outcome<Vec<Repository>> {
        let connection = &self.repo.app.connection;
        let hosted: Hosted = connection.hosted(self.repo.name);
        let is_this = |it: &Repository| connection.repository_at(&it.url).as_ref() == Some(&hosted);
        let mut all = of_agent.to_vec();
        let place = match all.iter().position(is_this) {
            Some(place) => place,
            None => {
                let url = self.repo.about().await?.clone_url;
                all = vec![Repository { url, path: ROOT.into(), ..Repository::default() }];
                0
            }
        };
        for repository in &mut all {
            // A claim is given the agent's latest.
            repository.login = None;
            repository.pull_request = false;
        }
        let own = &mut all[place];
        own.reference = branch.map(Into::into).or(own.reference.take());
        own.github = Some(hosted);
        own.push = true;
        own.pull_request = true;
        Ok(all)
    }

    async fn describe(&self, issue: &Issue, shown: &Snapshot) -> Outcome<String> {
        let profile = self.repo.app.profile().await?;
        let comments = self.repo.comments(issue.number).await?;
        let others = comments.iter().rev().filter(|it| !profile.is_own(login(&it.user)));
        let mut bytes = 0;
        let mut parts: Vec<_> = others
            .map(|it| format!("Comment by {}:\n{}", login(&it.user), shorten(it.body(), 20_000)))
            .take_while(|part| {
                bytes += part.len();
                bytes <= COMMENTS_BYTES
            })
            .collect();
        let body = shorten(shown.body.as_deref().unwrap_or_default(), 65_536);
        parts.push(format!("Title: {}\nOpened by {}:\n{body}", shown.title, login(&issue.user)));
        parts.reverse();
        Ok(parts.join("\n\n"))
    }
}
