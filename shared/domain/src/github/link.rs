//! What ties a session to an issue and a pull request.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;

use super::{Hosted, RepoName};
use crate::{
    Error, Result,
    id::{Digest, SessionId, WorkspaceId},
    repository::Repository,
    session::{Body, Command, Input, Seq, Session, Status},
    time::Timestamp,
};

/// The reason for which a second live session is refused.
pub const ISSUE_HAS_SESSION: &str = "issue_has_session";
/// In a message's data: the number of the issue or pull request on which it was written.
pub const WRITTEN_ON: &str = "githubIssue";
/// Each edit of the status comment for mere progress waits this much longer than the last.
const EDIT_STEP: Duration = Duration::from_secs(2);
/// At an edit a minute, 80 running sessions use up an installation's 5,000 requests an hour.
const LONGEST_BETWEEN_EDITS: Duration = Duration::from_mins(1);

/// The issue, or somebody's pull request, that a session was asked to work on.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Issue {
    pub repository: RepoName,
    pub number: u64,
    pub is_pull_request: bool,
}

/// An issue's latest session. A new one is stored on condition that this has not changed.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Thread {
    pub workspace: WorkspaceId,
    pub repository: RepoName,
    pub number: u64,
    pub session: Option<SessionId>,
    pub updated_at: Timestamp,
}

impl Thread {
    pub fn require_ended(latest: Option<&Session>) -> Result<()> {
        let Some(live) = latest.filter(|it| !it.status.is_finished()) else { return Ok(()) };
        Err(Error::conflict(
            ISSUE_HAS_SESSION,
            format!("its issue has a live session, {}", live.id),
        ))
    }
}

/// Which session pushed a commit, for a check that names no branch.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Pushed {
    pub workspace: WorkspaceId,
    pub repository: RepoName,
    pub commit: String,
    pub session: SessionId,
    pub at: Timestamp,
}

/// How far a session has been reported on GitHub.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Link {
    pub workspace: WorkspaceId,
    pub session: SessionId,
    pub repository: Hosted,
    /// Of its checkout.
    pub path: String,
    /// The ref that the session started from, if not the default branch.
    pub base: Option<String>,
    pub issue: Option<Issue>,
    /// Every event up to this one has been reported.
    pub done: Seq,
    /// Whether it had pushed by then, and had a pull request.
    pub has_pushed: bool,
    pub has_pull: bool,
    /// The issue or pull request on which the last message was written.
    pub reply_on: Option<u64>,
    /// The tags of comments that were sent, and may or may not be there.
    pub unconfirmed: Vec<String>,
    pub status: Option<StatusComment>,
    pub question: Option<Question>,
    /// It waits only to show progress, so anything that matters more may wake it.
    pub is_dozing: bool,
    pub failures: u32,
    pub due_at: Option<Timestamp>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct StatusComment {
    pub id: u64,
    /// Of its text.
    pub digest: Digest,
    pub stage: Stage,
    /// Since the stage began.
    pub edits: u32,
    pub edited_at: Timestamp,
}

/// What the status comment shows at once: the session's status, and its pull request's last event.
pub type Stage = (Status, Option<Seq>);

impl StatusComment {
    /// When the next edit may be made.
    pub fn next_edit(&self, stage: Stage) -> Timestamp {
        let wait = (EDIT_STEP * self.edits).min(LONGEST_BETWEEN_EDITS);
        if stage == self.stage { self.edited_at + wait } else { Timestamp::default() }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Question {
    pub seq: Seq,
    pub comment: u64,
}

impl Link {
    /// For a new session that is to open a pull request.
    pub fn for_session(
        session: &Session,
        input: &Input,
        repositories: &[Repository],
    ) -> Result<Option<Self>> {
        let wanted = repositories.iter().filter(|it| it.pull_request && input.parent.is_none());
        let Some((repository, hosted)) =
            wanted.filter_map(|it| Some((it, it.github.clone()?))).next()
        else {
            return Ok(None);
        };
        if session.owner().is_some() {
            let why =
                "pullRequest: a local session is steered by its owner alone, so it opens none";
            return Err(Error::invalid(why));
        }
        Ok(Some(Self {
            workspace: session.workspace,
            session: session.id,
            repository: hosted,
            path: repository.path.clone(),
            base: repository.reference.clone(),
            issue: input.issue.clone(),
            done: 0,
            has_pushed: false,
            has_pull: false,
            reply_on: None,
            unconfirmed: Vec::new(),
            status: None,
            question: None,
            is_dozing: false,
            failures: 0,
            due_at: None,
        }))
    }

    /// Whether a comment is the first reply to the agent's question, given the session's last message
    /// from a person. Comments' ids rise.
    pub fn is_answered_by(&self, comment: u64, last_word: Seq) -> bool {
        self.question.is_some_and(|asked| asked.comment < comment && last_word < asked.seq)
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct PullRequest {
    pub number: u64,
    pub url: String,
    pub state: PullState,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = PullRequestState)]
pub enum PullState {
    Open,
    Merged,
    Closed,
}

/// What the log is told of a pull request.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PullStep {
    Is(PullState),
    /// GitHub would not open one.
    Refused,
    /// The agent has had all its turns at mending them.
    ChecksStillFail,
}

impl PullStep {
    pub fn name(self) -> &'static str {
        match self {
            Self::Is(PullState::Open) => "pull_request.opened",
            Self::Is(PullState::Merged) => "pull_request.merged",
            Self::Is(PullState::Closed) => "pull_request.closed",
            Self::Refused => "pull_request.refused",
            Self::ChecksStillFail => "pull_request.checks_failing",
        }
    }
}

impl PullRequest {
    /// What a session is told, if `recorded` is all that it knew. A merge completes it, and a
    /// close cancels it.
    pub fn commands(&self, recorded: Option<PullState>, session: &Session) -> Vec<Command> {
        let note = |state, verb| {
            let data = json!(Self { state, ..self.clone() });
            let body = Body { text: Some(format!("{verb} {}", self.url)), data: Some(data) };
            Command::PullRequest(PullStep::Is(state), body)
        };
        let opened = recorded.is_none().then(|| note(PullState::Open, "opened"));
        let (verb, end) = match self.state {
            PullState::Open => return opened.into_iter().collect(),
            PullState::Merged => ("merged", Command::Archive),
            PullState::Closed => ("closed", Command::Cancel),
        };
        let ended = (recorded != Some(self.state)).then(|| note(self.state, verb));
        let end = (!session.status.is_finished()).then_some(end);
        [opened, ended, end].into_iter().flatten().collect()
    }
}
