use axum::extract::State;
use leasehold_auth::Caller;
use leasehold_domain::{
    Error,
    agent::Blueprint,
    config::{Capability, File, ListedFile, McpServers, Tool},
    id::{AgentId, EnvironmentId, HarnessId, WorkspaceId},
    repository::{self, Named, Repository},
    session::Limits,
    spending::Budget,
    time::Timestamp,
};
use leasehold_http::{
    App, Created, Function, Need, NoContent, Reply, Result,
    extract::{Auth, Json, Keyed, Path, Query, nullable, set},
};
use leasehold_service::{
    agents::{self, AgentView},
    budgets, harnesses, repositories,
};
use serde::{Deserialize, Serialize};
use utoipa::{
    ToSchema,
    openapi::{RefOr, Schema},
};

use crate::shapes::{Paging, list};

pub fn function() -> Function {
    crate::session_function("agents")
        .also(&[Need::Secret])
        .at(crate::WORKSPACE)
        .post("/agents", create, "Create an agent")
        .get("/agents", list, "List agents")
        .get("/agents/{agentId}", get, "Get an agent")
        .patch("/agents/{agentId}", patch, "Update an agent")
        .delete("/agents/{agentId}", delete, "Delete an agent")
        .put("/default-agent", default, "Get the default agent, making it if need be")
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Agent {
    agent_id: AgentId,
    workspace_id: WorkspaceId,
    /// Rises with every change but a pause or resume.
    revision: u32,
    name: String,
    /// Shortened in a list.
    instructions: Option<String>,
    model: Option<String>,
    max_attempts: u32,
    environment_id: Option<EnvironmentId>,
    launcher: Option<String>,
    limits: Limits,
    budget: Option<Budget>,
    blueprint: Option<Blueprint>,
    harness_id: Option<HarnessId>,
    capabilities: Vec<Capability>,
    /// Left out of a list, like `mcpServers` and `initialFiles`.
    tools: Vec<Tool>,
    mcp_servers: McpServers,
    initial_files: Vec<ListedFile>,
    repositories: Vec<Named>,
    setup: Option<String>,
    checkpoints: bool,
    paused: bool,
    require_sandbox: bool,
    require_credential: bool,
    enforces_restrictions: bool,
    created_at: Timestamp,
    updated_at: Timestamp,
}

impl From<AgentView> for Agent {
    fn from(AgentView { agent, config }: AgentView) -> Self {
        Self {
            agent_id: agent.id,
            workspace_id: agent.workspace,
            revision: agent.revision,
            name: agent.name,
            instructions: config.instructions,
            model: config.model,
            max_attempts: agent.max_attempts,
            environment_id: agent.environment,
            launcher: agent.launcher,
            limits: agent.limits,
            budget: agent.budget,
            blueprint: config.blueprint,
            harness_id: config.harness,
            repositories: config.layer.repositories().iter().map(Into::into).collect(),
            setup: config.setup,
            checkpoints: config.checkpoints,
            capabilities: config.layer.capabilities,
            tools: config.layer.tools,
            mcp_servers: config.layer.mcp_servers.hidden(),
            initial_files: config.layer.files.iter().map(Into::into).collect(),
            paused: agent.paused,
            require_sandbox: agent.require_sandbox,
            require_credential: agent.require_credential,
            enforces_restrictions: agent.enforces_restrictions,
            created_at: agent.created_at,
            updated_at: agent.updated_at,
        }
    }
}

list!(Agents { agents: Agent });

/// A create has the same fields, of which `name` is required.
#[derive(Deserialize)]
#[serde(transparent)]
struct NewAgent(AgentFields);

impl utoipa::PartialSchema for NewAgent {
    fn schema() -> RefOr<Schema> {
        let mut schema = AgentFields::schema();
        if let RefOr::T(Schema::Object(object)) = &mut schema {
            object.required.push("name".into());
        }
        schema
    }
}

impl ToSchema for NewAgent {
    fn schemas(schemas: &mut Vec<(String, RefOr<Schema>)>) {
        AgentFields::schemas(schemas);
    }
}

/// In an update, absent leaves a field alone and `null` clears it.
#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct AgentFields {
    name: Option<String>,
    #[serde(default, deserialize_with = "nullable")]
    instructions: Option<Option<String>>,
    #[serde(default, deserialize_with = "nullable")]
    model: Option<Option<String>>,
    /// How many expired leases and retryable failures end a run. The default is 3.
    #[schema(minimum = 1, maximum = 100)]
    max_attempts: Option<u32>,
    /// Its new cloud sessions wait there, for that environment's workers.
    #[serde(default, deserialize_with = "nullable")]
    environment_id: Option<Option<EnvironmentId>>,
    /// The launcher that starts its workers. Otherwise its environment's does, or else `default`.
    #[serde(default, deserialize_with = "nullable")]
    launcher: Option<Option<String>>,
    #[serde(default, deserialize_with = "nullable")]
    limits: Option<Option<Limits>>,
    /// Once its sessions have spent this in a period, their new runs wait.
    #[serde(default, deserialize_with = "nullable")]
    budget: Option<Option<Budget>>,
    #[serde(default, deserialize_with = "nullable")]
    blueprint: Option<Option<Blueprint>>,
    #[serde(default, deserialize_with = "nullable")]
    harness_id: Option<Option<HarnessId>>,
    capabilities: Option<Vec<Capability>>,
    tools: Option<Vec<Tool>>,
    mcp_servers: Option<McpServers>,
    initial_files: Option<Vec<File>>,
    /// What its sessions work on, unless they name their own.
    #[schema(max_items = 10)]
    repositories: Option<Vec<Named>>,
    /// A shell command that the worker runs after the checkout, such as `npm ci`.
    #[serde(default, deserialize_with = "nullable")]
    setup: Option<Option<String>>,
    /// Save each session's folder, so that any worker can carry on.
    checkpoints: Option<bool>,
    /// While paused, its queued sessions are `pending`. Running ones carry on.
    paused: Option<bool>,
    /// Only workers whose `runtimeConfig.sandboxed` is true may claim.
    require_sandbox: Option<bool>,
    /// Refuse a session, with 422, if there is no provider credential for it.
    require_credential: Option<bool>,
    /// Your word that its workers enforce `config.restrictions`. Until then, such sessions wait.
    enforces_restrictions: Option<bool>,
}

