//! Gets a package's archive or commit. Every file that it gives has the lockfile's hash.

use std::collections::HashMap;
use std::fs::File;
use std::io::{ErrorKind, Read, Seek};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use super::checksum::Checksum;
use crate::cell::source::Job;
use crate::cell::source::archive::download::{DownloadError, download};
use crate::cell::source::git::{Commit, Remote};
use crate::cell::store::{Manifest, Store, Transaction};
use crate::error::{Context, Error, Result};
use crate::sys::files::open_regular;

/// The largest document that is read from a registry.
const MAX_TEXT_BYTES: u64 = 64 << 20;

/// Shared by the threads that fetch the packages of one cell.
pub(super) struct Fetcher<'a> {
    pub(super) job: Job<'a>,
    /// A directory that is removed when the cell is done.
    pub(super) scratch: &'a Path,
    repo: &'a Path,
    cache: &'a Path,
    store: &'a Store,
    /// The commits that were read so far, since one may hold several packages.
    commits: Mutex<HashMap<String, (Manifest, Transaction)>>,
}

/// The HTTP status behind a failed download.
#[derive(Debug)]
struct Status(u16);

impl std::fmt::Display for Status {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "HTTP status {}", self.0)
    }
}

impl std::error::Error for Status {}

/// The status with which a server refused, or 404 for a missing `file://` URL.
pub(super) fn status_of(error: &Error) -> Option<u16> {
    match error.source_as::<Status>() {
        Some(status) => Some(status.0),
        None => (error.io_kind() == Some(ErrorKind::NotFound)).then_some(404),
    }
}

impl<'a> Fetcher<'a> {
    pub(super) fn new(
        repo: &'a Path,
        cache: &'a Path,
        store: &'a Store,
        scratch: &'a Path,
        job: Job<'a>,
    ) -> Self {
        Self {
            job,
            scratch,
            repo,
            cache,
            store,
            commits: Mutex::default(),
        }
    }

    /// The first of the files in a tool's own cache that has the right hash.
    pub(super) fn cached(
        &self,
        candidates: impl IntoIterator<Item = PathBuf>,
        checksum: &Checksum,
    ) -> Option<File> {
        candidates
            .into_iter()
            .find_map(|path| self.local(&path, checksum).ok())
    }

    pub(super) fn local(&self, path: &Path, checksum: &Checksum) -> Result<File> {
        let opened = open_regular(path).context(|| format!("cannot read {}", path.display()));
        self.verify(opened?.0, checksum, &path.to_string_lossy())
    }

    /// `authorization` is the value of that header.
    pub(super) fn download(
        &self,
        url: &str,
        authorization: Option<&str>,
        checksum: &Checksum,
    ) -> Result<File> {
        self.verify(self.get(url, authorization)?, checksum, url)
    }

    /// A text that no hash covers, such as a registry's configuration.
    pub(super) fn text(&self, url: &str, authorization: Option<&str>) -> Result<String> {
        let mut text = String::new();
        let read = self
            .get(url, authorization)?
            .take(MAX_TEXT_BYTES)
            .read_to_string(&mut text);
        read.context(|| format!("cannot read {url}"))?;
        Ok(text)
    }

    /// The commit at the tip of a repository's default branch.
    pub(super) fn head(&self, url: &str) -> Result<String> {
        let remote = Remote::new(self.repo, url, self.cache)?;
        Ok(remote.resolve("HEAD", self.job)?.to_string())
    }

    /// Runs `read` on the files of `commit` and its submodules, from the first of `urls` that has
    /// them. Git checks the content against the commit's name.
    pub(super) fn with_commit<T>(
        &self,
        urls: &[String],
        commit: &str,
        read: impl FnOnce(&Manifest, &mut Transaction) -> Result<T>,
    ) -> Result<T> {
        let mut commits = self.commits.lock();
        if let Some((tree, transaction)) = commits.get_mut(commit) {
            return read(tree, transaction);
        }
        let wanted = Commit::try_from(commit.to_owned())?;
        let mut transaction = self.store.transaction()?;
        let mut exported = Err(Error::failure(format!("no repository has {commit}")));
        for url in urls {
            let remote = Remote::new(self.repo, url, self.cache)?;
            exported = remote.export(&wanted, true, &mut transaction, self.job);
            if exported.is_ok() {
                break;
            }
        }
        let entry = commits.entry(commit.to_owned());
        let (tree, transaction) = entry.or_insert((exported?.tree, transaction));
        read(tree, transaction)
    }

    fn get(&self, url: &str, authorization: Option<&str>) -> Result<File> {
        let local = url::Url::parse(url)
            .ok()
            .filter(|url| url.scheme() == "file");
        if let Some(path) = local.and_then(|url| url.to_file_path().ok()) {
            let opened = open_regular(&path).context(|| format!("cannot read {url}"));
            return Ok(opened?.0);
        }
        let cannot_write = || format!("cannot write to {}", self.scratch.display());
        let mut file = tempfile::tempfile_in(self.scratch).context(cannot_write)?;
        // One bar for all the packages takes the place of the lines about each.
        let quiet = Job {
            log: &|_| {},
            ..self.job
        };
        download(url, authorization, &mut file, quiet).map_err(keep_status)?;
        file.rewind().context(cannot_write)?;
        Ok(file)
    }

    fn verify(&self, file: File, checksum: &Checksum, source: &str) -> Result<File> {
        const REMEDY: &str = "nothing of it was unpacked; check the registry or mirror, \
            and change the lockfile only if you trust the new content";
        let found = checksum.of_file(&file, self.job).map_err(|cause| {
            Error::io(format!("cannot compute the hash of {source}"), cause).hint(REMEDY)
        })?;
        if found == *checksum {
            return Ok(file);
        }
        Err(Error::failure(format!(
            "{source} has the wrong hash\n  locked: {checksum}\n   found: {found}"
        ))
        .hint(REMEDY))
    }
}

fn keep_status(error: DownloadError) -> Error {
    match error.status() {
        Some(status) => Error::from(error).with_source(Status(status)),
        None => error.into(),
    }
}

/// The value of an `Authorization` header for a user name and a password.
pub(super) fn basic_authorization(user: &str, password: &[u8]) -> String {
    let pair = [user.as_bytes(), b":", password].concat();
    format!("Basic {}", data_encoding::BASE64.encode(&pair))
}
