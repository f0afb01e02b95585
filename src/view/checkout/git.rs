//! Keeps what a mount puts in the checkout out of Git's sight.
//!
//! The patterns go into `.git/info/exclude`, which is not tracked and which `git clean` leaves
//! alone. All worktrees share that file, so each has blocks of its own in it.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::manifest;
use crate::config::Patterns;
use crate::error::{Context, Error, Result};
use crate::sys::lock::{FileLock, LockMode};
use crate::sys::process::{self, Limits};
use crate::sys::{dirs, programs, versioned};

const GIT_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(60);

/// Git's output, or `None` if the command failed, as it does outside a repository.
fn git(repo: &Path, arguments: &[&str], path: Option<&Path>) -> Option<Vec<u8>> {
    let mut command = programs::command("git").ok()?;
    command.arg("-C").arg(repo).args(arguments).args(path);
    let output = process::output(&mut command, Limits::idle(GIT_TIMEOUT)).ok()?;
    output.status.success().then_some(output.stdout)
}

fn tracked_files(repo: &Path, under: &Path) -> Vec<PathBuf> {
    // With a filesystem monitor, reading the index would start a daemon.
    let arguments = [
        "--literal-pathspecs",
        "-c",
        "core.fsmonitor=",
        "ls-files",
        "-z",
        "--",
    ];
    let listing = git(repo, &arguments, Some(under)).unwrap_or_default();
    let names = listing
        .split(|&byte| byte == 0)
        .filter(|name| !name.is_empty());
    names.map(|name| OsStr::from_bytes(name).into()).collect()
}

pub(super) fn is_tracked(repo: &Path, path: &Path) -> bool {
    !tracked_files(repo, path).is_empty()
}

fn cells_dir<'a>(repo: &Path, point: &'a Path) -> Result<&'a Path> {
    point.strip_prefix(repo).map_err(|_| {
        let message = format!(
            "`cells_dir` leads out of the repository, to {}",
            point.display()
        );
        Error::usage(message).hint("name a directory that is not reached through a symbolic link")
    })
}

/// Refuses to mount in place on a directory in which Git tracks something.
pub(crate) fn check_cells_dir(repo: &Path, point: &Path) -> Result<()> {
    if let Some(tracked) = tracked_files(repo, cells_dir(repo, point)?).first() {
        let message = format!(
            "cannot mount on {}: it would hide {}, which Git tracks",
            point.display(),
            tracked.display()
        );
        return Err(Error::usage(message).hint("set `cells_dir` to an unused directory"));
    }
    Ok(())
}

/// Makes Git ignore the mount point for good: after a crash it must not even try to open it.
pub(crate) fn hide_cells_dir(repo: &Path, point: &Path) -> Result<()> {
    let cells_dir = cells_dir(repo, point)?;
    let own = [
        (cells_dir, ""),
        (cells_dir, ".stray-*"),
        (Path::new(manifest::DIRECTORY), ""),
    ];
    let Some(exclude) = ExcludeFile::of(repo) else {
        return hide_without_git(repo, &own);
    };
    let patterns: Vec<_> = own
        .iter()
        .map(|(path, tail)| exclude.pattern(path, tail))
        .collect();
    // Worktrees that agree on the patterns share a block, so blocks do not pile up.
    let name = dirs::key(Path::new(OsStr::from_bytes(&patterns.concat())));
    exclude.set_block(&format!("cells {name}"), &patterns)
}

/// Covers a `git init` that comes later, as far as a file in `.turnkey/` can.
fn hide_without_git(repo: &Path, own: &[(&Path, &str)]) -> Result<()> {
    let directory = repo.join(".turnkey");
    let file = directory.join(".gitignore");
    if file.symlink_metadata().is_ok() {
        return Ok(());
    }
    let mut text = b"/.gitignore\n".to_vec();
    for (path, tail) in own {
        if let Ok(inside) = path.strip_prefix(".turnkey") {
            text.extend(pattern(inside, tail));
        }
    }
    fs::create_dir_all(&directory)
        .and_then(|()| fs::write(&file, text))
        .context(|| format!("cannot write {}", file.display()))
}

/// Makes Git ignore these generated files, and no longer any earlier ones.
pub(super) fn hide_generated_files<'a>(
    repo: &Path,
    paths: impl Iterator<Item = &'a PathBuf>,
) -> Result<()> {
    let Some(exclude) = ExcludeFile::of(repo) else {
        return Ok(());
    };
    let patterns: Vec<_> = paths.map(|path| exclude.pattern(path, "")).collect();
    exclude.set_block(&format!("files {}", dirs::key(repo)), &patterns)
}

