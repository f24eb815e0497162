//! What tokens cost, for agents that do not say.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    budget::Usage,
    limits::{self, Invalid},
};

/// They are part of the workspace's item, which most changes of a session read.
const MOST_PRICES: usize = 30;
const ANY_MODEL: &str = "*";

/// Dollars for a million tokens.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Price {
    pub input: f64,
    pub output: f64,
    /// The default is the price of input, as for `cacheRead`.
    pub cache_creation: Option<f64>,
    pub cache_read: Option<f64>,
}

/// By the model's name. `*` is for any other model, and for a session that names none.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Prices(BTreeMap<String, Price>);

/// What is known of the price of a session's tokens.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Pricing {
    Unpriced,
    /// It depends on the session's model, which is read only if it comes to matter.
    Unknown,
    At(Price),
}

impl Price {
    fn rates(&self) -> [f64; 4] {
        let Self { input, output, cache_creation, cache_read } = *self;
        [input, output, cache_creation.unwrap_or(input), cache_read.unwrap_or(input)]
    }

    /// In millionths of a dollar.
    pub fn of(&self, usage: &Usage) -> u64 {
        let each = usage.counts().into_iter().zip(self.rates());
        each.map(|(tokens, rate)| tokens as f64 * rate).sum::<f64>().round() as u64
    }
}

impl Prices {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// What can be said without knowing the session's model.
    pub fn at_first_sight(&self) -> Pricing {
        if self.0.keys().all(|model| model == ANY_MODEL) { self.of(None) } else { Pricing::Unknown }
    }

    pub fn of(&self, model: Option<&str>) -> Pricing {
        let price = model.and_then(|model| self.0.get(model)).or(self.0.get(ANY_MODEL));
        price.map_or(Pricing::Unpriced, |price| Pricing::At(*price))
    }

    pub fn validate(&self) -> Result<(), Invalid> {
        limits::range("the number of prices", self.0.len(), 0..=MOST_PRICES)?;
        for (model, price) in &self.0 {
            limits::name("prices: a model's name", model)?;
            for rate in price.rates() {
                limits::range(&format!("prices: a price of {model}"), rate, 0.0..=1e6)?;
            }
        }
        Ok(())
    }
}
