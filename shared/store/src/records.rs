//! Reading and changing one plain record.

use leasehold_domain::{Error, ErrorKind, Missing, Result, audit::Entry};

use crate::{Key, Page, PageRequest, Range, Record, Store, Stored, Transaction, back_off};

impl Store {
    /// `what` names it in the 404.
    pub async fn existing<T: Record>(
        &self,
        key: &Key<T>,
        what: impl Into<Missing>,
    ) -> Result<Stored<T>> {
        self.get(key).await?.ok_or_else(|| Error::not_found(what))
    }

    pub async fn values<T: Record>(&self, range: &Range<T>, page: &PageRequest) -> Result<Page<T>> {
        Ok(self.list(range, page).await?.map(|stored| stored.value))
    }

    /// Stores `value` whatever is there.
    pub async fn put<T: Record>(&self, value: &T) -> Result<()> {
        Ok(self.commit(Transaction::default().put(value)?).await?)
    }

    /// The whole of a range that is known to be small.
    pub async fn all<T: Record>(&self, range: &Range<T>) -> Result<Vec<T>> {
        Ok(self.list_all(range).await?.into_iter().map(|stored| stored.value).collect())
    }

    /// `change` runs again if another write gets in first.
    pub async fn update<T: Record + Clone + PartialEq>(
        &self,
        key: &Key<T>,
        what: impl Into<Missing> + Copy,
        change: impl Fn(&mut T) -> Result<()>,
    ) -> Result<T> {
        self.update_audited(key, what, |value| change(value).map(|()| None)).await
    }

    /// The entry that `change` gives is stored with it, unless it changed nothing.
    pub async fn update_audited<T: Record + Clone + PartialEq>(
        &self,
        key: &Key<T>,
        what: impl Into<Missing> + Copy,
        change: impl Fn(&mut T) -> Result<Option<Entry>>,
    ) -> Result<T> {
        retrying(|| async {
            let old = self.existing(key, what).await?;
            let mut new = old.value.clone();
            let entry = change(&mut new)?;
            if new != old.value {
                let mut transaction = Transaction::default();
                if let Some(entry) = &entry {
                    transaction.create(entry)?;
                }
                self.commit(transaction.save(&new, Some(&old))?).await?;
            }
            Ok(new)
        })
        .await
    }

    /// Leaves the item alone if it has been replaced since it was read.
    pub async fn delete_unless_changed<T: Record>(&self, read: &Stored<T>) -> Result<()> {
        match self.delete(read).await {
            Err(crate::Error::Conflict) => Ok(()),
            outcome => Ok(outcome?),
        }
    }

    pub async fn erase<T: Record>(&self, key: &Key<T>, what: impl Into<Missing>) -> Result<T> {
        let old = self.existing(key, what).await?;
        self.remove(key).await?;
        Ok(old.value)
    }

    /// Of two that erase it at once, one is entered and the other finds nothing.
    pub async fn erase_audited<T: Record>(
        &self,
        key: &Key<T>,
        what: impl Into<Missing> + Copy,
        entry: impl Fn(&T) -> Entry,
    ) -> Result<()> {
        retrying(|| async {
            let old = self.existing(key, what).await?;
            Ok(self.commit(Transaction::default().delete(&old).create(&entry(&old))?).await?)
        })
        .await
    }
}

/// Runs a read-decide-commit `attempt` until no other write gets in first.
pub async fn retrying<T, F: Future<Output = Result<T>>>(
    mut attempt: impl FnMut() -> F,
) -> Result<T> {
    /// About seven seconds of backing off.
    const TRIES: u32 = 60;
    let mut tries = 0;
    loop {
        match Box::pin(attempt()).await {
            Err(error) if error.kind == ErrorKind::Contended && tries < TRIES => {
                back_off(tries).await;
                tries += 1;
            }
            outcome => return outcome,
        }
    }
}
