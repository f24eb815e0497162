//! Carries the SDK's requests to the emulators with no socket, so nothing else can reach them.

use std::{fmt, path::Path, sync::Arc, time::Duration};

use aws_smithy_runtime_api::client::{
    http::{
        HttpConnector, HttpConnectorFuture, SharedHttpClient, SharedHttpConnector, http_client_fn,
    },
    orchestrator::{HttpRequest, HttpResponse},
    result::ConnectorError,
};
use aws_smithy_types::body::SdkBody;
use bytes::Bytes;
use futures::future::BoxFuture;

use super::{
    connections::{self, Connections},
    dynamodb::DynamoDb,
    messaging::Messaging,
};
use crate::Result;

/// A request in the JSON protocol that all of these services speak.
#[derive(Debug, Clone)]
pub struct Call {
    /// The `X-Amz-Target` header, such as `AmazonSQS.SendMessage`.
    pub target: String,
    pub body: Bytes,
}

impl Call {
    pub fn operation(&self) -> &str {
        self.target.rsplit('.').next().unwrap_or_default()
    }
}

pub type Answer = http::Response<Bytes>;

/// The connection broke, before or after the call took effect.
#[derive(Debug, thiserror::Error)]
#[error("the connection was lost")]
pub struct Lost;

/// Lets a test watch or disturb the calls.
pub trait Intercept: Send + Sync {
    fn call<'a>(
        &'a self,
        call: Call,
        aws: &'a Embedded,
    ) -> BoxFuture<'a, std::result::Result<Answer, Lost>>;
}

/// DynamoDB, SQS, EventBridge and the gateway's connections.
#[derive(Clone)]
pub struct Embedded {
    dynamodb: DynamoDb,
    messaging: Messaging,
    pub connections: Connections,
}

impl Embedded {
    /// The table is kept in `file`, or else in memory. Queues are always in memory.
    pub fn new(file: Option<&Path>) -> Result<Self> {
        Ok(Self {
            dynamodb: DynamoDb::open(file)?,
            messaging: Messaging::new(),
            connections: Connections::default(),
        })
    }

    pub async fn call(&self, call: Call) -> Answer {
        match call.target.split('.').next() {
            Some("DynamoDB_20120810") => self.dynamodb.call(&call).await,
            Some("AmazonSQS") => self.messaging.sqs(call).await,
            Some(connections::SERVICE) => self.connections.call(&call),
            _ => self.messaging.events(call).await,
        }
    }

    pub(super) async fn remove_expired_items(self) {
        loop {
            tokio::time::sleep(Duration::from_hours(1)).await;
            self.dynamodb.remove_expired_items().await;
        }
    }
}

#[derive(Clone)]
struct Connector(Embedded, Option<Arc<dyn Intercept>>);

impl fmt::Debug for Connector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Embedded")
    }
}

impl HttpConnector for Connector {
    fn call(&self, request: HttpRequest) -> HttpConnectorFuture {
        let Self(embedded, intercept) = self.clone();
        let call = connections::as_call(&request).unwrap_or_else(|| Call {
            target: request.headers().get("x-amz-target").unwrap_or_default().into(),
            body: Bytes::copy_from_slice(request.body().bytes().unwrap_or_default()),
        });
        HttpConnectorFuture::new(async move {
            let answer = match intercept {
                Some(intercept) => intercept
                    .call(call, &embedded)
                    .await
                    .map_err(|lost| ConnectorError::io(lost.into()))?,
                None => embedded.call(call).await,
            };
            HttpResponse::try_from(answer.map(SdkBody::from))
                .map_err(|cause| ConnectorError::other(cause.into(), None))
        })
    }
}

pub(super) fn client(
    embedded: Embedded,
    intercept: Option<Arc<dyn Intercept>>,
) -> SharedHttpClient {
    let connector = SharedHttpConnector::new(Connector(embedded, intercept));
    http_client_fn(move |_, _| connector.clone())
}
