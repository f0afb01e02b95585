//! `path` cells: which local files they hold, and a copy of those.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use super::files::Reader;
use super::lockfile;
use crate::cell::store::{MAX_ENTRIES, Manifest, Node, too_many_entries};
use crate::error::{Context, Error, Result};
use crate::nix::fileset::{Expression, FileType, Selection};

/// The files of a `path` cell, as listed at one moment.
pub(super) struct Scope {
    /// Has no symbolic link in it.
    root: PathBuf,
    /// What is never entered or copied.
    skipped: Vec<PathBuf>,
    /// With none, the cell has all of the directory.
    selection: Option<Selection>,
}

impl Scope {
    /// `skipped` are the views, and turnkey's own directories.
    pub(super) fn new(
        repo: &Path,
        path: &str,
        fileset: Option<&str>,
        mut skipped: Vec<PathBuf>,
    ) -> Result<Self> {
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
        if !root.is_dir() {
            return Err(
                Error::failure(format!("{} is not a directory", declared.display()))
                    .hint("give `path` the directory that holds it, and select it with `fileset`"),
            );
        }
        let selection = fileset.map(|text| {
            Selection::new(Expression::evaluate("fileset", text, repo, &skipped), &root)
        });
        skipped.push(repo.join(lockfile::DRAFT_NAME));
        if selection.is_none() {
            // Turnkey writes these, so with them a cell would set off its own update.
            skipped.extend([lockfile::FILE_NAME, ".turnkey"].map(|name| repo.join(name)));
            skipped.retain(|skipped| !root.starts_with(skipped));
        }
        Ok(Self {
            root,
            skipped,
            selection,
        })
    }

    /// Whether a change at the absolute `path` can change the snapshot.
    pub(super) fn concerns(&self, path: &Path) -> bool {
        !self.skips(path)
            && match &self.selection {
                Some(selection) => selection.could_matter(path),
                None => path.starts_with(&self.root) || self.root.starts_with(path),
            }
    }

    /// The directories in which that can happen.
    pub(super) fn directories(&self) -> Vec<PathBuf> {
        if let Some(selection) = &self.selection {
            return selection.directories().iter().cloned().collect();
        }
        let mut directories = vec![self.root.clone()];
        // Even after a failure: what was reached includes the place that has to be mended.
        let _ = self.walk(&mut |path, kind| {
            directories.extend((kind == FileType::Directory).then(|| self.root.join(path)));
            Ok(())
        });
        directories
    }

    pub(super) fn read(&self, reader: &mut Reader<'_>) -> Result<Manifest> {
        let mut tree = Manifest::default();
        let mut add = |path: &Path, kind: FileType| {
            let real = self.root.join(path);
            // What has gone since it was listed is simply not in the snapshot.
            let node = match kind {
                FileType::Directory => Some(Node::Directory),
                FileType::Regular => reader.read(&real)?.map(Node::File),
                FileType::Symlink => fs::read_link(&real).ok().map(Node::Link),
                FileType::Unknown => {
                    return Err(Error::failure(format!(
                        "{} is a socket, FIFO or device",
                        real.display()
                    ))
                    .hint("a cell cannot hold one; remove it, or leave it out with a `fileset`"));
                }
            };
            node.map_or(Ok(()), |node| tree.insert(path.to_owned(), node))
        };
        match &self.selection {
            Some(selection) => {
                let mut files = selection
                    .files()?
                    .iter()
                    .filter(|(path, _)| !self.skips(&self.root.join(path)));
                files.try_for_each(|(path, kind)| add(path, *kind))?;
            }
            None => self.walk(&mut add)?,
        }
        Ok(tree)
    }

    fn skips(&self, path: &Path) -> bool {
        let in_git = || {
            path.strip_prefix(&self.root)
                .is_ok_and(|path| path.iter().any(|name| name == ".git"))
        };
        self.skipped.iter().any(|skipped| path.starts_with(skipped))
            || (self.selection.is_none() && in_git())
    }

    /// Visits all that is below the root, by its path from there.
    fn walk(&self, visit: &mut dyn FnMut(&Path, FileType) -> Result<()>) -> Result<()> {
        let (mut waiting, mut count) = (vec![PathBuf::new()], 0);
        while let Some(directory) = waiting.pop() {
            let real = self.root.join(&directory);
            let cannot_list = || format!("cannot list {}", real.display());
            let entries = match fs::read_dir(&real) {
                Err(error) if error.kind() == ErrorKind::NotFound => continue,
                other => other.context(cannot_list)?,
            };
            for entry in entries {
                let entry = entry.context(cannot_list)?;
                if self.skips(&entry.path()) {
                    continue;
                }
                count += 1;
                if count > MAX_ENTRIES {
                    return Err(too_many_entries());
                }
                let path = directory.join(entry.file_name());
                let kind = FileType::of(entry.file_type().context(cannot_list)?);
                visit(&path, kind)?;
                waiting.extend((kind == FileType::Directory).then_some(path));
            }
        }
        Ok(())
    }
}
