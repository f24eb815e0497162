//! Clients of every kind, against an AWS that misbehaves, in a run that one seed decides.
//! `docs/reliability.md` has the method.
//!
//! | Part | Has |
//! |---|---|
//! | `machine`, `journal` | What makes a run repeatable, and what shows that it is |
//! | `run`, `scene` | One seed from start to end; the stack, and how it is called |
//! | `faults`, `outside` | AWS, and the other services that the stack calls |
//! | `clients`, `history` | People and workers, and what they were told |
//! | `checker` | The verdict |

mod checker;
mod clients;
mod faults;
mod history;
mod journal;
mod machine;
mod outside;
mod run;
mod scene;

use std::{
    collections::BTreeMap,
    fs::File,
    path::PathBuf,
    process::{Command, ExitCode, Stdio},
    sync::Mutex,
    thread,
};

use clap::Parser;
use journal::Outcome;

/// Runs in which one of these never happened would prove too little.
const MUST_HAPPEN: [&str; 19] = [
    "approvals",
    "created through /v1",
    "created through /v3",
    "created through /work/v1",
    "event checkpoint.saved",
    "event claim.expired",
    "event claim.transferred",
    "event pull_request.opened",
    "event run.offered",
    "event subagent.ended",
    "event worker.started",
    "fault: conflict",
    "fault: killed",
    "fault: lagging read",
    "held for budget",
    "held for dependencies",
    "large messages heard",
    "refused writes",
    "rings heard",
];

#[derive(Parser)]
struct Arguments {
    #[arg(long, default_value_t = 1)]
    first: u64,
    #[arg(long, default_value_t = 1)]
    seeds: u64,
    /// Requests by clients while the faults last, in each seed
    #[arg(long, default_value_t = 2000)]
    operations: u64,
    /// Run the first seed twice, and compare the journals
    #[arg(long)]
    twice: bool,
    /// Write the first seed's journal to this file
    #[arg(long)]
    journal: Option<PathBuf>,
    /// Run the first seed in this process, and print its outcome as JSON
    #[arg(long, hide = true)]
    here: bool,
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    if arguments.here {
        arguments.journal.iter().for_each(|path| journal::copy_to(File::create(path).unwrap()));
        run::simulate(arguments.first, arguments.operations);
        println!("{}", serde_json::to_string(&journal::close()).unwrap());
        return ExitCode::SUCCESS;
    }
    let faults = judge(&arguments, &run_all(&arguments));
    faults.iter().for_each(|fault| eprintln!("{fault}"));
    if faults.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// Each seed has a process, since the clock and chance are the whole process's.
fn run_all(arguments: &Arguments) -> Vec<(u64, Outcome)> {
    let Arguments { first, seeds, twice, .. } = *arguments;
    let all = twice.then_some(first).into_iter().chain(first..first + seeds);
    let (left, outcomes) = (Mutex::new(all.enumerate()), Mutex::new(Vec::new()));
    let next = || left.lock().unwrap().next();
    let work = || {
        while let Some((place, seed)) = next() {
            let mut child = Command::new(std::env::current_exe().unwrap());
            child.args([
                "--here",
                &format!("--first={seed}"),
                &format!("--operations={}", arguments.operations),
            ]);
            arguments
                .journal
                .iter()
                .filter(|_| place == 0)
                .for_each(|path| _ = child.arg("--journal").arg(path));
            let output = child.stderr(Stdio::inherit()).output().unwrap();
            let crashed = |_| Outcome {
                violations: vec![format!("crash: {}", output.status)],
                ..Outcome::default()
            };
            let outcome = serde_json::from_slice(&output.stdout).unwrap_or_else(crashed);
            println!(
                "seed {seed}: {} violations, journal {}",
                outcome.violations.len(),
                outcome.digest
            );
            outcomes.lock().unwrap().push((seed, outcome));
        }
    };
    let cores = thread::available_parallelism().map_or(1, usize::from);
    thread::scope(|scope| (0..cores).for_each(|_| _ = scope.spawn(work)));
    outcomes.into_inner().unwrap()
}

fn judge(arguments: &Arguments, outcomes: &[(u64, Outcome)]) -> Vec<String> {
    let (mut faults, mut digests, mut totals) =
        (Vec::new(), BTreeMap::new(), BTreeMap::<_, u64>::new());
    for (seed, outcome) in outcomes {
        if let Some(earlier) = digests.insert(seed, &outcome.digest) {
            faults.extend(
                (*earlier != outcome.digest).then(|| format!("seed {seed} has two histories")),
            );
            continue;
        }
        faults.extend(
            outcome.violations.iter().take(10).map(|violation| format!("seed {seed}: {violation}")),
        );
        outcome
            .tally
            .iter()
            .for_each(|(name, count)| *totals.entry(name.as_str()).or_default() += count);
    }
    totals.iter().for_each(|(name, count)| println!("{count:>10} {name}"));
    // One seed is for replaying, and need not have everything.
    let missing =
        MUST_HAPPEN.iter().filter(|name| arguments.seeds > 1 && !totals.contains_key(**name));
    faults.extend(missing.map(|name| format!("no seed had: {name}")));
    faults
}
