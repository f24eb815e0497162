//! The guarded client for webhooks and trackers, built when first needed.

use std::sync::OnceLock;

use crate::{Policy, client_builder};
use leasehold_domain::{Error, Result};

pub struct Egress {
    policy: Policy,
    client: OnceLock<reqwest::Result<reqwest::Client>>,
}

impl Egress {
    pub fn new(policy: Policy) -> Self {
        Self { policy, client: OnceLock::new() }
    }

    pub fn check(&self, field: &str, url: &str) -> Result<()> {
        Ok(self.policy.check(field, url).map(drop)?)
    }

    pub fn post(&self, url: &str) -> Result<reqwest::RequestBuilder> {
        self.request(reqwest::Method::POST, url)
    }

    pub fn request(&self, method: reqwest::Method, url: &str) -> Result<reqwest::RequestBuilder> {
        // A redirect or a proxy would reach an address that was never checked.
        let build = || {
            client_builder()
                .dns_resolver(self.policy)
                .redirect(reqwest::redirect::Policy::none())
                .no_proxy()
                .build()
        };
        let client = self.client.get_or_init(build).as_ref().map_err(Error::internal)?;
        Ok(client.request(method, self.policy.check("url", url)?))
    }
}
