//! Files, stored once under their hash.
//!
//! A small object is written straight under its name, which saves a rename for each file. One that
//! a crash cut short has the wrong size, and is replaced by whoever needs it next.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use crate::cell::tree::Kind;

/// The content and kind of a file.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Blob {
    pub(super) hash: [u8; 32],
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
        let hex = blake3::Hash::from(blob.hash).to_hex();
        let kind = if blob.executable { "x" } else { "" };
        self.directory
            .join(format!("{}/{}{kind}", &hex[..2], &hex[2..]))
    }

    pub(super) fn has(&self, blob: Blob) -> bool {
        fs::symlink_metadata(self.path(blob)).is_ok_and(|found| found.len() == blob.size)
    }

    pub(super) fn write(&self, blob: Blob, content: &[u8]) -> io::Result<()> {
        let mut options = File::options();
        options.write(true).create_new(true).mode(blob.mode());
        match self.in_directory(blob, |path| options.open(path)) {
            Ok(mut file) => file.write_all(content),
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
                Some(libc::ENOENT) if self.has(blob) && place.with_file_name("").exists() => {}
                Some(libc::EPERM | libc::EOPNOTSUPP) => return fs::copy(&object, place).map(drop),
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
