//! Long histories, drawn at random from all the moves.

use std::time::Duration;

use leasehold_domain::{
    agent::AgentState, config::Policy, dialect::runtime::Stage, id::*, session::*,
};
use proptest::{
    bool::weighted,
    option,
    prelude::*,
    sample::select,
    test_runner::{Config, RngSeed},
};
use serde_json::json;

use crate::{
    model::{Model, START},
    moves::{Act, Move},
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

fn usage() -> impl Strategy<Value = Option<Usage>> {
    option::of((0..60u64).prop_map(|input_tokens| Usage { input_tokens, ..Usage::default() }))
}

fn work() -> impl Strategy<Value = Work> {
    let text = || Body::text("a");
    let call = || Body::data(json!({ "id": "c", "name": "t" }));
    let failure = |retryable| Outcome::Failure { error: "e".into(), retryable };
    let outcomes = vec![
        Outcome::Result(Some(text())),
        Outcome::Result(None),
        Outcome::Question(Some(text())),
        Outcome::Question(None),
        failure(true),
        failure(true),
        failure(false),
        Outcome::HandedBack(None),
        Outcome::HandedBack(Some("d".into())),
    ];
    prop_oneof![
        3 => option::of(1..400u32).prop_map(Work::Renew),
        3 => select(vec![ActivityKind::Progress, ActivityKind::AwaitingInput]).prop_map(move |kind| Work::Report(kind, text())),
        2 => (1..3u32).prop_map(move |number| {
            let said = [ActivityKind::Progress, ActivityKind::Message].map(|kind| (Work::Report(kind, text()), None));
            Work::Batch(Batch { number, activities: said.into() })
        }),
        1 => Just(Work::Annotate { plan: Some("p".into()), external_url: None }),
        1 => select(vec![Work::Summarize(text()), Work::Adopt]),
        5 => select(outcomes).prop_map(Work::End),
        2 => select(vec![Policy::ClientSide, Policy::RequiresApproval]).prop_map(move |policy| Work::Call(call(), policy)),
        1 => (0..40u32).prop_map(Work::Acknowledge),
        1 => (0..40u32).prop_map(Work::PutOff),
    ]
}

fn act() -> impl Strategy<Value = Act> {
    use Stage::*;
    let stage = select(vec![Queued, Running, Running, Finalizing, Completed, Failed, Stopped]);
    prop_oneof![
        8 => (work(), usage()).prop_map(|(work, usage)| Act::Write(work, usage)),
        5 => select(vec![Act::Ack, Act::Ack, Act::Attach, Act::Answer]),
        2 => select(vec![Act::Attach, Act::Answer, Act::GiveUp]).prop_map(Act::bare),
        2 => (10..400u32).prop_map(Act::Beat),
        3 => (any::<bool>(), weighted(0.3)).prop_map(|(force, failed)| Act::Stop { force, failed }),
        3 => (stage, usage()).prop_map(|(stage, usage)| Act::Stage(stage, usage)),
        3 => (work(), any::<bool>()).prop_map(|(work, named)| Act::Report { work, named }),
        1 => (0..4u8).prop_map(Act::Pass),
        2 => prop_oneof![Just(Act::Upload), (0..2usize).prop_map(Act::Save)],
    ]
}

fn person() -> impl Strategy<Value = Command> {
    let text = || Body::text("m");
    let steps = vec![
        Step::Act(ActivityKind::ToolCall, text()),
        Step::Act(ActivityKind::Message, text()),
        Step::Interrupt(text()),
        Step::End,
    ];
    let settlements = vec![
        Settlement::Result { id: "c".into(), result: None, error: None },
        Settlement::Decision { id: "c".into(), allowed: true, reason: None, by: None },
    ];
    let ended = Command::ChildEnded {
        session: SessionId::derive(&[]),
        name: "n".into(),
        status: Status::Complete,
        body: text(),
    };
    prop_oneof![
        15 => Just(Command::message(text(), None)),
        5 => Just(Command::Aside { body: text(), author: None }),
        15 => select(steps).prop_map(Command::Turn),
        10 => select(vec![Command::Check, Command::Retry, Command::Await]),
        10 => select(settlements).prop_map(|settlement| Command::Settle(vec![settlement])),
        4 => select(vec![ended, Command::ChildSpent { tokens: 50, micros: 50 }]),
        5 => any::<bool>().prop_map(|force| Command::Stop { force }),
        1 => select(vec![Command::Cancel, Command::Archive, Command::Delete]),
    ]
}

fn any_move() -> impl Strategy<Value = Move> {
    let phase = select(vec![Phase::Running, Phase::Offered, Phase::Starting]);
    let agent = prop_oneof![30 => Just(AgentState::Running), 10 => Just(AgentState::Paused), 1 => Just(AgentState::Deleted)];
    let claim = (0..4u8, 1..400u32, phase, any::<bool>(), any::<bool>());
    let age = prop_oneof![5 => Just(0), 1 => 0..3usize];
    prop_oneof![
        6 => prop_oneof![3 => 0..20u64, 1 => 0..400u64].prop_map(Move::Wait),
        1 => agent.prop_map(Move::Agent),
        1 => weighted(0.8).prop_map(Move::Slot),
        2 => weighted(0.9).prop_map(Move::Dependency),
        12 => claim.prop_map(|(worker, lease, phase, heartbeats, follows_up)| Move::Claim { worker, lease, phase, heartbeats, follows_up }),
        24 => (age, act()).prop_map(|(age, act)| Move::Worker(age, act)),
        1 => prop_oneof![Just(Move::Reclaim), (0..4u8).prop_map(Move::Withdraw)],
        10 => person().prop_map(Move::Person),
    ]
}

proptest! {
    #![proptest_config(Config { cases: 5000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn the_invariants_hold_in_every_dialect(input in input(), moves in prop::collection::vec(any_move(), 0..70)) {
        let mut model = Model::new(&input);
        prop_assert_eq!(moves.iter().try_for_each(|each| model.take(each)).and_then(|()| model.finish()), Ok(()));
    }
}
