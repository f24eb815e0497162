//! The table's shape. Attribute names are short because every write pays for them.

/// Stamped on every item. A release opens items of its own format and all earlier ones. A new
/// field needs no new format.
pub const FORMAT: u32 = 2;

pub const PARTITION: &str = "pk";
pub const SORT: &str = "sk";
pub const TTL: &str = "ttl";
pub(crate) const FORMAT_VERSION: &str = "f";
pub(crate) const VERSION: &str = "v";
pub(crate) const DATA: &str = "d";
pub(crate) const CHUNKS: &str = "n";
// A session's lease.
pub(crate) const HELD_BY: &str = "ch";
pub(crate) const EXPIRES: &str = "cx";
pub(crate) const LEASE_MS: &str = "cl";
pub(crate) const SEEN: &str = "cs";
pub(crate) const SILENT_AT: &str = "cq";
pub(crate) const SILENCE_MS: &str = "cw";
pub(crate) const DEADLINE: &str = "cd";
// A fairness key's share.
pub(crate) const WAITING: &str = "qw";
pub(crate) const PASS: &str = "qp";

/// A sparse global index that projects keys only, so that a write which moves no key costs it
/// nothing. CloudFormation adds only one index per deploy: reuse these before adding another.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Index {
    pub name: &'static str,
    pub partition: &'static str,
    pub sort: &'static str,
}

/// Sessions by the lane, or the gate, that they wait in.
pub const WORK: Index = Index { name: "work", partition: "wp", sort: "ws" };
/// Everything with a timer, by shard and time.
pub const DUE: Index = Index { name: "due", partition: "dp", sort: "ds" };
// The listing indexes share one sort attribute.
pub const LIST: Index = Index { name: "list", partition: "lp", sort: "o" };
pub const GROUP: Index = Index { name: "group", partition: "gp", sort: "o" };
pub const STATE: Index = Index { name: "state", partition: "sp", sort: "o" };
pub const HOLDER: Index = Index { name: "holder", partition: "hp", sort: "o" };

pub const INDEXES: [Index; 6] = [WORK, DUE, LIST, GROUP, STATE, HOLDER];

/// Whether this release writes the attribute. Any other is a later release's, and is kept.
pub(crate) fn is_known(name: &str) -> bool {
    [PARTITION, SORT, TTL, FORMAT_VERSION, VERSION, DATA, CHUNKS].contains(&name)
        || [HELD_BY, EXPIRES, LEASE_MS, SEEN, SILENT_AT, SILENCE_MS, DEADLINE].contains(&name)
        || [WAITING, PASS].contains(&name)
        || INDEXES.iter().any(|index| [index.partition, index.sort].contains(&name))
}
