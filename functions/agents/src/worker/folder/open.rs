use axum::extract::State;
use leasehold_domain::{
    folder::{Checkpoint, Folder},
    id::{ClaimId, SessionId},
    repository::{self, Commit, Login, Repository},
    session::Work,
};
use leasehold_engine::SessionView;
use leasehold_http::{
    App, Reply, Result,
    extract::{Auth, Json, Path},
};
use leasehold_service::{agents, workers::WorkerRef};
use leasehold_store::keys;
use leasehold_trackers::github::GitHubApp;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::worker::acting::Act;

/// GitHub wants this name with an app's token, and takes it with any other.
const DEFAULT_USERNAME: &str = "x-access-token";

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct FolderRequest {
    #[serde(deserialize_with = "crate::worker::claim_id")]
    claim_id: ClaimId,
}

#[derive(Serialize, ToSchema)]
pub struct OpenFolder {
    repositories: Vec<OpenRepository>,
    /// Newest first.
    checkpoints: Vec<OpenCheckpoint>,
}

#[derive(Serialize, ToSchema)]
struct OpenRepository {
    url: String,
    #[serde(rename = "ref")]
    reference: Option<String>,
    path: String,
    push: bool,
    /// A pull request waits for the push, which should outlast an outage.
    #[serde(rename = "pullRequest")]
    pull_request: bool,
    /// The commit to start from. If it is null, the holder's checkout settles it.
    base: Option<Commit>,
    /// The heads that this session's holders have recorded. A push may replace these, and no other.
    /// There are none once the branch is `shared`.
    heads: Vec<Commit>,
    /// What this session last pushed.
    pushed: Option<Commit>,
    login: Option<RepositoryLogin>,
}

#[derive(Serialize, ToSchema)]
struct RepositoryLogin {
    username: String,
    token: String,
}

#[derive(Serialize, ToSchema)]
struct OpenCheckpoint {
    number: u32,
    /// Of the claim that saved it.
    fence: u32,
    bytes: u64,
    sha256: String,
    /// It lasts 15 minutes.
    url: String,
}

pub async fn open(
    State(app): State<App>,
    Auth(worker): Auth<WorkerRef>,
    Path(session): Path<SessionId>,
    Json(FolderRequest { claim_id }): Json<FolderRequest>,
) -> Result<Reply<OpenFolder>> {
    let act = Act::new(&app, &worker, session, None);
    let mut view = act.held(claim_id).await?.view;
    let workspace = view.session.workspace;
    if !view.session.has_folder() {
        act.write(claim_id, Work::OpenFolder, None).await?;
    } else if view.folder.is_none() {
        // A view passes over a record that it cannot read. A holder must not then start afresh.
        view.folder = app.store().value(&keys::folder(workspace, session)).await?;
    }
    let folder = view.folder.clone().unwrap_or(Folder::new(workspace, session));
    let latest = agents::get(app.store(), &worker.caller, view.session.agent).await?.config.layer;
    if let Some(pinned) = view.config.as_mut().and_then(|it| it.layer.repositories.as_mut()) {
        repository::renew_logins(pinned, latest.repositories());
    }
    let mut repositories = Vec::new();
    for repository in view.repositories() {
        repositories.push(open_repository(&app, &view, &folder, repository).await?);
    }
    let checkpoint = |Checkpoint { number, fence, archive, .. }| {
        let url = app.bucket.download_url(&archive)?;
        Ok(OpenCheckpoint { number, fence, bytes: archive.bytes, sha256: archive.sha256, url })
    };
    let checkpoints = folder.checkpoints.into_iter().map(checkpoint).collect::<Result<_>>()?;
    Ok(Reply(OpenFolder { repositories, checkpoints }))
}

async fn open_repository(
    app: &App,
    view: &SessionView,
    folder: &Folder,
    repository: Repository,
) -> Result<OpenRepository> {
    let checkout = folder.checkout(&repository.path);
    let told = view.input.starts.iter().find(|start| start.is_for(&repository));
    let base = checkout.and_then(|it| it.base.clone()).or(told.map(|it| it.commit.clone()));
    let Repository { url, reference, path, push, login, github, pull_request } = repository;
    let login = login.filter(|login| login.expires_at.is_none_or(|at| app.now() < at));
    let login = match (login, github) {
        (Some(Login { username, token: Some(token), .. }), _) => Some(RepositoryLogin {
            username: username.unwrap_or(DEFAULT_USERNAME.into()),
            token: app.auth.keyring().await?.open(folder.workspace, &token)?,
        }),
        (_, Some(hosted)) => Some(RepositoryLogin {
            username: DEFAULT_USERNAME.into(),
            token: GitHubApp::git_token(app.trackers(), folder.workspace, &hosted, push).await?,
        }),
        _ => None,
    };
    let heads = checkout.filter(|it| !it.shared).map(|it| it.heads.clone()).unwrap_or_default();
    let pushed = checkout.and_then(|it| it.pushed.clone());
    Ok(OpenRepository { url, reference, path, push, pull_request, base, heads, pushed, login })
}
