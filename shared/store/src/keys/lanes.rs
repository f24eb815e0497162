//! Sessions in the work index. In a lane, those that wait on the clock (held ones too) sort by the
//! time of their next check, latest first, and claimable ones follow by their [`Place`]. So one
//! query from "now" onwards finds whatever has expired, and then the head of the lane.

use leasehold_domain::{
    fairness::Place,
    id::{AgentId, Digest, SessionId, WorkspaceId},
    session::{Hold, Lane, Session},
    time::Timestamp,
};

use super::{Spot, scoped, tail};
use crate::{
    Hit, Range,
    schema::{HOLDER, Index, WORK},
};

fn lane_name(lane: Lane) -> String {
    match lane {
        Lane::Cloud(agent) => format!("c{}", tail(agent.hex(), 16)),
        Lane::Local(agent, owner) => format!("l{}{}", tail(agent.hex(), 16), tail(owner.hex(), 12)),
        Lane::Environment(environment) => format!("e{}", tail(environment.hex(), 16)),
    }
}

fn timed(check_at: Timestamp) -> String {
    format!("h{:013}", 9_999_999_999_999 - check_at.millis().clamp(0, 9_999_999_999_999))
}

/// The sort value that a claimable session has in its lane: its place, and then its concurrency
/// key, which a reader may want to skip.
pub fn rank(session: &Session) -> String {
    let label = session.scheduling.concurrency.map(|concurrency| key_label(concurrency.key));
    format!("r{}#{}", Place::text(session), label.unwrap_or_default())
}

pub fn lane(workspace: WorkspaceId, lane: Lane, now: Timestamp) -> Range<Session> {
    Range::index(WORK, scoped(workspace, lane_name(lane))).from(timed(now))
}

/// The sessions in a lane that wait on the clock and will be checked by `until`, soonest first.
pub fn timed_in(workspace: WorkspaceId, of: Lane, until: Timestamp) -> Range<Session> {
    lane(workspace, of, until).to("i".into()).newest_first()
}

/// A lane's claimable sessions.
pub fn queued(workspace: WorkspaceId, of: Lane) -> Range<Session> {
    lane(workspace, of, Timestamp::default()).from("r".into())
}

/// The claimable sessions of one priority that have no fairness key, oldest first.
pub fn queued_in(workspace: WorkspaceId, of: Lane, priority: u8) -> Range<Session> {
    lane(workspace, of, Timestamp::default())
        .from(format!("r{priority}0"))
        .to(format!("r{priority}~"))
}

/// The claimable sessions that have a fairness key, in the order of their creation. They have no
/// holder, so that index is free for them.
pub fn queued_with_keys(workspace: WorkspaceId, of: Lane) -> Range<Session> {
    Range::index(HOLDER, scoped(workspace, lane_name(of)))
}

pub(super) fn keyed_listing(session: &Session) -> Option<(Index, String)> {
    (session.status.is_claimable() && session.scheduling.fairness.is_some())
        .then(|| (HOLDER, scoped(session.workspace, lane_name(session.lane))))
}

/// What a pending session waits on, when that is not the clock.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Gate {
    Agent(AgentId),
    Session(SessionId),
    Slots(Digest),
    /// An agent's budget, or else the workspace's.
    Budget(Option<AgentId>),
}

impl Gate {
    pub fn of(session: &Session) -> Option<Self> {
        match session.hold? {
            Hold::AgentPaused | Hold::SandboxRequired | Hold::Unenforced => {
                Some(Self::Agent(session.agent))
            }
            Hold::Dependency(other) => Some(Self::Session(other)),
            Hold::ConcurrencyLimit => Some(Self::Slots(session.scheduling.concurrency?.key)),
            Hold::Budget { is_agents, .. } => {
                Some(Self::Budget(is_agents.then_some(session.agent)))
            }
            Hold::NotBefore | Hold::RetryBackoff => None,
        }
    }

    fn name(self) -> String {
        match self {
            Self::Agent(agent) => format!("a{}", agent.hex()),
            Self::Session(session) => format!("s{}", session.hex()),
            Self::Slots(key) => format!("k{}", key.hex()),
            Self::Budget(agent) => format!("b{}", agent.map(AgentId::hex).unwrap_or_default()),
        }
    }
}

/// Lane by lane, and within a lane in its order.
pub fn waiters(workspace: WorkspaceId, gate: Gate) -> Range<Session> {
    Range::index(WORK, scoped(workspace, gate.name()))
}

/// The waiters of the lanes that follow this one's.
pub fn waiters_after(workspace: WorkspaceId, gate: Gate, waiter: &Hit<Session>) -> Range<Session> {
    waiters(workspace, gate).from(format!("{}~", waiter.lane_at_gate()))
}

/// What a work index entry says of its session without the session being read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Rank<'a> {
    pub place: Place<'a>,
    /// The [`key_label`], or nothing.
    pub label: &'a str,
}

impl<'a> Rank<'a> {
    /// `None` for a session that is there because its check is due.
    pub fn of(sort: &'a str) -> Option<Self> {
        let (place, label) = sort.strip_prefix('r')?.split_once('#')?;
        Some(Self { place: Place::parse(place)?, label })
    }
}

pub fn key_label(key: Digest) -> String {
    tail(key.hex(), 12)
}

pub(super) fn work_entry(session: &Session) -> Option<(Index, String, String)> {
    let lane = lane_name(session.lane);
    let (name, sort) = if let Some(gate) = Gate::of(session) {
        (gate.name(), format!("g{}{}", key_label(Digest::derive(&[&lane])), rank(session)))
    } else if session.status.is_claimable() {
        (lane, rank(session))
    } else {
        (lane, timed(session.check_at.filter(|_| !session.deleted)?))
    };
    Some((WORK, scoped(session.workspace, name), sort))
}

/// Where it waits, if that is in a line: for a worker, or for a slot of its concurrency key.
pub fn spot(session: &Session) -> Option<Spot> {
    let is_in_line = session.status.is_claimable() || session.hold == Some(Hold::ConcurrencyLimit);
    let (_, partition, sort) = is_in_line.then(|| work_entry(session)).flatten()?;
    Spot::at(&partition, &sort)
}
