//! The server's record of the session's folder, and the bucket behind it.

use std::{
    fs::File,
    io::{self, Seek, Write},
    time::Duration,
};

use anyhow::Context;
use leasehold_client::{self as client, text};
use leasehold_domain::repository::Commit;
use reqwest::{Body, StatusCode};
use ring::digest;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio_util::io::ReaderStream;

use crate::{claim::Claim, outcome::Failure, run::Run};

/// A transfer is tried again after each of these many seconds.
const PAUSES: [u64; 4] = [1, 2, 4, 8];
/// One that is slower than this, after its first minute, has stalled.
const LEAST_BYTES_A_SECOND: u64 = 256 << 10;

#[derive(Default, Deserialize)]
pub struct Opened {
    pub repositories: Vec<Repository>,
    /// Newest first.
    pub checkpoints: Vec<Stored>,
}

impl Opened {
    pub fn tokens(&self) -> impl Iterator<Item = String> {
        self.repositories.iter().filter_map(|it| Some(it.login.as_ref()?.token.clone()))
    }
}

#[derive(Clone, Deserialize)]
pub struct Repository {
    pub url: String,
    #[serde(rename = "ref")]
    pub reference: Option<String>,
    pub path: String,
    pub push: bool,
    #[serde(default, rename = "pullRequest")]
    pub pull_request: bool,
    pub base: Option<Commit>,
    /// What a push may replace.
    pub heads: Vec<Commit>,
    pub pushed: Option<Commit>,
    pub login: Option<Login>,
}

#[derive(Clone, Deserialize)]
pub struct Login {
    pub username: String,
    pub token: String,
}

#[derive(Deserialize)]
pub struct Stored {
    pub number: u32,
    pub fence: u64,
    bytes: u64,
    sha256: String,
    url: String,
}

impl Claim {
    /// It succeeds only while the claim is live.
    pub async fn open_folder(&self) -> anyhow::Result<Opened> {
        match self.post("folder/open", json!({})).await {
            Err(client::Error::Refused { reason, message, .. }) if reason == "github_refused" => {
                Err(Failure::of_session(message).into())
            }
            opened => Ok(serde_json::from_value(opened?)?),
        }
    }
}

/// A nameless file that knows the size and checksum of what is written to it.
pub struct Measured {
    file: File,
    bytes: u64,
    hash: digest::Context,
}

impl Measured {
    pub fn new(file: File) -> Self {
        Self { file, bytes: 0, hash: digest::Context::new(&digest::SHA256) }
    }

    fn sha256(&self) -> String {
        hex::encode(self.hash.clone().finish())
    }

    fn rewound(&self) -> io::Result<File> {
        let mut file = self.file.try_clone()?;
        file.rewind()?;
        Ok(file)
    }
}

impl Write for Measured {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.file.write(bytes)?;
        self.hash.update(&bytes[..written]);
        self.bytes += written as u64;
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

fn patience(bytes: u64) -> Duration {
    Duration::from_secs(60 + bytes / LEAST_BYTES_A_SECOND)
}

/// A refusal by the server is final. The bucket's faults may pass.
async fn with_retries<T, F>(transfer: impl Fn() -> F) -> anyhow::Result<T>
where
    F: Future<Output = anyhow::Result<T>>,
{
    for pause in PAUSES {
        match transfer().await {
            Err(error) if error.is::<reqwest::Error>() => {
                tokio::time::sleep(Duration::from_secs(pause)).await;
            }
            outcome => return outcome,
        }
    }
    transfer().await
}

/// The URL is a credential.
fn of_bucket(error: reqwest::Error) -> anyhow::Error {
    anyhow::Error::new(error.without_url()).context("the bucket cannot be reached, or refuses")
}

/// Returns the upload's id. It counts for nothing until it is recorded.
pub async fn upload(claim: &Claim, file: &Measured) -> anyhow::Result<Value> {
    let described = json!({ "bytes": file.bytes, "sha256": file.sha256() });
    let upload = || async {
        let grant = claim.post("folder/uploads", described.clone()).await?;
        let url = text(&grant, "url");
        let mut request = client::transfer_client(url)?.put(url).timeout(patience(file.bytes));
        for (name, value) in grant["headers"].as_object().into_iter().flatten() {
            request = request.header(name, value.as_str().unwrap_or_default());
        }
        let chunks = ReaderStream::with_capacity(tokio::fs::File::from(file.rewound()?), 256 << 10);
        let reply = request.body(Body::wrap_stream(chunks)).send().await;
        reply.and_then(reqwest::Response::error_for_status).map_err(of_bucket)?;
        Ok(grant["uploadId"].clone())
    };
    with_retries(upload).await
}

/// The checkpoint's archive, or else how it is damaged.
pub async fn download(run: &Run<'_>, number: u32) -> anyhow::Result<Result<File, &'static str>> {
    let download = || async {
        let stored = run.claim.open_folder().await?.checkpoints;
        let stored = stored.into_iter().find(|it| it.number == number).context("it has gone")?;
        let request = client::transfer_client(&stored.url)?.get(&stored.url);
        let reply = request.timeout(patience(stored.bytes)).send().await.map_err(of_bucket)?;
        if reply.status() == StatusCode::NOT_FOUND {
            return Ok(Err("it is not in the bucket"));
        }
        let mut reply = reply.error_for_status().map_err(of_bucket)?;
        let mut file = Measured::new(run.worker.folders.scratch()?);
        while file.bytes <= stored.bytes
            && let Some(chunk) = reply.chunk().await.map_err(of_bucket)?
        {
            file.write_all(&chunk)?;
        }
        let is_whole = file.sha256() == stored.sha256;
        Ok(if is_whole { Ok(file.rewound()?) } else { Err("its checksum is wrong") })
    };
    with_retries(download).await.with_context(|| format!("cannot fetch checkpoint {number}"))
}
