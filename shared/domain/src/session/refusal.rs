//! How the rules say no.

use super::{ClaimEnd, Hold, Status};
use crate::limits::Invalid;

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum Refusal {
    #[error(transparent)]
    Invalid(#[from] Invalid),
    #[error("the session already has a live claim")]
    AlreadyClaimed,
    #[error("the session is {0} and cannot be claimed")]
    NotClaimable(Status),
    #[error("the session is pending ({}) and cannot be claimed yet", .0.reason())]
    Held(Hold),
    #[error("the worker's agent, execution mode or environment does not match the session's")]
    WrongLane,
    #[error("this agent takes only sandboxed workers")]
    SandboxRequired,
    #[error("the claim {}", match .0 {
        ClaimEnd::Expired => "has expired",
        ClaimEnd::Replaced => "was replaced by another",
        ClaimEnd::Cancelled => "was cancelled",
        ClaimEnd::Released => "was released",
        ClaimEnd::Finished => "ended with its run",
    })]
    ClaimEnded(ClaimEnd),
    #[error("claimId is not a claim that this worker holds on this session")]
    NotHolder,
    #[error("the session has finished as {0}")]
    Finished(Status),
    #[error("the session is archived")]
    Archived,
    #[error("the session is {0}; only a stale, failed or cancelled one can be retried")]
    NotRetryable(Status),
    #[error("this work id is from an earlier delivery, or one made to another worker")]
    Superseded,
    #[error(
        "the run has changed hands, so the key alone does not show who is asking: send the worker's id"
    )]
    Anonymous,
    #[error("the session is running, and would have no later run to give a message to")]
    Unheard,
    #[error("the work item is {0}")]
    WrongItemState(&'static str),
    #[error("expected_last_heartbeat is not the item's last heartbeat")]
    StaleHeartbeat,
    #[error("only a session made for an outside model loop takes the agent's events from a caller")]
    NotDriven,
    #[error("the session already has {} unanswered tool calls", super::MAX_OPEN_CALLS)]
    TooManyCalls,
    #[error("the session's log has reached its limit of {} events", super::MAX_EVENTS)]
    LogFull,
    #[error("this is neither the claim's next batch, which is number {0}, nor a repeat")]
    BatchOutOfOrder(u32),
    #[error("illegal transition from {0} to {1}")]
    IllegalTransition(&'static str, &'static str),
    #[error("another worker holds this session")]
    HeldByAnother,
    #[error("the session is not waiting for tool results or an approval")]
    NotWaiting,
    #[error("the session is not waiting for such an answer to tool call {0:?}")]
    UnknownCall(String),
    #[error("the session began at another commit, and every holder starts from that")]
    OtherBase,
}

impl Refusal {
    /// A stable name for programs to branch on.
    pub fn reason(&self) -> &'static str {
        match self {
            Self::Invalid(_) => "invalid_request",
            Self::AlreadyClaimed => "already_claimed",
            Self::NotClaimable(_) => "not_claimable",
            Self::Held(_) => "session_pending",
            Self::WrongLane => "worker_not_eligible",
            Self::SandboxRequired => "sandbox_required",
            Self::ClaimEnded(ClaimEnd::Expired) => "claim_expired",
            Self::ClaimEnded(ClaimEnd::Replaced) => "claim_replaced",
            Self::ClaimEnded(ClaimEnd::Cancelled) => "claim_cancelled",
            Self::ClaimEnded(ClaimEnd::Released) => "claim_released",
            Self::ClaimEnded(ClaimEnd::Finished) => "claim_finished",
            Self::NotHolder => "claim_not_held",
            Self::Finished(_) => "session_finished",
            Self::Archived => "session_archived",
            Self::NotRetryable(_) => "not_retryable",
            Self::Superseded => "work_superseded",
            Self::Anonymous => "worker_id_required",
            Self::Unheard => "session_busy",
            Self::WrongItemState(_) => "invalid_work_state",
            Self::StaleHeartbeat => "heartbeat_precondition_failed",
            Self::NotDriven => "session_not_driven",
            Self::LogFull => "too_many_events",
            Self::BatchOutOfOrder(_) => "batch_out_of_order",
            Self::TooManyCalls => "too_many_tool_calls",
            Self::IllegalTransition(..) => "illegal_transition",
            Self::HeldByAnother => "held_by_another_worker",
            Self::NotWaiting => "not_waiting_for_tools",
            Self::UnknownCall(_) => "unknown_tool_call",
            Self::OtherBase => "other_base",
        }
    }
}
