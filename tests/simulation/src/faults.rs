//! What AWS does now and then, done often. It sits under the SDK clients.

use std::{
    collections::{BTreeSet, HashMap},
    hash::{DefaultHasher, Hash, Hasher},
    sync::{
        Mutex,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use futures::future::BoxFuture;
use leasehold_domain::time::Timestamp;
use leasehold_local::{
    aws::{Answer, Call, Embedded, Intercept, Lost},
    current_function,
};
use leasehold_service::{Clock, SystemClock};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use serde_json::{Value, json};
use tokio::time::sleep;

use crate::{journal, machine};

/// Any two functions' clocks differ by less than this.
const SKEW_MS: u64 = 4000;

/// A clock for each function.
pub struct Clocks {
    seed: u64,
    ahead: AtomicU64,
}

impl Clocks {
    pub fn new(seed: u64) -> Self {
        Self { seed, ahead: AtomicU64::new(0) }
    }

    pub fn advance(&self, millis: u64) {
        self.ahead.fetch_add(millis, SeqCst);
    }
}

impl Clock for Clocks {
    fn now(&self) -> Timestamp {
        let mut hasher = DefaultHasher::new();
        (self.seed, current_function()).hash(&mut hasher);
        SystemClock.now()
            + Duration::from_millis(self.ahead.load(SeqCst) + hasher.finish() % SKEW_MS)
    }
}

pub struct Faults(Mutex<State>);

struct State {
    random: StdRng,
    rate: f64,
    /// What each partition of each index answered some time ago.
    earlier: HashMap<String, Vec<Value>>,
    /// The key of every item that a function has tried to write.
    written: BTreeSet<(String, String)>,
    aws: Option<Embedded>,
}

impl Faults {
    pub fn new(seed: u64) -> Self {
        let (random, (earlier, written)) = (StdRng::seed_from_u64(seed), Default::default());
        Self(Mutex::new(State { random, rate: 0.0, earlier, written, aws: None }))
    }

    pub fn set_rate(&self, rate: f64) {
        self.0.lock().unwrap().rate = rate;
    }

    /// For the services that are not AWS's: one of `kinds`, as often as any other call has a fault.
    pub fn pick(&self, kinds: &[&'static str]) -> Option<&'static str> {
        let State { random, rate, .. } = &mut *self.0.lock().unwrap();
        let kind = random.random_bool(*rate).then(|| *kinds.choose(random).unwrap());
        kind.inspect(|kind| journal::count(&format!("fault: {kind}")))
    }

    /// The items that are in the table now, of those whose `pk` starts so.
    pub async fn items(&self, start: &str) -> Vec<Value> {
        let (keys, aws) = {
            let state = self.0.lock().unwrap();
            (state.written.clone(), state.aws.clone().unwrap())
        };
        let mut items = Vec::new();
        for (pk, sk) in keys.iter().filter(|(pk, _)| pk.starts_with(start)) {
            let get = json!({ "TableName": "leasehold", "Key": { "pk": { "S": pk }, "sk": { "S": sk } } });
            let call =
                Call { target: "DynamoDB_20120810.GetItem".into(), body: get.to_string().into() };
            let read: Value = serde_json::from_slice(apply(&aws, call).await.body()).unwrap();
            items.extend(read.get("Item").cloned());
        }
        items
    }

    fn millis(&self, most: u64) -> Duration {
        Duration::from_millis(self.0.lock().unwrap().random.random_range(1..=most))
    }

    fn choose(&self, operation: &str, request: &Value) -> Option<&'static str> {
        let own: &[_] = match operation {
            "TransactWriteItems" | "PutItem" | "UpdateItem" | "DeleteItem" => {
                &["conflict", "conflict", "reply lost", "late write", "slow"]
            }
            "Query" if request["ConsistentRead"] != true => &["lagging read"; 5],
            "BatchGetItem" => &["unprocessed keys", "torn read", "torn read"],
            "SendMessage" => &["message lost", "doubled", "message late", "message malformed"],
            "PutEvents" => &["entries failed", "events lost", "doubled"],
            "PostToConnection" => &["ring lost", "doubled"],
            _ => &[],
        };
        let common = ["request lost", "reply lost", "throttled", "slow", "killed"];
        if self.0.lock().unwrap().rate > 0.0 {
            journal::count("AWS calls");
        }
        self.pick(&[own, &common].concat())
    }

    fn note_keys(&self, request: &Value) {
        let actions = request["TransactItems"].as_array().into_iter().flatten();
        let writes =
            actions.flat_map(|action| action.as_object().unwrap().values()).chain([request]);
        let items = writes.filter_map(|write| write.get("Item").or(write.get("Key")));
        let text = |item: &Value, name| item[name]["S"].as_str().unwrap().to_owned();
        self.0
            .lock()
            .unwrap()
            .written
            .extend(items.map(|item| (text(item, "pk"), text(item, "sk"))));
    }

    /// The entries of an earlier answer that lie in this query's range: some have gone since,
    /// and newer ones are missing.
    fn lagging(&self, request: &Value) -> Value {
        let (values, attribute) = (
            &request["ExpressionAttributeValues"],
            request["ExpressionAttributeNames"]["#s"].as_str().unwrap(),
        );
        let range = values[":low"]["S"].as_str()..=values[":high"]["S"].as_str();
        let mut items =
            self.0.lock().unwrap().earlier.remove(&partition(request)).unwrap_or_default();
        items.retain(|item| range.contains(&item[attribute]["S"].as_str()));
        json!({ "Items": items })
    }
}

fn partition(query: &Value) -> String {
    format!(
        "{}{}{}",
        query["IndexName"], query["ExpressionAttributeValues"][":p"], query["ScanIndexForward"]
    )
}

fn answer(body: Value) -> Answer {
    Answer::new(body.to_string().into())
}

fn error(kind: &str, mut body: Value) -> Answer {
    body["__type"] = json!(kind);
    let mut answer = answer(body);
    *answer.status_mut() = 400.try_into().unwrap();
    answer
}

fn with_body(call: &Call, body: &Value) -> Call {
    Call { body: body.to_string().into(), ..call.clone() }
}

/// The table has a thread of its own. Waiting for it here keeps its timing out of the history.
async fn apply(aws: &Embedded, call: Call) -> Answer {
    match call.target.starts_with("DynamoDB") {
        true => machine::wait_for(aws.call(call)),
        false => aws.call(call).await,
    }
}

fn later(aws: &Embedded, call: Call, delay: Duration) {
    let aws = aws.clone();
    tokio::spawn(async move {
        sleep(delay).await;
        apply(&aws, call).await
    });
}

/// Reads a batch's keys at different moments, so that it can see half of a transaction.
async fn torn(aws: &Embedded, call: &Call, request: &Value) -> Answer {
    let (table, wanted) = request["RequestItems"].as_object().unwrap().iter().next().unwrap();
    let (keys, mut items) = (wanted["Keys"].as_array().unwrap(), Vec::new());
    for part in keys.chunks(keys.len().div_ceil(3)) {
        let read =
            apply(aws, with_body(call, &json!({ "RequestItems": { table: { "Keys": part } } })))
                .await;
        let read: Value = serde_json::from_slice(read.body()).unwrap();
        items.extend(read["Responses"][table].as_array().cloned().unwrap_or_default());
        sleep(Duration::from_millis(10)).await;
    }
    answer(json!({ "Responses": { table: items } }))
}

impl Intercept for Faults {
    fn call<'a>(&'a self, call: Call, aws: &'a Embedded) -> BoxFuture<'a, Result<Answer, Lost>> {
        Box::pin(async move {
            let Some(function) = current_function() else {
                self.0.lock().unwrap().aws.get_or_insert_with(|| aws.clone());
                return Ok(apply(aws, call).await);
            };
            let request: Value = serde_json::from_slice(&call.body).unwrap();
            self.note_keys(&request);
            sleep(self.millis(8)).await;
            let fault = self.choose(call.operation(), &request);
            journal::note(format_args!(
                "  {function} {} {}",
                call.operation(),
                fault.unwrap_or_default()
            ));
            match fault {
                Some(fault) => self.disturb(fault, call, request, aws).await,
                None => Ok(self.pass(call, &request, aws).await),
            }
        })
    }
}

impl Faults {
    async fn pass(&self, call: Call, request: &Value, aws: &Embedded) -> Answer {
        let answer = apply(aws, call).await;
        if request["ConsistentRead"] == false {
            let items = || {
                let read: Value = serde_json::from_slice(answer.body()).unwrap();
                read["Items"].as_array().cloned().unwrap_or_default()
            };
            self.0.lock().unwrap().earlier.entry(partition(request)).or_insert_with(items);
        }
        answer
    }

    async fn disturb(
        &self,
        fault: &str,
        call: Call,
        mut request: Value,
        aws: &Embedded,
    ) -> Result<Answer, Lost> {
        let delay = self.millis(300);
        let sent = answer(json!({ "MessageId": "lost" }));
        match fault {
            // Unwinding ends the function's task as a kill would: nothing after this runs.
            "killed" => std::panic::resume_unwind(Box::new("killed")),
            "request lost" => Err(Lost),
            "reply lost" => {
                apply(aws, call).await;
                Err(Lost)
            }
            "late write" => {
                later(aws, call, delay);
                Err(Lost)
            }
            "throttled" => Ok(error("ThrottlingException", json!({}))),
            "conflict" => Ok(match request["TransactItems"].as_array() {
                Some(items) => {
                    let mut reasons = vec![json!({ "Code": "None" }); items.len()];
                    reasons[0]["Code"] = json!("TransactionConflict");
                    error("TransactionCanceledException", json!({ "CancellationReasons": reasons }))
                }
                None => error("TransactionConflictException", json!({})),
            }),
            "lagging read" => Ok(answer(self.lagging(&request))),
            "unprocessed keys" => Ok(answer(json!({ "UnprocessedKeys": request["RequestItems"] }))),
            "torn read" => Ok(torn(aws, &call, &request).await),
            "doubled" => {
                later(aws, call.clone(), delay);
                Ok(apply(aws, call).await)
            }
            "slow" => {
                sleep(delay * 5).await;
                Ok(apply(aws, call).await)
            }
            "message lost" | "ring lost" => Ok(sent),
            "message late" => {
                later(aws, call, delay * 4);
                Ok(sent)
            }
            "message malformed" => {
                request["MessageBody"] = json!("{\"due\":");
                Ok(apply(aws, with_body(&call, &request)).await)
            }
            "entries failed" => {
                request["Entries"].as_array_mut().unwrap().pop();
                apply(aws, with_body(&call, &request)).await;
                Ok(answer(json!({ "FailedEntryCount": 1 })))
            }
            "events lost" => Ok(answer(json!({ "FailedEntryCount": 0 }))),
            other => unreachable!("{other}"),
        }
    }
}
