//! What a transaction is about, what is being made of it, and what came of it.

use std::ops::{Deref, DerefMut};

use leasehold_domain::{
    Result,
    id::{AgentId, SessionId, WorkspaceId},
    session::*,
    task::TaskNotice,
    time::Timestamp,
};
use leasehold_store::{Fetched, Once, Range, RawKey, Stored, Transaction};

/// A check of the caller against items that are read in the same round trip as the session.
pub trait Guard: Sync {
    fn keys(&self) -> Vec<RawKey>;

    fn check(&self, fetched: &Fetched) -> Result<()>;
}

pub(crate) enum Subject<'a> {
    Existing(Target),
    New(WorkspaceId, AgentId, &'a Input),
}

pub struct Plan<'a> {
    pub(crate) subject: Subject<'a>,
    pub(crate) once: Option<Once>,
    pub(crate) also: Vec<RawKey>,
    pub(crate) guard: Option<&'a dyn Guard>,
    pub(crate) counted: Option<Range<()>>,
    pub(crate) with_config: bool,
    pub(crate) will_log: bool,
    pub(crate) reads_budgets: bool,
    pub(crate) place: Option<(SessionId, Timestamp)>,
}

impl<'a> Plan<'a> {
    pub fn on(target: Target) -> Self {
        Self::about(Subject::Existing(target))
    }

    pub fn create(workspace: WorkspaceId, agent: AgentId, input: &'a Input) -> Self {
        Self::about(Subject::New(workspace, agent, input)).logging()
    }

    fn about(subject: Subject<'a>) -> Self {
        Self {
            subject,
            once: None,
            also: Vec::new(),
            guard: None,
            counted: None,
            with_config: false,
            will_log: false,
            reads_budgets: true,
            place: None,
        }
    }

    /// A repeat gets the first result.
    pub fn once(self, once: Option<Once>) -> Self {
        Self { once, ..self }
    }

    /// Puts this item in [`Draft::fetched`].
    pub fn reading(mut self, key: RawKey) -> Self {
        self.also.push(key);
        self
    }

    pub fn guarded(self, guard: Option<&'a dyn Guard>) -> Self {
        Self { guard, ..self }
    }

    /// Puts the number of items in a small range in [`Draft::counted`].
    pub fn counting<T>(self, range: Range<T>) -> Self {
        Self { counted: Some(range.untyped()), ..self }
    }

    /// Gives a new session its id and time, and so its place in the queue, ahead of its commit.
    pub fn placed(self, id: SessionId, at: Timestamp) -> Self {
        Self { place: Some((id, at)), ..self }
    }

    /// Says that events are likely, so that who listens is read in the first round trip.
    pub fn logging(self) -> Self {
        Self { will_log: true, ..self }
    }

    /// Spares the read of the workspace. It is for a holder's request that has no usage and ends
    /// nothing, which no budget bears on.
    pub fn without_budgets(self) -> Self {
        Self { reads_budgets: false, ..self }
    }

    pub(crate) fn workspace(&self) -> WorkspaceId {
        match self.subject {
            Subject::Existing(Target { workspace, .. }) | Subject::New(workspace, ..) => workspace,
        }
    }

    /// The view has the agent's configuration.
    pub fn with_config(self) -> Self {
        Self { with_config: true, ..self }
    }
}

/// A change in the making, with whatever else is to be stored with it.
pub struct Draft {
    pub(crate) change: Change,
    /// Absent for a new session, which has `input` instead.
    pub(crate) stored: Option<Stored<Session>>,
    pub(crate) input: Option<Input>,
    pub fetched: Fetched,
    pub counted: usize,
    pub transaction: Transaction,
    /// Tasks' events. They are stored and published with the change.
    pub notices: Vec<TaskNotice>,
}

impl Draft {
    pub(crate) fn new(change: Change, fetched: Fetched) -> Self {
        let (stored, input, counted, transaction, notices) = Default::default();
        Self { change, stored, input, fetched, counted, transaction, notices }
    }

    /// Applies a command. Its refusal ends the transaction, with nothing stored.
    pub fn run(&mut self, command: &Command) -> Result<()> {
        Ok(self.change.apply(command)?)
    }
}

impl Deref for Draft {
    type Target = Change;

    fn deref(&self) -> &Change {
        &self.change
    }
}

impl DerefMut for Draft {
    fn deref_mut(&mut self) -> &mut Change {
        &mut self.change
    }
}

#[derive(Debug)]
pub struct Applied {
    pub session: Session,
    pub events: Vec<Event>,
    /// Whether this is the first result of a request that was repeated.
    pub replayed: bool,
    /// What was read on the way.
    pub fetched: Fetched,
    pub notices: Vec<TaskNotice>,
    /// Set if the session is new.
    pub(crate) input: Option<Input>,
}

impl Applied {
    pub(crate) fn unchanged(session: Session, fetched: Fetched) -> Self {
        let (events, replayed, notices, input) = Default::default();
        Self { session, events, replayed, fetched, notices, input }
    }
}
