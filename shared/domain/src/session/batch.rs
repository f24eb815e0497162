//! Activities that a holder sends together. A claim's batches are numbered, which keeps them in
//! order and makes a repeat harmless without a receipt.

use super::{Usage, Work};
use crate::limits::{self, Invalid};

pub const BATCH_ACTIVITIES: usize = 100;

#[derive(Debug, Clone, PartialEq)]
pub struct Batch {
    /// From 1 under each claim.
    pub number: u32,
    /// Each is a [`Work::Report`] or a [`Work::Call`], with the use since the one before.
    pub activities: Vec<(Work, Option<Usage>)>,
}

impl Batch {
    pub fn validate(&self) -> Result<(), Invalid> {
        limits::range("number", self.number, 1..=u32::MAX)?;
        limits::range("the number of activities", self.activities.len(), 1..=BATCH_ACTIVITIES)?;
        for (index, (work, usage)) in self.activities.iter().enumerate() {
            let checked = usage.iter().try_for_each(Usage::validate).and_then(|()| work.validate());
            checked.map_err(|fault| fault.within(&format!("activities[{index}]")))?;
        }
        Ok(())
    }

    /// Tells a repeat from another batch under the same number. It leaves out a call's policy,
    /// which may have changed in between.
    pub(super) fn contents(&self) -> String {
        let said = self.activities.iter().map(|(work, usage)| match work {
            Work::Report(kind, body) => serde_json::json!([kind, body, usage]),
            Work::Call(body, _) => serde_json::json!([body, usage]),
            _ => serde_json::Value::Null,
        });
        let mut said = serde_json::Value::from_iter(said);
        said.sort_all_objects();
        said.to_string()
    }
}
