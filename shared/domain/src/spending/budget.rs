//! Budgets: what an agent or a workspace may spend in a day or a month.

use chrono::{Datelike, Days, Months, NaiveDate};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{micros, validate_cap};
use crate::{
    agent::Agent,
    id::{AgentId, EventId, WorkspaceId},
    limits::Invalid,
    session::Hold,
    time::{Timestamp, seconds},
    workspace::Workspace,
};

/// The shares of a budget that webhooks hear of.
const WARNING: u8 = 80;
const SPENT: u8 = 100;
/// By then the indexes show the sessions that were being written as the budget moved.
const SYNC_AFTER_SECONDS: u32 = 2;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Budget {
    pub usd: f64,
    pub period: Period,
}

/// In UTC.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = BudgetPeriod)]
pub enum Period {
    Day,
    Month,
}

/// A budget of which at least 80% has been spent. It lapses with its period.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Standing {
    /// Absent for the workspace's own budget.
    pub agent: Option<AgentId>,
    pub budget: Budget,
    pub until: Timestamp,
    pub percent: u8,
}

/// A budget's event, until it has gone out.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct BudgetNotice {
    pub workspace: WorkspaceId,
    pub id: EventId,
    pub at: Timestamp,
    pub standing: Standing,
    pub spent_micros: i64,
}

impl Budget {
    pub fn validate(&self) -> Result<(), Invalid> {
        validate_cap("budget.usd", self.usd)
    }
}

impl Period {
    pub fn first_day(self, today: NaiveDate) -> NaiveDate {
        match self {
            Self::Day => today,
            Self::Month => today - Days::new(today.day0().into()),
        }
    }

    pub fn end(self, now: Timestamp) -> Timestamp {
        let first = self.first_day(now.day());
        Timestamp::start_of(match self {
            Self::Day => first + Days::new(1),
            Self::Month => first + Months::new(1),
        })
    }
}

impl Standing {
    pub fn is_spent(&self) -> bool {
        self.percent >= SPENT
    }
}

impl Workspace {
    /// The budgets that bind `agent`'s sessions, each with its owner.
    pub fn budgets(&self, agent: Option<&Agent>) -> Vec<(Option<AgentId>, Option<Budget>)> {
        let own = agent.map(|agent| (Some(agent.id), agent.budget));
        [(None, self.budget)].into_iter().chain(own).collect()
    }

    pub fn has_budget(&self, agent: Option<&Agent>) -> bool {
        self.budget.or(agent.and_then(|agent| agent.budget)).is_some()
    }

    /// The standing of the agent's budget, or else of the workspace's, if that is spent.
    pub fn spent(&self, agent: Option<AgentId>, now: Timestamp) -> Option<&Standing> {
        self.standings.iter().find(|it| it.agent == agent && it.is_spent() && now < it.until)
    }

    /// What keeps `agent`'s new runs back. A budget that has just been changed goes on doing so
    /// until it has been reviewed, since it may still be spent.
    pub fn hold(&self, agent: Option<&Agent>, now: Timestamp) -> Option<Hold> {
        let budgets = self.budgets(agent).into_iter();
        let standing =
            budgets.filter_map(|(owner, budget)| budget.and(self.spent(owner, now))).next()?;
        Some(Hold::Budget { until: standing.until, is_agents: standing.agent.is_some() })
    }

    /// Judges a budget by what has been spent in its period. Each share is told of once, until the
    /// budget is changed or the period turns.
    pub fn review(
        &mut self,
        (agent, budget): (Option<AgentId>, Option<Budget>),
        spent_micros: i64,
        now: Timestamp,
    ) -> Vec<BudgetNotice> {
        self.standings.retain(|it| now < it.until);
        let old = self.standings.iter().find(|it| it.agent == agent).copied();
        let mut reached = Vec::new();
        if let Some(budget) = budget {
            let whole = i128::from(micros(budget.usd));
            let has = |percent: &u8| i128::from(spent_micros) * 100 >= whole * i128::from(*percent);
            let until = budget.period.end(now);
            let standing = |percent| Standing { agent, budget, until, percent };
            reached.extend([WARNING, SPENT].into_iter().filter(has).map(standing));
        }
        let new = reached.last().copied();
        if new != old {
            self.standings.retain(|it| it.agent != agent);
            self.standings.extend(new);
            if old.iter().chain(&new).any(Standing::is_spent) {
                self.unsynced.insert(agent);
                self.sync_at = Some(now + seconds(SYNC_AFTER_SECONDS));
            }
        }
        let told = old.filter(|old| Some(old.budget) == budget).map_or(0, |old| old.percent);
        let notice = |standing| BudgetNotice {
            workspace: self.id,
            id: EventId::generate(),
            at: now,
            standing,
            spent_micros,
        };
        reached.into_iter().filter(|it| it.percent > told).map(notice).collect()
    }
}

#[test]
fn a_period_ends_at_midnight_in_utc() {
    for (period, now, end) in [
        (Period::Day, "2028-02-28T23:59:59.999Z", "2028-02-29T00:00:00Z"),
        (Period::Day, "2028-02-29T00:00:00Z", "2028-03-01T00:00:00Z"),
        (Period::Month, "2028-01-31T23:00:00-02:00", "2028-03-01T00:00:00Z"),
        (Period::Month, "2028-12-31T12:00:00Z", "2029-01-01T00:00:00Z"),
    ] {
        assert_eq!(period.end(now.parse().unwrap()), end.parse().unwrap());
    }
}
