//! What is known of a session's folder: where each checkout began, what changed, and the
//! checkpoints. Only the claim's holder adds to it.

use std::{fmt, time::Duration};

use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;

use crate::{
    id::{ObjectId, SessionId, WorkspaceId},
    limits::{self, Invalid},
    repository::{Commit, Repository, Start, branch_of},
    session::{Body, Change, Holder, Refusal, Work},
    time::Timestamp,
};

/// The most that the files of a checkpoint may come to.
pub const CHECKPOINT_BYTES: u64 = 2 << 30;
/// An archive can be somewhat larger than its files.
pub const OBJECT_BYTES: u64 = 3 << 30;
/// A patch is made only if the files that it touches, old and new, come to no more.
pub const PATCHED_BYTES: u64 = 256 << 20;
/// How long after an upload is granted it can still be recorded.
pub const UPLOAD_LASTS: Duration = Duration::from_hours(2);
/// An upload that was never recorded is deleted this much later, which covers clocks that differ.
const LEEWAY: Duration = Duration::from_mins(10);
/// The newest, and the one to fall back to.
const CHECKPOINTS_KEPT: usize = 2;
const HEADS_KEPT: usize = 16;

/// Something in the bucket. Each upload is a new object, so none is ever overwritten.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Object {
    pub workspace: WorkspaceId,
    pub session: SessionId,
    pub id: ObjectId,
    pub bytes: u64,
    /// In hex.
    pub sha256: String,
}

/// An object that no folder refers to: not yet, or no longer. Its timer deletes it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Stray {
    pub object: Object,
    /// The fence of the claim that may record it.
    pub fence: Option<u32>,
    pub delete_at: Timestamp,
}

impl Stray {
    pub fn upload(object: Object, fence: u32, now: Timestamp) -> Result<Self, Invalid> {
        limits::range("bytes", object.bytes, 1..=OBJECT_BYTES)?;
        let is_hex = object.sha256.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
        if object.sha256.len() != 64 || !is_hex {
            return Err(Invalid::new("sha256 must be 64 hex digits, in lower case"));
        }
        Ok(Self { object, fence: Some(fence), delete_at: now + UPLOAD_LASTS + LEEWAY })
    }

    pub fn discarded(object: Object, now: Timestamp) -> Self {
        Self { object, fence: None, delete_at: now }
    }

