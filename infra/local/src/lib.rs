//! The whole Leasehold stack in one process.
//!
//! The real handlers run through the real AWS SDK clients. What stands in for AWS is built from
//! the same manifest as the CDK stack: emulators, a gateway and event source mappings.

pub mod aws;
mod bootstrap;
mod bucket;
mod folder;
mod gateway;
mod issuer;
mod mappings;
mod processes;
mod sockets;

use std::{
    fs::File,
    net::{Ipv4Addr, SocketAddr},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use axum::Router;
use leasehold_auth::{AuthSettings, SecretSource};
use leasehold_background::{Background, Message, look_at_every_machine};
use leasehold_domain::{launch::Launchers, worker::DEFAULT_SILENCE_SECONDS};
use leasehold_egress::Policy;
use leasehold_engine::{DoorbellSettings, EngineSettings};
use leasehold_http::{App, Settings};
use leasehold_service::machines::Machines;
use leasehold_store::{Clock, SystemClock};
use tokio::{net::TcpListener, task::JoinSet};

use crate::processes::Processes;
pub use bootstrap::ADMIN;
pub use folder::DataFolder;
pub use issuer::Issuer;
pub use leasehold_client::Ready;
pub use leasehold_http::sse::Mode as StreamMode;
pub use processes::Commands;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "port {0} is already in use; stop what is using it, or choose another with --port (0 picks a free one)"
    )]
    PortInUse(u16),
    #[error("the data folder {} is in use by another `leasehold dev`; stop it, or choose another with --data", .0.display())]
    FolderInUse(PathBuf),
    #[error("{} holds no Leasehold data; run `leasehold dev` with this --data first", .0.display())]
    NoData(PathBuf),
    #[error("{what}: {cause}")]
    Failed { what: String, cause: String },
}

pub type Result<T> = std::result::Result<T, Error>;

fn failed<E: std::fmt::Display>(what: impl std::fmt::Display) -> impl FnOnce(E) -> Error {
    move |cause| Error::Failed { what: what.to_string(), cause: cause.to_string() }
}

tokio::task_local! {
    static FUNCTION: &'static str;
}

/// The function that the current task is running as, if any.
pub fn current_function() -> Option<&'static str> {
    FUNCTION.try_with(|name| *name).ok()
}

pub struct Options {
    /// 0 picks a free one.
    pub port: u16,
    pub data: PathBuf,
    pub aws: aws::Backend,
    pub streams: StreamMode,
    pub worker_silence_seconds: u32,
    pub routing_enabled: bool,
    pub rate_limit: Option<std::num::NonZeroU32>,
    pub retention: Option<Duration>,
    pub clock: Arc<dyn Clock>,
    /// Without it, the sweeper runs only when [`Stack::sweep`] is called.
    pub sweep_every: Option<Duration>,
    pub launchers: Launchers,
    pub provider: Provider,
}

/// What runs the launchers' workers.
pub enum Provider {
    Processes(Commands),
    Other(Arc<dyn Machines>),
}

impl Options {
    pub fn new(data: PathBuf) -> Self {
        Self {
            port: 0,
            data,
            aws: aws::Backend::Embedded { on_disk: true, intercept: None },
            streams: StreamMode::Live,
            worker_silence_seconds: DEFAULT_SILENCE_SECONDS,
            routing_enabled: false,
            rate_limit: None,
            retention: None,
            clock: Arc::new(SystemClock),
            sweep_every: Some(Duration::from_secs(1)),
            launchers: Launchers::default(),
            provider: Provider::Processes(Commands::new()),
        }
    }
}

/// A running stack. It stops when it is dropped.
pub struct Stack {
    pub ready: Ready,
    pub issuer: Issuer,
    pub connections: aws::Connections,
    app: App,
    processes: Option<Processes>,
    _tasks: JoinSet<()>,
    _lock: File,
}

impl Stack {
    pub async fn start(options: Options) -> Result<Self> {
        let lock = DataFolder::new(&options.data).lock()?;
        let listener = listen(options.port).await?;
        let url = format!("http://{}", listener.local_addr().map_err(failed("could not listen"))?);
        Self::assemble(options, lock, url, |router| gateway::serve(listener, router)).await
    }

