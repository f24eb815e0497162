//! One repository of a session.
//!
//! The agent has an ordinary `.git`, in which the worker never runs git. Beside the session's
//! folder the worker has two repositories of its own:
//!
//! | Repository | Has | Is for |
//! |---|---|---|
//! | `view` | A copy of the agent's refs, and an index. It borrows the agent's objects | Reading the agent's work, in the sandbox if there is one |
//! | `store` | Objects that have been taken from there. It borrows only the cache's | Diffs, and talking to the remote |

mod agents_git;
mod cache;
mod changes;
mod push;

use std::{
    collections::HashSet,
    ffi::OsStr,
    fs::{self, File},
    io::Seek,
    os::unix::{ffi::OsStrExt, fs::PermissionsExt},
    path::{Path, PathBuf},
};

pub use agents_git::GitFiles;
use anyhow::ensure;
pub use cache::STAMP;
use cap_std::fs::Dir;
use leasehold_domain::repository::{Commit, branch_of};
pub use push::Conflict;

use self::{agents_git::AgentsGit, cache::Cache};
use crate::{
    folder_api::Repository,
    git::{self, Git},
    launch::Confines,
    run::Run,
};

pub struct Checkout<'a> {
    run: &'a Run<'a>,
    pub repository: Repository,
    base: Commit,
    view: PathBuf,
    store: PathBuf,
    /// What the view last copied, and the head that its index is of.
    seen: Option<(GitFiles, Commit)>,
    /// Whether somebody else's commits have been seen on the session's branch.
    is_shared: bool,
    /// The remote branch's commit, if the agent was given it.
    began_with: Option<Commit>,
}

/// How the files differ from the agent's last commit. Paths are from the checkout's root.
pub struct Survey {
    pub head: Commit,
    pub git_files: GitFiles,
    pub changed: Vec<PathBuf>,
    pub deleted: Vec<PathBuf>,
    /// Repositories that the agent has made inside this one.
    nested: Vec<PathBuf>,
}

/// The objects that the agent's `.git` borrows, which its sandbox must let it read.
pub fn borrowed(run: &Run<'_>, index: usize, repository: &Repository) -> [PathBuf; 2] {
    [own(run, index).join("store"), run.worker.cache_of(&repository.url)]
        .map(|it| it.join("objects"))
}

fn own(run: &Run<'_>, index: usize) -> PathBuf {
    run.places.repositories.join(index.to_string())
}

impl<'a> Checkout<'a> {
    /// Checks the base out, on the session's branch. No file is there yet.
    pub async fn create(
        run: &'a Run<'a>,
        index: usize,
        repository: &Repository,
    ) -> anyhow::Result<Self> {
        let cache = Cache::lock(run, repository).await?;
        let base = cache.fetch_base().await?;
        let start = cache.branch_name().await;
        drop(cache);
        let mut checkout = Self::new(run, index, repository, base.clone())?;
        checkout.in_view("read-tree --reset -u").arg(base.as_str()).text().await?;
        checkout.move_to(&base)?;
        if let Some(start) = start {
            checkout.agents_git()?.name_base(&start, &base)?;
        }
        Ok(checkout)
    }

    /// The checkout that an earlier run left on this machine.
    pub async fn reopen(
        run: &'a Run<'a>,
        index: usize,
        repository: &Repository,
    ) -> anyhow::Result<Self> {
        let cache = Cache::lock(run, repository).await?;
        let base = match &repository.base {
            Some(base) if cache.has(base).await? => base.clone(),
            _ => cache.fetch_base().await?,
        };
        let checkout = Self::new(run, index, repository, base)?;
        cache::remove_locks(&checkout.store.join("refs"));
        let _ = fs::remove_file(checkout.view.join("index.lock"));
        // The agent may have put anything in the place of its `.git`.
        let _ = checkout.agents_git().and_then(|git| Ok(git.mend(&checkout.store)?));
        Ok(checkout)
    }

    fn new(
        run: &'a Run<'a>,
        index: usize,
        repository: &Repository,
        base: Commit,
    ) -> anyhow::Result<Self> {
        let checkout = Self {
            run,
            repository: repository.clone(),
            base,
            view: own(run, index).join("view"),
            store: own(run, index).join("store"),
            seen: None,
            is_shared: false,
            began_with: None,
        };
        checkout.files()?;
        git::make_repository(&checkout.store, &[run.worker.cache_of(&repository.url)])?;
        git::make_repository(
            &checkout.view,
            &[checkout.store.clone(), checkout.root().join(".git")],
        )?;
        Ok(checkout)
    }

    pub fn base(&self) -> &Commit {
        &self.base
    }

    pub fn path(&self) -> &Path {
        Path::new(&self.repository.path)
    }

    /// The mode that git gives a folder or a program here.
    pub fn usual_mode(&self) -> std::io::Result<u32> {
        Ok(self.view.metadata()?.permissions().mode() & 0o777)
    }

    fn root(&self) -> PathBuf {
        self.run.places.within(self.path())
    }

    /// The checkout's root. No link leads out of it.
    pub fn files(&self) -> std::io::Result<Dir> {
        let folder = self.run.places.open_folder()?;
        folder.create_dir_all(self.path())?;
        folder.open_dir(self.path())
    }

    fn agents_git(&self) -> anyhow::Result<AgentsGit> {
        Ok(AgentsGit(self.files()?))
    }

    fn branch(&self) -> String {
        format!("refs/heads/{}", branch_of(self.run.claim.session_id))
    }

