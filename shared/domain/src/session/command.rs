//! What can be asked of a session, and what the rules must be told.

use serde_json::Value;

use super::{
    ActivityKind, Batch, Body, Claimant, Dependencies, LEASE_SECONDS, MAX_OPEN_CALLS, Phase, Seq,
    Settlement, Status, Usage,
};
use crate::{
    agent::{Agent, AgentState},
    config::{Policy, Restriction},
    folder,
    github::PullStep,
    id::{ClaimId, SessionId, UserId, WorkerId},
    launch,
    limits::{self, Invalid},
    session::{Hold, Holder, Step},
    spending::Pricing,
    time::Timestamp,
    workspace::Workspace,
};

#[derive(Debug, Clone, PartialEq)]
pub enum Command {
    /// Applies whatever time and the world have changed. Every other command does that first.
    Check,
    Claim(Bid),
    /// A write under the claim, with what has been used since the last.
    Write(Holder, Work, Option<Usage>),
    /// Takes the claim from this worker, if it holds it.
    Withdraw(WorkerId),
    /// A `best_effort` message is taken even if only a holder that reads the log would find it.
    Message {
        body: Body,
        author: Option<UserId>,
        best_effort: bool,
    },
    /// A message that leaves parked calls as they are, and waits for a run of its own.
    Aside {
        body: Body,
        author: Option<UserId>,
    },
    /// Logs that these fields of a request have no effect.
    Warn(Vec<String>),
    /// From its next claim on, it waits until its workers enforce this.
    Restrict(Restriction),
    /// Sets or lifts the limit on its cost, in cents.
    Budget(Option<u64>),
    /// Answers tool calls that the session is parked on.
    Settle(Vec<Settlement>),
    /// What an outside model loop, or its user, does.
    Turn(Step),
    /// Ends the run, giving its holder time to drain unless forced.
    Stop {
        force: bool,
    },
    /// Ends the session and its claim at once.
    Cancel,
    Retry,
    Archive,
    Delete,
    ChildEnded {
        session: SessionId,
        name: String,
        status: Status,
        body: Body,
    },
    /// A subagent has used this much more. Its cost falls if a lower one replaces an estimate.
    ChildSpent {
        tokens: u64,
        micros: i64,
    },
    /// From now on every event is published, not only those that webhooks hear of.
    Follow,
    /// Another session is about to depend on it, and must hear of its end.
    Await,
    /// What its launcher has done. With no report, that has no more to do with it.
    Launch(Option<launch::Report>, Body),
    /// What has become of its pull request.
    PullRequest(PullStep, Body),
    /// Fails the run, since no worker can be started for it.
    Abandon(String),
}

/// A worker's bid for the claim.
#[derive(Debug, Clone, PartialEq)]
pub struct Bid {
    pub id: ClaimId,
    pub by: Claimant,
    pub lease_seconds: u32,
    pub phase: Phase,
    /// It takes up an offer that has lapsed, and so is no new delivery.
    pub late: bool,
}

impl Bid {
    pub fn new(id: ClaimId, by: Claimant, lease_seconds: u32, phase: Phase) -> Self {
        Self { id, by, lease_seconds, phase, late: false }
    }
}

/// What the holder does.
#[derive(Debug, Clone, PartialEq)]
pub enum Work {
    /// Takes up an offer, under a lease of this many seconds.
    Start(u32),
    /// Extends the lease, by its own length unless one is given.
    Renew(Option<u32>),
    /// Sets the lease to just this length, and stamps the delivery.
    Beat(u32),
    Enter(Phase),
    Report(ActivityKind, Body),
    Annotate {
        plan: Option<Value>,
        external_url: Option<String>,
    },
    /// A tool call. Unless its policy is `auto`, it parks the session.
    Call(Body, Policy),
    Batch(Batch),
    /// Gives the result ahead of the run's end.
    Summarize(Body),
    /// The messages up to this one have reached the agent, and need no run of their own.
    Acknowledge(Seq),
    /// The run's messages from this one on could not be given to it.
    PutOff(Seq),
    /// The holder only runs an outside loop's tools.
    Attend,
    /// The holder has only its credential to show, so that may answer its calls.
    Vouch,
    /// The result of an outside loop's tool call.
    Answer(Seq, Body),
    /// The agent has had its say. The run ends when the holder lets go.
    Rest,
    /// The holder will see to the session's repositories, setup and checkpoints.
    OpenFolder,
    /// Logs what [`Folder::record`](folder::Folder::record) has taken.
    Folder(folder::Step, Body),
    /// The holder is about to spawn a subagent.
    Adopt,
    /// Moves the claim to another worker of the lane, under a new id and fence. It `restarted` if
    /// that is the same process under a new name.
    Pass {
        id: ClaimId,
        to: Claimant,
        restarted: bool,
    },
    /// The holder is leaving. Unless it says more in time, that is a result, or a failure.
    Drain {
        failed: bool,
    },
    End(Outcome),
}

/// How a claim's work came out.
#[derive(Debug, Clone, PartialEq)]
pub enum Outcome {
    Result(Option<Body>),
    /// A message carries the session on. With no body, the last question stands.
    Question(Option<Body>),
    Failure {
        error: String,
        retryable: bool,
    },
    Stopped,
    /// Another worker is to do it. A holder that says why is unfit for this work.
    HandedBack(Option<String>),
}