impl AgentFields {
    /// `repositories` is what [`Self::check`] made of that field.
    fn apply(
        &self,
        repositories: Option<&[Repository]>,
        AgentView { agent, config }: &mut AgentView,
    ) {
        set(&mut agent.name, &self.name);
        set(&mut agent.max_attempts, &self.max_attempts);
        set(&mut agent.limits, &self.limits.map(Option::unwrap_or_default));
        set(&mut agent.budget, &self.budget);
        set(&mut agent.environment, &self.environment_id);
        set(&mut agent.launcher, &self.launcher);
        set(&mut agent.paused, &self.paused);
        set(&mut agent.require_sandbox, &self.require_sandbox);
        set(&mut agent.require_credential, &self.require_credential);
        set(&mut agent.enforces_restrictions, &self.enforces_restrictions);
        set(&mut config.instructions, &self.instructions);
        set(&mut config.model, &self.model);
        set(&mut config.blueprint, &self.blueprint);
        set(&mut config.harness, &self.harness_id);
        set(&mut config.layer.capabilities, &self.capabilities);
        set(&mut config.layer.tools, &self.tools);
        self.mcp_servers
            .iter()
            .for_each(|servers| config.layer.mcp_servers.replace(servers.clone()));
        self.initial_files.iter().for_each(|files| config.layer.set_files(files.clone()));
        set(&mut config.setup, &self.setup);
        set(&mut config.checkpoints, &self.checkpoints);
        if let Some(mut new) = repositories.map(<[_]>::to_vec) {
            repository::keep_hidden(&mut new, config.layer.repositories());
            config.layer.repositories = Some(new);
        }
    }

    async fn check(&self, app: &App, caller: &Caller) -> Result<Option<Vec<Repository>>> {
        self.mcp_servers.iter().try_for_each(McpServers::validate).map_err(Error::from)?;
        let launcher = self.launcher.as_ref().and_then(Option::as_deref);
        app.settings.launchers.require(launcher).map_err(Error::from)?;
        if let Some(id) = self.harness_id.flatten() {
            harnesses::usable(app.store(), caller.workspace, id).await?;
        }
        let named = self.repositories.as_deref();
        Ok(repositories::accept(app.store(), &app.auth, caller.workspace, "repositories", named)
            .await?)
    }
}

async fn create(
    State(app): State<App>,
    Auth(caller): Auth<Caller>,
    Keyed(NewAgent(body), key): Keyed<NewAgent>,
) -> Result<Created<Agent>> {
    body.name.as_ref().ok_or_else(|| Error::invalid("missing field `name`"))?;
    let repositories = body.check(&app, &caller).await?;
    let fill = |view: &mut AgentView| body.apply(repositories.as_deref(), view);
    Ok(Reply(agents::create(&app, &caller, key, fill).await?.into()))
}

async fn list(
    State(app): State<App>,
    Auth(caller): Auth<Caller>,
    Query(paging): Query<Paging>,
) -> Result<Reply<Agents>> {
    let agents = agents::list(app.store(), &caller, &paging.request()?).await?;
    Ok(Reply(agents.map(|view| AgentView { config: view.config.shortened(), ..view }).into()))
}

async fn get(
    State(app): State<App>,
    Auth(caller): Auth<Caller>,
    Path(id): Path<AgentId>,
) -> Result<Reply<Agent>> {
    Ok(Reply(agents::get(app.store(), &caller, id).await?.into()))
}

async fn patch(
    State(app): State<App>,
    Auth(caller): Auth<Caller>,
    Path(id): Path<AgentId>,
    Json(body): Json<AgentFields>,
) -> Result<Reply<Agent>> {
    let repositories = body.check(&app, &caller).await?;
    let change = |view: &mut AgentView| body.apply(repositories.as_deref(), view);
    let view = agents::update(&app, &caller, id, change).await?;
    if body.budget.is_some() {
        budgets::changed(&app, caller.workspace, Some(id)).await?;
    }
    Ok(Reply(view.into()))
}

async fn delete(
    State(app): State<App>,
    Auth(caller): Auth<Caller>,
    Path(id): Path<AgentId>,
) -> Result<NoContent> {
    agents::delete(&app, &caller, id).await?;
    Ok(NoContent)
}

async fn default(State(app): State<App>, Auth(caller): Auth<Caller>) -> Result<Reply<Agent>> {
    Ok(Reply(agents::default_agent(&app, &caller).await?.into()))
}
