//! Commits, refs and checkouts' paths.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::ROOT;
use crate::{config::normal_path, id::SessionId, limits::Invalid};

/// A commit's whole id: 40 hex digits.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "String")]
pub struct Commit(String);

impl Commit {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn short(&self) -> &str {
        &self.0[..10]
    }
}

impl FromStr for Commit {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        if text.len() != 40 || !text.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Err(Invalid::new("expected a commit's whole id: 40 hex digits"));
        }
        Ok(Self(text.to_ascii_lowercase()))
    }
}

impl TryFrom<String> for Commit {
    type Error = Invalid;

    fn try_from(text: String) -> Result<Self, Invalid> {
        text.parse()
    }
}

impl fmt::Display for Commit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// The only branch that a session's worker pushes.
pub fn branch_of(session: SessionId) -> String {
    format!("leasehold/{session}")
}

pub fn session_of_branch(branch: &str) -> Option<SessionId> {
    let session = branch.strip_prefix("leasehold/")?.parse().ok()?;
    (branch_of(session) == branch).then_some(session)
}

/// The rules of `git check-ref-format`, and no first character that makes an option or a refspec.
pub(super) fn check_ref(text: &str) -> Result<(), &'static str> {
    let is_part = |it: &str| !it.is_empty() && !it.starts_with('.') && !it.ends_with(".lock");
    let is_ref = text.len() <= 255
        && text != "@"
        && !text.starts_with(['-', '+'])
        && !text.ends_with('.')
        && !text.contains(|c: char| c.is_control() || " ~^:?*[\\".contains(c))
        && !text.contains("..")
        && !text.contains("@{")
        && text.split('/').all(is_part);
    if is_ref { Ok(()) } else { Err("is not the name of a branch, tag, ref or commit") }
}

/// A checkout's path from the session's folder, with no slash at either end.
pub(super) fn path(text: &str) -> Result<String, &'static str> {
    if text.starts_with('/') && !text.starts_with("/workspace/") {
        return Err("must be relative to the session's folder");
    }
    let text = text.trim_end_matches('/');
    if text == ROOT {
        return Ok(ROOT.into());
    }
    let path = normal_path(text)?;
    if path.split('/').any(|part| part.eq_ignore_ascii_case(".git")) {
        return Err("has .git in it");
    }
    Ok(path[1..].into())
}

/// Some file systems do not tell upper case from lower.
pub(super) fn overlap(one: &str, other: &str) -> bool {
    let mut pairs = one.split('/').zip(other.split('/'));
    one == ROOT || other == ROOT || pairs.all(|(a, b)| a.to_lowercase() == b.to_lowercase())
}
