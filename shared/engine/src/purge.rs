//! Deleting a session. It vanishes in one commit; its items then go at leisure.

use futures::{StreamExt, TryStreamExt, future::join_all, stream};
use leasehold_domain::{
    Result,
    folder::Stray,
    session::{Command, Input, Session, Target},
};
use leasehold_store::{Idempotency, PageRequest, Record, Transaction, keys};

use crate::Engine;

const PURGED_AT_A_TIME: usize = 2000;

impl Engine {
    pub async fn delete_session(&self, target: &Target) -> Result<()> {
        let session = self.execute(target, &Command::Delete).await?;
        self.free_key(&session).await
    }

    /// Lets the session's key, or its thread, name a new session.
    pub async fn free_key(&self, session: &Session) -> Result<()> {
        let brief = self.store.get_all(&[keys::brief(session.workspace, session.id)]).await?.pop();
        let Input { key, thread, .. } = brief.map(|brief| brief.value.input).unwrap_or_default();
        let key = key.map(|key| Idempotency::of_session_key(&key, ""));
        let Some(key) = key.or(thread.as_deref().map(Idempotency::of_thread)) else {
            return Ok(());
        };
        match self.store.get(&key.scoped(Some(session.workspace), "").key()).await? {
            Some(receipt) if receipt.result.contains(&session.id.to_string()) => {
                Ok(self.store.delete(&receipt).await?)
            }
            _ => Ok(()),
        }
    }

    /// The session's own item goes last: its timer is what brings an unfinished purge back.
    pub async fn purge(&self, session: &Session) -> Result<()> {
        self.wake_waiters(session).await?;
        self.check_children(session).await?;
        self.free_key(session).await?;
        self.store.remove(&keys::forwarding(session.workspace, session.id)).await?;
        self.store.remove(&keys::link(session.workspace, session.id)).await?;
        self.discard_folder(session).await?;
        if !self.remove_items(session).await? {
            return Ok(());
        }
        if session.succeeded() {
            return Ok(self.store.remove(&session.key()).await?);
        }
        // A dependant takes a missing session for a success, so this item is left to expire.
        let updated_at = self.now();
        self.store
            .put(&Session { check_at: None, calls: Vec::new(), updated_at, ..session.clone() })
            .await
    }

    /// Hands its checkpoints and patches to the timers that delete objects.
    async fn discard_folder(&self, session: &Session) -> Result<()> {
        if !session.has_folder() {
            return Ok(());
        }
        let key = keys::folder(session.workspace, session.id);
        let fetched = self.store.fetch(vec![key.raw()]).await?;
        let Some(folder) = fetched.readable(&key) else { return Ok(()) };
        let discard = |object| Stray::discarded(object, self.now());
        let strays: Vec<_> = folder.objects().cloned().map(discard).collect();
        let mut transaction = Transaction::default();
        strays.iter().try_for_each(|stray| transaction.put(stray).map(drop))?;
        self.store.commit(transaction.remove(key.raw())).await?;
        join_all(strays.iter().map(|stray| self.set_timer(stray))).await;
        Ok(())
    }

    /// Says whether all are gone. Events that have yet to go out stay, and hold up no others.
    async fn remove_items(&self, session: &Session) -> Result<bool> {
        let range = keys::session_items(session.workspace, session.id);
        let own = session.key().raw();
        let mut request = PageRequest::first(1000);
        let mut removed = Vec::new();
        while removed.iter().filter(|gone| **gone).count() < PURGED_AT_A_TIME {
            let page = self.store.hits(&range, &request, None).await?;
            let others: Vec<_> =
                page.items.iter().map(|hit| hit.key.raw()).filter(|key| *key != own).collect();
            let removals = stream::iter(others)
                .map(|key| async move { self.store.remove_unless_marked(&key).await });
            removed.extend(removals.buffer_unordered(16).try_collect::<Vec<bool>>().await?);
            request.cursor = page.next;
            if request.cursor.is_none() {
                return Ok(!removed.contains(&false));
            }
        }
        Ok(false)
    }
}
