//! Events as the bus and webhooks carry them: CloudEvents 1.0, holding ids and no text.

use aws_sdk_eventbridge::types::PutEventsRequestEntry;
use futures::future::join_all;
use leasehold_domain::{
    Error, Result,
    id::{EventId, SessionId, WorkspaceId},
    session::{Fact, Seq},
    spending::{BudgetNotice, dollars},
    task::TaskNotice,
    time::Timestamp,
    webhook::{BUDGET_EXCEEDED, BUDGET_WARNING, REVIEW_OPENED, TASK_UPDATED},
};
use leasehold_store::{Logged, keys};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{Engine, unavailable};

/// The `source` of our events on the bus.
pub const EVENT_SOURCE: &str = "leasehold";
/// An event that only the stack itself acts on. Webhooks never hear of it.
const INTERNAL: &str = "leasehold.internal";
/// In `resources`, it says that the event has an outbox mark. The stack's own rule takes only these.
pub const OUTBOX_RESOURCE: &str = "leasehold:outbox";
const ENTRIES_PER_CALL: usize = 10;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Envelope {
    specversion: String,
    pub id: EventId,
    #[serde(rename = "type")]
    pub kind: String,
    source: String,
    pub time: Timestamp,
    datacontenttype: String,
    #[serde(rename = "workspaceid")]
    pub workspace: WorkspaceId,
    pub subject: String,
    data: Value,
    /// It has no outbox mark, and so needs no fan-out.
    #[serde(skip)]
    is_unmarked: bool,
}

impl Envelope {
    fn new(
        id: EventId,
        kind: String,
        workspace: WorkspaceId,
        subject: String,
        time: Timestamp,
        data: Value,
    ) -> Self {
        Self {
            specversion: "1.0".into(),
            id,
            kind,
            source: format!("/api/v1/workspaces/{workspace}"),
            time,
            datacontenttype: "application/json".into(),
            workspace,
            subject,
            data,
            is_unmarked: false,
        }
    }

    /// The place in a session's log that this event has, if it is a session's.
    pub fn position(&self) -> Option<(SessionId, Seq)> {
        let session: SessionId = self.subject.parse().ok()?;
        Some((session, session.seq_of(self.id)?))
    }

    pub(crate) fn unmarked(self) -> Self {
        Self { is_unmarked: true, ..self }
    }

    pub fn to_json(&self) -> String {
        json!(self).to_string()
    }
}

impl From<&Logged> for Envelope {
    fn from(logged: &Logged) -> Self {
        let Logged { workspace, session, agent, task, event, .. } = logged;
        let (kind, data) = match event.webhook_type().filter(|_| logged.audience.webhooks) {
            None => (INTERNAL.into(), json!({})),
            Some(kind) => {
                let mut resource = json!({ "type": "agent_session", "id": session, "workspaceId": workspace, "agentId": agent });
                if let Some(task) = task {
                    resource["taskId"] = json!(task);
                }
                let mut data =
                    json!({ "resource": resource, "status": event.status, "seq": event.seq });
                if let Fact::Activity { kind, .. } = event.fact {
                    data["activityType"] = json!(kind);
                }
                (kind, data)
            }
        };
        Self::new(session.event(event.seq), kind, *workspace, session.to_string(), event.at, data)
    }
}

impl From<&TaskNotice> for Envelope {
    fn from(TaskNotice { id, task, previous, session }: &TaskNotice) -> Self {
        let data = json!({
            "resource": { "type": "task", "id": task.id, "workspaceId": task.workspace },
            "status": task.status,
            "previousStatus": previous,
            "sessionId": session,
        });
        let kind = if previous.is_some() { TASK_UPDATED } else { REVIEW_OPENED };
        Self::new(*id, kind.into(), task.workspace, task.id.to_string(), task.updated_at, data)
    }
}

impl From<&BudgetNotice> for Envelope {
    fn from(&BudgetNotice { workspace, id, at, standing, spent_micros }: &BudgetNotice) -> Self {
        let (owner, subject) = match standing.agent {
            Some(agent) => ("agent", agent.to_string()),
            None => ("workspace", workspace.to_string()),
        };
        let data = json!({
            "resource": { "type": owner, "id": subject, "workspaceId": workspace },
            "budget": standing.budget,
            "percent": standing.percent,
            "spentUsd": dollars(spent_micros),
            "periodEndsAt": standing.until,
        });
        let kind = if standing.is_spent() { BUDGET_EXCEEDED } else { BUDGET_WARNING };
        Self::new(id, kind.into(), workspace, subject, at, data)
    }
}

impl Engine {
    /// After a failure the events have a mark, and the sweeper tries again.
    pub async fn publish(&self, events: &[Envelope]) {
        join_all(events.chunks(ENTRIES_PER_CALL).map(|batch| async {
            if let Err(error) = self.put_events(batch).await {
                tracing::warn!(%error, "could not publish events");
                join_all(batch.iter().filter(|it| it.is_unmarked).map(|it| self.mark(it))).await;
            }
        }))
        .await;
    }

    async fn put_events(&self, events: &[Envelope]) -> Result<()> {
        let entries = events.iter().map(|event| {
            PutEventsRequestEntry::builder()
                .event_bus_name(&self.settings.bus)
                .source(EVENT_SOURCE)
                .set_resources((!event.is_unmarked).then(|| vec![OUTBOX_RESOURCE.into()]))
                .detail_type(&event.kind)
                .detail(event.to_json())
                .build()
        });
        let request = self.bus().put_events().set_entries(Some(entries.collect()));
        match Box::pin(request.send()).await.map_err(unavailable)?.failed_entry_count {
            0 => Ok(()),
            failed => Err(Error::unavailable(format!("the bus refused {failed} of them"))),
        }
    }

    async fn mark(&self, event: &Envelope) {
        let Some((session, seq)) = event.position() else { return };
        let key = keys::event(event.workspace, session, seq);
        if let Err(error) = self.store.mark(&key, self.now()).await {
            tracing::warn!(%error, "an event that nothing was known to listen for is not published");
        }
    }
}
