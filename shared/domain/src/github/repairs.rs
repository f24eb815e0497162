//! When a failed check is worth a turn.

use serde::{Deserialize, Serialize};

use crate::{
    id::{SessionId, WorkspaceId},
    session::{Seq, Session},
};

/// In a row, with no word from a person between them.
pub const MOST_REPAIRS: u32 = 3;
/// More than one commit has, short of the largest matrices.
const CHECKS_REMEMBERED: usize = 300;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Repairs {
    pub workspace: WorkspaceId,
    pub session: SessionId,
    turns: u32,
    /// The session's last message when they were counted. Any later one is a person's.
    pub last_message: Seq,
    /// The last message before these turns.
    last_word: Seq,
    /// The check runs that the agent has been told of, newest first.
    told: Vec<u64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Repair,
    /// People are told once.
    GiveUp,
    Ignore,
}

impl Repairs {
    pub fn new(session: &Session) -> Self {
        let Session { workspace, id, .. } = *session;
        Self { workspace, session: id, turns: 0, last_message: 0, last_word: 0, told: Vec::new() }
    }

    /// The session's last message from a person.
    pub fn last_word(&self, session: &Session) -> Seq {
        if session.last_message == self.last_message {
            self.last_word
        } else {
            session.last_message
        }
    }

    pub fn is_news(&self, check: u64) -> bool {
        !self.told.contains(&check)
    }

    /// `failing` are the current head's. They share one turn, so a matrix of jobs spends only one.
    pub fn judge(&mut self, session: &Session, failing: &[u64]) -> Verdict {
        let news: Vec<_> = failing.iter().copied().filter(|check| self.is_news(*check)).collect();
        if news.is_empty() {
            return Verdict::Ignore;
        }
        self.told.splice(..0, news);
        self.told.truncate(CHECKS_REMEMBERED);
        self.last_word = self.last_word(session);
        self.turns = if session.last_message == self.last_message { self.turns + 1 } else { 1 };
        match self.turns {
            ..=MOST_REPAIRS => Verdict::Repair,
            turns if turns == MOST_REPAIRS + 1 => Verdict::GiveUp,
            _ => Verdict::Ignore,
        }
    }
}
