//! What the clients were told. A request that got no answer, or a 5xx, promises nothing.

use std::collections::{BTreeMap, BTreeSet};

use leasehold_domain::id::SessionId;
use serde_json::Value;

use crate::{
    journal,
    scene::{Json, Told},
};

#[derive(Default)]
pub struct History {
    tick: u64,
    pub operations: u64,
    pub created: Vec<Created>,
    pub tenures: Vec<Tenure>,
    /// A session, and the text of an activity or a result in it.
    pub writes: Vec<(String, String)>,
    /// A session, and the mark of a message to it.
    pub messages: Vec<(String, String)>,
    /// The marks of the messages that workers have been given.
    pub heard: BTreeSet<String>,
    /// A session, and the id of a tool call.
    pub approvals: Vec<(String, String)>,
    /// By session and fence: the marks in a Runtime worker's prompt, if its poll had room for more.
    pub prompts: BTreeMap<(String, u64), Vec<String>>,
    /// A session, and the size of a checkpoint.
    pub checkpoints: Vec<(String, u64)>,
    pub cancelled: Vec<String>,
    /// By session: the tokens that were surely taken, and those that may have been.
    pub tokens: BTreeMap<String, (u64, u64)>,
    /// An issue's number, and the mark of a mention on it. A label has no mark.
    pub signals: Vec<(u64, Option<String>)>,
}

#[derive(Clone)]
pub struct Created {
    pub id: String,
    pub agent: String,
    /// Its prompt, or else its title. No other session has the same.
    pub name: String,
    pub is_conversation: bool,
}

/// A stretch in which a worker surely held a session: from the answer to its claim until it
/// began its last request that succeeded.
#[derive(Debug, Clone)]
pub struct Tenure {
    pub session: String,
    pub claim: String,
    pub from: u64,
    pub until: u64,
    /// These three are known in the Agents API only.
    pub worker: Option<String>,
    pub fence: Option<u64>,
    pub promised: Option<String>,
}

/// A session's id as the Agents API prints it.
pub fn canonical(id: &str) -> String {
    id.parse::<SessionId>().unwrap().to_string()
}

/// The text of a message is its mark, such as `«12»`, and padding.
pub fn mark(tick: u64) -> String {
    format!("«{tick}»")
}

/// Each mark in a text, and what follows it.
fn marks(text: &str) -> impl Iterator<Item = (String, &str)> {
    let parts = text.split('«').skip(1).filter_map(|part| part.split_once('»'));
    parts.map(|(number, rest)| (format!("«{number}»"), rest))
}

impl History {
    /// Moves at the start of every request, and names things.
    pub fn tick(&mut self) -> u64 {
        self.tick += 1;
        self.tick
    }

    pub fn begin_tenure(&mut self, session: String, claim: String, reply: &Value) -> usize {
        let (from, text) = (self.tick(), |value: &Value| value.as_str().map(String::from));
        let (worker, promised) =
            (text(&reply["session"]["workerId"]), text(&reply["leaseExpiresAt"]));
        let fence = reply["fence"].as_u64();
        self.tenures.push(Tenure { session, claim, from, until: from, worker, fence, promised });
        self.tenures.len() - 1
    }

    /// Notes the outcome of a write under a claim.
    pub fn wrote(&mut self, tenure: Option<usize>, told: Option<&Told>) {
        match (told, tenure.map(|index| &mut self.tenures[index])) {
            (Some(told), _) if !told.is_success() => journal::count("refused writes"),
            (Some(told), Some(tenure)) => {
                tenure.until = told.began;
                tenure.promised =
                    tenure.promised.take().map(|it| it.max(told.body.text("leaseExpiresAt")));
            }
            _ => {}
        }
    }

    pub fn spent(&mut self, session: &str, tokens: u64, told: Option<&Told>) {
        let (sure, possible) = self.tokens.entry(session.into()).or_default();
        *sure += if told.is_some_and(Told::is_success) { tokens } else { 0 };
        *possible += if told.is_none_or(Told::is_success) { tokens } else { 0 };
    }

    pub fn note_prompt(&mut self, session: String, fence: u64, text: &str) {
        self.prompts.insert((session, fence), marks(text).map(|(mark, _)| mark).collect());
    }

    pub fn hear(&mut self, text: &str) {
        for (mark, rest) in marks(text) {
            if self.heard.insert(mark) && rest.len() > 100_000 {
                journal::count("large messages heard");
            }
        }
    }
}
