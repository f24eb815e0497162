//! The flags that name repositories, for an agent or a session.

use std::path::{Path, PathBuf};

use anyhow::ensure;
use leasehold_domain::repository::Named;
use serde_json::Value;

use super::input;

#[derive(clap::Args)]
pub struct Repositories {
    /// A repository to work on. Give it again for each further one
    #[arg(long, value_name = "URL[#REF]", help_heading = "Repositories")]
    repo: Vec<String>,
    /// The branch, tag or commit to start from, where a URL names none [default: the default branch]
    #[arg(long = "ref", value_name = "REF", requires = "repo", help_heading = "Repositories")]
    reference: Option<String>,
    /// Commit the work, and push it as the branch leasehold/<session id>
    #[arg(long, requires = "repo", help_heading = "Repositories")]
    push: bool,
    /// Push, and open a draft pull request on the first repository, through the workspace's GitHub App
    #[arg(long, requires = "repo", help_heading = "Repositories")]
    pull_request: bool,
    /// A token for https URLs. Without one, the worker's own git credentials serve
    #[arg(long, value_name = "TOKEN", requires = "repo", help_heading = "Repositories")]
    repo_token: Option<String>,
    /// Read that token from a file, which keeps it off the command line
    #[arg(
        long,
        value_name = "FILE",
        requires = "repo",
        conflicts_with = "repo_token",
        help_heading = "Repositories"
    )]
    repo_token_file: Option<PathBuf>,
    /// Work on no repository, in place of any that the agent has
    #[arg(long, conflicts_with = "repo", help_heading = "Repositories")]
    no_repo: bool,
}

impl Repositories {
    /// `None` if no flag speaks of them.
    pub fn into_list(self) -> anyhow::Result<Option<Vec<Named>>> {
        let token = input::optional(self.repo_token, self.repo_token_file.as_deref())?;
        let token = token.map(|token| token.trim().to_owned());
        let mut origins =
            self.repo.iter().map(|given| url::Url::parse(given).ok().map(|url| url.origin()));
        let first = origins.next();
        ensure!(
            token.is_none() || origins.all(|origin| Some(origin) == first),
            "the token would be sent to more than one host; put each in its URL, as https://user:token@host/path"
        );
        let mut list = Vec::new();
        for given in &self.repo {
            let split = given.rsplit_once('#').filter(|_| !Path::new(given).is_dir());
            let (url, reference) =
                split.map_or((given.as_str(), None), |(url, it)| (url, Some(it)));
            // The worker runs somewhere else, so `.` needs its whole path.
            let whole = Path::new(url).canonicalize().ok().map(root_of);
            list.push(Named {
                url: whole.map_or(url.into(), |path| path.display().to_string()),
                reference: reference.map(Into::into).or(self.reference.clone()),
                push: self.push.then_some(true),
                pull_request: (self.pull_request && list.is_empty()).then_some(true),
                token: token.clone(),
                ..Named::default()
            });
        }
        Ok(Some(list).filter(|list| self.no_repo || !list.is_empty()))
    }
}

/// The repository that a folder is in.
fn root_of(folder: PathBuf) -> PathBuf {
    let is_root = |it: &&Path| it.join(".git").exists() || it.join("HEAD").is_file();
    folder.ancestors().find(is_root).unwrap_or(&folder).into()
}

/// In an update, a URL that is named again with no token keeps the one that it has.
pub fn keep_tokens(new: &mut Value, old: &Value) {
    for new in new.as_array_mut().into_iter().flatten().filter(|it| it["token"].is_null()) {
        if let Some(old) = old.as_array().into_iter().flatten().find(|it| it["url"] == new["url"]) {
            new["token"] = old["token"].clone();
            new["username"] = old["username"].clone();
        }
    }
}
