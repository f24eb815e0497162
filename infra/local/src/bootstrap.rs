//! The first workspace, its admin and an API key: made on the first start, and kept.

use leasehold_domain::{
    ErrorKind,
    id::UserId,
    workspace::{KeyScope, Role},
};
use leasehold_http::App;
use leasehold_service::{access_keys, workspaces};
use leasehold_store::Idempotency;

use crate::{DataFolder, Issuer, Ready, Result, failed};

/// The first workspace's admin.
pub const ADMIN: &str = "admin";

pub(crate) async fn run(
    app: &App,
    folder: &DataFolder,
    issuer: &Issuer,
    url: String,
) -> Result<Ready> {
    let user_id: UserId = ADMIN.parse().map_err(failed("the admin's name"))?;
    let user_token = issuer.token(&user_id)?;
    let invited =
        folder.invitations().into_iter().map(|(path, user)| Ok((path, issuer.token(&user)?, user)));
    let (invited, last) = (invited.collect::<Result<Vec<_>>>()?, folder.last_ready()?);

    let set_up = async {
        // The same workspace comes back on every start, even after a crash in the first.
        let key = Idempotency::new("bootstrap", "workspace", "").lasting();
        let signed_in = app.auth.signed_in(&user_token).await?;
        let workspace = workspaces::create(app.store(), &signed_in, "Local", Some(key)).await?.id;
        let admin =
            async || app.auth.authenticate(&user_token, Some(workspace)).await?.into_admin();
        let is_known =
            async |credential: &str| match app.auth.authenticate(credential, Some(workspace)).await
            {
                Err(error)
                    if matches!(error.kind, ErrorKind::NotFound | ErrorKind::Unauthenticated) =>
                {
                    Ok(false)
                }
                other => other.map(|_| true),
            };
        for (path, token, user) in &invited {
            if !is_known(token).await? {
                workspaces::set_member(app.store(), &app.auth, &admin().await?, user, Role::Member)
                    .await?;
            }
            let _ = std::fs::remove_file(path);
        }
        let api_key = match last {
            Some(last) if is_known(&last.api_key).await? => last.api_key,
            _ => {
                access_keys::create(
                    app.store(),
                    &app.auth,
                    &admin().await?,
                    KeyScope::Workspace,
                    access_keys::Terms { name: Some("dev".into()), expires_at: None },
                    None,
                )
                .await?
                .1
            }
        };
        let link = app.auth.link_token(&signed_in).await?;
        leasehold_domain::Result::Ok((workspace, api_key, link))
    };
    let (workspace_id, api_key, link) =
        set_up.await.map_err(failed("could not set up the first workspace"))?;
    let dashboard_url = Some(format!("{url}/dashboard/login?token={link}"));
    let ready = Ready { url, workspace_id, user_id, user_token, api_key, dashboard_url };
    folder.save_ready(&ready)?;
    Ok(ready)
}
