//! A workspace's webhook subscriptions.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    audit::{Action, Actor, Entry},
    delivery::DeliveryStatus,
    id::{WebhookId, WorkspaceId},
    limits::Invalid,
    time::Timestamp,
    workspace::Sealed,
};

pub const PER_WORKSPACE: usize = 50;
/// After a rotation, deliveries carry a signature under the old secret too for this long.
pub const ROTATION_OVERLAP: Duration = Duration::from_hours(24);

/// A webhook that has taken nothing for this long is disabled by its next dead letter.
pub const FAILING_AT_MOST: Duration = Duration::from_hours(3 * 24);

pub const TASK_UPDATED: &str = "task.updated";
pub const REVIEW_OPENED: &str = "compliance.review_opened";
pub const BUDGET_WARNING: &str = "budget.warning";
pub const BUDGET_EXCEEDED: &str = "budget.exceeded";
pub const EVENT_TYPES: [&str; 14] = [
    "agent.session_queued",
    "agent.session_pending",
    "agent.session_active",
    "agent.session_awaiting_input",
    "agent.session_idle",
    "agent.session_complete",
    "agent.session_error",
    "agent.session_stale",
    "agent.session_cancelled",
    "agent.session_activity",
    TASK_UPDATED,
    REVIEW_OPENED,
    BUDGET_WARNING,
    BUDGET_EXCEEDED,
];

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Webhook {
    pub workspace: WorkspaceId,
    pub id: WebhookId,
    pub url: String,
    /// Empty means every type.
    pub event_types: Vec<String>,
    pub enabled: bool,
    pub secret: Sealed,
    pub key: Sealed,
    pub retired_secret: Option<(Sealed, Timestamp)>,
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
    /// The first failed attempt since one last succeeded.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failing_since: Option<Timestamp>,
    /// Set while it is disabled for failing. Its events are kept as dead letters meanwhile.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub disabled_at: Option<Timestamp>,
}

impl Webhook {
    pub fn wants(&self, event_type: &str, at: Timestamp) -> bool {
        // Functions' clocks differ a little: sending an event from just before the
        // subscription is better than dropping one from just after.
        let subscribed = self.created_at <= at + Duration::from_secs(5);
        (self.enabled || self.disabled_at.is_some())
            && subscribed
            && type_selected(&self.event_types, event_type)
    }

    /// Takes note of how an attempt left its delivery, and says whether that disabled the webhook.
    /// Only a dead letter does, so one that is seldom used is not disabled by a passing fault.
    pub fn note_attempt(&mut self, status: DeliveryStatus, now: Timestamp) -> bool {
        if !self.enabled {
            return false;
        }
        if status == DeliveryStatus::Delivered {
            self.failing_since = None;
            return false;
        }
        let since = *self.failing_since.get_or_insert(now);
        if status == DeliveryStatus::DeadLetter && now.since(since) >= FAILING_AT_MOST {
            (self.enabled, self.disabled_at, self.updated_at) = (false, Some(now), now);
        }
        !self.enabled
    }

    /// An admin's choice. Either way, it is no longer disabled for failing.
    pub fn switch(&mut self, enabled: bool) {
        if !self.enabled {
            self.failing_since = None;
        }
        (self.enabled, self.disabled_at) = (enabled, None);
    }

    /// The old URL's failures say nothing of a new one.
    pub fn point_at(&mut self, url: &str) {
        if self.url != url {
            (self.url, self.failing_since) = (url.into(), None);
        }
    }

    /// For the audit log. A URL's path and query often hold a secret, so only its origin is given.
    pub fn entry(&self, actor: Actor, action: Action, now: Timestamp) -> Entry {
        let origin = url::Url::parse(&self.url).ok().map(|url| url.origin().ascii_serialization());
        let entry = actor.did(action, (self.workspace, self.id), now).with("origin", origin);
        entry.with("eventTypes", &self.event_types).with("enabled", self.enabled)
    }

    pub fn rotate(&mut self, secret: Sealed, now: Timestamp) {
        let old = std::mem::replace(&mut self.secret, secret);
        self.retired_secret = Some((old, now + ROTATION_OVERLAP));
    }

    pub fn signing_secrets(&self, now: Timestamp) -> impl Iterator<Item = &Sealed> {
        let retired = self.retired_secret.iter().filter(move |(_, until)| now < *until);
        std::iter::once(&self.secret).chain(retired.map(|(secret, _)| secret))
    }
}

/// Whether `event_type` is among `patterns`, each exact or `prefix*`. No patterns select all.
pub fn type_selected(patterns: &[String], event_type: &str) -> bool {
    patterns.is_empty()
        || patterns.iter().any(|pattern| match pattern.strip_suffix('*') {
            Some(prefix) => event_type.starts_with(prefix),
            None => pattern == event_type,
        })
}

/// A pattern that can never match is a typo, and would fail silently.
pub fn validate_event_types(patterns: &[String]) -> Result<(), Invalid> {
    crate::limits::range("the number of eventTypes", patterns.len(), 0..=32)?;
    for (index, pattern) in patterns.iter().enumerate() {
        if !EVENT_TYPES.iter().any(|known| type_selected(std::slice::from_ref(pattern), known)) {
            let (pattern, known) = (crate::limits::shorten(pattern, 60), EVENT_TYPES.join(", "));
            return Err(Invalid::new(format!(
                "eventTypes[{index}]: {pattern:?} matches no event; the types are {known}"
            )));
        }
    }
    Ok(())
}
