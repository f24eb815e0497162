//! Webhooks for one session. They ride the same outbox and delivery function as a workspace's.

use leasehold_auth::Caller;
use leasehold_domain::{
    Error, Result,
    destination::{Destination, Level, PER_SESSION},
    id::{AgentId, SessionId, WebhookId, WorkspaceId},
    limits,
    session::{Command, Input, Session, Target},
};
use leasehold_engine::{Draft, Plan, SessionView};
use leasehold_http::{App, extract::nullable};
use leasehold_service::sessions;
use leasehold_store::{Idempotency, keys};
use serde::Deserialize;
use utoipa::ToSchema;

/// A create needs `url`.
#[derive(Default, Deserialize, ToSchema)]
#[schema(as = DestinationFields)]
pub struct Fields {
    url: Option<String>,
    #[serde(default, deserialize_with = "nullable")]
    secret: Option<Option<String>>,
    /// The default is `user`.
    level: Option<Level>,
    /// Each exact, or `prefix.*`. `null` removes the filter.
    #[serde(default, deserialize_with = "nullable")]
    types: Option<Option<Vec<String>>>,
    include_raw: Option<bool>,
    enabled: Option<bool>,
}

impl Fields {
    pub fn of_url(url: String) -> Self {
        Self { url: Some(url), ..Self::default() }
    }
}

fn too_many() -> Error {
    Error::invalid(format!("a session has at most {PER_SESSION} destinations"))
}

pub async fn filled(
    app: &App,
    mut destination: Destination,
    fields: &Fields,
) -> Result<Destination> {
    if let Some(secret) = &fields.secret {
        limits::optional_name("secret", secret.as_ref())?;
        let keyring = app.auth.keyring().await?;
        destination.secret = secret
            .as_ref()
            .map(|secret| keyring.seal(destination.workspace, secret))
            .transpose()?;
    }
    let destination = Destination {
        url: fields.url.clone().unwrap_or(destination.url),
        level: fields.level.unwrap_or(destination.level),
        types: fields.types.clone().map_or(destination.types, Option::unwrap_or_default),
        include_raw: fields.include_raw.unwrap_or(destination.include_raw),
        enabled: fields.enabled.unwrap_or(destination.enabled),
        updated_at: app.now(),
        ..destination
    };
    app.egress.check("url", &destination.url)?;
    limits::range("the length of types", destination.types.len(), 0..=32)?;
    destination.types.iter().try_for_each(|pattern| limits::name("types", pattern))?;
    Ok(destination)
}

async fn new_destination(
    app: &App,
    workspace: WorkspaceId,
    session: SessionId,
    fields: &Fields,
) -> Result<Destination> {
    let blank = Destination {
        workspace,
        session,
        id: WebhookId::generate(),
        url: String::new(),
        secret: None,
        level: Level::User,
        types: Vec::new(),
        include_raw: false,
        enabled: true,
        created_after: 0,
        created_at: app.now(),
        updated_at: app.now(),
    };
    filled(app, blank, fields).await
}

/// The destinations are made with the session, so they hear of its first event.
pub async fn create_followed_session(
    app: &App,
    caller: &Caller,
    agent: AgentId,
    input: Input,
    fields: &[Fields],
    key: Option<Idempotency>,
) -> Result<SessionView> {
    if fields.len() > PER_SESSION {
        return Err(too_many());
    }
    let mut destinations = Vec::new();
    for fields in fields {
        destinations
            .push(new_destination(app, caller.workspace, SessionId::generate(), fields).await?);
    }
    let attach = |draft: &mut Draft| {
        let session = draft.session().id;
        for destination in &destinations {
            draft.run(&Command::Follow)?;
            draft.transaction.create(&Destination { session, ..destination.clone() })?;
        }
        Ok(())
    };
    sessions::create_with(app, caller, agent, input, key, attach).await
}

/// It is committed with the session, so that no event falls between the two.
pub async fn add(app: &App, target: &Target, fields: &Fields) -> Result<Destination> {
    let new = new_destination(app, target.workspace, target.session, fields).await?;
    let after = |session: &Session| Destination { created_after: session.head, ..new.clone() };
    let plan = Plan::on(target.clone()).counting(keys::destinations(new.workspace, new.session));
    let follow = |draft: &mut Draft| {
        if draft.counted >= PER_SESSION {
            return Err(too_many());
        }
        let destination = after(draft.session());
        draft.transaction.put(&destination)?;
        draft.run(&Command::Follow)
    };
    Ok(after(&app.transact(plan, follow).await?.session))
}
