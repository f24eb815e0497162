use axum::extract::State;
use leasehold_auth::Admin;
use leasehold_domain::{
    Error,
    audit::Action,
    id::AgentId,
    limits,
    linear::{API_URL, Connection, DEFAULT_SCOPE, Grant, Renewal},
    time::Timestamp,
};
use leasehold_http::{
    App, Function, NoContent, Reply, Result,
    extract::{Auth, Json},
};
use leasehold_service::agents;
use leasehold_store::{Transaction, keys};
use leasehold_trackers::linear::Tokens;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub fn routes(function: Function) -> Function {
    function
        .at(crate::WORKSPACE)
        .put("/linear", connect, "Connect Linear")
        .get("/linear", get, "Get the Linear connection")
        .delete("/linear", disconnect, "Disconnect Linear")
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct NewLinearConnection {
    /// An OAuth token of your Linear app, or an API key. Without it, one is fetched now. Like the
    /// other secrets here, it is stored encrypted and never shown.
    token: Option<String>,
    /// With `clientSecret`, lets Leasehold replace the token when it expires.
    client_id: Option<String>,
    client_secret: Option<String>,
    /// From the authorization code grant. Without it, the client credentials grant is used.
    refresh_token: Option<String>,
    /// For the client credentials grant. The default is `read,write,app:assignable,app:mentionable`.
    scope: Option<String>,
    /// The signing secret of that app's webhook.
    webhook_secret: String,
    /// Takes the sessions that Linear starts.
    agent_id: AgentId,
    api_url: Option<String>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct LinearConnection {
    agent_id: AgentId,
    api_url: String,
    /// Give Linear the stack's URL followed by this.
    webhook_path: String,
    connected_at: Timestamp,
    /// Whether Leasehold replaces the token when it expires.
    renews: bool,
    /// The last thing that Linear would not take.
    last_error: Option<String>,
    last_error_at: Option<Timestamp>,
}

impl From<Connection> for LinearConnection {
    fn from(
        Connection { workspace, agent, api_url, connected_at, last_error, renewal, .. }: Connection,
    ) -> Self {
        let (last_error_at, last_error) = last_error.unzip();
        Self {
            agent_id: agent,
            api_url,
            webhook_path: format!("/api/linear/{workspace}/webhook"),
            connected_at,
            renews: renewal.is_some(),
            last_error,
            last_error_at,
        }
    }
}

impl NewLinearConnection {
    fn renewal(&self, tokens: &Tokens) -> Result<Option<Renewal>> {
        let seal = |name, text| tokens.keyring.seal(tokens.workspace, word(name, text)?);
        let (Some(id), Some(secret)) = (&self.client_id, &self.client_secret) else {
            let parts = [&self.client_id, &self.client_secret, &self.refresh_token, &self.scope];
            if parts.iter().any(|part| part.is_some()) {
                return Err(Error::invalid(
                    "renewing a token takes both clientId and clientSecret",
                )
                .into());
            }
            return Ok(None);
        };
        let grant = match (&self.refresh_token, self.scope.as_deref()) {
            (Some(token), None) => Grant::RefreshToken(seal("refreshToken", token)?),
            (None, scope) => Grant::ClientCredentials {
                scope: word("scope", scope.unwrap_or(DEFAULT_SCOPE))?.into(),
            },
            (Some(_), Some(_)) => {
                return Err(Error::invalid("leave out scope: a refreshToken has its own").into());
            }
        };
        Ok(Some(Renewal {
            client_id: word("clientId", id)?.into(),
            client_secret: seal("clientSecret", secret)?,
            grant,
            due_at: None,
            taken_until: None,
        }))
    }
}

fn word<'a>(name: &str, text: &'a str) -> leasehold_domain::Result<&'a str> {
    let text = text.trim();
    if (1..=4 * limits::KB).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_graphic())
    {
        return Ok(text);
    }
    Err(Error::invalid(format!(
        "{name} must be as Linear gives it, with no spaces and nothing around it"
    )))
}

async fn connect(
    State(app): State<App>,
    Auth(admin): Auth<Admin>,
    Json(body): Json<NewLinearConnection>,
) -> Result<Reply<LinearConnection>> {
    let workspace = admin.workspace;
    let api_url = body.api_url.clone().unwrap_or(API_URL.into());
    limits::name("webhookSecret", &body.webhook_secret)?;
    app.egress.check("apiUrl", &api_url)?;
    agents::live_agent(app.store(), workspace, body.agent_id).await?;
    let keyring = app.auth.keyring().await?;
    let tokens = Tokens { store: app.store(), keyring, egress: &app.egress, workspace };
    let (token, renewal) = match (&body.token, body.renewal(&tokens)?) {
        (Some(token), renewal) => (keyring.seal(workspace, word("token", token)?)?, renewal),
        (None, Some(renewal)) => {
            let (token, renewal) = tokens.exchange(&api_url, renewal).await?;
            (token, Some(renewal))
        }
        (None, None) => {
            return Err(Error::invalid("give a token, or clientId and clientSecret").into());
        }
    };
    let connection = Connection {
        workspace,
        agent: body.agent_id,
        api_url,
        token,
        webhook_secret: keyring.seal(workspace, &body.webhook_secret)?,
        connected_at: app.now(),
        last_error: None,
        renewal,
    };
    let entry = admin.did(Action::IntegrationConnected, "linear", app.now());
    let entry = entry.with("agentId", body.agent_id);
    app.store().commit(Transaction::default().put(&connection)?.create(&entry)?).await?;
    Ok(Reply(connection.into()))
}

async fn get(State(app): State<App>, Auth(admin): Auth<Admin>) -> Result<Reply<LinearConnection>> {
    let key = keys::linear(admin.workspace);
    Ok(Reply(app.store().existing(&key, "Linear connection").await?.value.into()))
}

async fn disconnect(State(app): State<App>, Auth(admin): Auth<Admin>) -> Result<NoContent> {
    let entry = |_: &_| admin.did(Action::IntegrationDisconnected, "linear", app.now());
    app.store().erase_audited(&keys::linear(admin.workspace), "Linear connection", entry).await?;
    Ok(NoContent)
}
