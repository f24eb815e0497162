//! Making, listing and steering sessions.

use leasehold_auth::Caller;
use leasehold_domain::{
    Error, Missing, Result,
    id::{AgentId, SessionId},
    limits,
    session::{Command, Event, Fact, Input, Refusal, Status, Target},
};
use leasehold_engine::{Draft, Engine, Plan, SessionView};
use leasehold_store::{
    Idempotency, Once, Page, PageRequest, Store,
    keys::{self, Selection},
};

use crate::files;

/// Changes a session's title, metadata or other labels. Its texts never change.
pub async fn relabel(
    engine: &Engine,
    target: &Target,
    also: &[Command],
    change: impl Fn(&mut Input) + Sync,
) -> Result<SessionView> {
    let key = keys::brief(target.workspace, target.session);
    let relabel = |draft: &mut Draft| {
        draft.session().require_unarchived()?;
        also.iter().try_for_each(|command| draft.run(command))?;
        let old = draft.fetched.get(&key)?.ok_or_else(|| Error::not_found(Missing::Session))?;
        let mut brief = old.value.clone();
        change(&mut brief.input);
        for command in also {
            if let Command::Restrict(rule) = command
                && !brief.input.restrictions.contains(rule)
            {
                brief.input.restrictions.push(rule.clone());
                limits::size(
                    "a session's restrictions",
                    limits::json_bytes(&brief.input.restrictions),
                    limits::BODY_BYTES / 4,
                )?;
            }
        }
        brief.input.validate(draft.session().created_at)?;
        Ok(draft.transaction.save(&brief, Some(&old)).map(drop)?)
    };
    engine.transact(Plan::on(target.clone()).reading(key.raw()), relabel).await?;
    engine.session(target).await
}

/// Runs a vendor's request, and warns in the same commit of the fields that it `ignored`.
pub async fn command(
    engine: &Engine,
    target: &Target,
    command: &Command,
    ignored: Vec<String>,
    once: Option<Once>,
) -> Result<SessionView> {
    command.validate()?;
    let warn = Command::Warn(ignored);
    let run = |draft: &mut Draft| [command, &warn].into_iter().try_for_each(|it| draft.run(it));
    engine.transact_and_show(Plan::on(target.clone()).once(once), run).await
}

pub async fn create(
    engine: &Engine,
    caller: &Caller,
    agent: AgentId,
    input: Input,
    key: Option<Idempotency>,
) -> Result<SessionView> {
    create_with(engine, caller, agent, input, key, |_| Ok(())).await
}

/// `begin` adds commands, or an API's own items, to the transaction that makes the session.
pub async fn create_with(
    engine: &Engine,
    caller: &Caller,
    agent: AgentId,
    mut input: Input,
    key: Option<Idempotency>,
    begin: impl Fn(&mut Draft) -> Result<()> + Sync,
) -> Result<SessionView> {
    sign_input(caller, &mut input)?;
    let plan = Plan::create(caller.workspace, agent, &input).once(caller.once(key));
    engine.transact_and_show(plan, begin).await
}

/// Queues a stale session again. For a failed or cancelled one it makes a new session from
/// the same input and commits, under the agent's present revision and without its `startBy`.
pub async fn retry(
    engine: &Engine,
    caller: &Caller,
    target: &Target,
    key: Option<Idempotency>,
) -> Result<SessionView> {
    let outcome = engine.command(target, &Command::Retry, caller.once(key)).await;
    let Some(Refusal::NotRetryable(Status::Error | Status::Cancelled)) =
        outcome.as_ref().err().and_then(Error::refusal)
    else {
        return outcome;
    };
    let view = engine.session(target).await?;
    let starts = view.starts();
    let SessionView { session, input, .. } = view;
    let retry_of = Some(session.id);
    let mut input =
        Input { retry_of, starts, revision: None, key: None, thread: None, parent: None, ..input };
    input.timing.start_by = None;
    input.texts.layer.files = files::session_files(engine.store(), &session).await?;
    // What it waited for in vain would only cancel it again.
    let others = engine.dependencies(session.workspace, &input.timing.depends_on).await?;
    let pending = others.iter().filter(|other| !other.status.is_finished());
    input.timing.depends_on = pending.map(|other| other.id).collect();
    // With no prompt, its messages were its input.
    let last = if input.texts.prompt.is_none() { session.head } else { 0 };
    let messages = engine.messages(&session, 0, last, limits::REQUEST_BYTES).await?;
    limits::size(
        "the session's messages",
        messages.iter().map(|it| it.body.bytes()).sum(),
        limits::REQUEST_BYTES,
    )?;
    let say_again = |draft: &mut Draft| {
        for Event { fact, body, .. } in &messages {
            let Fact::Message { author } = fact else { continue };
            draft.run(&Command::message(body.clone(), author.clone()))?;
        }
        Ok(())
    };
    create_with(engine, caller, session.agent, input, key, say_again).await
}

