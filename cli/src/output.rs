//! What the command prints: lines, fields and tables, with terminal escapes made visible.

use std::{fmt::Display, io::Write};

use comfy_table::{Table, presets::NOTHING};
use leasehold_client::terminal::escape;
pub use leasehold_client::{plain, terminal::note};
use leasehold_domain::limits::shorten;
use serde_json::Value;

const CELL_CHARS: usize = 60;

/// For our own text only.
pub fn raw(text: &str) {
    let mut stdout = std::io::stdout();
    match stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush()) {
        Ok(()) => {}
        // A reader that has had enough, such as `head`, is no error.
        Err(cause) if cause.kind() == std::io::ErrorKind::BrokenPipe => std::process::exit(0),
        Err(cause) => {
            note(format_args!("error: cannot write the output: {cause}"));
            std::process::exit(1)
        }
    }
}

pub fn line(text: impl Display) {
    raw(&format!("{}\n", escape(&text.to_string())));
}

/// A table of the named fields. `a.b` is the field `b` of `a`, and has the heading of `a`.
pub fn table(rows: &[Value], fields: &[&str]) {
    let mut table = Table::new();
    table
        .load_style(NOTHING)
        .set_header(fields.iter().flat_map(|it| it.split('.').next()).map(heading));
    for row in rows {
        let cell = |field: &&str| {
            let value = field.split('.').fold(row, |value, name| &value[name]);
            escape(&shorten(&plain(value).replace(['\n', '\t'], " "), CELL_CHARS))
        };
        table.add_row(fields.iter().map(cell));
    }
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    line(table.trim_fmt());
}

/// Each field that has a value, on a line of its own.
pub fn fields(object: &Value) {
    let is_empty = |value: &Value| match value {
        Value::Array(items) => items.is_empty(),
        Value::Object(fields) => fields.values().all(Value::is_null),
        other => other.is_null(),
    };
    let shown: Vec<_> =
        object.as_object().into_iter().flatten().filter(|(_, value)| !is_empty(value)).collect();
    let width = shown.iter().map(|(name, _)| name.len() + 2).max().unwrap_or(0);
    for (name, value) in shown {
        line(format_args!(
            "{name:width$}{}",
            plain(value).replace('\n', &format!("\n{:width$}", ""))
        ));
    }
}

/// `sessionId` gives `SESSION ID`.
fn heading(field: &str) -> String {
    field
        .chars()
        .flat_map(|c| c.is_uppercase().then_some(' ').into_iter().chain(c.to_uppercase()))
        .collect()
}
