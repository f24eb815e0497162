use axum::extract::State;
use leasehold_auth::{Caller, Scope};
use leasehold_domain::{audit::Action, session::Target, time::Timestamp};
use leasehold_engine::{Draft, Plan};
use leasehold_http::{
    App, Created, Function, NoContent, Reply, Result,
    extract::{Auth, Json},
};
use leasehold_store::{TokenGeneration, keys};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub fn routes(function: Function) -> Function {
    function.at(crate::SESSION).post("/client-tokens", client_token, "Make a client token").delete(
        "/client-tokens",
        revoke,
        "Revoke a session's client tokens",
    )
}

#[derive(Deserialize, ToSchema)]
struct NewClientToken {
    /// The default is both.
    scopes: Option<Vec<Scope>>,
    /// Seconds, clamped to between 60 and 86,400. The default is an hour.
    ttl: Option<u32>,
}

#[derive(Serialize, ToSchema)]
struct ClientToken {
    token: String,
    scopes: Vec<Scope>,
    expires_at: Timestamp,
}

async fn client_token(
    State(app): State<App>,
    Auth((caller, target)): Auth<(Caller, Target)>,
    Json(body): Json<NewClientToken>,
) -> Result<Created<ClientToken>> {
    let scopes = body.scopes.unwrap_or(vec![Scope::Read, Scope::Steer]);
    let (token, expires_at) =
        app.auth.client_token(&caller, &app.peek(&target).await?, &scopes, body.ttl).await?;
    Ok(Reply(ClientToken { token, scopes, expires_at }))
}

async fn revoke(
    State(app): State<App>,
    Auth((_, target)): Auth<(Caller, Target)>,
) -> Result<NoContent> {
    let Target { workspace, session, .. } = target;
    let key = keys::token_generation(workspace, session);
    let raise = |draft: &mut Draft| {
        let old = draft.fetched.get(&key)?;
        let number = old.as_ref().map_or(0, |old| old.number) + 1;
        draft.transaction.save(&TokenGeneration { workspace, session, number }, old.as_ref())?;
        draft.note_deed(Action::ClientTokensRevoked);
        Ok(())
    };
    app.transact(Plan::on(target).reading(key.raw()), raise).await?;
    app.auth.forget_client_tokens(session);
    Ok(NoContent)
}
