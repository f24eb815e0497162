use axum::extract::State;
use leasehold_domain::{
    Error,
    config::Layer,
    id::{ClaimId, SessionId},
    limits,
    session::{
        Input, MAX_CHILDREN, MAX_DEPTH, Metadata, Overrides, Parentage, Refusal, Texts, Work,
    },
};
use leasehold_engine::{Draft, Held, Plan, SessionView};
use leasehold_http::{
    App, Created, Reply, Result,
    extract::{Auth, Keyed, Path},
};
use leasehold_service::{harnesses, workers::WorkerRef};
use leasehold_store::{Child, keys};
use serde::Deserialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

use crate::{sessions::Session, worker::acting::Act};

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct NewSubagent {
    #[serde(deserialize_with = "super::claim_id")]
    claim_id: ClaimId,
    /// Unique among the session's subagents.
    name: String,
    #[serde(alias = "task")]
    prompt: String,
    untrusted_context: Option<Value>,
    /// A blueprint's id or name. It takes the place of the harness and the agent's configuration.
    blueprint_id: Option<String>,
    /// It must satisfy the blueprint's schema.
    #[schema(value_type = Option<Object>)]
    blueprint_config: Option<Metadata>,
}

pub async fn spawn(
    State(app): State<App>,
    Auth(worker): Auth<WorkerRef>,
    Path(parent): Path<SessionId>,
    Keyed(body, key): Keyed<NewSubagent>,
) -> Result<Created<Session>> {
    let workspace = worker.caller.workspace;
    let claim = body.claim_id;
    let name = body.name.clone();
    let act = Act::new(&app, &worker, parent, None);
    let Held { view, .. } = act.held(claim).await?;
    let agent = view.session.agent;
    let input = child_input(&app, view, body).await?;
    act.write(claim, Work::Adopt, None).await?;

    let parent_key = keys::session(workspace, parent);
    let name_key = keys::child(workspace, parent, &name);
    let plan = Plan::create(workspace, agent, &input).once(worker.caller.once(key));
    let plan = plan.reading(parent_key.raw()).reading(name_key.raw());
    let adopt = |draft: &mut Draft| {
        let stored = draft.fetched.get(&parent_key)?.ok_or(Refusal::NotHolder)?;
        stored.authorize(&worker.proof(claim), draft.now())?;
        if draft.fetched.has(&name_key) {
            let message = "the session already has a subagent with this name";
            return Err(Error::conflict("name_taken", message));
        }
        limits::range("the number of a session's subagents", draft.counted + 1, 1..=MAX_CHILDREN)?;
        let child = Child {
            workspace,
            parent,
            name: name.clone(),
            session: draft.session().id,
            created_at: draft.now(),
        };
        // Tied to the parent as it was read, so that a cancel cannot pass the child by.
        Ok(draft.transaction.require(&stored).create(&child).map(drop)?)
    };
    let plan = plan.counting(keys::children(workspace, parent));
    Ok(Reply(app.transact_and_show(plan, adopt).await?.into()))
}

/// The child has its parent's agent, revision, lane, harness, locale, tools, MCP servers,
/// repositories and fairness key, and what is left of its tokens.
async fn child_input(app: &App, parent: SessionView, new: NewSubagent) -> Result<Input> {
    let starts = parent.starts();
    let SessionView { session, input, .. } = parent;
    let blueprint_config = new.blueprint_config.map(Value::from);
    limits::name("name", &new.name)?;
    limits::size("blueprintConfig", limits::json_bytes(&blueprint_config), limits::METADATA_BYTES)?;
    let depth = input.parent.map_or(1, |grandparent| grandparent.depth + 1);
    if depth > MAX_DEPTH {
        let message = format!("subagents nest at most {MAX_DEPTH} deep");
        return Err(Error::conflict("too_deep", message).into());
    }
    let blueprint = match (new.blueprint_id, &blueprint_config) {
        (Some(named), config) => {
            let blueprint = harnesses::find(app.store(), session.workspace, &named, true).await?;
            let schema = blueprint.config_schema.filter(|_| !blueprint.archived);
            let schema = schema.ok_or_else(|| Error::not_found("blueprint"))?;
            harnesses::check_config(&schema, Some(config.as_ref().unwrap_or(&json!({}))))?;
            Some(blueprint.id)
        }
        (None, Some(_)) => return Err(Error::invalid("blueprintConfig needs a blueprintId").into()),
        (None, None) => None,
    };
    // Otherwise spawning would be a way round a tool that needs approval.
    let Layer { tools, mcp_servers, repositories, .. } = input.texts.layer;
    let layer = Layer { tools, mcp_servers, repositories, ..Layer::default() };
    let spawned_in = Some((session.lane, session.fence));
    Ok(Input {
        texts: Texts {
            prompt: Some(new.prompt),
            untrusted_context: new.untrusted_context,
            layer,
            ..Texts::default()
        },
        starts,
        initiator: input.initiator,
        local_owner: input.local_owner,
        harness: input.harness,
        restrictions: input.restrictions,
        overrides: Overrides { instructions: false, ..input.overrides },
        locale: input.locale,
        identity: input.identity,
        revision: Some(session.revision),
        limits: session.limits.left_after(&session.totals),
        timing: input.timing.for_child(),
        parent: Some(Parentage {
            session: session.id,
            name: new.name,
            depth,
            blueprint,
            blueprint_config,
            spawned_in,
        }),
        ..Input::default()
    })
}
