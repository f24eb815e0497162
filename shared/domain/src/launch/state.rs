//! A launch, and a launcher's slots.

use serde::{Deserialize, Serialize};

use crate::{
    fairness::{Move, Place},
    id::{Digest, SessionId, WorkerId, WorkspaceId},
    session::Seq,
    time::Timestamp,
};

/// A session's need of a worker, or the worker that was started for it. It has at most one.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Launch {
    pub workspace: WorkspaceId,
    pub session: SessionId,
    pub launcher: String,
    /// Its [`Place`] among those that wait.
    pub place: String,
    pub stage: Stage,
    pub attempt: Option<Attempt>,
    /// Tries in a row that have found no capacity.
    pub refusals: u32,
    /// Machines in a row that have stopped with the session no further on.
    pub fruitless: u32,
    pub due_at: Option<Timestamp>,
}

impl Launch {
    /// How it has moved in its launcher's line.
    pub fn move_from(&self, before: Option<&Self>) -> Option<Move> {
        match (before.is_some_and(|before| before.stage == Stage::Waiting), self.stage) {
            (false, Stage::Waiting) => Some(Move::Join),
            (true, Stage::Waiting) | (false, _) => None,
            (true, Stage::Starting) => Some(Move::TakeTurn),
            (true, _) => Some(Move::Leave),
        }
    }
}

/// From `Resting` to `Stopping` it holds a slot.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    /// A connected worker gets the first chance.
    Yielding,
    /// For a slot.
    Waiting,
    /// Before the next attempt.
    Resting,
    /// A machine has been asked for, and the answer is not known.
    Starting,
    /// The ticket has yet to be traded.
    Coming,
    /// The worker is up, and should be claiming.
    Called,
    Busy,
    /// The worker has nothing to do, or waits for a person.
    Idle,
    Stopping,
    /// It is not stored.
    Over,
}

/// The number of a run, the attempts that it has spent, and the last message.
pub type Progress = (u32, u32, Seq);

/// One machine.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Attempt {
    /// Also what makes a repeated request start no second machine.
    pub worker: WorkerId,
    /// Kept whole, since a repeated request must be the same.
    pub ticket: String,
    /// The hash of the secret that the ticket was traded for.
    pub pass: Option<Digest>,
    /// The provider's name for the machine.
    pub machine: Option<String>,
    /// When it was last asked for.
    pub asked_at: Timestamp,
    /// The session's fence then.
    pub first_fence: u32,
    /// How far the session had got then. Absent once the worker has been seen to finish a run, or
    /// to wait for a person.
    pub progress: Option<Progress>,
    /// When its stage began, and the session's fence then.
    pub since: (Timestamp, u32),
    /// Why it is being stopped.
    pub stopped_for: Option<String>,
}

/// What the session's log is told.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Report {
    Launching(WorkerId),
    Started(WorkerId),
    Stopped(WorkerId),
    Delayed(Delay),
}

impl Report {
    pub fn name(self) -> &'static str {
        match self {
            Self::Launching(_) => "worker.launching",
            Self::Started(_) => "worker.started",
            Self::Stopped(_) => "worker.stopped",
            Self::Delayed(_) => "worker.delayed",
        }
    }

    pub fn worker(self) -> Option<WorkerId> {
        match self {
            Self::Launching(id) | Self::Started(id) | Self::Stopped(id) => Some(id),
            Self::Delayed(_) => None,
        }
    }

    pub fn delay(self) -> Option<Delay> {
        let Self::Delayed(delay) = self else { return None };
        Some(delay)
    }
}

/// Why no worker is on its way. The session is still queued, for any that is connected.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Delay {
    Limit,
    Capacity,
    Undefined,
    Unsandboxed,
}

impl Delay {
    pub fn reason(self) -> &'static str {
        match self {
            Self::Limit => "launcher_limit",
            Self::Capacity => "launcher_capacity",
            Self::Undefined => "launcher_undefined",
            Self::Unsandboxed => "sandbox_required",
        }
    }
}

/// A launcher's slots, across all workspaces. They change with the launches that hold them.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Fleet {
    pub launcher: String,
    slots: Vec<(WorkspaceId, SessionId, Use)>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
enum Use {
    Busy,
    Idle,
    Leaving,
}

/// A launch that an index shows as waiting. It may have moved on.
#[derive(Debug, Clone)]
pub struct Waiter {
    pub workspace: WorkspaceId,
    pub session: SessionId,
    pub place: String,
}

impl Waiter {
    /// For a launch that is not in the line yet. One with a fairness key has no turn until it is.
    fn goes_before(&self, launch: &Launch) -> bool {
        let keyed = Place::parse(&launch.place).filter(Place::is_keyed);
        self.place < launch.place || keyed.is_some_and(|it| self.place.starts_with(it.priority))
    }
}

impl Fleet {
    pub fn new(launcher: &str) -> Self {
        Self { launcher: launcher.into(), slots: Vec::new() }
    }

    pub fn holders(&self) -> impl Iterator<Item = (WorkspaceId, SessionId)> {
        self.slots.iter().map(|(workspace, session, _)| (*workspace, *session))
    }

    /// Makes the slots agree with `launch`.
    pub fn follow(&mut self, launch: &Launch) {
        let used = match launch.stage {
            Stage::Yielding | Stage::Waiting | Stage::Over => None,
            Stage::Idle => Some(Use::Idle),
            Stage::Stopping => Some(Use::Leaving),
            _ => Some(Use::Busy),
        };
        self.slots.retain(|(_, session, _)| *session != launch.session);
        self.slots.extend(used.map(|used| (launch.workspace, launch.session, used)));
        self.slots.sort_by_key(|(_, session, _)| *session);
    }

    /// Whether `launch` may have a slot, with `line` waiting in that order.
    pub(super) fn admits(&self, launch: &Launch, most: u32, line: &[Waiter]) -> bool {
        let others = self.slots.iter().filter(|(_, session, _)| *session != launch.session);
        let ahead = match line.iter().position(|it| it.session == launch.session) {
            Some(position) => self.outside(&line[..position]).count(),
            None => self.outside(line).filter(|it| it.goes_before(launch)).count(),
        };
        others.count() + ahead < most as usize
    }

    /// How many of `line` have no slot that is free, or soon will be.
    pub(super) fn shortfall(&self, most: u32, line: &[Waiter]) -> usize {
        let staying = self.slots.iter().filter(|(.., used)| *used != Use::Leaving).count();
        self.outside(line).count().saturating_sub((most as usize).saturating_sub(staying))
    }

    /// The launches that should look again: waiters that have room, and idle ones in the way.
    pub fn to_wake(&self, most: u32, line: &[Waiter]) -> Vec<(WorkspaceId, SessionId)> {
        let free = (most as usize).saturating_sub(self.slots.len());
        let next = self.outside(line).take(free).map(|it| (it.workspace, it.session));
        let idle = self.slots.iter().filter(|(.., used)| *used == Use::Idle);
        let idle = idle.map(|(workspace, session, _)| (*workspace, *session));
        next.chain(idle.take(self.shortfall(most, line))).collect()
    }

    fn outside<'a>(&'a self, line: &'a [Waiter]) -> impl Iterator<Item = &'a Waiter> {
        line.iter().filter(|it| self.slots.iter().all(|(_, session, _)| *session != it.session))
    }
}
