//! Tool calls that park a session until a client's result or a person's approval comes.

use serde_json::Value;

use super::Change;
use crate::{
    config::Policy,
    session::{
        ActivityKind, Body, Fact, MAX_OPEN_CALLS, OpenCall, Refusal, Settlement,
        TOOL_RESULT_TIMEOUT, Wait,
    },
};

impl Change {
    pub(super) fn call_tool(&mut self, body: &Body, policy: Policy) -> Result<(), Refusal> {
        let parks = policy != Policy::Auto && self.session.stop_reason().is_none();
        if parks && self.session.calls.len() >= MAX_OPEN_CALLS {
            return Err(Refusal::TooManyCalls);
        }
        let mut body = body.clone();
        let worker = self.session.claim.as_ref().map(|claim| claim.worker);
        let text =
            |body: &Body, field| body.field(field).and_then(Value::as_str).map(str::to_owned);
        let id = text(&body, "id").unwrap_or_else(|| format!("call_{}", self.session.head + 1));
        if let Some(Value::Object(data)) = body.data.as_mut().filter(|_| parks) {
            data.insert("id".into(), id.clone().into());
        }
        let name = text(&body, "name").unwrap_or_default();
        let seq = self.log(
            Fact::Activity { kind: ActivityKind::ToolCall, worker, policy: Some(policy) },
            body,
        );
        if parks {
            let until =
                (policy == Policy::ClientSide).then(|| self.world.now + TOOL_RESULT_TIMEOUT);
            self.session.calls.push(OpenCall { seq, wait: Some(Wait { id, name, until }) });
            self.ask(self.session.notes.question);
        }
        Ok(())
    }

    pub(super) fn settle(&mut self, settlements: &[Settlement]) -> Result<(), Refusal> {
        if !self.session.is_parked() {
            return Err(Refusal::NotWaiting);
        }
        for settlement in settlements {
            let policy = if matches!(settlement, Settlement::Result { .. }) {
                Policy::ClientSide
            } else {
                Policy::RequiresApproval
            };
            let answers = |wait: &Wait| wait.id == settlement.id() && wait.policy() == policy;
            let place =
                self.session.calls.iter().position(|call| call.wait.as_ref().is_some_and(answers));
            let unknown = || Refusal::UnknownCall(crate::limits::shorten(settlement.id(), 128));
            self.close_call(place.ok_or_else(unknown)?, settlement);
        }
        Ok(())
    }

    /// Answers the chosen calls with an error or a refusal, so that the agent can go on.
    pub(super) fn abandon_calls(&mut self, chosen: impl Fn(&Wait) -> bool, why: &str) {
        while let Some((place, wait)) = self
            .session
            .calls
            .iter()
            .enumerate()
            .find_map(|(place, call)| Some((place, call.wait.clone().filter(&chosen)?)))
        {
            let settlement = match wait.policy() {
                Policy::ClientSide => {
                    Settlement::Result { id: wait.id, result: None, error: Some(why.into()) }
                }
                _ => Settlement::Decision {
                    id: wait.id,
                    allowed: false,
                    reason: Some(why.into()),
                    by: None,
                },
            };
            self.close_call(place, &settlement);
        }
    }

    fn close_call(&mut self, place: usize, settlement: &Settlement) {
        let name = self.session.calls.remove(place).wait.map(|wait| wait.name).unwrap_or_default();
        let kind = if matches!(settlement, Settlement::Result { .. }) {
            ActivityKind::ToolResult
        } else {
            ActivityKind::PolicyDecision
        };
        self.log(Fact::Activity { kind, worker: None, policy: None }, settlement.body(&name));
        if self.session.is_parked() || self.session.notes.question.is_some() {
            return;
        }
        if self.session.claim.is_none() {
            return self.requeue();
        }
        self.resume(Fact::Resumed, Body::default());
    }
}
