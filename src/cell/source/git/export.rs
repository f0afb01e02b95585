//! Reads a commit's blobs as they are. A checkout or `git archive` would apply attributes, filters
//! and settings, and so give different trees on different machines.

use std::collections::HashMap;
use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use super::Commit;
use super::mirror::Mirror;
use super::process::{self, memory_file};
use crate::cell::source::Job;
use crate::cell::store::{MAX_PATH_BYTES, Manifest, Node, Totals, Transaction};
use crate::error::{Error, Result};

/// A directory that another repository's commit fills.
pub(super) struct Submodule {
    pub(super) path: PathBuf,
    pub(super) commit: Commit,
}

/// What `.gitmodules` says about a submodule.
pub(super) struct Declared {
    pub(super) url: Option<String>,
    /// Whether it has `update = none`.
    pub(super) is_never_updated: bool,
}

/// One line of `git ls-tree --long`.
struct Listed<'a> {
    mode: u32,
    id: &'a str,
    size: u64,
    name: &'a [u8],
}

/// Adds the files of `commit` to `tree` at `prefix`, with an empty directory for each submodule.
pub(super) fn export(
    mirror: &Mirror<'_>,
    commit: &Commit,
    prefix: &Path,
    tree: &mut Manifest,
    transaction: &mut Transaction,
    job: Job<'_>,
) -> Result<Vec<Submodule>> {
    let (mut blobs, mut submodules) = (Vec::new(), Vec::new());
    let mut requests = Vec::new();
    let mut totals = Totals::default();
    let mut command = mirror.git(&["ls-tree", "-r", "-t", "-z", "--long", commit.as_str()])?;
    let mut listing = BufReader::new(process::start(&mut command, job)?);
    while let Some(line) = next(&mut listing, 0)? {
        let listed = parse(&line).ok_or_else(|| unreadable(io::ErrorKind::InvalidData.into()))?;
        totals.count(listed.size)?;
        let path = prefix.join(Manifest::path_of(listed.name)?);
        Manifest::check_path(&path)?;
        match listed.mode & libc::S_IFMT {
            libc::S_IFDIR => tree.insert(path, Node::Directory)?,
            libc::S_IFREG | libc::S_IFLNK => {
                requests.extend(listed.id.bytes().chain([b'\n']));
                blobs.push((path, listed.mode));
            }
            _ => {
                tree.insert(path.clone(), Node::Directory)?;
                let commit = listed.id.to_owned().try_into()?;
                submodules.push(Submodule { path, commit });
            }
        }
    }
    process::finish(listing.into_inner())?;

    let mut command = mirror.git(&["cat-file", "--batch", "--buffer"])?;
    command.stdin(memory_file(&requests)?);
    let mut contents = BufReader::with_capacity(1 << 16, process::start(&mut command, job)?);
    for (path, mode) in blobs {
        let node = read_blob(&mut contents, mode, transaction)
            .map_err(|error| error.about(path.display()))?;
        tree.insert(path, node)?;
    }
    process::finish(contents.into_inner())?;
    Ok(submodules)
}

/// Splits `MODE TYPE ID SIZE`, a tab and the name. Only a blob has a size.
fn parse(line: &[u8]) -> Option<Listed<'_>> {
    let tab = memchr::memchr(b'\t', line)?;
    let mut words = str::from_utf8(&line[..tab]).ok()?.split_whitespace();
    Some(Listed {
        mode: u32::from_str_radix(words.next()?, 8).ok()?,
        id: words.nth(1)?,
        size: words.next()?.parse().unwrap_or(0),
        name: &line[tab + 1..],
    })
}

/// Reads `ID blob SIZE`, a newline, the content and another newline.
fn read_blob(
    contents: &mut impl BufRead,
    mode: u32,
    transaction: &mut Transaction,
) -> Result<Node> {
    let heading = String::from_utf8_lossy(&next(contents, b'\n')?.unwrap_or_default()).into_owned();
    let size = heading
        .split_once(" blob ")
        .and_then(|(_, size)| size.parse().ok());
    let size: u64 =
        size.ok_or_else(|| unreadable(io::Error::new(io::ErrorKind::InvalidData, heading)))?;
    let node = if mode & libc::S_IFMT == libc::S_IFLNK {
        // One that is too long is refused before anything else is read.
        let mut target = vec![0; size.min(MAX_PATH_BYTES as u64 + 1) as usize];
        contents.read_exact(&mut target).map_err(unreadable)?;
        Node::Link(OsString::from_vec(target).into())
    } else {
        Node::File(transaction.add(&mut *contents, size, mode & 0o100 != 0, unreadable)?)
    };
    contents.read_exact(&mut [0]).map_err(unreadable)?;
    Ok(node)
}

/// What comes before the next `end`.
fn next(output: &mut impl BufRead, end: u8) -> Result<Option<Vec<u8>>> {
    let mut line = Vec::new();
    output
        .take(2 * MAX_PATH_BYTES as u64)
        .read_until(end, &mut line)
        .map_err(unreadable)?;
    Ok(line.pop().map(|_| line))
}

fn unreadable(cause: io::Error) -> Error {
    Error::io("cannot read it from Git", cause)
}

/// Whether [`export`] failed because Git did not give what it should, as a damaged mirror makes it.
pub(super) fn is_unreadable(error: &Error) -> bool {
    use io::ErrorKind::{InvalidData, UnexpectedEof};
    process::is_refusal(error) || matches!(error.io_kind(), Some(InvalidData | UnexpectedEof))
}

/// The submodules that the commit's `.gitmodules` declares, by their paths.
pub(super) fn gitmodules(
    mirror: &Mirror<'_>,
    commit: &Commit,
    job: Job<'_>,
) -> Result<HashMap<PathBuf, Declared>> {
    let blob = format!("{commit}:.gitmodules");
    let mut command = mirror.git(&["config", "--no-includes", "-z", "--list", "--blob", &blob])?;
    let list = process::ask(&mut command, job)?.unwrap_or_default();
    let list = String::from_utf8_lossy(&list);
    let settings = list
        .split('\0')
        .filter_map(|setting| setting.split_once('\n'));
    let settings: HashMap<&str, &str> = settings.collect();
    let mut submodules = HashMap::new();
    for (key, path) in &settings {
        let Some(section) = key.strip_suffix(".path") else {
            continue;
        };
        let get = |name| settings.get(&*format!("{section}.{name}")).copied();
        let declared = Declared {
            url: get("url").map(str::to_owned),
            is_never_updated: get("update") == Some("none"),
        };
        submodules.insert(PathBuf::from(path), declared);
    }
    Ok(submodules)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_all_that_follows_the_first_tab() {
        crate::fuzz::fuzz(&["100644 blob 0123abcd  12\tdir/a b\tc"], |line| {
            let Some(Listed { name, .. }) = parse(line.as_bytes()) else {
                return false;
            };
            assert_eq!(name, line.split_once('\t').unwrap().1.as_bytes());
            true
        });
    }
}
