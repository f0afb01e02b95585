//! A flake in a directory of this machine.

use std::path::{Path, PathBuf};

use super::session::{Session, is_plain_path};
use crate::nix::git::WorkTree;
use crate::nix::observe::{Aspect, Observation, Subject};

#[derive(Clone)]
pub(super) struct LocalFlake {
    /// Where `flake.nix` is.
    pub(super) directory: PathBuf,
    /// What Nix copies: the whole work tree in Git, and otherwise `directory`.
    pub(super) top: PathBuf,
    pub(super) in_git: bool,
    /// The facts that decided the above.
    pub(super) observations: Vec<Observation>,
}

impl LocalFlake {
    /// `None` unless `location` is a plain path, with or without `path:`. The directory need not
    /// exist, and may turn out to be in the store.
    pub(super) fn find(session: &Session<'_>, location: &str) -> Option<Self> {
        let explicit = location.strip_prefix("path:");
        let path = explicit.or(Some(location).filter(|it| it.starts_with(['.', '/'])))?;
        if path.contains('?') {
            return None;
        }
        let path = session.nix.repo.join(path);
        let (links, directory) = session.inspector.resolve(&path, true, |_| false);
        let work_tree = WorkTree::around(&directory).filter(|_| explicit.is_none());
        let top = work_tree
            .as_ref()
            .map_or(&*directory, WorkTree::top)
            .to_owned();
        let mut deciding = links;
        deciding.push(directory.clone());
        if explicit.is_none() {
            let up_to_top = directory.ancestors().take_while(|it| it.starts_with(&top));
            deciding.extend(up_to_top.map(|above| above.join(".git")));
        }
        let observe = |path: &PathBuf| session.observe(Aspect::Kind, path, None);
        Some(Self {
            observations: deciding.iter().map(observe).collect(),
            in_git: work_tree.is_some(),
            directory,
            top,
        })
    }

    /// The value of [`Subject::git`](crate::nix::observe::Subject::git) for its files.
    pub(super) fn git(&self) -> Option<&Path> {
        self.in_git.then_some(&self.top)
    }

    /// What `builtins.getFlake` takes for it, unless its path would need escaping. Given a bare
    /// path, that function would ignore Git.
    pub(super) fn reference(&self) -> Option<String> {
        let (top, subdirectory) = (self.top.display(), self.subdirectory().display());
        if !is_plain_path(&self.directory) {
            None
        } else if !self.in_git {
            Some(format!("path:{top}"))
        } else if self.directory == self.top {
            Some(format!("git+file://{top}"))
        } else {
            Some(format!("git+file://{top}?dir={subdirectory}"))
        }
    }

    /// The path of `subject` from `top`, if it is about this flake's files.
    pub(super) fn path_of<'a>(&self, subject: &'a Subject) -> Option<&'a Path> {
        let path = subject.path.strip_prefix(&self.top).ok();
        path.filter(|_| subject.git.as_deref() == self.git())
    }

    /// The path of `directory` from `top`.
    pub(super) fn subdirectory(&self) -> &Path {
        self.directory
            .strip_prefix(&self.top)
            .unwrap_or(Path::new(""))
    }
}
