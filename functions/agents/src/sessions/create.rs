use axum::extract::State;
use leasehold_auth::Caller;
use leasehold_domain::{
    Error,
    config::{Capability, File, Layer, Locale, McpServers, Tool},
    id::{AgentId, EnvironmentId, HarnessId, IdentityId, ModelId, SessionId, TaskId, UserId},
    repository::Named,
    session::{ExecutionMode, Input, Limits, Metadata, Texts, Timing},
    time::Timestamp,
};
use leasehold_http::{
    App, Created, Reply, Result,
    extract::{Auth, Keyed, Path},
};
use leasehold_service::{catalog, repositories, sessions};
use serde::Deserialize;
use serde_json::Value;
use utoipa::ToSchema;

use super::Session;

#[derive(Clone, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct NewSession {
    prompt: String,
    /// Instructions from whoever creates the session. The agent may follow them.
    #[serde(alias = "systemPrompt")]
    trusted_instructions: Option<String>,
    /// Text or JSON from elsewhere. It reaches the agent apart from its instructions.
    untrusted_context: Option<Value>,
    /// The default is `cloud`. Only its owner can see or run a `local` session.
    execution_mode: Option<ExecutionMode>,
    /// If given, it must be the caller.
    local_owner_user_id: Option<UserId>,
    task_id: Option<TaskId>,
    /// In place of the agent's environment.
    environment_id: Option<EnvironmentId>,
    #[schema(value_type = Option<Object>)]
    metadata: Option<Metadata>,
    /// A conversation goes `idle` after each run, and a message starts the next.
    conversation: Option<bool>,
    /// Each overrides the agent's.
    limits: Option<Limits>,

    title: Option<String>,
    tags: Option<Vec<String>>,
    harness_id: Option<HarnessId>,
    /// A registered model, in place of the agent's.
    model_id: Option<ModelId>,
    agent_identity_id: Option<IdentityId>,
    locale: Option<Locale>,
    #[schema(value_type = Option<Object>)]
    hints: Option<Metadata>,
    /// These four add to the harness's and the agent's.
    capabilities: Option<Vec<Capability>>,
    tools: Option<Vec<Tool>>,
    mcp_servers: Option<McpServers>,
    initial_files: Option<Vec<File>>,

    /// In place of the agent's. One with the same URL as the agent's needs no token of its own.
    #[schema(max_items = 10)]
    repositories: Option<Vec<Named>>,
    /// 1 runs first. The default is 3.
    #[schema(minimum = 1, maximum = 5)]
    priority: Option<u8>,
    not_before: Option<Timestamp>,
    /// The session is cancelled if no worker has started it by then.
    start_by: Option<Timestamp>,
    /// The session waits until all of these have completed.
    #[schema(max_items = 50)]
    depends_on: Option<Vec<SessionId>>,
    /// At most `concurrencyLimit` sessions with this key run at once in the workspace.
    concurrency_key: Option<String>,
    #[schema(minimum = 1, maximum = 1000)]
    concurrency_limit: Option<u16>,
    /// Within a priority, keys share claims by weight. Sessions with no key count as one key.
    fairness_key: Option<String>,
    /// The default is 1.
    #[schema(minimum = 0.001, maximum = 1000)]
    fairness_weight: Option<f64>,
    /// Ends an attempt however faithfully its worker renews.
    #[schema(minimum = 1, maximum = 2_592_000)]
    max_run_seconds: Option<u32>,
}

impl NewSession {
    pub fn has_fairness_key(&self) -> bool {
        self.fairness_key.is_some()
    }

    pub async fn into_input(self, app: &App, caller: &Caller) -> leasehold_domain::Result<Input> {
        let local_owner = match (self.execution_mode.unwrap_or_default(), self.local_owner_user_id)
        {
            (ExecutionMode::Local, named) => Some(named.unwrap_or(caller.clone().into_user()?.id)),
            (ExecutionMode::Cloud, None) => None,
            (ExecutionMode::Cloud, Some(_)) => {
                return Err(Error::invalid("localOwnerUserId needs executionMode \"local\""));
            }
        };
        let mcp_servers = self.mcp_servers.unwrap_or_default();
        mcp_servers.validate()?;
        let named = self.repositories.as_deref();
        let repositories =
            repositories::accept(app.store(), &app.auth, caller.workspace, "repositories", named)
                .await?;
        let input = Input {
            title: self.title,
            tags: self.tags.unwrap_or_default(),
            harness: self.harness_id,
            identity: self.agent_identity_id,
            locale: self.locale,
            texts: Texts {
                prompt: Some(self.prompt),
                trusted_instructions: self.trusted_instructions,
                untrusted_context: self.untrusted_context,
                prompt_data: None,
                layer: Layer {
                    capabilities: self.capabilities.unwrap_or_default(),
                    tools: self.tools.unwrap_or_default(),
                    files: self.initial_files.unwrap_or_default(),
                    mcp_servers,
                    repositories,
                    hints: self.hints,
                    model_id: self.model_id,
                    ..Layer::default()
                },
            },
            local_owner,
            task: self.task_id,
            environment: self.environment_id,
            metadata: self.metadata,
            conversation: self.conversation.unwrap_or(false),
            limits: self.limits.unwrap_or_default(),
            timing: Timing {
                priority: self.priority,
                not_before: self.not_before,
                start_by: self.start_by,
                depends_on: self.depends_on.unwrap_or_default(),
                concurrency_key: self.concurrency_key,
                concurrency_limit: self.concurrency_limit,
                max_run_seconds: self.max_run_seconds,
                fairness_key: self.fairness_key,
                fairness_weight: self.fairness_weight,
            },
            ..Input::default()
        };
        catalog::with_references_checked(app.store(), caller, input).await
    }
}

pub async fn create(
    State(app): State<App>,
    Auth(caller): Auth<Caller>,
    Path(agent): Path<AgentId>,
    Keyed(body, key): Keyed<NewSession>,
) -> Result<Created<Session>> {
    let input = body.into_input(&app, &caller).await?;
    Ok(Reply(sessions::create(&app, &caller, agent, input, key).await?.into()))
}
