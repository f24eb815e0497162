//! `leasehold login`: the OAuth authorization code flow with PKCE, through a loopback callback.

use std::time::Duration;

use anyhow::{Context, bail};
use axum::Router;
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use leasehold_client::{Client, Credentials, Grant, Login, SignIn, text};
use ring::digest::{SHA256, digest};
use serde_json::Value;
use tokio::net::TcpListener;

use crate::{browser, output};

const PATIENCE: Duration = Duration::from_mins(10);

#[derive(clap::Args)]
pub struct Args {
    /// The stack's URL
    #[arg(long, env = "LEASEHOLD_URL")]
    url: String,
    /// The workspace to use from now on [default: your only one]
    #[arg(long)]
    workspace: Option<String>,
    /// The callback's port. The issuer must allow http://localhost:PORT/callback
    #[arg(long, default_value_t = 7421)]
    port: u16,
    /// Some issuers need "openid offline_access" to give a refresh token
    #[arg(long, default_value = "openid")]
    scope: String,
    /// Only print the address to open
    #[arg(long)]
    no_browser: bool,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let url = args.url.trim_end_matches('/');
    let sign_in =
        SignIn::of(url).await.context("cannot sign in there (a local stack needs no login)")?;
    let listener = TcpListener::bind(("127.0.0.1", args.port))
        .await
        .with_context(|| format!("cannot listen on port {}", args.port))?;
    let redirect = format!("http://localhost:{}/callback", listener.local_addr()?.port());
    let verifier = browser::random_secret();
    let state = browser::random_secret();

    let mut address = leasehold_domain::limits::web_url(
        "the issuer's authorization endpoint",
        &sign_in.authorization_endpoint,
    )?;
    address.query_pairs_mut().extend_pairs([
        ("response_type", "code"),
        ("client_id", &sign_in.client_id),
        ("redirect_uri", &redirect),
        ("scope", &args.scope),
        ("state", &state),
        ("code_challenge", &URL_SAFE_NO_PAD.encode(digest(&SHA256, verifier.as_bytes()))),
        ("code_challenge_method", "S256"),
    ]);
    output::note(format_args!("Sign in at:\n\n{address}\n"));
    if !args.no_browser {
        browser::open(address.as_str());
    }

    let code = tokio::time::timeout(PATIENCE, callback(listener, state))
        .await
        .context("nobody signed in")??;
    let form = vec![
        ("grant_type", "authorization_code"),
        ("code", &code),
        ("redirect_uri", &redirect),
        ("code_verifier", &verifier),
    ];
    let tokens = sign_in.exchange(form, None).await?;
    let client = Client::new(Credentials::new(url, &tokens.access_token, Grant::Fixed))?;
    let me: Value =
        client.get("/api/v1/me").await.context("the stack does not accept the issuer's token")?;

    let login = Login {
        url: url.into(),
        workspace_id: args.workspace,
        access_token: tokens.access_token,
        refresh_token: tokens.refresh_token,
    };
    login.save().with_context(|| format!("cannot write {}", Login::path().display()))?;
    output::line(format_args!("Signed in to {url} as {}.", text(&me, "userId")));
    Ok(())
}

async fn callback(listener: TcpListener, state: String) -> anyhow::Result<String> {
    let mut answer = browser::callback(listener, Router::new(), state, "sign-in").await?;
    match answer.remove("code") {
        Some(code) => Ok(code),
        None => bail!(
            "the issuer refused: {}",
            answer.remove("error_description").or(answer.remove("error")).unwrap_or_default()
        ),
    }
}
