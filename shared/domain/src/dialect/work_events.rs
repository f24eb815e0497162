//! From the events that the Work API is sent to the kernel's commands.
//!
//! An event that a caller sent keeps its fields in the body's data, so it reads back as sent.

use serde_json::{Map, Value, json};

use crate::{
    Error,
    budget::Usage,
    config::{Policy, Resolved},
    id::{Digest, EventId, SessionId, UserId},
    limits,
    session::{
        ActivityKind, Body, Change, Command, Event, Fact, Outcome, Proof, Refusal, Session,
        Settlement, Step, Work,
    },
};

const MOST_EVENTS: usize = 50;
/// Marks data that came through this API, and holds its event type.
pub(super) const SENT_AS: &str = "workEventType";

fn text_of(content: &Value) -> String {
    let blocks =
        content.as_array().into_iter().flatten().filter_map(|block| block["text"].as_str());
    content.as_str().map_or_else(|| blocks.collect::<Vec<_>>().join("\n\n"), Into::into)
}

pub(super) fn blocks(text: &str) -> Value {
    json!([{ "type": "text", "text": text }])
}

/// One event that a caller sent.
#[derive(Debug, Clone)]
pub enum Sent {
    Command(Command),
    /// From the holder, as are errors.
    Usage(Usage),
    Error(String),
}

/// `session` is absent while it is being created, when no call can be answered yet. `tools` is its
/// configuration, whose policies the calls must follow.
pub fn read(
    events: Vec<Value>,
    session: Option<&Session>,
    author: Option<&UserId>,
    tools: &Resolved,
) -> crate::Result<Vec<Sent>> {
    limits::range("the number of events", events.len(), 0..=MOST_EVENTS)?;
    let each = |(index, event): (_, Value)| {
        let sent = match event["type"].as_str() {
            Some("span.model_request_end") => usage(&event["model_usage"]).map(Sent::Usage),
            Some("session.error") => {
                let message = event["error"]["message"].as_str();
                message
                    .map(|text| Sent::Error(text.into()))
                    .ok_or("error.message is required".into())
            }
            _ => match session.and_then(|session| settlement(session, &event, author)) {
                Some(answer) => Ok(Sent::Command(Command::Settle(vec![answer]))),
                None => command(event, session.map(|it| it.id), author, tools).map(Sent::Command),
            },
        };
        sent.map_err(|cause| Error::invalid(format!("events[{index}]: {cause}")))
    };
    events.into_iter().enumerate().map(each).collect()
}

fn usage(given: &Value) -> Result<Usage, String> {
    let count = |name: &str| match &given[name] {
        Value::Null if given.is_object() => Ok(0),
        count => count.as_u64().ok_or(format!("model_usage.{name} must be a whole number")),
    };
    Ok(Usage {
        input_tokens: count("input_tokens")?,
        output_tokens: count("output_tokens")?,
        cache_creation_tokens: count("cache_creation_input_tokens")?,
        cache_read_tokens: count("cache_read_input_tokens")?,
        cost_usd: given["cost_usd"].as_f64(),
    })
}

/// The answer that `event` is, if it names a call that a worker's own agent is parked on.
fn settlement(session: &Session, event: &Value, author: Option<&UserId>) -> Option<Settlement> {
    let named =
        event["tool_use_id"].as_str().or(event["custom_tool_use_id"].as_str())?.parse().ok()?;
    let run = session.run.as_ref().map(|run| run.number);
    let mut waits = session.calls.iter().filter_map(|call| call.wait.as_ref());
    let id = waits.find(|wait| call_id(session.id, run, &wait.id) == named)?.id.clone();
    let text = text_of(&event["content"]);
    Some(match (event["type"].as_str()?, event["result"].as_str()) {
        ("user.tool_confirmation", Some(word @ ("allow" | "deny"))) => Settlement::Decision {
            id,
            allowed: word == "allow",
            reason: event["deny_message"].as_str().map(Into::into),
            by: author.cloned(),
        },
        ("user.tool_result" | "user.custom_tool_result", _) => match event["is_error"] == true {
            true => Settlement::Result { id, result: None, error: Some(text) },
            false => Settlement::Result { id, result: Some(text.into()), error: None },
        },
        _ => return None,
    })
}

/// The event id of a worker's own tool call. Its result has only the agent's id for it to go by.
pub(super) fn call_id(session: SessionId, run: Option<u32>, id: &str) -> EventId {
    EventId::derive(&[&session.hex(), &run.unwrap_or(0).to_string(), id])
}

/// Whether [`read`] will need the tools' policies.
pub fn has_calls(events: &[Value]) -> bool {
    events.iter().any(|event| event["type"].as_str().is_some_and(|kind| kind.ends_with("tool_use")))
}

/// An operator's events. One whose credential holds the item, as an API key can in Qoder's dialect,
/// may also send what a worker may.
pub fn send(change: &mut Change, events: &[Sent], credential: Digest) -> crate::Result<()> {
    for sent in events {
        let is_loop = change.session().turn.is_some();
        let is_holder = change.session().claim.iter().any(|claim| claim.owner == credential);
        match sent {
            Sent::Command(Command::Turn(Step::Act(..) | Step::End)) if is_holder && !is_loop => {}
            Sent::Command(command) => {
                change.apply(command)?;
                continue;
            }
            _ if is_holder => {}
            _ => {
                return Err(Error::invalid(
                    "events: only the item's holder reports usage and errors",
                ));
            }
        }
        let proof = Proof { owner: credential, worker: None, claim: None, delivery: None };
        send_as_worker(change, std::slice::from_ref(sent), &proof)?;
    }
    Ok(())
}

