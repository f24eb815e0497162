//! The session, as every route shows it.

use leasehold_domain::{
    config::{Capability, ListedFile, Locale, McpServers, Policy, Tool},
    github::PullRequest,
    id::*,
    repository::Named,
    session::{
        Body, ExecutionMode, Hold, Limits, Metadata, OpenCall, Phase, Seq, Status, Usage,
        YieldReason,
    },
    spending::{Tally, dollars},
    time::Timestamp,
};
use leasehold_engine::SessionView;
use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;

use super::changes::Changes;

/// In a list, long texts are shortened.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Session {
    session_id: SessionId,
    workspace_id: WorkspaceId,
    agent_id: AgentId,
    agent_revision: u32,
    status: Status,
    /// `dependencies`, `not_before`, `retry_backoff`, `agent_paused` or `concurrency_limit`. While
    /// it is queued, why its launcher has started no worker, such as `launcher_limit`.
    pending_reason: Option<&'static str>,

    prompt: Option<String>,
    trusted_instructions: Option<String>,
    untrusted_context: Option<Value>,
    execution_mode: ExecutionMode,
    local_owner_user_id: Option<UserId>,
    /// Null if a key created the session.
    initiating_user_id: Option<UserId>,
    task_id: Option<TaskId>,
    environment_id: Option<EnvironmentId>,
    #[schema(value_type = Option<Object>)]
    metadata: Option<Metadata>,
    conversation: bool,
    limits: Limits,
    retry_of: Option<SessionId>,

    title: Option<String>,
    tags: Vec<String>,
    harness_id: Option<HarnessId>,
    model_id: Option<ModelId>,
    agent_identity_id: Option<IdentityId>,
    locale: Option<Locale>,
    #[schema(value_type = Option<Object>)]
    hints: Option<Metadata>,
    /// These four are the session's own. A claim has them merged with the other layers.
    capabilities: Vec<Capability>,
    tools: Vec<Tool>,
    mcp_servers: McpServers,
    initial_files: Vec<ListedFile>,
    /// Null if it has its agent's.
    repositories: Option<Vec<Named>>,
    /// Since the checkout, as of the end of the last run. `GET .../diff` has the patch.
    changes: Option<Changes>,
    /// It is opened a moment after the first run that pushes changes.
    pull_request: Option<PullRequest>,
    parent_session_id: Option<SessionId>,
    subagent_name: Option<String>,
    /// The calls that the session is parked on.
    pending_tool_calls: Vec<PendingToolCall>,

    priority: u8,
    not_before: Option<Timestamp>,
    start_by: Option<Timestamp>,
    depends_on: Vec<SessionId>,
    concurrency_key: Option<String>,
    concurrency_limit: Option<u16>,
    fairness_key: Option<String>,
    fairness_weight: Option<f64>,
    max_run_seconds: Option<u32>,
    /// When the backoff after a retryable failure ends.
    retry_at: Option<Timestamp>,

    active_claim_id: Option<ClaimId>,
    worker_id: Option<WorkerId>,
    claim_phase: Option<Phase>,
    lease_expires_at: Option<Timestamp>,
    fence: u32,
    /// Attempts that the latest run has spent, on expired leases and retryable failures.
    attempts: u32,
    max_attempts: u32,
    last_run: Option<Run>,
    usage: Option<Usage>,
    /// The tokens of its runs that reported no cost, at the workspace's prices. It is not in `usage`.
    estimated_cost_usd: Option<f64>,
    /// The `seq` of the newest event.
    head: Seq,

    plan: Option<Value>,
    external_url: Option<String>,
    /// What the agent asked, while the session is `awaiting_input`.
    question: Option<String>,
    result: Option<Value>,
    /// What came with the result, each with a `type` and a `url`.
    artifacts: Vec<Value>,
    error_message: Option<String>,

    created_at: Timestamp,
    updated_at: Timestamp,
    started_at: Option<Timestamp>,
    finished_at: Option<Timestamp>,
    archived_at: Option<Timestamp>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Run {
    run_id: RunId,
    number: u32,
    /// The messages from this position of the log to `inputToSeq` are the run's input.
    input_from_seq: Option<Seq>,
    input_to_seq: Option<Seq>,
    /// Null until the run has ended.
    yield_reason: Option<YieldReason>,
    usage: Option<Usage>,
    started_at: Option<Timestamp>,
    ended_at: Option<Timestamp>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct PendingToolCall {
    tool_call_id: String,
    name: String,
    /// `client_side` wants a result, and `requires_approval` a decision.
    policy: Policy,
    /// Of the activity that has its arguments.
    seq: Seq,
}

impl PendingToolCall {
    fn of(call: &OpenCall) -> Option<Self> {
        let wait = call.wait.clone()?;
        Some(Self { policy: wait.policy(), tool_call_id: wait.id, name: wait.name, seq: call.seq })
    }
}

crate::shapes::list!(Sessions { sessions: Session });

impl From<SessionView> for Session {
    fn from(view: SessionView) -> Self {
        let (plan, result) = (view.plan(), view.result().and_then(Body::to_value));
        let (external_url, error_message) =
            (view.external_url().map(Into::into), view.error().map(Into::into));
        let (question, artifacts) = (view.question().map(Body::to_text), view.artifacts());
        let pull_request = view.pull_request();
        let SessionView { session, input, folder, .. } = view;
        let claim = session.claim.as_ref();
        Self {
            session_id: session.id,
            workspace_id: session.workspace,
            agent_id: session.agent,
            agent_revision: session.revision,
            status: session.status,
            pending_reason: session.pending_reason(),
            prompt: input.texts.prompt,
            trusted_instructions: input.texts.trusted_instructions,
            untrusted_context: input.texts.untrusted_context,
            execution_mode: session.mode(),
            local_owner_user_id: input.local_owner,
            initiating_user_id: input.initiator,
            task_id: session.task,
            environment_id: session.environment(),
            metadata: input.metadata,
            conversation: session.conversation,
            limits: session.limits,
            retry_of: input.retry_of,
            title: input.title,
            tags: input.tags,
            harness_id: input.harness,
            model_id: input.texts.layer.model_id,
            agent_identity_id: input.identity,
            locale: input.locale,
            hints: input.texts.layer.hints,
            capabilities: input.texts.layer.capabilities,
            tools: input.texts.layer.tools,
            mcp_servers: input.texts.layer.mcp_servers.hidden(),
            initial_files: input.texts.layer.files.iter().map(Into::into).collect(),
            repositories: input
                .texts
                .layer
                .repositories
                .map(|all| all.iter().map(Into::into).collect()),
            changes: folder.as_ref().and_then(Changes::of),
            pull_request,
            parent_session_id: session.parent,
            subagent_name: input.parent.map(|parent| parent.name),
            pending_tool_calls: session.calls.iter().filter_map(PendingToolCall::of).collect(),
            priority: session.scheduling.priority,
            not_before: input.timing.not_before,
            start_by: input.timing.start_by,
            depends_on: input.timing.depends_on,
            concurrency_key: input.timing.concurrency_key,
            concurrency_limit: session.scheduling.concurrency.map(|concurrency| concurrency.limit),
            fairness_weight: input
                .timing
                .fairness_weight
                .or(session.scheduling.fairness.and(Some(1.0))),
            fairness_key: input.timing.fairness_key,
            max_run_seconds: input.timing.max_run_seconds,
            retry_at: session
                .scheduling
                .retry_at
                .filter(|_| session.hold == Some(Hold::RetryBackoff)),
            active_claim_id: claim.map(|claim| claim.id),
            worker_id: claim.map(|claim| claim.worker),
            claim_phase: claim.map(|claim| claim.phase),
            lease_expires_at: claim.map(|claim| claim.expires_at),
            fence: session.fence,
            attempts: session.attempts,
            max_attempts: session.max_attempts,
            last_run: session.run.as_ref().map(|run| Run {
                run_id: session.id.run(run.number),
                number: run.number,
                input_from_seq: run.input.map(|(first, _)| first),
                input_to_seq: run.input.map(|(_, last)| last),
                yield_reason: run.end.map(|end| end.reason),
                usage: run.usage,
                started_at: run.started_at,
                ended_at: run.end.map(|end| end.at),
            }),
            usage: (session.totals.runs_reported > 0).then_some(session.totals.usage),
            estimated_cost_usd: Some(Tally::of(&session.totals).estimated_micros)
                .filter(|micros| *micros > 0)
                .map(dollars),
            head: session.head,
            plan,
            external_url,
            question,
            result,
            artifacts,
            error_message,
            created_at: session.created_at,
            updated_at: session.updated_at,
            started_at: session.started_at,
            finished_at: session.finished_at,
            archived_at: session.archived_at,
        }
    }
}
