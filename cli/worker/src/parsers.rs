//! The worker's readers with no run around them, for `tests/fuzz`. Each returns what the worker
//! would go on to show or send.

use std::{fs::File, io::Cursor, path::Path};

use futures::{FutureExt, StreamExt};
use leasehold_domain::limits::REQUEST_BYTES;
use serde_json::{Value, json};

use crate::{
    acp::link::{Incoming, Link},
    checkpoint::archive,
    contained, json, jsonl, pipes,
    redact::Redactor,
    shrink::shrink,
};

pub fn json_lines(output: &[u8], secret: &str) -> Vec<Value> {
    let redactor = Redactor::new([secret.into()]);
    let read = |line: pipes::Line| {
        let mut line = json::text_of(&line.bytes);
        match jsonl::read(&mut line, &redactor) {
            Ok(_) => json::parse(&line).unwrap_or_default(),
            Err(cause) => json!([cause.to_string(), jsonl::intended_type(&line), line]),
        }
    };
    let lines = pipes::lines(Box::pin(Cursor::new(output.to_vec())), REQUEST_BYTES);
    lines.map(read).collect().now_or_never().unwrap_or_default()
}

pub fn acp(output: &[u8], secret: &str) -> Vec<Value> {
    let (outbox, _unread) = tokio::sync::mpsc::channel(16);
    let output = Box::pin(Cursor::new(output.to_vec()));
    let mut link = Link::over(output, outbox, Redactor::new([secret.into()]));
    let heard = std::iter::from_fn(|| link.next().now_or_never()?.ok());
    let shown = |incoming| match incoming {
        Incoming::Reply(_, reply) => json!(reply),
        Incoming::Update(update) => shrink(json!(update.update)),
        Incoming::Permission(_, request) => shrink(json!(request.tool_call)),
        Incoming::Stray(text) => json!(text),
    };
    heard.map(shown).collect()
}

pub fn checkpoint(file: &File, folder: &Path) -> anyhow::Result<()> {
    archive::read_start(file, tempfile::tempfile)?;
    archive::unpack(file, archive::FOLDER, &contained::open(folder)?, |_, _| true)
}