    fn in_view(&self, words: &str) -> Git<'a> {
        Git::new(self.run, &self.view, words).on(Confines {
            start: self.root(),
            writable: vec![self.run.places.folder.clone(), self.run.places.repositories.clone()],
            read_only: vec![self.run.worker.cache_of(&self.repository.url)],
        })
    }

    fn in_store(&self, words: &str) -> Git<'a> {
        Git::new(self.run, &self.store, words)
    }

    async fn contains(&self, commit: &Commit, earlier: &Commit) -> anyhow::Result<bool> {
        let git = self.in_view("merge-base --is-ancestor");
        Ok(git.arg(earlier.as_str()).arg(commit.as_str()).text_if_any().await?.is_some())
    }

    /// What a git command lists from the agent's own index, if it has one that can be read.
    async fn listed_in_index(&self, words: &str) -> anyhow::Result<Vec<u8>> {
        if !self.agents_git()?.has_file("index") {
            return Ok(Vec::new());
        }
        let git = self.in_view(words).variable("GIT_INDEX_FILE", self.root().join(".git/index"));
        Ok(git.given(&[]).await.unwrap_or_default())
    }

    /// Puts the agent on the session's branch, at `commit`, which the view's index is of.
    fn move_to(&mut self, commit: &Commit) -> anyhow::Result<()> {
        self.seen = None;
        let git = self.agents_git()?;
        git.mend(&self.store)?;
        git.configure(&self.repository.url, self.run.worker.git()?)?;
        git.set_branch(&self.branch(), commit)?;
        Ok(git.set_index(&self.view.join("index"))?)
    }

    /// Copies the agent's refs to the view, and returns them with its head. That is the base if
    /// the agent has destroyed them.
    async fn mirror(&self, files: GitFiles) -> anyhow::Result<(GitFiles, Commit)> {
        files.mirror(&self.view)?;
        let head = self.in_view("rev-parse").commit(agents_git::HEAD_IN_VIEW).await?;
        if head.is_none() {
            GitFiles::default().mirror(&self.view)?;
        }
        let head = head.unwrap_or(self.base.clone());
        fs::write(self.view.join("HEAD"), format!("{head}\n"))?;
        Ok((files, head))
    }

    async fn look(&mut self) -> anyhow::Result<(GitFiles, Commit)> {
        let files = self.agents_git()?.read()?;
        if let Some(seen) = self.seen.as_ref().filter(|(seen, _)| *seen == files) {
            return Ok(seen.clone());
        }
        let indexed = self.seen.take().map(|(_, head)| head);
        let (files, head) = self.mirror(files).await?;
        if indexed.as_ref() != Some(&head) {
            self.in_view("read-tree --reset").arg(head.as_str()).text().await?;
        }
        Ok(self.seen.insert((files, head)).clone())
    }

    pub async fn survey(&mut self) -> anyhow::Result<Survey> {
        let (git_files, head) = self.look().await?;
        // To find out whether a submodule is dirty, git would run in it, under its configuration.
        let status =
            "status --porcelain -z --untracked-files=all --no-renames --ignore-submodules=dirty";
        let listed = self.in_view(status).given(&[]).await?;
        let (changed, deleted, nested) = Default::default();
        let mut survey = Survey { head, git_files, changed, deleted, nested };
        for line in listed.split(|byte| *byte == 0) {
            let (list, path) = match line {
                [_, b'D', b' ', path @ ..] => (&mut survey.deleted, path),
                [_, _, b' ', path @ .., b'/'] => (&mut survey.nested, path),
                [_, _, b' ', path @ ..] => (&mut survey.changed, path),
                _ => continue,
            };
            list.push(OsStr::from_bytes(path).into());
        }
        // What a sparse checkout leaves out has not been deleted.
        if !survey.deleted.is_empty() && self.agents_git()?.has_file("info/sparse-checkout") {
            let listed = self.listed_in_index("ls-files -t -z").await?;
            let lines = listed.split(|byte| *byte == 0);
            let skipped: HashSet<_> = lines.filter_map(|line| line.strip_prefix(b"S ")).collect();
            survey.deleted.retain(|path| !skipped.contains(path.as_os_str().as_bytes()));
        }
        Ok(survey)
    }

    /// Writes a pack of the commits that the base lacks, as of the last survey.
    pub async fn pack(&self, file: &File) -> anyhow::Result<()> {
        let pack = async |words: &str, wanted: &str| {
            let mut file = tokio::fs::File::from(file.try_clone()?);
            file.set_len(0).await?;
            tokio::io::AsyncSeekExt::rewind(&mut file).await?;
            self.in_view(words).pipe(format!("{wanted}^{}\n", self.base).as_bytes(), file).await
        };
        // One broken ref must not cost the rest of the work.
        match pack("pack-objects --quiet --stdout --all --reflog", "").await {
            Ok(()) => Ok(()),
            Err(_) => pack("pack-objects --quiet --stdout --revs", "HEAD\n").await,
        }
    }

    /// Brings back the agent's commits and refs, and the files of its last commit. It can be done
    /// again.
    pub async fn restore(
        &mut self,
        head: &Commit,
        files: GitFiles,
        pack: &File,
    ) -> anyhow::Result<()> {
        self.seen = None;
        let mut pack = pack.try_clone()?;
        pack.rewind()?;
        self.in_store("index-pack --stdin")
            .pipe(tokio::fs::File::from(pack), tokio::io::sink())
            .await?;
        let (files, found) = self.mirror(files).await?;
        ensure!(found == *head, "it lacks the commit {head}");
        self.in_view("read-tree --reset -u").arg(head.as_str()).text().await?;
        let git = self.agents_git()?;
        git.replace(&files)?;
        Ok(git.set_index(&self.view.join("index"))?)
    }
}
