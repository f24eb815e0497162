//! The one loop by which a session changes: load, decide, commit, retry, announce.

use futures::{future::OptionFuture, join};
use leasehold_domain::{
    ErrorKind, Result, doorbell::holder_to_ring, id::SessionId, session::*, spending::Tally,
};
use leasehold_store::{
    Audience, Fetched, Logged, Once, PageRequest, PastRun, Transaction, keys, retrying,
};
use serde::{Deserialize, Serialize};

use crate::{
    Engine, Envelope, Metric, create,
    listeners::{Listeners, is_public},
    load,
    plan::*,
};

/// What a caller does with a draft. It runs again if another write gets in first.
pub(crate) type Decide<'a> = &'a (dyn Fn(&mut Draft) -> Result<()> + Sync);

/// A change that is stored, and that nobody has been told of yet.
#[must_use = "announce it"]
pub(crate) struct Committed {
    pub applied: Applied,
    pub before: Option<Session>,
    /// Whether it changed what a budget has had spent.
    pub moves_budget: bool,
    outbox: Vec<Envelope>,
}

impl Committed {
    fn unchanged(applied: Applied) -> Self {
        Self {
            before: Some(applied.session.clone()),
            applied,
            moves_budget: false,
            outbox: Vec::new(),
        }
    }

    /// Whether the session's use counts against its parent's limits, and has changed.
    pub fn charges_parent(&self) -> bool {
        self.before.as_ref().is_some_and(|before| self.applied.session.charges_parent(before))
    }
}

/// What a receipt keeps. The session only points at its texts, which never change, so this
/// gives the whole first reply again.
#[derive(Serialize, Deserialize)]
struct FirstResult {
    session: Session,
    first_event: Seq,
}

impl Engine {
    /// Commits and announces. What follows for other sessions is left to the outbox.
    pub(crate) async fn change(&self, plan: Plan<'_>, decide: Decide<'_>) -> Result<Applied> {
        let committed = self.commit(&plan, decide).await?;
        Box::pin(self.announce(&committed)).await;
        Ok(committed.applied)
    }

    pub(crate) async fn commit(&self, plan: &Plan<'_>, decide: Decide<'_>) -> Result<Committed> {
        retrying(|| async {
            let listeners = plan.will_log.then(|| self.listeners(plan.workspace()));
            let (fetched, listeners) = join!(self.fetch(plan), OptionFuture::from(listeners));
            let fetched = fetched?;
            if let Some(first) = self.replay(plan.once, &fetched).await? {
                return Ok(Committed::unchanged(first));
            }
            let mut draft = match plan.subject {
                Subject::Existing(ref target) => self.load(target, fetched).await?,
                Subject::New(workspace, agent, input) => {
                    self.create(workspace, agent, input, plan.place, fetched).await?
                }
            };
            if let Some(range) = &plan.counted {
                draft.counted =
                    self.store.hits(range, &PageRequest::first(1000), None).await?.items.len();
            }
            decide(&mut draft)?;
            if let Subject::Existing(target) = &plan.subject
                && draft.needs_pricing()
            {
                draft = Box::pin(self.priced(target, draft)).await?;
                decide(&mut draft)?;
            }
            if let Subject::Existing(Target { actor: Some(actor), .. }) = &plan.subject {
                for entry in draft.audit_entries(actor) {
                    draft.transaction.create(&entry)?;
                }
            }
            let written = self.write(draft, plan.once, listeners).await;
            if written.as_ref().is_err_and(|error| error.kind == ErrorKind::Contended) {
                self.measure(Metric::Conflict);
            }
            written
        })
        .await
    }

    /// A fresh draft of the same session, which knows the price of its tokens.
    async fn priced(&self, target: &Target, first: Draft) -> Result<Draft> {
        let pricing = self.pricing(first.session(), &first.fetched).await?;
        let mut draft = self.load(target, first.fetched).await?;
        draft.counted = first.counted;
        draft.set_pricing(pricing);
        Ok(draft)
    }

