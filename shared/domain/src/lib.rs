//! Leasehold's rules, as pure functions over plain data. Nothing here does I/O.
//!
//! Start with [`session::decide`]: it is the one state machine behind every API.

pub mod agent;
pub mod audit;
pub mod budget;
pub mod config;
pub mod credential;
pub mod delivery;
pub mod destination;
pub mod dialect;
pub mod doorbell;
pub mod environment;
mod error;
pub mod fairness;
pub mod folder;
pub mod github;
pub mod id;
pub mod launch;
pub mod limits;
pub mod linear;
pub mod markdown;
pub mod repository;
pub mod reservation;
pub mod routing;
pub mod schedule;
pub mod session;
pub mod spending;
pub mod task;
pub mod text;
pub mod time;
pub mod tracker;
pub mod webhook;
pub mod worker;
pub mod workspace;

pub use error::{Error, ErrorKind, Missing, Result, if_found};
