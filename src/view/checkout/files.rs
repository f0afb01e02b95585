//! The generated files in the checkout.
//!
//! A file is turnkey's only while it has the content that turnkey gave it. One that the user has
//! changed or replaced is theirs, and is neither overwritten nor removed.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, RenameFlags};
use rustix::io::Errno;

use super::git;
use super::manifest::{self, Manifest};
use crate::error::{Context, Result};
use crate::view::backend::CheckoutFile;

/// The files that one mount wants, by their paths from the repository's root.
pub(super) struct GeneratedFiles {
    repo: PathBuf,
    wanted: BTreeMap<PathBuf, CheckoutFile>,
}

/// What stands at a path in the checkout.
#[derive(PartialEq)]
enum Occupant {
    Nothing,
    /// A file or a link, with its digest.
    File(String),
    /// A directory, something unreadable, or anything that is reached through a link.
    Other,
}

fn digest(file: &CheckoutFile) -> String {
    match file {
        CheckoutFile::Text(text) => format!("text:{}", blake3::hash(text)),
        CheckoutFile::Link(target) => {
            format!("link:{}", blake3::hash(target.as_os_str().as_bytes()))
        }
    }
}

fn occupant(repo: &Path, path: &Path) -> Occupant {
    let mut at = repo.to_owned();
    let mut names = path.iter().peekable();
    while let Some(name) = names.next() {
        at.push(name);
        let kind = match at.symlink_metadata() {
            Ok(metadata) => metadata.file_type(),
            Err(error) if error.kind() == ErrorKind::NotFound => return Occupant::Nothing,
            Err(_) => break,
        };
        let file = match names.peek() {
            Some(_) if kind.is_dir() => continue,
            None if kind.is_symlink() => fs::read_link(&at).map(CheckoutFile::Link),
            None if kind.is_file() => fs::read(&at).map(CheckoutFile::Text),
            _ => break,
        };
        return file.map_or(Occupant::Other, |file| Occupant::File(digest(&file)));
    }
    Occupant::Other
}

fn is_ours(manifest: &Manifest, path: &Path, found: &Occupant) -> bool {
    match (found, manifest.files.get(path)) {
        (Occupant::File(digest), Some(known)) => known.contains(digest),
        _ => false,
    }
}

/// Whether a generated file could stand at `path`: nothing is there, or a file of turnkey's.
pub(crate) fn is_available(repo: &Path, path: &Path) -> bool {
    let found = occupant(repo, path);
    found == Occupant::Nothing
        || Manifest::read(repo).is_ok_and(|manifest| is_ours(&manifest, path, &found))
}

/// A warning for each file that a mount in place has not written, because the name is the user's.
pub(crate) fn warnings(repo: &Path) -> Vec<String> {
    let taken = Manifest::read(repo).unwrap_or_default().taken;
    taken.iter().map(|path| describe_taken(path)).collect()
}

fn describe_taken(path: &Path) -> String {
    format!(
        "{} is yours, so it was left as it is, and the tool that reads it will not find its cell\n\
         hint: to use the cell, remove it (with `git rm` if it is tracked) and run `turnkey wait`",
        path.display()
    )
}

/// Removes what a mount in place wrote, whether it has ended or crashed.
pub(crate) fn remove_generated_files(repo: &Path) -> Result<()> {
    GeneratedFiles::new(repo).restore()
}

impl GeneratedFiles {
    pub(super) fn new(repo: &Path) -> Self {
        Self {
            repo: repo.to_owned(),
            wanted: BTreeMap::new(),
        }
    }

    pub(super) fn paths(&self) -> impl Iterator<Item = &Path> {
        self.wanted.keys().map(PathBuf::as_path)
    }

    pub(super) fn show(&mut self, wanted: &BTreeMap<PathBuf, CheckoutFile>) -> Result<()> {
        self.wanted.clone_from(wanted);
        self.restore()
    }

    /// Makes the checkout hold the wanted files, and no others of turnkey's.
    pub(super) fn restore(&self) -> Result<()> {
        let repo = &self.repo;
        let before = Manifest::read(repo)?;
        let (mut after, to_write) = self.plan(&before);
        if after == before && to_write.is_empty() {
            return Ok(());
        }
        for path in after.taken.difference(&before.taken) {
            tracing::warn!("{}", describe_taken(path));
        }

        let mut during = after.clone();
        for (path, digests) in &before.files {
            let known = during.files.entry(path.clone()).or_default();
            known.extend(digests.iter().cloned());
        }
        git::hide_generated_files(repo, during.files.keys())?;
        during.write(repo)?;

        for path in before.files.keys() {
            if !after.files.contains_key(path) && is_ours(&before, path, &occupant(repo, path)) {
                fs::remove_file(repo.join(path))
                    .context(|| format!("cannot remove {}", repo.join(path).display()))?;
            }
        }
        for (path, replace) in to_write {
            self.write(path, replace)
                .context(|| format!("cannot write {}", repo.join(path).display()))?;
        }
        for directory in during.directories.iter().rev() {
            if !after.files.keys().any(|path| path.starts_with(directory)) {
                // This fails if the user has put something there, and then it is theirs.
                let _ = fs::remove_dir(repo.join(directory));
                after.directories.remove(directory);
            }
        }
        after.write(repo)?;
        git::hide_generated_files(repo, after.files.keys())
    }

