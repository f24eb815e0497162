//! Counting what a run has used.

use super::Change;
use crate::{session::*, spending::Pricing};

impl Change {
    /// Whether tokens were reported whose price depends on the session's model. If so, the change
    /// must be made again after [`Self::set_pricing`].
    pub fn needs_pricing(&self) -> bool {
        self.needs_pricing
    }

    pub fn set_pricing(&mut self, pricing: Pricing) {
        self.world.pricing = pricing;
    }

    pub fn has_budget(&self) -> bool {
        self.world.has_budget
    }

    /// Agents report cost and tokens at different times. So an attempt's tokens are priced only
    /// until it reports a cost, which then takes the estimate's place. Some say zero for "unknown".
    pub(super) fn count(&mut self, usage: &Usage) {
        let Session { run: Some(run), totals, limits, .. } = &mut self.session else { return };
        totals.runs_reported += u32::from(run.usage.is_none());
        totals.usage.add(usage);
        run.usage.get_or_insert_default().add(usage);
        run.has_cost |= usage.cost_usd.is_some_and(|usd| usd > 0.0);
        let (estimate, unpriced) = match self.world.pricing {
            _ if run.has_cost => (0, 0),
            _ if usage.tokens() == 0 => return,
            Pricing::At(price) => {
                (run.estimated_micros.saturating_add(price.of(usage)), run.unpriced_tokens)
            }
            Pricing::Unpriced => {
                (run.estimated_micros, run.unpriced_tokens.saturating_add(usage.tokens()))
            }
            Pricing::Unknown => {
                self.needs_pricing = true;
                return;
            }
        };
        replace(&mut totals.estimated_micros, &mut run.estimated_micros, estimate);
        replace(&mut totals.unpriced_tokens, &mut run.unpriced_tokens, unpriced);
        if unpriced > 0 && (self.world.has_budget || limits.cost_usd.is_some()) {
            let text = "tokens were reported with no cost, and the workspace has no price for this \
                        model: they count against no cost limit or budget";
            self.warn("prices", text);
        }
    }

    pub(super) fn count_child(&mut self, tokens: u64, micros: i64) {
        let totals = &mut self.session.totals;
        totals.delegated = totals.delegated.saturating_add(tokens);
        totals.delegated_micros = totals.delegated_micros.saturating_add_signed(micros);
        self.stop_if_over_budget();
    }
}

/// Sets an attempt's `share` of a `total`.
fn replace(total: &mut u64, share: &mut u64, new: u64) {
    *total = total.saturating_sub(*share).saturating_add(new);
    *share = new;
}
