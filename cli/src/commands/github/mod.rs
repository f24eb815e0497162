mod manifest;

use std::{collections::BTreeMap, path::PathBuf};

use anyhow::Context as _;
use leasehold_client::{state_folder, write_private};
use leasehold_domain::github::{API_URL, LABEL, RepoName};
use reqwest::{Method, StatusCode};
use serde_json::{Value, json};
use url::Url;

use super::{Context, find_agent, input};
use crate::{browser, output};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make the team's own GitHub App in a browser, or connect one that you have
    Connect(Box<Connect>),
    /// Have the app serve more repositories, or give them another agent
    Add(Served),
    /// Stop serving these repositories
    Remove {
        #[arg(long, value_name = "OWNER/NAME", required = true)]
        repo: Vec<RepoName>,
    },
    /// Show the connection, its repositories and its last error
    Show,
    /// Forget the app's key and secret
    Disconnect,
}

#[derive(clap::Args)]
pub struct Served {
    /// The agent that takes the repositories' issues
    #[arg(long)]
    agent: String,
    /// Give it again for each further repository
    #[arg(long, value_name = "OWNER/NAME", required = true)]
    repo: Vec<RepoName>,
}

#[derive(clap::Args)]
pub struct Connect {
    #[command(flatten)]
    served: Served,
    /// For Enterprise Server, https://HOST/api/v3
    #[arg(long, value_name = "URL", default_value = API_URL)]
    api_url: Url,
    #[command(flatten)]
    new: manifest::Args,
    /// The number of an app that you have
    #[arg(long, requires_all = ["private_key_file", "webhook_secret"], conflicts_with = "new", help_heading = EXISTING)]
    app_id: Option<u64>,
    /// Its .pem file
    #[arg(long, value_name = "FILE", requires = "app_id", help_heading = EXISTING)]
    private_key_file: Option<PathBuf>,
    /// Its webhook's secret
    #[arg(long, env = "GITHUB_WEBHOOK_SECRET", hide_env_values = true, help_heading = EXISTING)]
    webhook_secret: Option<String>,
}

const EXISTING: &str = "An existing app";

pub async fn run(context: &Context, command: Command) -> anyhow::Result<()> {
    let repositories = match command {
        Command::Connect(connect) => return connect.run(context).await,
        Command::Show => return context.call(Method::GET, "/github", None).await,
        Command::Disconnect => return context.call(Method::DELETE, "/github", None).await,
        Command::Add(served) => served.to_json(context).await?,
        Command::Remove { repo } => json!(BTreeMap::from_iter(repo.iter().map(|it| (it, ())))),
    };
    context.call(Method::PATCH, "/github", Some(json!({ "repositories": repositories }))).await
}

impl Served {
    async fn to_json(&self, context: &Context) -> anyhow::Result<Value> {
        let path = find_agent(&context.api, &self.agent).await?;
        Ok(json!(BTreeMap::from_iter(self.repo.iter().map(|it| (it, path.rsplit('/').next())))))
    }
}

impl Connect {
    async fn run(self, context: &Context) -> anyhow::Result<()> {
        let repositories = self.served.to_json(context).await?;
        let body = |app_id: u64, key: &str, secret: Option<&str>| {
            json!({
                "appId": app_id, "privateKey": key, "webhookSecret": secret,
                "repositories": repositories, "apiUrl": self.api_url,
            })
        };
        if let Some((app_id, file)) = self.app_id.zip(self.private_key_file.as_deref()) {
            let body = body(app_id, &input::read(file)?, self.webhook_secret.as_deref());
            return context.call(Method::PUT, "/github", Some(body)).await;
        }

        // GitHub gives a key once, so whatever could stop us from storing it is found out first.
        match context.api.get::<Value>("/github").await {
            Ok(_) => anyhow::bail!(
                "the workspace has a GitHub App; use `leasehold github add`, or `disconnect` it first"
            ),
            Err(error) if error.status() == Some(StatusCode::NOT_FOUND) => {}
            Err(error) => return Err(error.into()),
        }
        let app = self.new.register(&context.api, &self.api_url, &self.served.repo).await?;
        let body = body(app.id, &app.pem, app.webhook_secret.as_deref());
        if let Err(error) = context.call(Method::PUT, "/github", Some(body)).await {
            let path = state_folder().join(format!("github-app-{}.pem", app.id));
            write_private(&path, app.pem.as_bytes())
                .context("the new app's key cannot be saved")?;
            return Err(error.context(format!(
                "the app was made, but not connected. Give it a new webhook secret on GitHub, and \
                 connect again with --app-id {} --private-key-file {}",
                app.id,
                path.display()
            )));
        }
        let install = format!("{}/installations/new", app.html_url);
        output::note(format_args!(
            "\nNow install the app on your repositories:\n\n{install}\n\nThen give an issue the label \
             `{LABEL}`, or mention @{} in a comment.",
            app.slug
        ));
        if !self.new.no_browser {
            browser::open(leasehold_domain::limits::web_url("the app's page", &install)?.as_str());
        }
        Ok(())
    }
}
