//! Questions and messages, and which run each message belongs to.

use super::Change;
use crate::{
    id::{SessionId, UserId},
    session::*,
    task::TaskTrigger,
};

impl Change {
    pub(super) fn ask(&mut self, question: Option<Seq>) {
        self.session.notes.question = question;
        if self.session.status != Status::AwaitingInput {
            self.session.status = Status::AwaitingInput;
            self.note(Fact::AwaitingInput);
            self.trigger(TaskTrigger::AwaitingInput);
        }
    }

    pub(super) fn require_open(&self) -> Result<(), Refusal> {
        self.session.require_unarchived()?;
        let status = self.session.status;
        if status.is_finished() { Err(Refusal::Finished(status)) } else { Ok(()) }
    }

    /// The holder has what it was waiting for.
    pub(super) fn resume(&mut self, fact: Fact, body: Body) {
        self.session.status = Status::Active;
        self.session.run.iter_mut().for_each(|run| run.answered = true);
        self.trigger(TaskTrigger::Claimed);
        self.log(fact, body);
    }

    pub(super) fn message(
        &mut self,
        body: &Body,
        author: &Option<UserId>,
        best_effort: bool,
    ) -> Result<(), Refusal> {
        self.require_open()?;
        self.abandon_calls(|_| true, "abandoned for a new message");
        let fact = Fact::Message { author: author.clone() };
        if self.session.status == Status::AwaitingInput && self.session.claim.is_some() {
            // The answer belongs to the run that asked, so it starts no other.
            self.resume(fact, body.clone());
            return Ok(());
        }
        self.leave_for_a_run(fact, body, best_effort)?;
        if self.session.open_run().is_none() {
            self.next_run();
        } else if self.session.status == Status::AwaitingInput {
            self.requeue();
        }
        self.resume_turn();
        Ok(())
    }

    pub(super) fn aside(&mut self, body: &Body, author: &Option<UserId>) -> Result<(), Refusal> {
        if !self.session.is_parked() {
            return self.message(body, author, false);
        }
        self.leave_for_a_run(Fact::Message { author: author.clone() }, body, false)
    }

    fn leave_for_a_run(
        &mut self,
        fact: Fact,
        body: &Body,
        best_effort: bool,
    ) -> Result<(), Refusal> {
        let reaches_a_run = match &self.session.claim {
            Some(claim) if self.session.conversation || claim.phase == Phase::Offered => true,
            Some(claim) if claim.follows_up => {
                claim.phase != Phase::Stopping && self.spent_limit().is_none()
            }
            Some(_) => best_effort,
            None => true,
        };
        if !reaches_a_run {
            return Err(Refusal::Unheard);
        }
        let seq = self.log(fact, body.clone());
        self.session.unread.get_or_insert(seq);
        Ok(())
    }

    /// A conversation gets a run to deal with it, unless the child was only cancelled. A run that
    /// is under way may end without having looked, so it does not count.
    pub(super) fn child_ended(
        &mut self,
        session: SessionId,
        name: &str,
        status: Status,
        body: &Body,
    ) {
        if self.session.status.is_finished() {
            return;
        }
        let seq =
            self.log(Fact::SubagentEnded { session, name: name.into(), status }, body.clone());
        if !self.session.conversation || status == Status::Cancelled {
            return;
        }
        if self.session.open_run().is_some() {
            self.session.unread.get_or_insert(seq);
        } else if self.session.status == Status::Idle {
            self.session.unread = Some(seq);
            self.next_run();
        }
    }

    pub(super) fn acknowledge_messages(&mut self, through: Seq) {
        let Session { run, unread, last_message, .. } = &mut self.session;
        let Some((_, given)) = run.as_mut().and_then(|run| run.input.as_mut()) else { return };
        *given = through.min(*last_message).max(*given);
        *unread = unread.map(|first| first.max(*given + 1)).filter(|first| first <= last_message);
    }

    pub(super) fn put_off_messages(&mut self, from: Seq) {
        let input = self.session.run.as_mut().and_then(|run| run.input.as_mut());
        if let Some((_, given)) =
            input.filter(|(first, given)| (*first + 1..=*given).contains(&from))
        {
            *given = from - 1;
            self.session.unread = Some(from);
        }
    }
}
