//! The rules of a workspace's GitHub App.
//!
//! | File | Has |
//! |---|---|
//! | `connection`, `name` | The app, and the repositories that it serves |
//! | `signal` | What GitHub has told us, until it has been acted on |
//! | `link` | What ties a session to an issue and a pull request |
//! | `repairs` | When a failed check is worth a turn |
//! | `catch_up` | Which deliveries to ask for again |

mod catch_up;
mod connection;
mod link;
mod name;
mod repairs;
mod signal;

pub use catch_up::*;
pub use connection::*;
pub use link::*;
pub use name::RepoName;
pub use repairs::*;
pub use signal::*;

/// On an issue, it starts a session.
pub const LABEL: &str = "leasehold";

/// The events that the app must subscribe to, each with the actions that can concern a session.
pub const EVENTS: [(&str, &[&str]); 5] = [
    ("issues", &["labeled", "unlabeled", "closed", "deleted", "transferred"]),
    ("issue_comment", &["created"]),
    ("pull_request", &["closed"]),
    ("pull_request_review", &["submitted"]),
    // A check can be created complete.
    ("check_run", &["created", "completed"]),
];

/// All that the app needs. `docs/github.md` says what each is for.
pub const PERMISSIONS: [(&str, &str); 6] = [
    ("metadata", "read"),
    ("contents", "write"),
    ("issues", "write"),
    ("pull_requests", "write"),
    ("checks", "read"),
    ("actions", "read"),
];

pub fn is_subscribed(event: &str, action: &str) -> bool {
    EVENTS.iter().any(|(name, actions)| *name == event && actions.contains(&action))
}
