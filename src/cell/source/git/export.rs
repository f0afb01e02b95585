//! Reads a commit's blobs as they are. A checkout or `git archive` would apply attributes, filters
//! and settings, and so give different trees on different machines.

use std::collections::HashMap;
use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Read, Seek, Write};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use super::Commit;
use super::mirror::Mirror;
use super::process::{Running, memory_file, run};
use crate::cell::source::Job;
use crate::cell::store::{Intake, MAX_ENTRIES, MAX_PATH_BYTES, Manifest, Node, too_many_entries};
use crate::error::{Context, Error, Result};

/// A directory that another repository's commit fills.
pub(super) struct Submodule {
    pub(super) path: PathBuf,
    pub(super) commit: Commit,
}

/// Adds the files of `commit` to `tree` at `prefix`, with an empty directory for each submodule.
pub(super) fn export(
    mirror: &Mirror<'_>,
    commit: &Commit,
    prefix: &Path,
    tree: &mut Manifest,
    intake: &mut Intake,
    job: Job<'_>,
) -> Result<Vec<Submodule>> {
    let (mut blobs, mut submodules) = (Vec::new(), Vec::new());
    let mut requests = Vec::new();
    let mut listing = BufReader::new(Running::start(
        mirror
            .git()
            .args(["ls-tree", "-r", "-t", "-z", commit.as_str()]),
        job,
    )?);
    while let Some(line) = next(&mut listing, 0)? {
        let (mode, id, name) =
            fields(&line).ok_or_else(|| unreadable(io::ErrorKind::InvalidData.into()))?;
        let path = prefix.join(Manifest::path_of(name)?);
        if blobs.len() > MAX_ENTRIES {
            return Err(too_many_entries());
        }
        match mode & libc::S_IFMT {
            libc::S_IFDIR => tree.insert(path, Node::Directory)?,
            libc::S_IFREG | libc::S_IFLNK => {
                requests.extend(id.bytes().chain([b'\n']));
                blobs.push((path, mode));
            }
            _ => {
                tree.insert(path.clone(), Node::Directory)?;
                submodules.push(Submodule {
                    path,
                    commit: id.to_owned().try_into()?,
                });
            }
        }
    }
    listing.into_inner().finish()?;

    let input = memory_file().and_then(|mut file| {
        file.write_all(&requests)?;
        file.rewind().map(|()| file)
    });
    let mut command = mirror.git();
    command
        .args(["cat-file", "--batch", "--buffer"])
        .stdin(input.context(|| "cannot run git")?);
    let mut contents = BufReader::with_capacity(1 << 16, Running::start(&mut command, job)?);
    for (path, mode) in blobs {
        let node =
            read_blob(&mut contents, mode, intake).map_err(|error| error.about(path.display()))?;
        tree.insert(path, node)?;
    }
    contents.into_inner().finish()?;
    Ok(submodules)
}

/// Splits `MODE TYPE ID`, a tab and the name.
fn fields(line: &[u8]) -> Option<(u32, &str, &[u8])> {
    let tab = memchr::memchr(b'\t', line)?;
    let mut words = str::from_utf8(&line[..tab]).ok()?.split(' ');
    Some((
        u32::from_str_radix(words.next()?, 8).ok()?,
        words.nth(1)?,
        &line[tab + 1..],
    ))
}

/// Reads `ID blob SIZE`, a newline, the content and another newline.
fn read_blob(contents: &mut impl BufRead, mode: u32, intake: &mut Intake) -> Result<Node> {
    let heading = String::from_utf8_lossy(&next(contents, b'\n')?.unwrap_or_default()).into_owned();
    let size = heading
        .split_once(" blob ")
        .and_then(|(_, size)| size.parse().ok());
    let size: u64 = size.ok_or_else(|| unreadable(io::Error::other(heading)))?;
    let node = if mode & libc::S_IFMT == libc::S_IFLNK {
        // One that is too long is refused before anything else is read.
        let mut target = vec![0; size.min(MAX_PATH_BYTES as u64 + 1) as usize];
        contents.read_exact(&mut target).map_err(unreadable)?;
        Node::Link(OsString::from_vec(target).into())
    } else {
        Node::File(intake.add(&mut *contents, size, mode & 0o100 != 0, unreadable)?)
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
    Error::failure(format!("cannot read it from Git: {cause}"))
}

/// The URL of each submodule's path, as the commit's `.gitmodules` gives them.
pub(super) fn submodule_urls(
    mirror: &Mirror<'_>,
    commit: &Commit,
    job: Job<'_>,
) -> HashMap<PathBuf, String> {
    let blob = format!("{commit}:.gitmodules");
    let list = run(
        mirror
            .git()
            .args(["config", "--no-includes", "-z", "--list", "--blob", &blob]),
        job,
    );
    let list = String::from_utf8_lossy(&list.unwrap_or_default()).into_owned();
    let settings: HashMap<_, _> = list
        .split('\0')
        .filter_map(|setting| setting.split_once('\n'))
        .collect();
    let url = |(key, path): (&&str, &&str)| {
        let url = settings.get(&*format!("{}.url", key.strip_suffix(".path")?))?;
        Some((PathBuf::from(path), (*url).to_owned()))
    };
    settings.iter().filter_map(url).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_all_that_follows_the_first_tab() {
        crate::fuzz::fuzz(&["100644 blob 0123abcd\tdir/a b\tc"], |line| {
            let Some((_, _, name)) = fields(line.as_bytes()) else {
                return false;
            };
            assert_eq!(name, line.split_once('\t').unwrap().1.as_bytes());
            true
        });
    }
}
