//! The "unpublished" mark. It is an entry in the due index, written with the event itself.

use std::time::Duration;

use aws_sdk_dynamodb::{
    operation::update_item::builders::UpdateItemFluentBuilder, types::AttributeValue,
};
use leasehold_domain::time::Timestamp;

use crate::{
    Error, RawKey, Store, keys,
    schema::{DUE, PARTITION},
};

/// An event that is still marked after this long is published again.
pub(crate) const REPUBLISH_AFTER: Duration = Duration::from_secs(10);

impl Store {
    /// Marks an event that was committed with no mark, unless it has been deleted since.
    pub async fn mark(&self, key: &RawKey, now: Timestamp) -> Result<(), Error> {
        let (_, shard, due) = keys::due_entry(key, now);
        let request = self
            .client
            .update_item()
            .update_expression(format!("SET {} = :shard, {} = :due", DUE.partition, DUE.sort))
            .expression_attribute_values(":shard", AttributeValue::S(shard))
            .expression_attribute_values(":due", AttributeValue::S(due));
        self.update_if_it_has(PARTITION, key, request).await
    }

    pub async fn unmark(&self, key: &RawKey) -> Result<(), Error> {
        let update = format!("REMOVE {}, {}", DUE.partition, DUE.sort);
        self.update_if_it_has(DUE.sort, key, self.client.update_item().update_expression(update))
            .await
    }

    /// Deletes an item, unless it is an event that has yet to go out. Says whether it is gone.
    pub async fn remove_unless_marked(&self, key: &RawKey) -> Result<bool, Error> {
        let request =
            self.client.delete_item().table_name(&self.table).set_key(Some(key.to_item()));
        match Box::pin(
            request.condition_expression(format!("attribute_not_exists({})", DUE.sort)).send(),
        )
        .await
        {
            Ok(_) => Ok(true),
            Err(error)
                if error
                    .as_service_error()
                    .is_some_and(|e| e.is_conditional_check_failed_exception()) =>
            {
                Ok(false)
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Notes that an event has just been published again.
    pub async fn remark(&self, key: &RawKey, now: Timestamp) -> Result<(), Error> {
        let (_, _, due) = keys::due_entry(key, now + REPUBLISH_AFTER);
        let request =
            self.client.update_item().update_expression(format!("SET {} = :due", DUE.sort));
        let request = request.expression_attribute_values(":due", AttributeValue::S(due));
        self.update_if_it_has(DUE.sort, key, request).await
    }

    async fn update_if_it_has(
        &self,
        attribute: &str,
        key: &RawKey,
        request: UpdateItemFluentBuilder,
    ) -> Result<(), Error> {
        // Without the condition this would bring back a deleted item, or half a cleared mark.
        let request = request
            .table_name(&self.table)
            .set_key(Some(key.to_item()))
            .condition_expression(format!("attribute_exists({attribute})"));
        match Box::pin(request.send()).await {
            Err(error)
                if !error
                    .as_service_error()
                    .is_some_and(|e| e.is_conditional_check_failed_exception()) =>
            {
                Err(error.into())
            }
            _ => Ok(()),
        }
    }
}
