//! Fairness keys. A session's prompt is its key's letter, or `-` for none, and its number.

use std::sync::Mutex;

use futures::future::join_all;

use crate::harness::*;

struct Lane {
    world: World,
    agent: Agent,
    worker: Worker,
    made: Mutex<usize>,
}

impl Lane {
    async fn new() -> Self {
        let world = World::start().await;
        world.aws.watch();
        let agent = world.agent().await;
        Self { worker: agent.worker().await, world, agent, made: Mutex::new(0) }
    }

    async fn queue(&self, key: char, count: usize, fields: Value) -> Vec<Session> {
        let new = |_| {
            let mut made = self.made.lock().unwrap();
            *made += 1;
            let named = Some(key).filter(|key| *key != '-');
            merged(
                json!({ "prompt": format!("{key}{made:05}"), "fairnessKey": named }),
                fields.clone(),
            )
        };
        let mut ids = Vec::new();
        for sessions in (0..count).map(new).collect::<Vec<_>>().chunks(100) {
            let made = self.agent.api.post("/session-batches", json!({ "sessions": sessions }));
            ids.extend(made.await.ok().ids("results", "sessionId"));
        }
        ids.iter().map(|id| self.agent.existing(id)).collect()
    }

    /// The keys of the next claims. It checks that each key keeps its own order.
    async fn take(&self, count: usize) -> String {
        let mut prompts: Vec<String> = Vec::new();
        for _ in 0..count {
            let claim = self.worker.next().await.unwrap();
            let prompt = claim.reply["session"].id("prompt");
            let earlier = prompts.iter().rfind(|it| it[..1] == prompt[..1]);
            assert!(earlier.is_none_or(|earlier| *earlier < prompt), "{prompt} after {earlier:?}");
            prompts.push(prompt);
            claim.complete().await;
        }
        prompts.iter().map(|prompt| &prompt[..1]).collect()
    }

    /// The keys of the shares that creates have made, and that are still in the index.
    async fn stored_shares(&self) -> Vec<Value> {
        let calls = self.world.aws.calls("create-session");
        let actions = calls.iter().filter_map(|call| call.request["TransactItems"].as_array());
        let items = actions.flatten().map(|action| &action["Put"]["Item"]);
        let mut stored = Vec::new();
        for item in items.filter(|item| item["qw"].is_object()) {
            let key = json!({ "Key": { "pk": item["pk"], "sk": item["sk"] } });
            if self.world.aws.table("GetItem", key.clone()).await["Item"]["wp"].is_object() {
                stored.push(key);
            }
        }
        stored
    }
}

fn weight(weight: f64) -> Value {
    json!({ "fairnessWeight": weight })
}

/// Every stretch of `order` that has `length` claims gives each key its number, give or take one.
#[track_caller]
fn assert_shares(order: &str, length: usize, shares: &[(char, usize)]) {
    for start in 0..=order.len() - length {
        for (key, share) in shares {
            let got = order[start..start + length].matches(*key).count();
            assert!(got.abs_diff(*share) <= 1, "{key} has {got} from {start} in {order}");
        }
    }
}

#[tokio::test]
async fn keys_share_by_weight_and_sessions_with_none_count_as_one_key() {
    let lane = Lane::new().await;
    lane.queue('-', 20, json!({})).await;
    lane.queue('a', 40, weight(3.0)).await;
    lane.queue('b', 20, json!({})).await;
    let light = lane.queue('c', 10, weight(0.5)).await;
    light[0].get().await.has(json!({ "fairnessKey": "c", "fairnessWeight": 0.5 }));

    let listed = lane.worker.api.get("/sessions?limit=22").await.ok().ids("sessions", "prompt");
    let listed: String = listed.iter().map(|prompt| &prompt[..1]).collect();
    let shares = [('a', 12), ('b', 4), ('-', 4), ('c', 2)];
    assert_shares(&listed, 22, &shares);
    assert_shares(&lane.take(55).await, 22, &shares);
    lane.take(35).await;
    assert!(lane.worker.next().await.is_none());
    assert_eq!(lane.stored_shares().await.len(), 0);
}

