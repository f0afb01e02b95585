//! A copy of those parts of a flake that its evaluation needs.
//!
//! An evaluation of the copy is as good as one of the flake if it only asked what the copy can
//! answer. [`SparseCopy::lacks`] tells afterwards whether that was so.

use std::collections::{HashMap, VecDeque};
use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::error::{Context, Result};
use crate::nix::git::Index;
use crate::nix::observe::{Aspect, Exclusions, FileKind, Inspector, Observation, Subject};

/// How much more may be copied on a guess.
#[derive(Clone, Copy)]
pub(super) struct Budget {
    pub(super) entries: usize,
    pub(super) bytes: u64,
}

impl Budget {
    pub(super) const UNLIMITED: Self = Self {
        entries: usize::MAX,
        bytes: u64::MAX,
    };
}

#[derive(Clone, Copy)]
struct Placed {
    kind: FileKind,
    /// A file has its content, and a directory all its entries. Until then both are empty.
    is_complete: bool,
}

/// Paths in its interface are relative to the top of both trees.
pub(super) struct SparseCopy<'a> {
    inspector: &'a Inspector,
    /// Reads the copy, which lies where the other inspector never looks.
    own_inspector: Inspector,
    source: PathBuf,
    git: Option<PathBuf>,
    index: Option<Arc<Index>>,
    destination: PathBuf,
    placed: HashMap<PathBuf, Placed>,
}

impl<'a> SparseCopy<'a> {
    /// With `git`, only what that work tree tracks is copied.
    pub(super) fn new(
        inspector: &'a Inspector,
        source: &Path,
        git: Option<&Path>,
        destination: PathBuf,
    ) -> Result<Self> {
        let created = fs::create_dir_all(&destination);
        created.context(|| format!("cannot create {}", destination.display()))?;
        let top = Placed {
            kind: FileKind::Directory,
            is_complete: false,
        };
        Ok(Self {
            inspector,
            own_inspector: Inspector::default(),
            source: source.to_owned(),
            git: git.map(Path::to_owned),
            index: inspector.tracked(git),
            destination,
            placed: [(PathBuf::new(), top)].into(),
        })
    }

    pub(super) fn destination(&self) -> &Path {
        &self.destination
    }

    /// What Git tracked when the copy was begun.
    pub(super) fn index(&self) -> Option<Arc<Index>> {
        self.index.clone()
    }

    /// Observes `path` in the copy, and returns that as an observation of the source.
    pub(super) fn observe(&self, aspect: Aspect, path: &Path) -> Observation {
        let in_copy = Subject::new(aspect, self.destination.join(path), None);
        let in_source: PathBuf = self.source.join(path).components().collect();
        Observation {
            subject: Subject::new(aspect, in_source, self.git.as_deref()),
            value: self.own_inspector.value(&in_copy, &Exclusions::default()),
            certain: true,
        }
    }

    /// The links that `path` leads through in the copy, and where it ends. These are absolute.
    pub(super) fn resolve(&self, path: &Path, follows: bool) -> (Vec<PathBuf>, PathBuf) {
        let path = self.destination.join(path);
        self.own_inspector.resolve(&path, follows, |_| false)
    }

    /// Makes the copy able to answer `aspect` of `path`.
    pub(super) fn add(&mut self, aspect: Aspect, path: &Path) -> Result<()> {
        let added = self
            .place(path)
            .and_then(|placed| match (aspect, placed.kind) {
                _ if placed.is_complete => Ok(()),
                (Aspect::Content, FileKind::File) => self.fill_file(path),
                (Aspect::Listing, FileKind::Directory) => self.fill_directory(path),
                _ => Ok(()),
            });
        added.context(|| format!("cannot copy {} for Nix", self.source.join(path).display()))
    }

    /// Adds what lies below `top`, nearest first, as far as `budget` allows.
    pub(super) fn add_below(&mut self, top: &Path, mut budget: Budget) -> Result<()> {
        let mut directories = VecDeque::from([top.to_owned()]);
        while let Some(directory) = directories.pop_front() {
            let entries = self.entries(&directory);
            if entries.len() > budget.entries {
                continue;
            }
            budget.entries -= entries.len();
            self.add(Aspect::Listing, &directory)?;
            for (path, kind) in entries {
                if kind == FileKind::Directory {
                    directories.push_back(path);
                    continue;
                }
                let metadata = self.source.join(&path).symlink_metadata();
                let size = metadata.map_or(0, |metadata| metadata.len());
                if size <= budget.bytes {
                    budget.bytes -= size;
                    // A file that cannot be read is an error only if Nix turns out to need it.
                    match self.add(Aspect::Content, &path) {
                        Err(error) if error.io_kind() == Some(ErrorKind::PermissionDenied) => {}
                        other => other?,
                    }
                }
            }
        }
        Ok(())
    }

