//! Who is listening for a change's events. An event that nobody must hear of needs no outbox mark
//! and no fan-out, which would be a third of its cost.

use std::time::Duration;

use futures::try_join;
use leasehold_domain::{
    Result,
    id::WorkspaceId,
    session::{Event, Session},
    webhook::Webhook,
};
use leasehold_store::{Audience, QuietBus, Record, keys};

use crate::{Engine, bus::OUTBOX_RESOURCE, unavailable};

/// Without a sweep for this long, the bus is taken to have rules.
const QUIET_FOR: Duration = Duration::from_mins(3);
const QUIET_RENEWED_WITHIN: Duration = Duration::from_secs(150);
/// How long a process goes by what it last read of the bus.
const REMEMBERED_FOR: Duration = Duration::from_secs(5);

pub(crate) enum Listeners {
    /// A rule on the bus could match any event. It is also what is assumed when in doubt.
    Anyone,
    Webhooks(Vec<Webhook>),
}

impl Listeners {
    fn want(&self, event: &Event) -> bool {
        let (Self::Webhooks(webhooks), Some(kind)) = (self, event.webhook_type()) else {
            return true;
        };
        webhooks.iter().any(|webhook| webhook.wants(&kind, event.at))
    }
}

/// Whether webhooks and the team's rules may hear of the event.
pub(crate) fn is_public(session: &Session, event: &Event) -> bool {
    session.owner().is_none() && event.webhook_type().is_some()
}

impl Engine {
    /// Webhooks are read anew each time, so that a new one misses nothing.
    pub(crate) async fn listeners(&self, workspace: WorkspaceId) -> Listeners {
        if self.bus_is_quiet.get(&(), self.now()) == Some(false) {
            return Listeners::Anyone;
        }
        let webhooks = keys::webhooks(workspace);
        match try_join!(self.is_bus_quiet(), self.store.all(&webhooks)) {
            Ok((true, webhooks)) => Listeners::Webhooks(webhooks),
            Ok((false, _)) | Err(_) => Listeners::Anyone,
        }
    }

    async fn is_bus_quiet(&self) -> Result<bool> {
        let now = self.now();
        if let Some(is_quiet) = self.bus_is_quiet.get(&(), now) {
            return Ok(is_quiet);
        }
        let quiet = self.store.value(&keys::quiet_bus()).await?;
        let is_quiet = quiet.is_some_and(|quiet| now < quiet.until);
        self.bus_is_quiet.put((), is_quiet, now + REMEMBERED_FOR);
        Ok(is_quiet)
    }

    pub(crate) fn audience(
        &self,
        listeners: &Listeners,
        (before, after): (Option<&Session>, &Session),
        event: &Event,
    ) -> Audience {
        let webhooks = is_public(after, event);
        let may_launch = self.settings.has_launchers && event.moves_status();
        Audience {
            webhooks,
            followers: after.followed,
            waiters: event.seq == after.head && before.is_some_and(|it| after.concerns_others(it)),
            unheard: webhooks && !may_launch && !listeners.want(event),
            ..Audience::default()
        }
    }

    /// Finds out whether the team has rules on the bus, and stores that for the other functions.
    pub async fn look_for_rules(&self) -> Result<()> {
        let request = self.bus().list_rules().event_bus_name(&self.settings.bus).limit(100);
        let listed = Box::pin(request.send()).await.map_err(unavailable)?;
        let mut patterns = listed.rules().iter().map(|rule| rule.event_pattern());
        let is_quiet = listed.next_token.is_none()
            && patterns.all(|pattern| pattern.is_some_and(|it| it.contains(OUTBOX_RESOURCE)));
        let now = self.now();
        match self.store.value(&keys::quiet_bus()).await? {
            Some(stored) if !is_quiet => self.store.remove(&stored.key()).await?,
            Some(stored) if now + QUIET_RENEWED_WITHIN < stored.until => {}
            _ if is_quiet => self.store.put(&QuietBus { until: now + QUIET_FOR }).await?,
            _ => {}
        }
        self.bus_is_quiet.put((), is_quiet, now + REMEMBERED_FOR);
        Ok(())
    }
}
