//! Asks Git about one work tree, and never changes it.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs;
use std::io::{Read, Seek, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::index::Index;
use crate::error::{Context, Error, Result};
use crate::sys::files::open_regular;
use crate::sys::fingerprint::Fingerprint;
use crate::sys::process::{self, Limits};
use crate::sys::programs;
use crate::sys::walk::Walk;

/// Every call here is local, so a Git that is silent for this long is stuck.
const TIMEOUT: Duration = Duration::from_secs(60);

/// The attributes that make a file in a commit differ from the one in the work tree.
const CONVERSIONS: [&str; 5] = [
    "export-ignore",
    "export-subst",
    "filter",
    "ident",
    "working-tree-encoding",
];

/// How many paths go on one command line.
const MAX_ARGUMENTS: usize = 200;

/// Changes whenever the index does: its metadata, and the checksum at its end. The metadata of the
/// configuration is part of it too.
pub(crate) type IndexVersion = Option<(Fingerprint, [u8; 20], Option<Fingerprint>)>;

#[derive(Debug, Clone)]
pub(crate) struct WorkTree {
    top: PathBuf,
}

impl WorkTree {
    pub(crate) fn at(top: &Path) -> Self {
        Self {
            top: top.to_owned(),
        }
    }

    /// The work tree that holds `directory`. It searches upward, as Nix does.
    pub(crate) fn around(directory: &Path) -> Option<Self> {
        let mut above = directory.ancestors();
        above.find(|top| top.join(".git").exists()).map(Self::at)
    }

    pub(crate) fn top(&self) -> &Path {
        &self.top
    }

    /// Where the index and `HEAD` are.
    pub(crate) fn git_directory(&self) -> PathBuf {
        let dot_git = self.top.join(".git");
        // In a linked work tree or a submodule, it is a file that names the directory.
        named_in(&dot_git, "gitdir: ", &self.top).unwrap_or(dot_git)
    }

    /// Where the branches and the configuration are. Linked work trees share it.
    fn common_directory(&self) -> PathBuf {
        let own = self.git_directory();
        named_in(&own.join("commondir"), "", &own).unwrap_or(own)
    }

    /// The directories in which a commit, or any other move of a branch or tag, shows.
    pub(crate) fn ref_directories(&self) -> Vec<PathBuf> {
        let own = self.git_directory();
        let common = self.common_directory();
        let mut directories = vec![own.join("reftable"), common.join("reftable")];
        for kind in ["refs/heads", "refs/tags"] {
            let below = Walk::new(&common.join(kind)).flatten();
            let below = below.filter(|entry| entry.file_type.is_dir());
            directories.extend(below.map(|entry| entry.path));
            directories.push(common.join(kind));
        }
        directories.extend([own, common]);
        directories
    }

    /// Whether a command such as `git checkout` is changing files now.
    pub(crate) fn is_locked(&self) -> bool {
        self.git_directory().join("index.lock").exists()
    }

    pub(crate) fn index_version(&self) -> IndexVersion {
        let file = fs::File::open(self.git_directory().join("index")).ok()?;
        let metadata = file.metadata().ok()?;
        let mut checksum = [0; 20];
        let offset = metadata.len().checked_sub(checksum.len() as u64)?;
        file.read_exact_at(&mut checksum, offset).ok()?;
        let config = self.common_directory().join("config").metadata();
        let config = config.ok().as_ref().map(Fingerprint::of);
        Some((Fingerprint::of(&metadata), checksum, config))
    }

    pub(crate) fn read_index(&self) -> Result<Index> {
        let listing = self.git(&["ls-files", "-z", "-v", "--stage"], &[])?;
        let file_mode = self.git(&["config", "--bool", "core.fileMode"], &[])?;
        Ok(Index::parse(&self.top, &listing, file_mode == b"false\n"))
    }

    /// The current commit. It is empty before the first.
    pub(crate) fn head(&self) -> Result<String> {
        let commit = self.git(&["rev-parse", "--verify", "--quiet", "HEAD"], &[])?;
        Ok(String::from_utf8_lossy(commit.trim_ascii()).into_owned())
    }

    pub(crate) fn refs_digest(&self) -> Result<String> {
        let refs = self.git(&["show-ref", "--heads", "--tags"], &[])?;
        Ok(blake3::hash(&refs).to_hex()[..32].to_owned())
    }

    pub(crate) fn is_dirty(&self) -> Result<bool> {
        let changes = self.git(&["status", "--porcelain", "--untracked-files=no"], &[])?;
        Ok(!changes.is_empty())
    }

    /// Those of `paths` that Git ignores.
    pub(crate) fn ignored(&self, paths: &[PathBuf]) -> Result<BTreeSet<PathBuf>> {
        let listing = self.git(&["check-ignore", "-z", "--stdin"], paths)?;
        let names = listing.split(|&byte| byte == 0);
        Ok(names.map(|name| OsStr::from_bytes(name).into()).collect())
    }

    /// Whether an attribute makes any of `paths` differ between a commit and the work tree.
    pub(crate) fn converts_any(&self, paths: &[PathBuf]) -> Result<bool> {
        if paths.is_empty() {
            return Ok(false);
        }
        let arguments = [&["check-attr", "-z", "--stdin"], &CONVERSIONS[..]].concat();
        let listing = self.git(&arguments, paths)?;
        // Each answer is a path, an attribute and its value.
        let mut values = listing.split(|&byte| byte == 0).skip(2).step_by(3);
        Ok(values.any(|value| !matches!(value, b"unspecified" | b"unset")))
    }

    /// Whether Git changes the line ends of any of `files` when it commits them.
    pub(crate) fn converts_line_ends(&self, files: &[&Path]) -> Result<bool> {
        let mut files = files.to_vec();
        files.retain(|file| has_crlf(file));
        for files in files.chunks(MAX_ARGUMENTS) {
            let hash = |options: &[&str]| {
                let mut arguments: Vec<&OsStr> = options.iter().map(OsStr::new).collect();
                arguments.extend(files.iter().map(|file| file.as_os_str()));
                self.git(&arguments, &[])
            };
            if hash(&["hash-object", "--"])? != hash(&["hash-object", "--no-filters", "--"])? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Runs Git with `paths` on its input. Exit status 1 only means that nothing was found.
    fn git(&self, arguments: &[impl AsRef<OsStr>], paths: &[PathBuf]) -> Result<Vec<u8>> {
        let mut git = programs::command("git")?;
        git.current_dir(&self.top);
        git.args(["--no-optional-locks", "-c", "core.fsmonitor=false"]);
        git.args(arguments);
        if !paths.is_empty() {
            git.stdin(input_file(paths).context(|| "cannot pass paths to Git")?);
        }
        let output = process::output(&mut git, Limits::idle(TIMEOUT))?;
        if !matches!(output.status.code(), Some(0 | 1)) {
            return Err(Error::failure(output.stderr).about(self.top.display()));
        }
        Ok(output.stdout)
    }
}

/// Whether `file` begins as text whose lines end as Windows would end them.
fn has_crlf(file: &Path) -> bool {
    let mut start = [0; 4096];
    let length = open_regular(file).and_then(|(mut file, _)| file.read(&mut start));
    let start = &start[..length.unwrap_or(0)];
    !start.contains(&0) && memchr::memmem::find(start, b"\r\n").is_some()
}

/// Unlike a pipe, a file cannot fill up while Git waits for its output to be read.
fn input_file(paths: &[PathBuf]) -> std::io::Result<fs::File> {
    let flags = rustix::fs::MemfdFlags::CLOEXEC;
    let mut file = fs::File::from(rustix::fs::memfd_create("git-paths", flags)?);
    let mut bytes = Vec::new();
    for path in paths {
        bytes.extend_from_slice(path.as_os_str().as_bytes());
        bytes.push(0);
    }
    file.write_all(&bytes)?;
    file.rewind()?;
    Ok(file)
}

/// The directory that `file` names after `prefix`.
fn named_in(file: &Path, prefix: &str, base: &Path) -> Option<PathBuf> {
    let text = fs::read(file).ok()?;
    let path = text.strip_prefix(prefix.as_bytes())?.trim_ascii_end();
    base.join(OsStr::from_bytes(path)).canonicalize().ok()
}
