//! Which deliveries to ask for again. GitHub never resends one by itself.

use std::{collections::BTreeSet, time::Duration};

use serde::{Deserialize, Serialize};

use super::{STALE_AFTER, is_subscribed};
use crate::{id::WorkspaceId, time::Timestamp};

pub const CATCH_UP_EVERY: Duration = Duration::from_mins(1);
/// Each pass reads this far into the last, since a delivery is listed only once it has ended.
const OVERLAP: Duration = Duration::from_mins(5);
/// The waits between them double from two minutes, so this is about a day and a half.
const MOST_TRIES: u32 = 11;
/// A redelivery that has not been listed as failed by then is taken to have arrived.
const VERDICT_WITHIN: Duration = Duration::from_mins(30);
/// With this many to keep track of, the list is read no further until some are settled.
const MOST_MISSED: usize = 2000;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct CatchUp {
    pub workspace: WorkspaceId,
    /// The deliveries before this have been looked at.
    through: Timestamp,
    /// When an unfinished pass began, and the query of its next page.
    pass: Option<(Timestamp, String)>,
    /// The deliveries that this pass has seen to arrive at a later attempt.
    mended: BTreeSet<String>,
    missed: Vec<Missed>,
    pub failures: u32,
    pub due_at: Option<Timestamp>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Missed {
    guid: String,
    /// The latest attempt that failed, and when.
    attempt: (u64, Timestamp),
    tries: u32,
    is_asked: bool,
    /// When to ask for it, or once that is done, to forget it.
    next_at: Timestamp,
}

/// One attempt at a delivery, as GitHub lists it.
#[derive(Debug, Clone, Deserialize)]
pub struct Attempt {
    pub id: u64,
    /// The same for every attempt at one delivery.
    pub guid: String,
    pub delivered_at: Timestamp,
    #[serde(default)]
    pub redelivery: bool,
    /// 0 if there was no answer.
    pub status_code: Option<u16>,
    pub event: String,
    pub action: Option<String>,
}

impl CatchUp {
    pub fn new(workspace: WorkspaceId, now: Timestamp) -> Self {
        let (pass, mended, missed, failures) = Default::default();
        Self { workspace, through: now, pass, mended, missed, failures, due_at: Some(now) }
    }

    /// Whatever is waiting out a failure is tried now.
    pub fn hasten(&mut self, now: Timestamp) {
        self.missed.iter_mut().filter(|it| !it.is_asked).for_each(|it| it.next_at = now);
        self.due_at = Some(now);
    }

    pub fn has_room(&self) -> bool {
        self.missed.len() < MOST_MISSED
    }

    /// The query of the page to read, unless that is the first.
    pub fn next_page(&self) -> Option<&str> {
        self.pass.as_ref().map(|(_, query)| query.as_str())
    }

    /// Takes a page, newest first.
    pub fn read(&mut self, page: &[Attempt], next: Option<String>, now: Timestamp) {
        let since = (self.through - OVERLAP).max(now - STALE_AFTER);
        for attempt in page.iter().filter(|attempt| attempt.delivered_at >= since) {
            // The same bytes would be refused again.
            if matches!(attempt.status_code, Some(200..300 | 400 | 413)) {
                self.mended.extend(attempt.redelivery.then(|| attempt.guid.clone()));
            } else if is_subscribed(&attempt.event, attempt.action.as_deref().unwrap_or_default()) {
                self.miss(attempt, now);
            }
        }
        self.missed.retain(|it| !self.mended.contains(&it.guid));
        let began = self.pass.take().map_or(now, |(began, _)| began);
        match next.filter(|_| page.last().is_some_and(|last| last.delivered_at >= since)) {
            Some(query) => self.pass = Some((began, query)),
            None => {
                self.through = began;
                self.mended.clear();
            }
        }
    }

    /// For when GitHub will not go on from where the pass had got to.
    pub fn start_again(&mut self) {
        self.pass = None;
    }

    fn miss(&mut self, Attempt { id, guid, delivered_at, .. }: &Attempt, now: Timestamp) {
        let attempt = (*id, *delivered_at);
        let Some(known) = self.missed.iter_mut().find(|it| it.guid == *guid) else {
            let guid = guid.clone();
            return self.missed.push(Missed {
                guid,
                attempt,
                tries: 0,
                is_asked: false,
                next_at: now,
            });
        };
        if known.is_asked && *id != known.attempt.0 && *delivered_at >= known.attempt.1 {
            known.attempt = attempt;
            if known.tries < MOST_TRIES {
                known.is_asked = false;
                known.next_at = now + CATCH_UP_EVERY * (1 << known.tries);
            }
        }
    }

    /// The attempts to ask for now, oldest first.
    pub fn to_ask(&mut self, now: Timestamp) -> Vec<u64> {
        self.missed.retain(|it| !it.is_asked || now < it.next_at);
        self.missed.sort_by_key(|it| (it.attempt.1, it.attempt.0));
        let due = self.missed.iter().filter(|it| !it.is_asked && it.next_at <= now);
        due.map(|it| it.attempt.0).collect()
    }

    pub fn asked(&mut self, attempt: u64, now: Timestamp) {
        for missed in self.missed.iter_mut().filter(|it| it.attempt.0 == attempt) {
            missed.tries += 1;
            missed.is_asked = true;
            missed.next_at = now + VERDICT_WITHIN;
        }
    }
}
