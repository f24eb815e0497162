//! What a turn has cost. Agents give tokens at its end, and cost as a running total.

use std::time::Duration;

use agent_client_protocol_schema::v1::{Cost, PromptResponse};
use leasehold_domain::session::Usage;
use serde_json::{Value, json};
use tokio::time::Instant;

use super::{memory::Memory, vendor};
use crate::run::Run;

/// Cost is reported this often within a turn, so that little is lost with the machine.
const REPORT_EVERY: Duration = Duration::from_secs(10);

pub struct Spend {
    /// What has not been reported.
    usage: Usage,
    /// A total in a currency other than dollars. It is shown, and not counted.
    foreign: Option<Cost>,
    pub due: Option<Instant>,
}

/// Some agents leave out the total, which would make the rest unreadable.
pub fn complete_usage(reply: &mut Value) {
    if let Some(usage) = reply.get_mut("usage").and_then(Value::as_object_mut) {
        usage.entry("totalTokens").or_insert(0.into());
    }
}

impl Spend {
    pub fn new() -> Self {
        Self { usage: Usage::default(), foreign: None, due: None }
    }

    pub fn note_cost(&mut self, cost: Cost, memory: &mut Memory) {
        if !cost.currency.eq_ignore_ascii_case("USD") {
            self.foreign = Some(cost);
        } else if cost.amount > 0.0 {
            // A total that has fallen was begun again when the agent started.
            let before = if cost.amount < memory.cost_usd { 0.0 } else { memory.cost_usd };
            memory.cost_usd = cost.amount;
            if cost.amount > before {
                *self.usage.cost_usd.get_or_insert(0.0) += cost.amount - before;
                self.due.get_or_insert_with(|| Instant::now() + REPORT_EVERY);
            }
        }
    }

    pub fn note_tokens(&mut self, reply: &PromptResponse) {
        let mut turn = Usage::default();
        if let Some(counts) = &reply.usage {
            turn.input_tokens = counts.input_tokens;
            turn.output_tokens = counts.output_tokens;
            turn.cache_creation_tokens = counts.cached_write_tokens.unwrap_or(0);
            turn.cache_read_tokens = counts.cached_read_tokens.unwrap_or(0);
            // Some count thoughts as output, and some beside it. The total tells which.
            let uncounted = counts.total_tokens.saturating_sub(turn.tokens());
            turn.output_tokens += uncounted.min(counts.thought_tokens.unwrap_or(0));
        } else if let Some(counts) = vendor::token_counts(reply.meta.as_ref()) {
            (turn.input_tokens, turn.output_tokens) = counts;
        }
        self.usage.add(&turn);
    }

    pub async fn report(&mut self, run: &Run<'_>, memory: &Memory) -> anyhow::Result<()> {
        let Self { usage, foreign, .. } = std::mem::replace(self, Self::new());
        let parts = [
            (usage.tokens() > 0).then(|| format!("{} tokens", usage.tokens())),
            usage.cost_usd.map(|cost| format!("${cost:.4}")),
            foreign.map(|cost| {
                format!("{} {:.8} so far, which is not counted", cost.amount, cost.currency)
            }),
        ];
        let parts: Vec<_> = parts.into_iter().flatten().collect();
        if parts.is_empty() {
            return Ok(());
        }
        let message = format!("used {}", parts.join(" and "));
        let activity = json!({ "type": "progress", "message": message, "data": { "usage": usage }, "usage": usage });
        run.claim.activity(activity).await?;
        run.claim.flush().await?;
        memory.save(&run.places.memory)
    }
}
