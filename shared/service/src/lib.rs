//! Use cases that several functions share. Each takes the parts that it may touch.

pub mod access_keys;
pub mod agents;
pub mod bucket;
pub mod budgets;
pub mod catalog;
pub mod environments;
pub mod file_pages;
pub mod files;
pub mod harnesses;
pub mod machines;
pub mod provider_key;
pub mod repositories;
pub mod resolve;
pub mod schedules;
pub mod sessions;
pub mod usage;
pub mod webhooks;
pub mod workers;
pub mod workspaces;

pub use leasehold_egress as egress;
pub use leasehold_store::{Clock, SystemClock};
