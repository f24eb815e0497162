//! All that can change a session, and nothing else. Start at `transact`.
//!
//! A file calls only those in the rows below its own.
//!
//! | Files | Job |
//! |---|---|
//! | `polling`, `lanes`, `watching`, `purge` | Taking work, reading what is up to date, deleting |
//! | `transact` | The way in |
//! | `gates`, `family` | What one session's change means for others |
//! | `commit` | Load, decide, commit, retry and announce |
//! | `load`, `create`, `listeners`, `tasks`, `spending`, `shares` | The parts of that |
//! | `resolve`, `views` | A session with its texts and its configuration |
//! | `plan`, `harnesses`, `log`, `liveness`, `credentials`, `bus`, `queues`, `doorbell`, `metrics` | What those stand on |

mod bus;
mod commit;
mod create;
mod credentials;
mod doorbell;
mod family;
mod gates;
mod harnesses;
mod lanes;
mod listeners;
mod liveness;
mod load;
mod log;
mod metrics;
mod plan;
mod polling;
mod purge;
mod queues;
mod resolve;
mod shares;
mod spending;
mod tasks;
mod transact;
mod views;
mod watching;

use aws_smithy_types::error::display::DisplayErrorContext;
use std::{sync::OnceLock, time::Duration};

use aws_smithy_types::{retry::RetryConfig, timeout::TimeoutConfig};
use aws_types::SdkConfig;
use leasehold_domain::{Error, id::SessionId, time::Timestamp};
use leasehold_store::{Cache, Store};

pub use bus::{EVENT_SOURCE, Envelope, OUTBOX_RESOURCE};
pub use credentials::credential_for;
pub use doorbell::DoorbellSettings;
pub use harnesses::{harness, lineage};
pub use lanes::Taker;
pub use log::{EventPage, EventQuery};
pub use metrics::Metric;
pub use plan::{Applied, Draft, Guard, Plan};
pub use queues::{Job, TIMER_HORIZON};
pub use resolve::{lineage_of, resolve};
pub use transact::Held;
pub use views::SessionView;

const LONG_POLL_TIMEOUT: Duration = Duration::from_secs(23);

#[derive(Debug, Clone)]
pub struct EngineSettings {
    pub bus: String,
    /// Whether an event goes to the bus even if nothing is known to listen. A new rule then gets
    /// events at once, and not only when the sweeper has found it.
    pub publishes_unheard: bool,
    /// Launchers hear of each change of status through the outbox.
    pub has_launchers: bool,
    pub timers_queue_url: String,
    pub deliveries_queue_url: String,
    pub linear_queue_url: String,
    pub github_queue_url: String,
    /// A lane's queue is at this URL followed by 32 hex digits.
    pub lane_queue_url_prefix: String,
    /// Without it, workers wait in long polls.
    pub doorbell: Option<DoorbellSettings>,
    pub worker_silence_seconds: u32,
    /// The `Stack` dimension of the CloudWatch metrics. Without it none are written.
    pub metrics_stack: Option<String>,
}

pub struct Engine {
    pub settings: EngineSettings,
    store: Store,
    aws: SdkConfig,
    sqs: OnceLock<aws_sdk_sqs::Client>,
    patient_sqs: OnceLock<aws_sdk_sqs::Client>,
    bus: OnceLock<aws_sdk_eventbridge::Client>,
    gateway: OnceLock<aws_sdk_apigatewaymanagement::Client>,
    bus_is_quiet: Cache<(), bool>,
    lanes: lanes::LaneMemory,
    /// Sessions that this process has just changed, so that its own streams need not wait.
    changes: tokio::sync::broadcast::Sender<SessionId>,
}

impl Engine {
    /// Each client is built when it is first used, which keeps a cold start short.
    pub fn new(settings: EngineSettings, store: Store, aws: SdkConfig) -> Self {
        let (sqs, patient_sqs, bus, gateway, bus_is_quiet, lanes) = Default::default();
        let changes = tokio::sync::broadcast::Sender::new(256);
        Self { settings, store, aws, sqs, patient_sqs, bus, gateway, bus_is_quiet, lanes, changes }
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    pub fn now(&self) -> Timestamp {
        self.store.now()
    }

    pub fn changes(&self) -> tokio::sync::broadcast::Receiver<SessionId> {
        self.changes.subscribe()
    }

    fn sqs(&self) -> &aws_sdk_sqs::Client {
        self.sqs.get_or_init(|| aws_sdk_sqs::Client::new(&self.aws))
    }

    /// For long polls, which must not be retried past the caller's wait.
    fn patient_sqs(&self) -> &aws_sdk_sqs::Client {
        self.patient_sqs.get_or_init(|| {
            let patience = TimeoutConfig::builder().operation_attempt_timeout(LONG_POLL_TIMEOUT);
            let config = aws_sdk_sqs::config::Builder::from(&self.aws)
                .timeout_config(patience.build())
                .retry_config(RetryConfig::disabled());
            aws_sdk_sqs::Client::from_conf(config.build())
        })
    }

    fn bus(&self) -> &aws_sdk_eventbridge::Client {
        self.bus.get_or_init(|| aws_sdk_eventbridge::Client::new(&self.aws))
    }
}

pub(crate) fn unavailable(error: impl std::error::Error) -> Error {
    Error::unavailable(DisplayErrorContext(error))
}
