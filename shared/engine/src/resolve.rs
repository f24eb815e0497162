//! Gathering a session's layers. Harnesses are read as they now are; the agent's layer is the
//! revision that the session pinned.

use leasehold_domain::{
    Result,
    config::{self, Controls, Harness, Level, Resolved},
    dialect::work_events,
};
use leasehold_store::Store;

use crate::{Engine, SessionView};

pub async fn lineage_of(store: &Store, view: &SessionView) -> Result<Vec<Harness>> {
    crate::lineage(store, view.session.workspace, view.blueprint().or(Some(view.harness()))).await
}

/// `view` has its agent's configuration.
pub async fn resolve(engine: &Engine, view: &SessionView) -> Result<Resolved> {
    let SessionView { session, input, .. } = view;
    let latest = Some(session.last_message).filter(|seq| *seq > 0);
    let (lineage, message) = futures::try_join!(
        lineage_of(engine.store(), view),
        engine.events_at(session, latest.as_slice())
    )?;
    // The Work API keeps whatever fields it is sent, under their own names.
    let message = message.first().filter(|message| !work_events::was_sent(message));
    let controls = message.and_then(|message| message.body.field("controls"));
    let controls: Controls = controls
        .and_then(|controls| serde_json::from_value(controls.clone()).ok())
        .unwrap_or_default();
    let own = Level {
        layer: &input.texts.layer,
        system_prompt: input.texts.trusted_instructions.as_deref(),
        model: input.model.as_deref(),
    };
    Ok(Resolved {
        repositories: view.repositories().iter().map(Into::into).collect(),
        setup: view.config.as_ref().and_then(|config| config.setup.clone()),
        checkpoints: view.config.as_ref().is_some_and(|config| config.checkpoints),
        agent_identity_id: input.identity,
        restrictions: input.restrictions.clone(),
        blueprint_config: input.parent.as_ref().and_then(|parent| parent.blueprint_config.clone()),
        ..config::merge(&view.levels(&lineage), own, input.locale.as_ref(), &controls)
    })
}
