//! How many of an environment's sessions are queued or on offer.
//!
//! The counts change in the same transaction as the sessions. They are spread over many items,
//! so that writers seldom meet and reading them costs the same however long the queue is.

use leasehold_domain::{
    id::{EnvironmentId, WorkspaceId},
    session::{Phase, Session},
};

use crate::{Error, Store, Transaction, codec, keys};

const CLAIMABLE: &str = "qc";
const OFFERED: &str = "qo";

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct QueueCounts {
    pub claimable: i64,
    pub offered: i64,
}

impl QueueCounts {
    fn of(session: &Session) -> Self {
        let offered = session.claim.as_ref().is_some_and(|claim| claim.phase == Phase::Offered);
        Self { claimable: session.status.is_claimable().into(), offered: offered.into() }
    }
}

impl Transaction {
    pub fn count(&mut self, before: Option<&Session>, after: &Session) {
        let (old, new) = (before.map(QueueCounts::of).unwrap_or_default(), QueueCounts::of(after));
        if let Some(environment) = after.environment().filter(|_| old != new) {
            let shard = keys::count_shard(after.workspace, environment, after.id.bytes()[15]);
            self.add_to(
                shard,
                &[(CLAIMABLE, new.claimable - old.claimable), (OFFERED, new.offered - old.offered)],
            );
        }
    }
}

impl Store {
    pub async fn queue_counts(
        &self,
        workspace: WorkspaceId,
        environment: EnvironmentId,
    ) -> Result<QueueCounts, Error> {
        let shards =
            (0..keys::COUNT_SHARDS).map(|shard| keys::count_shard(workspace, environment, shard));
        self.fetch(shards.collect()).await?.0.values().try_fold(
            QueueCounts::default(),
            |sum, item| {
                let (claimable, offered) =
                    (codec::number(item, CLAIMABLE)?, codec::number(item, OFFERED)?);
                Ok(QueueCounts {
                    claimable: sum.claimable + claimable,
                    offered: sum.offered + offered,
                })
            },
        )
    }
}
