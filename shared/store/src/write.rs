//! The one commit path: all of a transaction is stored, or none of it.

use aws_sdk_dynamodb::{
    error::{ProvideErrorMetadata, SdkError},
    operation::{
        delete_item::DeleteItemError, put_item::PutItemError,
        transact_write_items::TransactWriteItemsError,
    },
    primitives::Blob,
    types::{
        AttributeValue, ConditionCheck, Delete, Put, ReturnValuesOnConditionCheckFailure::AllOld,
        TransactWriteItem, Update,
    },
};

use crate::{
    Error, RawKey, Record, Store, Stored, Version, back_off, codec, codec::Item, keys, schema,
};

/// Leaves room under DynamoDB's 400 KB an item, and 4 MB a transaction.
const CHUNK_BYTES: usize = 380_000;
const TRANSACTION_BYTES: usize = 4_100_000;
pub(crate) const TRANSACTION_ITEMS: usize = 100;
const TRIES: u32 = 8;

#[derive(Debug)]
pub struct Transaction {
    version: Version,
    actions: Vec<(Action, Condition)>,
    bytes: usize,
}

#[derive(Debug)]
enum Action {
    Put(Item),
    Delete(RawKey),
    Check(RawKey),
    /// Adds to counters, each an attribute of its own.
    Add(RawKey, Vec<(String, i64)>),
    Update {
        key: RawKey,
        expression: String,
        condition: String,
        values: Item,
    },
}

#[derive(Debug)]
enum Condition {
    None,
    Absent,
    Unchanged(Version),
}

impl Condition {
    fn expression(&self) -> Option<String> {
        match self {
            Self::None => None,
            Self::Absent => Some(format!("attribute_not_exists({})", schema::PARTITION)),
            Self::Unchanged(_) => Some(format!("{} = :read", schema::VERSION)),
        }
    }

    fn values(&self) -> Option<Item> {
        let Self::Unchanged(version) = self else { return None };
        Some(Item::from([(":read".into(), version.to_value())]))
    }
}

impl Default for Transaction {
    fn default() -> Self {
        Self { version: Version::fresh(), actions: Vec::new(), bytes: 0 }
    }
}

impl Transaction {
    pub fn is_empty(&self) -> bool {
        self.actions.is_empty()
    }

    pub(crate) fn items(&self) -> usize {
        self.actions.len()
    }

    /// Stores `value` if nothing has its key.
    pub fn create<T: Record>(&mut self, value: &T) -> Result<&mut Self, Error> {
        self.add(value, Condition::Absent, None)
    }

    /// Creates a changed copy of `model`, with those of its fields that this release does not know.
    pub fn create_like<T: Record>(
        &mut self,
        value: &T,
        model: &Stored<T>,
    ) -> Result<&mut Self, Error> {
        self.add(value, Condition::Absent, Some(model))
    }

    /// Stores `value` if its item is still as it was `read`, or still absent.
    pub fn save<T: Record>(
        &mut self,
        value: &T,
        read: Option<&Stored<T>>,
    ) -> Result<&mut Self, Error> {
        let unchanged = read.map(|read| Condition::Unchanged(read.version.clone()));
        self.add(value, unchanged.unwrap_or(Condition::Absent), read)
    }

    /// Stores `value` whatever is there: for items that another's condition guards.
    pub fn put<T: Record>(&mut self, value: &T) -> Result<&mut Self, Error> {
        self.add(value, Condition::None, None)
    }

    pub fn delete<T: Record>(&mut self, read: &Stored<T>) -> &mut Self {
        self.actions
            .push((Action::Delete(read.key().raw()), Condition::Unchanged(read.version.clone())));
        self
    }

    /// Deletes whatever is there.
    pub fn remove(&mut self, key: RawKey) -> &mut Self {
        self.actions.push((Action::Delete(key), Condition::None));
        self
    }

    /// Fails the transaction if `read` has changed.
    pub fn require<T: Record>(&mut self, read: &Stored<T>) -> &mut Self {
        self.actions
            .push((Action::Check(read.key().raw()), Condition::Unchanged(read.version.clone())));
        self
    }

    /// Fails the transaction if anything has this key.
    pub fn require_absent(&mut self, key: RawKey) -> &mut Self {
        self.actions.push((Action::Check(key), Condition::Absent));
        self
    }

    pub(crate) fn add_to(&mut self, key: RawKey, amounts: &[(&str, i64)]) {
        let amounts = amounts.iter().map(|(name, amount)| ((*name).into(), *amount)).collect();
        self.actions.push((Action::Add(key, amounts), Condition::None));
    }

