//! Values to attributes and back.
//!
//! A value is one JSON attribute, so callers' data never meets DynamoDB's limits on nesting and
//! numbers. A long one is deflated, since writes are paid for by the kilobyte.

use std::{
    borrow::Cow,
    collections::HashMap,
    io::{Read, Write},
};

use aws_sdk_dynamodb::{primitives::Blob, types::AttributeValue};
use flate2::{Compression, read::DeflateDecoder, write::DeflateEncoder};
use leasehold_domain::limits::BODY_BYTES;
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;

use crate::{
    Error,
    lenient::Lenient,
    schema::{DATA, FORMAT_VERSION},
};

pub(crate) type Item = HashMap<String, AttributeValue>;

/// With its keys and index entries, a longer value would take a second write unit.
const DEFLATE_ABOVE: usize = 700;

/// Whatever `old` has that this release does not know is kept. Format 1 has nothing of the kind.
pub(crate) fn encode<T: Serialize + DeserializeOwned>(
    value: &T,
    old: Option<&Item>,
) -> Result<Item, Error> {
    let json = match old.filter(|old| number(old, FORMAT_VERSION).is_ok_and(|format| format > 1)) {
        None => serde_json::to_string(value),
        Some(old) => {
            let mut new = serde_json::to_value(value).map_err(corrupt)?;
            let known = serde_json::to_value(decode::<T>(old)?).map_err(corrupt)?;
            let old = decode(old)?;
            keep_unknown(&mut new, &old, &known);
            // A field under its other name looks unknown, and cannot be read if it is there twice.
            match old == known || T::deserialize(Lenient(&new)).is_ok() {
                true => serde_json::to_string(&new),
                false => serde_json::to_string(value),
            }
        }
    };
    let json = json.map_err(corrupt)?;
    let data = if json.len() > DEFLATE_ABOVE {
        let mut deflater = DeflateEncoder::new(Vec::new(), Compression::fast());
        deflater.write_all(json.as_bytes()).map_err(corrupt)?;
        AttributeValue::B(Blob::new(deflater.finish().map_err(corrupt)?))
    } else {
        AttributeValue::S(json)
    };
    Ok(Item::from([(DATA.into(), data)]))
}

/// `known` is what is left of `old` once this release has read it and written it again.
fn keep_unknown(new: &mut Value, old: &Value, known: &Value) {
    match (new, old, known) {
        _ if old == known => {}
        (Value::Object(new), Value::Object(old), Value::Object(known)) => {
            for (name, old) in old {
                match (new.get_mut(name), known.get(name)) {
                    (Some(new), Some(known)) => keep_unknown(new, old, known),
                    (None, None) => _ = new.insert(name.clone(), old.clone()),
                    _ => {}
                }
            }
        }
        (Value::Array(new), Value::Array(old), Value::Array(known)) => {
            for element in new {
                if let Some((old, _)) = old.iter().zip(known).find(|(_, known)| *known == element) {
                    *element = old.clone();
                }
            }
        }
        _ => {}
    }
}

fn json(item: &Item) -> Result<Cow<'_, str>, Error> {
    if let Some(AttributeValue::S(json)) = item.get(DATA) {
        return Ok(json.into());
    }
    let mut json = String::new();
    DeflateDecoder::new(bytes(item, DATA)?).read_to_string(&mut json).map_err(corrupt)?;
    Ok(json.into())
}

pub(crate) fn decode<T: DeserializeOwned>(item: &Item) -> Result<T, Error> {
    parse(&json(item)?)
}

/// For a record that may hold a caller's large JSON, which the lenient reading would hold twice.
/// A second reader for every record would add 3% to a function's zip.
pub(crate) fn decode_large<T: DeserializeOwned>(item: &Item) -> Result<T, Error> {
    let json = json(item)?;
    if json.len() > BODY_BYTES
        && let Ok(value) = serde_json::from_str(&json)
    {
        return Ok(value);
    }
    parse(&json)
}

pub(crate) fn parse<T: DeserializeOwned>(json: &str) -> Result<T, Error> {
    T::deserialize(Lenient(&serde_json::from_str(json).map_err(corrupt)?)).map_err(corrupt)
}

pub(crate) fn text<'a>(item: &'a Item, name: &str) -> Result<&'a str, Error> {
    item.get(name)
        .and_then(|value| value.as_s().ok())
        .map(String::as_str)
        .ok_or_else(|| missing(name))
}

pub(crate) fn bytes<'a>(item: &'a Item, name: &str) -> Result<&'a [u8], Error> {
    item.get(name)
        .and_then(|value| value.as_b().ok())
        .map(Blob::as_ref)
        .ok_or_else(|| missing(name))
}

pub(crate) fn number(item: &Item, name: &str) -> Result<i64, Error> {
    item.get(name).and_then(|value| value.as_n().ok()?.parse().ok()).ok_or_else(|| missing(name))
}

pub(crate) fn to_number(number: impl ToString) -> AttributeValue {
    AttributeValue::N(number.to_string())
}

pub(crate) fn corrupt(cause: impl ToString) -> Error {
    Error::Corrupt(cause.to_string())
}

fn missing(name: &str) -> Error {
    Error::Corrupt(format!("attribute {name} is missing or of the wrong type"))
}