/// A worker may answer tool calls while its item is live. Unless an outside loop speaks for the
/// agent, it may also say what the agent said and used, and that it failed.
pub fn send_as_worker(change: &mut Change, events: &[Sent], proof: &Proof) -> crate::Result<()> {
    let runs_agent = !change.session().has_loop;
    let as_work = |sent: &Sent| match sent {
        Sent::Command(Command::Turn(Step::Answer(call, body))) => {
            Some((Work::Answer(*call, body.clone()), None))
        }
        _ if !runs_agent => None,
        Sent::Command(Command::Turn(Step::Act(
            kind @ (ActivityKind::Message | ActivityKind::Thought),
            body,
        ))) => Some((Work::Report(*kind, body.clone()), None)),
        Sent::Command(Command::Turn(Step::End)) => Some((Work::Rest, None)),
        Sent::Usage(usage) => Some((Work::Renew(None), Some(*usage))),
        Sent::Error(error) => {
            Some((Work::End(Outcome::Failure { error: error.clone(), retryable: false }), None))
        }
        Sent::Command(_) => None,
    };
    let only = "a worker may send only tool results and, if it runs the agent, agent.message, \
                agent.thinking, span.model_request_end, session.error and session.status_idle";
    let works: Option<Vec<_>> = events.iter().map(as_work).collect();
    let works = works.ok_or(Error::forbidden("wrong_credential", only))?;
    let mut proof = *proof;
    let handout = change.session().handout().filter(|handout| handout.vouched);
    // A former holder can have vouched too, so this is kept to what the SDKs' tool runners send.
    if works.iter().all(|(work, _)| matches!(work, Work::Answer(..))) {
        proof.worker = proof.worker.or(handout.and_then(|handout| handout.worker));
    }
    let holder = change.authorize(&proof).map_err(|refusal| match refusal {
        Refusal::Anonymous => refusal,
        _ => Refusal::Superseded,
    })?;
    Ok(works
        .into_iter()
        .try_for_each(|(work, usage)| change.apply(&Command::Write(holder, work, usage)))?)
}

fn command(
    event: Value,
    session: Option<SessionId>,
    author: Option<&UserId>,
    tools: &Resolved,
) -> Result<Command, String> {
    let (kind, fields) = (
        event["type"].as_str().ok_or("type is required")?,
        event.as_object().ok_or("expected an object")?,
    );
    let mut data: Map<_, _> = fields
        .clone()
        .into_iter()
        .filter(|(name, _)| !["id", "type", "processed_at"].contains(&name.as_str()))
        .collect();
    data.insert(SENT_AS.into(), kind.into());
    let call = |field: &str| {
        let seq = event[field].as_str().and_then(|id| session?.seq_of(id.parse().ok()?));
        seq.ok_or_else(|| format!("{field} is not the id of one of this session's tool calls"))
    };
    let message = |mut data: Map<String, Value>| {
        let text = text_of(&event["content"]);
        // One block of text is what every other API calls a message, and needs no second copy.
        let is_plain =
            data.len() == 2 && (event["content"] == blocks(&text) || event["content"].is_string());
        let content = data
            .get("content")
            .filter(|content| content.is_array() || content.is_string())
            .is_some();
        data.retain(|_, _| !is_plain);
        content
            .then(|| Body { text: Some(text), data: Some(data.into()).filter(|_| !is_plain) })
            .ok_or("content is required")
    };
    Ok(Command::Turn(match kind {
        "user.message" => return Ok(Command::message(message(data)?, author.cloned())),
        "user.interrupt" => Step::Interrupt(Body::data(data.into())),
        "user.tool_confirmation" => {
            let allowed = ["deny", "allow"]
                .iter()
                .position(|word| event["result"] == *word)
                .ok_or("result must be allow or deny")?;
            Step::Decide {
                call: call("tool_use_id")?,
                allowed: allowed == 1,
                body: Body::data(data.into()),
            }
        }
        "user.tool_result" => Step::Answer(call("tool_use_id")?, Body::data(data.into())),
        "user.custom_tool_result" => {
            Step::Answer(call("custom_tool_use_id")?, Body::data(data.into()))
        }
        "agent.tool_use" | "agent.custom_tool_use" => {
            let name = event["name"].as_str().ok_or("name is required")?;
            let arguments = data.remove("input").unwrap_or(json!({}));
            data.insert("arguments".into(), arguments);
            let permission = data.entry("evaluated_permission").or_insert("allow".into());
            if *permission != "deny" && tools.policy_of(name) == Policy::RequiresApproval {
                *permission = "ask".into();
            }
            let kind = if event["evaluated_permission"] == "deny" {
                ActivityKind::PolicyDecision
            } else {
                ActivityKind::ToolCall
            };
            Step::Act(kind, Body::data(data.into()))
        }
        "agent.message" => Step::Act(ActivityKind::Message, message(data)?),
        "agent.thinking" => Step::Act(ActivityKind::Thought, Body::data(data.into())),
        "session.status_idle" => Step::End,
        _ if kind.starts_with("agent.")
            && kind.len() <= 64
            && kind.bytes().all(|byte| byte.is_ascii_graphic()) =>
        {
            Step::Act(ActivityKind::Progress, Body::data(data.into()))
        }
        _ => {
            return Err(format!(
                "{:?} is not an event that can be sent",
                limits::shorten(kind, 60)
            ));
        }
    }))
}

/// Whether the event came through this API. A worker's data may hold any name, so the mark is not
/// enough.
pub fn was_sent(event: &Event) -> bool {
    matches!(event.fact, Fact::Message { .. } | Fact::Activity { worker: None, .. })
        && event.body.field(SENT_AS).is_some()
}
