use axum::extract::State;
use leasehold_domain::{
    config::Resolved,
    id::{ClaimId, SessionId},
    limits,
    session::{ActivityKind, BATCH_ACTIVITIES, Batch, Body, Event, Fact, Usage, Work},
};
use leasehold_engine::Applied;
use leasehold_http::{
    App, Reply, Result,
    extract::{Auth, Json, Path},
};
use leasehold_service::{resolve, workers::WorkerRef};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use crate::worker::{acting::Act, renew::Lease};

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ActivityBatch {
    #[serde(deserialize_with = "super::claim_id")]
    claim_id: ClaimId,
    /// 1 for a claim's first batch, and one more for each that follows. A repeat adds nothing.
    #[schema(minimum = 1)]
    number: u32,
    /// All are logged, in this order, or none is.
    #[schema(min_items = 1, max_items = 100)]
    activities: Vec<BatchedActivity>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct BatchedActivity {
    #[serde(rename = "type")]
    kind: ActivityKind,
    message: Option<String>,
    data: Option<Value>,
    usage: Option<Usage>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct LoggedBatch {
    /// How many activities this request added. It is 0 for a repeat.
    logged: usize,
    /// A batch renews the claim.
    #[serde(flatten)]
    lease: Lease,
}

impl BatchedActivity {
    fn tool(&self) -> Option<&str> {
        self.data.as_ref().filter(|_| self.kind == ActivityKind::ToolCall)?.get("name")?.as_str()
    }

    fn into_work(self, config: Option<&Resolved>) -> (Work, Option<Usage>) {
        let policy = config.zip(self.tool()).map(|(config, tool)| config.policy_of(tool));
        let said = Body { text: self.message, data: self.data };
        let work = match self.kind {
            ActivityKind::ToolCall => Work::Call(said, policy.unwrap_or_default()),
            kind => Work::Report(kind, said),
        };
        (work, self.usage)
    }
}

pub async fn report(
    State(app): State<App>,
    Auth(worker): Auth<WorkerRef>,
    Path(session): Path<SessionId>,
    Json(body): Json<ActivityBatch>,
) -> Result<Reply<LoggedBatch>> {
    limits::range("the number of activities", body.activities.len(), 1..=BATCH_ACTIVITIES)?;
    let config = match body.activities.iter().any(|it| it.tool().is_some()) {
        true => Some(resolve::of_session(&app, &worker.target(session)).await?),
        false => None,
    };
    let activities = body.activities.into_iter().map(|it| it.into_work(config.as_ref())).collect();
    let batch = Work::Batch(Batch { number: body.number, activities });
    let act = Act::new(&app, &worker, session, None);
    let Applied { session, events, .. } = act.report(body.claim_id, batch, None).await?;
    let is_own = |event: &&Event| matches!(event.fact, Fact::Activity { worker: Some(_), .. });
    Ok(Reply(LoggedBatch {
        logged: events.iter().filter(is_own).count(),
        lease: Lease::of(session)?,
    }))
}