    /// The first round trip. A caller who may not see the session gets no receipt either.
    pub(crate) async fn fetch(&self, plan: &Plan<'_>) -> Result<Fetched> {
        let mut wanted = match plan.subject {
            Subject::New(workspace, agent, input) => create::wanted(workspace, agent, input),
            Subject::Existing(Target { workspace, session, agent, .. }) => {
                tracing::Span::current().record("sessionId", tracing::field::display(session));
                let agent = agent.map(|agent| keys::agent(workspace, agent).raw());
                agent.into_iter().chain([keys::session(workspace, session).raw()]).collect()
            }
        };
        wanted.extend(plan.reads_budgets.then(|| keys::workspace(plan.workspace()).raw()));
        wanted.extend(plan.also.iter().cloned().chain(plan.once.map(|once| once.key().raw())));
        wanted.extend(plan.guard.iter().flat_map(|guard| guard.keys()));
        let fetched = self.store.fetch(wanted).await?;
        plan.guard.iter().try_for_each(|guard| guard.check(&fetched))?;
        if let (Subject::Existing(target), Some(_)) = (&plan.subject, plan.once) {
            load::admitted(target, &fetched)?;
        }
        Ok(fetched)
    }

    /// What the request came to, if it has been made before.
    pub async fn replay(&self, once: Option<Once>, fetched: &Fetched) -> Result<Option<Applied>> {
        let first = once.map(|once| once.recall(fetched, self.now())).transpose()?.flatten();
        let Some(FirstResult { session, first_event }) = first else { return Ok(None) };
        let events = self.events_from(&session, first_event).await?;
        Ok(Some(Applied { events, replayed: true, ..Applied::unchanged(session, fetched.clone()) }))
    }

    /// The session that was made under this receipt, and whether by the same request.
    pub async fn session_made(&self, once: Once) -> Result<Option<(SessionId, bool)>> {
        let Some(receipt) = self.store.value(&once.key()).await? else { return Ok(None) };
        Ok(Some((receipt.result::<FirstResult>()?.session.id, once.is_for(&receipt))))
    }

    /// Stores the session with its events, runs, slot, counts, shares, tally, task and receipt.
    async fn write(
        &self,
        draft: Draft,
        once: Option<Once>,
        listeners: Option<Listeners>,
    ) -> Result<Committed> {
        let Draft { change, stored, input, fetched, mut transaction, mut notices, .. } = draft;
        let has_budget = change.has_budget();
        let mut decision = change.finish();
        if let Some(notice) = self.move_task(&mut transaction, &decision).await? {
            if decision.session.followed {
                decision.note_task(notice.task.status.clone());
            }
            notices.push(notice);
        }
        let Decision { session, events, runs, .. } = decision;
        let before = stored.as_ref().map(|stored| stored.value.clone());
        if before.as_ref() == Some(&session) && once.is_none() && transaction.is_empty() {
            return Ok(Committed::unchanged(Applied::unchanged(session, fetched)));
        }

        transaction.save(&session, stored.as_ref())?;
        transaction.count(before.as_ref(), &session);
        stage_slots(&mut transaction, before.as_ref(), &session, &fetched)?;
        let shares = self.stage_shares(&mut transaction, (before.as_ref(), &session), &fetched);
        Box::pin(shares).await?;
        let tally = self.stage_tally(&mut transaction, (before.as_ref(), &session), &fetched);
        let used = Box::pin(tally).await?;
        let moves_budget = used.micros != 0 && has_budget;
        if used != Tally::default() && events.is_empty() && once.is_none() {
            transaction.leave_witness(session.workspace, self.now())?;
        }
        let environment = session.environment();
        for run in runs.into_iter().filter(|_| session.has_many_runs() || environment.is_some()) {
            transaction.put(&PastRun {
                workspace: session.workspace,
                session: session.id,
                run,
                environment,
            })?;
        }
        notices.iter().try_for_each(|notice| transaction.create(notice).map(drop))?;
        if let Some(once) = once {
            let first_event = before.as_ref().map_or(1, |before| before.head + 1);
            let first = FirstResult { session: session.clone(), first_event };
            once.remember(&mut transaction, &fetched, &first, self.now())?;
        }
        let listeners = match listeners {
            None if events.iter().any(|event| is_public(&session, event)) => {
                self.listeners(session.workspace).await
            }
            known => known.unwrap_or(Listeners::Anyone),
        };
        let audience = |event: &Event| Audience {
            budgets: moves_budget && event.seq == session.head,
            ..self.audience(&listeners, (before.as_ref(), &session), event)
        };
        let logged: Vec<_> = events.iter().map(|it| logged(&session, it, audience(it))).collect();
        let overflow = transaction.append(&logged)?;
        self.store.commit(&transaction).await?;
        if let Some(overflow) = overflow
            && let Err(error) = self.store.unpack(&overflow).await
        {
            tracing::warn!(%error, "some events are left to the sweeper");
        }

        let published = logged.iter().filter_map(|logged| match logged.audience {
            audience if audience.any() => Some(logged.into()),
            Audience { unheard: true, .. } if self.settings.publishes_unheard => {
                Some(Envelope::from(logged).unmarked())
            }
            _ => None,
        });
        let outbox = published.chain(notices.iter().map(Into::into)).collect();
        let applied = Applied { session, events, replayed: false, fetched, notices, input };
        Ok(Committed { applied, before, moves_budget, outbox })
    }

