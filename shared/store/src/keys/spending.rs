//! The ledger, and budgets' events.

use std::ops::RangeInclusive;

use chrono::{Datelike, NaiveDate};
use leasehold_domain::{
    id::{AgentId, EventId, UserId, WorkspaceId},
    spending::{BudgetNotice, Spender},
    time::Timestamp,
};

use super::partition;
use crate::{Key, Range, RawKey, Record, outbox::REPUBLISH_AFTER};

pub(crate) const LEDGER_SHARDS: u8 = 16;

fn of_ledger(workspace: WorkspaceId, shard: u8) -> String {
    partition('Y', workspace, (shard % LEDGER_SHARDS).to_string())
}

pub(crate) fn usage_row(workspace: WorkspaceId, shard: u8, spender: &Spender) -> RawKey {
    let user = spender.user.as_ref().map_or("", UserId::as_str);
    let sk = format!("usage#{}#{}#{user}", spender.day, spender.agent.hex());
    RawKey { pk: of_ledger(workspace, shard), sk }
}

pub(crate) fn spender_of(sort: &str) -> Option<Spender> {
    let mut parts = sort.splitn(4, '#').skip(1);
    let day = parts.next()?.parse().ok()?;
    let agent = AgentId::from_hex(parts.next()?)?;
    Some(Spender { day, agent, user: parts.next()?.parse().ok() })
}

pub(crate) fn usage_rows(
    workspace: WorkspaceId,
    shard: u8,
    days: &RangeInclusive<NaiveDate>,
) -> Range<()> {
    let rows = Range::table(of_ledger(workspace, shard), "usage#");
    rows.from(format!("usage#{}", days.start())).to(format!("usage#{}~", days.end()))
}

/// The agent's, or else the workspace's, in the month that has `day`.
pub(crate) fn monthly_cost(
    workspace: WorkspaceId,
    shard: u8,
    day: NaiveDate,
    agent: Option<AgentId>,
) -> RawKey {
    let agent = agent.map(AgentId::hex).unwrap_or_default();
    let sk = format!("cost#{}-{:02}#{agent}", day.year(), day.month());
    RawKey { pk: of_ledger(workspace, shard), sk }
}

pub fn budget_notice(workspace: WorkspaceId, id: EventId) -> Key<BudgetNotice> {
    Key::new(partition('N', workspace, id.hex()), "budget-notice")
}

impl Record for BudgetNotice {
    fn key(&self) -> Key<Self> {
        budget_notice(self.workspace, self.id)
    }

    fn due_at(&self) -> Option<Timestamp> {
        Some(self.at + REPUBLISH_AFTER)
    }
}