    /// Adds to and sets some of a record's attributes, and gives it a new version. `set` is empty,
    /// or begins with a comma.
    pub(crate) fn update_if(
        &mut self,
        key: RawKey,
        (add, set): (&str, &str),
        condition: String,
        mut values: Item,
    ) {
        values.insert(":version".into(), self.version.to_value());
        let expression = format!("ADD {add} SET {} = :version{set}", schema::VERSION);
        self.actions.push((Action::Update { key, expression, condition, values }, Condition::None));
    }

    fn add<T: Record>(
        &mut self,
        value: &T,
        condition: Condition,
        old: Option<&Stored<T>>,
    ) -> Result<&mut Self, Error> {
        let key = value.key();
        let mut stamp = Item::from([
            (schema::VERSION.into(), self.version.to_value()),
            (schema::FORMAT_VERSION.into(), codec::to_number(schema::FORMAT)),
        ]);
        stamp.extend(
            value.expires_at().map(|at| (schema::TTL.into(), codec::to_number(at.seconds()))),
        );

        let old = old.map(|old| &*old.item);
        let mut item = value.encode(old)?;
        let unknown = old.into_iter().flatten().filter(|(name, _)| !schema::is_known(name));
        item.extend(unknown.map(|(name, value)| (name.clone(), value.clone())));
        self.split_off_chunks(&key, &mut item, &stamp)?;
        item.extend(stamp.into_iter().chain(key.to_item()));
        let due = value.due_at().map(|at| keys::due_entry(&key, at));
        for (index, partition, sort) in value.entries().into_iter().chain(due) {
            item.insert(index.partition.into(), AttributeValue::S(partition));
            item.insert(index.sort.into(), AttributeValue::S(sort));
        }
        self.actions.push((Action::Put(item), condition));
        Ok(self)
    }

    fn split_off_chunks(
        &mut self,
        key: &RawKey,
        item: &mut Item,
        stamp: &Item,
    ) -> Result<(), Error> {
        let Ok(data) = codec::bytes(item, schema::DATA) else { return Ok(()) };
        self.bytes += data.len();
        if self.bytes > TRANSACTION_BYTES {
            return Err(Error::TooLarge);
        }
        if data.len() <= CHUNK_BYTES {
            return Ok(());
        }
        let mut parts: Vec<_> =
            data.chunks(CHUNK_BYTES).map(|part| AttributeValue::B(Blob::new(part))).collect();
        item.insert(schema::CHUNKS.into(), codec::to_number(parts.len()));
        item.insert(schema::DATA.into(), parts.remove(0));
        for (index, part) in (1..).zip(parts) {
            let mut chunk = keys::chunk(key, index).to_item();
            chunk.extend(stamp.clone().into_iter().chain([(schema::DATA.into(), part)]));
            self.actions.push((Action::Put(chunk), Condition::None));
        }
        Ok(())
    }

    /// Judges a failed condition. If any item that it found bears this transaction's version,
    /// an earlier try was applied and only its reply was lost.
    fn refused<'a>(&self, found: impl IntoIterator<Item = &'a Item>) -> Result<(), Error> {
        let ours = self.version.to_value();
        let applied = found.into_iter().any(|item| item.get(schema::VERSION) == Some(&ours));
        if applied { Ok(()) } else { Err(Error::Conflict) }
    }
}

impl Store {
    /// Fails with [`Error::Conflict`] only if a condition did. Collisions with other
    /// transactions, throttling and lost replies are retried here.
    pub async fn commit(&self, transaction: &Transaction) -> Result<(), Error> {
        if transaction.actions.len() > TRANSACTION_ITEMS {
            return Err(Error::TooLarge);
        }
        let mut attempt = 0;
        loop {
            // A lone write costs half as much outside a transaction.
            let outcome = match transaction.actions.as_slice() {
                [] => Ok(()),
                [(Action::Put(item), condition)] => {
                    self.put_one(transaction, item, condition).await
                }
                [(Action::Delete(key), condition)] => self.delete_one(key, condition).await,
                _ => self.transact(transaction).await,
            };
            attempt += 1;
            match outcome {
                Err(Error::Unavailable(_)) if attempt < TRIES => back_off(attempt).await,
                outcome => return outcome,
            }
        }
    }

    /// Commits `value` alone, over what was `read`.
    pub async fn save<T: Record>(
        &self,
        value: &T,
        read: Option<&Stored<T>>,
    ) -> Result<Version, Error> {
        let mut transaction = Transaction::default();
        self.commit(transaction.save(value, read)?).await?;
        Ok(transaction.version)
    }

