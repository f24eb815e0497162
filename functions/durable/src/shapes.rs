//! What several routes have in common.

use leasehold_domain::session;
use leasehold_http::{Result, extract};
use leasehold_store::{Page, PageRequest};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

#[derive(Serialize, ToSchema)]
pub struct List<T> {
    data: Vec<T>,
    next_cursor: Option<String>,
}

impl<T, U: Into<T>> From<Page<U>> for List<T> {
    fn from(page: Page<U>) -> Self {
        Self { data: page.items.into_iter().map(Into::into).collect(), next_cursor: page.next }
    }
}

#[derive(Deserialize, IntoParams)]
pub struct Paging {
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<usize>,
    cursor: Option<String>,
}

impl Paging {
    pub fn request(self) -> Result<PageRequest> {
        extract::page(self.limit, self.cursor)
    }
}

#[derive(Clone, Copy, Default, Serialize, Deserialize, ToSchema)]
pub struct Limits {
    #[serde(skip_serializing_if = "Option::is_none")]
    tokens: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    turn_seconds: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    turns: Option<u32>,
}

impl From<Limits> for session::Limits {
    fn from(Limits { tokens, turn_seconds, turns }: Limits) -> Self {
        Self { tokens, turn_seconds, turns, cost_usd: None }
    }
}

impl From<session::Limits> for Limits {
    fn from(session::Limits { tokens, turn_seconds, turns, .. }: session::Limits) -> Self {
        Self { tokens, turn_seconds, turns }
    }
}
