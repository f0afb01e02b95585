//! The generations of a mount point, and the indexes and garbage collector roots behind them.
//!
//! ```text
//! mounts/REPOSITORY/MOUNT/      both named by a hash of their path
//!   history.json                the log; changed only under an exclusive lock on `lock`
//!   owner                       locked by the running mount
//!   repository                  a link to it
//!   trees/ID/                   one build: its indexes, its roots, and content that we made
//!   outputs/NAME/
//! ```

mod log;
mod sweep;
mod workdir;

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub(crate) use log::{Generated, Generation, Log, Record};
pub(crate) use sweep::collect;
pub(crate) use workdir::Workdir;

use crate::cell::tree::Tree;
use crate::error::{Context, Error, Result};
use crate::sys::dirs;
use crate::sys::versioned::{self, Unusable};

/// How long the previous mount on the same point may take to exit.
const HANDOVER: Duration = Duration::from_secs(5);
const TEMPORARY: &str = "once-";

/// One mount point's directory.
#[derive(Debug, Clone)]
pub(crate) struct History {
    directory: PathBuf,
}

/// The right to add generations. Dropping it removes a temporary history.
pub(crate) struct Owner {
    _temporary: Option<tempfile::TempDir>,
    _lock: File,
}

impl History {
    pub(crate) fn of(repo: &Path, mount_point: &Path) -> Result<Self> {
        let directory = Self::home(repo)?.join(dirs::key(mount_point));
        Ok(Self { directory })
    }

    /// The history of `repo` that changed last.
    pub(crate) fn latest(repo: &Path) -> Result<Option<Self>> {
        let changed =
            |history: Self| Some((fs::metadata(history.file()).ok()?.modified().ok()?, history));
        let lasting = Self::all_in(&Self::home(repo)?).filter(|history| !history.is_temporary());
        Ok(lasting
            .filter_map(changed)
            .max_by_key(|(time, _)| *time)
            .map(|(_, history)| history))
    }

    /// A history that lasts as long as its owner, for building without a mount.
    pub(crate) fn temporary(repo: &Path) -> Result<(Self, Owner)> {
        let home = Self::home(repo)?;
        let _turn = sweep::take_turn(&home)?;
        Self::all_in(&home)
            .filter(Self::is_temporary)
            .for_each(|left| drop(left.remove_if_unowned()));
        let made = tempfile::Builder::new().prefix(TEMPORARY).tempdir_in(&home);
        let made = made.context(|| format!("cannot write to {}", home.display()))?;
        let history = Self {
            directory: made.path().to_owned(),
        };
        let owner = Owner {
            _temporary: Some(made),
            ..history.lock_owner(repo)?
        };
        Ok((history, owner))
    }

    pub(crate) fn claim(&self, repo: &Path) -> Result<Owner> {
        let _turn = sweep::take_turn(&Self::home(repo)?)?;
        self.lock_owner(repo)
    }

    fn lock_owner(&self, repo: &Path) -> Result<Owner> {
        let lock = self.open_lock("owner")?;
        let start = Instant::now();
        while lock.try_lock().is_err() {
            if start.elapsed() > HANDOVER {
                return Err(Error::failure(
                    "another turnkey is still serving this repository at this mount point",
                )
                .hint("stop it with `turnkey unmount`"));
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        // It is there already, unless this is the first mount.
        let _ = std::os::unix::fs::symlink(repo, self.directory.join("repository"));
        Ok(Owner {
            _temporary: None,
            _lock: lock,
        })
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
        versioned::write_json(&self.file(), log::VERSION, &log)?;
        Ok(log)
    }

    /// Opens an index that the log names.
    pub(crate) fn tree(&self, index: &str) -> Result<Tree, Unusable> {
        Tree::open(&self.trees().join(index))
    }

    /// The directory behind the output `name`, made if need be.
    pub(crate) fn output(&self, name: &str) -> Result<PathBuf> {
        let path = self.directory.join("outputs").join(name);
        fs::create_dir_all(&path).context(|| format!("cannot create {}", path.display()))?;
        Ok(path)
    }

    fn home(repo: &Path) -> Result<PathBuf> {
        Ok(Self::homes()?.join(dirs::key(repo)))
    }

    fn homes() -> Result<PathBuf> {
        Ok(dirs::data()?.join("mounts"))
    }

    fn all_in(home: &Path) -> impl Iterator<Item = Self> + use<> {
        entries(home).map(|directory| Self { directory })
    }

    fn is_temporary(&self) -> bool {
        named(&self.directory, TEMPORARY)
    }

    fn file(&self) -> PathBuf {
        self.directory.join("history.json")
    }

    fn trees(&self) -> PathBuf {
        self.directory.join("trees")
    }

    fn lock(&self) -> Result<File> {
        let lock = self.open_lock("lock")?;
        lock.lock()
            .context(|| format!("cannot lock {}", self.directory.display()))?;
        Ok(lock)
    }

    fn open_lock(&self, name: &str) -> Result<File> {
        let open = |()| {
            File::options()
                .create(true)
                .append(true)
                .open(self.directory.join(name))
        };
        let opened = fs::create_dir_all(&self.directory).and_then(open);
        opened.context(|| format!("cannot write to {}", self.directory.display()))
    }
}

fn entries(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(directory)
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path())
}

fn named(path: &Path, prefix: &str) -> bool {
    path.file_name()
        .is_some_and(|name| name.as_encoded_bytes().starts_with(prefix.as_bytes()))
}
