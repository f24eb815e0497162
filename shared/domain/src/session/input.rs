//! What a session was created with. None of it ever changes.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{Concurrency, Limits, MAX_RUN_SECONDS};
use crate::{
    agent::AgentConfig,
    config::{self, Layer, Locale, McpServers, Policy, Restriction},
    fairness::{self, Fairness},
    github::Issue,
    id::{Digest, EnvironmentId, HarnessId, IdentityId, SessionId, TaskId, UserId, WorkspaceId},
    limits::{self, Invalid},
    repository::Start,
    session::Lane,
    time::Timestamp,
};

pub const MAX_DEPENDENCIES: usize = 50;
pub const MAX_DEPTH: u8 = 3;
pub const MAX_CHILDREN: usize = 100;
pub const MAX_CONCURRENCY: u16 = 1000;

pub type Metadata = Map<String, Value>;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Input {
    pub texts: Texts,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub initiator: Option<UserId>,
    /// Set for a local session, which only this user sees and runs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub local_owner: Option<UserId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub task: Option<TaskId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub environment: Option<EnvironmentId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub metadata: Option<Metadata>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry_of: Option<SessionId>,
    /// The agent's revision to pin, if not its latest.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub revision: Option<u32>,
    /// In place of the agent's model.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub model: Option<String>,
    /// The caller's own name for the session, unique in the workspace.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    /// The tracker's thread that it serves, unique in the workspace.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub thread: Option<String>,
    /// The GitHub issue that it serves, which has one live session at a time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub issue: Option<Issue>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub title: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tags: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub locale: Option<Locale>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub harness: Option<HarnessId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub identity: Option<IdentityId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parent: Option<Parentage>,
    /// Whether a model loop outside Leasehold drives it. Its first run is queued at once.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub driven: bool,
    /// Who may reach it through its agent's channel.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub channel_user: Option<Digest>,
    /// Its instructions take the place of its agent's, and so on.
    #[serde(skip_serializing_if = "Overrides::is_empty")]
    pub overrides: Overrides,
    /// Those of all its layers and its environment, as they were when it was created.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub restrictions: Vec<Restriction>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub budget_cents: Option<u64>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub starts: Vec<Start>,
    /// Whether it, or its agent, has repositories, a setup command or checkpoints.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub needs_folder: bool,
    pub conversation: bool,
    pub limits: Limits,
    pub timing: Timing,
}

/// Trusted instructions and untrusted context stay separate fields all the way to the agent.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Texts {
    /// Absent only for a conversation that waits for its first message.
    pub prompt: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trusted_instructions: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub untrusted_context: Option<Value>,
    /// What came with the prompt, as a later message has it in its data.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prompt_data: Option<Value>,
    /// The session's own configuration. Its system prompt is the trusted instructions.
    #[serde(skip_serializing_if = "Layer::is_empty")]
    pub layer: Layer,
}

/// The parts of the agent's layer that the session's own replaces, rather than adds to.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Overrides {
    pub instructions: bool,
    pub tools: bool,
    pub mcp_servers: bool,
}

impl Overrides {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub fn apply(&self, mut config: AgentConfig) -> AgentConfig {
        if self.instructions {
            config.instructions = None;
        }
        if self.tools {
            // A session cannot waive an approval that its agent demands.
            config.layer.tools.retain(|tool| tool.effective_policy() == Policy::RequiresApproval);
            config.toolsets.clear();
        }
        if self.mcp_servers {
            config.layer.mcp_servers = McpServers::default();
        }
        config
    }
}

/// What makes a session a subagent.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Parentage {
    pub session: SessionId,
    /// Unique among the parent's children.
    pub name: String,
    /// 1 for the child of a session that has no parent.
    pub depth: u8,
    /// It takes the place of the harness and the agent's configuration.
    pub blueprint: Option<HarnessId>,
    pub blueprint_config: Option<Value>,
    /// The parent's lane, and the fence of the claim under which it spawned this one.
    pub spawned_in: Option<(Lane, u32)>,
}

/// When, and in what order, a session may run.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Timing {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub priority: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub not_before: Option<Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub start_by: Option<Timestamp>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub depends_on: Vec<SessionId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub concurrency_key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub concurrency_limit: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_run_seconds: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fairness_key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fairness_weight: Option<f64>,
}

/// The size that counts against a limit: a string's own bytes, or else its JSON's.
pub fn value_bytes(value: &Value) -> usize {
    value.as_str().map_or_else(|| limits::json_bytes(value), str::len)
}

