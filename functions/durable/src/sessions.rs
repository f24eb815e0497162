use axum::extract::State;
use leasehold_auth::Caller;
use leasehold_domain::{
    Error, Missing,
    dialect::{durable::Status, durable_events},
    id::{AgentId, CredentialId, SessionId},
    if_found,
    session::{self, Command, Metadata, Seq, Target},
    time::Timestamp,
};
use leasehold_engine::{SessionView, credential_for};
use leasehold_http::{
    App, Function, NoContent, Reply, Result,
    extract::{Auth, Query, page},
};
use leasehold_service::sessions;
use leasehold_store::{Idempotency, Page, keys::Selection};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::{IntoParams, ToSchema};

use crate::{
    agents::{prompt_hash, runtime},
    shapes::{Limits, List},
    turns::Turn,
};

pub fn routes(function: Function) -> Function {
    function
        .at("/v3")
        .get("/sessions", list, "List sessions")
        .at(crate::SESSION)
        .get("", get, "Get a session")
        .delete("", delete, "Delete a session and its log")
        .post("/cancel", cancel, "Ask the turn to stop")
        .post("/archive", archive, "Archive a session")
}

#[derive(Serialize, ToSchema)]
pub struct Session {
    id: SessionId,
    status: Status,
    head: Seq,
    /// The last event that a turn was given.
    input_cursor: Seq,
    agent_id: AgentId,
    credential_id: Option<CredentialId>,
    agent_snapshot: Snapshot,
    last_turn: Option<Turn>,
    /// Empty until a turn has reported some.
    #[schema(value_type = Object)]
    usage: Value,
    limits: Limits,
    #[schema(value_type = Option<Object>)]
    metadata: Option<Metadata>,
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,
    /// Answer each with `POST .../approvals`.
    pending_approvals: Vec<PendingApproval>,
    created_at: Timestamp,
}

#[derive(Serialize, ToSchema)]
pub struct PendingApproval {
    tool_call_id: String,
    tool: String,
}

impl PendingApproval {
    pub fn all(session: &session::Session) -> Vec<Self> {
        session
            .approvals()
            .map(|wait| Self { tool_call_id: wait.id.clone(), tool: wait.name.clone() })
            .collect()
    }
}

#[derive(Serialize, ToSchema)]
struct Snapshot {
    prompt_hash: String,
    model: Option<String>,
    runtime: String,
    revision: u32,
}

impl Session {
    pub async fn of(app: &App, view: SessionView) -> Result<Self> {
        Ok(Self::all(app, vec![view])
            .await?
            .pop()
            .ok_or_else(|| Error::not_found(Missing::Session))?)
    }

    async fn all(app: &App, mut views: Vec<SessionView>) -> Result<Vec<Self>> {
        app.add_configs(&mut views).await?;
        let mut shown = Vec::new();
        // Most of a page shares its agent and model, and so its credential.
        let mut credentials = std::collections::HashMap::new();
        for view in views {
            let (session, config) = (&view.session, view.config.clone().unwrap_or_default());
            let source = (config.credential, view.model().map(str::to_owned));
            if !credentials.contains_key(&source) {
                let credential =
                    credential_for(app.store(), session.workspace, &config, view.model()).await?;
                credentials.insert(source.clone(), credential.map(|credential| credential.id));
            }
            let given = session.run.as_ref().and_then(|run| run.input).map(|(_, last)| last);
            shown.push(Self {
                id: session.id,
                status: Status::of(session),
                head: session.head,
                input_cursor: given.or(session.unread.map(|first| first - 1)).unwrap_or(0),
                agent_id: session.agent,
                credential_id: credentials.get(&source).copied().flatten(),
                agent_snapshot: Snapshot {
                    prompt_hash: prompt_hash(&config),
                    model: source.1,
                    runtime: runtime(&config).into(),
                    revision: session.revision,
                },
                last_turn: session.run.as_ref().map(|run| Turn::new(session, run, view.error())),
                usage: usage(&session.totals),
                limits: session.limits.into(),
                pending_approvals: PendingApproval::all(session),
                created_at: session.created_at,
                metadata: view.input.metadata,
                key: view.input.key,
            });
        }
        Ok(shown)
    }
}

fn usage(totals: &session::Totals) -> Value {
    if totals.runs_reported == 0 {
        return json!({});
    }
    let (mut usage, unreported) = (
        durable_events::usage(&totals.usage),
        totals.runs_started.saturating_sub(totals.runs_reported),
    );
    usage["active_seconds"] = json!(totals.active_ms as f64 / 1000.0);
    usage["reported_turns"] = json!(totals.runs_reported);
    usage["unreported_turns"] = json!(unreported);
    usage["complete"] = json!(unreported == 0);
    usage
}

#[derive(Deserialize, IntoParams)]
struct Filter {
    agent: Option<AgentId>,
    #[param(inline)]
    status: Option<Status>,
    key: Option<String>,
    /// Created after this time.
    after: Option<Timestamp>,
    before: Option<Timestamp>,
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<usize>,
    cursor: Option<String>,
}

async fn list(
    State(app): State<App>,
    Auth(caller): Auth<Caller>,
    Query(filter): Query<Filter>,
) -> Result<Reply<List<Session>>> {
    let Filter { agent, status, key, after, before, limit, cursor } = filter;
    let keep = |SessionView { session, .. }: &SessionView| {
        agent.is_none_or(|agent| agent == session.agent)
            && status.is_none_or(|status| status == Status::of(session))
            && after.is_none_or(|after| session.created_at > after)
            && before.is_none_or(|before| session.created_at < before)
    };
    let selection = Selection { agent, status: status.and_then(Status::indexed) };
    let Page { items, next } = match key {
        Some(key) => Page {
            items: Vec::from_iter(with_key(&app, &caller, &key).await?.filter(keep)),
            next: None,
        },
        None => {
            sessions::sessions_where(&app, &caller, selection, &page(limit, cursor)?, &keep).await?
        }
    };
    Ok(Reply(Page { items: Session::all(&app, items).await?, next }.into()))
}

/// The session that was created with this key, or else the tracker's thread of that name.
async fn with_key(
    app: &App,
    caller: &Caller,
    key: &str,
) -> leasehold_domain::Result<Option<SessionView>> {
    for key in [Idempotency::of_session_key(key, ""), Idempotency::of_thread(key)] {
        if let Some((id, _)) = app.session_made(key.scoped(Some(caller.workspace), "")).await? {
            return if_found(app.session(&caller.target(None, id)).await);
        }
    }
    Ok(None)
}

async fn get(
    State(app): State<App>,
    Auth((_, target)): Auth<(Caller, Target)>,
) -> Result<Reply<Session>> {
    Session::of(&app, app.session(&target).await?).await.map(Reply)
}

async fn cancel(
    State(app): State<App>,
    Auth((_, target)): Auth<(Caller, Target)>,
) -> Result<Reply<Session>> {
    let view = app.command(&target, &Command::Stop { force: false }, None).await?;
    Session::of(&app, view).await.map(Reply)
}

async fn archive(
    State(app): State<App>,
    Auth((_, target)): Auth<(Caller, Target)>,
) -> Result<Reply<Session>> {
    Session::of(&app, app.command(&target, &Command::Archive, None).await?).await.map(Reply)
}

async fn delete(
    State(app): State<App>,
    Auth((_, target)): Auth<(Caller, Target)>,
) -> Result<NoContent> {
    app.delete_session(&target).await?;
    Ok(NoContent)
}
