//! Harnesses and blueprints.

use leasehold_auth::Caller;
use leasehold_domain::{
    Error, Result,
    config::{Harness, MOST_HARNESS_LEVELS, MOST_OF_A_KIND},
    id::{HarnessId, WorkspaceId},
    limits::shorten,
};
use leasehold_engine::harness;
use leasehold_store::{Record, Store, Transaction, keys, retrying};
use serde_json::Value;

use crate::files;

/// Says what is wrong with `schema`, or with `config` under it.
pub fn check_config(schema: &Value, config: Option<&Value>) -> Result<()> {
    const NAME: &str = "urn:leasehold:blueprint";
    let (mut schemas, mut compiler) = (boon::Schemas::new(), boon::Compiler::new());
    // A schema comes from a user, so its references may load nothing: not files, not URLs.
    compiler.use_loader(Box::new(boon::SchemeUrlLoader::new()));
    let unfit = |cause| Error::invalid(shorten(&format!("config_schema: {cause:#}"), 600));
    compiler.add_resource(NAME, schema.clone()).map_err(unfit)?;
    let compiled = compiler.compile(NAME, &mut schemas).map_err(unfit)?;
    let Some(config) = config else { return Ok(()) };
    schemas
        .validate(config, compiled)
        .map_err(|cause| Error::invalid(shorten(&format!("blueprintConfig: {cause}"), 600)))
}

/// The built-in ones first. Blueprints are among them.
pub async fn list(store: &Store, workspace: WorkspaceId) -> Result<Vec<Harness>> {
    let stored = store.list_all(&keys::harnesses(workspace)).await?;
    Ok(Harness::built_in(workspace)
        .into_iter()
        .chain(stored.into_iter().map(|stored| stored.value))
        .collect())
}

/// By its id or its name. `default` is the base harness.
pub async fn find(
    store: &Store,
    workspace: WorkspaceId,
    id_or_name: &str,
    blueprint: bool,
) -> Result<Harness> {
    let name = if id_or_name == "default" { "base" } else { id_or_name };
    let found = match id_or_name.parse() {
        Ok(id) => harness(store, workspace, id).await?,
        Err(_) => list(store, workspace)
            .await?
            .into_iter()
            .find(|harness| harness.name == name && !harness.archived),
    };
    found
        .filter(|harness| harness.config_schema.is_some() == blueprint)
        .ok_or_else(|| Error::not_found(if blueprint { "blueprint" } else { "harness" }))
}

/// One that something new may be built on.
pub async fn usable(store: &Store, workspace: WorkspaceId, id: HarnessId) -> Result<Harness> {
    let found = harness(store, workspace, id).await?;
    found
        .filter(|harness| !harness.archived && harness.config_schema.is_none())
        .ok_or_else(|| Error::not_found("harness"))
}

/// Makes a harness, or changes the one with this id.
pub async fn save(
    store: &Store,
    caller: &Caller,
    id: Option<HarnessId>,
    change: impl Fn(&mut Harness),
) -> Result<Harness> {
    let (workspace, id) = (caller.workspace, id.unwrap_or_else(HarnessId::generate));
    retrying(|| async {
        // Writing the workspace too makes these changes take turns, which keeps names unique
        // and parents free of cycles.
        let turn = store.existing(&keys::workspace(workspace), "workspace").await?;
        let mut all = list(store, workspace).await?;
        let old = all.iter().position(|harness| harness.id == id).map(|place| all.remove(place));
        let mut harness = old.unwrap_or_else(|| Harness::new(workspace, id, "", store.now()));
        if harness.is_built_in() {
            return Err(Error::forbidden("built_in", "a built-in harness cannot be changed"));
        }
        change(&mut harness);
        harness.updated_at = store.now();
        validate(&harness, &all)?;
        files::stow_files(store, workspace, &mut harness.layer).await?;
        let stored = store.get(&harness.key()).await?;
        let mut transaction = Transaction::default();
        transaction.save(&harness, stored.as_ref())?.save(&turn.value, Some(&turn))?;
        store.commit(&transaction).await?;
        Ok(harness)
    })
    .await
}

fn validate(harness: &Harness, others: &[Harness]) -> Result<()> {
    harness.validate()?;
    harness.config_schema.iter().try_for_each(|schema| check_config(schema, None))?;
    if others.iter().filter(|other| !other.is_built_in()).count() >= MOST_OF_A_KIND {
        let message = format!("a workspace has at most {MOST_OF_A_KIND} harnesses and blueprints");
        return Err(Error::conflict("too_many", message));
    }
    if !harness.archived && others.iter().any(|other| other.name == harness.name && !other.archived)
    {
        return Err(Error::conflict("name_taken", "another harness or blueprint has this name"));
    }
    let parent_of =
        |harness: &&Harness| others.iter().find(|other| Some(other.id) == harness.parent);
    let lineage: Vec<_> =
        std::iter::successors(Some(harness), parent_of).take(MOST_HARNESS_LEVELS).collect();
    match lineage.last().and_then(|root| root.parent) {
        None => Ok(()),
        Some(id) if id != harness.id && lineage.len() == 1 => {
            Err(Error::not_found("parent harness"))
        }
        Some(_) => Err(Error::invalid(format!(
            "parent_harness_id: harnesses stand at most {MOST_HARNESS_LEVELS} deep, and not on themselves"
        ))),
    }
}
