//! The session's branch on the remote.
//!
//! A push reads the branch, then has the server confirm the claim, and then moves the branch only
//! if it is still as it was read. A holder whose claim was confirmed read the branch before any
//! later holder existed, so whatever a later one pushes makes its condition false.

use std::time::Duration;

use anyhow::{Context, anyhow};
use leasehold_domain::{folder::Cause, limits::shorten, repository::Commit};
use serde_json::json;

use super::Checkout;
use crate::{
    git::{Failed, remote::cause_of},
    outcome::Failure,
};

/// After the first try, there is another after each of these many seconds.
const PAUSES: [u64; 3] = [1, 3, 9];
/// A pull request is worth waiting for: its push is then tried each minute, for an hour.
const PAUSES_FOR_A_PULL_REQUEST: [u64; 60] = [60; 60];

/// What git says when the branch has moved since it was read.
const RACES: [&str; 2] = ["(stale info)", "but expected"];

/// The branch is at this commit.
#[derive(Debug, thiserror::Error)]
#[error("the branch has somebody else's commits, and they do not merge cleanly")]
pub struct Conflict(Commit);

impl Checkout<'_> {
    /// Gives up the work that has not been pushed, for what is on the branch.
    pub async fn yield_to(&mut self, Conflict(tip): Conflict) -> anyhow::Result<()> {
        self.look().await?;
        self.in_view("read-tree --reset -u").arg(tip.as_str()).text().await?;
        self.move_to(&tip)?;
        self.began_with = Some(tip);
        Ok(())
    }

    /// Moves the checkout on to what has been pushed, by an earlier run or a person, if that loses
    /// nothing. Otherwise the push merges the two. A checkout that `is_new` has no work to lose.
    pub async fn catch_up(&mut self, is_new: bool) -> anyhow::Result<()> {
        let Some(tip) = self.fetch_tip().await? else { return Ok(()) };
        let tip_age = self.repository.heads.iter().position(|it| *it == tip);
        self.is_shared |= tip_age.is_none();
        let (_, head) = self.look().await?;
        if self.contains(&head, &tip).await? {
            self.began_with = Some(tip);
            return Ok(());
        }
        let is_behind = self.contains(&tip, &head).await?;
        let head_age = self.repository.heads.iter().position(|it| *it == head);
        // A later run began from what is here, so its push has all that is worth keeping.
        let is_outdated = is_new || tip_age.is_some_and(|age| is_behind || Some(age) < head_age);
        let forward = if is_outdated {
            self.in_view("read-tree --reset -u").arg(tip.as_str()).text().await.map(Some)?
        } else if is_behind || self.repository.pushed.as_ref() == Some(&head) {
            self.survey().await?;
            let both = self.in_view("read-tree -m -u").arg(head.as_str()).arg(tip.as_str());
            both.text_if_any().await?
        } else {
            None
        };
        if forward.is_some() {
            self.move_to(&tip)?;
            let moved = format!("Carrying on from the pushed branch, at {}.", tip.short());
            self.began_with = Some(tip);
            self.run.claim.progress(moved).await?;
        }
        Ok(())
    }

    /// Only the session's own commit is replaced, and only by an agent that had it and left it.
    fn may_replace(&self, tip: &Commit) -> anyhow::Result<bool> {
        let is_ours = !self.is_shared && self.repository.heads.contains(tip);
        Ok(is_ours
            && (self.began_with.as_ref() == Some(tip) || self.agents_git()?.read()?.was_at(tip)))
    }

    /// `head` has been recorded with the session's changes.
    pub async fn push(&mut self, head: &Commit) -> anyhow::Result<()> {
        let more = self.repository.pull_request.then_some(PAUSES_FOR_A_PULL_REQUEST);
        for pause in PAUSES.into_iter().chain(more.into_iter().flatten()) {
            match self.push_once(head).await {
                Err(error) if may_pass(&error) => {
                    tokio::time::sleep(Duration::from_secs(pause)).await
                }
                outcome => return outcome.map_err(explain),
            }
        }
        self.push_once(head).await.map_err(explain)
    }

    async fn push_once(&mut self, ours: &Commit) -> anyhow::Result<()> {
        // The token that the run began with may have expired.
        self.confirm_claim().await?;
        let tip = self.fetch_tip().await?;
        self.confirm_claim().await?;
        let head = match &tip {
            None if *ours == self.base => return Ok(()),
            None => ours.clone(),
            Some(tip) if self.may_replace(tip)? => ours.clone(),
            Some(tip) => {
                self.is_shared |= !self.repository.heads.contains(tip);
                let merged = self.merge(ours, tip).await?;
                self.record_changes(&merged).await?;
                merged
            }
        };
        if tip.as_ref() != Some(&head) {
            let branch = self.branch();
            let expected = tip.as_ref().map_or("", Commit::as_str);
            let push = self.in_store("push --quiet --no-verify");
            let push = push.arg(format!("--force-with-lease={branch}:{expected}"));
            push.reach(&self.repository, &format!("{head}:{branch}")).await?;
        }
        let pushed = json!({ "path": self.repository.path, "head": head });
        self.run.claim.post("folder/pushes", pushed).await?;
        Ok(())
    }

    async fn confirm_claim(&mut self) -> anyhow::Result<()> {
        let mut all = self.run.claim.open_folder().await?.repositories.into_iter();
        let own = all.find(|repository| repository.path == self.repository.path);
        self.repository = own.context("the session no longer has this repository")?;
        Ok(())
    }

    async fn fetch_tip(&self) -> anyhow::Result<Option<Commit>> {
        let fetch = self.in_store("fetch --quiet --no-tags --no-auto-gc");
        match fetch.reach(&self.repository, &format!("+{}:refs/pushed", self.branch())).await {
            Err(error) if cause_of(&error) == Some(Cause::RefNotFound) => Ok(None),
            Err(error) => Err(error),
            Ok(_) => self.in_store("rev-parse").commit("refs/pushed").await,
        }
    }

    /// A commit that has both our work and all that is on the branch.
    async fn merge(&self, ours: &Commit, tip: &Commit) -> anyhow::Result<Commit> {
        let of_both = |words: &str| self.in_store(words).arg(ours.as_str()).arg(tip.as_str());
        let common = of_both("merge-base").text_if_any().await?;
        match common.as_deref() {
            Some(common) if common == tip.as_str() => return Ok(ours.clone()),
            Some(common) if common == ours.as_str() => return Ok(tip.clone()),
            _ => {}
        }
        if let Some(pushed) = &self.repository.pushed
            && self.contains(ours, pushed).await?
            && !self.contains(tip, pushed).await?
        {
            let warning =
                "Somebody has rewritten the branch. What they took out is merged back in.";
            self.run.claim.warn(warning.into()).await?;
        }
        let tree = of_both("merge-tree --write-tree --no-messages").text_if_any().await?;
        let tree = tree.ok_or_else(|| Conflict(tip.clone()))?;
        let subject = "Merge what was pushed meanwhile";
        self.commit_tree(self.in_store("commit-tree"), &tree, &[ours, tip], subject).await
    }
}

fn rejection(error: &anyhow::Error) -> Option<&str> {
    let Failed { stderr, .. } = error.downcast_ref()?;
    stderr.contains("rejected]").then_some(stderr)
}

fn may_pass(error: &anyhow::Error) -> bool {
    match rejection(error) {
        Some(said) => RACES.iter().any(|sign| said.contains(sign)),
        // The server has no token to give until an admin has mended the GitHub App.
        None => cause_of(error) == Some(Cause::Unreachable) || error.is::<Failure>(),
    }
}

fn explain(error: anyhow::Error) -> anyhow::Error {
    match (rejection(&error), cause_of(&error)) {
        (Some(said), _) => anyhow!("the remote rejected it: {}", shorten(said, 2000)),
        // Git's words are in the first message already.
        (None, Some(_)) => anyhow!("{error}"),
        (None, None) => error,
    }
}
