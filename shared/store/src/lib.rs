//! Leasehold's one DynamoDB table.
//!
//! [`keys`] has every key and index entry. Reads are strongly consistent, except that an index
//! only ever names candidates. Writes go through a [`Transaction`], conditional on what was read.

mod cache;
mod clock;
mod codec;
mod counters;
mod error;
mod items;
mod key_uses;
pub mod keys;
mod lease;
mod ledger;
mod lenient;
mod log;
mod meter;
mod outbox;
mod packed;
mod query;
mod read;
mod receipts;
mod record;
mod records;
pub mod schema;
mod seats;
mod session_record;
mod shares;
mod write;

use std::sync::Arc;

use leasehold_domain::time::Timestamp;

pub use cache::Cache;
pub use clock::{Clock, SystemClock};
pub use counters::QueueCounts;
pub use error::Error;
pub use items::*;
pub use query::{Hit, Page, PageRequest, Range};
pub use read::Fetched;
pub use receipts::{Idempotency, Once, creating};
pub use record::{Key, RawKey, Record, Stored, Version};
pub use records::retrying;
pub use seats::Seat;
pub use write::Transaction;

/// The table, and the clock that judges its items.
#[derive(Clone)]
pub struct Store {
    client: aws_sdk_dynamodb::Client,
    table: String,
    clock: Arc<dyn Clock>,
}

impl Store {
    pub fn new(client: aws_sdk_dynamodb::Client, table: String, clock: Arc<dyn Clock>) -> Self {
        Self { client, table, clock }
    }

    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }
}

/// Waits before the `attempt`th retry: up to 4 ms at first, doubling to 250 ms, all of it jitter.
pub(crate) async fn back_off(attempt: u32) {
    let longest = (4u64 << attempt.min(6)).min(250);
    tokio::time::sleep(std::time::Duration::from_millis(rand::random_range(0..=longest))).await;
}
