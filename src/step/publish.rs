//! Moves staged outputs into the repository.
//!
//! Each changed output is first brought next to its destination, under a temporary name that the
//! `journal` lists. That is the part that can be slow or run out of space. Then one rename each
//! puts them in place.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use rustix::fs::{CWD, FileType, RenameFlags, renameat_with};
use rustix::io::Errno;

use super::content::{Content, FileState, Files, PathKey, at_or_below};
use super::disk::Disk;
use super::journal;
use super::scope::StepScope;
use super::watch::ChangeFilter;
use crate::error::{Context, Error, Result};
use crate::sys::files::copy_entry;
use crate::sys::walk::Walk;

/// Refuses outputs that would land outside the repository, or on top of something else.
pub(super) fn check_destinations(scope: &StepScope) -> Result<()> {
    let kind = |path| scope.sources.disk.stat(path).ok().map(|attr| attr.kind);
    for output in &scope.step().outputs {
        let path = output.path.as_path();
        let refuse = |cause: String, hint: &str| {
            Err(Error::failure(format!("the output {} {cause}", output.path)).hint(hint))
        };
        if scope.sources.is_reserved(path) {
            return refuse("lies in a turnkey mount".into(), "write to another path");
        }
        if scope.sources.has_reserved_below(path) {
            let cause = "holds a turnkey mount or turnkey's data, which replacing it would delete";
            return refuse(cause.into(), "move that out of the output");
        }
        for above in path.ancestors().skip(1) {
            let what = match kind(above) {
                None | Some(FileType::Directory) => continue,
                Some(FileType::Symlink) => "a symbolic link, which may lead outside the repository",
                Some(_) => "not a directory",
            };
            let cause = format!("lies under {}, and that is {what}", above.display());
            return refuse(cause, "name the output by its real path");
        }
        if !output.is_directory && kind(path) == Some(FileType::Directory) {
            let hint = "remove it, or end the output with / if the step makes all that is in it";
            return refuse("is a directory in the repository".into(), hint);
        }
    }
    Ok(())
}

/// The outputs of one successful run, on their way from the stage to the repository.
pub(super) struct Publication<'a> {
    scope: &'a StepScope,
    stage: &'a Disk,
    staged: &'a Files,
    /// The outputs as they are in the repository now.
    present: &'a Files,
}

impl<'a> Publication<'a> {
    pub(super) fn new(
        scope: &'a StepScope,
        stage: &'a Disk,
        staged: &'a Files,
        present: &'a Files,
    ) -> Self {
        Self {
            scope,
            stage,
            staged,
            present,
        }
    }

    /// Replaces the outputs that differ, and returns their paths.
    ///
    /// A mount must not take these writes for the user's, so each visible one happens under the
    /// lock of `watch` and is noted there. The copying happens outside that lock.
    pub(super) fn publish(
        &self,
        journal: &Path,
        watch: &Mutex<ChangeFilter>,
    ) -> Result<Vec<PathBuf>> {
        let repo = &self.scope.sources.disk;
        let outputs = self.scope.output_paths();
        let changed: Vec<&Path> = outputs.filter(|output| self.differs(output)).collect();
        if !changed.is_empty() {
            journal::write(journal, &changed)?;
        }
        self.create_parents(&mut watch.lock())?;
        for output in &changed {
            self.bring_near(output).context(|| cannot_write(output))?;
        }
        let mut stat_hashes = self.stat_hashes(&changed);

        let mut watch = watch.lock();
        for output in &changed {
            let temporaries = journal::temporary_names(output).map(|path| repo.root.join(path));
            replace(&repo.root.join(output), temporaries).context(|| cannot_write(output))?;
            // A rename changes the ctime of what it moves, though of nothing below that.
            if let Some(stat_hash) = repo.stat_hash(output) {
                stat_hashes.insert(PathKey::new(output), stat_hash);
            }
        }
        watch.set_outputs(self.scope, stat_hashes);
        Ok(changed.into_iter().map(Path::to_owned).collect())
    }

    fn differs(&self, output: &Path) -> bool {
        let content = |files| {
            at_or_below::<FileState>(files, output).map(|(path, state)| (path, &state.content))
        };
        !content(self.staged).eq(content(self.present))
    }

