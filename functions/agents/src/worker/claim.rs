use axum::extract::State;
use futures::join;
use leasehold_domain::{
    Error, ErrorKind,
    config::Resolved,
    id::{ClaimId, SessionId},
    session::{Bid, Command, DEFAULT_LEASE_SECONDS, Outcome, Phase, Refusal, Work, validate_lease},
    time::Timestamp,
    worker::{Serves, Worker},
};
use leasehold_engine::{Draft, Guard, SessionView, Taker};
use leasehold_http::{
    App, Either, NoContent, Reply, Result,
    extract::{Auth, Keyed, Path},
    fits,
};
use leasehold_service::{resolve, workers::WorkerRef};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    sessions::Session,
    worker::{acting::Act, waiting::Waiter},
};

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct NewClaim {
    /// The default is 900.
    #[schema(minimum = 1, maximum = 43_200)]
    lease_seconds: Option<u32>,
    /// In a session that is no conversation, a message that comes in mid-run then gets a run of its
    /// own. Otherwise it is left for this worker to read in the log.
    follow_up: Option<bool>,
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct NextClaim {
    #[schema(minimum = 1, maximum = 43_200)]
    lease_seconds: Option<u32>,
    /// How long to wait if nothing is claimable.
    #[schema(maximum = 20)]
    wait_seconds: Option<u64>,
    /// As in a claim of a named session.
    follow_up: Option<bool>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Claim {
    claim_id: ClaimId,
    /// Rises with every claim of the session. Pass it to systems that must refuse a stale worker.
    fence: u32,
    lease_seconds: u32,
    lease_expires_at: Timestamp,
    /// How long the worker may run with no further contact.
    valid_for_seconds: u64,
    /// Whether the run counts against a budget. If so, report usage as it comes.
    under_budget: bool,
    session: Session,
    agent: PinnedAgent,
    /// Every layer of configuration, merged. `POST .../files` gives the files' contents.
    config: Option<Resolved>,
}

/// The revision of the agent that the session began with.
#[derive(Serialize, ToSchema)]
struct PinnedAgent {
    revision: u32,
    instructions: Option<String>,
    model: Option<String>,
}

impl Claim {
    async fn new(app: &App, worker: &WorkerRef, view: SessionView) -> Result<Reply<Self>> {
        let id = view.session.claim.as_ref().map(|claim| claim.id);
        let id = id.ok_or_else(|| Error::internal("a claimed session has no claim"))?;
        let act = Act::new(app, worker, view.session.id, None);
        let under_budget = view.has_budget;
        // A repeat gets the same claim as it now stands, or the reason that it has died.
        let view = if view.replayed { act.held(id).await?.view } else { view };
        let mut view = resolve::resolved(app, view).await?;
        let claim = view.session.claim.clone().ok_or(Refusal::NotHolder)?;
        let model = view.model().map(Into::into);
        let instructions = view.config.take().and_then(|config| config.instructions);
        let reply = Self {
            claim_id: claim.id,
            fence: view.session.fence,
            lease_seconds: claim.lease_seconds,
            lease_expires_at: claim.expires_at,
            valid_for_seconds: claim.valid_for_seconds(view.as_of),
            under_budget,
            agent: PinnedAgent { revision: view.session.revision, instructions, model },
            config: view.resolved.take(),
            session: view.into(),
        };
        if fits(&serde_json::to_vec(&reply).map_err(Error::internal)?) {
            return Ok(Reply(reply));
        }
        let error = "the session's texts are too large to send to a worker, once escaped";
        let failure = Outcome::Failure { error: error.into(), retryable: false };
        act.write(id, Work::End(failure), None).await?;
        Err(Error::new(ErrorKind::Unprocessable, "reply_too_large", error).into())
    }
}

fn bid(app: &App, worker: &Worker, lease_seconds: Option<u32>, follow_up: Option<bool>) -> Bid {
    let by =
        worker.claimant(app.settings.engine.worker_silence_seconds, follow_up.unwrap_or(false));
    let lease_seconds = lease_seconds.unwrap_or(DEFAULT_LEASE_SECONDS);
    Bid::new(ClaimId::generate(), by, lease_seconds, Phase::Running)
}

pub async fn named(
    State(app): State<App>,
    Auth(worker): Auth<WorkerRef>,
    Path(session): Path<SessionId>,
    Keyed(body, key): Keyed<NewClaim>,
) -> Result<Reply<Claim>> {
    validate_lease(body.lease_seconds)?;
    let act = Act::new(&app, &worker, session, key);
    let claim = |draft: &mut Draft| {
        let bid = bid(&app, act.worker_in(draft)?, body.lease_seconds, body.follow_up);
        draft.run(&Command::Claim(bid))
    };
    let view = act.done(app.transact_and_show(act.plan().with_config(), claim).await).await?;
    Claim::new(&app, &worker, view).await
}

/// Claims the head of the worker's lane.
pub async fn next(
    State(app): State<App>,
    Auth(as_worker): Auth<WorkerRef>,
    Keyed(body, key): Keyed<NextClaim>,
) -> Result<Either<Reply<Claim>, NoContent>> {
    validate_lease(body.lease_seconds)?;
    let wait = super::wait(body.wait_seconds)?;
    let workspace = as_worker.caller.workspace;
    let once = as_worker.caller.once(key);
    let waiter = Waiter(&as_worker);
    let wanted = waiter.keys().into_iter().chain(once.map(|once| once.key().raw())).collect();
    let (fetched, head) =
        join!(app.store().fetch(wanted), app.head_for(workspace, as_worker.worker));
    let fetched = fetched?;
    let worker = as_worker.verify(&fetched)?;
    let taken = match app.replay(once, &fetched).await? {
        Some(first) => Some(app.view(&first, false).await?),
        None => {
            waiter.check(&fetched)?;
            let bid = bid(&app, &worker, body.lease_seconds, body.follow_up);
            let taker = Taker { workspace, bid, once, guard: Some(&waiter) };
            join!(app.take_or_wait(&taker, head, wait), app.note_alive(&worker)).0?
        }
    };
    let Some(view) = taken else { return Ok(Either::Right(NoContent)) };
    // A worker of an environment goes on under the session's agent.
    let on_session = WorkerRef { under: Serves::Agent(view.session.agent), ..as_worker.clone() };
    Claim::new(&app, &on_session, view).await.map(Either::Left)
}
