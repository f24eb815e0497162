//! What stands in for AWS: emulators in this process, or one outside it.

mod connections;
mod connector;
mod database_thread;
mod dynamodb;
mod messaging;
mod provision;

use std::sync::Arc;

use aws_sdk_dynamodb::config::Credentials;
pub use connections::{Connections, Posted};
pub use connector::{Answer, Call, Embedded, Intercept, Lost};
use leasehold_domain::id::Digest;
use leasehold_http::aws::{self, SdkConfig};
pub use provision::{Resources, provision};
use tokio::task::JoinSet;

use crate::{DataFolder, Result, failed};

pub const REGION: &str = "us-east-1";

pub enum Backend {
    Embedded {
        on_disk: bool,
        /// Sits between the SDK clients and the emulators.
        intercept: Option<Arc<dyn Intercept>>,
    },
    /// An emulator at this URL. It is only ever sent dummy credentials.
    Endpoint(String),
}

/// The SDK's configuration for a backend in this process.
pub fn embedded_config(embedded: Embedded, intercept: Option<Arc<dyn Intercept>>) -> SdkConfig {
    // The connector never opens a socket, so this address is not used.
    config("http://127.0.0.1:1".into(), connector::client(embedded, intercept))
}

fn config(endpoint: String, http: aws_sdk_dynamodb::config::SharedHttpClient) -> SdkConfig {
    aws::config(
        REGION.into(),
        Credentials::new("local", "local", None, None, "dummy"),
        Some(endpoint),
        http,
    )
}

pub(crate) struct Started {
    pub config: SdkConfig,
    pub resources: Resources,
    /// The doorbell is this process's, whatever the backend. This client reaches its connections.
    pub connections: Connections,
    pub connector: aws_sdk_dynamodb::config::SharedHttpClient,
}

pub(crate) async fn start(
    backend: Backend,
    folder: &DataFolder,
    secret: &str,
    tasks: &mut JoinSet<()>,
) -> Result<Started> {
    let (config, name, embedded, intercept) = match backend {
        Backend::Embedded { on_disk, intercept } => {
            let embedded = Embedded::new(on_disk.then(|| folder.table()).as_deref())?;
            tasks.spawn(embedded.clone().remove_expired_items());
            let config = embedded_config(embedded.clone(), intercept.clone());
            (config, "leasehold".to_owned(), embedded, intercept)
        }
        Backend::Endpoint(url) => {
            leasehold_domain::limits::web_url("--aws-endpoint", &url)
                .map_err(failed("cannot start"))?;
            // Each data folder has resources of its own in a shared emulator.
            let name = format!("leasehold-{}", &Digest::derive(&["name", secret]).hex()[..8]);
            let http = aws::https_client().map_err(failed("cannot make an HTTP client"))?;
            (config(url, http), name, Embedded::new(None)?, None)
        }
    };
    let resources = provision(&config, name).await?;
    let connections = embedded.connections.clone();
    Ok(Started {
        config,
        resources,
        connections,
        connector: connector::client(embedded, intercept),
    })
}