/// Newest first.
pub async fn list(
    engine: &Engine,
    caller: &Caller,
    selection: Selection,
    page: &PageRequest,
) -> Result<Page<SessionView>> {
    let workspace = caller.workspace;
    let viewer = caller.viewer();
    if let Some(agent) = selection.agent {
        engine.store().existing(&keys::agent(workspace, agent), "agent").await?;
    }
    let ids = ids(engine.store(), caller, selection, page).await?;
    let mut sessions = engine.current(workspace, &ids.items).await?;
    sessions.retain(|session| {
        session.visible_to(viewer)
            && selection.agent.is_none_or(|agent| agent == session.agent)
            && selection.status.is_none_or(|status| status == session.status)
    });
    Ok(ids.with(engine.summaries(sessions).await?))
}

/// A list with a filter that no index serves. It reads a bounded stretch, so a page can be
/// short before the end.
pub async fn sessions_where(
    engine: &Engine,
    caller: &Caller,
    selection: Selection,
    page: &PageRequest,
    keep: &(dyn Fn(&SessionView) -> bool + Sync),
) -> Result<Page<SessionView>> {
    const MOST_PAGES: usize = 20;
    let mut found = Page { items: Vec::new(), next: page.cursor.clone() };
    for _ in 0..MOST_PAGES {
        let rest = PageRequest { limit: page.limit - found.items.len(), cursor: found.next };
        let Page { items, next } = list(engine, caller, selection, &rest).await?;
        found.items.extend(items.into_iter().filter(keep));
        found.next = next;
        if found.next.is_none() || found.items.len() == page.limit {
            break;
        }
    }
    Ok(found)
}

/// Records who is creating a session. Nobody makes a local session for someone else.
pub fn sign_input(caller: &Caller, input: &mut Input) -> Result<()> {
    input.initiator = caller.user_id().cloned();
    if input.local_owner.is_some() && input.local_owner != input.initiator {
        let message = "localOwnerUserId must be the calling user";
        return Err(Error::forbidden("not_local_owner", message));
    }
    Ok(())
}

/// Oldest first.
pub async fn children(engine: &Engine, target: &Target) -> Result<Vec<SessionView>> {
    let parent = engine.peek(target).await?;
    let children = engine.store().all(&keys::children(parent.workspace, parent.id)).await?;
    let mut ids: Vec<_> = children.iter().map(|child| child.session).collect();
    ids.sort();
    let mut children = engine.current(parent.workspace, &ids).await?;
    children.retain(|child| !child.deleted);
    engine.summaries(children).await
}

/// What the index says that the caller may see, newest first.
pub async fn ids(
    store: &Store,
    caller: &Caller,
    selection: Selection,
    page: &PageRequest,
) -> Result<Page<SessionId>> {
    let viewer = caller.viewer();
    let keep = |sort: &str| selection.has_agent(sort) && Selection::may_be_seen_by(sort, viewer);
    let range = selection.range(caller.workspace).newest_first();
    let hits = store.hits(&range, page, Some(&keep)).await?;
    Ok(hits.with(hits.items.iter().filter_map(|hit| hit.session()).collect()))
}
