//! A session's items, and the indexes that find sessions.

use leasehold_domain::{
    destination::Destination,
    id::{AgentId, Digest, SessionId, WebhookId, WorkerId, WorkspaceId},
    session::{Seq, Session, Slots, Status},
    time::Timestamp,
};

use super::{keyed_listing, partition, scoped, tail, work_entry};
use crate::{
    Brief, Error, FullBody, FullTexts, Hit, Key, Logged, PastRun, Range, Record, TokenGeneration,
    codec::{self, Item},
    items::Overflow,
    lease,
    outbox::REPUBLISH_AFTER,
    schema::{GROUP, HOLDER, Index, LIST, STATE},
};

pub(super) fn of_session(workspace: WorkspaceId, session: SessionId) -> String {
    partition('S', workspace, session.hex())
}

pub fn session(workspace: WorkspaceId, id: SessionId) -> Key<Session> {
    Key::new(of_session(workspace, id), "session")
}

pub fn brief(workspace: WorkspaceId, id: SessionId) -> Key<Brief> {
    Key::new(of_session(workspace, id), "input")
}

pub fn full_texts(workspace: WorkspaceId, id: SessionId) -> Key<FullTexts> {
    Key::new(of_session(workspace, id), "texts")
}

pub fn event(workspace: WorkspaceId, id: SessionId, seq: Seq) -> Key<Logged> {
    Key::new(of_session(workspace, id), format!("event#{seq:010}"))
}

/// The log from `first` to `last`, both included.
pub fn events(workspace: WorkspaceId, id: SessionId, first: Seq, last: Seq) -> Range<Logged> {
    let place = |seq| event(workspace, id, seq).raw().sk;
    Range::table(of_session(workspace, id), "event#").from(place(first)).to(place(last))
}

pub fn full_body(workspace: WorkspaceId, id: SessionId, seq: Seq) -> Key<FullBody> {
    Key::new(of_session(workspace, id), format!("body#{seq:010}"))
}

pub fn run(workspace: WorkspaceId, id: SessionId, number: u32) -> Key<PastRun> {
    Key::new(of_session(workspace, id), format!("run#{number:010}"))
}

pub fn runs(workspace: WorkspaceId, id: SessionId) -> Range<PastRun> {
    Range::table(of_session(workspace, id), "run#")
}

pub fn destination(workspace: WorkspaceId, session: SessionId, id: WebhookId) -> Key<Destination> {
    Key::new(of_session(workspace, session), format!("destination#{}", id.hex()))
}

pub fn destinations(workspace: WorkspaceId, session: SessionId) -> Range<Destination> {
    Range::table(of_session(workspace, session), "destination#")
}

pub fn token_generation(workspace: WorkspaceId, session: SessionId) -> Key<TokenGeneration> {
    Key::new(of_session(workspace, session), "tokens")
}

/// Every item of a session, its own among them.
pub fn session_items(workspace: WorkspaceId, id: SessionId) -> Range<()> {
    Range::table(of_session(workspace, id), "").from("!".into())
}

pub fn slots(workspace: WorkspaceId, key: Digest) -> Key<Slots> {
    Key::new(partition('C', workspace, key.hex()), "slots")
}

/// The workspace and session that a key of a session's partition names.
pub fn session_of(key: &crate::RawKey) -> Option<(WorkspaceId, SessionId)> {
    let (workspace, session) = key.pk.strip_prefix("S#")?.split_once('#')?;
    Some((WorkspaceId::from_hex(workspace)?, SessionId::from_hex(session)?))
}

// The listing indexes sort by id, and so by age. The agent and the owner follow the id, which
// lets a list skip what it does not want without reading it.

/// Which sessions a list wants.
#[derive(Debug, Clone, Copy, Default)]
pub struct Selection {
    pub agent: Option<AgentId>,
    pub status: Option<Status>,
}

impl Selection {
    pub fn range(self, workspace: WorkspaceId) -> Range<Session> {
        match (self.status, self.agent) {
            (Some(status), _) => Range::index(STATE, scoped(workspace, status)),
            (None, Some(agent)) => Range::index(GROUP, scoped(workspace, tail(agent.hex(), 16))),
            (None, None) => Range::index(LIST, workspace.hex()),
        }
    }

    pub fn has_agent(self, sort: &str) -> bool {
        self.agent.is_none_or(|agent| sort.get(32..40) == Some(&tail(agent.hex(), 8)))
    }

    pub fn may_be_seen_by(sort: &str, user: Option<Digest>) -> bool {
        let owner = sort.get(40..).unwrap_or_default();
        owner.is_empty() || user.is_some_and(|user| owner == tail(user.hex(), 8))
    }
}

