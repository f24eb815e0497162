//! Ringing workers, through API Gateway's WebSocket API. A ring is only a hint, so a failure is
//! logged and nothing more: the worker's next poll or renewal tells it the same.

use aws_sdk_apigatewaymanagement::{Client, config::SharedHttpClient, primitives::Blob};
use aws_smithy_types::{retry::RetryConfig, timeout::TimeoutConfig};
use futures::{StreamExt, future::join_all, stream};
use leasehold_domain::{
    Result,
    doorbell::{ANSWER_WITHIN, Bell, Hint, Idler, rung_in},
    id::{Digest, SessionId, WorkerId, WorkspaceId},
    session::Session,
};
use leasehold_store::{PageRequest, Record, Stored, keys};
use rand::seq::SliceRandom;
use tokio::time::{Duration, Instant};

use crate::{Engine, Job, unavailable};

/// A request waits for its rings, so they get little time.
const PATIENCE: Duration = Duration::from_secs(1);
/// Racing requests pick among this many idle workers, which is one read unit.
const PICKED_AMONG: usize = 8;

#[derive(Debug, Clone)]
pub struct DoorbellSettings {
    /// Where workers connect. The same address, over HTTP, takes what is posted to them.
    pub url: String,
    /// In place of the client that the other services share.
    pub http: Option<SharedHttpClient>,
}

fn note(what: &str, outcome: Result<()>) {
    if let Err(error) = outcome {
        tracing::warn!(%error, "could not {what}");
    }
}

impl Engine {
    fn gateway(&self) -> Option<&Client> {
        let DoorbellSettings { url, http } = self.settings.doorbell.as_ref()?;
        Some(self.gateway.get_or_init(|| {
            let mut config = aws_sdk_apigatewaymanagement::config::Builder::from(&self.aws)
                .endpoint_url(url.replacen("ws", "http", 1))
                .retry_config(RetryConfig::disabled())
                .timeout_config(TimeoutConfig::builder().operation_timeout(PATIENCE).build());
            config.set_http_client(http.clone().or(self.aws.http_client()));
            Client::from_conf(config.build())
        }))
    }

    /// False if the connection has closed.
    async fn post(&self, bell: &Bell, hint: Hint) -> Result<bool> {
        let Some(gateway) = self.gateway().filter(|_| self.now() < bell.until) else {
            return Ok(false);
        };
        let data = Blob::new(serde_json::json!(hint).to_string());
        let request = gateway.post_to_connection().connection_id(&bell.connection).data(data);
        match Box::pin(request.send()).await {
            Ok(_) => Ok(true),
            Err(error) if error.as_service_error().is_some_and(|it| it.is_gone_exception()) => {
                Ok(false)
            }
            Err(error) => Err(unavailable(error)),
        }
    }

    pub(crate) async fn ring_holder(&self, session: &Session, worker: WorkerId) {
        let ring = async {
            if self.settings.doorbell.is_some()
                && let Some(bell) = self.store.value(&keys::bell(session.workspace, worker)).await?
            {
                self.post(&bell, Hint::Session { session_id: session.id }).await?;
            }
            Ok(())
        };
        note("ring a session's holder", ring.await);
    }

    /// Rings idle workers for a claimable session, and sets a timer to see whether one came.
    pub(crate) async fn ring_idlers(&self, session: &Session, round: u8) {
        if self.settings.doorbell.is_none() || rung_in(round) == 0 {
            return;
        }
        match self.ring_some(session, rung_in(round)).await {
            // A worker looks for work before it waits.
            Ok(false) => return,
            Ok(true) => {}
            Err(error) => tracing::warn!(%error, "could not ring an idle worker"),
        }
        let Session { workspace, id: session, .. } = *session;
        let job =
            Job::Ring { workspace, session, round: round + 1, at: self.now() + ANSWER_WITHIN };
        self.send_job(&self.settings.timers_queue_url, &job, None).await;
    }

    /// A later round, if the session is still claimable.
    pub async fn ring_again(&self, workspace: WorkspaceId, id: SessionId, round: u8) -> Result<()> {
        let session = self.store.value(&keys::session(workspace, id)).await?;
        if let Some(session) = session.filter(|it| it.status.is_claimable() && !it.deleted) {
            self.ring_idlers(&session, round).await;
        }
        Ok(())
    }

    /// False if it found no idle worker to ring, and none is left.
    async fn ring_some(&self, session: &Session, wanted: usize) -> Result<bool> {
        let hint = Hint::Work { session_id: session.id, agent_id: session.agent };
        let range = keys::idlers(session.workspace, session.lane);
        let page = PageRequest::first(wanted.max(PICKED_AMONG));
        let until = Instant::now() + PATIENCE;
        let mut rung = 0;
        while rung < wanted && Instant::now() < until {
            let mut idlers = self.store.list(&range, &page).await?.items;
            if idlers.is_empty() {
                return Ok(rung > 0);
            }
            idlers.shuffle(&mut rand::rng());
            let rings = idlers.iter().take(wanted - rung).map(|idler| self.ring_once(idler, hint));
            for answered in join_all(rings).await {
                rung += usize::from(answered?);
            }
        }
        Ok(true)
    }

    /// Whoever deletes the item rings the worker, so no two sessions count on the same one.
    async fn ring_once(&self, idler: &Stored<Idler>, hint: Hint) -> Result<bool> {
        match self.store.delete(idler).await {
            Err(leasehold_store::Error::Conflict) => return Ok(false),
            deleted => deleted?,
        }
        let posted = self.post(&idler.0, hint).await;
        if posted.is_err() {
            // It is still idle, and the next round must find it.
            self.store.put(&idler.value).await?;
        }
        posted
    }

    /// Closes the worker's connection, if it has one.
    pub async fn hang_up_on(&self, workspace: WorkspaceId, worker: WorkerId) {
        let hang_up = async {
            match self.store.get(&keys::bell(workspace, worker)).await? {
                Some(bell) => self.hang_up(&bell).await,
                None => Ok(()),
            }
        };
        note("close a worker's connection", hang_up.await);
    }

    /// Closes the connections of all the workers that a credential owns.
    pub async fn hang_up_on_all(&self, workspace: WorkspaceId, owner: Digest) {
        let hang_up = async {
            let bells = self.store.list_all(&keys::bells_of(workspace, owner)).await?;
            let closes: Vec<_> = bells.iter().map(|bell| self.hang_up(bell)).collect();
            let outcomes: Vec<_> = stream::iter(closes).buffer_unordered(16).collect().await;
            outcomes.into_iter().collect()
        };
        note("close a member's connections", hang_up.await);
    }

    pub async fn hang_up(&self, bell: &Stored<Bell>) -> Result<()> {
        self.close_connection(&bell.connection).await?;
        self.forget(bell).await
    }

    pub async fn close_connection(&self, connection: &str) -> Result<()> {
        let Some(gateway) = self.gateway() else { return Ok(()) };
        match Box::pin(gateway.delete_connection().connection_id(connection).send()).await {
            Err(error) if !error.as_service_error().is_some_and(|it| it.is_gone_exception()) => {
                Err(unavailable(error))
            }
            _ => Ok(()),
        }
    }

    /// Removes what is stored of a connection that has closed, but not of one that replaced it.
    pub async fn forget(&self, bell: &Stored<Bell>) -> Result<()> {
        let idler = self.store.get(&Idler(bell.value.clone()).key()).await?;
        if let Some(idler) = idler.filter(|idler| idler.0.connection == bell.connection) {
            self.store.delete_unless_changed(&idler).await?;
        }
        self.store.delete_unless_changed(bell).await
    }
}
