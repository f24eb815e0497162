//! The charts of how runs waited and how they ended.

use std::time::Duration;

use leasehold_domain::{
    session::{Run, YieldReason},
    time::Timestamp,
};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    show::chart::{Chart, Series, Tint},
    widgets::span,
};

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Window {
    Hour,
    #[default]
    Day,
    Week,
}

impl Window {
    pub const ALL: [Self; 3] = [Self::Hour, Self::Day, Self::Week];

    /// How many bars it has, and the milliseconds of each.
    fn bars(self) -> (i64, i64) {
        const HOUR: i64 = 3_600_000;
        match self {
            Self::Hour => (12, HOUR / 12),
            Self::Day => (24, HOUR),
            Self::Week => (7, 24 * HOUR),
        }
    }

    /// Each bar's label, and the values whose times fall in it.
    fn sort<T>(
        self,
        now: Timestamp,
        values: impl Iterator<Item = (Timestamp, T)>,
    ) -> (Vec<String>, Vec<Vec<T>>) {
        let (count, length) = self.bars();
        let first = now.millis() / length - count + 1;
        let mut bars: Vec<_> = (0..count).map(|_| Vec::new()).collect();
        for (at, value) in values {
            let index = usize::try_from(at.millis() / length - first).ok();
            if let Some(bar) = index.and_then(|index| bars.get_mut(index)) {
                bar.push(value);
            }
        }
        let part = if self == Self::Week { 5..10 } else { 11..16 };
        let label =
            |bar| Timestamp::from_millis((first + bar) * length).to_string()[part.clone()].into();
        ((0..count).map(label).collect(), bars)
    }
}

fn median(waits: &mut [Duration]) -> Option<Duration> {
    waits.sort();
    waits.get(waits.len() / 2).copied()
}

pub fn waits(runs: &[Run], window: Window, now: Timestamp) -> Chart {
    let waits =
        runs.iter().filter_map(|run| run.started_at.map(|at| (at, at.since(run.queued_at))));
    let (labels, mut bars) = window.sort(now, waits);
    let mut all = bars.concat();
    let gist = match median(&mut all).zip(all.last()) {
        Some((median, longest)) => format!("median {}, longest {}", span(median), span(*longest)),
        None => "no run has started".into(),
    };
    let values = bars.iter_mut().map(|bar| median(bar).unwrap_or_default().as_secs_f64()).collect();
    Chart {
        title: "Queue wait",
        gist,
        labels,
        series: vec![Series { name: "Median", tint: Tint::BLUE, values }],
        budget: None,
        least_top: 0.4,
        format: |seconds| match seconds {
            ..100.0 => format!("{} s", (seconds * 100.0).round() / 100.0),
            ..6000.0 => format!("{:.0} min", seconds / 60.0),
            _ => format!("{:.1} h", seconds / 3600.0),
        },
    }
}

pub fn outcomes(runs: &[Run], window: Window, now: Timestamp) -> Chart {
    use YieldReason::*;
    let kinds: [(_, _, &[YieldReason]); 4] = [
        ("Completed", Tint::GREEN, &[Completed, NeedsInput]),
        ("Hit a limit", Tint::AMBER, &[BudgetExceeded, DeadlineExceeded, MaxTurns]),
        ("Failed", Tint::RED, &[Error]),
        ("Cancelled", Tint::GREY, &[Cancelled]),
    ];
    let (labels, bars) =
        window.sort(now, runs.iter().filter_map(|run| run.end).map(|end| (end.at, end.reason)));
    let series = kinds.map(|(name, tint, reasons)| {
        let count =
            |bar: &Vec<_>| bar.iter().filter(|reason| reasons.contains(reason)).count() as f64;
        Series { name, tint, values: bars.iter().map(count).collect() }
    });
    let completed: f64 = series[0].values.iter().sum();
    Chart {
        title: "Outcomes",
        gist: format!("{completed} of {} runs completed", bars.concat().len()),
        labels,
        series: series.into(),
        budget: None,
        least_top: 4.0,
        format: |runs| format!("{runs:.0}"),
    }
}
