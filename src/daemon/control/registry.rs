//! The list of a user's mounts: a record and a socket for each, in a private directory.
//!
//! The directory is `/tmp/turnkey-UID` whatever the environment says, so that a login shell finds
//! a mount that a service manager started. A daemon keeps its record locked while it lives.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::ErrorKind;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::socket::MODE;
use super::{Listener, MountRecord, path_format};
use crate::error::{Context, Error, Result};
use crate::sys::dirs;
use crate::sys::lock::{FileLock, LockMode};
use crate::sys::versioned::{self, Unusable};

const VERSION: u32 = 1;

/// What a record's file holds besides the [`MountRecord`]. The first release wrote none of it.
#[derive(Serialize, Deserialize)]
struct Directories {
    /// The daemon's own, which a service and a shell may not agree on.
    #[serde(with = "path_format", default)]
    data: PathBuf,
}

#[derive(Serialize)]
struct Stored<'a> {
    #[serde(flatten)]
    record: &'a MountRecord,
    #[serde(flatten)]
    directories: Directories,
}

/// The open directory.
pub(crate) struct Registry {
    path: PathBuf,
    directory: File,
}

impl Registry {
    pub(crate) fn open() -> Result<Self> {
        Self::first_usable(Self::open_at)
    }

    fn first_usable(open: fn(PathBuf) -> Result<Self>) -> Result<Self> {
        let shared = format!("/tmp/turnkey-{}", rustix::process::geteuid().as_raw());
        // Someone else may have taken that name, or /tmp may be missing or read-only.
        open(shared.into()).or_else(|_| open(dirs::data_path()?.join("run")))
    }

    fn open_at(path: PathBuf) -> Result<Self> {
        let made = DirBuilder::new().recursive(true).mode(0o700).create(&path);
        made.context(|| format!("cannot create {}", path.display()))?;
        Self::existing(path)
    }

    fn existing(path: PathBuf) -> Result<Self> {
        let cannot = || format!("cannot use {} for control sockets", path.display());
        let flags = libc::O_DIRECTORY | libc::O_NOFOLLOW;
        let directory = File::options().read(true).custom_flags(flags).open(&path);
        let directory = directory.context(cannot)?;
        let metadata = directory.metadata().context(cannot)?;
        if metadata.uid() != rustix::process::geteuid().as_raw() || metadata.mode() & 0o077 != 0 {
            return Err(Error::failure(format!("{}: it is not private", cannot()))
                .hint("remove it, and it is made again"));
        }
        Ok(Self { path, directory })
    }

    /// This user's mounts: those that run, and dead ones that are still to be cleared.
    pub(crate) fn records() -> Vec<MountRecord> {
        // Without a registry there can be no mounts, and most commands need none.
        let Ok(registry) = Self::first_usable(Self::existing) else {
            return Vec::new();
        };
        let mut records = registry.all();
        records.retain(|record| record.alive || record.has_remains());
        records.sort_by(|a, b| a.point.cmp(&b.point));
        records
    }

    /// Where `mount` keeps its history and its store, whatever this process's `XDG_DATA_HOME` is.
    pub(crate) fn data_directory(mount: &MountRecord) -> Result<PathBuf> {
        let file = Self::first_usable(Self::existing)?.file(&mount.point);
        match versioned::read_json::<Directories>(&file, VERSION)? {
            Some(Directories { data }) if data.is_absolute() => Ok(data),
            _ => dirs::data(),
        }
    }

    fn all(&self) -> Vec<MountRecord> {
        let named = self.files().filter(|file| !is_draft(file));
        named.filter_map(|file| read(&file).ok()?).collect()
    }

    /// The record for `point`, if there is one.
    fn record(&self, point: &Path) -> Result<Option<MountRecord>> {
        match read(&self.file(point)) {
            Err(Unusable::Damaged(_)) => Ok(None),
            other => Ok(other?),
        }
    }