    /// Opens no port. `serve` is to answer at `url` with the gateway's routes.
    pub async fn behind<F>(
        options: Options,
        url: String,
        serve: impl FnOnce(Router) -> F,
    ) -> Result<Self>
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let lock = DataFolder::new(&options.data).lock()?;
        Self::assemble(options, lock, url, serve).await
    }

    async fn assemble<F>(
        options: Options,
        lock: File,
        url: String,
        serve: impl FnOnce(Router) -> F,
    ) -> Result<Self>
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let folder = DataFolder::new(options.data);
        let secret = folder.secret_or_new()?;
        let issuer = Issuer::new(&secret)?;

        let mut tasks = JoinSet::new();
        // Nothing outside this process can put a rule on the embedded bus.
        let publishes_unheard =
            !matches!(options.aws, aws::Backend::Embedded { intercept: None, .. });
        let aws::Started { config, resources, connections, connector } =
            aws::start(options.aws, &folder, &secret, &mut tasks).await?;
        let (bucket, objects) = bucket::open(&folder, &secret, &url)?;
        let settings = Settings {
            public_url: url.clone(),
            table: resources.name.clone(),
            bucket: Some(bucket),
            engine: EngineSettings {
                bus: resources.name.clone(),
                publishes_unheard,
                has_launchers: !options.launchers.is_empty(),
                timers_queue_url: resources.queue_url("timers"),
                deliveries_queue_url: resources.queue_url("deliveries"),
                linear_queue_url: resources.queue_url("linear"),
                github_queue_url: resources.queue_url("github"),
                lane_queue_url_prefix: resources.queue_url("lane-"),
                doorbell: Some(DoorbellSettings {
                    url: url.replacen("http", "ws", 1) + sockets::PATH,
                    http: Some(connector),
                }),
                worker_silence_seconds: options.worker_silence_seconds,
                metrics_stack: None,
            },
            auth: AuthSettings {
                secret: SecretSource::Value(secret),
                oidc: Issuer::settings(&url),
                rate_limit: options.rate_limit,
            },
            routing_enabled: options.routing_enabled,
            retention: options.retention,
            egress: Policy::PublicOrLoopback,
            launchers: options.launchers,
        };
        let mut app = App::new(settings, config.clone(), options.clock, options.streams);
        let mut processes = None;
        app.machines = Some(match options.provider {
            Provider::Processes(commands) => {
                Arc::new(processes.insert(Processes::new(app.clone(), commands)).clone())
            }
            Provider::Other(machines) => machines,
        });
        let unbuffered = objects.merge(sockets::router(app.clone(), connections.clone()));
        tasks.spawn(serve(gateway::router(app.clone(), issuer.jwks(), unbuffered)));
        mappings::start(&mut tasks, &app, &config, &resources, options.sweep_every);

        look_at_every_machine(&app).await.map_err(failed("could not read the launchers"))?;
        let ready = bootstrap::run(&app, &folder, &issuer, url).await?;
        Ok(Self { ready, issuer, connections, app, processes, _tasks: tasks, _lock: lock })
    }

    pub async fn sweep(&self) -> leasehold_domain::Result<()> {
        mappings::sweep(&self.app).await
    }

    /// Hands the timers function a message, as a rule on AWS's own bus would.
    pub async fn tell_timers(&self, body: String) {
        let timers = Background::Timers;
        let messages = [Message { id: String::new(), body }];
        FUNCTION.scope(timers.name(), timers.consume(&self.app, &messages, "local")).await;
    }

    /// Returns once the launched workers have handed their sessions back and gone.
    pub async fn stop_workers(&self) {
        if let Some(processes) = &self.processes {
            processes.close().await;
        }
    }
}

async fn listen(port: u16) -> Result<TcpListener> {
    TcpListener::bind(SocketAddr::from((Ipv4Addr::LOCALHOST, port))).await.map_err(|cause| {
        match cause.kind() {
            std::io::ErrorKind::AddrInUse => Error::PortInUse(port),
            _ => failed(format!("could not listen on port {port}"))(cause),
        }
    })
}
