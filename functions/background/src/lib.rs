//! The functions that the HTTP API does not reach: five queue consumers, the sweeper and the doorbell.

mod batch;
mod census;
mod delivery;

pub mod doorbell;
mod fan_out;
mod launches;
mod outgoing;
mod removals;
mod retention;
mod sweeper;
mod ticks;
mod timers;

use std::{str::FromStr, time::Duration};

use futures::future::join_all;
use lambda_runtime::{Error, LambdaEvent};
use leasehold_http::{App, Need};
use leasehold_store::keys::{self, Due};
use serde_json::{Value, json};
use tracing::{Instrument, field::Empty};

pub use batch::Message;
pub use census::look_at_every_machine;
pub use launches::nudge;
pub use sweeper::sweep;

/// EventBridge's schedules are no finer than this.
pub const SWEEP_INTERVAL: Duration = Duration::from_secs(60);
pub const BINARY: &str = "leasehold-background";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Background {
    /// Turns events from the bus into deliveries.
    FanOut,
    Deliver,
    /// Tells Linear what linked sessions do.
    Linear,
    /// Acts on GitHub's events, and reports there.
    GitHub,
    Timers,
    Sweeper,
    /// Serves the WebSocket API.
    Doorbell,
}

impl Background {
    pub const ALL: [Self; 7] = [
        Self::FanOut,
        Self::Deliver,
        Self::Linear,
        Self::GitHub,
        Self::Timers,
        Self::Sweeper,
        Self::Doorbell,
    ];

    /// The function's handler setting.
    pub fn name(self) -> &'static str {
        match self {
            Self::FanOut => "fan-out",
            Self::Deliver => "deliver",
            Self::Linear => "linear",
            Self::GitHub => "github",
            Self::Timers => "timers",
            Self::Sweeper => "sweeper",
            Self::Doorbell => "doorbell",
        }
    }

    /// The queue that feeds it, if one does.
    pub fn queue(self) -> Option<&'static str> {
        match self {
            Self::FanOut => Some("events"),
            Self::Deliver => Some("deliveries"),
            Self::Linear => Some("linear"),
            Self::GitHub => Some("github"),
            Self::Timers => Some("timers"),
            Self::Sweeper | Self::Doorbell => None,
        }
    }

    pub fn needs(self) -> Vec<Need> {
        use Need::*;
        match self {
            Self::FanOut => [Need::SESSIONS, &[QueueDeliveries, QueueLinear, QueueGitHub]].concat(),
            Self::Deliver => vec![Read, Write, Update, QueueDeliveries, Secret],
            Self::Linear => vec![Read, Write, QueueLinear, Secret],
            Self::GitHub => [Need::SESSIONS, &[QueueGitHub, Secret]].concat(),
            Self::Timers => [Need::SESSIONS, &[CloseLanes, DeleteObjects]].concat(),
            Self::Doorbell => vec![Read, Write, Meter, Ring],
            Self::Sweeper => {
                let queues = [QueueDeliveries, QueueLinear, QueueGitHub];
                [Need::SESSIONS, &queues, &[CloseLanes, DeleteObjects, ListRules]].concat()
            }
        }
    }

    pub async fn invoke(
        self,
        app: &App,
        event: LambdaEvent<Value>,
    ) -> std::result::Result<Value, Error> {
        let span = tracing::error_span!("invocation", requestId = event.context.request_id);
        if self == Self::Sweeper {
            // A little more than the interval, since a schedule fires anywhere in its minute.
            sweeper::sweep(app, SWEEP_INTERVAL + SWEEP_INTERVAL / 2).instrument(span).await?;
            return Ok(json!({}));
        }
        if self == Self::Doorbell {
            let event = serde_json::from_value(event.payload)?;
            return Ok(match doorbell::answer(app, &event).instrument(span).await {
                Ok(()) => json!({ "statusCode": 200 }),
                Err(problem) => {
                    json!({ "statusCode": problem.status.as_u16(), "body": problem.message })
                }
            });
        }
        let messages = batch::messages(serde_json::from_value(event.payload)?);
        Ok(json!(batch::response(self.consume(app, &messages, &event.context.request_id).await)))
    }

    /// Handles a batch's messages side by side, and returns the ids of those that failed.
    pub async fn consume(self, app: &App, messages: &[Message], request_id: &str) -> Vec<String> {
        let outcomes = messages.iter().map(|message| async move {
            let span = tracing::error_span!(
                "message",
                requestId = request_id,
                messageId = message.id,
                sessionId = Empty
            );
            let error = self.handle(app, &message.body).instrument(span.clone()).await.err()?;
            span.in_scope(|| tracing::warn!(%error, "a message failed and will come again"));
            Some(message.id.clone())
        });
        join_all(outcomes).await.into_iter().flatten().collect()
    }

    async fn handle(self, app: &App, body: &str) -> std::result::Result<(), Error> {
        match self {
            Self::FanOut => {
                fan_out::fan_out(app, &serde_json::from_str::<batch::BusEvent>(body)?.detail)
                    .await?
            }
            _ => match serde_json::from_str::<batch::TaskEvent>(body) {
                Ok(event) => {
                    if let Some((workspace, session)) = event.session() {
                        timers::attend(app, Due::Launch(keys::launch(workspace, session))).await?
                    }
                }
                Err(_) => timers::run_job(app, serde_json::from_str(body)?).await?,
            },
        }
        Ok(())
    }
}

impl FromStr for Background {
    type Err = String;

    fn from_str(name: &str) -> std::result::Result<Self, String> {
        let names = || Self::ALL.map(Self::name).join(", ");
        let found = Self::ALL.into_iter().find(|function| function.name() == name);
        found.ok_or_else(|| {
            format!("the handler setting (_HANDLER) is {name:?}; it must be one of {}", names())
        })
    }
}
