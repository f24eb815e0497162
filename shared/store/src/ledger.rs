//! What a workspace has used, by day, agent and user.
//!
//! The sums rise in the same transaction as the session that used it, so a repeat adds nothing.
//! They belong to no session, and so outlive it. Each is spread over shards, so that writers
//! seldom meet.

use std::ops::RangeInclusive;

use chrono::{Datelike, NaiveDate};
use futures::future::try_join_all;
use leasehold_domain::{
    id::{AgentId, WorkspaceId},
    session::Session,
    spending::{Period, Spender, Tally},
};

use crate::{
    Error, PageRequest, Store, Transaction,
    codec::{self, Item},
    keys, schema,
};

/// In the order of [`Tally::numbers`].
const NUMBERS: [&str; 8] = ["ti", "tu", "tw", "tr", "mc", "me", "tn", "ms"];
/// About 2 MB of one shard.
const MOST_ROWS: usize = 10_000;

/// The attribute that has a day's cost, in the item of its month.
fn of_day(day: u32) -> String {
    format!("d{day:02}")
}

/// DynamoDB's numbers go further than ours.
fn number(item: &Item, name: &str) -> i64 {
    let digits = item.get(name).and_then(|value| value.as_n().ok());
    digits.map_or(0, |digits| digits.parse().unwrap_or(i64::MAX))
}

impl Transaction {
    pub fn tally(&mut self, session: &Session, spender: &Spender, used: Tally) {
        let (workspace, shard) = (session.workspace, session.id.bytes()[15]);
        let numbers = NUMBERS.into_iter().zip(used.numbers());
        let amounts: Vec<_> = numbers.filter(|(_, amount)| *amount != 0).collect();
        self.add_to(keys::usage_row(workspace, shard, spender), &amounts);
        // A budget is judged often, so its sum has items of its own.
        if used.micros != 0 {
            for agent in [None, Some(spender.agent)] {
                let month = keys::monthly_cost(workspace, shard, spender.day, agent);
                self.add_to(month, &[(&of_day(spender.day.day()), used.micros)]);
            }
        }
    }
}

impl Store {
    /// What the agent, or else the workspace, has spent in the period that has `today`, in
    /// millionths of a dollar.
    pub async fn spent(
        &self,
        workspace: WorkspaceId,
        agent: Option<AgentId>,
        period: Period,
        today: NaiveDate,
    ) -> Result<i64, Error> {
        let days = self.daily_costs(workspace, agent, today).await?.into_iter();
        Ok(days.skip(period.first_day(today).day0() as usize).fold(0, i64::saturating_add))
    }

    /// The same for each day of the month so far.
    pub async fn daily_costs(
        &self,
        workspace: WorkspaceId,
        agent: Option<AgentId>,
        today: NaiveDate,
    ) -> Result<Vec<i64>, Error> {
        let month = |shard| keys::monthly_cost(workspace, shard, today, agent);
        let fetched = self.fetch((0..keys::LEDGER_SHARDS).map(month).collect()).await?;
        let cost = |day| {
            let shards = fetched.0.values().map(|item| number(item, &of_day(day)));
            shards.fold(0, i64::saturating_add)
        };
        Ok((1..=today.day()).map(cost).collect())
    }

    /// A spender can be there once for each shard. `None` if there are too many to read.
    pub async fn tallies(
        &self,
        workspace: WorkspaceId,
        days: &RangeInclusive<NaiveDate>,
    ) -> Result<Option<Vec<(Spender, Tally)>>, Error> {
        let read = |shard| async move {
            let rows = keys::usage_rows(workspace, shard, days);
            self.query(&rows, &PageRequest::first(MOST_ROWS), None).await
        };
        let shards = try_join_all((0..keys::LEDGER_SHARDS).map(read)).await?;
        if shards.iter().any(|page| page.next.is_some()) {
            return Ok(None);
        }
        let row = |item: &Item| {
            let spender = keys::spender_of(codec::text(item, schema::SORT)?);
            let spender =
                spender.ok_or_else(|| Error::Corrupt("its key names no spender".into()))?;
            Ok((spender, Tally::from(NUMBERS.map(|name| number(item, name)))))
        };
        shards.iter().flat_map(|page| &page.items).map(row).collect::<Result<_, _>>().map(Some)
    }
}