/// What the rules need to know beyond the session itself.
#[derive(Debug, Clone, Copy)]
pub struct World {
    pub now: Timestamp,
    pub agent: AgentState,
    pub sandbox_required: bool,
    pub enforces_restrictions: bool,
    pub environment_deleted: bool,
    pub parent_cancelled: bool,
    /// The holder's latest heartbeat or renewal of any claim. Needed once a claim looks silent.
    pub holder_seen: Option<Timestamp>,
    pub dependencies: Dependencies,
    /// Whether the session's concurrency key has room for it.
    pub slot_free: bool,
    /// Whether its agent or its workspace has a budget.
    pub has_budget: bool,
    /// Set if one of those is spent.
    pub budget_hold: Option<Hold>,
    pub pricing: Pricing,
    /// From 0 to 1.
    pub jitter: f64,
}

impl World {
    /// A world in which nothing but `agent` can hold a session back.
    pub fn new(now: Timestamp, agent: Option<&Agent>, jitter: f64) -> Self {
        Self {
            now,
            agent: agent.map_or(AgentState::Deleted, Agent::state),
            sandbox_required: agent.is_some_and(|agent| agent.require_sandbox),
            enforces_restrictions: agent.is_some_and(|agent| agent.enforces_restrictions),
            environment_deleted: false,
            parent_cancelled: false,
            holder_seen: None,
            dependencies: Dependencies::Met,
            slot_free: true,
            has_budget: false,
            budget_hold: None,
            pricing: Pricing::Unpriced,
            jitter,
        }
    }

    /// The same, under the workspace's budgets and prices.
    pub fn within(self, workspace: Option<&Workspace>, agent: Option<&Agent>) -> Self {
        let Some(workspace) = workspace else { return self };
        Self {
            has_budget: workspace.has_budget(agent),
            budget_hold: workspace.hold(agent, self.now),
            pricing: workspace.prices.at_first_sight(),
            ..self
        }
    }
}

impl Command {
    pub fn message(body: Body, author: Option<UserId>) -> Self {
        Self::Message { body, author, best_effort: false }
    }

    pub fn validate(&self) -> Result<(), Invalid> {
        match self {
            Self::Claim(bid) => validate_lease(Some(bid.lease_seconds)),
            Self::Write(_, work, usage) => {
                usage.iter().try_for_each(Usage::validate).and_then(|()| work.validate())
            }
            Self::Settle(all) => {
                limits::range("the number of results", all.len(), 1..=MAX_OPEN_CALLS)?;
                all.iter().try_for_each(|each| each.body("").validate("a tool's result"))
            }
            Self::Turn(step) => step.body().map_or(Ok(()), |body| body.validate("an event")),
            Self::Message { body, .. } | Self::Aside { body, .. } => {
                if body.data.is_none() {
                    limits::not_blank("text", body.text.as_deref().unwrap_or_default())?;
                }
                body.validate("text")
            }
            _ => Ok(()),
        }
    }
}

impl Work {
    /// Whether it has usage inside it, as a batch can.
    pub fn has_usage(&self) -> bool {
        matches!(self, Self::Batch(batch) if batch.activities.iter().any(|(_, usage)| usage.is_some()))
    }

    pub fn validate(&self) -> Result<(), Invalid> {
        match self {
            Self::Renew(seconds) => validate_lease(*seconds),
            Self::Annotate { plan, external_url } => {
                limits::size(
                    "plan",
                    plan.as_ref().map_or(0, super::value_bytes),
                    limits::BODY_BYTES,
                )?;
                external_url
                    .iter()
                    .try_for_each(|url| limits::web_url("externalUrl", url).map(drop))
            }
            Self::Report(kind, body) => {
                let url = body.field("externalUrl");
                if let Some(url) = url.filter(|_| *kind == ActivityKind::ExternalUrlUpdated) {
                    limits::web_url("data.externalUrl", url.as_str().unwrap_or_default())?;
                }
                body.validate("message and data together")
            }
            Self::Call(body, policy) => {
                let id =
                    body.field("id").and_then(Value::as_str).filter(|_| *policy != Policy::Auto);
                limits::size("data.id", id.map_or(0, str::len), 128)?;
                body.validate("message and data together")
            }
            Self::Batch(batch) => batch.validate(),
            Self::Summarize(body) => body.validate("summary"),
            Self::Answer(_, body) => body.validate("an event"),
            Self::End(Outcome::Result(Some(body)) | Outcome::Question(Some(body))) => {
                body.validate("result")
            }
            Self::End(Outcome::Failure { error, .. }) => {
                limits::not_blank("errorMessage", error)?;
                limits::size("errorMessage", error.len(), limits::BODY_BYTES)
            }
            Self::End(Outcome::HandedBack(Some(why))) => {
                limits::size("reason", why.len(), limits::METADATA_BYTES)
            }
            _ => Ok(()),
        }
    }
}

pub fn validate_lease(seconds: Option<u32>) -> Result<(), Invalid> {
    seconds
        .map_or(Ok(()), |seconds| limits::range("leaseSeconds", seconds, LEASE_SECONDS).map(drop))
}

impl Outcome {
    /// How a holder that says no more than "stop" has left its work.
    pub fn of_leaving(failed: bool) -> Self {
        let error = "the worker stopped without finishing its work".into();
        if failed { Self::Failure { error, retryable: true } } else { Self::Result(None) }
    }
}
