//! A repository to fetch from: resolving its refs, and exporting a commit with its submodules.

use std::path::{Path, PathBuf};

use super::endpoint::Endpoint;
use super::mirror::Mirror;
use super::{Commit, export};
use crate::cell::source::Job;
use crate::cell::store::{Manifest, Transaction};
use crate::error::{Error, Result};

const MAX_SUBMODULE_DEPTH: usize = 16;

pub(crate) struct Remote(Endpoint);

/// A commit's files.
pub(crate) struct Export {
    pub(crate) commit: Commit,
    pub(crate) tree: Manifest,
    /// The submodules that were left empty because they were not asked for.
    pub(crate) holes: Vec<PathBuf>,
}

impl Remote {
    /// `repo` is the user's repository, whose Git configuration is used.
    pub(crate) fn new(repo: &Path, url: &str, cache: &Path) -> Result<Self> {
        Endpoint::new(repo, url, cache).map(Self)
    }

    /// Asks the server what `reference` is now, and fetches that.
    pub(crate) fn resolve(&self, reference: &str, job: Job<'_>) -> Result<Commit> {
        let Self(endpoint) = self;
        job.note(&format!("resolving {reference} at {}", endpoint.url));
        // `^{}` is the commit behind an annotated tag.
        let peeled = format!("{reference}^{{}}");
        let list = endpoint.list_refs(&[reference, &peeled], job)?;
        let find = |name: String| list.lines().find_map(|line| line.strip_suffix(&name));
        // In the order of gitrevisions(7).
        let prefixes = ["", "refs/", "refs/tags/", "refs/heads/"];
        let found = prefixes.iter().find_map(|prefix| {
            find(format!("\t{prefix}{peeled}")).or_else(|| find(format!("\t{prefix}{reference}")))
        });
        let found = found.ok_or_else(|| {
            Error::failure(format!("{} has no ref `{reference}`", endpoint.url))
                .hint("`git ls-remote` lists its branches and tags; a hash goes in `commit`")
        })?;
        Mirror::open(endpoint, job)?.obtain(&found.to_owned().try_into()?)
    }

    /// The whole name of `commit`, if that can be told without fetching.
    pub(crate) fn complete(&self, commit: Commit, job: Job<'_>) -> Result<Option<Commit>> {
        if commit.is_whole() {
            return Ok(Some(commit));
        }
        Mirror::open(&self.0, job)?.cached(&commit)
    }

    pub(crate) fn export(
        &self,
        wanted: &Commit,
        submodules: bool,
        transaction: &mut Transaction,
        job: Job<'_>,
    ) -> Result<Export> {
        let mut exporter = Exporter {
            tree: Manifest::default(),
            holes: Vec::new(),
            with_submodules: submodules,
            transaction,
            job,
        };
        let commit = exporter.add(&self.0, wanted, Path::new(""), 0)?;
        Ok(Export {
            commit,
            tree: exporter.tree,
            holes: exporter.holes,
        })
    }
}

/// Collects the files of a commit and of its submodules in one tree.
struct Exporter<'a> {
    tree: Manifest,
    holes: Vec<PathBuf>,
    with_submodules: bool,
    transaction: &'a mut Transaction,
    job: Job<'a>,
}

impl Exporter<'_> {
    /// Puts a commit's files at `prefix`, which is inside `depth` submodules.
    fn add(
        &mut self,
        endpoint: &Endpoint,
        wanted: &Commit,
        prefix: &Path,
        depth: usize,
    ) -> Result<Commit> {
        let job = self.job;
        let mirror = Mirror::open(endpoint, job)?;
        let commit = mirror.obtain(wanted)?;
        let mut read = || {
            export::export(
                &mirror,
                &commit,
                prefix,
                &mut self.tree,
                self.transaction,
                job,
            )
        };
        let submodules = match read() {
            Err(error) if export::is_unreadable(&error) && !mirror.is_sound("--full")? => {
                mirror.discard()?;
                mirror.obtain(wanted)?;
                read()?
            }
            other => other?,
        };
        if !self.with_submodules || submodules.is_empty() {
            let paths = submodules.into_iter().map(|submodule| submodule.path);
            self.holes.extend(paths);
            return Ok(commit);
        }
        let declared = export::gitmodules(&mirror, &commit, job)?;
        // A submodule may be another commit of this very repository, so release its lock.
        drop(mirror);
        for submodule in submodules {
            let path = &submodule.path;
            let found = path
                .strip_prefix(prefix)
                .ok()
                .and_then(|path| declared.get(path));
            // `git submodule update` leaves these empty too.
            if found.is_some_and(|found| found.is_never_updated) {
                continue;
            }
            let url = found.and_then(|found| found.url.as_deref());
            check_submodule(url, depth)
                .and_then(|url| endpoint.submodule(url, job))
                .and_then(|inner| self.add(&inner, &submodule.commit, path, depth + 1))
                .map_err(|error| error.about(format!("submodule {}", path.display())))?;
        }
        Ok(commit)
    }
}

fn check_submodule(url: Option<&str>, depth: usize) -> Result<&str> {
    let cause = match url {
        Some(url) if depth < MAX_SUBMODULE_DEPTH => return Ok(url),
        Some(_) => format!("submodules are nested more than {MAX_SUBMODULE_DEPTH} deep"),
        None => ".gitmodules gives no URL for it".to_owned(),
    };
    Err(Error::failure(cause).hint("choose a `subdir` without it, and remove `submodules`"))
}
