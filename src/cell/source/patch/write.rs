//! Writes a Git-style patch.

use std::fs;
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use similar::{Algorithm, DiffOp, DiffTag};

use super::text::{check_size, lines};
use super::{binary, names};
use crate::cell::tree::Kind;
use crate::error::{Context, Result};
use crate::sys::files::open_regular;

const CONTEXT_LINES: usize = 3;
/// After this long on one file, the diff settles for one that is right but not the shortest.
const DIFF_TIME_LIMIT: Duration = Duration::from_secs(2);
const ABSENT_ID: &str = "0000000000000000000000000000000000000000";

/// One path of a cell, before and after.
#[derive(Debug, Clone)]
pub(crate) struct Difference {
    /// From the cell's root.
    pub(crate) path: PathBuf,
    pub(crate) old: Option<Side>,
    pub(crate) new: Option<Side>,
}

/// A file or a link. A patch cannot speak of directories.
#[derive(Debug, Clone)]
pub(crate) enum Side {
    File { real: PathBuf, executable: bool },
    Link { target: PathBuf },
}

impl Side {
    /// What is at `real` on disk. A directory counts as absent.
    pub(crate) fn on_disk(real: PathBuf, kind: Kind) -> Result<Option<Self>> {
        Ok(match kind {
            Kind::Directory => None,
            Kind::Symlink => {
                let target = fs::read_link(&real);
                let target = target.context(|| format!("cannot read {}", real.display()))?;
                Some(Self::Link { target })
            }
            Kind::File | Kind::Executable => {
                let executable = kind == Kind::Executable;
                Some(Self::File { real, executable })
            }
        })
    }

    fn read(&self) -> Result<Version> {
        match self {
            Self::Link { target } => Ok(Version {
                mode: LINK_MODE,
                content: target.as_os_str().as_bytes().to_vec(),
            }),
            Self::File { real, executable } => {
                let cannot_read = || format!("cannot read {}", real.display());
                let (mut file, metadata) = open_regular(real).context(cannot_read)?;
                check_size(metadata.len()).map_err(|error| error.about(real.display()))?;
                let mut content = Vec::new();
                file.read_to_end(&mut content).context(cannot_read)?;
                let mode = if *executable { "100755" } else { "100644" };
                Ok(Version { mode, content })
            }
        }
    }
}

#[derive(PartialEq)]
struct Version {
    mode: &'static str,
    content: Vec<u8>,
}

const LINK_MODE: &str = "120000";

/// The patch that makes these changes, for `git apply` and for a cell. It is empty if there are
/// none. As in Git, a directory comes with its first file and goes with its last.
pub(crate) fn write(differences: &[Difference]) -> Result<Vec<u8>> {
    let mut out = Vec::new();
    for Difference { path, old, new } in differences {
        let old = old.as_ref().map(Side::read).transpose()?;
        let new = new.as_ref().map(Side::read).transpose()?;
        let mut write = |old, new| write_file(&mut out, path, old, new);
        let written = match (&old, &new) {
            _ if old == new => Ok(()),
            (Some(a), Some(b)) if (a.mode == LINK_MODE) != (b.mode == LINK_MODE) => {
                write(Some(a), None).and_then(|()| write(None, Some(b)))
            }
            _ => write(old.as_ref(), new.as_ref()),
        };
        written.context(|| format!("cannot compare {}", path.display()))?;
        check_size(out.len() as u64).map_err(|error| error.about("the patch"))?;
    }
    Ok(out)
}

fn write_file(
    out: &mut Vec<u8>,
    path: &Path,
    old: Option<&Version>,
    new: Option<&Version>,
) -> io::Result<()> {
    let (a, b) = (names::quote("a/", path), names::quote("b/", path));
    writeln!(out, "diff --git {a} {b}")?;
    let mut same_mode = String::new();
    match (old.map(|old| old.mode), new.map(|new| new.mode)) {
        (Some(old), Some(new)) if old == new => same_mode = format!(" {old}"),
        (Some(old), Some(new)) => writeln!(out, "old mode {old}\nnew mode {new}")?,
        (Some(old), None) => writeln!(out, "deleted file mode {old}")?,
        (None, new) => writeln!(out, "new file mode {}", new.unwrap_or_default())?,
    }
    let [before, after] = [old, new].map(|side| side.map_or(&[][..], |side| &side.content));
    if before == after {
        return Ok(());
    }
    let id = |side: Option<&Version>| {
        side.map_or(ABSENT_ID.into(), |side| binary::blob_id(&side.content))
    };
    writeln!(out, "index {}..{}{same_mode}", id(old), id(new))?;
    if before.contains(&0) || after.contains(&0) {
        writeln!(out, "GIT binary patch")?;
        binary::write_literal(after, out)?;
        return binary::write_literal(before, out);
    }
    writeln!(out, "--- {}", old.map_or("/dev/null", |_| &a))?;
    writeln!(out, "+++ {}", new.map_or("/dev/null", |_| &b))?;
    write_hunks(
        out,
        &lines(before).collect::<Vec<_>>(),
        &lines(after).collect::<Vec<_>>(),
    )
}

fn write_hunks(out: &mut Vec<u8>, old: &[&[u8]], new: &[&[u8]]) -> io::Result<()> {
    let deadline = Some(Instant::now() + DIFF_TIME_LIMIT);
    let steps = similar::capture_diff_slices_deadline(Algorithm::Myers, old, new, deadline);
    for hunk in similar::group_diff_ops(renumber(steps), CONTEXT_LINES) {
        let range = |of: fn(&DiffOp) -> std::ops::Range<usize>| {
            let lines: usize = hunk.iter().map(|step| of(step).len()).sum();
            format!("{},{lines}", of(&hunk[0]).start + usize::from(lines > 0))
        };
        writeln!(
            out,
            "@@ -{} +{} @@",
            range(DiffOp::old_range),
            range(DiffOp::new_range)
        )?;
        for step in &hunk {
            let (tag, old_range, new_range) = step.as_tag_tuple();
            if tag == DiffTag::Equal {
                write_lines(out, b' ', &old[old_range]);
            } else {
                write_lines(out, b'-', &old[old_range]);
                write_lines(out, b'+', &new[new_range]);
            }
        }
    }
    Ok(())
}

/// When `similar` slides a change along equal lines, it leaves the position on the side that the
/// change does not touch as it was. The headings need both.
fn renumber(steps: Vec<DiffOp>) -> Vec<DiffOp> {
    let (mut old_index, mut new_index) = (0, 0);
    let renumber = |step: DiffOp| {
        let (old_len, new_len) = (step.old_range().len(), step.new_range().len());
        let step = match step.tag() {
            DiffTag::Equal => DiffOp::Equal {
                old_index,
                new_index,
                len: old_len,
            },
            _ => DiffOp::Replace {
                old_index,
                old_len,
                new_index,
                new_len,
            },
        };
        old_index += old_len;
        new_index += new_len;
        step
    };
    steps.into_iter().map(renumber).collect()
}

fn write_lines(out: &mut Vec<u8>, sign: u8, lines: &[&[u8]]) {
    for line in lines {
        out.push(sign);
        out.extend(*line);
        if !line.ends_with(b"\n") {
            out.extend(b"\n\\ No newline at end of file\n");
        }
    }
}
