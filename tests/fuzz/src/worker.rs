//! What the worker reads: a command's lines, an agent's messages, and a checkpoint.

use std::{
    fs,
    io::Write,
    os::unix::fs::{MetadataExt, PermissionsExt},
    path::Path,
};

use flate2::{Compression, write::GzEncoder};
use leasehold_worker::parsers;
use serde_json::{Value, json};
use tar::{EntryType, Header};

use crate::Target;

pub static JSON_LINES: Target = Target { name: "jsonl", run: json_lines, seeds: command_lines };
pub static ACP: Target = Target { name: "acp", run: acp, seeds: agent_messages };
pub static CHECKPOINTS: Target = Target { name: "checkpoints", run: checkpoint, seeds: archives };

const KEY: &str = "sk-provider-key-0123456789";

/// However a line spells the key, or is broken, the key goes no further. Says whether all was read.
fn is_read(shown: &[Value]) -> bool {
    shown
        .iter()
        .for_each(|value| assert!(!value.to_string().contains(KEY), "the key is in {value}"));
    !shown.is_empty() && shown.iter().all(Value::is_object)
}

fn json_lines(input: &[u8]) -> bool {
    is_read(&parsers::json_lines(input, KEY))
}

fn command_lines() -> Vec<Vec<u8>> {
    let lines = [
        format!("{{\"type\":\"message\",\"text\":\"{KEY} \\ud83d\\ude00 \\ud83d\"}}\r\n"),
        format!("\u{feff}{{\"type\":\"result\",\"result\":{{\"\\u0073{}\":[1e400,18446744073709551617]}}}}", &KEY[1..]),
        "{\"type\":\"usage\",\"inputTokens\":3,\"costUsd\":0.25}\n{\"type\":\"question\",\"text\":\"a\tb\",\"wait\":false}".into(),
        json!({ "type": "tool_call", "id": "c", "name": "t", "input": {} }).to_string(),
        json!({ "type": "error", "message": KEY, "retryable": true }).to_string(),
    ];
    lines.map(String::into_bytes).into()
}

fn acp(input: &[u8]) -> bool {
    is_read(&parsers::acp(input, KEY))
}

fn agent_messages() -> Vec<Vec<u8>> {
    let diff = json!({ "type": "diff", "path": "/a", "oldText": "a\n", "newText": KEY });
    let call = json!({ "sessionUpdate": "tool_call", "toolCallId": "c", "title": "t", "content": [diff], "rawInput": { "n": 1.5 } });
    let said = json!({ "sessionUpdate": "agent_message_chunk", "content": { "type": "text", "text": KEY } });
    let used = json!({ "sessionUpdate": "usage_update", "used": 1, "size": 2, "cost": { "amount": 0.5, "currency": "USD" } });
    let update = |update| json!({ "jsonrpc": "2.0", "method": "session/update", "params": { "sessionId": "s", "update": update } });
    let options = json!([{ "optionId": "o", "name": "Allow", "kind": "allow_once" }]);
    let asked = json!({ "sessionId": "s", "toolCall": { "toolCallId": "c" }, "options": options });
    let others = [
        json!({ "jsonrpc": "2.0", "id": 1, "method": "session/request_permission", "params": asked }),
        json!({ "jsonrpc": "2.0", "id": 1, "result": { "stopReason": "end_turn" } }),
        json!({ "jsonrpc": "2.0", "id": null, "error": { "code": -32700, "message": KEY } }),
    ];
    [call, said, used]
        .map(update)
        .into_iter()
        .chain(others)
        .map(|message| format!("spinner{message}\n").into())
        .collect()
}

/// The input is a tar. Its headers' checksums are mended first, or no change would get past them.
fn checkpoint(input: &[u8]) -> bool {
    let mut tar = input.to_vec();
    for block in tar.chunks_exact_mut(512).filter(|block| block[257..].starts_with(b"ustar")) {
        let mut header = Header::from_byte_slice(block).clone();
        header.set_cksum();
        block.copy_from_slice(header.as_bytes());
    }
    let mut file = GzEncoder::new(tempfile::tempfile().unwrap(), Compression::none());
    file.write_all(&tar).unwrap();

    let around = tempfile::tempdir().unwrap();
    let [folder, outside] = ["folder", "outside"].map(|name| around.path().join(name));
    [&folder, &outside].into_iter().try_for_each(fs::create_dir).unwrap();
    fs::write(outside.join("file"), "kept").unwrap();
    let look = || {
        let about = |path: &Path| {
            fs::symlink_metadata(path).map(|it| (it.mode(), it.nlink(), it.len())).unwrap()
        };
        let count = |path: &Path| fs::read_dir(path).unwrap().count();
        (
            about(around.path()),
            about(&outside),
            about(&outside.join("file")),
            count(around.path()),
            count(&outside),
        )
    };
    let before = look();
    let unpacked = parsers::checkpoint(&file.finish().unwrap(), &folder);
    assert_eq!(look(), before, "something outside the folder has changed");
    unlock(&folder);
    unpacked.is_ok()
}

/// So that it can be removed.
fn unlock(folder: &Path) {
    let _ = fs::set_permissions(folder, fs::Permissions::from_mode(0o700));
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries
        .filter(|it| it.file_type().is_ok_and(|it| it.is_dir()))
        .for_each(|it| unlock(&it.path()));
}

fn archives() -> Vec<Vec<u8>> {
    let saved = json!({ "head": "a".repeat(40), "gitFiles": {}, "deleted": ["YQ=="] });
    let manifest =
        json!({ "format": 1, "folder": "/f", "repositories": [saved], "agent": "command" })
            .to_string();
    let entries = [
        ("manifest.json", EntryType::Regular, manifest.as_str()),
        ("packs/0", EntryType::Regular, ""),
        ("folder/a", EntryType::Directory, ""),
        ("folder/b", EntryType::Symlink, "../outside"),
        ("folder/c", EntryType::Symlink, "../outside/file"),
        ("folder/a/file", EntryType::Regular, "text"),
    ];
    let mut tar = tar::Builder::new(Vec::new());
    for (name, kind, text) in entries {
        let mut header = Header::new_gnu();
        header.set_entry_type(kind);
        header.set_mode(0o751);
        header.set_size(if kind.is_file() { text.len() as u64 } else { 0 });
        match kind {
            EntryType::Symlink => tar.append_link(&mut header, name, text).unwrap(),
            _ => tar.append_data(&mut header, name, text.as_bytes()).unwrap(),
        }
    }
    vec![tar.into_inner().unwrap()]
}
