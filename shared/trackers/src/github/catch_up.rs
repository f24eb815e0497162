//! Asks GitHub again for the deliveries that did not reach us.

use std::time::Duration;

use leasehold_domain::{
    Result,
    github::{Attempt, CATCH_UP_EVERY, CatchUp},
    time::Timestamp,
    tracker::Tracker,
};
use leasehold_store::Key;
use tokio::time::Instant;

use super::{
    BUDGET, GitHubApp, Parts, TURN,
    app::{Call, next_query, read},
    failure::{Failure, Outcome, within},
};
use crate::turn::{Errand, Turn};

/// A read costs 1 of the 900 points that GitHub allows in a minute, and a write 5.
const PAGES_A_TURN: usize = 20;
const ASKED_A_TURN: usize = 100;

impl Errand for CatchUp {
    const TRACKER: Tracker = Tracker::GitHub;
    const TURN: Duration = TURN;

    fn set_due(&mut self, at: Option<Timestamp>) {
        self.due_at = at;
    }
}

pub(super) async fn catch_up(parts: Parts<'_>, key: &Key<CatchUp>) -> Result<()> {
    let Some(mut turn) = Turn::take(parts.engine, key).await? else { return Ok(()) };
    let Some(app) = GitHubApp::of(parts, turn.workspace).await? else {
        return parts.engine.store().delete_unless_changed(&turn.stored).await;
    };
    let mut next = app.now() + CATCH_UP_EVERY;
    match within(Instant::now() + BUDGET, pass(&app, &mut turn)).await {
        Ok(()) => turn.failures = 0,
        Err(failure) => {
            app.note(&failure).await;
            next = next.max(failure.retry_at(&mut turn.failures, app.now()));
        }
    }
    turn.resume_at(next).await
}

async fn pass(app: &GitHubApp<'_>, state: &mut CatchUp) -> Outcome<()> {
    app.profile().await?;
    for _ in 0..PAGES_A_TURN {
        if !state.has_room() {
            break;
        }
        let query = state.next_page().unwrap_or("per_page=100");
        let reply = app.as_app(Call::get(&["app", "hook", "deliveries"], query)).await;
        if reply.as_ref().is_err_and(Failure::is_final) {
            state.start_again();
        }
        let reply = reply?;
        let next = next_query(&reply);
        state.read(&read::<Vec<Attempt>>(reply).await?, next, app.now());
        if state.next_page().is_none() {
            break;
        }
    }
    for attempt in state.to_ask(app.now()).into_iter().take(ASKED_A_TURN) {
        let path = ["app", "hook", "deliveries", &attempt.to_string(), "attempts"];
        match app.as_app(Call::post(&path, None)).await {
            // It is too old, and must not hold up the rest.
            Err(refusal @ Failure::Refused(..)) => app.note(&refusal).await,
            outcome => drop(outcome?),
        }
        state.asked(attempt, app.now());
    }
    Ok(())
}
