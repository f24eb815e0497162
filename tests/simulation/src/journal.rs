//! All that a run does, a line at a time. Two runs of one seed must write the same bytes.

use std::{
    collections::BTreeMap,
    fmt::Arguments,
    fs::File,
    io::{BufWriter, Write},
    sync::{LazyLock, Mutex},
};

use ring::digest::{Context, SHA256, digest};
use serde::{Deserialize, Serialize};

use crate::machine;

#[derive(Default, Serialize, Deserialize)]
pub struct Outcome {
    pub violations: Vec<String>,
    pub tally: BTreeMap<String, u64>,
    /// The SHA-256 of the journal.
    pub digest: String,
}

struct Journal {
    hash: Context,
    file: Option<BufWriter<File>>,
    outcome: Outcome,
}

static JOURNAL: LazyLock<Mutex<Journal>> = LazyLock::new(|| {
    Mutex::new(Journal { hash: Context::new(&SHA256), file: None, outcome: Outcome::default() })
});

pub fn copy_to(file: File) {
    JOURNAL.lock().unwrap().file = Some(BufWriter::new(file));
}

pub fn note(what: Arguments) {
    let line = format!("{:>8} {what}\n", machine::elapsed_ms());
    let Journal { hash, file, .. } = &mut *JOURNAL.lock().unwrap();
    hash.update(line.as_bytes());
    file.iter_mut().for_each(|file| file.write_all(line.as_bytes()).unwrap());
}

/// A long text is given by its start and its hash.
pub fn abridged(text: &str) -> String {
    match text.floor_char_boundary(4000) {
        end if end == text.len() => text.into(),
        end => format!("{}… {}", &text[..end], hex::encode(digest(&SHA256, text.as_bytes()))),
    }
}

pub fn count(name: &str) {
    *JOURNAL.lock().unwrap().outcome.tally.entry(name.into()).or_default() += 1;
}

/// Records a violation, unless `holds`.
pub fn require(holds: bool, violation: Arguments) {
    if !holds {
        note(format_args!("VIOLATION {violation}"));
        let (violation, found) = (violation.to_string(), &mut JOURNAL.lock().unwrap().outcome);
        // Some checks are made twice.
        if !found.violations.contains(&violation) {
            found.violations.push(violation);
        }
    }
}

pub fn close() -> Outcome {
    let Journal { hash, file, outcome } = &mut *JOURNAL.lock().unwrap();
    file.iter_mut().for_each(|file| file.flush().unwrap());
    Outcome { digest: hex::encode(hash.clone().finish()), ..std::mem::take(outcome) }
}
