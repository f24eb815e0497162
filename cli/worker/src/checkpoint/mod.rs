//! Saving the session's folder and the agent's conversation, and bringing them back.

pub mod archive;
mod conversation;
mod listing;
mod restore;

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    path::PathBuf,
};

use anyhow::bail;
use base64::{Engine, engine::general_purpose::STANDARD};
use leasehold_domain::folder::CHECKPOINT_BYTES;
pub use restore::{Restored, restore};
use serde_json::json;

use self::{
    archive::{Manifest, Part, Saved, Torn},
    conversation::Conversation,
    listing::{Entry, Listing},
};
use crate::{
    checkout::Checkout,
    folder_api::{self, Measured},
    run::Run,
};

const TRIES: u32 = 3;

/// What a checkpoint would hold now.
pub struct Contents {
    manifest: Manifest,
    parts: Vec<Part>,
}

impl Contents {
    pub async fn find(run: &Run<'_>, checkouts: &mut [Checkout<'_>]) -> anyhow::Result<Self> {
        let memory = std::fs::read_to_string(&run.places.memory).ok();
        let conversation = Conversation::of(run, memory.as_deref()).await?;
        let agent = conversation.agent.clone();
        // First, so that the agent remembers nothing that the folder lacks.
        let said = run.blocking(move || conversation.list()).await?;
        let (listing, repositories) = list_folder(run, checkouts).await?;
        let mut parts =
            vec![Part { name: archive::FOLDER, root: run.places.open_folder()?, listing }];
        parts.extend(said.map(|(root, listing)| Part {
            name: archive::CONVERSATION,
            root,
            listing,
        }));
        let folder = run.places.folder.display().to_string();
        Ok(Self {
            manifest: Manifest { format: archive::FORMAT, folder, repositories, agent, memory },
            parts,
        })
    }

    /// It stays the same, on this machine, for as long as the contents do.
    pub fn fingerprint(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        json!(self.manifest).to_string().hash(&mut hasher);
        self.parts.iter().flat_map(|part| &part.listing).for_each(|entry| entry.hash(&mut hasher));
        hasher.finish()
    }

    async fn write(
        self,
        run: &Run<'_>,
        checkouts: &[Checkout<'_>],
    ) -> anyhow::Result<(Measured, Vec<PathBuf>)> {
        let entries = self.parts.iter().flat_map(|part| part.listing.values());
        // Each entry has a header too.
        let mut bytes = entries.fold(0, |sum: u64, entry| sum.saturating_add(entry.bytes + 512));
        let mut packs = Vec::new();
        for checkout in checkouts {
            let pack = run.worker.folders.scratch()?;
            checkout.pack(&pack).await?;
            bytes = bytes.saturating_add(pack.metadata()?.len());
            packs.push(pack);
        }
        if bytes > CHECKPOINT_BYTES {
            bail!(
                "the work is over the limit of {} GB. Name large files in a .gitignore",
                CHECKPOINT_BYTES >> 30
            );
        }
        let file = run.worker.folders.scratch()?;
        run.blocking(move || archive::write(file, &self.manifest, packs, &self.parts)).await
    }
}

/// Saves a checkpoint, unless the contents still have the fingerprint `saved`. Returns theirs.
pub async fn save(
    run: &Run<'_>,
    checkouts: &mut [Checkout<'_>],
    saved: Option<u64>,
) -> anyhow::Result<u64> {
    for _ in 0..TRIES {
        let contents = Contents::find(run, checkouts).await?;
        let fingerprint = contents.fingerprint();
        if saved == Some(fingerprint) {
            return Ok(fingerprint);
        }
        let (archive, unreadable) = match contents.write(run, checkouts).await {
            Err(error) if error.is::<Torn>() => continue,
            written => written?,
        };
        let upload = folder_api::upload(run.claim, &archive).await?;
        run.claim.post("folder/checkpoints", json!({ "uploadId": upload })).await?;
        if let Some(first) = unreadable.first() {
            let count = unreadable.len();
            let warning = format!(
                "The checkpoint lacks {count} files that may not be read, such as {first:?}"
            );
            run.claim.warn(warning).await?;
        }
        return Ok(fingerprint);
    }
    Err(Torn.into())
}

/// The files that differ from the checkouts' last commits, and the rest of what is known of those.
async fn list_folder(
    run: &Run<'_>,
    checkouts: &mut [Checkout<'_>],
) -> anyhow::Result<(Listing, Vec<Saved>)> {
    let mut roots = Vec::new();
    for checkout in checkouts.iter() {
        let path = checkout.path();
        roots.push((path.strip_prefix(".").unwrap_or(path).to_owned(), checkout.usual_mode()?));
    }
    let folder = run.places.open_folder()?;
    let walk = {
        let folder = folder.try_clone()?;
        let roots = roots.clone();
        run.blocking(move || listing::unignored(&folder, &roots))
    };
    let surveys = futures::future::try_join_all(checkouts.iter_mut().map(Checkout::survey));
    let (listing, surveys) = tokio::join!(walk, surveys);
    let mut listing = listing?;
    let mut saved = Vec::new();
    for (survey, (root, _)) in surveys?.into_iter().zip(roots) {
        for path in survey.changed.iter().map(|path| root.join(path)) {
            let entry = folder.symlink_metadata(&path).ok().as_ref().and_then(Entry::of);
            listing.extend(entry.map(|entry| (path, entry)));
        }
        let deleted =
            survey.deleted.iter().map(|path| STANDARD.encode(path.as_os_str().as_encoded_bytes()));
        saved.push(Saved {
            deleted: deleted.collect(),
            head: survey.head,
            git_files: survey.git_files,
        });
    }
    Ok((listing, saved))
}
