//! Tool calls. The agent sends each as a row of changes; the log gets one call and one result.

use std::{collections::HashSet, time::Duration};

use agent_client_protocol_schema::v1::{
    Meta, ToolCall, ToolCallContent, ToolCallId, ToolCallStatus, ToolCallUpdate, ToolKind,
};
use leasehold_client::{self as client, plain, text};
use leasehold_domain::{
    config::Policy,
    id::Digest,
    limits::{BODY_BYTES, shorten},
};
use serde_json::{Value, json};
use tokio::time::Instant;

use super::{policy::Rules, speech::text_of, vendor};
use crate::{claim::Claim, run::Run, shrink::shrink};

/// A call's arguments and its request for permission follow its first mention. This is how long
/// they are awaited, so that the log has the call once and whole.
const SETTLING: Duration = Duration::from_millis(500);
/// Beyond these counts the oldest call, and the ids of ended ones, are forgotten.
const MOST_OPEN: usize = 256;
const MOST_ENDED: usize = 10_000;
/// The server's limit for a call that waits.
const ID_BYTES: usize = 128;

pub struct Call {
    pub state: ToolCall,
    /// What a shell command has printed, where the agent sends that piece by piece.
    printed: String,
    /// The last that it showed. Some agents show them only when they ask.
    diffs: Vec<Value>,
    changed_at: Instant,
    is_logged: bool,
    has_asked: bool,
}

pub struct Calls<'a> {
    run: &'a Run<'a>,
    rules: &'a Rules,
    open: Vec<Call>,
    ended: HashSet<ToolCallId>,
}

impl<'a> Calls<'a> {
    pub fn new(run: &'a Run<'a>, rules: &'a Rules) -> Self {
        Self { run, rules, open: Vec::new(), ended: HashSet::new() }
    }

    pub fn is_new(&self, id: &ToolCallId) -> bool {
        self.place(id).is_none() && !self.ended.contains(id)
    }

    /// `id` is as the log has it.
    pub fn is_open(&self, id: &str) -> bool {
        self.open.iter().any(|call| call.id() == id)
    }

    fn place(&self, id: &ToolCallId) -> Option<usize> {
        self.open.iter().position(|call| call.state.tool_call_id == *id)
    }

    fn find_or_open(&mut self, id: &ToolCallId) -> usize {
        self.place(id).unwrap_or_else(|| {
            self.ended.remove(id);
            self.open.push(Call {
                state: ToolCall::new(id.clone(), ""),
                printed: String::new(),
                diffs: Vec::new(),
                changed_at: Instant::now(),
                is_logged: false,
                has_asked: false,
            });
            self.open.len() - 1
        })
    }

    fn apply(&mut self, update: ToolCallUpdate) -> usize {
        let place = self.find_or_open(&update.tool_call_id);
        self.open[place].state.update(update.fields);
        self.open[place].changed(update.meta.as_ref(), self.run);
        place
    }

    pub async fn begin(&mut self, mut state: ToolCall) -> client::Result<()> {
        let place = self.find_or_open(&state.tool_call_id);
        let call = &mut self.open[place];
        // The request for permission may have come first, and said more.
        state.raw_input = state.raw_input.or(call.state.raw_input.take());
        let meta = state.meta.take();
        call.state = state;
        call.changed(meta.as_ref(), self.run);
        self.end_if_over(place).await
    }

    pub async fn update(&mut self, update: ToolCallUpdate) -> client::Result<()> {
        if self.ended.contains(&update.tool_call_id) {
            return Ok(());
        }
        let place = self.apply(update);
        self.end_if_over(place).await
    }

    pub fn asked_about(&mut self, update: ToolCallUpdate) -> &mut Call {
        let place = self.apply(update);
        self.open[place].has_asked = true;
        &mut self.open[place]
    }

    async fn end_if_over(&mut self, place: usize) -> client::Result<()> {
        let status = self.open[place].state.status;
        if matches!(status, ToolCallStatus::Completed | ToolCallStatus::Failed) {
            let call = self.open.remove(place);
            if self.ended.len() >= MOST_ENDED {
                self.ended.clear();
            }
            self.ended.insert(call.state.tool_call_id.clone());
            call.end(self.run.claim, self.rules).await?;
        }
        if self.open.len() > MOST_OPEN {
            self.open.remove(0).announce(self.run.claim, self.rules).await?;
        }
        Ok(())
    }

    /// When [`Self::announce`] next has a call that has settled.
    pub fn due(&self) -> Option<Instant> {
        let held = self.open.iter().filter(|call| !call.is_logged && call.has_arguments());
        held.map(|call| call.changed_at + SETTLING).min()
    }

    /// Logs the calls that had settled `by` then.
    pub async fn announce(&mut self, by: Instant) -> client::Result<()> {
        for call in &mut self.open {
            if call.has_arguments() && call.changed_at + SETTLING <= by {
                call.announce(self.run.claim, self.rules).await?;
            }
        }
        Ok(())
    }

    /// Something else is about to be logged, and the calls came first.
    pub async fn announce_now(&mut self) -> client::Result<()> {
        self.announce(Instant::now() + SETTLING).await
    }

    pub async fn announce_all(&mut self) -> client::Result<()> {
        for call in &mut self.open {
            call.announce(self.run.claim, self.rules).await?;
        }
        Ok(())
    }
}

impl Call {
    fn changed(&mut self, meta: Option<&Meta>, run: &Run<'_>) {
        self.changed_at = Instant::now();
        let diffs = self.diffs_shown();
        if !diffs.is_empty() {
            self.diffs = diffs;
        }
        if self.state.name.is_none() {
            self.state.name = vendor::tool_name(meta).map(Into::into);
        }
        // The log takes less than this, so a key that straddles the cut is never shown.
        if let Some(piece) =
            vendor::terminal_output(meta).filter(|_| self.printed.len() < 2 * BODY_BYTES)
        {
            self.printed += piece;
            run.redactor.text(&mut self.printed);
        }
    }

