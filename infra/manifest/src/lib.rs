//! Everything that a Leasehold stack consists of, gathered from the code that runs in it.
//!
//! The local stack uses this crate directly. The CDK stack reads its JSON form,
//! `infra/cdk/manifest.json`, which a test keeps in step.

mod permissions;

use leasehold_background::{Background, SWEEP_INTERVAL};
use leasehold_engine::{EVENT_SOURCE, OUTBOX_RESOURCE};
use leasehold_http::Api;
use leasehold_store::schema;
use serde::Serialize;

pub use permissions::Permission;

/// The gateway gives up at 30 s.
const API_TIMEOUT_SECONDS: u32 = 29;
const BACKGROUND_TIMEOUT_SECONDS: u32 = 60;

pub fn apis() -> Vec<Api> {
    vec![
        leasehold_agents_api::api(),
        leasehold_durable_api::api(),
        leasehold_work_api::api(),
        leasehold_runtime_api::api(),
        leasehold_config_api::api(),
    ]
}

/// All that is behind the gateway: the APIs and the dashboard.
pub fn served() -> Vec<Api> {
    apis().into_iter().chain([leasehold_dashboard::api()]).collect()
}

#[derive(Debug, Serialize)]
pub struct Manifest {
    pub table: Table,
    pub queues: Vec<Queue>,
    pub rules: Vec<Rule>,
    pub functions: Vec<Function>,
}

/// All keys are strings, and all indexes project keys only.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Table {
    pub partition_key: &'static str,
    pub sort_key: &'static str,
    pub ttl_attribute: &'static str,
    pub indexes: Vec<Index>,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Index {
    pub name: &'static str,
    pub partition_key: &'static str,
    pub sort_key: &'static str,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Queue {
    pub name: &'static str,
    pub consumer: &'static str,
    pub batch_size: u8,
    pub max_receive_count: u8,
}

#[derive(Debug, Serialize)]
pub struct Rule {
    pub name: &'static str,
    pub pattern: serde_json::Value,
    pub queue: &'static str,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Function {
    /// Also its handler setting.
    pub name: &'static str,
    pub binary: &'static str,
    pub timeout_seconds: u32,
    /// Whether its requests may wait, so that its concurrency must be capped.
    pub waits: bool,
    pub schedule_seconds: Option<u64>,
    /// Whether it serves the WebSocket API.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub sockets: bool,
    pub permissions: Vec<Permission>,
    /// Each is a method and a path, as API Gateway writes a route key.
    pub routes: Vec<String>,
    /// One request that it serves, for its sample event.
    pub sample: Option<String>,
}

pub fn manifest() -> Manifest {
    let apis = served();
    let served =
        apis.iter().flat_map(|api| api.functions.iter().map(move |function| (api, function)));
    let served = served.map(|(api, function)| Function {
        name: function.name,
        binary: api.binary,
        timeout_seconds: API_TIMEOUT_SECONDS,
        waits: function.waits,
        schedule_seconds: None,
        sockets: false,
        permissions: permissions::of(&function.needs),
        routes: gateway_routes(function),
        sample: function.routes.first().map(route_key),
    });
    let background = Background::ALL.map(|function| Function {
        name: function.name(),
        binary: leasehold_background::BINARY,
        timeout_seconds: BACKGROUND_TIMEOUT_SECONDS,
        waits: false,
        schedule_seconds: (function == Background::Sweeper).then_some(SWEEP_INTERVAL.as_secs()),
        sockets: function == Background::Doorbell,
        permissions: permissions::of(&function.needs()),
        routes: Vec::new(),
        sample: None,
    });
    let queue = |function: Background| {
        Some(Queue {
            name: function.queue()?,
            consumer: function.name(),
            batch_size: 10,
            max_receive_count: 5,
        })
    };
    let index = |index: schema::Index| Index {
        name: index.name,
        partition_key: index.partition,
        sort_key: index.sort,
    };
    Manifest {
        table: Table {
            partition_key: schema::PARTITION,
            sort_key: schema::SORT,
            ttl_attribute: schema::TTL,
            indexes: schema::INDEXES.map(index).into(),
        },
        queues: Background::ALL.into_iter().filter_map(queue).collect(),
        rules: vec![Rule {
            name: "fan-out",
            pattern: serde_json::json!({ "source": [EVENT_SOURCE], "resources": [OUTBOX_RESOURCE] }),
            queue: "events",
        }],
        functions: served.chain(background).collect(),
    }
}

fn route_key(route: &leasehold_http::Route) -> String {
    format!("{} {}", route.method, route.path)
}

/// The gateway creates routes slowly and allows 300, so a function has as few as will do: one for
/// each prefix that it catches, and one for each other path.
fn gateway_routes(function: &leasehold_http::Function) -> Vec<String> {
    let is_caught =
        |path: &str| function.catches.iter().any(|prefix| path.starts_with(&format!("{prefix}/")));
    let mut keys = Vec::new();
    for route in function.routes.iter().filter(|route| !is_caught(&route.path)) {
        let methods = function.routes.iter().filter(|other| other.path == route.path).count();
        let key = if methods > 1 { format!("ANY {}", route.path) } else { route_key(route) };
        if !keys.contains(&key) {
            keys.push(key);
        }
    }
    keys.extend(function.catches.iter().map(|prefix| format!("ANY {prefix}/{{proxy+}}")));
    keys
}