    fn create_parents(&self, watch: &mut ChangeFilter) -> Result<()> {
        let repo = &self.scope.sources.disk;
        for output in self.scope.output_paths() {
            let parent = output.parent().unwrap_or(Path::new(""));
            fs::create_dir_all(repo.root.join(parent)).context(|| cannot_write(output))?;
            for directory in parent.ancestors().filter(|path| path.parent().is_some()) {
                if let Some(stat_hash) = repo.stat_hash(directory) {
                    watch.note_own_directory(directory, stat_hash);
                }
            }
        }
        Ok(())
    }

    /// Moves or copies a staged output to its temporary name in the repository.
    fn bring_near(&self, output: &Path) -> io::Result<()> {
        let repo = &self.scope.sources.disk.root;
        // A file that comes out the same keeps its mtime, so that nothing is rebuilt from it.
        for (path, state) in at_or_below(self.staged, output) {
            let is_file = matches!(state.content, Content::File(_) | Content::Executable(_));
            let is_same = self
                .present
                .get(path)
                .is_some_and(|old| old.content == state.content);
            if is_file && is_same {
                copy_mtime(&repo.join(path.path()), &self.stage.root.join(path.path()))?;
            }
        }
        let [new, _] = journal::temporary_names(output);
        let (from, to) = (self.stage.root.join(output), repo.join(new));
        match fs::rename(&from, &to) {
            Err(error) if error.kind() == ErrorKind::CrossesDevices => copy_tree(&from, &to),
            other => other,
        }
    }

    /// The stat hash of everything in the outputs, while the `changed` ones have temporary names.
    fn stat_hashes(&self, changed: &[&Path]) -> BTreeMap<PathKey, u64> {
        let mut stat_hashes = BTreeMap::new();
        for output in self.scope.output_paths() {
            let [new, _] = journal::temporary_names(output);
            let location = if changed.contains(&output) {
                &new
            } else {
                output
            };
            for (path, _) in at_or_below(self.staged, output) {
                let below = path.path().strip_prefix(output).unwrap_or(path.path());
                // Unlike `join`, this adds no trailing slash for the output itself.
                let current: PathBuf = location.iter().chain(below).collect();
                if let Some(stat_hash) = self.scope.sources.disk.stat_hash(&current) {
                    stat_hashes.insert(path.clone(), stat_hash);
                }
            }
        }
        stat_hashes
    }
}

fn cannot_write(output: &Path) -> String {
    format!("cannot write the output {}", output.display())
}

fn copy_mtime(from: &Path, to: &Path) -> io::Result<()> {
    File::open(to)?.set_modified(from.metadata()?.modified()?)
}

/// Copies a file, link or tree with its permissions, and with the mtimes of its files.
fn copy_tree(from: &Path, to: &Path) -> io::Result<()> {
    let copy = |from: &Path, to: &Path| {
        let metadata = from.symlink_metadata()?;
        copy_entry(from, metadata.file_type(), to)?;
        if metadata.is_file() {
            copy_mtime(from, to)?;
        } else if metadata.is_dir() {
            // A staged directory is always writable by its owner, so it can still be filled.
            fs::set_permissions(to, metadata.permissions())?;
        }
        io::Result::Ok(metadata)
    };
    if copy(from, to)?.is_dir() {
        for entry in Walk::new(from) {
            let entry = entry.map_err(Error::into_io)?;
            copy(&entry.path, &to.join(entry.relative()))?;
        }
    }
    Ok(())
}

/// Renames `new` to `output`. The old content, if it is a directory, ends up under one of the temporary names.
fn replace(output: &Path, [new, old]: [PathBuf; 2]) -> io::Result<()> {
    if !new.symlink_metadata()?.is_dir() || output.symlink_metadata().is_err() {
        return fs::rename(new, output);
    }
    match renameat_with(CWD, &new, CWD, output, RenameFlags::EXCHANGE) {
        // NFS cannot exchange, and overlayfs cannot move a directory of a lower layer.
        Err(Errno::INVAL) => fs::rename(output, old)?,
        Err(Errno::XDEV) => fs::remove_dir_all(output)?,
        other => return Ok(other?),
    }
    fs::rename(new, output)
}
