//! The bounds on what callers may send, and the checks that name the field at fault.

use std::{fmt::Display, ops::RangeInclusive};

use serde::Serialize;

pub const KB: usize = 1024;
pub const REQUEST_BYTES: usize = 4096 * KB;
/// A session's prompt, instructions and context together.
pub const INPUT_BYTES: usize = 1024 * KB;
/// A message, an activity, a plan or a result.
pub const BODY_BYTES: usize = 256 * KB;
pub const METADATA_BYTES: usize = 16 * KB;
pub const NESTING: usize = 64;
/// In one JSON text. Each takes about 100 bytes once it is parsed. A session's input has fewer.
pub const JSON_VALUES: usize = 600_000;
pub const NAME_CHARS: usize = 256;
pub const URL_BYTES: usize = 2048;

/// Input that is refused whatever state things are in.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Invalid {
    #[error("{0}")]
    Value(String),
    #[error("{0}")]
    TooLarge(String),
}

impl Invalid {
    pub fn new(message: impl Into<String>) -> Self {
        Self::Value(message.into())
    }

    /// Says which part of a request is at fault.
    pub fn within(self, part: &str) -> Self {
        match self {
            Self::Value(message) => Self::Value(format!("{part}: {message}")),
            Self::TooLarge(message) => Self::TooLarge(format!("{part}: {message}")),
        }
    }
}

pub fn size(field: &str, bytes: usize, limit: usize) -> Result<(), Invalid> {
    if bytes > limit {
        let limit_kb = limit / KB;
        let message =
            format!("{field}: {bytes} bytes is over the limit of {limit} ({limit_kb} KB)");
        return Err(Invalid::TooLarge(message));
    }
    Ok(())
}

pub fn range<T: PartialOrd + Display>(
    field: &str,
    value: T,
    allowed: RangeInclusive<T>,
) -> Result<T, Invalid> {
    if allowed.contains(&value) {
        return Ok(value);
    }
    let (low, high) = allowed.into_inner();
    Err(Invalid::new(format!("{field} must be from {low} to {high}, not {value}")))
}

pub fn not_blank(field: &str, text: &str) -> Result<(), Invalid> {
    if text.trim().is_empty() {
        return Err(Invalid::new(format!("{field} must not be empty")));
    }
    Ok(())
}

/// A short label for people to read.
pub fn name(field: &str, text: &str) -> Result<(), Invalid> {
    not_blank(field, text)?;
    if text.chars().count() > NAME_CHARS {
        return Err(Invalid::new(format!("{field} is longer than {NAME_CHARS} characters")));
    }
    Ok(())
}

pub fn optional_name(field: &str, text: Option<&String>) -> Result<(), Invalid> {
    text.map_or(Ok(()), |text| name(field, text))
}

/// An `http` or `https` address. Other schemes could run code when shown as a link.
pub fn web_url(field: &str, text: &str) -> Result<url::Url, Invalid> {
    size(field, text.len(), URL_BYTES)?;
    url::Url::parse(text)
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"))
        .ok_or_else(|| Invalid::new(format!("{field} must be an http or https URL")))
}

/// For JSON that is yet to be parsed.
pub fn json_text(what: &str, json: &[u8]) -> Result<(), Invalid> {
    scan(what, json, |_, _| Ok(()))
}

/// As [`json_text`]. It also refuses deep nesting, and a number too large for most programs.
pub fn json_request(json: &str) -> Result<(), Invalid> {
    let what = "the request body";
    let (mut depth, mut number) = (0usize, None);
    scan(what, json.as_bytes(), |at, byte| {
        if byte.is_ascii_digit() || b"+-.eE".contains(&byte) {
            number.get_or_insert(at);
            return Ok(());
        }
        if number.take().is_some_and(|start| json[start..at].parse().is_ok_and(f64::is_infinite)) {
            return Err(Invalid::new(format!("{what} is not valid JSON: number out of range")));
        }
        match byte {
            b'{' | b'[' => depth += 1,
            b'}' | b']' => depth = depth.saturating_sub(1),
            _ => {}
        }
        if depth > NESTING {
            return Err(Invalid::new(format!("{what}'s nesting is deeper than {NESTING} levels")));
        }
        Ok(())
    })
}

/// Counts the values and checks the keys. `look` is shown each byte that is outside a string.
fn scan(
    what: &str,
    json: &[u8],
    mut look: impl FnMut(usize, u8) -> Result<(), Invalid>,
) -> Result<(), Invalid> {
    let (mut in_string, mut is_escaped) = (false, false);
    let (mut string, mut values) = (0..0, 0);
    for (at, &byte) in json.iter().enumerate() {
        if !in_string {
            look(at, byte)?;
        }
        match byte {
            _ if is_escaped => is_escaped = false,
            b'\\' => is_escaped = in_string,
            b'"' => {
                string = if in_string { string.start..at + 1 } else { at..at };
                in_string = !in_string;
            }
            _ if in_string => {}
            b',' | b'[' | b'{' => values += 1,
            b':' => refuse_reserved(what, &json[std::mem::take(&mut string)])?,
            _ => {}
        }
        if values > JSON_VALUES {
            let message = format!("{what} has more than {JSON_VALUES} JSON values");
            return Err(Invalid::TooLarge(message));
        }
    }
    Ok(())
}

/// serde_json reads an object with such a key as the JSON that its string spells. That would
/// change what was sent, and get it past these limits.
fn refuse_reserved(what: &str, quoted_key: &[u8]) -> Result<(), Invalid> {
    const RESERVED: [&str; 2] = ["$serde_json::private::Number", "$serde_json::private::RawValue"];
    if matches!(quoted_key, [b'"', b'$' | b'\\', ..])
        && let Ok(key) = serde_json::from_slice::<String>(quoted_key)
        && RESERVED.contains(&key.as_str())
    {
        return Err(Invalid::new(format!("{what} has the key {key:?}, which is reserved")));
    }
    Ok(())
}

/// How long `value` is as compact JSON.
pub fn json_bytes(value: &impl Serialize) -> usize {
    serde_json::to_vec(value).map_or(0, |json| json.len())
}

/// The first `chars` characters of `text`, with an ellipsis if there were more.
pub fn shorten(text: &str, chars: usize) -> String {
    match text.char_indices().nth(chars) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}