#[tokio::test]
async fn priority_comes_before_shares() {
    let lane = Lane::new().await;
    lane.queue('a', 2, weight(1000.0)).await;
    lane.queue('-', 2, json!({ "priority": 2 })).await;
    lane.queue('b', 2, json!({ "priority": 1, "fairnessWeight": 0.001 })).await;
    lane.queue('b', 1, json!({ "priority": 5 })).await;
    assert_eq!(lane.worker.poll().await.len(), 7);
    assert_eq!(lane.take(2).await + &lane.take(5).await, "bb--aab");
}

#[tokio::test]
async fn a_newcomer_gets_its_share_at_once_and_no_more_after_idling() {
    for (first, second) in [('a', 'b'), ('-', 'b'), ('a', '-')] {
        let lane = Lane::new().await;
        lane.queue(first, 150, json!({})).await;
        for _ in 0..2 {
            lane.take(20).await;
            lane.queue(second, 8, json!({})).await;
            let order = lane.take(16).await;
            assert!(order[..2].contains(second), "{order}");
            assert_shares(&order, 6, &[(first, 3), (second, 3)]);
        }
    }
}

#[tokio::test]
async fn a_key_that_was_alone_or_whose_sessions_were_cancelled_owes_nothing() {
    let lane = Lane::new().await;
    let dropped = lane.queue('a', 60, json!({})).await;
    lane.queue('a', 6, json!({})).await;
    lane.take(20).await;
    lane.queue('b', 30, json!({})).await;
    for session in &dropped[20..] {
        session.post("cancel").await.ok();
    }
    assert_shares(&lane.take(12).await, 6, &[('a', 3), ('b', 3)]);
}

#[tokio::test]
async fn claims_by_id_give_a_later_key_neither_credit_nor_debt() {
    for (claimed, waiting, newcomer) in
        [('a', 'a', 'b'), ('a', 'a', '-'), ('-', 'a', 'b'), ('a', '-', 'b')]
    {
        let lane = Lane::new().await;
        let sessions = lane.queue(claimed, 20, json!({})).await;
        lane.queue(waiting, 10, json!({})).await;
        for session in &sessions {
            lane.worker.claim(session).await;
        }
        lane.queue(newcomer, 10, json!({})).await;
        assert_shares(&lane.take(12).await, 4, &[(waiting, 2), (newcomer, 2)]);
    }
}

#[tokio::test]
async fn a_cancelled_session_s_low_weight_does_not_hold_its_key_back() {
    let lane = Lane::new().await;
    lane.queue('a', 20, json!({})).await;
    let mistake = lane.queue('b', 1, weight(0.01)).await.remove(0);
    lane.queue('b', 5, weight(10.0)).await;
    mistake.post("cancel").await.ok();
    assert!(lane.take(3).await.contains('b'));
}

#[tokio::test]
async fn a_key_that_queues_one_session_at_a_time_keeps_its_weight() {
    for (backlog, key, share) in [('a', 'b', 4), ('-', 'b', 4), ('a', '-', 1)] {
        let lane = Lane::new().await;
        lane.queue(backlog, 20, json!({})).await;
        let fields = if key == '-' { json!({}) } else { weight(share as f64) };
        let mut order = String::new();
        while order.len() < 25 {
            if order.is_empty() || order.ends_with(key) {
                lane.queue(key, 1, fields.clone()).await;
            }
            order += &lane.take(1).await;
        }
        assert_shares(&order, 2 * (share + 1), &[(backlog, 2), (key, 2 * share)]);
    }
}

#[tokio::test]
async fn a_share_that_has_nothing_to_give_earns_a_newcomer_little_credit() {
    let lane = Lane::new().await;
    let lost = lane.queue('a', 1, json!({})).await.remove(0);
    let workspace = lane.world.stack.ready.workspace_id.hex();
    let partition = format!("S#{workspace}#{}", lost.id.trim_start_matches("ses_"));
    let key = json!({ "Key": { "pk": { "S": partition }, "sk": { "S": "session" } } });
    lane.world.aws.table("DeleteItem", key).await;
    lane.queue('b', 60, json!({})).await;
    lane.take(40).await;
    lane.queue('c', 20, json!({})).await;
    assert!(lane.take(10).await.contains('b'));
}