    /// Tells the bus, the workers and the timers, before the reply: Lambda freezes after it. None
    /// of this can fail the request, because the sweeper would get there in the end.
    pub(crate) async fn announce(&self, Committed { applied, before, outbox, .. }: &Committed) {
        let Applied { session, events, .. } = applied;
        if before.as_ref() == Some(session) {
            return;
        }
        let _ = self.changes.send(session.id);
        events.iter().for_each(|event| self.measure_event(session, event));
        let wake_lane = async {
            if events.iter().any(Event::moves_status) && session.status.is_claimable() {
                let hint = self.send_hint(session.workspace, session.lane, session.id);
                join!(hint, self.ring_idlers(session, 0));
            }
        };
        let holder = before.as_ref().and_then(|before| holder_to_ring(before, session, events));
        let wake_holder = OptionFuture::from(holder.map(|it| self.ring_holder(session, it)));
        let set_timer = async {
            if session.check_at != before.as_ref().and_then(|before| before.check_at) {
                self.set_timer(session).await;
            }
        };
        join!(self.publish(outbox), wake_lane, wake_holder, set_timer);
    }

    fn measure_event(&self, session: &Session, event: &Event) {
        match event.fact {
            Fact::RunStarted { .. } => {
                self.measure(Metric::Claim);
                if let Some(run) =
                    session.run.as_ref().filter(|run| run.started_at == Some(event.at))
                {
                    let ready = session
                        .scheduling
                        .not_before
                        .map_or(run.queued_at, |at| at.max(run.queued_at));
                    self.measure(Metric::QueueWait(event.at.since(ready)));
                }
            }
            Fact::Lapsed { .. } => self.measure(Metric::Expiry),
            _ => {}
        }
    }
}

fn logged(session: &Session, event: &Event, audience: Audience) -> Logged {
    let Session { workspace, id, agent, task, .. } = *session;
    Logged {
        workspace,
        session: id,
        agent,
        task,
        owner: session.owner(),
        event: event.clone(),
        full_bytes: None,
        audience,
    }
}

/// A slot is taken and freed in the same transaction as the claim that it stands for. What was
/// read of the slots may be half a transaction behind, so it is always made a condition.
fn stage_slots(
    transaction: &mut Transaction,
    before: Option<&Session>,
    after: &Session,
    fetched: &Fetched,
) -> Result<()> {
    let Some((key, concurrency)) = load::slots_of(after).zip(after.scheduling.concurrency) else {
        return Ok(());
    };
    if before.is_some_and(|before| before.claim.is_some()) == after.claim.is_some() {
        return Ok(());
    }
    let stored = fetched.get(&key)?;
    let holders = stored.as_ref().map(|stored| stored.holders.clone()).unwrap_or_default();
    let mut slots = Slots { workspace: after.workspace, key: concurrency.key, holders };
    slots.follow(after);
    match &stored {
        None if slots.holders.is_empty() => transaction.require_absent(key.raw()),
        Some(stored) if slots.holders.is_empty() => transaction.delete(stored),
        _ => transaction.save(&slots, stored.as_ref())?,
    };
    Ok(())
}
