//! The repositories that a session works on.

mod address;
mod names;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub use address::{Address, Transport};
pub use names::{Commit, branch_of, session_of_branch};

use crate::{
    config::HIDDEN,
    github::{Connection, Hosted},
    limits::{self, Invalid, KB},
    time::Timestamp,
    workspace::Sealed,
};

pub const MOST_REPOSITORIES: usize = 10;
/// The path of a repository that is the session's whole folder.
pub const ROOT: &str = ".";

/// A repository as a caller names it, and as it is shown.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schema(as = Repository)]
pub struct Named {
    /// `https://`, `ssh://`, `user@host:path` and the like. A password in it is taken as `token`.
    pub url: String,
    /// A branch, tag, other ref or commit. The default is the repository's default branch.
    #[serde(rename = "ref")]
    pub reference: Option<String>,
    /// Where it goes in the session's folder. The default is the folder itself for a lone
    /// repository, and otherwise its name.
    pub path: Option<String>,
    /// Commit the work, and push it as the branch `leasehold/<session id>`.
    pub push: Option<bool>,
    /// Push, and open a draft pull request. The workspace's GitHub App must serve the repository,
    /// which then needs no token.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pull_request: Option<bool>,
    /// Sent with `token`. The default is `x-access-token`.
    pub username: Option<String>,
    /// For an http or https URL. It is shown as `[hidden]`, which in an update keeps it.
    pub token: Option<String>,
}

/// A repository as it is stored.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Repository {
    /// It holds no credential.
    pub url: String,
    pub reference: Option<String>,
    pub path: String,
    pub push: bool,
    pub login: Option<Login>,
    /// Set if the GitHub App gives its holders a token, for want of a login.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub github: Option<Hosted>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub pull_request: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Login {
    pub username: Option<String>,
    /// Absent until [`keep_hidden`] has found the token that `[hidden]` stands for.
    pub token: Option<Sealed>,
    /// It is given to no worker after this.
    pub expires_at: Option<Timestamp>,
}

/// The commit that a session is to start from, whatever its ref points at by now.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Start {
    pub path: String,
    pub url: String,
    pub reference: Option<String>,
    pub commit: Commit,
}

impl Start {
    pub fn is_for(&self, repository: &Repository) -> bool {
        let Repository { path, url, reference, .. } = repository;
        (&self.path, &self.url, &self.reference) == (path, url, reference)
    }
}

impl From<&Repository> for Named {
    fn from(
        Repository { url, reference, path, push, login, pull_request, .. }: &Repository,
    ) -> Self {
        Self {
            url: url.clone(),
            reference: reference.clone(),
            path: Some(path.clone()),
            push: Some(*push),
            pull_request: pull_request.then_some(true),
            username: login.as_ref().and_then(|login| login.username.clone()),
            token: login.as_ref().map(|_| HIDDEN.into()),
        }
    }
}

/// Checks what a caller gave in `field`, gives each its path, and seals the tokens.
pub fn accept<E: From<Invalid>>(
    field: &str,
    given: &[Named],
    github: Option<&Connection>,
    seal: impl Fn(&str) -> Result<Sealed, E>,
) -> Result<Vec<Repository>, E> {
    limits::range(&format!("the number of {field}"), given.len(), 0..=MOST_REPOSITORIES)?;
    let mut accepted: Vec<Repository> = Vec::new();
    for (index, named) in given.iter().enumerate() {
        let refuse = |part: &'static str| {
            move |fault: &str| Invalid::new(format!("{field}[{index}].{part} {fault}"))
        };
        let address = Address::parse(&named.url).map_err(refuse("url"))?;
        let reference = named.reference.clone();
        reference.as_deref().map(names::check_ref).transpose().map_err(refuse("ref"))?;
        let default = if given.len() == 1 { ROOT } else { address.name() };
        let path = names::path(named.path.as_deref().unwrap_or(default)).map_err(refuse("path"))?;
        if accepted.iter().any(|other| names::overlap(&other.path, &path)) {
            return Err(refuse("path")("is, holds or lies in another's; give each its own").into());
        }
        let token = named.token.as_ref().or(address.token.as_ref());
        let username = named.username.clone().or(address.username.filter(|_| token.is_some()));
        check_login(address.transport, username.as_deref(), token).map_err(refuse("token"))?;
        let sealed = token.filter(|token| *token != HIDDEN).map(|token| seal(token)).transpose()?;
        let login = token.map(|_| Login { username, token: sealed, expires_at: None });
        let pull_request = named.pull_request == Some(true);
        let hosted = pull_request.then(|| host_of(named, &address.url, github, &accepted));
        let github = hosted.transpose().map_err(refuse("pullRequest"))?;
        let push = named.push.unwrap_or(pull_request);
        let url = address.url;
        accepted.push(Repository { url, reference, path, push, login, github, pull_request });
    }
    Ok(accepted)
}

