//! Sessions: their state, the commands that change it, and the log of what happened.

mod batch;
mod claim;
mod command;
mod event;
mod health;
mod holder;
mod input;
mod machine;
mod refusal;
mod run;
mod scheduling;
mod state;
mod target;
mod turn;

pub use batch::*;
pub use claim::*;
pub use command::*;
pub use event::*;
pub use health::Health;
pub use holder::*;
pub use input::*;
pub use machine::{Change, Decision, decide};
pub use refusal::Refusal;
pub use run::*;
pub use scheduling::*;
pub use state::*;
pub use target::Target;
pub use turn::*;

pub use crate::budget::*;
