//! What a workspace has used, summed from its ledger.

use std::collections::BTreeMap;

use chrono::{Datelike, NaiveDate};
use leasehold_auth::Caller;
use leasehold_domain::{
    Error, Result,
    id::AgentId,
    limits,
    spending::{Period, Spender, Tally},
};
use leasehold_store::{Store, keys};

const MOST_DAYS: i64 = 366;
/// More would not fit in a function's reply.
const MOST_LINES: usize = 5_000;

/// What has a line of its own. The rest is summed.
#[derive(Debug, Clone, Copy, Default)]
pub struct Grouping {
    pub day: bool,
    pub agent: bool,
    pub user: bool,
}

pub struct Report {
    pub from: NaiveDate,
    pub to: NaiveDate,
    /// By day, agent and user.
    pub lines: Vec<Line>,
}

pub struct Line {
    pub day: Option<NaiveDate>,
    pub agent: Option<AgentId>,
    pub agent_name: Option<String>,
    pub user: Option<String>,
    pub tally: Tally,
}

/// Both days are included. Without them it is the month so far.
pub async fn report(
    store: &Store,
    caller: &Caller,
    (from, to): (Option<NaiveDate>, Option<NaiveDate>),
    by: Grouping,
) -> Result<Report> {
    for day in from.iter().chain(&to) {
        limits::range("the year of from and to", day.year(), 1970..=9999)?;
    }
    let to = to.unwrap_or(store.now().day());
    let from = from.unwrap_or(Period::Month.first_day(to));
    if from > to {
        return Err(Error::invalid(format!("from, {from}, is after to, {to}")));
    }
    limits::range("the number of days", (to - from).num_days() + 1, 1..=MOST_DAYS)?;

    let too_many = || Error::invalid("the report would be too long: ask for fewer days");
    let tallies = store.tallies(caller.workspace, &(from..=to)).await?.ok_or_else(too_many)?;
    let mut sums = BTreeMap::<_, Tally>::new();
    for (Spender { day, agent, user }, tally) in tallies {
        let user = user.filter(|_| by.user).map(|user| user.to_string());
        let sum = sums.entry((by.day.then_some(day), by.agent.then_some(agent), user)).or_default();
        *sum = sum.plus(tally);
    }
    if sums.len() > MOST_LINES {
        return Err(too_many());
    }

    let key = |agent| keys::agent(caller.workspace, agent);
    let named = sums.keys().filter_map(|(_, agent, _)| Some(key((*agent)?).raw()));
    let agents = store.fetch(named.collect()).await?;
    let lines = sums.into_iter().map(|((day, agent, user), tally)| {
        let agent_name = agent.and_then(|id| agents.readable(&key(id))).map(|agent| agent.name);
        Line { day, agent, agent_name, user, tally }
    });
    Ok(Report { from, to, lines: lines.collect() })
}
