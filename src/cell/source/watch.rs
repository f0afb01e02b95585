//! Which files a cell is made from.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::archive::local_file;
use super::pins::{Key, PinFile};
use super::snapshot::Scope;
use super::{Sources, patch, relock};
use crate::cell::lockfile;
use crate::config::CellName;
use crate::config::{Cell, Source};
use crate::sys::lexical::normalise;

/// What one cell watches, besides `turnkey.toml` and its Nix code. All paths are absolute, and
/// those of a `path` cell may lie outside the repository.
#[derive(Clone, Default)]
pub(crate) struct Watch {
    directories: Vec<PathBuf>,
    /// What matters if it, or a directory on the way to it, changes.
    files: Vec<PathBuf>,
    patches: PathBuf,
    lock: Option<(Arc<PinFile>, Key)>,
    scope: Option<Arc<Scope>>,
}

impl Watch {
    /// What a cell of any kind watches. It never fails: a cell whose definition is broken watches
    /// whatever could fix it. `skip` is as in [`Job`](super::Job).
    pub(crate) fn of(sources: &Sources, name: &CellName, cell: &Cell, skip: &[PathBuf]) -> Self {
        let Sources { repo, fetcher, .. } = sources;
        let mut watch = Self {
            patches: repo.join(patch::directory(name)),
            ..Self::default()
        };
        let patches = patch::paths(repo, name, cell).unwrap_or_default();
        let mut files: Vec<_> = patches.iter().map(|path| repo.join(path)).collect();
        for path in cell.patches.iter().chain(&cell.build_file) {
            files.push(repo.join(path.as_path()));
        }
        files.push(watch.patches.clone());
        match &cell.source {
            Source::Archive { location, .. } => files.extend(local_file(repo, location)),
            Source::Lockfile { file } => files.extend(lockfile::inputs(repo, file.as_path())),
            Source::Path { path, fileset } => {
                files.push(repo.join(path));
                watch.scope = fetcher
                    .scope(path, fileset.as_deref(), skip)
                    .ok()
                    .map(Arc::new);
                if let Some(scope) = &watch.scope {
                    watch.directories = sources.directories(name, scope);
                }
            }
            _ => {}
        }
        if let Ok(Some(key)) = relock::key(name, cell) {
            fetcher.refs.pins.has_moved(&key);
            watch.lock = Some((Arc::clone(&fetcher.refs.pins), key));
        }
        let in_view = |path: &Path| skip.iter().any(|view| path.starts_with(view));
        for file in files
            .iter()
            .map(|file| normalise(file))
            .filter(|file| !in_view(file))
        {
            // Behind a link, both the link and its target can change.
            watch
                .files
                .extend(file.canonicalize().ok().filter(|real| !in_view(real)));
            watch.files.push(file);
        }
        if watch.patches.is_dir() {
            watch.directories.push(watch.patches.clone());
        }
        for file in &watch.files {
            let above = file
                .ancestors()
                .skip(1)
                .filter(|directory| directory.is_dir());
            let wanted = |(nearness, directory): &(usize, &Path)| {
                (*nearness == 0 && *file != *repo) || directory.starts_with(repo)
            };
            watch.directories.extend(
                above
                    .enumerate()
                    .take_while(wanted)
                    .map(|(_, directory)| directory.to_owned()),
            );
        }
        for paths in [&mut watch.directories, &mut watch.files] {
            paths.sort();
            paths.dedup();
        }
        watch
    }

    /// The existing directories to watch, each without what is below it. Make a new `Watch` at
    /// the start of every update of the cell: a new directory in the set is itself a change.
    pub(crate) fn directories(&self) -> &[PathBuf] {
        &self.directories
    }

    /// Whether a change to the file or directory `path` may change the cell. Ask after the change.
    pub(crate) fn concerns(&self, path: &Path) -> bool {
        self.files.iter().any(|file| file.starts_with(path))
            || (path.parent() == Some(&self.patches) && patch::is_patch(path))
            || self
                .scope
                .as_ref()
                .is_some_and(|scope| scope.concerns(path))
            || self
                .lock
                .as_ref()
                .is_some_and(|(pins, key)| path == pins.path() && pins.has_moved(key))
    }
}
