//! Which stack a command talks to, and as whom.

use std::{
    path::{Path, PathBuf},
    sync::Once,
};

use anyhow::{Context, bail};

use crate::{Client, Credentials, DEFAULT_DATA, Grant, Login, Ready, local, text};

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Connection")]
pub struct Connection {
    /// The stack's URL [default: a running `leasehold dev`, or the saved login]
    #[arg(long, global = true, env = "LEASEHOLD_URL")]
    url: Option<String>,
    /// A user token or an API key
    #[arg(long, global = true, env = "LEASEHOLD_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// The workspace's id [default: your only one]
    #[arg(long, global = true, env = "LEASEHOLD_WORKSPACE")]
    workspace: Option<String>,
    /// Talk to the `leasehold dev` that runs on this data folder
    #[arg(long, global = true, value_name = "DIR", conflicts_with = "url")]
    data: Option<PathBuf>,
}

/// A stack that this machine knows how to reach.
struct Known {
    url: String,
    token: String,
    workspace: Option<String>,
    grant: Grant,
}

impl Known {
    fn local(folder: impl Into<PathBuf>) -> Option<Self> {
        let folder = folder.into();
        let Ready { url, user_token, workspace_id, .. } = Ready::of_running(&folder)?;
        Some(Self {
            url,
            token: user_token,
            workspace: Some(workspace_id.to_string()),
            grant: Grant::Local(folder),
        })
    }

    /// Nearest first: a stack in this folder, the saved login, then the newest other local stack.
    fn all() -> impl Iterator<Item = Self> {
        let saved = Login::load().map(|login| Self {
            url: login.url,
            token: login.access_token,
            workspace: login.workspace_id,
            grant: Grant::Saved,
        });
        let elsewhere = local::advertised().filter_map(Self::local);
        Self::local(DEFAULT_DATA).into_iter().chain(saved).chain(elsewhere)
    }

    /// Why a person who named no stack may have meant another one.
    fn doubt(&self) -> Option<&'static str> {
        let here = Path::new(DEFAULT_DATA);
        if here.join("lock").exists() && Ready::of_running(here).is_none() {
            return Some("this folder's `leasehold dev` is not running");
        }
        let is_login = matches!(self.grant, Grant::Saved);
        (is_login && local::advertised().any(|folder| Ready::of_running(&folder).is_some()))
            .then_some("the running `leasehold dev` is in another folder, and needs --data")
    }

    fn note_doubt(&self) {
        static NOTED: Once = Once::new();
        if let Some(doubt) = self.doubt() {
            NOTED.call_once(|| eprintln!("note: talking to {}, since {doubt}", self.url));
        }
    }
}

impl Connection {
    /// The one that was given, if any.
    pub fn url(&self) -> Option<&str> {
        self.url.as_deref().map(|url| url.trim_end_matches('/')).filter(|url| !url.is_empty())
    }

    /// A client for the server, and the workspace if one is known.
    pub fn server(&self) -> anyhow::Result<(Client, Option<String>)> {
        let url = self.url();
        url.map(|url| leasehold_domain::limits::web_url("--url", url)).transpose()?;
        // A stored token is only ever sent to the stack that it belongs to.
        let known =
            match &self.data {
                Some(data) => Some(Known::local(data).with_context(|| {
                    format!("no `leasehold dev` is running on {}", data.display())
                })?),
                None if url.is_none() => Known::all().next().inspect(Known::note_doubt),
                None => Known::all().find(|known| url == Some(&known.url)),
            };
        let Some(url) = url.map(str::to_owned).or(known.as_ref().map(|known| known.url.clone()))
        else {
            bail!(
                "no stack to talk to: start `leasehold dev`, run `leasehold login --url URL`, or set LEASEHOLD_URL and LEASEHOLD_TOKEN"
            );
        };
        let workspace =
            self.workspace.clone().or(known.as_ref().and_then(|known| known.workspace.clone()));
        let variable = |name| std::env::var(name).ok().filter(|value| !value.is_empty());
        let machine = variable("LEASEHOLD_CLIENT_ID").zip(variable("LEASEHOLD_CLIENT_SECRET"));
        let (token, grant) = match (
            self.token.as_deref().map(str::trim).filter(|token| !token.is_empty()),
            machine,
            known,
        ) {
            (Some(token), ..) => (token.to_owned(), Grant::Fixed),
            // The first request is refused, and that fetches a token.
            (_, Some((id, secret)), _) => (
                "none".into(),
                Grant::Machine { id, secret, scope: variable("LEASEHOLD_CLIENT_SCOPE") },
            ),
            (.., Some(known)) => (known.token, known.grant),
            _ => bail!(
                "no credential for {url}: run `leasehold login --url {url}`, or set LEASEHOLD_TOKEN"
            ),
        };
        // An API key begins with its workspace.
        let of_key = token
            .strip_prefix("lhk_")
            .and_then(|rest| rest.get(..32))
            .map(|digits| format!("ws_{digits}"));
        Ok((
            Client::new(Credentials::new(&url, &token, grant))?,
            self.workspace.clone().or(of_key).or(workspace),
        ))
    }

    /// A client whose paths are relative to the workspace.
    pub async fn open(&self) -> anyhow::Result<Client> {
        let (client, workspace) = self.server()?;
        if let Some(workspace) = workspace {
            return Ok(client.in_workspace(&workspace));
        }
        match client.list("/api/v1/workspaces", "workspaces", 2).await?.as_slice() {
            [only] => Ok(client.in_workspace(text(only, "workspaceId"))),
            [] => bail!(
                "you are in no workspace: ask an admin to add you, or run `leasehold workspace create NAME`"
            ),
            _ => bail!(
                "you are in several workspaces: choose one with --workspace (see `leasehold workspace list`)"
            ),
        }
    }
}
