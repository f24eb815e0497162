//! JSON bodies, as people and their tools really send them.

use axum::{
    extract::{FromRequest, Request},
    http::header::{CONTENT_ENCODING, CONTENT_LENGTH},
};
use bytes::Bytes;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use leasehold_domain::{
    Error,
    limits::{self, Invalid, REQUEST_BYTES},
};
use leasehold_store::Idempotency;
use serde::{Deserialize, Deserializer, de::DeserializeOwned};
use serde_json::{Value, json};
use serde_path_to_error::Segment;
use utoipa::ToSchema;

use super::{Unread, explain::explain};
use crate::{ApiError, App, Describe, Operation, Result};

/// A JSON object. The content type is ignored, and a missing body is `{}`.
pub struct Json<T>(pub T);

/// A JSON body, with the request's `Idempotency-Key` if it has one.
pub struct Keyed<T>(pub T, pub Option<Idempotency>);

impl<T: DeserializeOwned + ToSchema> FromRequest<App> for Json<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, _: &App) -> Result<Self> {
        let unread = request.extensions().get().cloned();
        Ok(Self(parse_described(&decode(&read_body(request).await?)?, unread)?))
    }
}

impl<T: DeserializeOwned + ToSchema> FromRequest<App> for Keyed<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, _: &App) -> Result<Self> {
        let route = format!("{} {}", request.method(), request.uri().path());
        let key = request
            .headers()
            .get("idempotency-key")
            .map(|key| String::from_utf8_lossy(key.as_bytes()).into_owned());
        limits::optional_name("Idempotency-Key", key.as_ref())?;
        let unread = request.extensions().get().cloned();
        let bytes = read_body(request).await?;
        let text = decode(&bytes)?;
        let key = key.map(|key| -> Result<_> {
            // A client that retries may write the same body with other spacing or order.
            let mut canonical: Value = parse(&text)?;
            canonical.sort_all_objects();
            unify_fractions(&mut canonical);
            Ok(Idempotency::new(&route, &key, &canonical.to_string()))
        });
        Ok(Self(parse_described(&text, unread)?, key.transpose()?))
    }
}

impl<T: ToSchema> Describe for Json<T> {
    fn describe(operation: &mut Operation) {
        operation.body::<T>();
    }
}

impl<T: ToSchema> Describe for Keyed<T> {
    fn describe(operation: &mut Operation) {
        operation.body::<T>();
        operation
            .header("Idempotency-Key", "The same key and body give the first result for 24 hours.");
    }
}

pub async fn read_body(request: Request) -> Result<Bytes> {
    let (parts, body) = request.into_parts();
    let header = |name| parts.headers.get(name).and_then(|value| value.to_str().ok());
    if let Some(declared) = header(CONTENT_LENGTH).and_then(|length| length.parse().ok()) {
        limits::size("the request body", declared, REQUEST_BYTES)?;
    }
    if header(CONTENT_ENCODING).is_some_and(|encoding| !encoding.eq_ignore_ascii_case("identity")) {
        return Err(Error::invalid(
            "Content-Encoding is not supported; send the body uncompressed",
        )
        .into());
    }
    match Limited::new(body, REQUEST_BYTES).collect().await {
        Ok(body) => Ok(body.to_bytes()),
        Err(cause) if cause.is::<LengthLimitError>() => Err(Invalid::TooLarge(format!(
            "the request body is over the limit of {REQUEST_BYTES} bytes"
        ))
        .into()),
        Err(cause) => {
            Err(Error::invalid(format!("the request body could not be read: {cause}")).into())
        }
    }
}

fn decode(bytes: &[u8]) -> Result<std::borrow::Cow<'_, str>> {
    Ok(leasehold_domain::text::decode(bytes)
        .map_err(|cause| Error::invalid(format!("the request body {cause}")))?)
}

/// So many of one body's whole numbers may be written as `2.0`. Each costs a new reading.
const MOST_MENDED: usize = 16;

pub fn parse<T: DeserializeOwned>(text: &str) -> Result<T> {
    parse_with(text, || Value::Null)
}

fn parse_described<T: DeserializeOwned + ToSchema>(
    text: &str,
    unread: Option<Unread>,
) -> Result<T> {
    let value = parse_with(text, || json!(T::schema()))?;
    if let Some(unread) = unread {
        unread.compare_body::<T>(&parse(text)?);
    }
    Ok(value)
}

fn parse_with<T: DeserializeOwned>(text: &str, schema: fn() -> Value) -> Result<T> {
    let text = if text.trim().is_empty() { "{}" } else { text };
    // serde would read an array into a struct by position.
    if !text.trim_start().starts_with('{') {
        return Err(Error::invalid("the request body must be a JSON object").into());
    }
    limits::json_request(text)?;
    let not_json = |cause: &serde_json::Error| {
        Error::invalid(format!("the request body is not valid JSON: {cause}"))
    };
    let mut text = std::borrow::Cow::from(text);
    let mut mended = 0;
    loop {
        let mut reader = serde_json::Deserializer::from_str(&text);
        let error = match serde_path_to_error::deserialize(&mut reader) {
            Ok(value) => {
                return Ok(reader.end().map(|()| value).map_err(|cause| not_json(&cause))?);
            }
            Err(error) if !error.inner().is_data() => return Err(not_json(error.inner()).into()),
            Err(error) => error,
        };
        let whole = with_whole_number(&text, error.path()).filter(|_| mended < MOST_MENDED);
        text = whole.ok_or_else(|| explain(&error, &schema()))?.into();
        mended += 1;
    }
}

/// The text with the number at `path` written as a whole one, if it is one like `2.0`.
fn with_whole_number(text: &str, path: &serde_path_to_error::Path) -> Option<String> {
    let mut body: Value = serde_json::from_str(text).ok()?;
    let place = path.iter().try_fold(&mut body, |value, step| match step {
        Segment::Seq { index } => value.get_mut(index),
        Segment::Map { key } => value.get_mut(key),
        _ => None,
    })?;
    let number = place.as_f64().filter(|_| place.is_f64())?;
    *place = (number.fract() == 0.0 && number.abs() < 1e15).then_some(number as i64)?.into();
    Some(body.to_string())
}

/// `1.50` and `1.5` are the same request.
fn unify_fractions(value: &mut Value) {
    match value {
        Value::Number(number) if number.is_f64() => *value = number.as_f64().into(),
        Value::Array(items) => items.iter_mut().for_each(unify_fractions),
        Value::Object(fields) => fields.values_mut().for_each(unify_fractions),
        _ => {}
    }
}

/// For a patch's `Option<Option<T>>`: absent leaves the field alone, and `null` clears it.
pub fn nullable<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    from: D,
) -> std::result::Result<Option<Option<T>>, D::Error> {
    Option::deserialize(from).map(Some)
}

/// Applies a patch's field, if it was given.
pub fn set<T: Clone>(field: &mut T, patch: &Option<T>) {
    if let Some(value) = patch {
        field.clone_from(value);
    }
}
