//! Finds or downloads an archive, and holds it to its hash before anything is unpacked.

use std::fs::{self, File};
use std::io::{ErrorKind, Seek};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use parking_lot::Mutex;

use super::place::Place;
use super::sha256::Sha256;
use super::{download, unpack};
use crate::cell::source::{Effective, Job};
use crate::cell::store::{Manifest, Transaction, check_total_size};
use crate::error::{Context, Error, Result};
use crate::sys::files::open_regular;
use crate::sys::fingerprint::Fingerprint;
use crate::sys::hash_cache::HashCache;

/// Where downloads are kept, and the hash that each local archive had when it was last read.
pub(crate) struct Archives {
    cache: PathBuf,
    hashes: Mutex<HashCache<Sha256>>,
}

impl Archives {
    pub(crate) fn new(cache: &Path) -> Self {
        Self {
            cache: cache.join("archives"),
            hashes: Mutex::default(),
        }
    }

    pub(crate) fn get<'a>(
        &'a self,
        repo: &Path,
        location: &'a str,
        sha256: Option<&str>,
    ) -> Result<Archive<'a>> {
        let declared = sha256.map(str::trim).filter(|text| !text.is_empty());
        Ok(Archive {
            archives: self,
            location,
            place: Place::of(repo, location)?,
            declared: declared.map(str::parse).transpose()?,
        })
    }
}

pub(crate) struct Archive<'a> {
    archives: &'a Archives,
    location: &'a str,
    place: Place,
    declared: Option<Sha256>,
}

impl Archive<'_> {
    /// What the archive has to be. One in the repository is held to its hash even when the store
    /// has it unpacked, since whoever checks the repository out next will have to unpack it.
    pub(crate) fn expected(&self, job: Job<'_>) -> Result<Option<Effective>> {
        if let (Place::Path(path), Some(_)) = (&self.place, self.declared)
            && path.exists()
        {
            self.open_verified(path, job)?;
        }
        Ok(self.declared.map(effective))
    }

    pub(crate) fn fetch(
        &self,
        transaction: &mut Transaction,
        job: Job<'_>,
    ) -> Result<(Effective, Manifest)> {
        let (file, sha256, before) = if let Place::Path(path) = &self.place {
            let (file, sha256, before) = self.open_verified(path, job)?;
            (file, sha256, Some(before))
        } else {
            let (file, sha256) = self.through_cache(job)?;
            (file, sha256, None)
        };
        job.note(&format!("unpacking {}", self.location));
        let tree = unpack(&file, transaction, job).map_err(|error| error.about(self.location))?;
        if before.is_some() && before != Some(self.fingerprint(&file)?) {
            return Err(
                Error::failure(format!("{} changed while it was unpacked", self.location))
                    .hint("run `turnkey refresh` once it is complete"),
            );
        }
        Ok((effective(sha256), tree))
    }

    fn open_verified(&self, path: &Path, job: Job<'_>) -> Result<(File, Sha256, Fingerprint)> {
        let mut file = open(path)?;
        let fingerprint = self.fingerprint(&file)?;
        let known = self.archives.hashes.lock().get(fingerprint);
        if let Some(found) = known {
            return Ok((file, self.verify(found)?, fingerprint));
        }
        let read_started = SystemTime::now();
        let found = self.hash(&mut file, job)?;
        self.archives
            .hashes
            .lock()
            .insert(fingerprint, read_started, found);
        Ok((file, self.verify(found)?, fingerprint))
    }

    fn through_cache(&self, job: Job<'_>) -> Result<(File, Sha256)> {
        let directory = self.archives.cache.join(
            self.declared
                .map_or("unpinned".into(), |hash| hash.to_string()),
        );
        let _lock = job.lock(&directory)?;
        let (cached, partial) = (directory.join("archive"), directory.join("partial"));
        let cannot_write = || format!("cannot write to {}", directory.display());
        let found = match open_regular(&cached) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            other => Some(other.context(|| format!("cannot read {}", cached.display()))?),
        };
        if let Some((mut file, _)) = found {
            if let Ok(sha256) = self.verify(self.hash(&mut file, job)?) {
                return Ok((file, sha256));
            }
            job.note("the cached copy is damaged, so it is fetched again");
            fs::remove_file(&cached).context(cannot_write)?;
        }
        let mut options = File::options();
        options.read(true).write(true).create(true).truncate(true);
        let mut file = options.open(&partial).context(cannot_write)?;
        let fetched = self.copy_to(&mut file, job).and_then(|sha256| {
            fs::rename(&partial, &cached).context(cannot_write)?;
            Ok((file, sha256))
        });
        if fetched.is_err() {
            let _ = fs::remove_dir_all(&directory);
        }
        fetched
    }

    fn copy_to(&self, file: &mut File, job: Job<'_>) -> Result<Sha256> {
        if let Place::FileUrl(path) = &self.place {
            let copied = std::io::copy(&mut job.reading(open(path)?), file);
            copied.context(|| format!("cannot copy {} to the cache", self.location))?;
            return self.verify(self.hash(file, job)?);
        }
        let mut download = || {
            let downloaded = download::download(self.location, None, file, job)?;
            Ok::<_, Error>((self.hash(file, job)?, downloaded.length_was_known))
        };
        let (mut found, length_was_known) = download()?;
        // With no length, a download that was cut short looks complete.
        if !length_was_known && self.declared.is_some_and(|declared| declared != found) {
            found = download()?.0;
        }
        self.verify(found)
    }

    fn verify(&self, found: Sha256) -> Result<Sha256> {
        let location = self.location;
        match self.declared {
            Some(declared) if declared == found => Ok(found),
            Some(declared) => Err(Error::failure(format!(
                "{location} has the wrong hash\n  declared: {declared} ({})\n     found: {found} ({})",
                declared.sri(),
                found.sri()
            ))
            .hint("if the archive was meant to change, put the hash that was found in `sha256`")),
            None => Err(Error::failure(format!("{location} has no `sha256`")).hint(format!(
                "if you trust this archive, add this line to its cell:\nsha256 = \"{found}\""
            ))),
        }
    }

    fn hash(&self, file: &mut File, job: Job<'_>) -> Result<Sha256> {
        let hashed = file.rewind().and_then(|()| Sha256::of(job.reading(&*file)));
        hashed.context(|| self.cannot_read())
    }

    fn fingerprint(&self, file: &File) -> Result<Fingerprint> {
        let found = file.metadata().context(|| self.cannot_read())?;
        Ok(Fingerprint::of(&found))
    }

    fn cannot_read(&self) -> String {
        format!("cannot read {}", self.location)
    }
}

fn effective(sha256: Sha256) -> Effective {
    let sha256 = sha256.to_string();
    Effective::Archive { sha256 }
}

fn open(path: &Path) -> Result<File> {
    let (file, found) = open_regular(path).map_err(|cause| {
        let hint = match cause.kind() {
            ErrorKind::NotFound => {
                "check the spelling; a relative path starts at the repository's root"
            }
            ErrorKind::InvalidInput => "an archive is a file; for a directory, use `path`",
            _ => "fix that, then run `turnkey refresh`",
        };
        Error::io(format!("cannot read {}", path.display()), cause).hint(hint)
    })?;
    check_total_size(found.len()).map_err(|error| error.about(path.display()))?;
    Ok(file)
}
