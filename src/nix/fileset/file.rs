//! What a filter is told about a file.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// The type of a directory entry, as Nix tells them apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FileType {
    /// An ordinary file, executable or not.
    Regular,
    /// A symbolic link, which is never followed.
    Symlink,
    /// A directory. It is never a member of a set.
    Directory,
    /// A socket, FIFO or device. A set may hold one, but the store cannot.
    Unknown,
}

impl FileType {
    pub(crate) fn of(kind: fs::FileType) -> Self {
        if kind.is_file() {
            Self::Regular
        } else if kind.is_dir() {
            Self::Directory
        } else if kind.is_symlink() {
            Self::Symlink
        } else {
            Self::Unknown
        }
    }

    /// The name that `builtins.readDir` has for the type.
    pub(super) fn nix_name(self) -> &'static str {
        match self {
            Self::Regular => "regular",
            Self::Symlink => "symlink",
            Self::Directory => "directory",
            Self::Unknown => "unknown",
        }
    }
}

/// A file that [`FileSet::file_filter`](super::FileSet::file_filter) asks about.
#[derive(Debug, Clone, Copy)]
pub struct File<'a> {
    pub(super) path: &'a Path,
    pub(super) name: &'a OsStr,
    pub(super) kind: FileType,
}

impl<'a> File<'a> {
    pub(super) fn new(path: &'a Path, kind: FileType) -> Self {
        let name = path.file_name().unwrap_or_default();
        Self { path, name, kind }
    }

    /// Its name, without the directory.
    pub fn name(&self) -> &'a OsStr {
        self.name
    }

    /// Its type, which is never [`FileType::Directory`].
    pub fn file_type(&self) -> FileType {
        self.kind
    }

    /// Whether the name ends in a dot and `extension`: `a.tar.gz` has both `gz` and `tar.gz`.
    pub fn has_ext(&self, extension: impl AsRef<OsStr>) -> bool {
        has_ext(self.name.as_bytes(), extension.as_ref().as_bytes())
    }

    /// Whether `lib.cleanSource` keeps it.
    pub(super) fn is_clean(&self) -> bool {
        const VERSION_CONTROL: [&[u8]; 6] = [b".svn", b"CVS", b".hg", b".jj", b".pijul", b"_darcs"];
        let name = self.name.as_bytes();
        let by_name = matches!(
            name,
            b".git"
                | [.., b'~']
                | [.., b'.', b'o']
                | [.., b'.', b's', b'o']
                | [b'.', b's', b'w', b'a'..=b'z']
                | [b'.', .., b'.', b's', b'w', b'a'..=b'z']
        );
        let by_type = match self.kind {
            FileType::Regular => false,
            FileType::Symlink => name.starts_with(b"result"),
            FileType::Directory => VERSION_CONTROL.contains(&name),
            FileType::Unknown => true,
        };
        !by_name && !by_type
    }
}

pub(super) fn has_ext(name: &[u8], extension: &[u8]) -> bool {
    name.strip_suffix(extension)
        .is_some_and(|stem| stem.ends_with(b"."))
}