    /// A model writes its arguments as it writes text, and until then they are `{}`.
    fn has_arguments(&self) -> bool {
        self.state.raw_input != Some(json!({})) || self.state.status != ToolCallStatus::Pending
    }

    pub fn id(&self) -> String {
        let id = self.state.tool_call_id.to_string();
        if id.len() > ID_BYTES { Digest::derive(&[&id]).hex() } else { id }
    }

    pub fn name(&self, rules: &Rules) -> String {
        let ToolCall { name, title, kind, .. } = &self.state;
        let listed = rules.tool_of(&self.state).map(|(tool, _)| tool.to_owned());
        let kind = (*kind != ToolKind::Other).then(|| plain(&json!(kind)));
        shorten(&name.clone().or(listed).or(kind).unwrap_or_else(|| title.clone()), 200)
    }

    fn diffs_shown(&self) -> Vec<Value> {
        let diff = |content: &ToolCallContent| match content {
            ToolCallContent::Diff(diff) => Some(
                json!({ "path": diff.path, "oldText": diff.old_text, "newText": diff.new_text }),
            ),
            _ => None,
        };
        self.state.content.iter().filter_map(diff).collect()
    }

    /// The same for two calls that would do the same.
    pub fn digest(&self) -> String {
        let ToolCall { name, title, kind, raw_input, .. } = &self.state;
        let mut all = json!([name, title, kind, raw_input, self.diffs]);
        all.sort_all_objects();
        Digest::derive(&[&all.to_string()]).hex()
    }

    fn data(&self, rules: &Rules, mut fields: Value) -> Value {
        if !self.diffs.is_empty() {
            fields["diffs"] = self.diffs.clone().into();
        }
        let mut data = shrink(fields);
        data["id"] = self.id().into();
        data["name"] = self.name(rules).into();
        data
    }

    fn as_logged(&self, rules: &Rules) -> Value {
        let ToolCall { title, kind, raw_input, .. } = &self.state;
        self.data(rules, json!({ "title": title, "kind": kind, "arguments": raw_input }))
    }

    fn is_guarded(&self, rules: &Rules) -> bool {
        rules.tool_of(&self.state).is_some_and(|(_, policy)| policy != Policy::Auto)
    }

    /// Logs the call, unless that has been done.
    pub async fn announce(&mut self, claim: &Claim, rules: &Rules) -> client::Result<()> {
        if std::mem::replace(&mut self.is_logged, true) {
            return Ok(());
        }
        let mut data = self.as_logged(rules);
        // Under its `name` the server would park the session on it, and the agent is not waiting.
        if self.is_guarded(rules) || rules.guarded_tools().contains(&text(&data, "name")) {
            data["tool"] = data["name"].take();
        }
        claim.activity(json!({ "type": "tool_call", "data": data })).await
    }

    /// Logs the call as one that waits for approval. Returns its id, if the server took it.
    pub async fn park(&mut self, claim: &Claim, rules: &Rules) -> client::Result<Option<String>> {
        let mut data = self.as_logged(rules);
        data["digest"] = self.digest().into();
        let activity = json!({ "type": "tool_call", "data": data, "requiresApproval": true });
        let logged = claim.activity_now(activity).await?;
        self.is_logged |= logged.is_some();
        Ok(logged.map(|_| self.id()))
    }

    /// The command that the call ran, and its exit code. The protocol has no field for that, so an
    /// agent that gives none has 0 for a success and 1 for a failure.
    fn exit(&self, result: Option<&Value>, has_failed: bool) -> Option<(String, i64)> {
        let input = self.state.raw_input.as_ref().filter(|_| self.state.kind == ToolKind::Execute);
        let command = match input?.get("command")? {
            Value::Array(words) => words.iter().map(plain).collect::<Vec<_>>().join(" "),
            command => plain(command),
        };
        let given = self.state.raw_output.as_ref().and_then(|output| output["exit_code"].as_i64());
        let said = || {
            let rest = result.filter(|_| has_failed)?.as_str()?.split_once("Exit code ")?.1;
            rest.split_whitespace().next()?.parse().ok()
        };
        Some((shorten(&command, 4000), given.or_else(said).unwrap_or(has_failed.into())))
    }

    async fn end(mut self, claim: &Claim, rules: &Rules) -> client::Result<()> {
        self.announce(claim, rules).await?;
        let said = self.state.content.iter().filter_map(|content| match content {
            ToolCallContent::Content(content) => Some(text_of(&content.content)),
            _ => None,
        });
        let texts = [said.collect::<Vec<_>>().join("\n"), std::mem::take(&mut self.printed)];
        let result = texts.into_iter().find(|text| !text.is_empty()).map(Value::from);
        let result = result.or(self.state.raw_output.clone());
        let has_failed = self.state.status == ToolCallStatus::Failed;
        let exit = self.exit(result.as_ref(), has_failed);
        let mut fields = match has_failed {
            true => {
                json!({ "status": "failed", "error": result.as_ref().map_or("it failed".into(), plain) })
            }
            false => json!({ "status": "completed", "result": result }),
        };
        if let Some((command, code)) = exit {
            fields["command"] = command.into();
            fields["exitCode"] = code.into();
        }
        claim.activity(json!({ "type": "tool_result", "data": self.data(rules, fields) })).await?;
        if self.is_guarded(rules) && !self.has_asked && !has_failed {
            let name = self.name(rules);
            claim
                .progress(format!(
                    "The agent ran {name} without asking, against the session's tool policy."
                ))
                .await?;
        }
        Ok(())
    }
}
