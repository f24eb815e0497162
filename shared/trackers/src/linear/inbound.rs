//! Linear's `AgentSessionEvent` webhook.

use leasehold_auth::{Authority, Caller};
use leasehold_domain::{
    Error, Result,
    id::{SessionId, TaskId, WorkspaceId},
    if_found,
    limits::{self, shorten},
    linear::{Connection, REFERENCE_PREFIX},
    session::{Body, Command, Input, Target, Texts, Timing},
    task::Task,
    tracker::Tracker,
};
use leasehold_engine::{Engine, SessionView};
use leasehold_service::sessions;
use leasehold_store::{Idempotency, Store, keys};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::signature::Signature;

const FRESH_MILLIS: u64 = 60_000;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct AgentSessionEvent {
    #[serde(rename = "type")]
    kind: String,
    action: Option<String>,
    webhook_timestamp: i64,
    agent_session: Option<AgentSession>,
    agent_activity: Option<Activity>,
    prompt_context: Option<String>,
    guidance: Option<Vec<Value>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct AgentSession {
    id: String,
    issue: Option<Issue>,
    issue_id: Option<String>,
    comment: Option<Value>,
}

#[derive(Deserialize)]
struct Issue {
    id: String,
    identifier: Option<String>,
    title: Option<String>,
    description: Option<String>,
}

#[derive(Deserialize)]
struct Activity {
    id: String,
    #[serde(default)]
    content: Value,
    signal: Option<String>,
}

/// `parse` runs only on a body that Linear signed. Returns the session that it concerned.
pub async fn receive(
    engine: &Engine,
    auth: &Authority,
    workspace: WorkspaceId,
    body: &[u8],
    signature: &str,
    parse: impl FnOnce() -> Result<AgentSessionEvent>,
) -> Result<Option<SessionId>> {
    let signature = Signature { header: "linear-signature", hex: signature };
    let connection = engine.store().value(&keys::linear(workspace)).await?;
    let connection = connection.ok_or_else(|| signature.forged())?;
    signature.verify(auth, workspace, &connection.webhook_secret, body).await?;
    let event = parse()?;
    if event.webhook_timestamp.abs_diff(engine.now().millis()) > FRESH_MILLIS {
        return Err(Error::unauthenticated("webhookTimestamp is not within a minute of now"));
    }

    let caller = Caller::tracker(workspace, Tracker::Linear);
    match (
        event.agent_session.as_ref().filter(|_| event.kind == "AgentSessionEvent"),
        event.action.as_deref(),
        &event.agent_activity,
    ) {
        (Some(linear), Some("created"), _) => {
            let asked = linear.comment.as_ref().and_then(|comment| comment["body"].as_str());
            // When an issue is delegated, Linear itself writes the comment.
            let asked =
                asked.filter(|body| !body.starts_with("This thread is for an agent session"));
            match session_of(engine, &caller, linear).await? {
                Some(view) => Ok(Some(view.session.id)),
                None => start(engine, &caller, &connection, &event, linear, asked).await.map(Some),
            }
        }
        (Some(linear), Some("prompted"), Some(activity)) => {
            prompt(engine, &caller, &connection, &event, linear, activity).await
        }
        _ => Ok(None),
    }
}

/// Format 1 kept threads among callers' keys. Only ours have no request there.
async fn session_of(
    engine: &Engine,
    caller: &Caller,
    linear: &AgentSession,
) -> Result<Option<SessionView>> {
    let thread = format!("{REFERENCE_PREFIX}{}", linear.id);
    for key in [Idempotency::of_thread(&thread), Idempotency::of_session_key(&thread, "")] {
        if let Some((id, true)) =
            engine.session_made(key.scoped(Some(caller.workspace), "")).await?
        {
            return if_found(engine.session(&caller.target(None, id)).await);
        }
    }
    Ok(None)
}

async fn prompt(
    engine: &Engine,
    caller: &Caller,
    connection: &Connection,
    event: &AgentSessionEvent,
    linear: &AgentSession,
    activity: &Activity,
) -> Result<Option<SessionId>> {
    let known = session_of(engine, caller, linear).await?;
    if let Some(view) =
        known.as_ref().filter(|view| view.label("linearActivityId") == Some(&activity.id))
    {
        // The activity that started it has come again.
        return Ok(Some(view.session.id));
    }
    let known = known.map(|view| view.session);
    let once = caller.once(Some(Idempotency::new("linear activity", &activity.id, "")));
    let text = activity.content["body"].as_str().unwrap_or_default();
    let stop = activity.signal.as_deref() == Some("stop");
    match known {
        Some(session) if stop || !session.status.is_finished() => {
            let command = if stop {
                Command::Stop { force: false }
            } else {
                Command::message(Body::text(text), None)
            };
            engine.command(&Target::of(&session).by(caller.actor()), &command, once).await?;
            Ok(Some(session.id))
        }
        None if stop => Ok(None),
        // A finished session stays finished, so the thread goes on in a new one.
        ended => {
            if let Some(once) = once
                && engine.store().get(&once.key()).await?.is_some()
            {
                return Ok(ended.map(|session| session.id));
            }
            if let Some(session) = &ended {
                engine.free_key(session).await?;
            }
            start(engine, caller, connection, event, linear, Some(text)).await.map(Some)
        }
    }
}

/// What the person asked is the prompt. The issue's text, which anyone may have written, is
/// untrusted context.
async fn start(
    engine: &Engine,
    caller: &Caller,
    connection: &Connection,
    event: &AgentSessionEvent,
    linear: &AgentSession,
    asked: Option<&str>,
) -> Result<SessionId> {
    let issue = linear.issue.as_ref();
    let issue_id = issue.map(|issue| &issue.id).or(linear.issue_id.as_ref());
    let identifier = issue.and_then(|issue| issue.identifier.as_ref());
    let title = issue.and_then(|issue| issue.title.as_deref()).map(|title| shorten(title, 300));
    let reference = issue_id.map(|id| format!("{REFERENCE_PREFIX}{id}"));
    let task = match &reference {
        Some(reference) => Some(
            task_for_issue(engine.store(), caller.workspace, reference, title.as_deref()).await?,
        ),
        None => None,
    };
    let guidance: Vec<_> =
        event.guidance.iter().flatten().filter_map(|rule| rule["body"].as_str()).collect();
    let described = issue.map(|issue| {
        [&issue.title, &issue.description].map(|text| text.as_deref().unwrap_or_default())
    });
    let context = event.prompt_context.clone().or(described.map(|texts| texts.join("\n\n")));
    let name = identifier.or(issue_id).map_or("described in the context", String::as_str);
    let asked = asked.filter(|text| !text.trim().is_empty());
    let texts = Texts {
        prompt: Some(asked.map_or(format!("Work on the Linear issue {name}."), Into::into)),
        trusted_instructions: Some(guidance.join("\n\n")).filter(|text| !text.is_empty()),
        untrusted_context: context.map(|text| shorten(&text, 200 * limits::KB).into()),
        ..Texts::default()
    };
    let activity = event.agent_activity.as_ref().map(|activity| &activity.id);
    let metadata = json!({
        "linearSessionId": linear.id, "linearActivityId": activity,
        "issueId": issue_id, "issueIdentifier": identifier,
    });
    let thread = format!("{REFERENCE_PREFIX}{}", linear.id);
    let key = Some(Idempotency::of_thread(&thread));
    let input = Input {
        texts,
        metadata: metadata.as_object().cloned(),
        timing: Timing { concurrency_key: reference, ..Timing::default() },
        conversation: true,
        thread: Some(thread),
        task,
        title,
        ..Input::default()
    };
    Ok(sessions::create(engine, caller, connection.agent, input, key).await?.session.id)
}

/// One task stands for an issue, however many sessions work on it.
async fn task_for_issue(
    store: &Store,
    workspace: WorkspaceId,
    reference: &str,
    title: Option<&str>,
) -> Result<TaskId> {
    let task = Task {
        id: TaskId::derive(&[reference]),
        external_ref: Some(reference.into()),
        ..Task::new(workspace, title.unwrap_or(reference).into(), store.now())
    };
    match store.save(&task, None).await {
        Ok(_) | Err(leasehold_store::Error::Conflict) => Ok(task.id),
        Err(error) => Err(error.into()),
    }
}
