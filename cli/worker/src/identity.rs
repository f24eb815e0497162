//! A worker keeps its id across restarts. Several alike on one machine each get their own.

use std::{
    fs::{self, File},
    path::PathBuf,
};

use anyhow::Context;
use leasehold_client::terminal::note;
use leasehold_client::{self as client, Client, persevere, segment, text};
use leasehold_domain::id::Digest;
use reqwest::{Method, StatusCode};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::Args;

pub struct Identity {
    file: PathBuf,
    _lock: File,
}

/// A worker that has sent its first heartbeat, and what the server said to that.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Registered {
    pub worker_id: String,
    /// An older stack gives neither.
    pub silence_seconds: Option<u64>,
    pub doorbell_url: Option<String>,
}

impl Identity {
    /// Takes the first place for such a worker that no running one holds.
    pub fn take(lane: &Client, args: &Args) -> anyhow::Result<Self> {
        let kind =
            Digest::derive(&[lane.base(), &args.mode, args.name.as_deref().unwrap_or_default()])
                .hex();
        let folder = leasehold_client::state_folder().join("workers");
        let unusable = || format!("cannot keep the worker's id in {}", folder.display());
        fs::create_dir_all(&folder).with_context(unusable)?;
        let mut place = 0;
        loop {
            let lock =
                File::create(folder.join(format!("{kind}-{place}.lock"))).with_context(unusable)?;
            match lock.try_lock() {
                Ok(()) => {
                    return Ok(Self { file: folder.join(format!("{kind}-{place}")), _lock: lock });
                }
                Err(fs::TryLockError::WouldBlock) => place += 1,
                Err(fs::TryLockError::Error(cause)) => return Err(cause).with_context(unusable),
            }
        }
    }

    pub async fn register(&self, lane: &Client, args: &Args) -> anyhow::Result<Registered> {
        let program = args.command.first().and_then(|program| program.rsplit('/').next());
        let mut fields = json!({ "name": args.name.as_deref().or(program), "runtimeConfig": { "sandboxed": args.sandbox } });
        let id = match self.resume(lane, &fields).await? {
            Some(id) => id,
            None => {
                fields["executionMode"] = json!(args.mode);
                let once = lane.once();
                let id = text(&persevere(|| once.post("/workers", &fields)).await?, "workerId")
                    .to_owned();
                leasehold_client::write_private(&self.file, id.as_bytes())?;
                id
            }
        };
        let path = format!("/workers/{id}/heartbeat");
        let nothing = json!({});
        let registered = persevere(|| lane.post(&path, &nothing)).await?;
        note(format_args!("Worker {id} is waiting for {} sessions.", args.mode));
        Ok(registered)
    }

    async fn resume(&self, lane: &Client, fields: &Value) -> client::Result<Option<String>> {
        let Ok(id) = fs::read_to_string(&self.file) else { return Ok(None) };
        let path = format!("/workers/{}", segment(id.trim()));
        let known: Value = match persevere(|| lane.get(&path)).await {
            Err(error) if error.status() == Some(StatusCode::NOT_FOUND) => return Ok(None),
            known => known?,
        };
        // Someone may have narrowed its task updates since.
        let mut fields = fields.clone();
        fields["runtimeConfig"]["taskUpdates"] = known["runtimeConfig"]["taskUpdates"].clone();
        match persevere(|| lane.call::<Value>(Method::PATCH, &path, Some(&fields))).await {
            Err(error) if error.status() == Some(StatusCode::FORBIDDEN) => Ok(None),
            outcome => outcome.map(|_| Some(id.trim().into())),
        }
    }
}
