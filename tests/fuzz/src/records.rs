//! Stored items. One that can be read must have its index entries, and read the same once written.

use std::{collections::HashMap, io::Read};

use aws_sdk_dynamodb::types::AttributeValue;
use flate2::read::DeflateDecoder;
use leasehold_domain::{
    agent, audit, config, credential, delivery, destination, doorbell, environment, fairness,
    folder, github, launch, linear, reservation, routing, schedule, session, spending, task,
    webhook, worker, workspace,
};
use leasehold_store::{self as store, Record};
use serde_json::json;

use crate::{Target, choose, chosen};

pub static RECORDS: Target = Target { name: "records", run, seeds };

const KINDS: [fn(&[u8]) -> bool; 59] = [
    read::<agent::Agent>,
    read::<agent::AgentName>,
    read::<agent::Revision>,
    read::<audit::Entry>,
    read::<config::Harness>,
    read::<config::Identity>,
    read::<config::Model>,
    read::<credential::Credential>,
    read::<credential::DefaultCredential>,
    read::<delivery::Delivery>,
    read::<destination::Destination>,
    read::<doorbell::Bell>,
    read::<doorbell::Idler>,
    read::<environment::Environment>,
    read::<fairness::Share>,
    read::<folder::Folder>,
    read::<folder::Stray>,
    read::<github::CatchUp>,
    read::<github::Connection>,
    read::<github::Link>,
    read::<github::Pushed>,
    read::<github::Received>,
    read::<github::Repairs>,
    read::<github::Thread>,
    read::<launch::Fleet>,
    read::<launch::Launch>,
    read::<linear::Connection>,
    read::<linear::Forwarding>,
    read::<reservation::Reservations>,
    read::<routing::Arm>,
    read::<routing::Counted>,
    read::<schedule::Firing>,
    read::<schedule::Schedule>,
    read::<session::Session>,
    read::<session::Slots>,
    read::<spending::BudgetNotice>,
    read::<store::Brief>,
    read::<store::Bundle>,
    read::<store::Charge>,
    read::<store::Child>,
    read::<store::FullBody>,
    read::<store::FullTexts>,
    read::<store::IssueWork>,
    read::<store::ItemMetadata>,
    read::<store::Logged>,
    read::<store::Overflow>,
    read::<store::PastRun>,
    read::<store::Pin>,
    read::<store::Poller>,
    read::<store::QuietBus>,
    read::<store::Receipt>,
    read::<store::TokenGeneration>,
    read::<task::Task>,
    read::<task::TaskNotice>,
    read::<webhook::Webhook>,
    read::<worker::Worker>,
    read::<workspace::AccessKey>,
    read::<workspace::Member>,
    read::<workspace::Workspace>,
];

fn run(input: &[u8]) -> bool {
    let (read, data) = choose(&KINDS, input);
    read(data)
}

/// An item with this `d`, and with the key and the lease that a session needs.
fn item(data: &[u8]) -> HashMap<String, AttributeValue> {
    let data = match str::from_utf8(data) {
        Ok(text) if text.starts_with('{') => AttributeValue::S(text.into()),
        _ => AttributeValue::B(data.to_vec().into()),
    };
    let texts = [("pk", format!("S#{0}#{0}", "a".repeat(32))), ("sk", "session".into())];
    let texts = texts.map(|(name, text)| (name, AttributeValue::S(text)));
    let numbers = [("f", 2), ("cx", 60_000), ("cl", 60_000), ("cs", 60_000)]
        .map(|(name, number)| (name, AttributeValue::N(number.to_string())));
    texts
        .into_iter()
        .chain(numbers)
        .chain([("d", data)])
        .map(|(name, value)| (name.into(), value))
        .collect()
}

fn read<T: Record>(data: &[u8]) -> bool {
    let old = item(data);
    let Ok(value) = T::decode(&old) else { return false };
    let _ = (value.key(), value.entries(), value.due_at(), value.expires_at());
    let Ok(written) = value.encode(Some(&old)) else { return false };
    let again = T::decode(&old.into_iter().chain(written).collect())
        .expect("what was written cannot be read");
    assert_eq!(json!(again), json!(value));
    true
}

/// The items of each released format, as each kind that can read them.
fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for release in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../releases")).unwrap() {
        let folder = tempfile::tempdir().unwrap();
        let copy = folder.path().join("table.db");
        std::fs::copy(release.unwrap().path().join("table.db"), &copy).unwrap();
        let scan = serde_json::from_value(json!({ "TableName": "leasehold" })).unwrap();
        let items =
            dynoxide::Database::new(copy.to_str().unwrap()).unwrap().scan(scan).unwrap().items;
        for mut item in items.unwrap() {
            let data = match item.remove("d") {
                Some(dynoxide::AttributeValue::S(text)) => text.into_bytes(),
                Some(dynoxide::AttributeValue::B(bytes)) => bytes,
                _ => continue,
            };
            let mut inflated = Vec::new();
            let _ = DeflateDecoder::new(&data[..]).read_to_end(&mut inflated);
            for data in [data, inflated].iter().filter(|data| data.len() < 4096) {
                seeds.extend(
                    (0..KINDS.len())
                        .filter(|kind| KINDS[*kind](data))
                        .map(|kind| chosen(kind, data)),
                );
            }
        }
    }
    seeds
}
