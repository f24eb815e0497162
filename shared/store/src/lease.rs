//! The session's hot item, and the renewal that changes it without reading it.
//!
//! The state is MessagePack, to stay within one write unit. The lease's times are attributes of
//! their own, so that DynamoDB can check and extend them; they outrank the packed copy.

use aws_sdk_dynamodb::{
    Config,
    config::retry::RetryConfig,
    primitives::Blob,
    types::{AttributeValue, ReturnValue},
};
use leasehold_domain::{
    id::{AgentId, ClaimId, Digest, SessionId, WorkerId, WorkspaceId},
    session::{Proof, Session},
    time::Timestamp,
};

use crate::{
    Error, Key, Store, Stored, Version,
    codec::Item,
    codec::{self, to_number},
    packed::{self, Packed},
    schema::*,
};

/// Stands for "no such limit", and is cheap: DynamoDB does not store trailing zeros.
const NEVER: i64 = 10_i64.pow(15);

fn holder(agent: AgentId, worker: WorkerId, owner: Digest, claim: ClaimId) -> AttributeValue {
    let digest = Digest::derive(&[&agent.hex(), &worker.hex(), &owner.hex(), &claim.hex()]);
    AttributeValue::B(Blob::new(digest.bytes()))
}

pub(crate) fn encode(session: &Session, old: Option<&Item>) -> Result<Item, Error> {
    let old = old.map(|old| codec::bytes(old, DATA)).transpose()?;
    // What the key and the lease's attributes say is not stored twice.
    let mut bare = session.clone();
    if let Some(claim) = &mut bare.claim {
        (claim.expires_at, claim.seen_at, claim.lease_seconds) = Default::default();
    }
    let whole = bare.pack(old.as_slice())?;
    let packed = packed::to_map(&packed::fields(&whole)?.split_off(&2))?;
    let mut item = Item::from([(DATA.into(), AttributeValue::B(Blob::new(packed)))]);
    if let Some(claim) = &session.claim {
        let millis = |seconds: u32| i64::from(seconds) * 1000;
        item.insert(HELD_BY.into(), holder(session.agent, claim.worker, claim.owner, claim.id));
        let numbers = [
            (EXPIRES, claim.expires_at.millis()),
            (LEASE_MS, millis(claim.lease_seconds)),
            (SEEN, claim.seen_at.millis()),
            (SILENT_AT, claim.silent_at().map_or(NEVER, Timestamp::millis)),
            (SILENCE_MS, claim.silence_seconds.map_or(NEVER, millis)),
            (DEADLINE, claim.deadline.map_or(NEVER, Timestamp::millis)),
        ];
        item.extend(numbers.map(|(name, number)| (name.into(), to_number(number))));
    }
    Ok(item)
}

pub(crate) fn decode(item: &Item, workspace: WorkspaceId, id: SessionId) -> Result<Session, Error> {
    let key = [workspace.pack(&[])?, id.pack(&[])?];
    let mut fields = packed::fields(codec::bytes(item, DATA)?)?;
    fields.extend((0..).zip(key.iter().map(Vec::as_slice)));
    let mut session = Session::unpack(&packed::to_map(&fields)?)?;
    if let Some(claim) = &mut session.claim {
        claim.expires_at = Timestamp::from_millis(codec::number(item, EXPIRES)?);
        claim.seen_at = Timestamp::from_millis(codec::number(item, SEEN)?);
        claim.lease_seconds =
            (codec::number(item, LEASE_MS)? / 1000).try_into().map_err(codec::corrupt)?;
    }
    Ok(session)
}

impl Store {
    /// Renews a claim that is plainly alive, in one write that moves no index entry.
    /// `None` is no verdict: the rules must then look at the session.
    pub async fn renew(
        &self,
        key: &Key<Session>,
        agent: AgentId,
        proof: &Proof,
        lease_seconds: Option<u32>,
        now: Timestamp,
    ) -> Result<Option<Session>, Error> {
        let (Some(worker), Some(claim)) = (proof.worker, proof.claim) else { return Ok(None) };
        // The holder is who it says; no limit has run out; and the clock has not gone back, so
        // a lease of the same length can only get longer.
        let mut condition = format!(
            "{HELD_BY} = :holder AND {EXPIRES} > :now AND {SILENT_AT} > :now AND {DEADLINE} > :now \
             AND {SEEN} <= :now"
        );
        let mut update =
            format!("SET {VERSION} = :version, {SEEN} = :now, {SILENT_AT} = {SILENCE_MS} + :now");
        let mut values = Item::from([
            (":holder".into(), holder(agent, worker, proof.owner, claim)),
            (":now".into(), to_number(now.millis())),
            (":version".into(), Version::fresh().to_value()),
        ]);
        if let Some(lease_ms) = lease_seconds.map(|seconds| i64::from(seconds) * 1000) {
            condition += &format!(" AND {EXPIRES} <= :expires");
            update += &format!(", {EXPIRES} = :expires, {LEASE_MS} = :lease");
            values.insert(":expires".into(), to_number(now.millis() + lease_ms));
            values.insert(":lease".into(), to_number(lease_ms));
        } else {
            update += &format!(", {EXPIRES} = {LEASE_MS} + :now");
        }
        let request = self
            .client
            .update_item()
            .table_name(&self.table)
            .set_key(Some(key.to_item()))
            .condition_expression(condition)
            .update_expression(update)
            .set_expression_attribute_values(Some(values))
            .return_values(ReturnValue::AllNew)
            .customize()
            // Sent again after another write, it would bring its version back. Whoever had read
            // that version could then undo the other write.
            .config_override(Config::builder().retry_config(RetryConfig::disabled()));
        match Box::pin(request.send()).await.map_err(Error::from) {
            Ok(reply) => reply
                .attributes
                .map(|item| Ok(Stored::<Session>::from_item(&item.into())?.value))
                .transpose(),
            // The condition failed, or the call did.
            Err(Error::Unavailable(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }
}
