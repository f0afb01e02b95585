//! The directory of one mount point's history, and the log in it.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use super::log::{self, BuildRecord, Log};
use crate::cell::store::Store;
use crate::cell::tree::Tree;
use crate::error::{Context, Error, Result};
use crate::sys::dirs;
use crate::sys::lock::{FileLock, LockMode};
use crate::sys::versioned::{self, Unusable};

/// Starts the name of a history that lasts only as long as its owner.
pub(super) const TEMPORARY_PREFIX: &str = "once-";
pub(super) const OUTPUTS: &str = "outputs";
pub(super) const OWNER_LOCK: &str = "owner";
pub(super) const REPOSITORY_LINK: &str = "repository";

/// One mount point's directory.
#[derive(Debug, Clone)]
pub(crate) struct History {
    pub(super) directory: PathBuf,
}

impl History {
    pub(crate) fn of(repo: &Path, mount_point: &Path) -> Result<Self> {
        Ok(Self::under(&dirs::data()?, repo, mount_point))
    }

    /// The history of a mount whose data directory is `data`.
    pub(crate) fn under(data: &Path, repo: &Path, mount_point: &Path) -> Self {
        let directory = home(data, repo).join(dirs::key(mount_point));
        Self { directory }
    }

    /// The history of `repo` that changed last.
    pub(crate) fn latest(repo: &Path) -> Result<Option<Self>> {
        let mut histories = Self::all_in(&home(&dirs::data()?, repo))?;
        histories.retain(|history| !history.is_temporary() && history.file().exists());
        let changed = |history: &Self| history.file().metadata().and_then(|m| m.modified()).ok();
        Ok(histories.into_iter().max_by_key(changed))
    }

    /// Where the history is kept. A sweep leaves alone what others put there.
    pub(crate) fn directory(&self) -> &Path {
        &self.directory
    }

    pub(crate) fn read(&self) -> Result<Log, Unusable> {
        Ok(versioned::read_json(&self.file(), log::VERSION)?.unwrap_or_default())
    }

    /// Changes the log. If it is missing or damaged, the change is made to `remembered`.
    pub(crate) fn edit(&self, remembered: &Log, change: impl FnOnce(&mut Log)) -> Result<Log> {
        let _lock = self.lock()?;
        let mut log = match versioned::read_json(&self.file(), log::VERSION) {
            Ok(Some(log)) => log,
            Ok(None) | Err(Unusable::Damaged(_)) => remembered.clone(),
            Err(unusable) => return Err(unusable.into()),
        };
        change(&mut log);
        self.write(&log)?;
        Ok(log)
    }

    /// The caller holds [`Self::lock`].
    pub(super) fn write(&self, log: &Log) -> Result<()> {
        versioned::write_json(&self.file(), log::VERSION, log)
    }

    /// Opens an index that the log names.
    pub(crate) fn tree(&self, index: &str) -> Result<Tree, Unusable> {
        Tree::open(&self.trees().join(index))
    }

    /// Fails if the content of an earlier build has been damaged in the embedded store.
    pub(crate) fn verify(record: &BuildRecord) -> Result<()> {
        let Some(source) = &record.source else {
            return Ok(());
        };
        if Store::open()?
            .find::<serde_json::Value>(&source.identity)?
            .is_none()
        {
            let cause = format!("{} is damaged or gone", record.store_path);
            return Err(Error::failure(cause).hint("roll back to another generation"));
        }
        Ok(())
    }

    /// The directory behind the output `name`, made if need be.
    pub(crate) fn output(&self, name: &str) -> Result<PathBuf> {
        let path = self.directory.join(OUTPUTS).join(name);
        dirs::create_private(&self.directory)?;
        fs::create_dir_all(&path).context(|| format!("cannot create {}", path.display()))?;
        Ok(path)
    }

    pub(super) fn all_in(home: &Path) -> Result<Vec<Self>> {
        let directories = list(home)?.into_iter();
        Ok(directories.map(|directory| Self { directory }).collect())
    }

    pub(super) fn is_temporary(&self) -> bool {
        name_starts_with(&self.directory, TEMPORARY_PREFIX)
    }

    pub(super) fn file(&self) -> PathBuf {
        self.directory.join("history.json")
    }

    pub(super) fn trees(&self) -> PathBuf {
        self.directory.join("trees")
    }

    /// Keeps everyone else from changing the log or sweeping.
    pub(super) fn lock(&self) -> Result<FileLock> {
        FileLock::acquire(self.open_lock_file("lock")?, LockMode::Exclusive)
            .context(|| format!("cannot lock {}", self.directory.display()))
    }

    pub(super) fn open_lock_file(&self, name: &str) -> Result<File> {
        dirs::create_private(&self.directory)?;
        let path = self.directory.join(name);
        let opened = File::options().create(true).append(true).open(path);
        opened.context(|| format!("cannot write to {}", self.directory.display()))
    }
}

/// The directory that holds a directory for each repository.
pub(super) fn homes(data: &Path) -> PathBuf {
    data.join("mounts")
}

/// The directory that holds the histories of `repo`.
pub(super) fn home(data: &Path, repo: &Path) -> PathBuf {
    homes(data).join(dirs::key(repo))
}

/// Keeps a history in `home` from being removed between its creation and the locking of its owner.
pub(super) fn lock_home(home: &Path) -> Result<FileLock> {
    dirs::create_private(home)?;
    let lock = File::open(home).and_then(|file| FileLock::acquire(file, LockMode::Exclusive));
    lock.context(|| format!("cannot lock {}", home.display()))
}

/// What is in `directory`, which need not exist. One that cannot be read is not taken for empty.
pub(super) fn list(directory: &Path) -> Result<Vec<PathBuf>> {
    let cannot_list = || format!("cannot list {}", directory.display());
    let entries = match fs::read_dir(directory) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            return Ok(Vec::new());
        }
        other => other.context(cannot_list)?,
    };
    let paths = entries.map(|entry| Ok(entry.context(cannot_list)?.path()));
    paths.collect()
}

pub(super) fn name_starts_with(path: &Path, prefix: &str) -> bool {
    let name = path.file_name().unwrap_or_default();
    name.as_encoded_bytes().starts_with(prefix.as_bytes())
}
