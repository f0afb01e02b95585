//! Moves staged outputs into the repository.
//!
//! Each changed output is first brought beside its place, under a temporary name that a journal
//! lists. That is the part that can run out of space. Then one rename each puts them in place.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, FileType, RenameFlags, renameat_with};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::content::{Content, Files, Key, Seen, at_or_below};
use super::disk::Disk;
use super::sight::Sight;
use crate::error::{Context, Error, Result};
use crate::sys::versioned::{self, Unusable};

pub(super) const JOURNAL: &str = "pending.json";
const VERSION: u32 = 1;
const PREFIX: &str = ".turnkey-step-";

#[derive(Serialize, Deserialize)]
struct Journal {
    outputs: Vec<Key>,
}

/// Whether `path` is, or lies in, an output on its way in or out.
pub(super) fn is_temporary(path: &Path) -> bool {
    let mut names = path.as_os_str().as_bytes().split(|&byte| byte == b'/');
    names.any(|name| name.starts_with(PREFIX.as_bytes()))
}

/// Where the new content waits, and where the old may be set aside.
fn beside(output: &Path) -> [PathBuf; 2] {
    let key = crate::sys::dirs::key(output);
    ["new", "old"].map(|which| output.with_file_name(format!("{PREFIX}{key}.{which}")))
}

/// What the run that wrote `journal` may have left in the repository.
pub(super) fn temporaries(journal: &Path) -> Result<Vec<PathBuf>> {
    let outputs = match versioned::read_json(journal, VERSION) {
        Ok(Some(Journal { outputs })) => outputs,
        Ok(None) | Err(Unusable::Damaged(_)) => Vec::new(),
        Err(other) => return Err(other.into()),
    };
    Ok(outputs.iter().flat_map(|key| beside(key.path())).collect())
}

/// Refuses outputs that would land outside the repository, or on top of something else.
pub(super) fn check_places(sight: &Sight) -> Result<()> {
    let kind = |path| sight.repo.disk.stat(path).ok().map(|attr| attr.kind);
    for output in &sight.step().outputs {
        let path = output.path.as_path();
        let refuse = |cause: String, hint: &str| {
            Err(Error::failure(format!("the output {} {cause}", output.path)).hint(hint))
        };
        if sight.repo.is_closed(path) {
            return refuse("lies in a turnkey mount".into(), "write to another path");
        }
        if sight.repo.has_closed_below(path) {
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

/// Replaces the outputs whose `staged` content is not the `present` one, and gives their paths.
pub(super) fn publish(
    sight: &Sight,
    stage: &Disk,
    journal: &Path,
    staged: &Files,
    present: &Files,
) -> Result<Vec<PathBuf>> {
    let repo = &sight.repo.disk;
    let differs = |path: &&Path| {
        let content =
            |files| at_or_below::<Seen>(files, path).map(|(key, seen)| (key, &seen.content));
        !content(staged).eq(content(present))
    };
    let outputs = sight.step().outputs.iter().map(|o| o.path.as_path());
    let changed: Vec<&Path> = outputs.filter(differs).collect();
    if changed.is_empty() {
        return Ok(Vec::new());
    }
    let outputs = changed.iter().map(Key::new).collect();
    versioned::write_json(journal, VERSION, &Journal { outputs })?;
    let cannot = |output: &Path| format!("cannot write the output {}", output.display());
    for output in &changed {
        for (path, seen) in at_or_below(staged, output) {
            let is_file = matches!(seen.content, Content::File(_) | Content::Executable(_));
            if is_file
                && present
                    .get(path)
                    .is_some_and(|old| old.content == seen.content)
            {
                keep_time(&repo.root.join(path.path()), &stage.root.join(path.path()))
                    .context(|| cannot(output))?;
            }
        }
        let [new, _] = beside(output).map(|path| repo.root.join(path));
        bring(&stage.root.join(output), &new).context(|| cannot(output))?;
    }
    for output in &changed {
        replace(
            &repo.root.join(output),
            beside(output).map(|path| repo.root.join(path)),
        )
        .context(|| cannot(output))?;
    }
    Ok(changed.into_iter().map(Path::to_owned).collect())
}

fn keep_time(from: &Path, to: &Path) -> io::Result<()> {
    File::open(to)?.set_modified(from.metadata()?.modified()?)
}

fn bring(from: &Path, to: &Path) -> io::Result<()> {
    to.parent().map_or(Ok(()), fs::create_dir_all)?;
    match fs::rename(from, to) {
        Err(error) if error.kind() == ErrorKind::CrossesDevices => copy(from, to),
        other => other,
    }
}

fn copy(from: &Path, to: &Path) -> io::Result<()> {
    let metadata = from.symlink_metadata()?;
    if metadata.is_symlink() {
        return std::os::unix::fs::symlink(from.read_link()?, to);
    }
    if metadata.is_file() {
        return fs::copy(from, to).and_then(|_| keep_time(from, to));
    }
    fs::create_dir(to)?;
    for entry in from.read_dir()? {
        let name = entry?.file_name();
        copy(&from.join(&name), &to.join(&name))?;
    }
    fs::set_permissions(to, metadata.permissions())
}

/// The old content, if it is a directory, ends up under one of the temporary names.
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_1_journal_names_only_temporary_paths() {
        let path =
            Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/step-pending-v1.json");
        let left = temporaries(&path).unwrap();
        assert_eq!(left, beside("gen/out".as_ref()));
        assert!(
            left.iter()
                .all(|path| is_temporary(path) && path.starts_with("gen"))
        );
    }

    #[test]
    fn a_newer_journal_is_refused_and_a_damaged_one_names_nothing() {
        let journal = tempfile::NamedTempFile::new().unwrap();
        let read = |text| {
            fs::write(&journal, text)
                .map(|()| temporaries(journal.path()))
                .unwrap()
        };
        assert!(
            read(r#"{"version":2}"#)
                .unwrap_err()
                .to_string()
                .contains("format version 2")
        );
        assert!(read(r#"{"version":1,"outp"#).unwrap().is_empty());
    }
}
