//! Once all has finished, the counts add up and nothing is left over.

use serde_json::{Value, json};

use super::Logs;
use crate::{journal::require, scene::Scene};

pub async fn check(scene: &Scene, logs: &Logs) {
    check_usage(scene, logs).await;
    // Shards of the environment's counts, and fairness keys' shares.
    for (start, counts) in [("Q#", ["qc", "qo"].as_slice()), ("V#", &["qw"])] {
        for item in scene.faults.items(start).await {
            let is_zero =
                counts.iter().all(|name| item[name]["N"].as_str().is_none_or(|count| count == "0"));
            require(is_zero, format_args!("wrong count: {item}"));
        }
    }
    for item in scene.faults.items("P#").await {
        let fleet: Value = serde_json::from_str(item["d"]["S"].as_str().unwrap()).unwrap();
        require(fleet["slots"] == json!([]), format_args!("leaked slot: {fleet}"));
    }
    // Launches, and objects that are to be deleted.
    for start in ["U#", "B#"] {
        for item in scene.faults.items(start).await {
            require(false, format_args!("left over: {}", item["pk"]));
        }
    }
    let running =
        scene.outside.machines.lock().unwrap().iter().filter(|it| it.exit.is_none()).count();
    require(running == 0, format_args!("left over: {running} machines"));
    let objects = scene.outside.objects.lock().unwrap();
    for (id, log) in logs {
        let (stored, saved) = (
            objects.iter().filter(|key| key.contains(id)).count(),
            log.of_type("checkpoint.saved").count(),
        );
        require(
            stored == saved.min(2),
            format_args!("wrong count: {stored} objects for {saved} checkpoints of {id}"),
        );
    }
}

async fn check_usage(scene: &Scene, logs: &Logs) {
    let tokens = |usage: &Value| usage["inputTokens"].as_u64().unwrap_or(0);
    for (id, log) in logs {
        let (sure, possible) = scene.history.borrow().tokens.get(id).copied().unwrap_or_default();
        let counted = tokens(&log.session["usage"]);
        require(
            (sure..=possible).contains(&counted),
            format_args!("wrong usage: {id} has {counted} tokens, not {sure} to {possible}"),
        );
    }
    let ledger = scene.admin.read("/usage?from=2030-01-01&to=2030-02-28").await.unwrap();
    let micros = |usage: &Value| (usage["costUsd"].as_f64().unwrap_or(0.0) * 1e6).round() as u64;
    for measure in [tokens, micros] {
        let (total, sum) = (
            measure(&ledger["total"]),
            logs.values().map(|log| measure(&log.session["usage"])).sum::<u64>(),
        );
        require(
            total == sum,
            format_args!("wrong usage: the ledger has {total}, and the sessions {sum}"),
        );
    }
}
