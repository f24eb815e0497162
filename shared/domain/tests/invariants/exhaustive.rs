//! Every history of one session, up to a length. Any worker that ever held the claim can make any
//! of its calls at any time, however often: that is what a lost, late or repeated message comes
//! to. Workers 0 and 2 share a credential.

use std::time::Duration;

use leasehold_domain::{
    agent::AgentState, config::Policy, dialect::runtime::Stage, id::*, session::*,
};
use serde_json::json;

use crate::{
    Verdict,
    model::{Model, START},
    moves::{Act, Move},
    search::{System, search},
};

struct Scene {
    inputs: Vec<Input>,
    /// What anybody can do, besides letting time pass.
    moves: Vec<Move>,
    /// What a present or former holder can do.
    acts: Vec<Act>,
    is_telling: fn(&Model) -> bool,
}

impl System for Scene {
    type State = Model;
    type Move = Move;

    fn starts(&self) -> Vec<Model> {
        self.inputs.iter().map(Model::new).collect()
    }

    fn moves(&self, model: &Model) -> Vec<Move> {
        let by = |age| self.acts.iter().map(move |act| Move::Worker(age, act.clone()));
        let acts = (0..model.observer.granted.len()).flat_map(by);
        let time = [Move::Oversleep, Move::Person(Command::Check)];
        self.moves.iter().cloned().chain(acts).chain(time).collect()
    }

    fn take(model: &mut Model, next: &Move) -> Verdict {
        model.take(next)
    }

    fn finish(model: &Model) -> Verdict {
        model.finish()
    }

    fn is_telling(&self, model: &Model) -> bool {
        (self.is_telling)(model)
    }
}

fn one_shot() -> Input {
    Input { texts: Texts { prompt: Some("p".into()), ..Texts::default() }, ..Input::default() }
}

fn conversation() -> Input {
    Input { conversation: true, ..one_shot() }
}

fn pooled(input: Input) -> Input {
    Input { environment: Some(EnvironmentId::derive(&[])), ..input }
}

fn end(outcome: Outcome) -> Act {
    Act::write(Work::End(outcome))
}

fn fail() -> Act {
    end(Outcome::Failure { error: "e".into(), retryable: true })
}

fn stop(force: bool) -> Move {
    Move::Person(Command::Stop { force })
}

fn changed_hands_and_ended(model: &Model) -> bool {
    model.session.fence > 1 && model.session.open_run().is_none()
}

#[test]
fn leases_of_the_agents_api() {
    let timed =
        Input { timing: Timing { max_run_seconds: Some(90), ..Timing::default() }, ..one_shot() };
    let scene = Scene {
        inputs: vec![one_shot(), timed],
        moves: vec![
            Move::claim(0, Phase::Running),
            Move::Claim {
                worker: 2,
                lease: 300,
                phase: Phase::Running,
                heartbeats: true,
                follows_up: false,
            },
            Move::Wait(40),
            Move::Withdraw(0),
            stop(false),
            Move::Person(Command::Cancel),
            Move::Person(Command::Retry),
        ],
        acts: vec![
            Act::write(Work::Renew(None)),
            Act::write(Work::Renew(Some(5))),
            Act::complete(),
            fail(),
            end(Outcome::HandedBack(None)),
        ],
        is_telling: changed_hands_and_ended,
    };
    search("leases", scene, 6);
}

#[test]
fn messages_questions_and_approvals() {
    let call = Body::data(json!({ "id": "c", "name": "t" }));
    let allow = Settlement::Decision { id: "c".into(), allowed: true, reason: None, by: None };
    let scene = Scene {
        inputs: vec![one_shot(), conversation()],
        moves: vec![
            Move::claim(0, Phase::Running),
            Move::claim(1, Phase::Running),
            Move::message(),
            Move::aside(),
            Move::Person(Command::Settle(vec![allow])),
            stop(false),
            Move::Person(Command::Archive),
        ],
        acts: vec![
            Act::complete(),
            end(Outcome::Question(None)),
            Act::write(Work::Report(ActivityKind::AwaitingInput, Body::text("q"))),
            Act::write(Work::Call(call, Policy::RequiresApproval)),
            Act::write(Work::Acknowledge(Seq::MAX)),
        ],
        is_telling: |model| model.session.run.as_ref().is_some_and(|run| run.number > 1),
    };
    search("conversations", scene, 5);
}