/// Where a pull request is to be opened.
fn host_of(
    named: &Named,
    url: &str,
    github: Option<&Connection>,
    earlier: &[Repository],
) -> Result<Hosted, &'static str> {
    if named.push == Some(false) {
        return Err("needs a push; leave push out");
    }
    if earlier.iter().any(|other| other.pull_request) {
        return Err("can be set on one repository only, since a session has one pull request");
    }
    let github =
        github.ok_or("needs GitHub; an admin must run `leasehold github connect` first")?;
    github.repository_at(url).ok_or(
        "needs the https URL of a repository that the GitHub App serves; an admin can add one \
         with `leasehold github add`",
    )
}

/// Git's credential protocol is made of lines.
fn check_login(
    transport: Transport,
    username: Option<&str>,
    token: Option<&String>,
) -> Result<(), &'static str> {
    let Some(token) = token else {
        return username.map_or(Ok(()), |_| Err("is missing, and username needs it"));
    };
    let mut parts = [token.as_str()].into_iter().chain(username);
    if transport != Transport::Http {
        Err("is only for an http or https URL")
    } else if parts.any(|it| it.is_empty() || it.len() > 4 * KB || it.contains(char::is_control)) {
        Err("and username are each 1 to 4,096 bytes, with no line break")
    } else {
        Ok(())
    }
}

/// A token that was sent back as it was shown is kept, unless it would now go to another URL.
pub fn keep_hidden(new: &mut [Repository], old: &[Repository]) {
    for Repository { url, login, .. } in new {
        if let Some(login) = login.as_mut().filter(|login| login.token.is_none()) {
            login.token = login_for(url, old).and_then(|kept| kept.token);
        }
    }
}

/// A session keeps its agent's revision, but not a token that has since been replaced.
pub fn renew_logins(pinned: &mut [Repository], latest: &[Repository]) {
    for Repository { url, login, .. } in pinned {
        *login = login_for(url, latest).or(login.take());
    }
}

pub fn validate(repositories: &[Repository]) -> Result<(), Invalid> {
    let is_lost = |it: &Repository| it.login.as_ref().is_some_and(|login| login.token.is_none());
    repositories.iter().position(is_lost).map_or(Ok(()), |index| {
        let fault = "is [hidden], and no token is stored for that URL; give the token itself";
        Err(Invalid::new(format!("repositories[{index}].token {fault}")))
    })
}

fn login_for(url: &str, among: &[Repository]) -> Option<Login> {
    among.iter().filter(|it| it.url == url).find_map(|it| it.login.clone())
}

/// A session's own list replaces its agent's, and has the agent's credential for the same URL.
pub fn merge(agent: &[Repository], session: Option<&[Repository]>) -> Vec<Repository> {
    let with_login = |own: &Repository| {
        if own.login.is_some() || own.github.is_some() {
            return own.clone();
        }
        let github = agent.iter().filter(|it| it.url == own.url).find_map(|it| it.github.clone());
        Repository { login: login_for(&own.url, agent), github, ..own.clone() }
    };
    session.map_or_else(|| agent.to_vec(), |own| own.iter().map(with_login).collect())
}
