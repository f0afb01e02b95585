//! Reads files that may be changing, and remembers the hashes of those that are not.

use std::collections::HashMap;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use super::Job;
use crate::cell::store::{Blob, Intake, MAX_BYTES, too_many_bytes};
use crate::error::{Context, Error, Result};
use crate::sys::signature::Signature;

/// How often a file that keeps changing is read.
const ATTEMPTS: usize = 4;

/// Opens a regular file. A FIFO in its place is an error, not a hang.
pub(super) fn open_file(path: &Path) -> io::Result<(File, Metadata)> {
    let file = File::options()
        .read(true)
        .custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY)
        .open(path)?;
    let found = file.metadata()?;
    match found.is_file() {
        true => Ok((file, found)),
        false => Err(io::Error::other("it is not a regular file")),
    }
}

pub(super) type Hashes = HashMap<Signature, Blob>;

/// One pass over a tree's files.
pub(super) struct Reader<'a> {
    known: &'a mut Hashes,
    seen: Hashes,
    /// With none, files are only hashed.
    intake: Option<&'a mut Intake>,
    job: Job<'a>,
}

impl<'a> Reader<'a> {
    pub(super) fn new(known: &'a mut Hashes, intake: Option<&'a mut Intake>, job: Job<'a>) -> Self {
        Self {
            known,
            seen: Hashes::new(),
            intake,
            job,
        }
    }

    /// A copy of the file's content as it was at one moment, or `None` if the file is gone.
    pub(super) fn read(&mut self, path: &Path) -> Result<Option<Blob>> {
        self.job.proceed()?;
        if let Ok(signature) = fs::symlink_metadata(path).map(|found| Signature::of(&found))
            && let Some(&blob) = self.known.get(&signature)
            && self.intake.as_ref().is_none_or(|intake| intake.has(blob))
        {
            self.seen.insert(signature, blob);
            return Ok(Some(blob));
        }
        let cannot_read = || format!("cannot read {}", path.display());
        let unreadable = |cause| {
            Error::failure(format!("{}: {cause}", cannot_read()))
                .hint("make it readable, or leave it out of the cell")
        };
        for _ in 0..ATTEMPTS {
            let (file, found) = match open_file(path) {
                Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
                other => other.map_err(unreadable)?,
            };
            if found.len() > MAX_BYTES {
                return Err(too_many_bytes().about(path.display()));
            }
            let (signature, executable) = (Signature::of(&found), found.mode() & 0o100 != 0);
            let settled = signature.is_settled();
            let content = self.job.reading(&file);
            let blob = match &mut self.intake {
                Some(intake) => intake.add(content, found.len(), executable, unreadable),
                None => Blob::of(content, executable).map_err(unreadable),
            };
            if Signature::of(&file.metadata().context(cannot_read)?) == signature {
                let blob = blob?;
                self.seen.extend(settled.then_some((signature, blob)));
                return Ok(Some(blob));
            }
        }
        Err(Error::failure(format!(
            "{} keeps changing while it is read",
            path.display()
        ))
        .hint("leave it out of the cell with a `fileset`"))
    }

    /// Keeps the hashes of this pass for the next, and forgets the rest.
    pub(super) fn finish(self) {
        *self.known = self.seen;
    }
}
