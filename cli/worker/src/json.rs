//! JSON as real programs write it.

use leasehold_domain::limits;
use serde_json::Value;

/// A line as text, less a byte-order mark and the line's end.
pub fn text_of(line: &[u8]) -> String {
    String::from_utf8_lossy(line).trim_start_matches('\u{feff}').trim().into()
}

/// Also takes what has only one possible meaning: half of a surrogate pair, which JavaScript and
/// Python write when they cut a string, and a control character that was not escaped.
pub fn parse(line: &str) -> serde_json::Result<Value> {
    limits::json_text("it", line.as_bytes()).map_err(serde::de::Error::custom)?;
    serde_json::from_str(line).or_else(|cause| serde_json::from_str(&mend(line)).map_err(|_| cause))
}

/// Writes each number as the nearest 64-bit one. Numbers otherwise keep their digits, and serde
/// cannot take those through a tagged enum.
pub fn round_numbers(value: &mut Value) {
    match value {
        Value::Number(number) if !number.is_i64() && !number.is_u64() => {
            *value = number.as_f64().into();
        }
        Value::Array(items) => items.iter_mut().for_each(round_numbers),
        Value::Object(fields) => fields.values_mut().for_each(round_numbers),
        _ => {}
    }
}

fn code_unit(text: &str) -> Option<u16> {
    u16::from_str_radix(text.strip_prefix("\\u")?.get(..4)?, 16).ok()
}

fn mend(line: &str) -> String {
    let mut mended = String::with_capacity(line.len());
    let mut rest = line;
    let mut in_string = false;
    while let Some(next) = rest.chars().next() {
        let (taken, replacement) = match (next, code_unit(rest)) {
            (_, Some(0xd800..=0xdbff))
                if matches!(code_unit(&rest[6..]), Some(0xdc00..=0xdfff)) =>
            {
                (12, None)
            }
            (_, Some(0xd800..=0xdfff)) => (6, Some("\u{fffd}".into())),
            ('\\', _) => (rest.ceil_char_boundary(2), None),
            ('\0'..='\x1f', _) if in_string => (1, Some(format!("\\u{:04x}", u32::from(next)))),
            _ => (next.len_utf8(), None),
        };
        in_string ^= next == '"';
        mended.push_str(replacement.as_deref().unwrap_or(&rest[..taken]));
        rest = &rest[taken..];
    }
    mended
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn what_has_one_meaning_is_read() {
        for (written, meant) in [
            (r#""a\ud83d""#, "a\u{fffd}"),
            (r#""\ude00\ud83d\ude00\uD83D\ud83d\ude00""#, "\u{fffd}😀\u{fffd}😀"),
            (r#""\\ud83d \"\ud83d\n""#, "\\ud83d \"\u{fffd}\n"),
            ("\t\"a\tb\u{1b}\"", "a\tb\u{1b}"),
        ] {
            assert_eq!(parse(written).unwrap(), meant);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn mending_never_changes_good_json(text in r#"(\\|"|u|d83d|de00|é|😀|\t){0,12}"#) {
            let good = Value::from(text.clone()).to_string();
            prop_assert_eq!(mend(&good), good);
            prop_assert!(mend(&text).len() <= 6 * text.len());
        }
    }
}
