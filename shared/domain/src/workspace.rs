//! The tenant, and who may act in it.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    id::{AgentId, Digest, EnvironmentId, KeyId, UserId, WorkspaceId},
    limits::{self, Invalid},
    spending::{Budget, Prices, Standing},
    time::Timestamp,
};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Workspace {
    pub id: WorkspaceId,
    pub name: String,
    /// Each security finding opens a review task.
    pub compliance_mode: bool,
    pub created_at: Timestamp,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub budget: Option<Budget>,
    #[serde(default, skip_serializing_if = "Prices::is_empty")]
    pub prices: Prices,
    /// Its own budget's and its agents', so that one read says whether a run may start.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub standings: Vec<Standing>,
    /// Whose budgets have come to be spent, or no longer are, until their sessions have heard.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub unsynced: BTreeSet<Option<AgentId>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sync_at: Option<Timestamp>,
    /// Whether a session has ever had a fairness key. Until then no claim looks for shares.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_fairness_keys: bool,
}

impl Workspace {
    pub fn new(id: WorkspaceId, name: &str, now: Timestamp) -> Self {
        Self {
            id,
            name: name.into(),
            compliance_mode: false,
            created_at: now,
            budget: None,
            prices: Prices::default(),
            standings: Vec::new(),
            unsynced: BTreeSet::new(),
            sync_at: None,
            has_fairness_keys: false,
        }
    }

    pub fn validate(&self) -> Result<(), Invalid> {
        limits::name("name", &self.name)?;
        self.budget.iter().try_for_each(Budget::validate)?;
        self.prices.validate()
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Admin,
    Member,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Member {
    pub workspace: WorkspaceId,
    pub user: UserId,
    pub role: Role,
    pub created_at: Timestamp,
}

/// Only a hash of its secret is kept.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct AccessKey {
    pub workspace: WorkspaceId,
    pub id: KeyId,
    pub environment: Option<EnvironmentId>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub agent: Option<AgentId>,
    pub name: Option<String>,
    pub hash: Digest,
    pub created_at: Timestamp,
    /// From then on it is refused, but stays listed until it is revoked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<Timestamp>,
}

/// What a key reaches.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum KeyScope {
    Workspace,
    Environment(EnvironmentId),
    /// The agent's channel.
    Agent(AgentId),
}

impl AccessKey {
    pub fn has_expired(&self, now: Timestamp) -> bool {
        self.expires_at.is_some_and(|at| at <= now)
    }

    pub fn scope(&self) -> KeyScope {
        match (self.environment, self.agent) {
            (Some(environment), _) => KeyScope::Environment(environment),
            (_, Some(agent)) => KeyScope::Agent(agent),
            _ => KeyScope::Workspace,
        }
    }
}

/// Ciphertext. Only the service's keyring opens it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sealed(pub String);
