//! A workspace's GitHub App.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use url::Url;

use super::RepoName;
use crate::{
    id::{AgentId, WorkspaceId},
    time::Timestamp,
    workspace::Sealed,
};

pub const API_URL: &str = "https://api.github.com";
pub const MOST_CONNECTED: usize = 500;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Connection {
    pub workspace: WorkspaceId,
    pub app_id: u64,
    /// With no slash at its end.
    pub api_url: String,
    pub private_key: Sealed,
    pub webhook_secret: Sealed,
    /// The agent that takes each one's issues.
    pub repositories: BTreeMap<RepoName, AgentId>,
    /// Absent if GitHub has not been reached since the app was connected.
    pub profile: Option<Profile>,
    pub connected_at: Timestamp,
    pub last_error: Option<(Timestamp, String)>,
    /// Until when each [`Allowance`] is used up.
    pub limited: BTreeMap<String, Timestamp>,
}

/// What GitHub says of the app.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    pub slug: String,
    /// Its page.
    pub html_url: String,
}

impl Profile {
    /// Whether this is the user that the app acts as.
    pub fn is_own(&self, login: &str) -> bool {
        login.strip_suffix("[bot]").is_some_and(|slug| slug.eq_ignore_ascii_case(&self.slug))
    }
}

/// A repository that a connection reaches.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Hosted {
    /// So that a later connection to another GitHub sends its tokens to no earlier address.
    pub api_url: String,
    pub name: RepoName,
}

/// What a rate limit counts against.
#[derive(Debug, Clone, Copy)]
pub enum Allowance<'a> {
    /// Calls as the app itself.
    App,
    /// Calls as the app's installation on this repository's account.
    Installation(&'a RepoName),
    /// A secondary limit does not say what it covers.
    All,
}

impl Allowance<'_> {
    fn name(self) -> String {
        match self {
            Self::App => "/app".into(),
            Self::Installation(repository) => repository.owner().to_ascii_lowercase(),
            Self::All => "/all".into(),
        }
    }
}

/// Where GitHub sends a workspace's events, after the stack's URL.
pub fn webhook_path(workspace: impl std::fmt::Display) -> String {
    format!("/api/github/{workspace}/webhook")
}

/// The origin of the pages and repositories that belong to an API: `api.HOST` serves `HOST`, and
/// Enterprise Server has both on one host.
pub fn web_origin(api_url: &Url) -> String {
    let origin = api_url.origin().ascii_serialization();
    if api_url.path() == "/" { origin.replacen("://api.", "://", 1) } else { origin }
}

impl Connection {
    pub fn serves(&self, hosted: &Hosted) -> bool {
        hosted.api_url == self.api_url && self.repositories.contains_key(&hosted.name)
    }

    pub fn hosted(&self, name: &RepoName) -> Hosted {
        Hosted { api_url: self.api_url.clone(), name: name.clone() }
    }

    /// The connected repository at a clone URL. The app's tokens go to no other host.
    pub fn repository_at(&self, url: &str) -> Option<Hosted> {
        let url = Url::parse(url).ok()?;
        let origin = url.origin().ascii_serialization();
        let page = self.profile.as_ref().and_then(|it| Url::parse(&it.html_url).ok());
        let is_ours = origin == web_origin(&Url::parse(&self.api_url).ok()?)
            || page.is_some_and(|page| page.origin() == url.origin());
        let path = url.path().trim_matches('/');
        let name: RepoName = path.strip_suffix(".git").unwrap_or(path).parse().ok()?;
        let (name, _) = self.repositories.get_key_value(&name).filter(|_| is_ours)?;
        Some(self.hosted(name))
    }

    pub fn limited_until(&self, allowance: Allowance<'_>, now: Timestamp) -> Option<Timestamp> {
        let ends = [allowance, Allowance::All].map(|it| self.limited.get(&it.name()).copied());
        ends.into_iter().flatten().max().filter(|until| now < *until)
    }

    pub fn limit(&mut self, allowance: Allowance<'_>, until: Timestamp, now: Timestamp) {
        self.limited.retain(|_, until| now < *until);
        let end = self.limited.entry(allowance.name()).or_insert(until);
        *end = until.max(*end);
    }
}

#[test]
fn each_kind_of_github_has_its_repositories_on_its_own_host() {
    let pairs = [
        ("https://api.github.com", "https://github.com"),
        ("https://api.acme.ghe.com", "https://acme.ghe.com"),
        ("https://git.acme.example:8443/api/v3", "https://git.acme.example:8443"),
        ("https://api.acme.example/api/v3", "https://api.acme.example"),
    ];
    for (api, web) in pairs {
        assert_eq!(web_origin(&api.parse().unwrap()), web);
    }
}
