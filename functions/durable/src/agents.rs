use axum::extract::State;
use leasehold_auth::Caller;
use leasehold_domain::{
    Error,
    agent::AgentConfig,
    credential::provider_of,
    id::{AgentId, CredentialId, Digest, EnvironmentId},
    session,
    time::Timestamp,
};
use leasehold_http::{
    App, Created, Either, Function, NoContent, Reply, Result,
    extract::{Auth, Json, Path, Query, Unread, nullable},
};
use leasehold_service::agents::{self, AgentView};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    provider_keys, revisions,
    shapes::{Limits, List, Paging},
};

const MANAGED: &str = "managed";

pub fn routes(function: Function) -> Function {
    function
        .at("/v3/agents")
        .post("", create, "Create an agent")
        .get("", list, "List agents")
        .get("/{agentId}", get, "Get an agent")
        .patch("/{agentId}", patch, "Update an agent")
        .delete("/{agentId}", delete, "Delete an agent")
}

#[derive(Serialize, ToSchema)]
struct Agent {
    id: AgentId,
    name: String,
    /// Shortened in a list.
    prompt: String,
    prompt_hash: String,
    model: Option<String>,
    runtime: String,
    revision: u32,
    active_revision: ActiveRevision,
    credential_id: Option<CredentialId>,
    /// `managed` if the worker's own key pays.
    #[serde(skip_serializing_if = "Option::is_none")]
    credential: Option<&'static str>,
    require_credential: bool,
    environment_id: Option<EnvironmentId>,
    limits: Limits,
    created_at: Timestamp,
    updated_at: Timestamp,
}

#[derive(Serialize, ToSchema)]
struct ActiveRevision {
    id: String,
    number: u32,
    digest: String,
}

pub fn prompt_hash(config: &AgentConfig) -> String {
    Digest::derive(&[config.instructions.as_deref().unwrap_or_default()]).hex()
}

pub fn runtime(config: &AgentConfig) -> &str {
    config.runtime.as_deref().unwrap_or("claude")
}

impl From<AgentView> for Agent {
    fn from(AgentView { agent, config }: AgentView) -> Self {
        let digest = revisions::digest(&config);
        Self {
            id: agent.id,
            name: agent.name,
            prompt_hash: prompt_hash(&config),
            runtime: runtime(&config).into(),
            prompt: config.instructions.unwrap_or_default(),
            model: config.model,
            revision: agent.revision,
            active_revision: ActiveRevision {
                id: revisions::id(agent.revision),
                number: agent.revision,
                digest,
            },
            credential_id: config.credential,
            credential: config.uses_worker_key.then_some(MANAGED),
            require_credential: agent.require_credential,
            environment_id: agent.environment,
            limits: agent.limits.into(),
            created_at: agent.created_at,
            updated_at: agent.updated_at,
        }
    }
}

/// A create needs `name`, `prompt` and `model`.
#[derive(Deserialize, ToSchema)]
struct AgentFields {
    name: Option<String>,
    prompt: Option<String>,
    /// `provider/model`.
    model: Option<String>,
    /// `claude` (the default), `codex` or `pi`. It cannot change.
    runtime: Option<String>,
    #[serde(default, deserialize_with = "nullable")]
    limits: Option<Option<Limits>>,
    /// A provider key, stored as a new credential.
    key: Option<String>,
    /// A credential's id, or `managed` for the worker's own key.
    #[serde(default, deserialize_with = "nullable")]
    credential: Option<Option<String>>,
    require_credential: Option<bool>,
    #[serde(default, deserialize_with = "nullable")]
    environment_id: Option<Option<EnvironmentId>>,
}

impl AgentFields {
    fn apply(&self, AgentView { agent, config }: &mut AgentView, unread: &Unread) {
        config.layer.caveats.ignore(&unread.ignored());
        if self.credential.is_some() || self.key.is_some() {
            config.uses_worker_key = self.credential.iter().flatten().any(|name| name == MANAGED);
        }
        config.instructions = self.prompt.clone().or(config.instructions.take());
        config.model = self.model.clone().or(config.model.take());
        // This API has no cost limit, so it leaves that alone.
        let cost_usd = agent.limits.cost_usd;
        agent.limits = self.limits.map_or(agent.limits, |limits| limits.unwrap_or_default().into());
        agent.limits.cost_usd = cost_usd;
        agent.require_credential = self.require_credential.unwrap_or(agent.require_credential);
        agent.environment = self.environment_id.unwrap_or(agent.environment);
    }

    /// The stored credential that the request names. The outer `None` leaves the agent's alone.
    async fn named_credential(
        &self,
        app: &App,
        caller: &Caller,
        provider: &str,
    ) -> Result<Option<Option<CredentialId>>> {
        let Some(Some(name)) = &self.credential else {
            return Ok(self.credential.as_ref().map(|_| None));
        };
        if self.key.is_some() {
            return Err(Error::invalid("give key or credential, not both").into());
        }
        if name == MANAGED {
            return Ok(Some(None));
        }
        let id = name.parse().map_err(|_| Error::not_found("credential"))?;
        let credential = provider_keys::get(app, caller, id).await?;
        if credential.provider != provider {
            return Err(Error::invalid(format!(
                "credential is for {}, but the model is {provider}'s",
                credential.provider
            ))
            .into());
        }
        Ok(Some(Some(credential.id)))
    }

