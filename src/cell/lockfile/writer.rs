//! Writes one package's files, and indexes them as they pass.
//!
//! A package holds only regular files and the directories above them. With no links, no name in an
//! archive can make anything be written elsewhere.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{ErrorKind, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use crate::cell::store::{MAX_DEPTH, MAX_PATH_BYTES, Manifest, Totals};
use crate::cell::tree::{Assembly, Digest, Kind, Part};
use crate::error::{Context, Error, Result};

const BUFFER_BYTES: usize = 1 << 17;

pub(super) struct PackageWriter {
    root: PathBuf,
    index: Assembly<'static>,
    directories: HashSet<PathBuf>,
    totals: Totals,
    buffer: Vec<u8>,
}

impl PackageWriter {
    pub(super) fn create(root: PathBuf) -> Result<Self> {
        fs::create_dir(&root).context(|| format!("cannot create {}", root.display()))?;
        Ok(Self {
            root,
            index: Assembly::default(),
            directories: HashSet::from([PathBuf::new()]),
            totals: Totals::default(),
            buffer: vec![0; BUFFER_BYTES],
        })
    }

    pub(super) fn add_bytes(&mut self, path: impl AsRef<Path>, content: &[u8]) -> Result<()> {
        self.add(path.as_ref(), false, content.len() as u64, content)
    }

    /// Stores the `size` bytes of `content`. As in tar, a later file replaces an earlier one.
    pub(super) fn add(
        &mut self,
        path: &Path,
        executable: bool,
        size: u64,
        mut content: impl Read,
    ) -> Result<()> {
        let path = Manifest::path_of(path.as_os_str().as_encoded_bytes())?;
        self.admit(&path, size)?;
        let cannot_store = || format!("cannot store {}", path.display());
        let mut file = self.create_file(&path, executable).context(cannot_store)?;
        let mut hasher = blake3::Hasher::new();
        let mut left = size;
        while left > 0 {
            let chunk = &mut self.buffer[..left.min(BUFFER_BYTES as u64) as usize];
            let read = content.read_exact(chunk);
            read.context(|| format!("cannot unpack {}", path.display()))?;
            hasher.update(chunk);
            file.write_all(chunk).context(cannot_store)?;
            left -= chunk.len() as u64;
        }
        let mut digest = Digest::default();
        hasher.finalize_xof().fill(&mut digest);
        let kind = if executable {
            Kind::Executable
        } else {
            Kind::File
        };
        self.index
            .add_file(&path, PathBuf::new(), kind, size, digest);
        Ok(())
    }

    pub(super) fn finish(self) -> Part {
        self.index.finish_movable()
    }

    fn admit(&mut self, path: &Path, size: u64) -> Result<()> {
        self.totals.count(size)?;
        let length = path.as_os_str().len();
        if length == 0 || length > MAX_PATH_BYTES || path.iter().count() > MAX_DEPTH {
            return Err(Error::failure(format!(
                "a file's name is empty, or longer than {MAX_PATH_BYTES} bytes or {MAX_DEPTH} directories"
            ))
            .hint("use another version of this package"));
        }
        Ok(())
    }

    fn create_file(&mut self, path: &Path, executable: bool) -> std::io::Result<File> {
        let missing: Vec<&Path> = (path.ancestors().skip(1))
            .take_while(|above| !self.directories.contains(*above))
            .collect();
        for directory in missing.into_iter().rev() {
            fs::create_dir(self.root.join(directory))?;
            self.totals.entries += 1;
            self.directories.insert(directory.to_owned());
        }
        let real = self.root.join(path);
        let mut options = File::options();
        options.write(true).create_new(true);
        options.mode(if executable { 0o555 } else { 0o444 });
        match options.open(&real) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                fs::remove_file(&real)?;
                options.open(&real)
            }
            other => other,
        }
    }
}
