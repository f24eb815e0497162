//! The app's webhook. It stores what may concern a session, and calls nothing of GitHub's.

use leasehold_auth::Authority;
use leasehold_domain::{
    Error, Result,
    github::{FailedCheck, Received, Remark, RemarkKind, RepoName, Signal, is_subscribed},
    id::{Digest, WorkspaceId},
    tracker::Tracker,
};
use leasehold_engine::Engine;
use leasehold_store::{Record, keys};
use serde::Deserialize;
use serde_json::Value;

use super::shapes::{Check, Comment, Issue, Label, Named, User, login};
use crate::signature::Signature;

#[derive(Deserialize)]
struct Payload {
    repository: Named,
    sender: Option<User>,
    issue: Option<Issue>,
    label: Option<Label>,
    comment: Option<Comment>,
    review: Option<Comment>,
    pull_request: Option<Numbered>,
    check_run: Option<Check>,
}

#[derive(Deserialize)]
struct Numbered {
    number: u64,
}

/// Says whether the delivery was queued. A repeat is not, nor is what concerns no session.
pub async fn receive(
    engine: &Engine,
    auth: &Authority,
    workspace: WorkspaceId,
    (event, signature): (&str, &str),
    body: &[u8],
) -> Result<bool> {
    let hex = signature.strip_prefix("sha256=").unwrap_or_default();
    let signature = Signature { header: "x-hub-signature-256", hex };
    let connection = engine.store().value(&keys::github(workspace)).await?;
    let connection = connection.ok_or_else(|| signature.forged())?;
    signature.verify(auth, workspace, &connection.webhook_secret, body).await?;

    let unreadable =
        |cause| Error::invalid(format!("the body is not an event of GitHub's: {cause}"));
    leasehold_domain::limits::json_text("the body", body)?;
    let whole: Value = serde_json::from_slice(body).map_err(unreadable)?;
    let action = whole["action"].as_str().unwrap_or_default();
    if !is_subscribed(event, action) {
        return Ok(false);
    }
    let payload = Payload::deserialize(&whole).map_err(unreadable)?;
    let sender = login(&payload.sender).to_owned();
    let issue = payload.issue.as_ref().map(Issue::snapshot);
    let repository = payload.repository.full_name.parse::<RepoName>().ok();
    let repository = repository.filter(|name| connection.repositories.contains_key(name));
    let Some((repository, signal)) = repository.zip(payload.into_signal(event, action)) else {
        return Ok(false);
    };
    // A check of our own push is sent in our name.
    let is_own = connection.profile.is_some_and(|profile| profile.is_own(&sender));
    if is_own && !matches!(signal, Signal::CheckFailed(_)) {
        return Ok(false);
    }

    let what = match &signal {
        Signal::Said(remark) => remark.id.to_string(),
        Signal::CheckFailed(failed) => failed.run.id.to_string(),
        // These have no id, but their bodies have the time.
        _ => whole.to_string(),
    };
    let now = engine.now();
    let received = Received {
        workspace,
        id: Digest::derive(&[&connection.api_url, &repository.folded(), event, &what]),
        repository,
        sender,
        signal: Some(signal),
        issue,
        received_at: now,
        failures: 0,
        due_at: Some(now),
    };
    match engine.store().save(&received, None).await {
        Err(leasehold_store::Error::Conflict) => return Ok(false),
        outcome => outcome?,
    };
    engine.hurry_tracker(Tracker::GitHub, received.key().raw(), now).await;
    Ok(true)
}

impl Payload {
    fn into_signal(self, event: &str, action: &str) -> Option<Signal> {
        let said = |number, kind, comment: Comment| {
            Signal::Said(Remark { id: comment.id, number, kind, body: comment.body().into() })
        };
        Some(match event {
            "issues" => {
                let number = self.issue.filter(|issue| issue.pull_request.is_none())?.number;
                let is_ours = self.label.is_some_and(|label| label.is_ours());
                match action {
                    "labeled" => is_ours.then_some(Signal::Labeled(number))?,
                    "unlabeled" => is_ours.then_some(Signal::Unlabeled(number))?,
                    _ => Signal::IssueClosed(number),
                }
            }
            "issue_comment" => {
                let issue = self.issue?;
                let kind = match issue.pull_request {
                    Some(_) => RemarkKind::PullComment,
                    None => RemarkKind::IssueComment,
                };
                said(issue.number, kind, self.comment?)
            }
            "pull_request" => Signal::PullClosed(self.pull_request?.number),
            "pull_request_review" => {
                let review = self.review?;
                let approves = review.state.as_ref()?.eq_ignore_ascii_case("approved");
                let kind = if approves { RemarkKind::Approval } else { RemarkKind::Review };
                said(self.pull_request?.number, kind, review)
            }
            _ => {
                let check = self.check_run.filter(Check::has_failed)?;
                let commit = check.head_sha.clone();
                Signal::CheckFailed(FailedCheck {
                    commit,
                    branches: check.branches(),
                    run: check.run(),
                })
            }
        })
    }
}
