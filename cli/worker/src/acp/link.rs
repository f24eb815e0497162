//! JSON-RPC with the agent, one message a line.

use std::time::Duration;

use agent_client_protocol_schema::{
    rpc::{JsonRpcMessage, Notification},
    v1::{
        CLIENT_METHOD_NAMES as CLIENT, Error, Request, RequestId, RequestPermissionOutcome,
        RequestPermissionRequest, RequestPermissionResponse, Response, SessionNotification,
    },
};
use futures::{StreamExt, stream::BoxStream};
use leasehold_domain::limits::{KB, shorten};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Value, json};
use tokio::{io::AsyncWriteExt, sync::mpsc};

use super::fault::{Fault, Problem};
use crate::{
    json,
    pipes::{self, Line, Output},
    process::Pipes,
    redact::Redactor,
};

/// A diff holds a file twice over, and an image comes in base64.
const LINE_BYTES: usize = 16 * 1024 * KB;
/// So many lines in a row that are not the protocol's show that it is not being spoken.
const MOST_STRAYS: u32 = 1000;
/// Messages that wait for the agent to read them.
const MOST_UNREAD: usize = 1024;

pub enum Incoming {
    Reply(RequestId, Result<Value, Error>),
    Update(Box<SessionNotification>),
    Permission(RequestId, Box<RequestPermissionRequest>),
    /// Output that is no message, such as a banner; or word of an update that cannot be read.
    Stray(String),
}

pub struct Link {
    lines: BoxStream<'static, Line>,
    outbox: mpsc::Sender<String>,
    redactor: Redactor,
    last_id: i64,
    /// The last method that was called.
    method: &'static str,
    strays: u32,
    first_stray: Option<String>,
    is_deaf: bool,
}

impl Link {
    pub fn new(Pipes { mut stdin, stdout }: Pipes, redactor: Redactor) -> Self {
        let (outbox, mut unread) = mpsc::channel::<String>(MOST_UNREAD);
        // An agent may write before it reads, so our writes must never hold up our reads.
        tokio::spawn(async move {
            while let Some(line) = unread.recv().await
                && stdin.write_all(line.as_bytes()).await.is_ok()
            {}
        });
        Self::over(stdout, outbox, redactor)
    }

    pub fn over(stdout: Output, outbox: mpsc::Sender<String>, redactor: Redactor) -> Self {
        Self {
            lines: pipes::lines(stdout, LINE_BYTES),
            outbox,
            redactor,
            last_id: 0,
            method: "",
            strays: 0,
            first_stray: None,
            is_deaf: false,
        }
    }

    /// Closes the agent's input, which asks it to exit. Its output is read until it has.
    pub async fn close(self) {
        drop(self.outbox);
        self.lines.count().await;
    }

    fn send(&mut self, message: impl Serialize) {
        let line = format!("{}\n", json!(JsonRpcMessage::wrap(message)));
        self.is_deaf |=
            matches!(self.outbox.try_send(line), Err(mpsc::error::TrySendError::Full(_)));
    }

    pub fn ask(&mut self, method: &'static str, params: impl Serialize) -> RequestId {
        self.last_id += 1;
        self.method = method;
        let id = RequestId::Number(self.last_id);
        self.send(Request { id: id.clone(), method: method.into(), params: Some(params) });
        id
    }

    pub fn notify(&mut self, method: &'static str, params: impl Serialize) {
        self.send(Notification { method: method.into(), params: Some(params) });
    }

    pub fn answer(&mut self, id: RequestId, outcome: RequestPermissionOutcome) {
        self.send(Response::<_, Error>::new(id, Ok(RequestPermissionResponse::new(outcome))));
    }

    fn refuse(&mut self, id: RequestId, error: Error) {
        self.send(Response::<(), _>::new(id, Err(error)));
    }

    /// A call outside a turn. Updates are dropped meanwhile, since they replay earlier turns.
    pub async fn call<T: DeserializeOwned>(
        &mut self,
        method: &'static str,
        params: impl Serialize,
        patience: Duration,
    ) -> Result<T, Fault> {
        let asked = self.ask(method, params);
        let reply = async {
            loop {
                match self.next().await? {
                    Incoming::Reply(id, reply) if id == asked => return self.read(reply),
                    Incoming::Permission(id, _) => {
                        self.answer(id, RequestPermissionOutcome::Cancelled);
                    }
                    _ => {}
                }
            }
        };
        let reply = tokio::time::timeout(patience, reply).await;
        reply.unwrap_or_else(|_| Err(self.fault(Problem::Silent(patience))))
    }

    pub fn read<T: DeserializeOwned>(&self, reply: Result<Value, Error>) -> Result<T, Fault> {
        let result = reply.map_err(|error| self.fault(Problem::Refused(Box::new(error))))?;
        let result = if result.is_null() { json!({}) } else { result };
        T::deserialize(result).map_err(|cause| self.garbled(cause))
    }

    pub fn fault(&self, problem: Problem) -> Fault {
        Fault { method: self.method, problem, stray: self.first_stray.clone() }
    }

