//! What a session's buttons do.

use axum::extract::State;
use leasehold_domain::{
    Error,
    id::SessionId,
    session::{Body, Command, Seq, Session, Settlement},
};
use leasehold_engine::{Draft, Plan};
use leasehold_http::{App, Result, extract::Path};
use leasehold_service::sessions;
use serde::Deserialize;

use crate::{
    forms::{given, number, typed},
    layout::Page,
    pages::inbox,
    sign_in::Posted,
    widgets::session_path,
};

#[derive(Deserialize)]
pub struct Act {
    action: Action,
    #[serde(default)]
    text: String,
    #[serde(default)]
    call: String,
    /// The position of the call or the question that the form showed.
    #[serde(default)]
    shown: String,
    /// If the form was in the inbox, how many sessions came before its page.
    inbox: Option<usize>,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Action {
    Message,
    Allow,
    Deny,
    Cancel,
    Retry,
}

/// An agent can use a call's id again, and ask a new question while an answer is being typed.
fn still_waits_on(session: &Session, seq: Seq, answer: &Command) -> bool {
    match answer {
        Command::Settle(_) => session.calls.iter().any(|call| call.seq == seq),
        _ => session.notes.question == Some(seq),
    }
}

pub async fn act(
    State(app): State<App>,
    Path(id): Path<SessionId>,
    Posted(visitor, form, key): Posted<Act>,
) -> Result<Page> {
    let user = &visitor.user;
    let target = user.target(None, id);
    let by = Some(user.id.clone());
    let command = match form.action {
        Action::Message => Command::message(Body::text(typed(&form.text)), by),
        Action::Allow | Action::Deny => {
            let allowed = matches!(form.action, Action::Allow);
            let reason = given(&form.text);
            Command::Settle(vec![Settlement::Decision { id: form.call, allowed, reason, by }])
        }
        Action::Cancel => Command::Cancel,
        Action::Retry => {
            let copy = sessions::retry(&app, user, &target, key).await?;
            return Ok(Page::redirect(&session_path(copy.session.id)));
        }
    };
    let shown: Option<Seq> = number("shown", &form.shown)?;
    let answer = |draft: &mut Draft| {
        if shown.is_some_and(|seq| !still_waits_on(draft.session(), seq, &command)) {
            let message = "what you answered no longer waits; see what the session asks now";
            return Err(Error::conflict("no_longer_asked", message));
        }
        draft.run(&command)
    };
    app.transact(Plan::on(target).once(user.once(key)), answer).await?;
    Ok(Page::redirect(&form.inbox.map_or(session_path(id), inbox::path)))
}
