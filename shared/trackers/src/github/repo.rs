//! The calls that the app makes on one repository.

use std::time::Duration;

use leasehold_domain::github::RepoName;
use reqwest::{Method, Response, Url};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::{
    GitHubApp,
    app::{Call, next_query, read, unreachable},
    failure::{Outcome, if_there},
    shapes::*,
};

/// Of 100 items each. GitHub locks an issue at 2,500 comments.
const MOST_PAGES: usize = 30;
const LOG_TIMEOUT: Duration = Duration::from_secs(15);

#[derive(Clone, Copy)]
pub(super) struct Repo<'a> {
    pub app: &'a GitHubApp<'a>,
    pub name: &'a RepoName,
}

impl Repo<'_> {
    async fn call(&self, call: Call<'_>) -> Outcome<Response> {
        let path = [&["repos", self.name.owner(), self.name.name()], call.path].concat();
        Box::pin(self.app.as_installation(self.name, Call { path: &path, ..call })).await
    }

    async fn get<T: DeserializeOwned>(&self, path: &[&str]) -> Outcome<T> {
        read(self.call(Call::get(path, "")).await?).await
    }

    async fn pages<T: DeserializeOwned>(&self, path: &[&str], query: &str) -> Outcome<Vec<T>> {
        let mut pages = Vec::new();
        let mut next = Some(format!("{query}per_page=100"));
        while let Some(query) = next.filter(|_| pages.len() < MOST_PAGES) {
            let reply = self.call(Call::get(path, &query)).await?;
            next = next_query(&reply);
            pages.push(read(reply).await?);
        }
        Ok(pages)
    }

    async fn list<T: DeserializeOwned>(&self, path: &[&str], query: &str) -> Outcome<Vec<T>> {
        Ok(self.pages::<Vec<T>>(path, query).await?.into_iter().flatten().collect())
    }

    pub async fn about(&self) -> Outcome<Repository> {
        self.get(&[]).await
    }

    /// An event's `author_association` does not tell: a private member shows as a stranger.
    pub async fn may_write(&self, login: &str) -> Outcome<bool> {
        let found = if_there(self.get(&["collaborators", login, "permission"]).await)?;
        Ok(found.as_ref().is_some_and(Permission::may_write))
    }

    pub async fn issue(&self, number: u64) -> Outcome<Option<Issue>> {
        if_there(self.get(&["issues", &number.to_string()]).await)
    }

    /// Oldest first.
    pub async fn comments(&self, number: u64) -> Outcome<Vec<Comment>> {
        self.list(&["issues", &number.to_string(), "comments"], "").await
    }

    pub async fn comment(&self, number: u64, body: &str) -> Outcome<u64> {
        let path = ["issues", &number.to_string(), "comments"];
        let reply = self.call(Call::post(&path, Some(json!({ "body": body })))).await?;
        Ok(read::<Identified>(reply).await?.id)
    }

    /// False if somebody has deleted it.
    pub async fn edit_comment(&self, id: u64, body: &str) -> Outcome<bool> {
        let path = ["issues", "comments", &id.to_string()];
        let call =
            Call { method: Method::PATCH, ..Call::post(&path, Some(json!({ "body": body }))) };
        Ok(if_there(self.call(call).await)?.is_some())
    }

    pub async fn pull(&self, number: u64) -> Outcome<Pull> {
        self.get(&["pulls", &number.to_string()]).await
    }

    /// Open or not. `branch` is a session's, so it needs no escaping.
    pub async fn pull_from(&self, branch: &str) -> Outcome<Option<Pull>> {
        let query = format!("state=all&head={}:{branch}&", self.name.owner());
        let all: Vec<Pull> = self.list(&["pulls"], &query).await?;
        Ok(all.into_iter().filter(|it| it.branch() == Some(branch)).min_by_key(|it| it.number))
    }

    pub async fn open_pull(&self, fields: &Value) -> Outcome<Pull> {
        read(self.call(Call::post(&["pulls"], Some(fields.clone()))).await?).await
    }

    pub async fn line_comments(&self, number: u64, review: u64) -> Outcome<Vec<Comment>> {
        self.list(&["pulls", &number.to_string(), "reviews", &review.to_string(), "comments"], "")
            .await
    }

    /// Those of every review.
    pub async fn all_line_comments(&self, number: u64) -> Outcome<Vec<Comment>> {
        self.list(&["pulls", &number.to_string(), "comments"], "").await
    }

    /// The latest run of each.
    pub async fn checks(&self, commit: &str) -> Outcome<Vec<Check>> {
        let path = ["commits", commit, "check-runs"];
        let pages = self.pages::<Checks>(&path, "filter=latest&").await?;
        Ok(pages.into_iter().flat_map(|page| page.check_runs).collect())
    }

    /// The last `bytes` of a job's log. GitHub redirects to a store, which is not shown our token.
    pub async fn end_of_log(&self, job: u64, bytes: usize) -> Outcome<String> {
        let mut reply =
            self.call(Call::get(&["actions", "jobs", &job.to_string(), "logs"], "")).await?;
        let location = reply.headers().get("location").and_then(|it| it.to_str().ok());
        if let Some(url) = location.and_then(|location| reply.url().join(location).ok()) {
            reply = self.download(&url).await?;
        }
        let mut end = Vec::new();
        while let Some(chunk) = reply.chunk().await.map_err(unreachable)? {
            end.extend_from_slice(&chunk);
            end.drain(..end.len().saturating_sub(bytes));
        }
        Ok(String::from_utf8_lossy(&end).into_owned())
    }

    async fn download(&self, url: &Url) -> Outcome<Response> {
        let request = self.app.parts.egress.request(Method::GET, url.as_str())?;
        let reply = request.timeout(LOG_TIMEOUT).send().await;
        reply.and_then(Response::error_for_status).map_err(unreachable)
    }
}
