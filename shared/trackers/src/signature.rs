//! A webhook's credential: the HMAC-SHA256 of its exact bytes.

use leasehold_auth::Authority;
use leasehold_domain::{Error, Result, id::WorkspaceId, workspace::Sealed};
use ring::hmac;

pub(crate) struct Signature<'a> {
    pub header: &'static str,
    pub hex: &'a str,
}

impl Signature<'_> {
    /// Also the answer for a workspace with no connection, so that a stranger learns nothing.
    pub fn forged(&self) -> Error {
        Error::unauthenticated(format!("{} does not match the body", self.header))
    }

    pub async fn verify(
        &self,
        auth: &Authority,
        workspace: WorkspaceId,
        secret: &Sealed,
        body: &[u8],
    ) -> Result<()> {
        let secret = auth.keyring().await?.open(workspace, secret)?;
        let key = hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes());
        let shown = hex::decode(self.hex).unwrap_or_default();
        hmac::verify(&key, body, &shown).map_err(|_| self.forged())
    }
}
