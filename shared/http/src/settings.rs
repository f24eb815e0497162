//! What a deployment tells its functions. `docs/stack.md` lists the variables.

use std::{num::NonZeroU32, str::FromStr, time::Duration};

use jsonwebtoken::Algorithm;
use leasehold_auth::{AuthSettings, OidcSettings, SecretSource};
use leasehold_domain::{launch::Launchers, worker::DEFAULT_SILENCE_SECONDS};
use leasehold_egress::Policy;
use leasehold_engine::{DoorbellSettings, EngineSettings};
use leasehold_service::bucket::BucketSettings;

#[derive(Debug, Clone)]
pub struct Settings {
    /// Where people reach the stack, with no slash at the end.
    pub public_url: String,
    pub table: String,
    /// Without it, no checkpoint or diff can be stored.
    pub bucket: Option<BucketSettings>,
    pub engine: EngineSettings,
    pub auth: AuthSettings,
    pub routing_enabled: bool,
    /// How long a finished session is kept. Without it, for ever.
    pub retention: Option<Duration>,
    pub egress: Policy,
    pub launchers: Launchers,
}

impl Settings {
    pub fn from_env() -> std::result::Result<Self, String> {
        let algorithms = optional("LEASEHOLD_OIDC_ALGORITHMS").unwrap_or("RS256".into());
        let launchers: Launchers =
            serde_json::from_str(&optional("LEASEHOLD_LAUNCHERS").unwrap_or("{}".into()))
                .map_err(|cause| format!("LEASEHOLD_LAUNCHERS: {cause}"))?;
        Ok(Self {
            public_url: optional("LEASEHOLD_PUBLIC_URL")
                .unwrap_or_default()
                .trim_end_matches('/')
                .into(),
            table: required("LEASEHOLD_TABLE")?,
            bucket: optional("LEASEHOLD_BUCKET").as_deref().map(bucket).transpose()?,
            engine: EngineSettings {
                bus: required("LEASEHOLD_BUS")?,
                publishes_unheard: parsed("LEASEHOLD_PUBLISH_UNHEARD_EVENTS")?.unwrap_or(true),
                has_launchers: !launchers.is_empty(),
                timers_queue_url: required("LEASEHOLD_TIMERS_QUEUE_URL")?,
                deliveries_queue_url: required("LEASEHOLD_DELIVERIES_QUEUE_URL")?,
                linear_queue_url: required("LEASEHOLD_LINEAR_QUEUE_URL")?,
                github_queue_url: required("LEASEHOLD_GITHUB_QUEUE_URL")?,
                lane_queue_url_prefix: required("LEASEHOLD_LANE_QUEUE_URL_PREFIX")?,
                doorbell: optional("LEASEHOLD_DOORBELL_URL")
                    .map(|url| DoorbellSettings { url, http: None }),
                worker_silence_seconds: parsed("LEASEHOLD_WORKER_SILENCE_SECONDS")?
                    .unwrap_or(DEFAULT_SILENCE_SECONDS),
                metrics_stack: optional("LEASEHOLD_METRICS_STACK"),
            },
            auth: AuthSettings {
                secret: SecretSource::SecretsManager(required("LEASEHOLD_SECRET_ARN")?),
                oidc: OidcSettings {
                    issuer: required("LEASEHOLD_OIDC_ISSUER")?,
                    audiences: list(&required("LEASEHOLD_OIDC_AUDIENCES")?)
                        .map(Into::into)
                        .collect(),
                    algorithms: list(&algorithms)
                        .map(public_key_algorithm)
                        .collect::<std::result::Result<_, _>>()?,
                    jwks_url: optional("LEASEHOLD_OIDC_JWKS_URL"),
                    client_id: optional("LEASEHOLD_OIDC_CLIENT_ID"),
                },
                rate_limit: parsed("LEASEHOLD_RATE_LIMIT")?.and_then(NonZeroU32::new),
            },
            routing_enabled: optional("ROUTING_SELECTOR_ENABLED")
                .is_some_and(|value| value == "true"),
            retention: parsed::<u32>("LEASEHOLD_RETENTION_DAYS")?
                .filter(|days| *days > 0)
                .map(|days| Duration::from_hours(24) * days),
            launchers,
            // Loopback is reachable only where AWS itself is an emulator.
            egress: optional("AWS_ENDPOINT_URL")
                .map_or(Policy::Public, |_| Policy::PublicOrLoopback),
        })
    }
}

/// `host` is the bucket's regional domain name. An emulator takes the bucket's name in the path.
fn bucket(host: &str) -> std::result::Result<BucketSettings, String> {
    let name = host.split(".s3.").next().unwrap_or(host);
    let emulated = |url: String| format!("{}/{name}", url.trim_end_matches('/'));
    Ok(BucketSettings {
        url: optional("AWS_ENDPOINT_URL").map_or_else(|| format!("https://{host}"), emulated),
        region: required("AWS_REGION")?,
        credentials: crate::aws::credentials_from_env()?,
    })
}

fn public_key_algorithm(name: &str) -> std::result::Result<Algorithm, String> {
    // With a shared-secret algorithm, anyone who had the public keys could sign.
    let algorithm = name.parse().ok().filter(|_| !name.starts_with("HS"));
    algorithm
        .ok_or_else(|| format!("LEASEHOLD_OIDC_ALGORITHMS: {name} is not a public-key algorithm"))
}

fn list(text: &str) -> impl Iterator<Item = &str> {
    text.split(',').map(str::trim).filter(|part| !part.is_empty())
}

pub fn optional(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

pub fn required(name: &str) -> std::result::Result<String, String> {
    optional(name).ok_or_else(|| format!("{name} is not set"))
}

fn parsed<T: FromStr<Err: std::fmt::Display>>(
    name: &str,
) -> std::result::Result<Option<T>, String> {
    optional(name)
        .map(|value| value.parse().map_err(|cause| format!("{name}: {cause}")))
        .transpose()
}