    fn garbled(&self, cause: impl ToString) -> Fault {
        self.fault(Problem::Garbled(shorten(&cause.to_string(), 500)))
    }

    /// Safe to drop and call again.
    pub async fn next(&mut self) -> Result<Incoming, Fault> {
        loop {
            if self.is_deaf {
                return Err(self.garbled("it sends requests and does not read the answers"));
            }
            let line = self.lines.next().await.ok_or_else(|| self.fault(Problem::Closed))?;
            if let Some(incoming) = self.hear(line)? {
                return Ok(incoming);
            }
        }
    }

    fn hear(&mut self, Line { bytes, is_cut }: Line) -> Result<Option<Incoming>, Fault> {
        let mut line = json::text_of(&bytes);
        drop(bytes);
        // Junk with no line end of its own, such as a spinner, runs into the next message.
        let start = line.find("{\"jsonrpc\"").filter(|_| !line.starts_with('{')).unwrap_or(0);
        let cause = match json::parse(&line[start..]) {
            Ok(mut message) if is_message(&message) => {
                self.strays = 0;
                self.redactor.json(&mut message);
                return self.sort(message);
            }
            Err(_) if is_cut => Some(format!("it is over {} MB", LINE_BYTES >> 20)),
            Err(cause) => Some(cause.to_string()),
            Ok(_) => None,
        };
        self.redactor.text(&mut line);
        let shown = shorten(&line, 2000);
        if let Some(cause) = cause.filter(|_| line.starts_with('{') && line.contains("\"jsonrpc\""))
        {
            // Without a reply or a request we would wait for ever, and without a piece of a
            // message the result would be wrong. A cut line may have lost the field that tells.
            let is_update = line.contains("\"sessionUpdate\"") || line.contains("\"toolCallId\"");
            let is_request = line.contains(CLIENT.session_request_permission);
            return match is_update && !is_request && !line.contains("agent_message_chunk") {
                true => Ok(Some(Incoming::Stray(format!("An update was skipped: {cause}")))),
                false => Err(self.garbled(format_args!("{cause}: {}", shorten(&shown, 200)))),
            };
        }
        self.strays += 1;
        if !shown.is_empty() {
            self.first_stray.get_or_insert_with(|| shorten(&shown, 200));
        }
        if self.strays > MOST_STRAYS || (is_cut && self.last_id == 1) {
            return Err(self.fault(Problem::Junk));
        }
        Ok((!shown.is_empty()).then_some(Incoming::Stray(shown)))
    }

    fn sort(&mut self, mut message: Value) -> Result<Option<Incoming>, Fault> {
        crate::json::round_numbers(&mut message);
        let id = message.get("id").and_then(|id| RequestId::deserialize(id).ok());
        let params = message["params"].take();
        match (id, message["method"].as_str()) {
            (None, Some(method)) if method == CLIENT.session_update => self.update(&params),
            (None, _) => Ok(None),
            (Some(id), Some(method)) if method == CLIENT.session_request_permission => {
                match serde_json::from_value(params) {
                    Ok(request) => Ok(Some(Incoming::Permission(id, request))),
                    Err(cause) => {
                        self.refuse(id, Error::invalid_params().data(cause.to_string()));
                        let why = format!("A request for permission cannot be read: {cause}");
                        Ok(Some(Incoming::Stray(shorten(&why, 500))))
                    }
                }
            }
            // We lend the agent neither files nor a terminal.
            (Some(id), Some(_)) => {
                self.refuse(id, Error::method_not_found());
                Ok(None)
            }
            (Some(id), None) if message["error"].is_null() => {
                Ok(Some(Incoming::Reply(id, Ok(message["result"].take()))))
            }
            (Some(id), None) => {
                let error = Error::deserialize(&message["error"]);
                let error =
                    error.unwrap_or_else(|_| Error::internal_error().data(message["error"].take()));
                // An error with no id says that our last request could not be read.
                let id = if id == RequestId::Null { RequestId::Number(self.last_id) } else { id };
                Ok(Some(Incoming::Reply(id, Err(error))))
            }
        }
    }

    fn update(&self, params: &Value) -> Result<Option<Incoming>, Fault> {
        let cause = match Box::deserialize(params) {
            Ok(update) => return Ok(Some(Incoming::Update(update))),
            Err(cause) => cause,
        };
        match params["update"]["sessionUpdate"].as_str().unwrap_or_default() {
            "agent_message_chunk"
                if params["update"]["content"]["type"]
                    .as_str()
                    .is_none_or(|kind| kind == "text") =>
            {
                Err(self.garbled(cause))
            }
            kind @ ("agent_message_chunk"
            | "agent_thought_chunk"
            | "tool_call"
            | "tool_call_update"
            | "plan"
            | "usage_update") => {
                let why = format!("An update ({kind}) was skipped: {cause}");
                Ok(Some(Incoming::Stray(shorten(&why, 500))))
            }
            // The protocol gains kinds without a new version.
            _ => Ok(None),
        }
    }
}

fn is_message(line: &Value) -> bool {
    let has = |field: &str| line.get(field).is_some();
    has("jsonrpc") || (has("method") && has("params")) || (has("id") && has("result"))
}
