//! Receipts: a request's result, stored in the same transaction as its effect.

use std::time::Duration;

use leasehold_domain::{
    Error, Result,
    id::{Digest, SessionId, WorkspaceId},
    time::Timestamp,
};
use serde::{Serialize, de::DeserializeOwned};

use crate::{Fetched, Key, Receipt, Record, Store, Transaction, Version, keys, retrying};

const KEPT: Duration = Duration::from_hours(24);

/// A caller's key for a request, and a digest of the request itself.
#[derive(Debug, Clone, Copy)]
pub struct Idempotency {
    key: Digest,
    request: Digest,
    /// Shared by every caller, and kept until someone removes it.
    lasting: bool,
    session: Option<SessionId>,
}

impl Idempotency {
    /// What makes a session's own key name one session for as long as that exists.
    pub fn of_session_key(key: &str, request: &str) -> Self {
        Self::new("session key", key, request).lasting()
    }

    /// The same for a tracker's thread. Callers' keys cannot reach these.
    pub fn of_thread(thread: &str) -> Self {
        Self::new("thread", thread, "").lasting()
    }

    /// Scoped to the caller and `route`, and remembered for 24 hours.
    pub fn new(route: &str, key: &str, request: &str) -> Self {
        Self {
            key: Digest::derive(&[route, key]),
            request: Digest::derive(&[request]),
            lasting: false,
            session: None,
        }
    }

    /// For one of the parts of a request that each have a result of their own.
    pub fn part(self, index: usize) -> Self {
        Self { key: Digest::derive(&[&self.key.hex(), &index.to_string()]), ..self }
    }

    pub fn lasting(self) -> Self {
        Self { lasting: true, ..self }
    }

    /// The same for every caller, for as long as the session exists. `kind` is empty for a
    /// caller's key, and keeps our own apart from those.
    pub fn within(session: SessionId, kind: &str, key: &str) -> Self {
        Self { session: Some(session), ..Self::new(kind, key, "").lasting() }
    }

    pub fn scoped(self, workspace: Option<WorkspaceId>, caller: &str) -> Once {
        let scope = Digest::derive(&[&self.key.hex(), if self.lasting { "" } else { caller }]);
        Once { workspace, scope, of: self }
    }
}

/// Where one request's receipt is kept.
#[derive(Debug, Clone, Copy)]
pub struct Once {
    workspace: Option<WorkspaceId>,
    scope: Digest,
    of: Idempotency,
}

impl Once {
    pub fn key(&self) -> Key<Receipt> {
        keys::receipt(self.workspace, self.of.session, self.scope)
    }

    /// The first result, if this request has been made before.
    pub fn recall<T: DeserializeOwned>(
        &self,
        fetched: &Fetched,
        now: Timestamp,
    ) -> Result<Option<T>> {
        let receipt = fetched.value(&self.key())?;
        let Some(receipt) = receipt.filter(|receipt| receipt.expires_at.is_none_or(|at| now < at))
        else {
            return Ok(None);
        };
        if !self.is_for(&receipt) {
            let message = "this idempotency key was already used for a different request";
            return Err(Error::conflict("idempotency_key_reused", message));
        }
        receipt.result().map(Some)
    }

    pub fn is_for(&self, receipt: &Receipt) -> bool {
        receipt.request == self.of.request
    }

    pub fn remember(
        &self,
        transaction: &mut Transaction,
        fetched: &Fetched,
        result: &impl Serialize,
        now: Timestamp,
    ) -> Result<()> {
        let receipt = Receipt {
            scope: self.scope,
            workspace: self.workspace,
            session: self.of.session,
            request: self.of.request,
            result: serde_json::to_string(result).map_err(Error::internal)?,
            expires_at: (!self.of.lasting).then(|| now + KEPT),
        };
        transaction.save(&receipt, fetched.get(&self.key())?.as_ref())?;
        Ok(())
    }
}

impl Transaction {
    /// Adds a receipt that nobody rewrites, for a write that must not be made twice and creates
    /// nothing else. By it, a retry after a lost reply sees that the first try was applied.
    pub fn leave_witness(&mut self, workspace: WorkspaceId, now: Timestamp) -> Result<()> {
        let scope = Digest::derive(&["witness", &Version::fresh().0]);
        self.create(&Receipt {
            scope,
            workspace: Some(workspace),
            session: None,
            request: scope,
            result: "null".into(),
            expires_at: Some(now + KEPT),
        })?;
        Ok(())
    }
}

impl Receipt {
    pub fn result<T: DeserializeOwned>(&self) -> Result<T> {
        Ok(crate::codec::parse(&self.result)?)
    }
}

impl Store {
    /// Creates `value`, or returns what this request first created.
    pub async fn create_once<T: Record + Clone>(&self, once: Option<Once>, value: &T) -> Result<T> {
        self.commit_once(once, || async { creating(value.clone()) }).await
    }

    /// Commits what `build` makes and returns its result, or the first result of this request.
    pub async fn commit_once<T, F>(&self, once: Option<Once>, build: impl Fn() -> F) -> Result<T>
    where
        T: Serialize + DeserializeOwned,
        F: Future<Output = Result<(Transaction, T)>>,
    {
        retrying(|| async {
            let fetched = self.fetch(once.iter().map(|once| once.key().raw()).collect()).await?;
            if let Some(first) =
                once.map(|once| once.recall(&fetched, self.now())).transpose()?.flatten()
            {
                return Ok(first);
            }
            let (mut transaction, result) = build().await?;
            if let Some(once) = once {
                once.remember(&mut transaction, &fetched, &result, self.now())?;
            }
            self.commit(&transaction).await?;
            Ok(result)
        })
        .await
    }
}

/// A transaction that creates `value`, for [`Store::commit_once`].
pub fn creating<T: Record>(value: T) -> Result<(Transaction, T)> {
    let mut transaction = Transaction::default();
    transaction.create(&value)?;
    Ok((transaction, value))
}
