//! What a session may use, and what it has used.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    limits::{self, Invalid},
    spending::{dollars, micros, validate_cap},
};

pub const MAX_RUN_SECONDS: u32 = 30 * 24 * 3600;

/// What a worker reports having used. Reports add up.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub struct Usage {
    pub input_tokens: u64,
    pub output_tokens: u64,
    #[serde(alias = "cacheCreationInputTokens")]
    pub cache_creation_tokens: u64,
    #[serde(alias = "cacheReadInputTokens")]
    pub cache_read_tokens: u64,
    #[serde(alias = "totalCostUsd")]
    pub cost_usd: Option<f64>,
}

impl Usage {
    pub(crate) fn counts(&self) -> [u64; 4] {
        [self.input_tokens, self.output_tokens, self.cache_creation_tokens, self.cache_read_tokens]
    }

    pub fn tokens(&self) -> u64 {
        self.counts().into_iter().fold(0, u64::saturating_add)
    }

    pub fn add(&mut self, more: &Self) {
        self.input_tokens = self.input_tokens.saturating_add(more.input_tokens);
        self.output_tokens = self.output_tokens.saturating_add(more.output_tokens);
        self.cache_creation_tokens =
            self.cache_creation_tokens.saturating_add(more.cache_creation_tokens);
        self.cache_read_tokens = self.cache_read_tokens.saturating_add(more.cache_read_tokens);
        if let Some(cost) = more.cost_usd {
            *self.cost_usd.get_or_insert(0.0) += cost;
        }
    }

    /// What this total has beyond `counted`.
    pub fn beyond(&self, counted: &Self) -> Self {
        Self {
            input_tokens: self.input_tokens.saturating_sub(counted.input_tokens),
            output_tokens: self.output_tokens.saturating_sub(counted.output_tokens),
            cache_creation_tokens: self
                .cache_creation_tokens
                .saturating_sub(counted.cache_creation_tokens),
            cache_read_tokens: self.cache_read_tokens.saturating_sub(counted.cache_read_tokens),
            cost_usd: self.cost_usd.map(|cost| (cost - counted.cost_usd.unwrap_or(0.0)).max(0.0)),
        }
    }

    pub fn validate(&self) -> Result<(), Invalid> {
        for count in self.counts() {
            limits::range("usage: a token count", count, 0..=1_000_000_000_000)?;
        }
        limits::range("usage.costUsd", self.cost_usd.unwrap_or(0.0), 0.0..=1e9).map(drop)
    }
}

/// A session's use over all its runs.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Totals {
    pub usage: Usage,
    pub active_ms: u64,
    /// Runs that a worker began.
    pub runs_started: u32,
    /// Runs for which a worker reported usage.
    pub runs_reported: u32,
    /// Its subagents' tokens, and theirs. They are counted only under a limit.
    #[serde(default)]
    pub delegated: u64,
    /// Their cost, likewise.
    #[serde(default)]
    pub delegated_micros: u64,
    /// For attempts that reported tokens and no cost: those tokens at the workspace's prices, and how
    /// many had no price.
    #[serde(default)]
    pub estimated_micros: u64,
    #[serde(default)]
    pub unpriced_tokens: u64,
}

impl Totals {
    /// What counts against the token limit.
    pub fn tokens(&self) -> u64 {
        self.usage.tokens().saturating_add(self.delegated)
    }

    pub fn own_micros(&self) -> u64 {
        micros(self.usage.cost_usd.unwrap_or(0.0)).saturating_add(self.estimated_micros)
    }

    /// What counts against the cost limit.
    pub fn micros(&self) -> u64 {
        self.own_micros().saturating_add(self.delegated_micros)
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Limits {
    /// Tokens over all runs.
    #[schema(minimum = 1)]
    pub tokens: Option<u64>,
    /// Seconds that one attempt at a run may take.
    #[schema(minimum = 1, maximum = 2_592_000)]
    pub turn_seconds: Option<u32>,
    /// How many runs may start.
    #[schema(minimum = 1)]
    pub turns: Option<u32>,
    /// Dollars over all runs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cost_usd: Option<f64>,
}

impl Limits {
    /// These limits, with `defaults` for each that is not set.
    pub fn or(self, defaults: Self) -> Self {
        Self {
            tokens: self.tokens.or(defaults.tokens),
            turn_seconds: self.turn_seconds.or(defaults.turn_seconds),
            turns: self.turns.or(defaults.turns),
            cost_usd: self.cost_usd.or(defaults.cost_usd),
        }
    }

    /// Whether one of them counts what subagents use.
    pub fn counts_subagents(&self) -> bool {
        self.tokens.is_some() || self.cost_usd.is_some()
    }

    pub fn is_cost_reached(&self, totals: &Totals) -> bool {
        self.cost_usd.is_some_and(|limit| totals.micros() >= micros(limit))
    }

    /// What a new subagent may use. A limit is never zero.
    pub fn left_after(&self, totals: &Totals) -> Self {
        let cost_left = |limit| dollars(micros(limit).saturating_sub(totals.micros()).max(1));
        Self {
            tokens: self.tokens.map(|limit| limit.saturating_sub(totals.tokens()).max(1)),
            cost_usd: self.cost_usd.map(cost_left),
            ..Self::default()
        }
    }

    pub fn validate(&self) -> Result<(), Invalid> {
        validate_cap("limits.costUsd", self.cost_usd.unwrap_or(1.0))?;
        limits::range("limits.tokens", self.tokens.unwrap_or(1), 1..=1 << 53)?;
        limits::range(
            "limits: seconds a turn",
            self.turn_seconds.unwrap_or(1),
            1..=MAX_RUN_SECONDS,
        )?;
        limits::range("limits.turns", self.turns.unwrap_or(1), 1..=1_000_000).map(drop)
    }
}
