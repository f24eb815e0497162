//! Agents: a live profile, and the revisions of its configuration that sessions pin.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use crate::{
    budget::Limits,
    config::{Labels, Layer, Level},
    id::{AgentId, CredentialId, EnvironmentId, HarnessId, WorkspaceId},
    limits::{self, Invalid},
    repository::Repository,
    spending::Budget,
    task::TaskUpdates,
    time::Timestamp,
};

pub const DEFAULT_MAX_ATTEMPTS: u32 = 3;

/// What takes effect at once, for sessions old and new.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Agent {
    pub workspace: WorkspaceId,
    pub id: AgentId,
    pub name: String,
    /// The one that new sessions get.
    pub revision: u32,
    /// Set once an earlier revision has been made the active one.
    #[serde(default)]
    pub highest_revision: u32,
    /// Set if the active revision has nothing that a new session must know of, such as caveats.
    #[serde(default)]
    pub is_plain: bool,
    /// Its operator's word that its workers enforce a session's restrictions.
    #[serde(default)]
    pub enforces_restrictions: bool,
    pub paused: bool,
    /// It takes no new sessions.
    pub archived: bool,
    pub require_sandbox: bool,
    /// Refuse sessions for which there is no provider credential.
    pub require_credential: bool,
    pub max_attempts: u32,
    pub environment: Option<EnvironmentId>,
    /// What starts workers for its sessions, ahead of its environment's and the default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub launcher: Option<String>,
    pub limits: Limits,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub budget: Option<Budget>,
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
    pub deleted_at: Option<Timestamp>,
    /// Set until a pause, resume or delete has reached all of the agent's sessions.
    pub sync_at: Option<Timestamp>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum AgentState {
    Running,
    Paused,
    Deleted,
}

impl Agent {
    /// The agent that serves sessions that name none.
    pub fn default_id(workspace: WorkspaceId) -> AgentId {
        AgentId::derive(&["default agent", &workspace.hex()])
    }

    /// An agent with every default, and no name yet.
    pub fn new(workspace: WorkspaceId, id: AgentId, now: Timestamp) -> Self {
        Self {
            workspace,
            id,
            name: String::new(),
            revision: 1,
            highest_revision: 0,
            is_plain: false,
            enforces_restrictions: false,
            paused: false,
            archived: false,
            require_sandbox: false,
            require_credential: false,
            max_attempts: DEFAULT_MAX_ATTEMPTS,
            environment: None,
            launcher: None,
            limits: Limits::default(),
            budget: None,
            created_at: now,
            updated_at: now,
            deleted_at: None,
            sync_at: None,
        }
    }

    pub fn last_revision(&self) -> u32 {
        self.revision.max(self.highest_revision)
    }

    pub fn state(&self) -> AgentState {
        match (self.deleted_at, self.paused) {
            (Some(_), _) => AgentState::Deleted,
            (None, true) => AgentState::Paused,
            (None, false) => AgentState::Running,
        }
    }

    pub fn validate(&self) -> Result<(), Invalid> {
        limits::name("name", &self.name)?;
        limits::range("maxAttempts", self.max_attempts, 1..=100)?;
        if self.require_sandbox && self.environment.is_some() {
            return Err(Invalid::new(
                "requireSandbox: an environment's workers cannot say that they are sandboxed",
            ));
        }
        self.budget.iter().try_for_each(Budget::validate)?;
        self.limits.validate()
    }
}

/// An agent's configuration at one revision. It never changes.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Revision {
    pub workspace: WorkspaceId,
    pub agent: AgentId,
    pub number: u32,
    pub config: AgentConfig,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct AgentConfig {
    pub instructions: Option<String>,
    pub model: Option<String>,
    pub blueprint: Option<Blueprint>,
    /// The kind of agent program that it is meant for, such as `claude` or `codex`.
    pub runtime: Option<String>,
    pub credential: Option<CredentialId>,
    pub harness: Option<HarnessId>,
    pub layer: Layer,
    pub labels: Labels,
    /// The worker's own login pays, whatever credentials the workspace has.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub uses_worker_key: bool,
    /// Whose model it is, if its name does not say.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub provider: Option<String>,
    /// The Work API's toolsets, as they were given. Its custom tools are in the layer.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub toolsets: Vec<Value>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub metadata: BTreeMap<String, String>,
    /// A shell command that a worker runs in each new folder.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub setup: Option<String>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub checkpoints: bool,
}

impl AgentConfig {
    pub fn level(&self) -> Level<'_> {
        Level {
            layer: &self.layer,
            system_prompt: self.instructions.as_deref(),
            model: self.model.as_deref(),
        }
    }

    pub fn is_plain(&self) -> bool {
        self.harness.is_none() && self.layer.caveats.is_empty() && !self.needs_folder(&self.layer)
    }

    /// Whether a worker has more to do than to give a session with this layer an empty folder.
    pub fn needs_folder(&self, session: &Layer) -> bool {
        self.checkpoints || self.setup.is_some() || !self.repositories_for(session).is_empty()
    }

    pub fn repositories_for<'a>(&'a self, session: &'a Layer) -> &'a [Repository] {
        session.repositories.as_deref().unwrap_or(self.layer.repositories())
    }

    /// What a list shows.
    pub fn shortened(self) -> Self {
        Self {
            instructions: self.instructions.map(|text| limits::shorten(&text, 4 * limits::KB)),
            layer: self.layer.shortened(),
            ..self
        }
    }

    pub fn validate(&self) -> Result<(), Invalid> {
        let instructions = self.instructions.as_ref().map_or(0, String::len);
        limits::size("instructions", instructions, limits::BODY_BYTES)?;
        self.layer.validate()?;
        self.labels.validate()?;
        if let Some(setup) = &self.setup {
            limits::not_blank("setup", setup)?;
            limits::size("setup", setup.len(), limits::METADATA_BYTES)?;
            if setup.contains('\0') {
                return Err(Invalid::new("setup must not hold a NUL character"));
            }
        }
        limits::size("metadata", limits::json_bytes(&self.metadata), limits::METADATA_BYTES)?;
        limits::size("tools", limits::json_bytes(&self.toolsets), limits::METADATA_BYTES)?;
        limits::optional_name("model", self.model.as_ref())
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Blueprint {
    /// Without it, this agent's sessions change no task.
    pub task_updates: Option<TaskUpdates>,
}

/// Reserves a name for one agent, in the APIs that find agents by name.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct AgentName {
    pub workspace: WorkspaceId,
    pub name: String,
    pub agent: AgentId,
}
