//! A failed check on a session's pull request.

use futures::future::try_join_all;
use leasehold_domain::{
    github::{CheckRun, FailedCheck, MOST_REPAIRS, PullStep, Repairs, Verdict, WRITTEN_ON},
    limits::{KB, shorten},
    repository::session_of_branch,
    session::{Body, Command, Status, UNTRUSTED_CONTEXT},
};
use leasehold_engine::Draft;
use leasehold_store::keys;
use serde_json::json;

use super::{
    failure::{Failure, Outcome},
    reading::printable,
    shapes::{Pull, end_of},
    signals::{Act, Linked, overtaken},
};

/// The agent gets the logs of this many checks, and the names of the rest.
const MOST_LOGS: usize = 4;
const LOG_BYTES: usize = 16 * KB;
/// After this many failures the turn goes ahead without a log.
const TRIES_FOR_A_LOG: u32 = 3;

const PROMPT: &str = "Checks have failed on the pull request. Their names and the ends of their logs \
                      are in the untrusted context. Find the cause and fix it. If it does not lie \
                      in this branch, change nothing and say so.";

impl Act<'_> {
    pub async fn check_failed(&self, failed: &FailedCheck) -> Outcome<()> {
        let Some(linked) = self.pusher_of(failed).await?.filter(Linked::is_live) else {
            return Ok(());
        };
        let session = &linked.view.session;
        let key = keys::repairs(session.workspace, session.id);
        let known = &linked.repairs;
        if !known.is_news(failed.run.id) {
            return Ok(());
        }
        // A run that is under way will most likely move the head, and a question is a person's to answer.
        let pull = match linked.view.pull_request() {
            Some(pull) if session.status == Status::Idle => self.repo.pull(pull.number).await?,
            _ => return Err(Failure::Early),
        };
        if !pull.is_open() {
            return self.record(&linked, &pull).await;
        }
        if !is_head(&failed.commit, &pull, &linked) {
            return Ok(());
        }

        let mut failing = self.failing(failed).await?;
        failing.retain(|check| known.is_news(check.id));
        let ids: Vec<_> = failing.iter().map(|check| check.id).collect();
        let context = match known.clone().judge(session, &ids) {
            Verdict::Repair => self.logs(&failing).await?,
            Verdict::GiveUp | Verdict::Ignore => String::new(),
        };
        let data = json!({ WRITTEN_ON: pull.number, UNTRUSTED_CONTEXT: context });
        let decide = |draft: &mut Draft| {
            let stored = draft.fetched.get(&key)?;
            let mut repairs = stored.as_deref().cloned().unwrap_or(Repairs::new(session));
            let now = draft.session();
            if repairs != *known
                || (now.status, now.last_message) != (Status::Idle, session.last_message)
            {
                return Err(overtaken());
            }
            match repairs.judge(session, &ids) {
                Verdict::Repair => {
                    let body = Body { text: Some(PROMPT.into()), data: Some(data.clone()) };
                    draft.run(&Command::message(body, None))?;
                }
                Verdict::GiveUp => {
                    let text = format!("Checks still fail after {MOST_REPAIRS} tries in a row.");
                    draft
                        .run(&Command::PullRequest(PullStep::ChecksStillFail, Body::text(text)))?;
                }
                Verdict::Ignore => return Ok(()),
            }
            repairs.last_message = draft.session().last_message;
            draft.transaction.save(&repairs, stored.as_ref())?;
            self.settle(draft)
        };
        Ok(self.engine.transact(self.plan(&linked).reading(key.raw()), decide).await.map(drop)?)
    }

    async fn pusher_of(&self, failed: &FailedCheck) -> Outcome<Option<Linked>> {
        let mut session = failed.branches.iter().find_map(|branch| session_of_branch(branch));
        if session.is_none() {
            let key = keys::pushed(self.received.workspace, self.repo.name, &failed.commit);
            session = self.engine.store().value(&key).await?.map(|pushed| pushed.session);
        }
        self.linked(session).await
    }

    /// All that fail on the commit by now. This one may have been run again since.
    async fn failing(&self, failed: &FailedCheck) -> Outcome<Vec<CheckRun>> {
        let listed = match self.repo.checks(&failed.commit).await {
            // The delivery is enough to go on.
            Err(Failure::Refused(..)) => Vec::new(),
            listed => listed?,
        };
        let is_listed =
            listed.iter().any(|it| it.name == failed.run.name && it.id >= failed.run.id);
        let others = listed.iter().filter(|it| it.has_failed()).map(|it| it.run());
        Ok((!is_listed).then(|| failed.run.clone()).into_iter().chain(others).collect())
    }

    async fn logs(&self, failing: &[CheckRun]) -> Outcome<String> {
        let mut parts = try_join_all(failing.iter().take(MOST_LOGS).map(|it| self.log(it))).await?;
        let rest = failing.iter().skip(MOST_LOGS).take(50);
        parts.extend(rest.map(|check| format!("Also failed: {}", shorten(&check.name, 100))));
        Ok(printable(&parts.join("\n\n")))
    }

    async fn log(&self, check: &CheckRun) -> Outcome<String> {
        let mut text = format!(
            "Failed: {}\n{}",
            shorten(&check.name, 100),
            end_of(&check.output, LOG_BYTES / 2)
        );
        if !check.is_job {
            return Ok(text);
        }
        match self.repo.end_of_log(check.id, LOG_BYTES).await {
            Ok(log) => text += &format!("\nThe end of its log:\n{}", end_of(&log, LOG_BYTES)),
            Err(failure) if failure.is_final() || self.received.failures >= TRIES_FOR_A_LOG => {
                text += "\nIts log could not be fetched.";
            }
            Err(failure) => return Err(failure),
        }
        Ok(text)
    }
}

/// GitHub moves a pull request's head a moment after a push. Until then it shows a commit that the
/// session has left behind.
fn is_head(commit: &str, pull: &Pull, Linked { view, link, .. }: &Linked) -> bool {
    let checkout = view.folder.as_ref().and_then(|folder| folder.checkout(&link.path));
    let is_pushed =
        checkout.and_then(|it| it.pushed.as_ref()).is_some_and(|it| it.as_str() == commit);
    let mut earlier = checkout.into_iter().flat_map(|it| &it.heads).map(|it| it.as_str());
    let lags = pull.head.sha == pull.base.sha || earlier.any(|it| it == pull.head.sha);
    pull.head.sha == commit || (is_pushed && lags)
}
