//! Every key and index entry in the table.
//!
//! A partition key is a letter, the workspace and, mostly, an id:
//!
//! | Partition | Items |
//! |---|---|
//! | `W#workspace` | the workspace, its members, keys and webhooks |
//! | `A#workspace#agent` | the agent and its revisions |
//! | `S#workspace#session` | the session, its input, log and runs |
//! | `E#workspace#environment` | the environment, and who has polled it lately |
//! | `M#workspace#hash` | a routing arm |
//! | `F#workspace#hash` | an agent's or a harness's initial files |
//! | `B#workspace#session` | objects in the bucket that are to be deleted |
//! | `U#workspace#session`, `P#launcher` | a session's launch, and a launcher's slots |
//! | `Q#workspace#environment#shard` | a share of its queue's counts |
//! | `L#hash` | a credential's recent requests, counted for the rate limit, and a key's last use |
//! | `O#workspace#hash` | the requests that are open to a receiver's URL |
//! | `I#workspace#lane` | the idle workers that wait for the doorbell |
//! | `G#workspace#hash` | a signal from GitHub, an issue's session, or a pushed commit's |
//! | `J#workspace` | its audit log |
//! | `Y#workspace#shard` | a share of its ledger |
//! | `V#line` | the shares of its fairness keys |
//! | `Z#bus` | whether the bus has rules of the team's own |
//! | `K`, `T`, `D`, `N`, `C`, `R`, `H` | a worker, task, delivery, notice, concurrency key, receipt, schedule |

mod audit;
mod config;
mod doorbell;
mod due;
mod environments;
mod feed;
mod folders;
mod github;
mod lanes;
mod launches;
mod lines;
mod runtime;
mod sessions;
mod spending;
mod workspace;

pub use audit::*;
pub use config::*;
pub use doorbell::*;
pub use due::*;
pub use environments::*;
pub use feed::feed;
pub use folders::*;
pub use github::*;
pub use lanes::*;
pub use launches::*;
pub use lines::*;
pub use runtime::*;
pub use sessions::*;
pub use spending::*;
pub use workspace::*;

use leasehold_domain::{id::WorkspaceId, time::Timestamp};

use crate::RawKey;

fn partition(kind: char, workspace: WorkspaceId, id: String) -> String {
    format!("{kind}#{}#{id}", workspace.hex())
}

/// An index partition within a workspace.
fn scoped(workspace: WorkspaceId, name: impl std::fmt::Display) -> String {
    format!("{}#{name}", workspace.hex())
}

/// The random end of an id. It is enough for an index, whose hits are checked anyway.
fn tail(hex: String, digits: usize) -> String {
    hex[hex.len() - digits..].to_owned()
}

fn millis(at: Timestamp) -> String {
    format!("{:013}", at.millis().max(0))
}

/// The `index`th further part of a value that is too large for one item.
pub(crate) fn chunk(of: &RawKey, index: i64) -> RawKey {
    RawKey { pk: of.pk.clone(), sk: format!("~{index}#{}", of.sk) }
}

pub(crate) fn seats(workspace: WorkspaceId, endpoint: leasehold_domain::id::Digest) -> RawKey {
    RawKey { pk: format!("O#{}#{}", workspace.hex(), endpoint.hex()), sk: "seats".into() }
}

pub(crate) fn meter(caller: leasehold_domain::id::Digest, end: Timestamp) -> RawKey {
    RawKey { pk: format!("L#{}", caller.hex()), sk: millis(end) }
}
