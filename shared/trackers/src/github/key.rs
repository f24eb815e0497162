//! The app's private key, and the token that it signs.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use leasehold_domain::{Error, Result, time::Timestamp};
use ring::{
    rand::SystemRandom,
    signature::{RSA_PKCS1_SHA256, RsaKeyPair},
};
use rustls::pki_types::{PrivateKeyDer, pem::PemObject};
use serde_json::json;

pub struct PrivateKey(RsaKeyPair);

impl PrivateKey {
    /// PKCS#1, as GitHub gives it, or PKCS#8. A key from a `.env` file has `\n` for its line breaks.
    pub fn parse(pem: &str) -> Result<Self> {
        let pem = pem.trim_start_matches('\u{feff}').replace("\\n", "\n");
        let lines: Vec<_> = pem.lines().map(str::trim).collect();
        let pair = match PrivateKeyDer::from_pem_slice(lines.join("\n").as_bytes()) {
            Ok(PrivateKeyDer::Pkcs1(der)) => RsaKeyPair::from_der(der.secret_pkcs1_der()).ok(),
            Ok(PrivateKeyDer::Pkcs8(der)) => RsaKeyPair::from_pkcs8(der.secret_pkcs8_der()).ok(),
            _ => None,
        };
        let fault = "privateKey must be the whole of the app's .pem file: an RSA key of 2048 to \
                     4096 bits, with its BEGIN and END lines and no passphrase";
        pair.map(Self).ok_or_else(|| Error::invalid(fault))
    }

    /// It is dated a minute back and lasts nine, since GitHub allows ten and clocks differ. It is
    /// signed with ring, whose RSA runs in constant time.
    pub(super) fn token(&self, app_id: u64, now: Timestamp) -> Result<String> {
        let header = json!({ "alg": "RS256", "typ": "JWT" });
        let claims =
            json!({ "iss": app_id, "iat": now.seconds() - 60, "exp": now.seconds() + 480 });
        let signed =
            [header, claims].map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
        let mut signature = vec![0; self.0.public().modulus_len()];
        self.0
            .sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), signed.as_bytes(), &mut signature)
            .map_err(Error::internal)?;
        Ok(format!("{signed}.{}", URL_SAFE_NO_PAD.encode(signature)))
    }
}
