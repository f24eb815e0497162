//! What Leasehold's handlers share.
//!
//! A handler is a plain axum handler. Its extractors and its reply type also describe it, so the
//! OpenAPI document and the route manifest follow from the code that serves the route.

mod api;
pub mod aws;
pub mod credentials;
mod document;
mod error;
mod export;
pub mod extract;
mod gateway;
mod guards;
pub mod lambda;
mod openapi;
mod reply;
mod settings;
pub mod sse;
mod trace;

use std::{ops::Deref, sync::Arc};

use aws_types::SdkConfig;
use leasehold_auth::Authority;
use leasehold_domain::id::{WorkerId, WorkspaceId};
use leasehold_egress::Egress;
use leasehold_engine::Engine;
use leasehold_service::{bucket::Bucket, machines::Machines};
use leasehold_store::{Clock, Store};
use leasehold_trackers::Parts;

pub use api::{Api, Function, Need, Route};
pub use error::{ApiError, Problem, Result};
pub use export::{Export, ExportFrom};
pub use guards::{REPLY_BYTES, fits};
pub use openapi::{Access, Describe, Operation};
pub use reply::{Created, Either, NoContent, Reply};
pub use settings::Settings;

/// The parts of a running function, and the state of every router.
#[derive(Clone)]
pub struct App {
    engine: Arc<Engine>,
    pub auth: Arc<Authority>,
    pub bucket: Arc<Bucket>,
    pub egress: Arc<Egress>,
    /// Only the function that launches workers has them.
    pub machines: Option<Arc<dyn Machines>>,
    pub settings: Arc<Settings>,
    pub streams: sse::Mode,
}

impl App {
    pub fn new(
        settings: Settings,
        aws: SdkConfig,
        clock: Arc<dyn Clock>,
        streams: sse::Mode,
    ) -> Self {
        let store = Store::new(aws_sdk_dynamodb::Client::new(&aws), settings.table.clone(), clock);
        Self {
            auth: Arc::new(Authority::new(settings.auth.clone(), store.clone(), aws.clone())),
            engine: Arc::new(Engine::new(settings.engine.clone(), store, aws)),
            bucket: Arc::new(Bucket::new(settings.bucket.clone())),
            egress: Arc::new(Egress::new(settings.egress)),
            machines: None,
            settings: Arc::new(settings),
            streams,
        }
    }

    pub fn trackers(&self) -> Parts<'_> {
        let public_url = &self.settings.public_url;
        Parts { engine: self, auth: &self.auth, egress: &self.egress, public_url }
    }

    /// Where this worker connects to the doorbell, if the stack has one.
    pub fn doorbell_url(&self, workspace: WorkspaceId, worker: WorkerId) -> Option<String> {
        let url = &self.settings.engine.doorbell.as_ref()?.url;
        Some(format!("{url}?workspaceId={workspace}&workerId={worker}"))
    }
}

impl Deref for App {
    type Target = Engine;

    fn deref(&self) -> &Engine {
        &self.engine
    }
}
