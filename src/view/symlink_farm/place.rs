//! The mount point of a view made of links, and the directory of our own that they lead to.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use crate::error::{Context, Error, Result};
use crate::sys::dirs;
use crate::sys::files::remove_tree;
use crate::sys::lock::{FileLock, LockMode};
use crate::view::Placement;

/// Links in our own directory. The first two are a record for whoever cleans up after a crash.
const MOUNT_POINT: &str = "mount-point";
const REPO: &str = "repo";
const CURRENT: &str = "current";

/// A mount point that no other daemon has. Dropping it removes all that is ours.
pub(super) struct Place {
    mount_point: PathBuf,
    home: PathBuf,
    /// An `flock` on the mount point itself, which a killed daemon lets go of.
    lock: FileLock,
}

/// Removes the links that a killed daemon left at `mount_point`, and nothing else.
pub(crate) fn clear_dead(mount_point: &Path) -> Result<()> {
    let home = home(&dirs::data_path()?, mount_point);
    if !home.exists() {
        return Ok(());
    }
    if mount_point.try_exists().is_ok_and(|there| !there) {
        return remove_tree(&home);
    }
    Place::lock(home, mount_point)?.map_or(Ok(()), |place| place.clear())
}

/// Whether `mount_point` holds any link, as it does after a daemon was killed.
pub(crate) fn has_links(mount_point: &Path) -> bool {
    let names = names(mount_point).unwrap_or_default();
    names.iter().any(|name| mount_point.join(name).is_symlink())
}

fn lock_directory(path: &Path) -> Result<Option<FileLock>> {
    File::open(path)
        .and_then(|directory| FileLock::try_acquire(directory, LockMode::Exclusive))
        .context(|| format!("cannot lock {}", path.display()))
}

fn home(data: &Path, mount_point: &Path) -> PathBuf {
    data.join("links").join(dirs::key(mount_point))
}

impl Place {
    pub(super) fn claim(data: &Path, repo: &Path, placement: &Placement) -> Result<Self> {
        let mount_point = &placement.point;
        let shown = mount_point.display();
        let place = Self::lock(home(data, mount_point), mount_point)?.ok_or_else(|| {
            Error::failure(format!(
                "{shown} is busy: another turnkey shows a view there"
            ))
            .hint("run `turnkey unmount` on it, or choose another mount point")
        })?;
        place.clear()?;
        if let Some(name) = names(mount_point)?.first() {
            return Err(
                Error::failure(format!("{shown} is not empty: it holds {name:?}"))
                    .hint("choose an empty directory, or one that does not exist yet"),
            );
        }
        sweep(&data.join("links"));
        fs::create_dir_all(&place.home)
            .context(|| format!("cannot create {}", place.home.display()))?;
        link(mount_point, &place.home.join(MOUNT_POINT))?;
        if !placement.in_place {
            link(repo, &place.home.join(REPO))?;
            link(repo, &mount_point.join("root"))?;
        }
        Ok(place)
    }

    /// `None` if a living daemon has it.
    fn lock(home: PathBuf, mount_point: &Path) -> Result<Option<Self>> {
        Ok(lock_directory(mount_point)?.map(|lock| Self {
            mount_point: mount_point.to_owned(),
            home,
            lock,
        }))
    }

    /// Makes the mount point and its links again, as far as they have been deleted.
    pub(super) fn restore(&mut self, snapshot: &Path) -> Result<()> {
        let point = &self.mount_point;
        if !self.lock.is_at(point).unwrap_or(true) {
            fs::create_dir_all(point).context(|| format!("cannot create {}", point.display()))?;
            if let Some(lock) = lock_directory(point)? {
                self.lock = lock;
            }
        }
        self.add_links(snapshot)
    }

    pub(super) fn home(&self) -> &Path {
        &self.home
    }

    /// Makes the view show the entries of `snapshot`. A new name dangles until the one rename, and
    /// one that goes dangles after it, so those come and go with the switch too.
    pub(super) fn point_at(&self, snapshot: &Path) -> Result<()> {
        let switched = self.add_links(snapshot).and_then(|()| {
            let next = snapshot.with_extension("link");
            link(snapshot, &next)?;
            fs::rename(&next, self.home.join(CURRENT))
                .context(|| format!("cannot rename {}", next.display()))
        });
        let has_gone = |name: &OsString| {
            let target = fs::read_link(self.mount_point.join(name));
            target.is_ok_and(|target| {
                target.starts_with(&self.home) && target.symlink_metadata().is_err()
            })
        };
        if let Err(error) = self.remove_links(has_gone) {
            tracing::warn!("{error}");
        }
        switched
    }

    fn add_links(&self, snapshot: &Path) -> Result<()> {
        for name in names(snapshot)?.iter().filter(|name| !self.is_ours(name)) {
            let path = self.mount_point.join(name);
            if path.symlink_metadata().is_ok() {
                return Err(Error::failure(format!("{} is in the way", path.display()))
                    .hint("turnkey did not make it; move it away and run `turnkey refresh`"));
            }
            link(&self.home.join(CURRENT).join(name), &path)?;
        }
        Ok(())
    }

    fn is_ours(&self, name: &OsString) -> bool {
        let Ok(target) = fs::read_link(self.mount_point.join(name)) else {
            return false;
        };
        target == self.home.join(CURRENT).join(name) || self.is_link_to_repo(name, &target)
    }

    fn is_link_to_repo(&self, name: &OsString, target: &Path) -> bool {
        name == "root" && fs::read_link(self.home.join(REPO)).is_ok_and(|repo| repo == target)
    }

    fn remove_links(&self, chosen: impl Fn(&OsString) -> bool) -> Result<()> {
        let names = names(&self.mount_point)?;
        for name in names.iter().filter(|n| self.is_ours(n) && chosen(n)) {
            let path = self.mount_point.join(name);
            fs::remove_file(&path).context(|| format!("cannot remove {}", path.display()))?;
        }
        Ok(())
    }

    pub(super) fn clear(&self) -> Result<()> {
        self.remove_links(|_| true)?;
        remove_tree(&self.home)
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        if let Err(error) = self.clear() {
            tracing::warn!("{error}");
        }
    }
}

/// Frees the copies of killed daemons whose mount points have gone, since nobody returns to those.
fn sweep(homes: &Path) {
    for home in names(homes).unwrap_or_default() {
        let home = homes.join(home);
        let record = fs::read_link(home.join(MOUNT_POINT));
        if record.is_ok_and(|mount_point| mount_point.try_exists().is_ok_and(|there| !there)) {
            let _ = remove_tree(&home);
        }
    }
}

/// What is in a directory, or nothing if it has gone.
fn names(directory: &Path) -> Result<Vec<OsString>> {
    let list = || -> io::Result<_> {
        match fs::read_dir(directory) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            entries => entries?.map(|entry| Ok(entry?.file_name())).collect(),
        }
    };
    list().context(|| format!("cannot list {}", directory.display()))
}

fn link(target: &Path, path: &Path) -> Result<()> {
    symlink(target, path).context(|| format!("cannot create {}", path.display()))
}
