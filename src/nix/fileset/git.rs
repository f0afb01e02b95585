//! The files that Git tracks, as Nix's `fetchGit` would select them.
//!
//! Git itself is asked, so every index format and every kind of working tree works.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs;
use std::io::{Seek, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use super::disk::{Consulted, Disk, Found};
use super::rule::Rule;
use super::{FileType, import};
use crate::error::{Context, Error, Result};
use crate::sys::process::{self, Limits};
use crate::sys::programs;

const SUBMODULE_MODE: &[u8] = b"160000";
const EXPORT_IGNORE: &str = "export-ignore";

const IDLE_TIMEOUT: Duration = Duration::from_secs(120);

/// What [`FileSet::git_tracked_with`](super::FileSet::git_tracked_with) does with submodules.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Submodules {
    /// Leaves them out.
    Skip,
    /// Includes the files that they track, at any depth.
    Recurse,
}

/// The rule, for the directory `top`, that holds the tracked files.
pub(super) fn tracked(
    top: &Found,
    submodules: Submodules,
    consulted: &mut Consulted,
) -> Result<Rule> {
    let shown = top.path.display();
    let hint = "give the top directory of the repository; for the tracked files of a part of it, \
                write `intersection ./part (gitTracked ./.)`";
    if !top.is_directory() {
        let message = format!("{shown} is a file, but `gitTracked` needs a directory");
        return Err(Error::failure(message).hint(hint));
    }
    if let Some(rule) = read_index(&top.path, submodules, consulted)? {
        return Ok(rule);
    }
    // Whatever fetched a repository into the store kept only the tracked files.
    if top.path.starts_with(import::store_dir()?.as_str()) {
        return Ok(Rule::All);
    }
    Err(Error::failure(format!(
        "{shown} is not the top of a Git working tree, which `gitTracked` needs"
    ))
    .hint(hint))
}

/// The files in the index of the working tree at `top`, if there is one.
fn read_index(
    top: &Path,
    submodules: Submodules,
    consulted: &mut Consulted,
) -> Result<Option<Rule>> {
    let dot_git = top.join(".git");
    let kind = Disk::default().kind(&dot_git)?;
    consulted.types.insert(dot_git, kind);
    if kind.is_none() {
        return Ok(None);
    }
    // In a linked working tree, these do not all lie in one directory.
    let git_path = |name: &str| {
        let path = git(top, &["rev-parse", "--git-path", name], Stdio::null())?;
        Ok::<_, Error>(top.join(as_path(path.strip_suffix(b"\n").unwrap_or(&path))))
    };
    consulted.contents.insert(git_path("index")?);

    let listing = git(top, &["ls-files", "-z", "--stage"], Stdio::null())?;
    let (mut files, mut rules) = (Vec::new(), Vec::new());
    for record in listing.split(|&byte| byte == 0) {
        let Some(tab) = record.iter().position(|&byte| byte == b'\t') else {
            continue;
        };
        let path = as_path(&record[tab + 1..]);
        if !record.starts_with(SUBMODULE_MODE) {
            files.push(path);
        } else if submodules == Submodules::Recurse {
            let module = top.join(path);
            let kind = Disk::default().kind(&module)?;
            consulted.types.insert(module.clone(), kind);
            if kind == Some(FileType::Directory) {
                let rule = read_index(&module, submodules, consulted)?;
                rules.extend(rule.map(|rule| rule.below(path)));
            }
        }
    }
    if submodules == Submodules::Skip {
        let attributes = git_path("info/attributes")?;
        consulted.contents.insert(attributes.clone());
        let ignored = export_ignored(top, attributes, &files)?;
        if !ignored.is_empty() {
            files.retain(|file| !file.ancestors().any(|path| ignored.contains(path)));
        }
    }
    let files = files.into_iter().map(Rule::file);
    Ok(Some(Rule::union(files.chain(rules))))
}

/// Those of `files` and of their directories that Nix's `fetchGit` leaves out.
fn export_ignored(top: &Path, attributes: PathBuf, files: &[&Path]) -> Result<BTreeSet<PathBuf>> {
    let may_set_it = |path: PathBuf| match fs::symlink_metadata(&path) {
        Ok(metadata) if metadata.is_file() => fs::read(path)
            .is_ok_and(|bytes| String::from_utf8_lossy(&bytes).contains(EXPORT_IGNORE)),
        _ => false,
    };
    let tracked = files.iter().filter(|file| file.ends_with(".gitattributes"));
    let mut attribute_files = tracked.map(|file| top.join(file));
    if !attribute_files.any(may_set_it) && !may_set_it(attributes) {
        return Ok(BTreeSet::new());
    }
    let directories: BTreeSet<_> = files.iter().flat_map(|f| f.ancestors().skip(1)).collect();
    let directories = directories.iter().skip(1).map(|path| path.join(""));
    let mut paths = Vec::new();
    for path in files.iter().map(PathBuf::from).chain(directories) {
        paths.extend(path.as_os_str().as_bytes());
        paths.push(0);
    }
    // A file, because Git prints while it reads, and two pipes could each wait for the other.
    let cannot_write = || "cannot write a temporary file";
    let mut input = tempfile::tempfile().context(cannot_write)?;
    input.write_all(&paths).context(cannot_write)?;
    input.rewind().context(cannot_write)?;
    let arguments = ["check-attr", "-z", "--cached", "--stdin", EXPORT_IGNORE];
    let output = git(top, &arguments, input.into())?;
    let fields: Vec<_> = output.split(|&byte| byte == 0).collect();
    let set = fields.chunks_exact(3).filter(|record| record[2] == b"set");
    Ok(set.map(|record| as_path(record[0]).to_owned()).collect())
}

fn git(top: &Path, arguments: &[&str], input: Stdio) -> Result<Vec<u8>> {
    let mut command = programs::command("git").map_err(|error| error.about("`gitTracked`"))?;
    // Without the ceiling, a damaged `.git` would make Git answer for an outer repository.
    command.env("GIT_CEILING_DIRECTORIES", top.parent().unwrap_or(top));
    command.args(["-c", "core.fsmonitor=false"]).args(arguments);
    command.current_dir(top).stdin(input);
    let output = process::output(&mut command, Limits::idle(IDLE_TIMEOUT))
        .map_err(|error| error.about("`gitTracked`"))?;
    if output.status.success() {
        return Ok(output.stdout);
    }
    Err(Error::failure(format!(
        "Git cannot read the working tree {}: {}",
        top.display(),
        output.stderr
    ))
    .hint("`gitTracked` works where `git ls-files` does"))
}

fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}
