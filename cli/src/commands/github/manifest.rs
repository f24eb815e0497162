//! GitHub's manifest flow: a browser posts the app's description, and brings back a code that is
//! traded for its key.

use std::{collections::BTreeMap, time::Duration};

use anyhow::{Context, ensure};
use axum::{Router, response::Html, routing::get};
use leasehold_client::{Client, Error, http_client, segment};
use leasehold_domain::github::{EVENTS, PERMISSIONS, RepoName, web_origin, webhook_path};
use maud::{DOCTYPE, html};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use url::Url;

use crate::{browser, output};

const PATIENCE: Duration = Duration::from_mins(30);
/// The most that GitHub allows.
const NAME_CHARS: usize = 34;

#[derive(clap::Args)]
#[command(next_help_heading = "A new app")]
#[group(id = "new")]
pub struct Args {
    /// The organisation that is to own it [default: the repositories' owner, if GitHub says that is one]
    #[arg(long)]
    org: Option<String>,
    /// Its name, which no other app may have. You can change it on GitHub's page
    #[arg(long)]
    name: Option<String>,
    /// Where GitHub can reach the stack, such as a tunnel to `leasehold dev` [default: the stack's URL]
    #[arg(long, value_name = "URL")]
    public_url: Option<Url>,
    /// Only print the addresses to open
    #[arg(long)]
    pub no_browser: bool,
}

#[derive(Deserialize)]
pub struct NewApp {
    pub id: u64,
    pub slug: String,
    pub html_url: String,
    pub pem: String,
    pub webhook_secret: Option<String>,
}

impl Args {
    pub async fn register(
        &self,
        stack: &Client,
        api_url: &Url,
        repositories: &[RepoName],
    ) -> anyhow::Result<NewApp> {
        let owner = repositories.first().context("name a repository")?.owner();
        ensure!(
            repositories.iter().all(|it| it.owner().eq_ignore_ascii_case(owner)),
            "a private app can be installed on one account only, so the repositories need one owner"
        );
        let public_url = self.public_url.clone().map_or_else(|| stack.url().parse(), Ok)?;
        ensure!(
            is_local(api_url) || !is_local(&public_url),
            "GitHub cannot reach {public_url}; open a tunnel to it, and give its address as --public-url"
        );
        let api = api_url.as_str().trim_end_matches('/');
        let http = http_client(api)?;
        let org = match &self.org {
            None => is_organisation(&http, api, owner).await.then_some(owner),
            named => named.as_deref(),
        };

        let listener = TcpListener::bind(("127.0.0.1", 0)).await?;
        let here = format!("http://{}", listener.local_addr()?);
        let state = browser::random_secret();
        let account = org.map(|org| format!("/organizations/{}", segment(org))).unwrap_or_default();
        let action = format!("{}{account}/settings/apps/new?state={state}", web_origin(api_url));
        let workspace = stack.base().rsplit('/').next().unwrap_or_default();
        let manifest =
            self.manifest(owner, public_url.as_str().trim_end_matches('/'), workspace, &here);
        // The page holds the state, so only whoever is told its path may have it.
        let path = format!("/{}", browser::random_secret());
        let address = format!("{here}{path}");
        let whose = org.unwrap_or("your own account (for an organisation's, give --org)");
        output::note(format_args!("To make the app under {whose}, open:\n\n{address}\n"));
        if !self.no_browser {
            browser::open(&address);
        }

        let pages = Router::new().route(&path, get(Html(form(&action, &manifest))));
        let answer =
            tokio::time::timeout(PATIENCE, browser::callback(listener, pages, state, "answer"));
        let code = answer
            .await
            .context("no app was made")??
            .remove("code")
            .context("GitHub sent no code")?;
        let url = format!("{api}/app-manifests/{}/conversions", segment(&code));
        let reply = http
            .post(url)
            .header("accept", "application/vnd.github+json")
            .header("content-length", 0);
        let reply = reply.send().await.map_err(Error::unreachable(api))?;
        let status = reply.status();
        ensure!(
            status.is_success(),
            "GitHub gave no key for the new app ({status}); delete it there, and start again"
        );
        reply.json().await.context("GitHub's answer is not an app")
    }

    fn manifest(&self, owner: &str, public_url: &str, workspace: &str, here: &str) -> Value {
        let default: String = format!("leasehold-{owner}").chars().take(NAME_CHARS).collect();
        json!({
            "name": self.name.clone().unwrap_or(default),
            "description": "Turns issues into pull requests, through your own Leasehold stack.",
            "url": format!("{public_url}/dashboard"),
            "hook_attributes": { "url": format!("{public_url}{}", webhook_path(workspace)) },
            "redirect_url": format!("{here}/callback"),
            "public": false,
            "default_permissions": BTreeMap::from(PERMISSIONS),
            "default_events": EVENTS.map(|(event, _)| event),
        })
    }
}

fn is_local(url: &Url) -> bool {
    matches!(url.host_str(), Some("127.0.0.1" | "localhost" | "[::1]"))
}

/// A server that wants a login for this says no.
async fn is_organisation(http: &reqwest::Client, api: &str, owner: &str) -> bool {
    let Ok(reply) = http.get(format!("{api}/users/{owner}")).send().await else { return false };
    reply.json::<Value>().await.is_ok_and(|user| user["type"] == "Organization")
}

fn form(action: &str, manifest: &Value) -> String {
    html! {
        (DOCTYPE)
        title { "Make a GitHub App" }
        form method="post" action=(action) {
            input type="hidden" name="manifest" value=(manifest);
            button { "Continue to GitHub" }
        }
        script { "document.forms[0].submit()" }
    }
    .into_string()
}
