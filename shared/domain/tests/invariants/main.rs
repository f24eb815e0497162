//! Drives the state machine with every dialect's requests mixed, and checks the invariants of
//! `docs/architecture.md` after each.

#![allow(clippy::unwrap_used)]

mod model;
mod moves;

use std::time::Duration;

use leasehold_domain::{id::*, session::*};
use model::{Model, START};
use moves::{Move, any_move};
use proptest::{
    prelude::*,
    test_runner::{Config, RngSeed},
};

prop_compose! {
    fn input()(
        conversation in any::<bool>(),
        tokens in prop::option::weighted(0.2, 1..200u64),
        turns in prop::option::weighted(0.2, 1..5u32),
        max_run_seconds in prop::option::weighted(0.3, 1..300u32),
        not_before in prop::option::weighted(0.2, 0..300u64),
        start_by in prop::option::weighted(0.2, 300..900u64),
        dependent in prop::bool::weighted(0.2),
        driven in prop::bool::weighted(0.3),
        pooled in prop::bool::weighted(0.6),
    ) -> Input {
        let at = |seconds| START + Duration::from_secs(seconds);
        Input {
            texts: Texts { prompt: Some("p".into()), ..Texts::default() },
            conversation: conversation || driven,
            driven,
            environment: (pooled || driven).then(|| EnvironmentId::derive(&[])),
            limits: Limits { tokens, turns, ..Limits::default() },
            timing: Timing {
                max_run_seconds,
                not_before: not_before.map(at),
                start_by: start_by.map(at),
                depends_on: dependent.then(|| SessionId::derive(&["other"])).into_iter().collect(),
                concurrency_key: Some("k".into()),
                ..Timing::default()
            },
            ..Input::default()
        }
    }
}

#[test]
fn a_full_log_takes_no_more_activities_but_its_session_can_end() {
    let texts = Texts { prompt: Some("p".into()), ..Texts::default() };
    let mut model = Model::new(&Input { texts, ..Input::default() });
    model.take(Move::Claim {
        worker: 0,
        lease: 60,
        phase: Phase::Running,
        heartbeats: false,
        follows_up: false,
    });
    let full = Session { head: MAX_EVENTS, ..model.session };
    let holder = full.authorize(&model.granted[0], START).unwrap();
    let write = |work| decide(&full, &Command::Write(holder, work, None), &model.world);

    assert_eq!(write(Work::Report(ActivityKind::Progress, Body::text("a"))), Err(Refusal::LogFull));
    assert!(write(Work::Renew(None)).is_ok());
    let complete = Work::End(Outcome::Result(Some(Body::text("r"))));
    assert_eq!(write(complete).unwrap().session.status, Status::Complete);
}

proptest! {
    #![proptest_config(Config { cases: 5000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn the_invariants_hold_in_every_dialect(input in input(), moves in prop::collection::vec(any_move(), 0..70)) {
        let mut model = Model::new(&input);
        moves.into_iter().for_each(|each| model.take(each));
        model.settle();
    }
}
