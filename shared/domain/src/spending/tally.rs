//! What sessions have used, in whole numbers that add up exactly.

use chrono::NaiveDate;

use crate::{
    budget::Totals,
    id::{AgentId, UserId},
};

/// A change of one can be negative, when a worker's own cost takes an estimate's place.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Tally {
    pub input_tokens: i64,
    pub output_tokens: i64,
    pub cache_creation_tokens: i64,
    pub cache_read_tokens: i64,
    /// The cost, estimates included.
    pub micros: i64,
    pub estimated_micros: i64,
    pub unpriced_tokens: i64,
    pub run_ms: i64,
}

/// Whose use a tally is. A session that a key or a tracker made has no user.
#[derive(Debug, Clone, PartialEq)]
pub struct Spender {
    pub day: NaiveDate,
    pub agent: AgentId,
    pub user: Option<UserId>,
}

impl Tally {
    /// A session's own use. Its subagents have theirs.
    pub fn of(totals: &Totals) -> Self {
        let [input, output, cache_creation, cache_read] = totals.usage.counts();
        let Totals { estimated_micros, unpriced_tokens, active_ms, .. } = *totals;
        let micros = totals.own_micros();
        let all = [
            input,
            output,
            cache_creation,
            cache_read,
            micros,
            estimated_micros,
            unpriced_tokens,
            active_ms,
        ];
        Self::from(all.map(|number| i64::try_from(number).unwrap_or(i64::MAX)))
    }

    pub fn plus(self, other: Self) -> Self {
        self.combine(other, i64::saturating_add)
    }

    pub fn minus(self, other: Self) -> Self {
        self.combine(other, i64::saturating_sub)
    }

    fn combine(self, other: Self, how: fn(i64, i64) -> i64) -> Self {
        let (these, those) = (self.numbers(), other.numbers());
        Self::from(std::array::from_fn(|place| how(these[place], those[place])))
    }

    /// In the order of the fields.
    pub fn numbers(self) -> [i64; 8] {
        [
            self.input_tokens,
            self.output_tokens,
            self.cache_creation_tokens,
            self.cache_read_tokens,
            self.micros,
            self.estimated_micros,
            self.unpriced_tokens,
            self.run_ms,
        ]
    }
}

impl From<[i64; 8]> for Tally {
    fn from(numbers: [i64; 8]) -> Self {
        Self {
            input_tokens: numbers[0],
            output_tokens: numbers[1],
            cache_creation_tokens: numbers[2],
            cache_read_tokens: numbers[3],
            micros: numbers[4],
            estimated_micros: numbers[5],
            unpriced_tokens: numbers[6],
            run_ms: numbers[7],
        }
    }
}
