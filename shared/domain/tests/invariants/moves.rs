//! All that can happen to a session, in every dialect.

use leasehold_domain::{agent::AgentState, dialect::runtime::Stage, session::*};

#[derive(Debug, Clone, PartialEq)]
pub enum Move {
    Wait(u64),
    /// Time passes until the session is due, and its timer is lost.
    Oversleep,
    Agent(AgentState),
    Slot(bool),
    /// The dependency ends, well or badly.
    Dependency(bool),
    /// `Running` as the Agents API claims, `Offered` as the Work API, `Starting` as the Runtime API.
    Claim {
        worker: u8,
        lease: u32,
        phase: Phase,
        heartbeats: bool,
        follows_up: bool,
    },
    /// By the worker that was granted the claim this many claims ago.
    Worker(usize, Act),
    Reclaim,
    Withdraw(u8),
    Person(Command),
}

#[derive(Debug, Clone, PartialEq)]
pub enum Act {
    /// The Agents API's, with the claim's id.
    Write(Work, Option<Usage>),
    Upload,
    /// Records as a checkpoint the upload that was granted this many uploads ago.
    Save(usize),
    // The Work API's, with the item's id.
    Ack,
    Beat(u32),
    Stop {
        force: bool,
        failed: bool,
    },
    Attach,
    Answer,
    GiveUp,
    /// One of the last three, under the environment's key alone.
    Bare(Box<Act>),
    // The Runtime API's, with the worker's id or with the key alone.
    Stage(Stage, Option<Usage>),
    Report {
        work: Work,
        named: bool,
    },
    Pass(u8),
}

impl Move {
    pub fn claim(worker: u8, phase: Phase) -> Self {
        Self::Claim { worker, lease: 60, phase, heartbeats: false, follows_up: worker == 0 }
    }

    /// The Work API's workers never ask for a further run.
    pub fn offer(worker: u8) -> Self {
        let phase = Phase::Offered;
        Self::Claim { worker, lease: 60, phase, heartbeats: false, follows_up: false }
    }

    /// As `/v3` and GitHub send one.
    pub fn aside() -> Self {
        Self::Person(Command::Aside { body: Body::text("m"), author: None })
    }

    pub fn message() -> Self {
        Self::Person(Command::message(Body::text("m"), None))
    }
}

impl Act {
    pub fn write(work: Work) -> Self {
        Self::Write(work, None)
    }

    pub fn bare(self) -> Self {
        Self::Bare(self.into())
    }

    pub fn complete() -> Self {
        Self::write(Work::End(Outcome::Result(Some(Body::text("r")))))
    }
}
