use axum::{
    extract::State,
    http::header::CONTENT_TYPE,
    response::{IntoResponse, Response},
};
use chrono::NaiveDate;
use leasehold_auth::Caller;
use leasehold_domain::{
    Error,
    id::AgentId,
    limits::shorten,
    spending::{Tally, dollars},
};
use leasehold_http::{
    App, Describe, Either, Function, Operation, Reply, Result,
    extract::{Auth, Query},
};
use leasehold_service::usage::{self, Grouping, Line};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::{IntoParams, ToSchema};

pub fn routes(function: Function) -> Function {
    function.at(crate::WORKSPACE).get("/usage", get, "Get tokens, cost and run time")
}

#[derive(Deserialize, IntoParams)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct UsageQuery {
    /// The first day, as `2026-12-01`, in UTC. The default is the first of the month of `to`.
    from: Option<String>,
    /// The last day. The default is today.
    to: Option<String>,
    /// Any of `day`, `agent` and `user`, with commas between. The default is all three.
    group_by: Option<String>,
    #[param(inline)]
    format: Option<Format>,
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum Format {
    Json,
    Csv,
}

#[derive(Serialize, ToSchema)]
struct UsageReport {
    from: String,
    to: String,
    usage: Vec<UsageLine>,
    total: UsageSum,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct UsageLine {
    /// Null, like the next three, if it is not grouped by.
    day: Option<String>,
    agent_id: Option<AgentId>,
    agent_name: Option<String>,
    /// Who created the sessions. Null too for those of a key or a tracker.
    user_id: Option<String>,
    #[serde(flatten)]
    sum: UsageSum,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct UsageSum {
    input_tokens: i64,
    output_tokens: i64,
    cache_creation_tokens: i64,
    cache_read_tokens: i64,
    cost_usd: f64,
    /// The part of `costUsd` that comes from the workspace's prices.
    estimated_cost_usd: f64,
    /// Tokens that had neither a cost nor a price, and so are not in `costUsd`.
    unpriced_tokens: i64,
    run_seconds: f64,
}

const COLUMNS: [&str; 12] = [
    "day",
    "agentId",
    "agentName",
    "userId",
    "inputTokens",
    "outputTokens",
    "cacheCreationTokens",
    "cacheReadTokens",
    "costUsd",
    "estimatedCostUsd",
    "unpricedTokens",
    "runSeconds",
];

impl From<Tally> for UsageSum {
    fn from(tally: Tally) -> Self {
        Self {
            input_tokens: tally.input_tokens,
            output_tokens: tally.output_tokens,
            cache_creation_tokens: tally.cache_creation_tokens,
            cache_read_tokens: tally.cache_read_tokens,
            cost_usd: dollars(tally.micros),
            estimated_cost_usd: dollars(tally.estimated_micros),
            unpriced_tokens: tally.unpriced_tokens,
            run_seconds: tally.run_ms as f64 / 1000.0,
        }
    }
}

impl From<Line> for UsageLine {
    fn from(Line { day, agent, agent_name, user, tally }: Line) -> Self {
        let day = day.map(|day| day.to_string());
        Self { day, agent_id: agent, agent_name, user_id: user, sum: tally.into() }
    }
}

async fn get(
    State(app): State<App>,
    Auth(caller): Auth<Caller>,
    Query(query): Query<UsageQuery>,
) -> Result<Either<Reply<UsageReport>, Csv>> {
    let days = (day("from", query.from)?, day("to", query.to)?);
    let by = grouping(query.group_by.as_deref().unwrap_or("day,agent,user"))?;
    let report = usage::report(app.store(), &caller, days, by).await?;
    let total = report.lines.iter().map(|line| line.tally).fold(Tally::default(), Tally::plus);
    let usage: Vec<UsageLine> = report.lines.into_iter().map(Into::into).collect();
    if let Some(Format::Csv) = query.format {
        return Ok(Either::Right(Csv::of(&usage).map_err(Error::internal)?));
    }
    let (from, to) = (report.from.to_string(), report.to.to_string());
    Ok(Either::Left(Reply(UsageReport { from, to, usage, total: total.into() })))
}

fn day(field: &str, text: Option<String>) -> Result<Option<NaiveDate>> {
    let unfit = |_| Error::invalid(format!("{field} must be a day, such as 2026-12-01"));
    Ok(text.map(|text| text.parse().map_err(unfit)).transpose()?)
}

fn grouping(names: &str) -> Result<Grouping> {
    let mut by = Grouping::default();
    for name in names.split(',') {
        match name.trim() {
            "day" => by.day = true,
            "agent" => by.agent = true,
            "user" => by.user = true,
            other => {
                let message =
                    format!("groupBy: {:?} is not day, agent or user", shorten(other, 40));
                return Err(Error::invalid(message).into());
            }
        }
    }
    Ok(by)
}

struct Csv(Vec<u8>);

impl Csv {
    fn of(lines: &[UsageLine]) -> csv::Result<Self> {
        let mut table = csv::Writer::from_writer(Vec::new());
        table.write_record(COLUMNS)?;
        for line in lines {
            let line = json!(line);
            table.write_record(COLUMNS.map(|column| cell(&line[column])))?;
        }
        Ok(Self(table.into_inner().map_err(|it| it.into_error())?))
    }
}

/// A spreadsheet would run a text that begins like a formula. An apostrophe keeps it text.
fn cell(value: &Value) -> String {
    match value {
        Value::String(text) if text.trim_start().starts_with(['=', '+', '-', '@']) => {
            format!("'{text}")
        }
        Value::String(text) => text.clone(),
        Value::Number(number) if number.is_f64() => number.as_f64().unwrap_or_default().to_string(),
        Value::Number(number) => number.to_string(),
        _ => String::new(),
    }
}

impl IntoResponse for Csv {
    fn into_response(self) -> Response {
        ([(CONTENT_TYPE, "text/csv; charset=utf-8")], self.0).into_response()
    }
}

impl Describe for Csv {
    fn describe(operation: &mut Operation) {
        operation.reply(200, Some(("text/csv", json!({ "type": "string" }))));
    }
}