    pub(super) fn connect(&self, point: &Path) -> std::io::Result<UnixStream> {
        // A mount that is being claimed has its record a moment before its socket.
        self.lock(LockMode::Shared)?;
        UnixStream::connect(self.socket(point))
    }

    /// The socket of the mount at `point`, by a path that is short enough for any socket call.
    fn socket(&self, point: &Path) -> PathBuf {
        let directory = self.directory.as_raw_fd();
        format!("/proc/self/fd/{directory}/{}.sock", dirs::key(point)).into()
    }

    /// Takes `record.point` for this process, unless a running mount has it. Also gives the record
    /// of the daemon that died there, if one did. Needs a runtime.
    pub(crate) fn claim(
        self,
        record: &MountRecord,
    ) -> Result<(Claim, Listener, Option<MountRecord>)> {
        let cannot = || format!("cannot register the mount in {}", self.path.display());
        let _directory = self.lock(LockMode::Exclusive).context(cannot)?;
        let previous = self.record(&record.point)?;
        if let Some(holder) = previous.as_ref().filter(|previous| previous.alive) {
            return Err(Error::failure(format!(
                "{} is busy: turnkey (pid {}) has {} mounted there",
                holder.point.display(),
                holder.pid,
                holder.repo.display()
            ))
            .hint("`turnkey unmount` it first, or choose another mount point"));
        }
        self.sweep();
        let path = self.file(&record.point);
        // This is a new file, so the lock that a dying daemon has on the old one is no obstacle.
        let directories = Directories {
            data: dirs::data_path().unwrap_or_default(),
        };
        versioned::write_json(
            &path,
            VERSION,
            &Stored {
                record,
                directories,
            },
        )?;
        let file = File::open(&path).context(cannot)?;
        let lock = FileLock::acquire(file, LockMode::Exclusive).context(cannot)?;
        lock.file()
            .set_permissions(Permissions::from_mode(MODE))
            .context(cannot)?;
        let claim = Claim { path, _lock: lock };
        let listener = Listener::bind(&self.socket(&record.point))?;
        Ok((claim, listener, previous))
    }

    /// Removes what killed daemons left here.
    pub(crate) fn tidy(self) {
        if let Ok(_directory) = self.lock(LockMode::Exclusive) {
            self.sweep();
        }
    }

    fn lock(&self, mode: LockMode) -> std::io::Result<FileLock> {
        FileLock::acquire(self.directory.try_clone()?, mode)
    }

    /// The directory must be locked.
    fn sweep(&self) {
        for file in self.files() {
            let obsolete = match read(&file) {
                Ok(record) => record.is_some_and(|r| !r.alive && !r.has_remains()),
                Err(Unusable::Damaged(_)) => matches!(is_locked(&file), Ok(false)),
                // It may be a running mount's, which would lose its socket.
                Err(_) => false,
            };
            if obsolete || is_draft(&file) {
                remove(&file);
            }
        }
    }

    fn file(&self, point: &Path) -> PathBuf {
        self.path.join(dirs::key(point))
    }

    /// The records, and the drafts of any that a kill cut short.
    fn files(&self) -> impl Iterator<Item = PathBuf> {
        let entries = fs::read_dir(&self.path).into_iter().flatten().flatten();
        let paths = entries.map(|entry| entry.path());
        paths.filter(|path| path.extension().is_none())
    }
}

fn is_draft(file: &Path) -> bool {
    file.file_name()
        .is_some_and(|name| name.as_encoded_bytes().starts_with(b"."))
}

fn read(path: &Path) -> Result<Option<MountRecord>, Unusable> {
    let Some(mut record) = versioned::read_json::<MountRecord>(path, VERSION)? else {
        return Ok(None);
    };
    let locked = match is_locked(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        other => other.map_err(|cause| Unusable::from_io(path, cause))?,
    };
    record.alive = locked && !record.is_dying();
    Ok(Some(record))
}