/// Git in a composed view takes a hidden file for a deleted one.
pub(super) fn warn_of_hidden_tracked_files(repo: &Path, exclude: &Patterns) {
    if exclude.is_empty() {
        return;
    }
    let mut hidden = tracked_files(repo, Path::new("."));
    hidden.retain(|path| exclude.contains(path));
    let Some(first) = hidden.first() else {
        return;
    };
    let others = match hidden.len() - 1 {
        0 => String::new(),
        count => format!(" and {count} more"),
    };
    tracing::warn!(
        "`exclude` hides {}{others}, which Git tracks, so `git commit -a` in the view would \
         record a deletion\nhint: exclude only untracked files, or run Git in the repository itself",
        first.display()
    );
}

/// The line that matches `path` alone, followed by the glob `tail`.
fn pattern(path: &Path, tail: &str) -> Vec<u8> {
    let mut line = vec![b'/'];
    for &byte in path.as_os_str().as_bytes() {
        match byte {
            b'\n' | b'\r' => line.push(b'?'),
            b'\\' | b'*' | b'?' | b'[' | b' ' => line.extend([b'\\', byte]),
            _ => line.push(byte),
        }
    }
    line.extend(tail.bytes().chain([b'\n']));
    line
}

/// A repository's `info/exclude`.
struct ExcludeFile {
    path: PathBuf,
    /// Where turnkey's repository lies in Git's worktree.
    prefix: PathBuf,
}

impl ExcludeFile {
    fn of(repo: &Path) -> Option<Self> {
        let ask = |arguments: &[&str]| {
            let line = git(repo, arguments, None)?;
            Some(PathBuf::from(OsStr::from_bytes(line.strip_suffix(b"\n")?)))
        };
        let path = repo.join(ask(&["rev-parse", "--git-path", "info/exclude"])?);
        Some(Self {
            // People link this file to a shared one, and the link must survive.
            path: path.canonicalize().unwrap_or(path),
            prefix: ask(&["rev-parse", "--show-prefix"])?,
        })
    }

    fn pattern(&self, path: &Path, tail: &str) -> Vec<u8> {
        pattern(&self.prefix.join(path), tail)
    }

    fn set_block(&self, name: &str, patterns: &[Vec<u8>]) -> Result<()> {
        let cannot = || format!("cannot update {}", self.path.display());
        let directory = self.path.with_file_name("");
        fs::create_dir_all(&directory).context(cannot)?;
        let directory = File::open(&directory).context(cannot)?;
        let _lock = FileLock::acquire(directory, LockMode::Exclusive).context(cannot)?;
        let old = match fs::read(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            read => read.context(cannot)?,
        };
        let new = with_block(&old, name, patterns);
        if new != old {
            let mode = fs::metadata(&self.path).map(|metadata| metadata.permissions());
            versioned::write_atomically(&self.path, &new)?;
            if let Ok(mode) = mode {
                fs::set_permissions(&self.path, mode).context(cannot)?;
            }
        }
        Ok(())
    }
}

/// `text` with `patterns` as its block of that name, or without the block if there are none.
fn with_block(text: &[u8], name: &str, patterns: &[Vec<u8>]) -> Vec<u8> {
    let [begin, end] = ["begin", "end"].map(|word| format!("# turnkey: {word} {name}\n"));
    let lines: Vec<&[u8]> = text.split_inclusive(|&byte| byte == b'\n').collect();
    let find = |marker: &str| {
        let is_marker = |line: &&[u8]| line.trim_ascii() == marker.trim().as_bytes();
        lines.iter().rposition(is_marker)
    };
    let (above, below) = match (find(&begin), find(&end)) {
        (Some(first), Some(last)) if first < last => (&lines[..first], &lines[last + 1..]),
        _ => (&lines[..], &[][..]),
    };
    let mut new = above.concat();
    if !patterns.is_empty() {
        if new.last().is_some_and(|&byte| byte != b'\n') {
            new.push(b'\n');
        }
        new.extend([begin.into_bytes(), patterns.concat(), end.into_bytes()].concat());
    }
    new.extend(below.concat());
    new
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_is_added_replaced_and_removed_around_the_users_lines() {
        let added = with_block(b"mine", "x", &[pattern(Path::new("a b/[c]*"), "")]);
        let expected = "mine\n# turnkey: begin x\n/a\\ b/\\[c]\\*\n# turnkey: end x\n";
        assert_eq!(str::from_utf8(&added).unwrap(), expected);
        let edited = expected.replace('\n', "\r\n") + "later\n";
        let replaced = with_block(edited.as_bytes(), "x", &[b"/d\n".to_vec()]);
        assert_eq!(
            replaced,
            b"mine\r\n# turnkey: begin x\n/d\n# turnkey: end x\nlater\n"
        );
        assert_eq!(with_block(&replaced, "x", &[]), b"mine\r\nlater\n");
    }
}
