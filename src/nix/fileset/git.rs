//! The files that Git tracks.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs;
use std::io::{Seek, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use super::disk::{Consulted, Disk, Found};
use super::rule::Rule;
use super::{FileSet, FileType, Submodules, import};
use crate::error::{Context, Error, Result};
use crate::sys::programs;

const SUBMODULE_MODE: &[u8] = b"160000";
const EXPORT_IGNORE: &str = "export-ignore";

pub(super) fn tracked(
    top: &Found,
    submodules: Submodules,
    consulted: &mut Consulted,
) -> Result<FileSet> {
    let shown = top.path.display();
    let hint = "give the top directory of the repository; for the tracked files of a part of it, \
                write `intersection ./part (gitTracked ./.)`";
    if !top.is_directory() {
        let message = format!("{shown} is a file, but `gitTracked` needs a directory");
        return Err(Error::failure(message).hint(hint));
    }
    if let Some(rule) = index(&top.path, submodules, consulted)? {
        return Ok(FileSet::new(&top.path, rule));
    }
    // Whatever fetched a repository into the store kept only the tracked files.
    if top.path.starts_with(import::store_dir()?.as_str()) {
        return Ok(FileSet::whole(top));
    }
    Err(Error::failure(format!(
        "{shown} is not the top of a Git working tree, which `gitTracked` needs"
    ))
    .hint(hint))
}

/// The files in the index of the working tree at `top`, if there is one.
fn index(top: &Path, submodules: Submodules, consulted: &mut Consulted) -> Result<Option<Rule>> {
    let dot_git = top.join(".git");
    let kind = Disk::default().kind(&dot_git)?;
    consulted.types.insert(dot_git, kind);
    if kind.is_none() {
        return Ok(None);
    }
    // In a linked working tree, these do not all lie in one directory.
    let own_file = |name: &str| {
        let path = git(top, &["rev-parse", "--git-path", name], Stdio::null())?;
        Ok::<_, Error>(top.join(as_path(path.strip_suffix(b"\n").unwrap_or(&path))))
    };
    consulted.contents.insert(own_file("index")?);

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
                let rule = index(&module, submodules, consulted)?;
                rules.extend(rule.map(|rule| rule.below(path)));
            }
        }
    }
    if submodules == Submodules::Skip {
        let attributes = own_file("info/attributes")?;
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
    let mut question = Vec::new();
    for path in files.iter().map(PathBuf::from).chain(directories) {
        question.extend(path.as_os_str().as_bytes());
        question.push(0);
    }
    // A file, because Git answers while it reads, and two pipes could each wait for the other.
    let input = tempfile::tempfile()
        .and_then(|mut file| file.write_all(&question).and(file.rewind()).and(Ok(file)))
        .context(|| "cannot write a temporary file")?;
    let arguments = ["check-attr", "-z", "--cached", "--stdin", EXPORT_IGNORE];
    let answer = git(top, &arguments, input.into())?;
    let fields: Vec<_> = answer.split(|&byte| byte == 0).collect();
    let set = fields.chunks_exact(3).filter(|record| record[2] == b"set");
    Ok(set.map(|record| as_path(record[0]).to_owned()).collect())
}

fn git(top: &Path, arguments: &[&str], input: Stdio) -> Result<Vec<u8>> {
    let mut command = programs::command("git").map_err(|error| error.about("`gitTracked`"))?;
    // Without the ceiling, a damaged `.git` would make Git answer for an outer repository.
    command.env("GIT_CEILING_DIRECTORIES", top.parent().unwrap_or(top));
    let output = command
        .args(["-c", "core.fsmonitor=false"])
        .args(arguments)
        .current_dir(top)
        .stdin(input)
        .output()
        .context(|| "`gitTracked` cannot run git")?;
    if output.status.success() {
        return Ok(output.stdout);
    }
    Err(Error::failure(format!(
        "Git cannot read the working tree {}: {}",
        top.display(),
        String::from_utf8_lossy(&output.stderr).trim_end()
    ))
    .hint("`gitTracked` works where `git ls-files` does"))
}

fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}