#[test]
fn deliveries_of_the_work_api() {
    let turn = |step| Move::Person(Command::Turn(step));
    let scene = Scene {
        inputs: vec![pooled(one_shot()), pooled(Input { driven: true, ..conversation() })],
        moves: vec![
            Move::offer(0),
            Move::offer(1),
            Move::Reclaim,
            turn(Step::Act(ActivityKind::ToolCall, Body::text("c"))),
            turn(Step::End),
            turn(Step::Interrupt(Body::text("i"))),
            stop(false),
            stop(true),
        ],
        acts: vec![
            Act::Ack,
            Act::Beat(30),
            Act::Attach,
            Act::Answer,
            Act::Stop { force: false, failed: false },
            Act::Stop { force: false, failed: true },
            Act::Stop { force: true, failed: false },
        ],
        is_telling: changed_hands_and_ended,
    };
    search("work", scene, 5);
}

#[test]
fn workers_that_show_only_the_key_that_they_share() {
    let call = Command::Turn(Step::Act(ActivityKind::ToolCall, Body::text("c")));
    let scene = Scene {
        inputs: vec![pooled(one_shot()), pooled(Input { driven: true, ..conversation() })],
        moves: vec![
            Move::offer(0),
            Move::offer(2),
            Move::Reclaim,
            Move::Person(call),
            Move::message(),
        ],
        acts: vec![Act::Ack, Act::Attach.bare(), Act::Answer.bare(), Act::GiveUp.bare()],
        is_telling: |model| model.session.handout().is_some_and(|handout| handout.vouched),
    };
    search("shared key", scene, 6);
}

#[test]
fn transfers_of_the_runtime_api() {
    let result = || Work::End(Outcome::Result(Some(Body::text("r"))));
    let stages =
        [Stage::Queued, Stage::Running, Stage::Finalizing, Stage::Completed, Stage::Failed];
    let mut acts = stages.map(|stage| Act::Stage(stage, None)).to_vec();
    acts.extend([false, true].map(|named| Act::Report { work: result(), named }));
    acts.push(Act::Pass(2));
    let scene = Scene {
        inputs: vec![pooled(one_shot()), pooled(conversation())],
        moves: vec![
            Move::claim(0, Phase::Starting),
            Move::claim(2, Phase::Starting),
            Move::message(),
            stop(false),
        ],
        acts,
        is_telling: changed_hands_and_ended,
    };
    search("runtime", scene, 5);
}

#[test]
fn workers_of_three_apis_on_one_session() {
    let scene = Scene {
        inputs: vec![pooled(conversation())],
        moves: vec![
            Move::offer(0),
            Move::claim(1, Phase::Running),
            Move::claim(2, Phase::Starting),
            Move::message(),
            stop(true),
        ],
        acts: vec![
            Act::complete(),
            Act::Ack,
            Act::Stop { force: true, failed: false },
            Act::Stage(Stage::Completed, None),
            Act::Report {
                work: Work::Report(ActivityKind::Progress, Body::text("a")),
                named: false,
            },
        ],
        is_telling: changed_hands_and_ended,
    };
    search("mixed", scene, 5);
}

#[test]
fn holds_limits_and_subagents() {
    let at = |seconds| Some(START + Duration::from_secs(seconds));
    let waits = Timing {
        not_before: at(30),
        start_by: at(600),
        depends_on: vec![SessionId::derive(&["other"])],
        ..Timing::default()
    };
    let limits = Limits { tokens: Some(100), turns: Some(2), ..Limits::default() };
    let (session, status) = (SessionId::derive(&["child"]), Status::Complete);
    let scene = Scene {
        inputs: vec![Input { timing: waits, ..one_shot() }, Input { limits, ..conversation() }],
        moves: vec![
            Move::claim(0, Phase::Running),
            Move::Agent(AgentState::Paused),
            Move::Agent(AgentState::Deleted),
            Move::Slot(false),
            Move::Dependency(true),
            Move::Dependency(false),
            Move::message(),
            Move::Person(Command::ChildSpent { tokens: 60, micros: 0 }),
            Move::Person(Command::ChildEnded {
                session,
                name: "n".into(),
                status,
                body: Body::text("r"),
            }),
        ],
        acts: vec![
            Act::Write(Work::Adopt, Some(Usage { input_tokens: 60, ..Usage::default() })),
            Act::complete(),
            fail(),
        ],
        is_telling: |model| model.session.stop_reason() == Some(YieldReason::BudgetExceeded),
    };
    search("holds", scene, 5);
}

#[test]
fn checkpoints_of_present_and_former_holders() {
    let scene = Scene {
        inputs: vec![one_shot()],
        moves: vec![Move::claim(0, Phase::Running), Move::claim(2, Phase::Running), stop(false)],
        acts: vec![Act::Upload, Act::Save(0), Act::Save(1), end(Outcome::HandedBack(None))],
        is_telling: |model| matches!(&model.folder.checkpoints[..], [new, old] if new.fence > old.fence),
    };
    search("checkpoints", scene, 7);
}
