//! One file for each page, with what its forms do. An element with `data-live` is patched when its
//! page is refreshed.

pub mod agent;
pub mod agents;
pub mod audit;
pub mod deliveries;
pub mod inbox;
pub mod keys;
pub mod members;
pub mod new_session;
pub mod overview;
pub mod reference;
pub mod session;
pub mod sessions;
pub mod spending;
pub mod webhooks;
pub mod workers;

#[derive(serde::Deserialize, utoipa::IntoParams)]
pub struct Paging {
    cursor: Option<String>,
}
