//! Which local files a `path` cell holds.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::cell::source::reader::Reader;
use crate::cell::source::{Job, pins};
use crate::cell::store::{MAX_ENTRIES, Manifest, Node, Totals};
use crate::error::{Context, Error, Result};
use crate::nix::fileset::{Expression, FileType, Selection};
use crate::sys::fingerprint::Fingerprint;
use crate::sys::mounts;
use crate::sys::walk::{Entry, Walk};

/// The files of a `path` cell, as listed at one moment.
#[derive(Clone)]
pub(crate) struct Scope {
    /// Has no symbolic link in it.
    root: PathBuf,
    /// Tells the root from another directory that has taken its place.
    root_inode: Fingerprint,
    /// What is never entered or copied.
    skipped: Vec<PathBuf>,
    /// With none, the cell has all of the directory.
    selection: Option<Arc<Selection>>,
}

impl Scope {
    /// `skipped` are the views, and turnkey's own directories.
    pub(crate) fn new(
        repo: &Path,
        path: &str,
        fileset: Option<&str>,
        mut skipped: Vec<PathBuf>,
    ) -> Result<Self> {
        // Other mounts, such as one in place inside this tree, may block whoever enters them.
        let points = mounts::turnkey_mounts()
            .into_iter()
            .map(|mount| mount.point);
        skipped.extend(points);
        let outside_views =
            |root: PathBuf| match skipped.iter().find(|skipped| root.starts_with(skipped)) {
                Some(skipped) => Err(Error::failure(format!(
                    "`path` is inside {}, which turnkey itself makes",
                    skipped.display()
                ))
                .hint("name the real directory")),
                None => Ok(root),
            };
        let declared = outside_views(repo.join(path))?;
        let root = declared
            .canonicalize()
            .context(|| format!("cannot read {}", declared.display()));
        let root = outside_views(
            root.map_err(|error| error.hint("`path` starts at the repository's root"))?,
        )?;
        let metadata = root
            .metadata()
            .context(|| format!("cannot read {}", root.display()))?;
        if !metadata.is_dir() {
            return Err(
                Error::failure(format!("{} is not a directory", declared.display()))
                    .hint("give `path` the directory that holds it, and select it with `fileset`"),
            );
        }
        let selection = fileset.map(|text| {
            let expression = Expression::evaluate("fileset", text, repo, &skipped);
            Arc::new(Selection::new(expression, &root))
        });
        skipped.push(repo.join(pins::DRAFT_NAME));
        if selection.is_none() {
            // Turnkey writes these, so with them a cell would set off its own update.
            skipped.extend([pins::FILE_NAME, ".turnkey"].map(|name| repo.join(name)));
            skipped.retain(|skipped| skipped.starts_with(&root) && *skipped != root);
            skipped.sort();
            skipped.dedup();
        }
        Ok(Self {
            root,
            root_inode: Fingerprint::of_inode(&metadata),
            skipped,
            selection,
        })
    }

    /// Whether a change at the absolute `path` can change the snapshot.
    pub(crate) fn concerns(&self, path: &Path) -> bool {
        !self.skips(path)
            && match &self.selection {
                Some(selection) => selection.could_matter(path),
                None => path.starts_with(&self.root) || self.root.starts_with(path),
            }
    }

    /// The directories in which that can happen.
    pub(crate) fn directories(&self) -> Vec<PathBuf> {
        if let Some(selection) = &self.selection {
            return selection.directories().iter().cloned().collect();
        }
        let mut directories = vec![self.root.clone()];
        // Even after a failure: what was reached includes the place that has to be fixed.
        for entry in self.walk().flatten().take(MAX_ENTRIES) {
            if entry.file_type.is_dir() {
                directories.push(entry.path);
            }
        }
        directories
    }

    /// The files of the cell's `fileset`, or `None` if it has none.
    pub(crate) fn read_selection(&self, reader: &mut Reader<'_>) -> Result<Option<Manifest>> {
        let Some(selection) = &self.selection else {
            return Ok(None);
        };
        let files = selection.files()?.iter();
        let files = files.filter(|(path, _)| !self.skips(&self.real(path)));
        reader.measure(files.clone().map(|(path, _)| self.real(path)))?;
        let mut tree = Manifest::default();
        for (path, kind) in files {
            let real = self.real(path);
            // What has gone since it was listed is simply not in the snapshot.
            let node = match kind {
                FileType::Directory => Some(Node::Directory),
                FileType::Regular => reader.read(&real)?.map(Node::File),
                FileType::Symlink => match fs::read_link(&real) {
                    Err(error)
                        if matches!(
                            error.kind(),
                            ErrorKind::NotFound | ErrorKind::InvalidInput
                        ) =>
                    {
                        None
                    }
                    other => Some(Node::Link(
                        other.context(|| format!("cannot read {}", real.display()))?,
                    )),
                },
                FileType::Unknown => return Err(special_file(&real)),
            };
            if let Some(node) = node {
                tree.insert(path.clone(), node)?;
            }
        }
        Ok(Some(tree))
    }

    pub(crate) fn has_selection(&self) -> bool {
        self.selection.is_some()
    }

    /// Whether both are all of the same directory, less the same paths.
    pub(super) fn is_same_tree(&self, other: &Self) -> bool {
        self.root == other.root
            && self.root_inode == other.root_inode
            && self.skipped == other.skipped
    }

    /// The absolute path of `path`, which starts at the root.
    pub(super) fn real(&self, path: &Path) -> PathBuf {
        if path.as_os_str().is_empty() {
            return self.root.clone();
        }
        self.root.join(path)
    }

    pub(super) fn skips(&self, path: &Path) -> bool {
        let in_git = || {
            path.strip_prefix(&self.root)
                .is_ok_and(|path| path.iter().any(|name| name == ".git"))
        };
        self.skipped.iter().any(|skipped| path.starts_with(skipped))
            || (self.selection.is_none() && in_git())
    }

    /// Holds the whole directory to the limits, without reading any file.
    pub(super) fn measure(&self, job: Job<'_>) -> Result<()> {
        let mut totals = Totals::default();
        for entry in self.walk().flatten() {
            job.proceed()?;
            let metadata = entry.metadata().ok().filter(fs::Metadata::is_file);
            totals.count(metadata.map_or(0, |file| file.len()))?;
        }
        Ok(())
    }

    fn walk(&self) -> impl Iterator<Item = Result<Entry>> {
        let mut walk = Walk::new(&self.root).excluding(&self.skipped);
        std::iter::from_fn(move || {
            loop {
                match walk.next()? {
                    Ok(entry) if entry.path.ends_with(".git") => walk.skip_contents(),
                    other => return Some(other),
                }
            }
        })
    }
}

pub(super) fn special_file(path: &Path) -> Error {
    Error::failure(format!("{} is a socket, FIFO or device", path.display()))
        .hint("a cell cannot hold one; remove it, or leave it out with a `fileset`")
}