#[tokio::test(flavor = "multi_thread")]
async fn racing_workers_do_not_lose_a_newcomer_in_the_backlog() {
    let lane = Lane::new().await;
    lane.queue('a', 400, json!({})).await;
    let workers = join_all((0..8).map(|_| lane.agent.worker())).await;
    let race = async || join_all(workers.iter().map(Worker::next)).await;
    for key in 'b'..='k' {
        race().await;
        let newcomer = lane.queue(key, 1, json!({})).await.remove(0);
        race().await;
        race().await;
        assert_eq!(newcomer.status().await, "active", "{key}");
    }
}

#[tokio::test]
async fn a_hold_earns_no_credit_and_a_release_keeps_the_key_s_order() {
    let lane = Lane::new().await;
    let held = lane.queue('a', 10, json!({ "notBefore": lane.world.in_seconds(100) })).await;
    lane.queue('b', 40, json!({})).await;
    assert_eq!(lane.take(15).await, "b".repeat(15));
    lane.world.advance_and_sweep(101).await;
    for paused in [true, false] {
        lane.agent.api.patch("", json!({ "paused": paused })).await.ok();
    }
    lane.worker.claim(&held[0]).await.release().await;

    let polled = lane.worker.poll().await;
    assert_eq!(polled.iter().find(|id| held.iter().any(|it| it.id == **id)), Some(&held[0].id));
    assert_shares(&lane.take(18).await, 6, &[('a', 3), ('b', 3)]);
}

#[tokio::test]
async fn a_stream_of_new_keys_starves_nobody() {
    let lane = Lane::new().await;
    lane.queue('a', 20, json!({})).await;
    let mut order = String::new();
    for key in 'b'..='u' {
        lane.queue(key, 1, weight(4.0)).await;
        order += &lane.take(1).await;
    }
    assert!(order.matches('a').count() >= 2, "{order}");
}

#[tokio::test]
async fn more_keys_than_one_read_orders_each_get_a_turn_before_any_gets_two() {
    let lane = Lane::new().await;
    let new = |number: usize| json!({ "prompt": "x", "fairnessKey": (number / 2).to_string() });
    let sessions: Vec<_> = (0..100).map(new).collect();
    lane.agent.api.post("/session-batches", json!({ "sessions": sessions })).await.ok();
    let listed = lane.worker.api.get("/sessions?limit=100").await.ok().ids("sessions", "sessionId");
    assert_eq!(listed.iter().collect::<std::collections::HashSet<_>>().len(), 100);

    let mut keys = std::collections::HashSet::new();
    for _ in 0..50 {
        assert!(keys.insert(lane.worker.next().await.unwrap().reply["session"].id("fairnessKey")));
    }
}

