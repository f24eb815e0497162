//! Acting on a signal. Its effect on a session is stored together with the note that it is settled,
//! so it has that effect once.

use std::time::Duration;

use futures::FutureExt;
use leasehold_auth::Caller;
use leasehold_domain::{
    Error, ErrorKind, Result,
    github::{Link, Received, Repairs, STALE_AFTER, Signal},
    id::SessionId,
    if_found,
    repository::session_of_branch,
    session::{Command, Session, Target},
    time::Timestamp,
    tracker::Tracker,
};
use leasehold_engine::{Draft, Engine, Plan, SessionView};
use leasehold_store::{Key, Record, Stored, keys};
use tokio::time::Instant;

use super::{
    BUDGET, GitHubApp, Parts, TURN,
    failure::{Failure, Outcome, within},
    pulls,
    repo::Repo,
    shapes::Pull,
};
use crate::turn::{Errand, Turn};

impl Errand for Received {
    const TRACKER: Tracker = Tracker::GitHub;
    const TURN: Duration = TURN;

    fn set_due(&mut self, at: Option<Timestamp>) {
        self.due_at = at;
    }
}

/// One signal, while it is acted on.
pub(super) struct Act<'a> {
    pub engine: &'a Engine,
    pub repo: Repo<'a>,
    pub received: &'a Stored<Received>,
}

/// A session on the signal's repository.
pub(super) struct Linked {
    pub view: SessionView,
    pub link: Link,
    pub repairs: Repairs,
}

impl Linked {
    /// `session` is as it is now.
    pub fn is_answered_by(&self, comment: u64, session: &Session) -> bool {
        self.link.is_answered_by(comment, self.repairs.last_word(session))
    }

    pub fn is_live(&self) -> bool {
        !self.view.session.status.is_finished()
    }
}

pub(super) async fn act(parts: Parts<'_>, key: &Key<Received>) -> Result<()> {
    let engine = parts.engine;
    let Some(mut turn) = Turn::take(engine, key).await? else { return Ok(()) };
    let app = GitHubApp::of(parts, turn.workspace).await?;
    let app = app.filter(|app| app.connection.repositories.contains_key(&turn.repository));
    if let Some((app, signal)) = app.as_ref().zip(turn.signal.as_ref())
        && engine.now() < turn.received_at + STALE_AFTER
    {
        let act =
            Act { engine, repo: Repo { app, name: &turn.repository }, received: &turn.stored };
        if let Err(failure) = within(Instant::now() + BUDGET, act.on(signal)).await {
            app.note(&failure).await;
            if !failure.is_final() {
                let at = failure.retry_at(&mut turn.failures, engine.now());
                return turn.resume_at(at).await;
            }
        }
    }
    match engine.store().save(&turn.settled(), Some(&turn.stored)).await {
        // Its effect has settled it.
        Ok(_) | Err(leasehold_store::Error::Conflict) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

/// What a decision rested on has changed, so it is made again from the start.
pub(super) fn overtaken() -> Error {
    Error::new(ErrorKind::Unavailable, "overtaken", "a signal was overtaken by another change")
}

impl Act<'_> {
    async fn on(&self, signal: &Signal) -> Outcome<()> {
        // Boxed, or an unoptimised build gives each branch its own room on the stack.
        match signal {
            Signal::Labeled(number) => self.labeled(*number).boxed(),
            Signal::Unlabeled(number) => self.unlabeled(*number).boxed(),
            Signal::IssueClosed(number) => self.withdrawn(*number, |it| it.is_open()).boxed(),
            Signal::PullClosed(number) => self.pull_closed(*number).boxed(),
            Signal::Said(remark) => self.said(remark).boxed(),
            Signal::CheckFailed(check) => self.check_failed(check).boxed(),
        }
        .await
    }

    pub fn caller(&self) -> Caller {
        Caller::tracker(self.received.workspace, Tracker::GitHub)
    }

    pub async fn is_from_maintainer(&self) -> Outcome<bool> {
        let sender = &self.received.sender;
        Ok(!self.repo.app.profile().await?.is_own(sender) && self.repo.may_write(sender).await?)
    }

    pub async fn linked(&self, session: Option<SessionId>) -> Outcome<Option<Linked>> {
        let Some(session) = session else { return Ok(None) };
        let link = self.engine.store().value(&keys::link(self.received.workspace, session)).await?;
        let own = self.repo.app.connection.hosted(self.repo.name);
        let Some(link) = link.filter(|link| link.repository == own) else { return Ok(None) };
        let view = if_found(self.engine.session(&self.caller().target(None, session)).await)?;
        let Some(view) = view else { return Ok(None) };
        let repairs = self.engine.store().value(&keys::repairs(link.workspace, session)).await?;
        Ok(Some(Linked { repairs: repairs.unwrap_or(Repairs::new(&view.session)), view, link }))
    }

    /// The session whose pull request this is. It may not have been recorded there yet.
    pub async fn author_of(&self, pull: &Pull) -> Outcome<Option<Linked>> {
        let linked = self.linked(pull.branch().and_then(session_of_branch)).await?;
        Ok(linked.filter(|it| it.view.pull_request().is_none_or(|own| own.number == pull.number)))
    }

    /// Tells a session what its pull request has come to, which may end it.
    pub async fn record(&self, linked: &Linked, pull: &Pull) -> Outcome<()> {
        pulls::record(self.engine, &linked.view, pull).await
    }

    /// Adds the signal's settling to a change.
    pub fn settle(&self, draft: &mut Draft) -> Result<()> {
        let read = draft.fetched.get(&self.received.key())?;
        let read = read.filter(|it| it.version == self.received.version).ok_or_else(overtaken)?;
        Ok(draft.transaction.save(&read.settled(), Some(&read)).map(drop)?)
    }

    pub fn plan(&self, linked: &Linked) -> Plan<'static> {
        let target = Target::of(&linked.view.session).by(Tracker::GitHub.actor());
        Plan::on(target).reading(self.received.key().raw())
    }

    /// Runs a command that rests on the session's being live, and on what `still_holds`.
    pub async fn command(
        &self,
        linked: &Linked,
        command: &Command,
        still_holds: impl Fn(&Draft) -> bool + Sync,
    ) -> Outcome<()> {
        let decide = |draft: &mut Draft| {
            if draft.session().status.is_finished() || !still_holds(draft) {
                return Err(overtaken());
            }
            self.settle(draft)?;
            draft.run(command)
        };
        self.engine.transact(self.plan(linked), decide).await.map(drop).map_err(Failure::Ours)
    }
}
