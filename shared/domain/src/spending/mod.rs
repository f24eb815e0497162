//! Money: what tokens cost, what has been spent, and the budgets that cap it.

mod budget;
mod price;
mod tally;

pub use budget::*;
pub use price::*;
pub use tally::*;

use crate::limits::{self, Invalid};

/// Sums are kept in millionths of a dollar, so that they are exact.
pub fn micros(usd: f64) -> u64 {
    (usd * 1e6).round() as u64
}

/// Takes a session's totals, which are unsigned, as well as the ledger's sums, which are signed.
pub fn dollars(micros: impl Into<i128>) -> f64 {
    let micros: i128 = micros.into();
    micros as f64 / 1e6
}

pub(crate) fn validate_cap(field: &str, usd: f64) -> Result<(), Invalid> {
    limits::range(field, usd, 0.000_001..=1e9).map(drop)
}
