//! GitHub. Its webhook only stores a signal; all else happens in the `github` function.
//!
//! | Files | Job |
//! |---|---|
//! | `webhook`, `catch_up` | Take deliveries, and ask for those that we missed |
//! | `signals`, then `issues`, `remarks` and `checks` | Start, steer and end sessions |
//! | `reporter`, then `pulls`, `comments` and `status` | Report on a session |
//! | `reading`, `defuse` | People's Markdown on its way in, and the agent's on its way out |
//! | `app`, `repo`, `key`, `failure`, `shapes` | The REST API |

mod app;
mod catch_up;
mod checks;
mod comments;
mod defuse;
mod failure;
mod issues;
mod key;
mod pulls;
mod reading;
mod remarks;
mod repo;
mod reporter;
mod shapes;
mod signals;
mod status;
mod webhook;

use std::time::Duration;

use leasehold_domain::Result;
use leasehold_store::keys::GitHubDue;

use crate::Parts;
pub use app::GitHubApp;
pub use key::PrivateKey;
pub use webhook::receive;

/// How long one errand may run. The function's timeout is a minute.
const BUDGET: Duration = Duration::from_secs(45);
/// Longer than that, so no process is still sending when another takes over.
const TURN: Duration = Duration::from_secs(55);

pub async fn attend(parts: Parts<'_>, due: GitHubDue) -> Result<()> {
    match due {
        GitHubDue::Signal(key) => Box::pin(signals::act(parts, &key)).await,
        GitHubDue::Link(key) => Box::pin(reporter::report(parts, &key)).await,
        GitHubDue::CatchUp(key) => Box::pin(catch_up::catch_up(parts, &key)).await,
    }
}
