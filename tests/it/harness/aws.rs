//! Watches every AWS call of every test, and holds each function to the manifest's permissions.

use std::{
    collections::BTreeSet,
    io::Write,
    sync::{
        LazyLock, Mutex, OnceLock,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
};

use futures::future::BoxFuture;
use leasehold_local::aws::{Answer, Call, Embedded, Intercept, Lost};
use leasehold_manifest::Manifest;
use serde_json::Value;

/// Set this to a file, and each test appends the `function action resource` lines that it saw.
/// The CDK tests check those against the synthesised roles.
const RECORD_VARIABLE: &str = "LEASEHOLD_TEST_AWS_ACTIONS";

const TABLE: &str = "leasehold";

static MANIFEST: LazyLock<Manifest> = LazyLock::new(leasehold_manifest::manifest);

#[derive(Debug, Clone)]
pub struct Seen {
    pub function: &'static str,
    pub operation: String,
    pub request: Value,
    /// On a counter that every start and end of a call moves.
    pub began: u64,
    pub ended: Option<u64>,
}

/// What becomes of the doorbell's hints, once the gateway has accepted them.
#[derive(Debug, Clone, Copy, Default)]
pub enum Hints {
    #[default]
    Delivered,
    Lost,
    Doubled,
    Late(std::time::Duration),
    /// Each is one of the above.
    Mixed,
}

#[derive(Default)]
pub struct Aws {
    /// Calls are kept only while a test is watching, since some tests make a great many.
    watching: Mutex<Option<Vec<Seen>>>,
    actions: Mutex<BTreeSet<(&'static str, String, String)>>,
    ticks: AtomicU64,
    lose_messages: AtomicBool,
    lose_events: AtomicBool,
    overtake: AtomicBool,
    hints: Mutex<Hints>,
    failing: Mutex<Option<&'static str>>,
    unseen: Mutex<Option<&'static str>>,
    emulators: OnceLock<Embedded>,
}

impl Aws {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn watch(&self) {
        *self.watching.lock().unwrap() = Some(Vec::new());
    }

    /// What `function` has called since [`Self::watch`].
    pub fn calls(&self, function: &str) -> Vec<Seen> {
        self.watching
            .lock()
            .unwrap()
            .iter()
            .flatten()
            .filter(|call| call.function == function)
            .cloned()
            .collect()
    }

    /// SQS accepts messages and drops them.
    pub fn lose_messages(&self, lose: bool) {
        self.lose_messages.store(lose, SeqCst);
    }

    /// The bus accepts events and drops them.
    pub fn lose_events(&self, lose: bool) {
        self.lose_events.store(lose, SeqCst);
    }

    pub fn hints(&self, fate: Hints) {
        *self.hints.lock().unwrap() = fate;
    }

    async fn post_hint(&self, call: Call, aws: &Embedded) -> Answer {
        let late = Hints::Late(std::time::Duration::from_millis(700));
        let turn = usize::try_from(self.ticks.load(SeqCst) % 4).unwrap();
        let fate = match *self.hints.lock().unwrap() {
            Hints::Mixed => [Hints::Delivered, Hints::Lost, Hints::Doubled, late][turn],
            fate => fate,
        };
        match fate {
            Hints::Lost => return Answer::default(),
            Hints::Doubled => drop(aws.call(call.clone()).await),
            Hints::Late(by) => {
                let aws = aws.clone();
                tokio::spawn(async move {
                    tokio::time::sleep(by).await;
                    aws.call(call).await
                });
                return Answer::default();
            }
            Hints::Delivered | Hints::Mixed => {}
        }
        aws.call(call).await
    }

    /// Calls whose request holds `text` lose their connection.
    pub fn fail_calls_with(&self, text: Option<&'static str>) {
        *self.failing.lock().unwrap() = text;
    }

    /// The next transaction or renewal is applied and its reply lost. Before it is tried again,
    /// another write replaces its session.
    pub fn overtake_once(&self) {
        self.overtake.store(true, SeqCst);
    }

    async fn apply_and_overtake(&self, call: Call, aws: &Embedded) {
        let request: Value = serde_json::from_slice(&call.body).unwrap();
        let answer = aws.call(call).await;
        assert_eq!(answer.status(), 200);
        let reply: Value = serde_json::from_slice(answer.body()).unwrap();
        let actions = request["TransactItems"].as_array().into_iter().flatten();
        let mut items = actions.map(|it| &it["Put"]["Item"]).chain([&reply["Attributes"]]);
        let mut session = items.find(|item| item["sk"]["S"] == "session").unwrap().clone();
        session["v"]["S"] = "another".into();
        self.table("PutItem", serde_json::json!({ "Item": session })).await;
    }

    /// The next batch read that finds an item whose partition key starts so does not see it, as
    /// if it had met half of the transaction that made it.
    pub fn miss_once(&self, partition: &'static str) {
        *self.unseen.lock().unwrap() = Some(partition);
    }

    fn hide_unseen(&self, answer: Answer) -> Answer {
        let mut unseen = self.unseen.lock().unwrap();
        let Some(partition) = *unseen else { return answer };
        let mut body: Value = serde_json::from_slice(answer.body()).unwrap();
        let is_hidden = |item: &Value| item["pk"]["S"].as_str().unwrap().starts_with(partition);
        let Some(items) =
            body["Responses"][TABLE].as_array_mut().filter(|items| items.iter().any(is_hidden))
        else {
            return answer;
        };
        items.retain(|item| !is_hidden(item));
        *unseen = None;
        Answer::new(body.to_string().into())
    }

    /// Calls DynamoDB behind the product's back.
    pub async fn table(&self, operation: &str, mut request: Value) -> Value {
        request["TableName"] = TABLE.into();
        self.ask(&format!("DynamoDB_20120810.{operation}"), request).await
    }

    pub async fn ask(&self, target: &str, request: Value) -> Value {
        let call = Call { target: target.into(), body: request.to_string().into() };
        let answer = self.emulators.get().unwrap().call(call).await;
        assert_eq!(answer.status(), 200, "{answer:?}");
        serde_json::from_slice(answer.body()).unwrap_or_default()
    }

    pub(super) fn denied(&self) -> Vec<String> {
        let actions = self.actions.lock().unwrap();
        let line = |(function, action, resource): &(&str, String, String)| {
            format!("{function} {action} {resource}\n")
        };
        if let Ok(path) = std::env::var(RECORD_VARIABLE) {
            let mut file = std::fs::File::options().create(true).append(true).open(path).unwrap();
            file.write_all(actions.iter().map(line).collect::<String>().as_bytes()).unwrap();
        }
        let allowed = |(function, action, resource): &(&str, String, String)| {
            let permissions = &MANIFEST
                .functions
                .iter()
                .find(|known| known.name == *function)
                .unwrap()
                .permissions;
            permissions.iter().any(|permission| {
                permission.resource == resource && permission.actions.contains(action.as_str())
            })
        };
        actions.iter().filter(|action| !allowed(action)).map(line).collect()
    }

    fn swallow(&self, operation: &str) -> Option<Answer> {
        match operation {
            "SendMessage" if self.lose_messages.load(SeqCst) => {
                Some(Answer::new(r#"{"MessageId":"lost"}"#.into()))
            }
            "PutEvents" if self.lose_events.load(SeqCst) => {
                Some(Answer::new(r#"{"FailedEntryCount":0}"#.into()))
            }
            _ => None,
        }
    }
}

impl Intercept for Aws {
    fn call<'a>(&'a self, call: Call, aws: &'a Embedded) -> BoxFuture<'a, Result<Answer, Lost>> {
        Box::pin(async move {
            self.emulators.get_or_init(|| aws.clone());
            let Some(function) = leasehold_local::current_function() else {
                return Ok(aws.call(call).await);
            };
            let (operation, request) =
                (call.operation().to_owned(), serde_json::from_slice(&call.body).unwrap());
            if self
                .failing
                .lock()
                .unwrap()
                .is_some_and(|text| String::from_utf8_lossy(&call.body).contains(text))
            {
                return Err(Lost);
            }
            let actions = iam_actions(&call, &request).into_iter();
            self.actions
                .lock()
                .unwrap()
                .extend(actions.map(|(action, resource)| (function, action, resource)));
            let (swallowed, began) = (self.swallow(&operation), self.ticks.fetch_add(1, SeqCst));
            if let Some(calls) = self.watching.lock().unwrap().as_mut() {
                calls.push(Seen { function, operation, request, began, ended: None });
            }
            // A real call takes time, in which the calls beside it begin.
            tokio::task::yield_now().await;
            let answer = match swallowed {
                Some(answer) => answer,
                None if call.operation() == "BatchGetItem" => {
                    self.hide_unseen(aws.call(call).await)
                }
                None if matches!(
                    (function, call.operation()),
                    (_, "TransactWriteItems") | ("renew", "UpdateItem")
                ) && self.overtake.swap(false, SeqCst) =>
                {
                    self.apply_and_overtake(call, aws).await;
                    return Err(Lost);
                }
                None if call.operation() == "PostToConnection" => self.post_hint(call, aws).await,
                None => aws.call(call).await,
            };
            if let Some(seen) =
                self.watching.lock().unwrap().iter_mut().flatten().rfind(|seen| seen.began == began)
            {
                seen.ended = Some(self.ticks.fetch_add(1, SeqCst));
            }
            Ok(answer)
        })
    }
}

/// The IAM actions that a call needs, each with the manifest's name for its resource.
fn iam_actions(call: &Call, request: &Value) -> Vec<(String, String)> {
    let operation = call.operation();
    if let Some(items) = request["TransactItems"].as_array() {
        let kinds = items.iter().flat_map(|item| item.as_object().unwrap().keys());
        return kinds.map(|kind| (format!("dynamodb:{kind}Item"), "table".into())).collect();
    }
    let (service, resource) = match request["QueueUrl"].as_str().or(request["QueueName"].as_str()) {
        Some(queue) if queue.contains("-lane-") => ("sqs", "lanes".into()),
        Some(queue) => ("sqs", format!("queue:{}", queue.rsplit('-').next().unwrap())),
        None if operation == "PutEvents" => ("events", "bus".into()),
        None if operation.ends_with("Connection") => {
            return vec![("execute-api:ManageConnections".into(), "connections".into())];
        }
        None if operation == "ListRules" => ("events", "rules".into()),
        None if request["Key"]["pk"]["S"].as_str().is_some_and(|key| key.starts_with("L#")) => {
            ("dynamodb", "meters".into())
        }
        None => ("dynamodb", request.get("IndexName").map_or("table", |_| "indexes").into()),
    };
    vec![(format!("{service}:{}", operation.trim_end_matches("Batch")), resource)]
}