    /// Whether the copy answers `aspect` of `path` differently from the flake.
    pub(super) fn lacks(&self, aspect: Aspect, path: &Path) -> bool {
        let (nearest, placed) = self.nearest(path);
        if nearest == path {
            let needs_filling = matches!(
                (aspect, placed.kind),
                (Aspect::Content, FileKind::File) | (Aspect::Listing, FileKind::Directory)
            );
            return needs_filling && !placed.is_complete;
        }
        placed.kind == FileKind::Directory
            && !placed.is_complete
            && self.kind(path) != FileKind::Absent
    }

    /// Whether it depends on the version of Nix, or on Git's objects, what the flake has there.
    pub(super) fn is_ambiguous(&self, aspect: Aspect, path: &Path) -> bool {
        let Some(index) = &self.index else {
            return false;
        };
        let is_odd = |kind| kind == FileKind::Other;
        is_odd(self.nearest(path).1.kind)
            || (aspect == Aspect::Content && index.may_overlook(&self.source.join(path)))
            || (aspect == Aspect::Listing && self.entries(path).iter().any(|it| is_odd(it.1)))
            || ((aspect != Aspect::Kind || self.nearest(path).1.kind != FileKind::Directory)
                && index.has_unwatched(&self.source.join(path)))
    }

    /// The nearest of `path` and the directories above it that has been looked at.
    fn nearest<'p>(&self, path: &'p Path) -> (&'p Path, Placed) {
        let known = |above| Some((above, *self.placed.get(above)?));
        path.ancestors().find_map(known).expect("the top is placed")
    }

    fn kind(&self, path: &Path) -> FileKind {
        let index = self.index.as_deref();
        self.inspector.kind(&self.source.join(path), index)
    }

    fn entries(&self, directory: &Path) -> Vec<(PathBuf, FileKind)> {
        let index = self.index.as_deref();
        let entries = self.inspector.entries(&self.source.join(directory), index);
        let join = |(name, kind)| (directory.join(name), kind);
        entries.into_iter().map(join).collect()
    }

    /// Makes an empty entry of the right kind, and the directories above it.
    fn place(&mut self, path: &Path) -> io::Result<Placed> {
        if let Some(placed) = self.placed.get(path) {
            return Ok(*placed);
        }
        let parent = self.place(path.parent().unwrap_or(Path::new("")))?;
        let mut kind = FileKind::Absent;
        if parent.kind == FileKind::Directory && !parent.is_complete {
            kind = self.kind(path);
        }
        let to = self.destination.join(path);
        match kind {
            FileKind::Directory => fs::create_dir(to)?,
            FileKind::File => fs::write(to, "")?,
            FileKind::Link => match fs::read_link(self.source.join(path)) {
                Ok(target) => std::os::unix::fs::symlink(target, to)?,
                Err(_) => kind = FileKind::Absent,
            },
            FileKind::Absent | FileKind::Other => {}
        }
        let placed = Placed {
            kind,
            is_complete: false,
        };
        self.placed.insert(path.to_owned(), placed);
        Ok(placed)
    }

    fn fill_file(&mut self, path: &Path) -> io::Result<()> {
        let to = self.destination.join(path);
        let kind = match fs::copy(self.source.join(path), &to) {
            Ok(_) => FileKind::File,
            // The user goes on working meanwhile.
            Err(error) if error.kind() == ErrorKind::NotFound => {
                fs::remove_file(to)?;
                FileKind::Absent
            }
            Err(error) => return Err(error),
        };
        self.complete(path, kind);
        Ok(())
    }

    fn fill_directory(&mut self, path: &Path) -> io::Result<()> {
        for (entry, _) in self.entries(path) {
            self.place(&entry)?;
        }
        self.complete(path, FileKind::Directory);
        Ok(())
    }

    fn complete(&mut self, path: &Path, kind: FileKind) {
        let is_complete = true;
        self.placed
            .insert(path.to_owned(), Placed { kind, is_complete });
    }
}