    /// The manifest to end with, and the files to write, each with whether it replaces one.
    fn plan(&self, before: &Manifest) -> (Manifest, Vec<(&Path, bool)>) {
        let mut after = Manifest {
            directories: before.directories.clone(),
            ..Manifest::default()
        };
        let mut to_write = Vec::new();
        for (path, file) in &self.wanted {
            let found = occupant(&self.repo, path);
            let is_ours = is_ours(before, path, &found);
            let is_current = found == Occupant::File(digest(file));
            // Without its manifest, which `git clean` may have taken, a file is known by its content.
            let is_free = (found == Occupant::Nothing || is_current)
                && (is_ours || !git::is_tracked(&self.repo, path));
            if !is_ours && !is_free {
                after.taken.insert(path.clone());
                continue;
            }
            after.files.insert(path.clone(), [digest(file)].into());
            if !is_current {
                to_write.push((path.as_path(), is_ours));
                let above = path.ancestors().skip(1);
                let missing = above.take_while(|directory| !self.repo.join(directory).exists());
                after.directories.extend(missing.map(Path::to_owned));
            }
        }
        (after, to_write)
    }

    fn write(&self, path: &Path, replace: bool) -> io::Result<()> {
        let draft = self.repo.join(manifest::DIRECTORY).join("draft");
        let _ = fs::remove_file(&draft);
        match &self.wanted[path] {
            CheckoutFile::Text(text) => fs::write(&draft, text)?,
            CheckoutFile::Link(target) => std::os::unix::fs::symlink(target, &draft)?,
        }
        let path = self.repo.join(path);
        fs::create_dir_all(path.with_file_name(""))?;
        if replace {
            return fs::rename(draft, path);
        }
        match rustix::fs::renameat_with(CWD, &draft, CWD, &path, RenameFlags::NOREPLACE) {
            // NFS lacks that flag. A hard link does not replace anything either.
            Err(Errno::INVAL) => fs::hard_link(&draft, path).and_then(|()| fs::remove_file(draft)),
            renamed => Ok(renamed?),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text(content: &str) -> CheckoutFile {
        CheckoutFile::Text(content.into())
    }

    #[test]
    fn files_come_change_and_go_with_their_directories() {
        let repo = tempfile::tempdir().unwrap();
        let at = |path: &str| repo.path().join(path);
        let mut files = GeneratedFiles::new(repo.path());
        let link = ("link".into(), CheckoutFile::Link("/nowhere".into()));
        files
            .show(&[("a/b/c".into(), text("1")), link].into())
            .unwrap();
        assert_eq!(fs::read_link(at("link")).unwrap(), Path::new("/nowhere"));
        files.show(&[("a/b/c".into(), text("2"))].into()).unwrap();
        assert_eq!(fs::read_to_string(at("a/b/c")).unwrap(), "2");
        assert!(!at("link").is_symlink());

        fs::remove_dir_all(at("a")).unwrap();
        files.restore().unwrap();
        assert!(is_available(repo.path(), Path::new("a/b/c")));
        remove_generated_files(repo.path()).unwrap();
        assert!(!at("a").exists() && !at(manifest::DIRECTORY).exists());
    }

    #[test]
    fn a_file_that_the_user_made_or_changed_is_left_alone() {
        let repo = tempfile::tempdir().unwrap();
        let outside = tempfile::tempdir().unwrap();
        let at = |path: &str| repo.path().join(path);
        fs::write(at("theirs"), "mine").unwrap();
        std::os::unix::fs::symlink(outside.path(), at("away")).unwrap();
        let wanted =
            |content| ["theirs", "changed", "away/x"].map(|path| (path.into(), text(content)));
        let mut files = GeneratedFiles::new(repo.path());
        files.show(&wanted("1").into()).unwrap();
        fs::write(at("changed"), "mine").unwrap();
        files.show(&wanted("2").into()).unwrap();
        assert_eq!(warnings(repo.path()).len(), 3);

        remove_generated_files(repo.path()).unwrap();
        for path in ["theirs", "changed"] {
            assert_eq!(fs::read_to_string(at(path)).unwrap(), "mine");
        }
        assert!(!outside.path().join("x").exists());
    }
}
