//! Why work with GitHub did not get done, and when to try again.

use std::time::Duration;

use leasehold_domain::{Error, ErrorKind, time::Timestamp, tracker};
use reqwest::StatusCode;
use tokio::time::{Instant, timeout_at};

pub(super) type Outcome<T> = Result<T, Failure>;

#[derive(Debug)]
pub(super) enum Failure {
    /// A rate limit is in force until then.
    Limited(Timestamp),
    /// An outage, or something that an admin can mend.
    ForNow(String),
    /// GitHub would answer the same again.
    Refused(StatusCode, String),
    /// Nothing is wrong, but the session is not ready for this yet.
    Early,
    Ours(Error),
}

impl<E: Into<Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::Ours(error.into())
    }
}

impl Failure {
    /// Counts it, and says when to try again.
    pub fn retry_at(&self, failures: &mut u32, now: Timestamp) -> Timestamp {
        if let Self::Limited(until) = self {
            // Errands are taken a second early.
            return *until + Duration::from_secs(1);
        }
        *failures = failures.saturating_add(1);
        let longest = Duration::from_mins(if matches!(self, Self::Early) { 1 } else { 10 });
        now + tracker::back_off(*failures).min(longest)
    }

    /// What an admin should be told, if anything.
    pub fn complaint(&self) -> Option<&str> {
        match self {
            Self::ForNow(why) | Self::Refused(_, why) => Some(why),
            Self::Ours(error) if !error.is_our_fault() => Some(&error.message),
            Self::Limited(_) | Self::Early | Self::Ours(_) => None,
        }
    }

    pub fn is_final(&self) -> bool {
        match self {
            Self::Refused(..) => true,
            Self::Ours(error) => !error.is_our_fault(),
            Self::Limited(_) | Self::ForNow(_) | Self::Early => false,
        }
    }

    /// For a caller that is waiting: 503 if it should try again.
    pub fn into_error(self) -> Error {
        match self {
            Self::Ours(error) => error,
            Self::Refused(_, why) => Error::new(ErrorKind::Unprocessable, "github_refused", why),
            Self::ForNow(why) => Error::unavailable(why),
            Self::Limited(_) | Self::Early => Error::unavailable("GitHub's rate limit is in force"),
        }
    }
}

/// `None` for what has been deleted or moved, or never was.
pub(super) fn if_there<T>(outcome: Outcome<T>) -> Outcome<Option<T>> {
    match outcome {
        Err(Failure::Refused(status, _)) if matches!(status.as_u16(), 301 | 404 | 410) => Ok(None),
        outcome => outcome.map(Some),
    }
}

pub(super) async fn within<T>(
    until: Instant,
    work: impl Future<Output = Outcome<T>>,
) -> Outcome<T> {
    let slow = |_| Err(Failure::ForNow("GitHub is answering slowly".into()));
    timeout_at(until, work).await.unwrap_or_else(slow)
}
