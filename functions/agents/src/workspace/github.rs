use std::collections::BTreeMap;

use axum::extract::State;
use leasehold_auth::Admin;
use leasehold_domain::{
    Error,
    audit::Action,
    github::{API_URL, CatchUp, Connection, MOST_CONNECTED, RepoName, webhook_path},
    id::AgentId,
    limits,
    time::Timestamp,
};
use leasehold_http::{
    App, Function, Need, NoContent, Reply, Result,
    extract::{Auth, Json},
};
use leasehold_store::{Transaction, keys, retrying};
use leasehold_trackers::github::{GitHubApp, PrivateKey};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

const WHAT: &str = "GitHub connection";

pub fn routes(function: Function) -> Function {
    function
        .also(&[Need::Secret])
        .at(crate::WORKSPACE)
        .put("/github", connect, "Connect a GitHub App")
        .get("/github", get, "Get the GitHub connection")
        .patch("/github", patch, "Change the GitHub App's repositories")
        .delete("/github", disconnect, "Disconnect GitHub")
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct NewGitHubConnection {
    /// The app's number, which may be given as text.
    app_id: Value,
    /// The whole of its `.pem` file. Like the secret, it is stored encrypted and never shown.
    private_key: String,
    webhook_secret: String,
    /// For each `owner/name`, the agent that takes its issues.
    repositories: BTreeMap<String, AgentId>,
    /// For Enterprise Server, `https://HOST/api/v3`.
    api_url: Option<String>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct GitHubPatch {
    /// Null removes a repository. Those that are not named stay.
    #[schema(value_type = BTreeMap<String, Option<String>>)]
    repositories: BTreeMap<String, Option<AgentId>>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct GitHubConnection {
    app_id: u64,
    /// What people mention, after an `@`. Null, like `appUrl`, until GitHub has been reached.
    slug: Option<String>,
    app_url: Option<String>,
    api_url: String,
    repositories: BTreeMap<String, AgentId>,
    /// Give GitHub the stack's URL followed by this.
    webhook_path: String,
    connected_at: Timestamp,
    /// The last thing that went wrong with GitHub.
    last_error: Option<String>,
    last_error_at: Option<Timestamp>,
}

impl From<Connection> for GitHubConnection {
    fn from(connection: Connection) -> Self {
        let (last_error_at, last_error) = connection.last_error.unzip();
        let (slug, app_url) = connection.profile.map(|it| (it.slug, it.html_url)).unzip();
        let repositories = connection.repositories.into_iter();
        Self {
            app_id: connection.app_id,
            slug,
            app_url,
            api_url: connection.api_url,
            repositories: repositories.map(|(name, agent)| (name.to_string(), agent)).collect(),
            webhook_path: webhook_path(connection.workspace),
            connected_at: connection.connected_at,
            last_error,
            last_error_at,
        }
    }
}

async fn connect(
    State(app): State<App>,
    Auth(admin): Auth<Admin>,
    Json(body): Json<NewGitHubConnection>,
) -> Result<Reply<GitHubConnection>> {
    let workspace = admin.workspace;
    let app_id = body.app_id.as_u64().or_else(|| body.app_id.as_str()?.trim().parse().ok());
    let app_id = app_id.filter(|id| *id > 0);
    let app_id = app_id
        .ok_or_else(|| Error::invalid("appId must be the app's number, not its client id"))?;
    let api_url = api_url(&app, body.api_url.as_deref())?;
    limits::size("privateKey", body.private_key.len(), 16 * limits::KB)?;
    PrivateKey::parse(&body.private_key)?;
    limits::name("webhookSecret", &body.webhook_secret)?;
    let repositories = checked(&app, &admin, body.repositories, |agent| Some(*agent)).await?;

    let keyring = app.auth.keyring().await?;
    let connection = Connection {
        workspace,
        app_id,
        api_url,
        private_key: keyring.seal(workspace, &body.private_key)?,
        webhook_secret: keyring.seal(workspace, &body.webhook_secret)?,
        repositories,
        profile: None,
        connected_at: app.now(),
        last_error: None,
        limited: BTreeMap::new(),
    };
    let connection = GitHubApp::new(app.trackers(), connection).await?.introduce().await?;
    let entry = admin.did(Action::IntegrationConnected, "github", app.now());
    let entry = entry.with("appId", app_id).with("repositories", &connection.repositories);
    retrying(|| async {
        // What a wrong secret kept out is asked for as soon as that is mended.
        let earlier = app.store().get(&keys::catch_up(workspace)).await?;
        let mut catch_up =
            earlier.as_deref().cloned().unwrap_or(CatchUp::new(workspace, app.now()));
        catch_up.hasten(app.now());
        let mut transaction = Transaction::default();
        transaction.put(&connection)?.save(&catch_up, earlier.as_ref())?.create(&entry)?;
        Ok(app.store().commit(&transaction).await?)
    })
    .await?;
    Ok(Reply(connection.into()))
}

fn api_url(app: &App, given: Option<&str>) -> Result<String> {
    let text = given.unwrap_or(API_URL);
    app.egress.check("apiUrl", text)?;
    let url = limits::web_url("apiUrl", text)?;
    if url.query().or(url.fragment()).is_some() {
        return Err(Error::invalid("apiUrl must have no ? or # in it").into());
    }
    Ok(url.as_str().trim_end_matches('/').into())
}

/// Reads the names, and makes sure of the agents.
async fn checked<T>(
    app: &App,
    admin: &Admin,
    given: BTreeMap<String, T>,
    agent_of: fn(&T) -> Option<AgentId>,
) -> Result<BTreeMap<RepoName, T>> {
    limits::range("the number of repositories", given.len(), 0..=MOST_CONNECTED)?;
    let key = |agent| keys::agent(admin.workspace, agent);
    let wanted = given.values().filter_map(agent_of).map(|agent| key(agent).raw());
    let agents = app.store().fetch(wanted.collect()).await?;
    let mut named = BTreeMap::new();
    for (name, value) in given {
        let name: RepoName =
            name.parse().map_err(|it: limits::Invalid| it.within("repositories"))?;
        if let Some(agent) = agent_of(&value) {
            let live = leasehold_service::agents::live(agents.get(&key(agent))?);
            live.map_err(|error| error.at(&format!("repositories: {name}")))?;
        }
        if named.insert(name.clone(), value).is_some() {
            return Err(Error::invalid(format!("repositories: {name} is there twice")).into());
        }
    }
    Ok(named)
}

async fn get(State(app): State<App>, Auth(admin): Auth<Admin>) -> Result<Reply<GitHubConnection>> {
    Ok(Reply(app.store().existing(&keys::github(admin.workspace), WHAT).await?.value.into()))
}

async fn patch(
    State(app): State<App>,
    Auth(admin): Auth<Admin>,
    Json(body): Json<GitHubPatch>,
) -> Result<Reply<GitHubConnection>> {
    let changes = checked(&app, &admin, body.repositories, |agent| *agent).await?;
    let change = |Connection { repositories, .. }: &mut Connection| {
        for (name, agent) in &changes {
            repositories.remove(name);
            repositories.extend(agent.map(|agent| (name.clone(), agent)));
        }
        limits::range("the number of repositories", repositories.len(), 0..=MOST_CONNECTED)?;
        let entry = admin.did(Action::IntegrationUpdated, "github", app.now());
        Ok(Some(entry.with("repositories", &changes)))
    };
    Ok(Reply(
        app.store().update_audited(&keys::github(admin.workspace), WHAT, change).await?.into(),
    ))
}

async fn disconnect(State(app): State<App>, Auth(admin): Auth<Admin>) -> Result<NoContent> {
    let entry = |_: &_| admin.did(Action::IntegrationDisconnected, "github", app.now());
    app.store().erase_audited(&keys::github(admin.workspace), WHAT, entry).await?;
    app.store().remove(&keys::catch_up(admin.workspace)).await?;
    Ok(NoContent)
}
