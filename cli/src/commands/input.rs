//! Text, times and JSON from the command line.

use std::{
    io::{IsTerminal, Read},
    path::Path,
    time::Duration,
};

use anyhow::{Context, bail};
use leasehold_domain::{limits::REQUEST_BYTES, text, time::Timestamp};
use serde_json::Value;

/// A file's text, or standard input's for `-`.
pub fn read(path: &Path) -> anyhow::Result<String> {
    let (name, source): (_, Box<dyn Read>) = match path.to_str() {
        Some("-") => ("standard input".into(), Box::new(std::io::stdin())),
        _ => (
            path.display().to_string(),
            Box::new(
                std::fs::File::open(path)
                    .with_context(|| format!("cannot read {}", path.display()))?,
            ),
        ),
    };
    let mut bytes = Vec::new();
    source
        .take(REQUEST_BYTES as u64 + 1)
        .read_to_end(&mut bytes)
        .with_context(|| format!("cannot read {name}"))?;
    if bytes.len() > REQUEST_BYTES {
        bail!("{name} is larger than the {REQUEST_BYTES} bytes that a request may have");
    }
    Ok(text::decode(&bytes).map_err(|cause| anyhow::anyhow!("{name} {cause}"))?.into_owned())
}

/// Text that was given in place or in a file.
pub fn optional(inline: Option<String>, file: Option<&Path>) -> anyhow::Result<Option<String>> {
    Ok(file.map(read).transpose()?.or(inline))
}

/// Like [`optional`], and otherwise from standard input.
pub fn required(what: &str, inline: Option<String>, file: Option<&Path>) -> anyhow::Result<String> {
    let asked_for_stdin = inline.as_deref() == Some("-");
    match optional(inline, file)?.filter(|_| !asked_for_stdin) {
        Some(text) => Ok(text),
        None if !asked_for_stdin && std::io::stdin().is_terminal() => {
            bail!("give the {what} as an argument, with --file, or on standard input")
        }
        None => read(Path::new("-")),
    }
}

/// Seconds, or a span such as `90s`, `15m` or `2h 30m`.
pub fn span(text: &str) -> Result<Duration, String> {
    text.parse()
        .map(Duration::from_secs)
        .or_else(|_| humantime::parse_duration(text))
        .map_err(|cause| cause.to_string())
}

/// An RFC 3339 time, or a span from now.
pub fn time(text: &str) -> Result<Timestamp, String> {
    let from_now = || {
        humantime::parse_duration(text.trim_start_matches('+'))
            .map(|span| leasehold_client::now() + span)
    };
    text.parse()
        .or_else(|cause| from_now().map_err(|_| format!("{cause}, or a span from now such as 15m")))
}

/// `500/month` or `20/day`, as the API takes it. `none` is null.
pub fn budget(text: &str) -> Result<Value, String> {
    if text == "none" {
        return Ok(Value::Null);
    }
    let parts = text.trim_start_matches('$').split_once('/');
    let parts = parts.and_then(|(usd, period)| Some((usd.parse::<f64>().ok()?, period)));
    let (usd, period) = parts.ok_or("write it as 500/month, 20/day or none")?;
    Ok(serde_json::json!({ "usd": usd, "period": period }))
}

pub fn json(text: &str) -> Result<Value, String> {
    serde_json::from_str(text).map_err(|cause| format!("not valid JSON: {cause}"))
}
