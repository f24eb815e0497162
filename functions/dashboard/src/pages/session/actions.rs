//! What a session's buttons do.

use axum::extract::State;
use leasehold_domain::{
    id::SessionId,
    session::{Body, Command, Settlement},
};
use leasehold_http::{App, Result, extract::Path};
use leasehold_service::sessions;
use serde::Deserialize;

use crate::{
    forms::{given, typed},
    layout::Page,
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
    /// Present if the form was in the inbox.
    inbox: Option<String>,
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
    app.command(&target, &command, user.once(key)).await?;
    Ok(Page::redirect(&form.inbox.map_or(session_path(id), |_| "/dashboard/inbox".into())))
}