#[tokio::test]
async fn the_slots_of_a_concurrency_key_are_shared_too() {
    let lane = Lane::new().await;
    let in_turn = json!({ "concurrencyKey": "repo" });
    lane.queue('a', 1, in_turn.clone()).await;
    let first = lane.worker.next().await.unwrap();
    for key in ['a', '-', 'b'] {
        lane.queue(key, 8, in_turn.clone()).await;
    }
    first.complete().await;
    assert_shares(&lane.take(24).await, 9, &[('a', 3), ('b', 3), ('-', 3)]);
    assert_eq!(lane.stored_shares().await.len(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn racing_creates_and_claims_keep_the_shares_and_lose_nothing() {
    let lane = Lane::new().await;
    let keys = [('a', weight(3.0)), ('b', json!({})), ('-', json!({}))];
    // In small batches, which have a time limit.
    for _ in 0..15 {
        join_all((0..12).map(|index| lane.queue(keys[index % 3].0, 5, keys[index % 3].1.clone())))
            .await;
    }
    let workers = join_all((0..16).map(|_| lane.agent.worker())).await;
    let race = async |each: usize| {
        let claims = join_all(workers.iter().map(async |worker| {
            let mut prompts = Vec::new();
            while prompts.len() < each
                && let Some(claim) = worker.next().await
            {
                prompts.push(claim.reply["session"].id("prompt"));
            }
            prompts
        }));
        claims.await.concat()
    };

    let mut prompts = race(20).await;
    let got = |prompts: &[String], key| prompts.iter().filter(|it| it.starts_with(key)).count();
    // Racers pick at random near the head, and what a key gains by that it gives back.
    for (key, share) in [('a', 192), ('b', 64), ('-', 64)] {
        assert!(got(&prompts, key).abs_diff(share) <= 24, "{key} has {}", got(&prompts, key));
    }
    lane.world.advance(10);
    for _ in 0..130 {
        prompts.push(lane.worker.next().await.unwrap().reply["session"].id("prompt"));
    }
    for (key, share) in [('a', 270), ('b', 90), ('-', 90)] {
        assert!(got(&prompts, key).abs_diff(share) <= 4, "{key} has {}", got(&prompts, key));
    }
    prompts.extend(race(900).await);
    prompts.sort();
    prompts.dedup();
    assert_eq!((prompts.len(), lane.stored_shares().await.len()), (900, 0));
}

#[tokio::test]
async fn a_session_whose_share_is_lost_is_still_claimed() {
    let lane = Lane::new().await;
    lane.queue('a', 2, json!({})).await;
    lane.world.aws.table("DeleteItem", lane.stored_shares().await.remove(0)).await;
    assert_eq!(lane.take(2).await, "aa");
}

#[tokio::test]
async fn a_subagent_and_a_retry_keep_the_key() {
    let lane = Lane::new().await;
    let parent = lane.queue('a', 1, weight(2.0)).await.remove(0);
    let claim = lane.worker.claim(&parent).await;
    let child = claim.post("subagents", json!({ "name": "tests", "prompt": "Test it." })).await;
    parent.post("cancel").await.ok();
    for made in [child.created(), parent.post("retry").await.body] {
        made.has(json!({ "fairnessKey": "a", "fairnessWeight": 2.0 }));
    }
}

#[tokio::test]
async fn an_environment_s_oldest_wait_counts_sessions_with_keys() {
    let world = World::start().await;
    let pool = Pool::new(&world, json!({}), json!({})).await;
    let mut made = Vec::new();
    for key in [json!("m"), json!("a"), json!(null), json!("z")] {
        made.push(pool.agent.session_with(json!({ "fairnessKey": key })).await);
        world.advance(1);
    }
    let stats = format!("/work/v1/environments/{}/work/stats", pool.id);
    for session in made {
        let oldest = world.root().using(&pool.key).get(&stats).await.ok();
        assert_eq!(oldest["oldest_queued_at"], session.get().await["createdAt"]);
        session.post("cancel").await.ok();
    }
}

#[tokio::test]
async fn a_bad_key_or_weight_is_refused() {
    let lane = Lane::new().await;
    for (fields, cause) in [
        (json!({ "fairnessWeight": 2 }), "fairnessWeight needs a fairnessKey"),
        (json!({ "fairnessKey": " " }), "fairnessKey"),
        (json!({ "fairnessKey": "k".repeat(257) }), "fairnessKey"),
        (json!({ "fairnessKey": "k", "fairnessWeight": 0 }), "fairnessWeight"),
        (json!({ "fairnessKey": "k", "fairnessWeight": -1 }), "fairnessWeight"),
        (json!({ "fairnessKey": "k", "fairnessWeight": 1001 }), "fairnessWeight"),
        (json!({ "fairnessKey": "k", "fairnessWeight": "heavy" }), "fairnessWeight"),
    ] {
        let body = merged(json!({ "prompt": "x" }), fields);
        lane.agent.api.post("/sessions", body).await.refused(400, cause);
    }
}
