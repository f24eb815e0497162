//! What it takes to be kept in the table.

use std::{marker::PhantomData, ops::Deref, sync::Arc};

use aws_sdk_dynamodb::types::AttributeValue;
use leasehold_domain::time::Timestamp;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{
    Error,
    codec::{self, Item},
    schema::{self, Index},
};

pub trait Record: Serialize + DeserializeOwned + Send + Sync {
    fn key(&self) -> Key<Self>;

    /// The index, partition and sort value of each entry that it has.
    fn entries(&self) -> Vec<(Index, String, String)> {
        Vec::new()
    }

    /// When the sweeper should look at it.
    fn due_at(&self) -> Option<Timestamp> {
        None
    }

    /// When DynamoDB may remove it. That can take days, so readers judge expiry themselves.
    fn expires_at(&self) -> Option<Timestamp> {
        None
    }

    /// The attributes that hold the value, which takes the place of `old`.
    fn encode(&self, old: Option<&Item>) -> Result<Item, Error> {
        codec::encode(self, old)
    }

    fn decode(item: &Item) -> Result<Self, Error> {
        codec::decode(item)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct RawKey {
    pub pk: String,
    pub sk: String,
}

impl RawKey {
    pub(crate) fn of(item: &Item) -> Result<Self, Error> {
        let part = |name| codec::text(item, name).map(str::to_owned);
        Ok(Self { pk: part(schema::PARTITION)?, sk: part(schema::SORT)? })
    }

    pub(crate) fn to_item(&self) -> Item {
        Item::from([
            (schema::PARTITION.into(), AttributeValue::S(self.pk.clone())),
            (schema::SORT.into(), AttributeValue::S(self.sk.clone())),
        ])
    }
}

/// The key of a `T`.
#[derive(Debug, Clone)]
pub struct Key<T>(RawKey, PhantomData<fn() -> T>);

impl<T> Key<T> {
    pub(crate) fn new(pk: String, sk: impl Into<String>) -> Self {
        Self(RawKey { pk, sk: sk.into() }, PhantomData)
    }

    pub fn raw(&self) -> RawKey {
        self.0.clone()
    }
}

impl<T> Deref for Key<T> {
    type Target = RawKey;

    fn deref(&self) -> &RawKey {
        &self.0
    }
}

/// The id of the write that left an item as it is. It is random rather than a counter, so an
/// item that was deleted and made again is never mistaken for its former self.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Version(pub(crate) String);

impl Version {
    pub(crate) fn fresh() -> Self {
        Self(format!("{:016x}", rand::random::<u64>()))
    }

    pub(crate) fn to_value(&self) -> AttributeValue {
        AttributeValue::S(self.0.clone())
    }
}

/// A value as it was read, with the proof that a write over it needs.
#[derive(Debug, Clone)]
pub struct Stored<T> {
    pub value: T,
    pub version: Version,
    /// Whether it is in the due index.
    pub marked: bool,
    /// Kept for the fields in it that this release does not know.
    pub(crate) item: Arc<Item>,
}

impl<T: Record> Stored<T> {
    pub(crate) fn from_item(item: &Arc<Item>) -> Result<Self, Error> {
        if item.contains_key(schema::CHUNKS) {
            // Its parts were not all there: the read may have met half of a transaction.
            return Err(Error::Conflict);
        }
        let format = codec::number(item, schema::FORMAT_VERSION)?;
        if format > i64::from(schema::FORMAT) {
            return Err(Error::Corrupt(format!("its format, {format}, is from a newer release")));
        }
        Ok(Self {
            value: T::decode(item)?,
            version: Version(codec::text(item, schema::VERSION)?.to_owned()),
            marked: item.contains_key(schema::DUE.sort),
            item: item.clone(),
        })
    }

    /// For lists and sweeps, which one unreadable item must not fail.
    pub(crate) fn if_readable(item: &Arc<Item>) -> Option<Self> {
        let skip = |error: &Error| tracing::error!(%error, key = ?RawKey::of(item).ok(), "an item is left out");
        Self::from_item(item).inspect_err(skip).ok()
    }
}

impl<T> Deref for Stored<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}
