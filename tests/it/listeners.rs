//! An event goes through the outbox only if something listens for it, and no listener loses one.

use crate::harness::*;

/// The types of the events that were committed with an outbox mark, and of all that were published.
fn marked_and_published(world: &World) -> (Vec<String>, Vec<String>) {
    let functions = ["create-session", "claim", "activity", "complete"];
    let calls: Vec<_> = functions.iter().flat_map(|function| world.aws.calls(function)).collect();
    let list = |call: &Seen, field| call.request[field].as_array().cloned().unwrap_or_default();
    let entries: Vec<_> = calls.iter().flat_map(|call| list(call, "Entries")).collect();
    let marked: Vec<_> = entries.iter().filter(|it| it["Resources"].is_array()).collect();
    let items = calls.iter().flat_map(|call| list(call, "TransactItems"));
    let has_mark = |it: &Value| {
        it["Put"]["Item"]["ds"].is_object() && it["Put"]["Item"]["sk"].id("S").starts_with("event#")
    };
    assert_eq!(items.filter(has_mark).count(), marked.len());
    let kind = |entry: &Value| entry.id("DetailType").replace("agent.session_", "");
    (marked.into_iter().map(kind).collect(), entries.iter().map(kind).collect())
}

async fn run_one(world: &World, agent: &Agent) -> (Vec<String>, Vec<String>) {
    let worker = agent.worker().await;
    world.aws.watch();
    let claim = worker.claim(&agent.session().await).await;
    claim.activity("progress").await;
    claim.complete().await;
    marked_and_published(world)
}

const ALL: [&str; 4] = ["queued", "active", "activity", "complete"];

#[tokio::test]
async fn only_what_a_webhook_wants_is_marked_from_the_moment_that_it_does() {
    let (world, receiver) = (World::start().await, Receiver::start().await);
    let agent = world.agent().await;
    assert_eq!(run_one(&world, &agent).await.0, ALL, "nobody has looked for rules yet");
    world.stack.sweep().await.unwrap();
    let (marked, published) = run_one(&world, &agent).await;
    assert_eq!((marked.len(), published), (0, ALL.map(String::from).into()));

    let webhook = json!({ "url": receiver.url, "eventTypes": ["agent.session_activity"] });
    world.advance(6);
    world.admin.post("/webhooks", webhook).await.created();
    world.aws.lose_events(true);
    assert_eq!(run_one(&world, &agent).await.0, ["activity"]);
    world.aws.lose_events(false);
    world.advance_and_sweep(11).await;
    receiver.wait_for_type("agent.session_activity").await;

    world.advance(200);
    assert_eq!(run_one(&world, &agent).await.0, ALL, "the sweeper has stopped");
}

#[tokio::test]
async fn a_rule_on_the_bus_gets_every_event_even_if_publishing_fails() {
    let world = World::start().await;
    let agent = world.agent().await;
    world.stack.sweep().await.unwrap();
    let queue = world.aws.ask("AmazonSQS.CreateQueue", json!({ "QueueName": "own" })).await;
    let rule = json!({ "Name": "own", "EventBusName": "leasehold", "EventPattern": r#"{"source":["leasehold"]}"# });
    world.aws.ask("AWSEvents.PutRule", rule).await;
    let target = json!({ "Id": "own", "Arn": "arn:aws:sqs:us-east-1:000000000000:own" });
    let targets = json!({ "Rule": "own", "EventBusName": "leasehold", "Targets": [target] });
    world.aws.ask("AWSEvents.PutTargets", targets).await;
    let hears_of = async |session: &Session| {
        let receive = json!({ "QueueUrl": queue["QueueUrl"], "MaxNumberOfMessages": 10 });
        eventually("the rule's event", async || {
            let got = world.aws.ask("AmazonSQS.ReceiveMessage", receive.clone()).await;
            got.to_string().contains(&session.id).then_some(())
        })
        .await
    };

    // The sweeper has not found the rule yet.
    hears_of(&agent.session().await).await;
    world.aws.fail_calls_with(Some("DetailType"));
    let refused = agent.session().await;
    world.aws.fail_calls_with(None);
    world.advance_and_sweep(1).await;
    hears_of(&refused).await;

    world.aws.lose_events(true);
    let lost = agent.session().await;
    world.aws.lose_events(false);
    world.advance_and_sweep(11).await;
    hears_of(&lost).await;
}

#[tokio::test]
async fn the_end_of_a_session_is_marked_once_another_depends_on_it() {
    let world = World::start().await;
    let agent = world.agent().await;
    world.stack.sweep().await.unwrap();
    let first = agent.session().await;
    let claim = agent.worker().await.claim(&first).await;
    let second = agent.session_with(json!({ "dependsOn": [first.id] })).await;
    world.aws.watch();
    claim.complete().await;
    assert_eq!(marked_and_published(&world).0, ["complete"]);
    let worker = agent.worker().await;
    assert_eq!(worker.next_with(json!({ "waitSeconds": 5 })).await.unwrap().session, second.id);
}