/// Whether a daemon holds the record at `path`.
fn is_locked(path: &Path) -> std::io::Result<bool> {
    Ok(FileLock::try_acquire(File::open(path)?, LockMode::Shared)?.is_none())
}

fn remove(record: &Path) {
    // The socket goes first: once the record has gone, both names may be someone else's.
    let _ = fs::remove_file(record.with_extension("sock"));
    let _ = fs::remove_file(record);
}

/// The sole right to a mount point, until it is dropped.
pub(crate) struct Claim {
    path: PathBuf,
    _lock: FileLock,
}

impl Drop for Claim {
    fn drop(&mut self) {
        remove(&self.path);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const VERSION_1: &str = r#"{"version":1,"point":"/view","repo":[47,255],"pid":7,"backend":"links","transient":false}"#;

    fn registry(parent: &tempfile::TempDir) -> Registry {
        Registry::open_at(parent.path().join("run")).unwrap()
    }

    #[tokio::test]
    async fn a_dead_mount_is_taken_over_and_a_live_one_is_not() {
        let dir = tempfile::tempdir().unwrap();
        let point = Path::new("/view");
        fs::write(registry(&dir).file(point), VERSION_1).unwrap();
        let dead = registry(&dir).record(point).unwrap().unwrap();
        assert_eq!(dead.repo.as_os_str().as_encoded_bytes(), b"/\xff");
        let ours = MountRecord {
            pid: std::process::id(),
            ..dead.clone()
        };
        let (claim, _, previous) = registry(&dir).claim(&ours).unwrap();
        assert_eq!(previous, Some(dead));
        let refusal = registry(&dir).claim(&ours).err().unwrap().to_string();
        assert!(refusal.contains(&format!("pid {}", ours.pid)), "{refusal}");
        drop(claim);
        assert_eq!(registry(&dir).files().count(), 0);
    }

    #[test]
    fn a_draft_that_a_kill_left_is_no_record_and_is_swept() {
        let dir = tempfile::tempdir().unwrap();
        fs::write(registry(&dir).path.join(".tmpAbc"), VERSION_1).unwrap();
        assert_eq!(registry(&dir).all(), []);
        registry(&dir).tidy();
        assert_eq!(registry(&dir).files().count(), 0);
    }

    #[tokio::test]
    async fn a_newer_record_is_refused_and_left_alone() {
        let dir = tempfile::tempdir().unwrap();
        let record: MountRecord = serde_json::from_str(VERSION_1).unwrap();
        let file = registry(&dir).file(&record.point);
        fs::write(&file, r#"{"version":2}"#).unwrap();
        let refusal = registry(&dir).claim(&record).err().unwrap().to_string();
        assert!(refusal.contains("format version 2"), "{refusal}");
        let elsewhere = MountRecord {
            point: "/other".into(),
            ..record
        };
        registry(&dir).claim(&elsewhere).unwrap();
        assert_eq!(fs::read_to_string(file).unwrap(), r#"{"version":2}"#);
    }

    #[test]
    fn a_record_that_cannot_be_read_keeps_its_socket() {
        let dir = tempfile::tempdir().unwrap();
        let file = registry(&dir).file(Path::new("/view"));
        std::os::unix::fs::symlink(&file, &file).unwrap();
        fs::write(file.with_extension("sock"), "").unwrap();
        registry(&dir).tidy();
        assert!(file.with_extension("sock").exists());
    }

    #[test]
    fn a_directory_that_others_can_reach_is_not_trusted() {
        let dir = tempfile::tempdir().unwrap();
        let private = registry(&dir).path;
        std::os::unix::fs::symlink(&private, dir.path().join("link")).unwrap();
        assert!(Registry::open_at(dir.path().join("link")).is_err());
        fs::set_permissions(&private, fs::Permissions::from_mode(0o755)).unwrap();
        assert!(Registry::open_at(private).is_err());
    }
}
