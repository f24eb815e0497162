//! The parts that we read of GitHub's objects.

use leasehold_domain::{
    github::{self, CheckRun, LABEL, PullState, Snapshot},
    time::Timestamp,
};
use serde::Deserialize;
use serde_json::Value;

/// Of what a check says of itself.
const OUTPUT_BYTES: usize = 8 << 10;

#[derive(Deserialize)]
pub struct Identified {
    pub id: u64,
}

#[derive(Deserialize)]
pub struct Token {
    pub token: String,
}

#[derive(Deserialize)]
pub struct User {
    pub login: String,
}

/// A deleted user is null.
pub fn login(user: &Option<User>) -> &str {
    user.as_ref().map_or("ghost", |user| &user.login)
}

#[derive(Deserialize)]
pub struct Permission {
    permission: String,
    role_name: Option<String>,
}

impl Permission {
    pub fn may_write(&self) -> bool {
        let mut names = [&self.permission].into_iter().chain(&self.role_name);
        names.any(|name| matches!(name.as_str(), "admin" | "maintain" | "write"))
    }
}

#[derive(Deserialize)]
pub struct Repository {
    pub clone_url: String,
    pub default_branch: String,
}

#[derive(Deserialize)]
pub struct Named {
    pub full_name: String,
}

#[derive(Deserialize)]
pub struct Label {
    name: String,
}

impl Label {
    pub fn is_ours(&self) -> bool {
        self.name.eq_ignore_ascii_case(LABEL)
    }
}

#[derive(Deserialize)]
pub struct Issue {
    pub number: u64,
    #[serde(default)]
    pub title: String,
    pub body: Option<String>,
    pub user: Option<User>,
    state: Option<String>,
    #[serde(default)]
    labels: Vec<Label>,
    pub pull_request: Option<Value>,
    updated_at: Option<String>,
}

impl Issue {
    pub fn snapshot(&self) -> Snapshot {
        let updated_at = self.updated_at.as_ref().and_then(|at| at.parse().ok());
        Snapshot { title: self.title.clone(), body: self.body.clone(), updated_at }
    }

    pub fn is_open(&self) -> bool {
        self.state.as_deref() == Some("open")
    }

    pub fn is_labeled(&self) -> bool {
        self.labels.iter().any(Label::is_ours)
    }
}

/// On an issue, or on a line. A review has the same fields, and its `state`.
#[derive(Deserialize)]
pub struct Comment {
    pub id: u64,
    pub user: Option<User>,
    body: Option<String>,
    pub state: Option<String>,
    pub path: Option<String>,
    pub line: Option<u64>,
    pub original_line: Option<u64>,
    pub diff_hunk: Option<String>,
    pub in_reply_to_id: Option<u64>,
    pub created_at: Option<Timestamp>,
}

impl Comment {
    pub fn body(&self) -> &str {
        self.body.as_deref().unwrap_or_default()
    }
}

#[derive(Deserialize)]
pub struct Pull {
    pub number: u64,
    html_url: String,
    state: String,
    merged_at: Option<String>,
    pub head: Tip,
    pub base: Tip,
}

#[derive(Deserialize)]
pub struct Tip {
    #[serde(rename = "ref")]
    pub branch: String,
    pub sha: String,
    /// Null for a fork that has been deleted.
    repo: Option<Named>,
}

impl Pull {
    /// `None` for a fork's, which anyone can name as they like.
    pub fn branch(&self) -> Option<&str> {
        let (head, base) = self.head.repo.as_ref().zip(self.base.repo.as_ref())?;
        (head.full_name == base.full_name).then_some(&self.head.branch)
    }

    pub fn is_open(&self) -> bool {
        self.state == "open"
    }

    pub fn record(&self) -> github::PullRequest {
        let ended = if self.merged_at.is_some() { PullState::Merged } else { PullState::Closed };
        let state = if self.is_open() { PullState::Open } else { ended };
        github::PullRequest { number: self.number, url: self.html_url.clone(), state }
    }
}

#[derive(Deserialize)]
pub struct Checks {
    pub check_runs: Vec<Check>,
}

#[derive(Deserialize)]
pub struct Check {
    pub id: u64,
    pub name: String,
    pub head_sha: String,
    conclusion: Option<String>,
    #[serde(default)]
    output: Value,
    #[serde(default)]
    app: Value,
    #[serde(default)]
    check_suite: Value,
    #[serde(default)]
    pull_requests: Vec<Value>,
}

impl Check {
    /// A check that was cancelled, or waits for a person, is nothing for an agent to mend.
    pub fn has_failed(&self) -> bool {
        matches!(self.conclusion.as_deref(), Some("failure" | "timed_out"))
    }

    pub fn branches(&self) -> Vec<String> {
        let of_pulls = self.pull_requests.iter().map(|pull| &pull["head"]["ref"]);
        let all = of_pulls.chain([&self.check_suite["head_branch"]]);
        all.filter_map(Value::as_str).map(Into::into).collect()
    }

    pub fn run(&self) -> CheckRun {
        let parts = ["title", "summary", "text"].into_iter();
        let parts = parts.filter_map(|part| self.output[part].as_str());
        let parts: Vec<_> = parts.map(|part| end_of(part, OUTPUT_BYTES)).collect();
        CheckRun {
            id: self.id,
            name: self.name.clone(),
            output: parts.join("\n\n"),
            is_job: self.app["slug"].as_str().is_none_or(|slug| slug == "github-actions"),
        }
    }
}

pub fn end_of(text: &str, bytes: usize) -> &str {
    &text[text.ceil_char_boundary(text.len().saturating_sub(bytes))..]
}