    async fn store_key(
        &self,
        app: &App,
        caller: &Caller,
        provider: &str,
    ) -> Result<Option<CredentialId>> {
        let Some(key) = &self.key else { return Ok(None) };
        Ok(Some(provider_keys::create(app, caller, provider, key, None, false).await?.id))
    }

    /// A key that no agent came to use is not kept.
    async fn discard_key(app: &App, caller: &Caller, stored: Option<CredentialId>) -> Result<()> {
        match stored {
            Some(id) => Ok(provider_keys::delete(app, caller, id).await?),
            None => Ok(()),
        }
    }
}

/// The provider of `model`, which must suit the runtime.
pub fn provider<'a>(runtime: &str, model: &'a str) -> Result<&'a str> {
    let provider =
        provider_of(model).ok_or_else(|| Error::invalid("model must be written provider/model"))?;
    match (runtime, provider) {
        ("claude", "anthropic") | ("codex", "openai") | ("pi", _) => Ok(provider),
        ("claude" | "codex", _) => Err(Error::invalid(format!(
            "model: the {runtime} runtime cannot run this provider's models"
        ))
        .into()),
        _ => Err(Error::invalid("runtime must be claude, codex or pi").into()),
    }
}

/// The name is the key: the same agent again is 200, and another under its name 409.
async fn create(
    State(app): State<App>,
    Auth(caller): Auth<Caller>,
    unread: Unread,
    Json(body): Json<AgentFields>,
) -> Result<Either<Created<Agent>, Reply<Agent>>> {
    let (Some(name), Some(_), Some(model)) = (&body.name, &body.prompt, &body.model) else {
        return Err(Error::invalid("name, prompt and model are required").into());
    };
    let runtime = body.runtime.as_deref().unwrap_or("claude");
    let provider = provider(runtime, model)?;
    let named = body.named_credential(&app, &caller, provider).await?.flatten();
    let stored = body.store_key(&app, &caller, provider).await?;
    let fill = |view: &mut AgentView| {
        (view.agent.name, view.config.runtime, view.config.credential) =
            (name.clone(), Some(runtime.into()), stored.or(named));
        view.agent.limits =
            session::Limits { cost_usd: view.agent.limits.cost_usd, ..Default::default() };
        body.apply(view, &unread);
    };
    let existing = match agents::create_named(&app, &caller, None, fill).await {
        Ok((view, true)) => return Ok(Either::Left(Reply(view.into()))),
        outcome => {
            AgentFields::discard_key(&app, &caller, stored).await?;
            outcome?.0
        }
    };
    let mut asked = existing.clone();
    fill(&mut asked);
    asked.config.layer.caveats.clone_from(&existing.config.layer.caveats);
    if let Some(key) = &body.key
        && provider_keys::has_key(&app, &caller, existing.config.credential, key).await?
    {
        asked.config.credential = existing.config.credential;
    }
    if asked != existing {
        let message = "an agent with this name has another configuration";
        return Err(Error::conflict("agent_exists", message).into());
    }
    Ok(Either::Right(Reply(existing.into())))
}

async fn list(
    State(app): State<App>,
    Auth(caller): Auth<Caller>,
    Query(paging): Query<Paging>,
) -> Result<Reply<List<Agent>>> {
    let shortened = |view: AgentView| Agent {
        prompt: view.config.clone().shortened().instructions.unwrap_or_default(),
        ..view.into()
    };
    Ok(Reply(agents::list(app.store(), &caller, &paging.request()?).await?.map(shortened).into()))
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
    unread: Unread,
    Json(body): Json<AgentFields>,
) -> Result<Reply<Agent>> {
    let config = agents::get(app.store(), &caller, id).await?.config;
    if body.runtime.as_deref().is_some_and(|asked| asked != runtime(&config)) {
        return Err(Error::invalid("runtime cannot change").into());
    }
    let provider = match &body.model {
        Some(model) => provider(runtime(&config), model)?,
        None => config
            .model
            .as_deref()
            .and_then(provider_of)
            .unwrap_or(leasehold_domain::credential::DEFAULT_PROVIDER),
    };
    let named = body.named_credential(&app, &caller, provider).await?;
    let stored = body.store_key(&app, &caller, provider).await?;
    let updated = agents::update(&app, &caller, id, |view| {
        body.apply(view, &unread);
        view.config.credential = stored.map(Some).or(named).unwrap_or(view.config.credential);
    })
    .await;
    AgentFields::discard_key(&app, &caller, stored.filter(|_| updated.is_err())).await?;
    Ok(Reply(updated?.into()))
}

async fn delete(
    State(app): State<App>,
    Auth(caller): Auth<Caller>,
    Path(id): Path<AgentId>,
) -> Result<NoContent> {
    agents::delete(&app, &caller, id).await?;
    Ok(NoContent)
}