    pub fn may_be_recorded_in(&self, change: &Change) -> bool {
        self.fence == Some(change.session().fence) && change.now() + LEEWAY < self.delete_at
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Folder {
    pub workspace: WorkspaceId,
    pub session: SessionId,
    pub checkouts: Vec<Checkout>,
    /// Newest first.
    pub checkpoints: Vec<Checkpoint>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Checkout {
    pub path: String,
    pub url: String,
    pub reference: Option<String>,
    /// The commit of the first checkout, from which every later holder starts too.
    pub base: Option<Commit>,
    /// Why the last try at a checkout failed.
    pub failure: Option<Failure>,
    pub changes: Option<Changes>,
    /// The heads that holders have recorded, newest first. A branch at any other commit has
    /// somebody else's work.
    pub heads: Vec<Commit>,
    /// Set once somebody else's work has been seen on the branch. No push may then replace a head.
    pub shared: bool,
    pub pushed: Option<Commit>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = CheckoutFailure)]
pub struct Failure {
    pub cause: Cause,
    pub message: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = CheckoutFailureCause)]
pub enum Cause {
    NotFound,
    RefNotFound,
    CredentialRefused,
    /// It may pass.
    Unreachable,
    NotAllowed,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Changes {
    pub head: Commit,
    pub tally: Tally,
    /// Absent if nothing changed, or too much, or if the bucket could not be reached.
    pub patch: Option<Object>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Tally {
    pub files: u32,
    pub lines_added: u32,
    pub lines_removed: u32,
}

impl Tally {
    pub fn plus(self, other: Self) -> Self {
        Self {
            files: self.files.saturating_add(other.files),
            lines_added: self.lines_added.saturating_add(other.lines_added),
            lines_removed: self.lines_removed.saturating_add(other.lines_removed),
        }
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { files, lines_added, lines_removed } = self;
        let noun = if *files == 1 { "file" } else { "files" };
        write!(f, "{files} {noun} changed, +{lines_added} -{lines_removed}")
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Checkpoint {
    /// From 1.
    pub number: u32,
    pub fence: u32,
    pub at: Timestamp,
    pub archive: Object,
}

/// What the holder has done with the folder.
#[derive(Debug, Clone)]
pub enum Report {
    CheckedOut(Repository, Result<Commit, Failure>),
    Saved(Object),
    Changed { path: String, changes: Changes, shared: bool },
    Pushed { path: String, head: Commit },
}

/// What the log calls a [`Report`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Step {
    CheckedOut,
    CheckoutFailed,
    Saved,
    Changed,
    Pushed,
}

impl Step {
    pub fn name(self) -> &'static str {
        match self {
            Self::CheckedOut => "repository.checked_out",
            Self::CheckoutFailed => "repository.checkout_failed",
            Self::Saved => "checkpoint.saved",
            Self::Changed => "repository.changed",
            Self::Pushed => "repository.pushed",
        }
    }
}

impl Folder {
    pub fn new(workspace: WorkspaceId, session: SessionId) -> Self {
        Self { workspace, session, checkouts: Vec::new(), checkpoints: Vec::new() }
    }

    pub fn checkout(&self, path: &str) -> Option<&Checkout> {
        self.checkouts.iter().find(|checkout| checkout.path == path)
    }

    pub fn objects(&self) -> impl Iterator<Item = &Object> {
        let patches = self.checkouts.iter().filter_map(|it| it.changes.as_ref()?.patch.as_ref());
        patches.chain(self.checkpoints.iter().map(|checkpoint| &checkpoint.archive))
    }

    /// For a retry or a subagent, which starts where this session did.
    pub fn starts(&self) -> impl Iterator<Item = Start> {
        self.checkouts.iter().filter_map(|checkout| {
            let Checkout { path, url, reference, base, .. } = checkout.clone();
            Some(Start { path, url, reference, commit: base? })
        })
    }

    /// Takes a report, and logs it in `change`. The two must be stored together.
    pub fn record(
        &mut self,
        change: &mut Change,
        holder: Holder,
        report: Report,
    ) -> Result<(), Refusal> {
        let (step, body) = match report {
            Report::CheckedOut(repository, outcome) => self.checked_out(repository, outcome)?,
            Report::Saved(archive) => self.saved(archive, change.session().fence, change.now()),
            Report::Changed { path, changes, shared } => self.changed(&path, changes, shared)?,
            Report::Pushed { path, head } => self.pushed(&path, head)?,
        };
        change.write(holder, Work::Folder(step, body))
    }

    fn checked_out(
        &mut self,
        Repository { url, reference, path, .. }: Repository,
        outcome: Result<Commit, Failure>,
    ) -> Result<(Step, Body), Refusal> {
        let known = self.checkouts.iter().position(|checkout| checkout.path == path);
        let place = known.unwrap_or(self.checkouts.len());
        if known.is_none() {
            let (base, failure, changes, heads, shared, pushed) = Default::default();
            let new =
                Checkout { path, url, reference, base, failure, changes, heads, shared, pushed };
            self.checkouts.push(new);
        }
        let Checkout { path, url, base, failure, .. } = &mut self.checkouts[place];
        match outcome {
            Ok(commit) => {
                if *base.get_or_insert_with(|| commit.clone()) != commit {
                    return Err(Refusal::OtherBase);
                }
                *failure = None;
                let text = format!("checked out {url} at {}", commit.short());
                Ok((Step::CheckedOut, body(text, json!({ "path": path, "base": commit }))))
            }
            Err(Failure { cause, message }) => {
                let message = limits::shorten(&message, 1000);
                *failure = Some(Failure { cause, message: message.clone() });
                Ok((Step::CheckoutFailed, body(message, json!({ "path": path, "cause": cause }))))
            }
        }
    }

    fn saved(&mut self, archive: Object, fence: u32, at: Timestamp) -> (Step, Body) {
        let number = self.checkpoints.first().map_or(1, |last| last.number + 1);
        let bytes = archive.bytes;
        self.checkpoints.insert(0, Checkpoint { number, fence, at, archive });
        self.checkpoints.truncate(CHECKPOINTS_KEPT);
        let text = format!("saved checkpoint {number} ({} KB)", bytes.div_ceil(1024));
        (Step::Saved, body(text, json!({ "number": number, "bytes": bytes, "fence": fence })))
    }

    fn changed(
        &mut self,
        path: &str,
        changes: Changes,
        shared: bool,
    ) -> Result<(Step, Body), Refusal> {
        let checkout = self.ready(path)?;
        checkout.shared |= shared;
        checkout.heads.retain(|head| *head != changes.head);
        checkout.heads.insert(0, changes.head.clone());
        checkout.heads.truncate(HEADS_KEPT);
        let text = changes.tally.to_string();
        let mut data = json!(changes.tally);
        data["path"] = json!(path);
        data["head"] = json!(changes.head);
        checkout.changes = Some(changes);
        Ok((Step::Changed, body(text, data)))
    }

    fn pushed(&mut self, path: &str, head: Commit) -> Result<(Step, Body), Refusal> {
        let branch = branch_of(self.session);
        let checkout = self.ready(path)?;
        if checkout.heads.first() != Some(&head) {
            return Err(Invalid::new("head must be that of the last recorded changes").into());
        }
        let text = format!("pushed {branch} at {} to {}", head.short(), checkout.url);
        let data = json!({ "path": path, "branch": branch, "head": head });
        checkout.pushed = Some(head);
        Ok((Step::Pushed, body(text, data)))
    }

    fn ready(&mut self, path: &str) -> Result<&mut Checkout, Invalid> {
        let found = self.checkouts.iter_mut().find(|it| it.path == path && it.base.is_some());
        found.ok_or_else(|| Invalid::new("path: no repository has been checked out there"))
    }
}

fn body(text: String, data: serde_json::Value) -> Body {
    Body { text: Some(text), data: Some(data) }
}
