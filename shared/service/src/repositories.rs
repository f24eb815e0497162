//! Taking in the repositories that a caller names.

use leasehold_auth::Authority;
use leasehold_domain::{
    Result,
    id::WorkspaceId,
    repository::{self, Named, Repository},
};
use leasehold_store::{Store, keys};

/// Checks them, and seals their tokens.
pub async fn accept(
    store: &Store,
    auth: &Authority,
    workspace: WorkspaceId,
    field: &str,
    given: Option<&[Named]>,
) -> Result<Option<Vec<Repository>>> {
    let Some(given) = given else { return Ok(None) };
    let keyring = auth.keyring().await?;
    let github = match given.iter().any(|named| named.pull_request == Some(true)) {
        true => store.value(&keys::github(workspace)).await?,
        false => None,
    };
    let seal = |token: &str| keyring.seal(workspace, token);
    repository::accept(field, given, github.as_ref(), seal).map(Some)
}
