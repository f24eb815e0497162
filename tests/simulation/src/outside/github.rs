//! The least of GitHub that the path from an issue to a pull request needs. It takes a second pull
//! request from one branch, which GitHub would refuse, so that the checker can see it.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Path, RawQuery, State},
    http::{Method, StatusCode},
};
use serde_json::{Value, json};

use super::{Outside, URL};
use crate::{journal, scene::Json as _};

pub const SECRET: &str = "the secret of a simulated app";

#[derive(Default)]
pub struct GitHub {
    /// The app's: an issue's number, and a body.
    pub comments: Vec<(usize, String)>,
    pub pulls: Vec<Value>,
}

pub async fn answer(
    State(outside): State<Arc<Outside>>,
    method: Method,
    Path(path): Path<String>,
    RawQuery(query): RawQuery,
    body: String,
) -> Result<Json<Value>, StatusCode> {
    let call = format!("{method} {}", path.replace("repos/acme/app", "R"));
    let fault = outside.faults.pick(&["GitHub down", "GitHub's reply lost"]);
    journal::note(format_args!(
        "github {call} {} {}",
        journal::abridged(&body),
        fault.unwrap_or_default()
    ));
    if fault == Some("GitHub down") {
        return Err(StatusCode::BAD_GATEWAY);
    }
    let body = serde_json::from_str(&body).unwrap_or_default();
    let answer = outside.github.lock().unwrap().answer(&call, &query.unwrap_or_default(), &body);
    journal::require(answer.is_some(), format_args!("GitHub was asked for {call}"));
    answer.filter(|_| fault.is_none()).map(Json).ok_or(StatusCode::BAD_GATEWAY)
}

impl GitHub {
    fn answer(&mut self, call: &str, query: &str, body: &Value) -> Option<Value> {
        let number = call.split('/').find_map(|part| part.parse().ok()).unwrap_or(0_usize);
        Some(match call.replace(|it: char| it.is_ascii_digit(), "").as_str() {
            "GET app" => json!({ "slug": "fixer", "html_url": format!("{URL}/apps/fixer") }),
            "GET app/hook/deliveries" => json!([]),
            "GET R/installation" => json!({ "id": 70 }),
            "POST app/installations//access_tokens" => json!({ "token": "ghs_simulated" }),
            "GET R" => {
                json!({ "clone_url": format!("{URL}/acme/app.git"), "default_branch": "main" })
            }
            "GET R/collaborators/ada/permission" => json!({ "permission": "write" }),
            "GET R/issues/" => {
                json!({ "number": number, "state": "open", "labels": [{ "name": "leasehold" }] })
            }
            "GET R/issues//comments" => {
                let own =
                    self.comments.iter().enumerate().filter(|(_, (issue, _))| *issue == number);
                own.map(|(id, (_, body))| json!({ "id": id, "body": body, "user": { "login": "fixer[bot]" } })).collect()
            }
            "POST R/issues//comments" => {
                self.comments.push((number, body.text("body")));
                json!({ "id": self.comments.len() - 1 })
            }
            "PATCH R/issues/comments/" => {
                self.comments[number].1 = body.text("body");
                json!({ "id": number })
            }
            "GET R/pulls" => self
                .pulls
                .iter()
                .filter(|it| query.contains(&it["head"].text("ref")))
                .cloned()
                .collect(),
            "POST R/pulls" => {
                let number = 1_000_000 + self.pulls.len();
                let tip = |name| json!({ "ref": body[name], "sha": name, "repo": { "full_name": "acme/app" } });
                let url = format!("{URL}/acme/app/pull/{number}");
                self.pulls.push(json!({ "number": number, "html_url": url, "state": "open", "head": tip("head"), "base": tip("base") }));
                self.pulls.last()?.clone()
            }
            _ => return None,
        })
    }
}
