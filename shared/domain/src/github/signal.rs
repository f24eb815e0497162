//! What GitHub has told us. It is stored before the webhook is answered, and acted on from a queue.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::RepoName;
use crate::{
    id::{Digest, WorkspaceId},
    time::Timestamp,
};

/// After this long a request would come as a surprise. It is also how long GitHub keeps deliveries.
pub const STALE_AFTER: Duration = Duration::from_hours(72);

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Received {
    pub workspace: WorkspaceId,
    /// Made from what happened, so a repeat has the same. The delivery's own id is not signed.
    pub id: Digest,
    pub repository: RepoName,
    pub sender: String,
    /// Taken out once it has been acted on. The rest stays, to know a repeat by.
    pub signal: Option<Signal>,
    /// The issue as its sender saw it. Its author can edit it afterwards.
    pub issue: Option<Snapshot>,
    pub received_at: Timestamp,
    pub failures: u32,
    pub due_at: Option<Timestamp>,
}

impl Received {
    pub fn settled(&self) -> Self {
        Self { signal: None, issue: None, due_at: None, ..self.clone() }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Snapshot {
    pub title: String,
    pub body: Option<String>,
    pub updated_at: Option<Timestamp>,
}

/// Deliveries come in any order, so each is checked against what GitHub says by then.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Signal {
    Labeled(u64),
    Unlabeled(u64),
    /// Also deleted, or moved to another repository.
    IssueClosed(u64),
    PullClosed(u64),
    Said(Remark),
    CheckFailed(FailedCheck),
}

/// A comment or a review.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Remark {
    pub id: u64,
    /// Of the issue or pull request.
    pub number: u64,
    pub kind: RemarkKind,
    /// As its sender wrote it. Others can edit a comment afterwards.
    pub body: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RemarkKind {
    IssueComment,
    PullComment,
    Review,
    Approval,
}

impl RemarkKind {
    pub fn is_review(self) -> bool {
        matches!(self, Self::Review | Self::Approval)
    }

    /// Whether it asks for a turn on the session's own pull request without naming the app. A
    /// bare approval does not: a further commit could only undo it.
    pub fn asks_for_changes(self, has_words: bool, has_line_comments: bool) -> bool {
        match self {
            Self::Review => has_words || has_line_comments,
            Self::Approval => has_line_comments,
            Self::IssueComment | Self::PullComment => false,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct FailedCheck {
    pub commit: String,
    /// The branches that the delivery names. It may name none.
    pub branches: Vec<String>,
    pub run: CheckRun,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct CheckRun {
    pub id: u64,
    pub name: String,
    /// What it says of itself.
    pub output: String,
    /// Whether it may be a job of GitHub Actions, which has a log under the same id.
    pub is_job: bool,
}
