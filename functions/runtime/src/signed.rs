//! A tracker's delivery, with its bytes as they were signed.

use std::marker::PhantomData;

use axum::{
    body::Bytes,
    extract::{FromRequest, Request},
    http::HeaderMap,
};
use leasehold_http::{ApiError, App, Describe, Operation, Result, extract::read_body};

pub trait Sender {
    /// The name and meaning of each that its webhook reads.
    const HEADERS: &[(&str, &str)];
}

pub struct Signed<S> {
    headers: HeaderMap,
    pub body: Bytes,
    sender: PhantomData<S>,
}

impl<S> Signed<S> {
    /// Empty if it is missing.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
    }
}

impl<S> FromRequest<App> for Signed<S> {
    type Rejection = ApiError;

    async fn from_request(request: Request, _: &App) -> Result<Self> {
        let headers = request.headers().clone();
        Ok(Self { headers, body: read_body(request).await?, sender: PhantomData })
    }
}

impl<S: Sender> Describe for Signed<S> {
    fn describe(operation: &mut Operation) {
        operation.body::<serde_json::Value>();
        S::HEADERS.iter().for_each(|(name, meaning)| operation.header(name, meaning));
    }
}