impl Texts {
    pub fn bytes(&self) -> usize {
        let texts = [&self.prompt, &self.trusted_instructions].into_iter().flatten();
        texts.map(String::len).sum::<usize>()
            + [&self.untrusted_context, &self.prompt_data]
                .into_iter()
                .flatten()
                .map(value_bytes)
                .sum::<usize>()
    }

    /// What a list shows.
    pub fn shortened(&self) -> Self {
        let short = |text: &str| limits::shorten(text, super::PREVIEW_CHARS);
        Self {
            prompt: self.prompt.as_deref().map(short),
            trusted_instructions: self.trusted_instructions.as_deref().map(short),
            untrusted_context: self.untrusted_context.as_ref().map(super::shorten_value),
            prompt_data: None,
            layer: self.layer.clone().shortened(),
        }
    }
}

impl Input {
    /// A text field of the metadata.
    pub fn label(&self, field: &str) -> Option<&str> {
        self.metadata.as_ref()?.get(field)?.as_str()
    }

    pub fn validate(&self, now: Timestamp) -> Result<(), Invalid> {
        match &self.texts.prompt {
            Some(prompt) => limits::not_blank("prompt", prompt)?,
            None if self.conversation => {}
            None => return Err(Invalid::new("prompt is required")),
        }
        let together = "prompt, trustedInstructions and untrustedContext together";
        limits::size(together, self.texts.bytes(), limits::INPUT_BYTES)?;
        let metadata = self.metadata.as_ref().map_or(0, limits::json_bytes);
        limits::size("metadata", metadata, limits::METADATA_BYTES)?;
        if self.local_owner.is_some() && self.environment.is_some() {
            return Err(Invalid::new("environmentId: a local session runs in no environment"));
        }
        limits::optional_name("model", self.model.as_ref())?;
        limits::optional_name("key", self.key.as_ref())?;
        limits::size("title", self.title.as_ref().map_or(0, String::len), 2 * limits::KB)?;
        config::validate_tags(&self.tags)?;
        self.texts.layer.validate()?;
        self.limits.validate()?;
        self.timing.validate(now)
    }
}

impl Timing {
    pub fn concurrency(&self) -> Option<Concurrency> {
        let key = Digest::derive(&["concurrency", self.concurrency_key.as_deref()?]);
        Some(Concurrency { key, limit: self.concurrency_limit.unwrap_or(1) })
    }

    /// A launcher's line spans workspaces, so the key is tied to its own.
    pub fn fairness(&self, workspace: WorkspaceId) -> Option<Fairness> {
        let key = Digest::derive(&["fairness", &workspace.hex(), self.fairness_key.as_deref()?]);
        Some(Fairness::new(key, self.fairness_weight.unwrap_or(1.0)))
    }

    /// A subagent's. It spends its parent's share, or spawning would be a way round that.
    pub fn for_child(self) -> Self {
        let Self { fairness_key, fairness_weight, .. } = self;
        Self { fairness_key, fairness_weight, ..Self::default() }
    }

    fn validate(&self, now: Timestamp) -> Result<(), Invalid> {
        limits::range("priority", self.priority.unwrap_or(1), 1..=5)?;
        limits::range("the length of dependsOn", self.depends_on.len(), 0..=MAX_DEPENDENCIES)?;
        limits::range("maxRunSeconds", self.max_run_seconds.unwrap_or(1), 1..=MAX_RUN_SECONDS)?;
        limits::range(
            "concurrencyLimit",
            self.concurrency_limit.unwrap_or(1),
            1..=MAX_CONCURRENCY,
        )?;
        limits::optional_name("concurrencyKey", self.concurrency_key.as_ref())?;
        if self.concurrency_limit.is_some() && self.concurrency_key.is_none() {
            return Err(Invalid::new("concurrencyLimit needs a concurrencyKey"));
        }
        limits::optional_name("fairnessKey", self.fairness_key.as_ref())?;
        limits::range("fairnessWeight", self.fairness_weight.unwrap_or(1.0), fairness::WEIGHTS)?;
        if self.fairness_weight.is_some() && self.fairness_key.is_none() {
            return Err(Invalid::new("fairnessWeight needs a fairnessKey"));
        }
        match self.start_by {
            Some(by) if by <= now => Err(Invalid::new(format!("startBy: {by} has passed"))),
            Some(by) if self.not_before.is_some_and(|earliest| by <= earliest) => {
                Err(Invalid::new("startBy must be later than notBefore"))
            }
            _ => Ok(()),
        }
    }
}
