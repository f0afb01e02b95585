//! The mount point of a view made of links, and the directory of our own that they lead to.

use std::ffi::OsString;
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use super::snapshot::remove_tree;
use crate::error::{Context, Error, Result};
use crate::sys::dirs;

/// Links in our own directory. The first two are a record for whoever cleans up after a crash.
const MOUNT_POINT: &str = "mount-point";
const REPO: &str = "repo";
const CURRENT: &str = "current";

/// A mount point that no other daemon has. Dropping it removes all that is ours.
pub(super) struct Place {
    mount_point: PathBuf,
    home: PathBuf,
    /// An `flock` on the mount point itself, which a killed daemon lets go of.
    lock: File,
}

/// Removes the links that a killed daemon left at `mount_point`, and nothing else.
pub(crate) fn clear_dead(mount_point: &Path) -> Result<()> {
    let home = home(&dirs::data()?, mount_point);
    if !home.exists() {
        return Ok(());
    }
    if mount_point.try_exists().is_ok_and(|there| !there) {
        return remove_tree(&home).context(|| format!("cannot remove {}", home.display()));
    }
    Place::lock(home, mount_point)?.map_or(Ok(()), |place| place.clear())
}

fn home(data: &Path, mount_point: &Path) -> PathBuf {
    data.join("links").join(dirs::key(mount_point))
}

impl Place {
    pub(super) fn claim(data: &Path, repo: &Path, mount_point: &Path) -> Result<Self> {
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
        link(repo, &place.home.join(REPO))?;
        link(repo, &mount_point.join("root"))?;
        Ok(place)
    }

    /// `None` if a living daemon has it.
    fn lock(home: PathBuf, mount_point: &Path) -> Result<Option<Self>> {
        let cannot = || format!("cannot lock {}", mount_point.display());
        let file = File::open(mount_point).context(cannot)?;
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => Ok(None),
            locked => locked.context(cannot).map(|()| {
                Some(Self {
                    mount_point: mount_point.to_owned(),
                    home,
                    lock: file,
                })
            }),
        }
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
            let target = self.home.join(CURRENT).join(name);
            name != "root" && target.symlink_metadata().is_err()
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
        let expected = match name.to_str() {
            Some("root") => fs::read_link(self.home.join(REPO)).ok(),
            _ => Some(self.home.join(CURRENT).join(name)),
        };
        expected.is_some() && fs::read_link(self.mount_point.join(name)).ok() == expected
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
        remove_tree(&self.home).context(|| format!("cannot remove {}", self.home.display()))
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        if let Err(error) = self.clear() {
            tracing::warn!("{error}");
        }
        // Closing is not enough while a child that was just forked shares the descriptor.
        let _ = self.lock.unlock();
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
