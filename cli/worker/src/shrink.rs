//! Making an agent's JSON fit one event, by cutting its longest parts.

use leasehold_domain::limits::{BODY_BYTES, KB, NESTING, json_bytes};
use serde_json::{Value, json};

/// Leaves room for an id and a name.
const MOST_BYTES: usize = BODY_BYTES - 4 * KB;
/// Leaves room for the request around it. Anything deeper is kept as text.
const MOST_DEPTH: usize = NESTING - 8;

const CONTEXT_LINES: usize = 3;

/// `fields` is an object, and keeps all its fields. If something is lost it gains `cut`, so that
/// nobody approves a part for the whole.
pub fn shrink(mut fields: Value) -> Value {
    if json_bytes(&fields) > MOST_BYTES
        && let Some(Value::Array(edits)) = fields.get_mut("diffs")
    {
        edits.iter_mut().for_each(narrow);
    }
    let mut allowance = MOST_BYTES;
    loop {
        let mut cut = cut(&fields, allowance, 0);
        if json_bytes(&cut) <= MOST_BYTES || allowance == 0 {
            if cut != fields {
                cut["cut"] = true.into();
            }
            return cut;
        }
        allowance = allowance * 3 / 4;
    }
}

/// Drops the lines that an edit leaves alone at each end of its file, and says where it now starts.
fn narrow(edit: &mut Value) {
    let lines = |field: &str| Some(edit[field].as_str()?.split_inclusive('\n').collect::<Vec<_>>());
    let Some((old, new)) = lines("oldText").zip(lines("newText")) else { return };
    let head = old.iter().zip(&new).take_while(|(old, new)| old == new).count();
    let ends = old[head..].iter().rev().zip(new[head..].iter().rev());
    let tail = ends.take_while(|(old, new)| old == new).count().saturating_sub(CONTEXT_LINES);
    let head = head.saturating_sub(CONTEXT_LINES);
    let [old, new] = [old, new].map(|lines| lines[head..lines.len() - tail].concat());
    edit["oldText"] = old.into();
    edit["newText"] = new.into();
    edit["firstLine"] = json!(head + 1);
}

fn cut_text(text: &str, allowance: usize) -> String {
    let kept = text.floor_char_boundary(allowance);
    match text.len() - kept {
        0 => text.into(),
        lost => format!("{}\n[cut: {lost} more bytes]", &text[..kept]),
    }
}

/// Each text, and each list's and object's count of items, is held to `allowance`.
fn cut(value: &Value, allowance: usize, depth: usize) -> Value {
    let count = match value {
        Value::Array(items) => items.len(),
        Value::Object(fields) => fields.len(),
        _ => 0,
    };
    match value {
        Value::String(text) => cut_text(text, allowance).into(),
        _ if count > 0 && depth > 0 && (depth >= MOST_DEPTH || count > allowance / 16) => {
            cut_text(&value.to_string(), allowance).into()
        }
        Value::Array(items) => items.iter().map(|item| cut(item, allowance, depth + 1)).collect(),
        Value::Object(fields) => {
            let fields = fields.iter();
            fields.map(|(name, value)| (name.clone(), cut(value, allowance, depth + 1))).collect()
        }
        other => other.clone(),
    }
}

#[test]
fn what_is_too_long_wide_or_deep_is_cut_and_the_rest_is_kept() {
    let small = json!({ "title": "Edit", "arguments": { "lines": [1, 2], "text": "é" } });
    assert_eq!(shrink(small.clone()), small);

    let deep = (0..100).fold(json!(1), |inner, _| json!([inner]));
    let wide = json!(vec!["\u{1}".repeat(40); 20_000]);
    let long_name = json!({ "k".repeat(BODY_BYTES): 1 });
    for arguments in [json!("é".repeat(BODY_BYTES)), wide, long_name, deep] {
        let shrunk = shrink(json!({ "kind": "edit", "arguments": arguments }));
        assert!(json_bytes(&shrunk) <= MOST_BYTES && shrunk["arguments"] != arguments);
        assert_eq!((&shrunk["kind"], &shrunk["cut"]), (&json!("edit"), &json!(true)));
    }
}

#[test]
fn a_small_edit_of_a_large_file_is_kept_whole() {
    let file = |middle: &str| format!("{0}{middle}\n{0}", "same\n".repeat(30_000));
    let edit = json!({ "path": "a", "oldText": file("old"), "newText": file("new") });
    let near = |middle: &str| format!("{0}{middle}\n{0}", "same\n".repeat(3));
    let kept =
        json!({ "path": "a", "oldText": near("old"), "newText": near("new"), "firstLine": 29_998 });
    assert_eq!(shrink(json!({ "diffs": [edit] })), json!({ "diffs": [kept] }));
}