    pub async fn delete<T: Record>(&self, read: &Stored<T>) -> Result<(), Error> {
        self.commit(Transaction::default().delete(read)).await
    }

    pub async fn remove(&self, key: &RawKey) -> Result<(), Error> {
        self.delete_one(key, &Condition::None).await
    }

    async fn put_one(
        &self,
        transaction: &Transaction,
        item: &Item,
        condition: &Condition,
    ) -> Result<(), Error> {
        let request = self
            .client
            .put_item()
            .table_name(&self.table)
            .set_item(Some(item.clone()))
            .set_condition_expression(condition.expression())
            .set_expression_attribute_values(condition.values())
            .return_values_on_condition_check_failure(AllOld);
        let Err(error) = Box::pin(request.send()).await else { return Ok(()) };
        match error.as_service_error() {
            Some(PutItemError::ConditionalCheckFailedException(failed)) => {
                transaction.refused(failed.item())
            }
            _ => Err(error.into()),
        }
    }

    async fn delete_one(&self, key: &RawKey, condition: &Condition) -> Result<(), Error> {
        let request = self
            .client
            .delete_item()
            .table_name(&self.table)
            .set_key(Some(key.to_item()))
            .set_condition_expression(condition.expression())
            .set_expression_attribute_values(condition.values());
        let Err(error) = Box::pin(request.send()).await else { return Ok(()) };
        match error.as_service_error() {
            Some(DeleteItemError::ConditionalCheckFailedException(_)) => Err(Error::Conflict),
            _ => Err(error.into()),
        }
    }

    async fn transact(&self, transaction: &Transaction) -> Result<(), Error> {
        let items = transaction
            .actions
            .iter()
            .map(|(action, condition)| self.transact_item(action, condition));
        let request = self
            .client
            .transact_write_items()
            .set_transact_items(Some(items.collect::<Result<_, _>>()?));
        let Err(error): Result<_, SdkError<_>> = Box::pin(request.send()).await else {
            return Ok(());
        };
        let Some(TransactWriteItemsError::TransactionCanceledException(cancelled)) =
            error.as_service_error()
        else {
            return Err(error.into());
        };
        let reasons = cancelled.cancellation_reasons();
        let any = |code| reasons.iter().any(|reason| reason.code() == Some(code));
        if any("ValidationError") {
            Err(Error::Rejected(error.message().unwrap_or_default().into()))
        } else if any("TransactionConflict")
            || any("ThrottlingError")
            || !any("ConditionalCheckFailed")
        {
            // An item that was not looked at may be the one that shows the write to be ours.
            Err(error.into())
        } else {
            transaction.refused(reasons.iter().filter_map(|reason| reason.item()))
        }
    }

    fn transact_item(
        &self,
        action: &Action,
        condition: &Condition,
    ) -> Result<TransactWriteItem, Error> {
        macro_rules! conditional {
            ($builder:expr) => {
                $builder
                    .table_name(&self.table)
                    .set_condition_expression(condition.expression())
                    .set_expression_attribute_values(condition.values())
                    .return_values_on_condition_check_failure(AllOld)
                    .build()?
            };
        }
        let item = TransactWriteItem::builder();
        Ok(match action {
            Action::Put(put) => item.put(conditional!(Put::builder().set_item(Some(put.clone())))),
            Action::Delete(key) => {
                item.delete(conditional!(Delete::builder().set_key(Some(key.to_item()))))
            }
            Action::Add(key, amounts) => {
                let terms: Vec<_> =
                    amounts.iter().map(|(name, _)| format!("{name} :{name}")).collect();
                let values = amounts
                    .iter()
                    .map(|(name, amount)| (format!(":{name}"), codec::to_number(amount)));
                let expression =
                    format!("ADD {} SET {} = :format", terms.join(", "), schema::FORMAT_VERSION);
                item.update(
                    Update::builder()
                        .table_name(&self.table)
                        .set_key(Some(key.to_item()))
                        .update_expression(expression)
                        .set_expression_attribute_values(Some(values.collect()))
                        .expression_attribute_values(":format", codec::to_number(schema::FORMAT))
                        .build()?,
                )
            }
            Action::Update { key, expression, condition, values } => item.update(
                Update::builder()
                    .table_name(&self.table)
                    .set_key(Some(key.to_item()))
                    .update_expression(expression)
                    .condition_expression(condition)
                    .set_expression_attribute_values(Some(values.clone()))
                    .build()?,
            ),
            Action::Check(key) => item.condition_check(conditional!(
                ConditionCheck::builder().set_key(Some(key.to_item()))
            )),
        }
        .build())
    }
}
