//! Showing a session's events as they happen.

use std::{io::IsTerminal, time::Duration};

use anyhow::bail;
use eventsource_stream::Eventsource;
use futures::StreamExt;
use leasehold_client::{Client, persevere, text};
use reqwest::Method;
use serde_json::{Value, json};

use super::{Context, narrator::Narrator};
use crate::output;

/// Returns when the session has ended, or is waiting for a message that cannot be typed here.
pub async fn follow(context: &Context, session: &Client, mut after: u64) -> anyhow::Result<()> {
    let mut narrator = Narrator::default();
    let mut may_wait = true;
    loop {
        let now: Value = persevere(|| session.get("")).await?;
        let status = text(&now, "status");
        if !is_at_rest(status) || now["head"].as_u64() > Some(after) {
            after = show_until_rest(context, session, &mut narrator, after).await?;
            continue;
        }
        if may_wait && is_opening_pull_request(session, &now).await? {
            may_wait = false;
            wait_for_pull_request(session, after).await?;
            continue;
        }
        match status {
            "error" | "cancelled" => bail!(
                "the session is {status}{}",
                now["errorMessage"].as_str().map(|why| format!(": {why}")).unwrap_or_default()
            ),
            "awaiting_input" if now["pendingToolCalls"][0].is_object() => {
                let call = &now["pendingToolCalls"][0];
                let wanted = if call["policy"] == "client_side" {
                    "its result"
                } else {
                    "`leasehold session approve` or `deny`"
                };
                output::note(format_args!(
                    "The call to {} is waiting for {wanted}.",
                    text(call, "name")
                ));
                if call["policy"] != "client_side" {
                    let id = text(&now, "sessionId");
                    output::note(format_args!("To allow it: leasehold session approve {id}"));
                }
                return Ok(());
            }
            "awaiting_input" if std::io::stdin().is_terminal() && !context.json => {
                output::note("Your answer (empty to leave it for later):");
                let answer = tokio::task::spawn_blocking(|| std::io::stdin().lines().next())
                    .await?
                    .transpose()?;
                let Some(answer) = answer.filter(|answer| !answer.trim().is_empty()) else {
                    return Ok(());
                };
                session.post::<Value>("/messages", &json!({ "text": answer })).await?;
            }
            "awaiting_input" | "idle" => {
                output::note(format_args!(
                    "To go on: leasehold session reply {} TEXT",
                    text(&now, "sessionId")
                ));
                return Ok(());
            }
            _ => return Ok(()),
        }
    }
}

/// Whether the session has pushed changes to a repository that is to get a pull request.
async fn is_opening_pull_request(session: &Client, now: &Value) -> anyhow::Result<bool> {
    let pushed = now["changes"]["repositories"].as_array().into_iter().flatten();
    let pushed: Vec<_> = pushed.filter(|it| it["branch"].is_string() && it["files"] != 0).collect();
    if pushed.is_empty() || !now["pullRequest"].is_null() || now["status"] == "cancelled" {
        return Ok(false);
    }
    let named = match &now["repositories"] {
        Value::Null => {
            let agent = session.base().rsplit_once("/sessions/").unwrap_or_default().0;
            session.rebased(agent).get::<Value>("").await?["repositories"].take()
        }
        own => own.clone(),
    };
    let mut wanted = named.as_array().into_iter().flatten().filter(|it| it["pullRequest"] == true);
    Ok(wanted.any(|it| pushed.iter().any(|pushed| pushed["path"] == it["path"])))
}

/// It is opened in the background, so an outage of GitHub is not waited out.
async fn wait_for_pull_request(session: &Client, after: u64) -> anyhow::Result<()> {
    // A refusal may have been shown already.
    let path = format!("/events?after={}", after.saturating_sub(10));
    for _ in 0..40 {
        let log: Value = persevere(|| session.get(&path)).await?;
        let mut events = log["events"].as_array().into_iter().flatten();
        if events.any(|event| text(event, "type").starts_with("pull_request.")) {
            return Ok(());
        }
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
    output::note("The pull request is not open yet. `leasehold session show` will have it.");
    Ok(())
}

fn is_at_rest(status: &str) -> bool {
    !["queued", "pending", "active", "stale"].contains(&status)
}

/// Returns the last `seq` shown, once the session seems at rest or the stream has ended.
async fn show_until_rest(
    context: &Context,
    session: &Client,
    narrator: &mut Narrator,
    mut after: u64,
) -> anyhow::Result<u64> {
    let path = format!("/events?after={after}");
    let response = persevere(|| {
        session.send(Method::GET, &path, |request| request.header("Accept", "text/event-stream"))
    })
    .await?;
    let mut frames = response.bytes_stream().eventsource();
    while let Some(Ok(frame)) = frames.next().await {
        let event: Value = serde_json::from_str(&frame.data)?;
        after = event["seq"].as_u64().unwrap_or(after);
        match context.json {
            true => output::line(&event),
            false => narrator.tell(&event),
        }
        if is_at_rest(text(&event, "status")) {
            break;
        }
    }
    Ok(after)
}
