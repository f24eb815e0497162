//! Answering the agent's requests for permission, each for that one call.

use agent_client_protocol_schema::v1::{
    PermissionOption, PermissionOptionKind as Kind, RequestId, RequestPermissionOutcome,
    RequestPermissionRequest, SelectedPermissionOutcome,
};
use leasehold_client::{self as client, text};
use serde_json::{Value, json};
use tokio::time::Instant;

use super::{
    calls::Calls,
    link::Link,
    policy::{Rules, Verdict},
};
use crate::{
    conversation::{is_from_outside, is_parked_call, seq},
    run::Run,
};

/// A request that waits for a person.
struct Parked {
    /// The call's id in the log.
    id: String,
    request: RequestId,
    options: Vec<PermissionOption>,
    since: Instant,
}

/// An approval that came after the agent which asked had gone.
struct Unused {
    id: String,
    digest: String,
}

pub struct Approvals<'a> {
    run: &'a Run<'a>,
    rules: &'a Rules,
    parked: Vec<Parked>,
    unused: Vec<Unused>,
    /// The last event that has been looked at.
    pub heard: u64,
    /// The last refusal that the agent was given, and its reason.
    pub refusal: Option<String>,
    /// A new message has closed a call that waited, and will have a run of its own.
    pub is_superseded: bool,
}

/// `allow_always` is never chosen, since the agent would stop asking.
fn choose(options: &[PermissionOption], allowed: bool) -> RequestPermissionOutcome {
    let wanted: &[Kind] =
        if allowed { &[Kind::AllowOnce] } else { &[Kind::RejectOnce, Kind::RejectAlways] };
    let option = wanted.iter().find_map(|kind| options.iter().find(|option| option.kind == *kind));
    option.map_or(RequestPermissionOutcome::Cancelled, |option| {
        RequestPermissionOutcome::Selected(SelectedPermissionOutcome::new(option.option_id.clone()))
    })
}

/// The approvals of this run that no agent has been told of.
fn unused(events: &[Value], run_id: &str) -> Vec<Unused> {
    let mut asked = Vec::new();
    let mut unused = Vec::new();
    for event in events.iter().filter(|event| event["runId"] == run_id) {
        let data = &event["data"];
        if is_parked_call(&event["details"]) {
            asked.push(Unused { id: text(data, "id").into(), digest: text(data, "digest").into() });
        } else if is_from_outside(event, "policy_decision") {
            let call = asked.iter().position(|call| data["id"] == call.id);
            unused
                .extend(call.map(|place| asked.remove(place)).filter(|_| data["allowed"] == true));
        } else if let Some(place) = unused.iter().position(|call| data["approvalUsed"] == call.id) {
            unused.remove(place);
        }
    }
    unused
}

impl<'a> Approvals<'a> {
    pub fn new(run: &'a Run<'a>, rules: &'a Rules, events: &[Value]) -> Self {
        Self {
            run,
            rules,
            parked: Vec::new(),
            unused: unused(events, text(&run.claim.reply["session"]["lastRun"], "runId")),
            heard: events.last().map_or(0, seq),
            refusal: None,
            is_superseded: false,
        }
    }

    /// Since when the oldest request has waited for a person.
    pub fn waiting_since(&self) -> Option<Instant> {
        self.parked.first().map(|parked| parked.since)
    }

    pub async fn consider(
        &mut self,
        link: &mut Link,
        calls: &mut Calls<'_>,
        id: RequestId,
        RequestPermissionRequest { tool_call, options, .. }: RequestPermissionRequest,
    ) -> client::Result<()> {
        let call = calls.asked_about(tool_call);
        let digest = call.digest();
        let verdict = self.rules.judge(&call.state);
        let approved = self.unused.iter().position(|approval| approval.digest == digest);
        let can_allow_once = options.iter().any(|option| option.kind == Kind::AllowOnce);
        let claim = self.run.claim;
        let refusal = match (verdict, approved) {
            (Verdict::Deny(why), _) => Some(why),
            _ if !can_allow_once => Some("the agent offered no way to allow this one call alone"),
            (Verdict::Allow, _) => None,
            (Verdict::Ask, Some(place)) => {
                let approval = self.unused.remove(place);
                self.use_up(&approval.id).await?;
                None
            }
            (Verdict::Ask, None) => match call.park(claim, self.rules).await? {
                Some(logged) => {
                    self.parked.push(Parked {
                        id: logged,
                        request: id,
                        options,
                        since: Instant::now(),
                    });
                    return Ok(());
                }
                None => {
                    Some("it cannot be put to a person: too many calls wait, or the log is full")
                }
            },
        };
        call.announce(claim, self.rules).await?;
        if let Some(reason) = refusal {
            let decision = json!({ "id": call.id(), "name": call.name(self.rules), "allowed": false, "reason": reason });
            claim.activity(json!({ "type": "policy_decision", "data": decision })).await?;
            self.refused(&decision);
        }
        // A call that was allowed is in the log before it runs.
        claim.flush().await?;
        link.answer(id, choose(&options, refusal.is_none()));
        Ok(())
    }

    /// Logged before the agent hears, so that no later attempt can use the approval again.
    async fn use_up(&self, id: &str) -> client::Result<()> {
        self.run
            .claim
            .activity_now(json!({ "type": "context", "data": { "approvalUsed": id } }))
            .await
            .map(drop)
    }

    fn refused(&mut self, decision: &Value) {
        self.refusal = Some(verdict_in_words(decision));
    }

    /// Passes on the decisions that people have made.
    pub async fn catch_up(&mut self, link: &mut Link) -> client::Result<()> {
        for event in self.run.claim.events_after(self.heard).await? {
            self.heard = seq(&event);
            self.is_superseded |= event["type"] == "message" && self.refusal.is_some();
            let decision = &event["data"];
            let place = self.parked.iter().position(|parked| decision["id"] == parked.id);
            let Some(place) = place.filter(|_| is_from_outside(&event, "policy_decision")) else {
                continue;
            };
            let Parked { id, request, options, .. } = self.parked.remove(place);
            let allowed = decision["allowed"] == true;
            match allowed {
                true => self.use_up(&id).await?,
                false => self.refused(decision),
            }
            link.answer(request, choose(&options, allowed));
        }
        Ok(())
    }

    /// An agent that has given up a call no longer waits for its approval.
    pub fn forget_ended(&mut self, calls: &Calls<'_>) {
        self.parked.retain(|parked| calls.is_open(&parked.id));
    }

    /// The calls stay open in the log, so their answers will start the agent anew.
    pub fn cancel_all(&self, link: &mut Link) {
        for parked in &self.parked {
            link.answer(parked.request.clone(), RequestPermissionOutcome::Cancelled);
        }
    }
}

/// A decision, for an agent that did not get it as the answer to its request.
pub fn verdict_in_words(decision: &Value) -> String {
    let name = &decision["name"];
    let reason = decision["reason"].as_str().map(|reason| format!(" The reason given: {reason}"));
    match decision["allowed"] == true {
        true => format!(
            "Your call to {name} was approved, and has not run yet. Make the same call again, and carry on."
        ),
        false => format!(
            "Your call to {name} was refused. Carry on without it, or say what you need.{}",
            reason.unwrap_or_default()
        ),
    }
}
