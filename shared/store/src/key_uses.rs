//! When each key was last used. That is kept beside the rate limit's counts, which are the only
//! items that every function may write.

use std::time::Duration;

use leasehold_domain::{time::Timestamp, workspace::AccessKey};

use crate::{Error, Store, codec, keys, schema};

const USED_AT: &str = "ua";
/// The item goes by itself, and so does not outlive a revoked key for ever.
const KEPT: Duration = Duration::from_hours(400 * 24);

impl Store {
    pub async fn note_use(&self, key: &AccessKey) -> Result<(), Error> {
        let now = self.now();
        let request = self
            .client
            .update_item()
            .table_name(&self.table)
            .set_key(Some(keys::key_use(key).to_item()))
            .update_expression(format!("SET {USED_AT} = :now, #ttl = :end"))
            .expression_attribute_names("#ttl", schema::TTL)
            .expression_attribute_values(":end", codec::to_number((now + KEPT).seconds()))
            .expression_attribute_values(":now", codec::to_number(now.millis()));
        Box::pin(request.send()).await?;
        Ok(())
    }

    /// In the order of `all`.
    pub async fn last_uses(&self, all: &[AccessKey]) -> Result<Vec<Option<Timestamp>>, Error> {
        let fetched = self.fetch(all.iter().map(keys::key_use).collect()).await?;
        let last = |key| codec::number(fetched.0.get(&keys::key_use(key))?, USED_AT).ok();
        Ok(all.iter().map(|key| last(key).map(Timestamp::from_millis)).collect())
    }
}
