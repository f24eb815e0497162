use leasehold_client::Connection;
use reqwest::Method;
use serde_json::{Value, json};

use crate::output;

#[derive(clap::Args)]
pub struct Args {
    /// The first day, as 2026-12-01, in UTC [default: the first of the month]
    #[arg(long, value_name = "DAY")]
    from: Option<String>,
    /// The last day [default: today]
    #[arg(long, value_name = "DAY")]
    to: Option<String>,
    /// What gets a line of its own
    #[arg(long, value_delimiter = ',', value_parser = ["day", "agent", "user"], default_value = "day,agent,user")]
    by: Vec<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print CSV
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    #[command(flatten)]
    connection: Connection,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let query = [
        ("from", args.from),
        ("to", args.to),
        ("groupBy", Some(args.by.join(","))),
        ("format", args.csv.then(|| "csv".into())),
    ];
    let query = query
        .into_iter()
        .filter_map(|(name, value)| Some(format!("{name}={}", leasehold_client::segment(&value?))));
    let path = format!("/usage?{}", query.collect::<Vec<_>>().join("&"));
    let api = args.connection.open().await?;
    if args.csv {
        output::raw(&api.send(Method::GET, &path, |request| request).await?.text().await?);
        return Ok(());
    }
    let report: Value = api.get(&path).await?;
    if args.json {
        output::line(&report)
    } else {
        table(&report, &args.by)
    }
    Ok(())
}

fn table(report: &Value, by: &[String]) {
    let mut lines = report["usage"].as_array().cloned().unwrap_or_default();
    if lines.is_empty() {
        return output::note(format_args!("Nothing was used in these days."));
    }
    let groups = [("day", "day"), ("agent", "agentName"), ("user", "userId")];
    let chosen = groups.into_iter().filter(|(group, _)| by.iter().any(|it| it == group));
    let mut columns: Vec<_> = chosen.map(|(_, column)| column).collect();
    let mut total = report["total"].clone();
    total[columns.first().copied().unwrap_or_default()] = json!("Total");
    lines.push(total);
    columns.extend([
        "inputTokens",
        "outputTokens",
        "cacheCreationTokens",
        "cacheReadTokens",
        "costUsd",
        "runSeconds",
    ]);
    output::table(&lines, &columns);
    if let Some(tokens) = report["total"]["unpricedTokens"].as_u64().filter(|tokens| *tokens > 0) {
        output::note(format_args!(
            "{tokens} tokens had no cost and no price, and are not in the cost. Set prices with `leasehold workspace update --prices`."
        ));
    }
}
