//! Files, stored once under their hash.
//!
//! A finished object is sealed: it gets a fixed mtime, as in the Nix store. Any write breaks the
//! seal, so an object that a crash cut short, or that somebody changed through a tree, is told by
//! its metadata and replaced by whoever needs it next. That lets a small object be written straight
//! under its name, which saves a rename for each file.

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use tempfile::NamedTempFile;

use crate::cell::tree::{Digest, Kind};

const SEALED_MTIME_SECONDS: u8 = 1;

pub(super) fn seal(file: &File) -> io::Result<()> {
    file.set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(SEALED_MTIME_SECONDS.into()))
}

pub(super) fn is_sealed(metadata: &Metadata) -> bool {
    metadata.mtime() == i64::from(SEALED_MTIME_SECONDS)
}

/// The content and kind of a file.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Blob {
    pub(crate) hash: [u8; 32],
    pub(crate) size: u64,
    pub(crate) executable: bool,
}

impl Blob {
    /// Hashes a file without storing it.
    pub(crate) fn of(content: impl Read, executable: bool) -> io::Result<Self> {
        let mut hasher = blake3::Hasher::new();
        hasher.update_reader(content)?;
        Ok(Self::hashed(&hasher, executable))
    }

    pub(super) fn hashed(hasher: &blake3::Hasher, executable: bool) -> Self {
        Self {
            hash: hasher.finalize().into(),
            size: hasher.count(),
            executable,
        }
    }

    pub(crate) fn kind(self) -> Kind {
        if self.executable {
            Kind::Executable
        } else {
            Kind::File
        }
    }

    /// The digest that the file has in an index.
    pub(crate) fn digest(self) -> Digest {
        std::array::from_fn(|at| self.hash[at])
    }

    /// Its path below the store's `objects`.
    pub(crate) fn object_name(self) -> String {
        let hex = blake3::Hash::from(self.hash).to_hex();
        let kind = if self.executable { "x" } else { "" };
        format!("{}/{}{kind}", &hex[..2], &hex[2..])
    }

    fn mode(self) -> u32 {
        if self.executable { 0o555 } else { 0o444 }
    }
}

/// The store's `objects` directory, and a place for temporary files on the same filesystem.
#[derive(Clone)]
pub(super) struct Objects {
    pub(super) directory: PathBuf,
    pub(super) scratch: PathBuf,
}

impl Objects {
    pub(super) fn path(&self, blob: Blob) -> PathBuf {
        self.directory.join(blob.object_name())
    }

    pub(super) fn has(&self, blob: Blob) -> bool {
        fs::symlink_metadata(self.path(blob)).is_ok_and(|found| {
            found.len() == blob.size && Kind::of(&found) == Some(blob.kind()) && is_sealed(&found)
        })
    }

    pub(super) fn write(&self, blob: Blob, content: &[u8]) -> io::Result<()> {
        let mut options = File::options();
        options.write(true).create_new(true).mode(blob.mode());
        match self.in_directory(blob, |path| options.open(path)) {
            Ok(mut file) => file.write_all(content).and_then(|()| seal(&file)),
            Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
            Err(_) if self.has(blob) => Ok(()),
            Err(_) => self.replace(blob, self.temporary(content)?),
        }
    }

    pub(super) fn temporary(&self, mut content: impl Read) -> io::Result<NamedTempFile> {
        let mut file = NamedTempFile::new_in(&self.scratch)?;
        io::copy(&mut content, file.as_file_mut())?;
        Ok(file)
    }

    /// Makes `file` the object. Trees that link to the one before it keep that one.
    pub(super) fn replace(&self, blob: Blob, file: NamedTempFile) -> io::Result<()> {
        let permissions = Permissions::from_mode(blob.mode());
        file.as_file().set_permissions(permissions)?;
        seal(file.as_file())?;
        self.in_directory(blob, |path| fs::rename(file.path(), path))
    }

    /// Puts the object at `place` in a tree.
    pub(super) fn link(&self, blob: Blob, place: &Path) -> io::Result<()> {
        let object = self.path(blob);
        loop {
            let Err(error) = fs::hard_link(&object, place) else {
                return Ok(());
            };
            match error.raw_os_error() {
                // The filesystem allows one inode no more names.
                Some(libc::EMLINK) => self.replace(blob, self.temporary(File::open(&object)?)?)?,
                // Someone else was replacing it.
                Some(libc::ENOENT) if object.exists() && place.with_file_name("").exists() => {}
                Some(libc::EPERM | libc::EOPNOTSUPP) => {
                    fs::copy(&object, place)?;
                    return seal(&File::open(place)?);
                }
                _ => return Err(error),
            }
        }
    }

    /// Runs `create` on the object's path, making the directory for it if that was missing.
    fn in_directory<T>(
        &self,
        blob: Blob,
        create: impl Fn(&Path) -> io::Result<T>,
    ) -> io::Result<T> {
        let path = self.path(blob);
        match create(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                fs::create_dir_all(path.with_file_name(""))?;
                create(&path)
            }
            other => other,
        }
    }
}
