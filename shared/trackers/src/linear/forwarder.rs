//! Forwards a session's log in order, one mutation at a time, noting its place after each.

use std::time::Duration;

use leasehold_auth::Authority;
use leasehold_domain::{
    Result,
    linear::{Connection, Forwarding},
    session::{Fact, Session},
    time::Timestamp,
    tracker::Tracker,
};
use leasehold_egress::Egress;
use leasehold_store::{Key, keys};
use tokio::time::Instant;

use super::{
    client::{self, Client, Failure},
    mutations::{self, Earlier},
    tokens::Tokens,
};
use crate::{
    Parts,
    turn::{Errand, Turn},
};

const BUDGET: Duration = Duration::from_secs(35);

impl Errand for Forwarding {
    const TRACKER: Tracker = Tracker::Linear;
    /// Two requests' time.
    const TURN: Duration = client::TIMEOUT.saturating_mul(2).saturating_add(Duration::from_secs(2));

    fn set_due(&mut self, at: Option<Timestamp>) {
        self.due_at = at;
    }
}

pub async fn forward(
    Parts { engine, auth, egress, .. }: Parts<'_>,
    key: &Key<Forwarding>,
) -> Result<()> {
    let Some(mut turn) = Turn::take(engine, key).await? else { return Ok(()) };
    let until = Instant::now() + BUDGET;
    let connection = engine.store().value(&keys::linear(turn.workspace)).await?;
    loop {
        let Some(session) =
            engine.store().get(&keys::session(turn.workspace, turn.session)).await?
        else {
            return Ok(engine.store().remove(key).await?);
        };
        match &connection {
            Some(connection) if turn.done < session.head => {
                if let Some(at) = turn.next_event(auth, egress, &session, connection, until).await?
                {
                    return turn.resume_at(at).await;
                }
            }
            _ => {
                let rested =
                    Forwarding { done: session.head, step: 0, due_at: None, ..turn.clone() };
                if turn.rest(&rested, &session).await? {
                    return Ok(());
                }
            }
        }
    }
}

impl Turn<'_, Forwarding> {
    /// Forwards what is left of the next event, or says when to try again.
    async fn next_event(
        &mut self,
        auth: &Authority,
        egress: &Egress,
        session: &Session,
        connection: &Connection,
        until: Instant,
    ) -> Result<Option<Timestamp>> {
        let engine = self.engine;
        let Some(event) = engine.events_at(session, &[self.done + 1]).await?.pop() else {
            return Ok(Some(engine.now() + Duration::from_secs(2)));
        };
        let result = if let Fact::RunEnded { result, .. } = event.fact { result } else { None };
        let related: Vec<_> = [self.held_response, result].into_iter().flatten().collect();
        let related = engine.events_at(session, &related).await?;
        let find = |seq| related.iter().find(|event| Some(event.seq) == seq);
        let all = mutations::of(
            self,
            &event,
            &Earlier { held_response: find(self.held_response), result: find(result) },
        );

        let keyring = auth.keyring().await?;
        let workspace = connection.workspace;
        if self.step < all.len() && connection.needs_new_token(engine.now()) {
            let tokens = Tokens { store: engine.store(), keyring, egress, workspace };
            return Ok(Some(engine.now() + self.renew(&tokens).await));
        }
        let token = keyring.open(workspace, &connection.token)?;
        let mut client = Client {
            store: engine.store(),
            egress,
            url: &connection.api_url,
            token,
            rest_until: None,
        };
        for mutation in all.iter().skip(self.step) {
            if Instant::now() > until {
                return Ok(Some(engine.now()));
            }
            let retry =
                |forwarding: &mut Forwarding| forwarding.back_off().map(|wait| engine.now() + wait);
            let (retry_at, why) = match client.send(mutation).await {
                Ok(()) => (None, None),
                Err(Failure::Throttled(at)) => (at.or_else(|| retry(self)), None),
                Err(Failure::Unauthenticated(why)) => {
                    // The end of a token that will be replaced is no fault, the first time.
                    let is_fault = connection.renewal.is_none() || self.failures > 0;
                    self.expire(connection).await?;
                    (retry(self), is_fault.then_some(why))
                }
                Err(Failure::ForNow(why)) => (retry(self), Some(why)),
                Err(Failure::ForGood(why)) => (None, Some(why)),
            };
            if let Some(why) = why {
                self.note_error(why).await;
            }
            if retry_at.is_some() {
                return Ok(retry_at);
            }
            self.step += 1;
            self.failures = 0;
            if client.rest_until.is_some() {
                return Ok(client.rest_until);
            }
            self.keep().await?;
        }

        self.done = event.seq;
        self.step = 0;
        if mutations::is_response(&event) || matches!(event.fact, Fact::RunEnded { .. }) {
            self.held_response = mutations::is_response(&event).then_some(event.seq);
        }
        Ok(None)
    }

    /// Says how long to wait before going on with whatever token is then stored.
    async fn renew(&mut self, tokens: &Tokens<'_>) -> Duration {
        match tokens.renew().await {
            Ok(true) => Duration::ZERO,
            Ok(false) => Duration::from_secs(2),
            Err(error) => {
                self.note_error(error.message).await;
                self.wait_for_token()
            }
        }
    }

    async fn expire(&self, refused: &Connection) -> Result<()> {
        let expire = |connection: &mut Connection| {
            if connection.token == refused.token
                && let Some(renewal) = &mut connection.renewal
            {
                renewal.due_at = Some(self.engine.now());
            }
            Ok(())
        };
        self.engine
            .store()
            .update(&keys::linear(refused.workspace), "connection", expire)
            .await
            .map(drop)
    }

    async fn note_error(&self, why: String) {
        tracing::warn!(why, sessionId = %self.session, "Linear did not take an update");
        let note = |connection: &mut Connection| {
            connection.last_error = Some((self.engine.now(), why.clone()));
            Ok(())
        };
        let _ = self.engine.store().update(&keys::linear(self.workspace), "connection", note).await;
    }
}