/// An id begins with the time at which it was made, in milliseconds.
pub fn created_between(
    workspace: WorkspaceId,
    status: Status,
    from: i64,
    to: i64,
) -> Range<Session> {
    let place = |millis: i64| format!("{:012x}", millis.max(0));
    Range::index(STATE, scoped(workspace, status)).from(place(from)).to(place(to))
}

pub fn held_by(workspace: WorkspaceId, worker: WorkerId) -> Range<Session> {
    Range::index(HOLDER, scoped(workspace, tail(worker.hex(), 16)))
}

impl Hit<Session> {
    /// What stands for a waiter's lane. Format 1's entries all count as one lane.
    pub fn lane_at_gate(&self) -> &str {
        self.sort.split_inclusive('r').next().unwrap_or_default()
    }

    pub fn session(&self) -> Option<SessionId> {
        session_of(&self.key).map(|(_, id)| id)
    }
}

impl Record for Session {
    fn key(&self) -> Key<Self> {
        session(self.workspace, self.id)
    }

    fn entries(&self) -> Vec<(Index, String, String)> {
        if self.deleted {
            return Vec::new();
        }
        let owner = self.owner().map(|owner| tail(owner.hex(), 8)).unwrap_or_default();
        let order = format!("{}{}{owner}", self.id.hex(), tail(self.agent.hex(), 8));
        let mut listings = vec![
            (LIST, self.workspace.hex()),
            (GROUP, scoped(self.workspace, tail(self.agent.hex(), 16))),
            (STATE, scoped(self.workspace, self.status)),
        ];
        listings.extend(
            self.claim
                .iter()
                .map(|claim| (HOLDER, scoped(self.workspace, tail(claim.worker.hex(), 16)))),
        );
        listings.extend(keyed_listing(self));
        let listings =
            listings.into_iter().map(|(index, partition)| (index, partition, order.clone()));
        listings.chain(work_entry(self)).collect()
    }

    fn due_at(&self) -> Option<Timestamp> {
        self.check_at
    }

    fn expires_at(&self) -> Option<Timestamp> {
        (self.deleted && self.check_at.is_none())
            .then(|| self.updated_at + std::time::Duration::from_hours(7 * 24))
    }

    fn encode(&self, old: Option<&Item>) -> Result<Item, Error> {
        lease::encode(self, old)
    }

    fn decode(item: &Item) -> Result<Self, Error> {
        let (workspace, id) = session_of(&crate::RawKey::of(item)?)
            .ok_or_else(|| Error::Corrupt("its key is not a session's".into()))?;
        lease::decode(item, workspace, id)
    }
}

impl Record for Brief {
    fn key(&self) -> Key<Self> {
        brief(self.workspace, self.session)
    }

    fn entries(&self) -> Vec<(Index, String, String)> {
        let entry = |user| (LIST, of_channel_user(self.workspace, user), self.session.hex());
        self.input.channel_user.map(entry).into_iter().collect()
    }
}

fn of_channel_user(workspace: WorkspaceId, user: Digest) -> String {
    scoped(workspace, format!("channel#{}", user.hex()))
}

/// The sessions that one caller has made through an agent's channel.
pub fn channel_sessions(workspace: WorkspaceId, user: Digest) -> Range<Brief> {
    Range::index(LIST, of_channel_user(workspace, user))
}

impl Record for TokenGeneration {
    fn key(&self) -> Key<Self> {
        token_generation(self.workspace, self.session)
    }
}

impl Record for FullTexts {
    fn key(&self) -> Key<Self> {
        full_texts(self.workspace, self.session)
    }

    fn decode(item: &Item) -> Result<Self, Error> {
        codec::decode_large(item)
    }
}

impl Record for Logged {
    fn key(&self) -> Key<Self> {
        event(self.workspace, self.session, self.event.seq)
    }

    fn entries(&self) -> Vec<(Index, String, String)> {
        super::feed::feed_entry(self).into_iter().collect()
    }

    fn due_at(&self) -> Option<Timestamp> {
        self.audience.any().then(|| self.event.at + REPUBLISH_AFTER)
    }
}

impl Record for Overflow {
    fn key(&self) -> Key<Self> {
        let Logged { workspace, session, event, .. } = &self.after;
        Key::new(of_session(*workspace, *session), format!("overflow#{:010}", event.seq))
    }

    fn due_at(&self) -> Option<Timestamp> {
        Some(self.after.event.at + REPUBLISH_AFTER)
    }
}

impl Record for FullBody {
    fn key(&self) -> Key<Self> {
        full_body(self.workspace, self.session, self.seq)
    }

    fn decode(item: &Item) -> Result<Self, Error> {
        codec::decode_large(item)
    }
}

impl Record for Slots {
    fn key(&self) -> Key<Self> {
        slots(self.workspace, self.key)
    }
}

impl Record for Destination {
    fn key(&self) -> Key<Self> {
        destination(self.workspace, self.session, self.id)
    }
}
