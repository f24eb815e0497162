//! Drives the real state machine, and checks the invariants of `docs/architecture.md` after each
//! move.
//!
//! | File | Has |
//! |---|---|
//! | `moves`, `model`, `observer` | What can happen to a session, how that is done, and what must then be true |
//! | `random` | Long histories, at random |
//! | `exhaustive`, `launches` | Every history up to a length, of a session and of a launcher |
//! | `search` | The model checker |

#![allow(clippy::unwrap_used)]

mod exhaustive;
mod launches;
mod model;
mod moves;
mod observer;
mod random;
mod search;

use leasehold_domain::session::*;
use model::{Model, START};
use moves::Move;

/// What has gone wrong, if anything.
type Verdict = Result<(), &'static str>;

fn ensure(holds: bool, otherwise: &'static str) -> Verdict {
    if holds { Ok(()) } else { Err(otherwise) }
}

#[test]
fn a_full_log_takes_no_more_activities_but_its_session_can_end() {
    let texts = Texts { prompt: Some("p".into()), ..Texts::default() };
    let mut model = Model::new(&Input { texts, ..Input::default() });
    model.take(&Move::claim(0, Phase::Running)).unwrap();
    let full = Session { head: MAX_EVENTS, ..model.session };
    let holder = full.authorize(&model.observer.granted[0], START).unwrap();
    let write = |work| decide(&full, &Command::Write(holder, work, None), &model.world);

    assert_eq!(write(Work::Report(ActivityKind::Progress, Body::text("a"))), Err(Refusal::LogFull));
    assert!(write(Work::Renew(None)).is_ok());
    let complete = Work::End(Outcome::Result(Some(Body::text("r"))));
    assert_eq!(write(complete).unwrap().session.status, Status::Complete);
}
