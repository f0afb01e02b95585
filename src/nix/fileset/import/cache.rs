//! Remembers the hashes of archives, so that unchanged files need not be read.
//!
//! A hash is filed under the status of every entry, the inode's change time included, which no
//! program can set back. It is filed only if all those times were safely in the past when reading
//! began: a second write within the same tick of the clock would leave them as they are.

use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};
use zerocopy::IntoBytes;

use super::listing::Listing;
use super::nar::{self, Digest};
use super::read::{self, ReadError, Reader, Status};
use crate::error::Result;
use crate::sys::versioned::{self, Unusable};

const VERSION: u32 = 1;
const MAX_ARCHIVES: usize = 128;

#[derive(Debug, Default, Serialize, Deserialize)]
struct Cache {
    /// The latest comes last.
    archives: Vec<CachedArchive>,
}

#[derive(Debug, Serialize, Deserialize)]
struct CachedArchive {
    /// A hash of the root and the entries' names.
    names: String,
    /// A hash of the entries' statuses.
    statuses: String,
    sha256: String,
}

/// The hash of the listing's archive.
pub(super) fn digest(listing: &Listing) -> Result<Digest, ReadError> {
    let names = names(listing);
    let known = cache_file().and_then(|path| Cache::load(&path));
    let known = known.unwrap_or_else(|error| {
        tracing::warn!("not using the cache of file set hashes: {error}");
        Cache::default()
    });
    if let Some(cached) = known.archives.iter().find(|cached| cached.names == names) {
        let mut statuses = StatusHasher::since(SystemTime::now());
        read::in_order(listing, Reader::status, |_, status| {
            statuses.add(&status);
            Ok(())
        })?;
        if statuses.finish().is_some_and(|now| now == cached.statuses)
            && let Some(digest) = cached.digest()
        {
            tracing::debug!("no file has changed since it was last read");
            return Ok(digest);
        }
    }
    archive(listing, &mut io::sink())
}

/// Writes the listing's archive, and remembers its hash.
pub(super) fn archive(listing: &Listing, sink: &mut dyn Write) -> Result<Digest, ReadError> {
    let mut statuses = StatusHasher::since(SystemTime::now());
    let digest = nar::write(listing, sink, |status| statuses.add(status))?;
    if let Some(statuses) = statuses.finish() {
        let cached = CachedArchive {
            names: names(listing),
            statuses,
            sha256: HEXLOWER.encode(&digest),
        };
        if let Err(error) = cache_file().and_then(|path| Cache::update(&path, cached)) {
            tracing::debug!("the hash is not remembered: {error}");
        }
    }
    Ok(digest)
}

fn cache_file() -> Result<PathBuf> {
    Ok(crate::sys::dirs::cache()?.join("filesets.json"))
}

impl Cache {
    fn load(path: &Path) -> Result<Self> {
        match versioned::read_json(path, VERSION) {
            Ok(cache) => Ok(cache.unwrap_or_default()),
            Err(Unusable::Damaged(_)) => Ok(Self::default()),
            Err(other) => Err(other.into()),
        }
    }

    /// Two processes at once may lose one's entry, which costs only time.
    fn update(path: &Path, cached: CachedArchive) -> Result<()> {
        let mut archives = Self::load(path)?.archives;
        archives.retain(|old| old.names != cached.names);
        archives.push(cached);
        archives.drain(..archives.len().saturating_sub(MAX_ARCHIVES));
        versioned::write_json(path, VERSION, &Self { archives })
    }
}

impl CachedArchive {
    fn digest(&self) -> Option<Digest> {
        HEXLOWER
            .decode(self.sha256.as_bytes())
            .ok()?
            .try_into()
            .ok()
    }
}

fn names(listing: &Listing) -> String {
    let paths = listing.entries().iter().map(|(path, _)| path.as_path());
    let mut hasher = blake3::Hasher::new();
    for path in [listing.root()].into_iter().chain(paths) {
        hasher.update(path.as_os_str().as_bytes()).update(&[0]);
    }
    hasher.finalize().to_string()
}

/// A hash of statuses, which is given up at the first that a write could leave as it is.
struct StatusHasher {
    hasher: Option<blake3::Hasher>,
    read_started: SystemTime,
}

impl StatusHasher {
    fn since(read_started: SystemTime) -> Self {
        Self {
            hasher: Some(blake3::Hasher::new()),
            read_started,
        }
    }

    fn add(&mut self, status: &Status) {
        let file = status.fingerprint;
        if !status.ctime_is_reliable || !file.is_stable_at(self.read_started) {
            self.hasher = None;
        }
        if let Some(hasher) = &mut self.hasher {
            let inode = [file.device, file.inode, status.mode.into(), file.size];
            let times = [file.mtime.0, file.mtime.1, file.ctime.0, file.ctime.1];
            hasher.update(inode.as_bytes()).update(times.as_bytes());
        }
    }

    fn finish(self) -> Option<String> {
        self.hasher.map(|hasher| hasher.finalize().to_string())
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::sys::fingerprint::Fingerprint;

    const NOW: u64 = 1_800_000_000;

    fn hash_of(changed: [i64; 2], ctime_is_reliable: bool) -> Option<String> {
        let mut statuses = StatusHasher::since(SystemTime::UNIX_EPOCH + Duration::from_secs(NOW));
        statuses.add(&Status {
            fingerprint: Fingerprint {
                ctime: changed.into(),
                ..Fingerprint::default()
            },
            mode: 0o100_644,
            ctime_is_reliable,
        });
        statuses.finish()
    }

    #[test]
    fn a_status_that_a_write_could_leave_unchanged_is_not_trusted() {
        let now = NOW as i64;
        assert!(hash_of([now - 1, 900_000_000], true).is_some());
        assert!(hash_of([now - 3, 0], true).is_some());
        assert_eq!(hash_of([now - 1, 990_000_000], true), None, "the last tick");
        assert_eq!(hash_of([now - 1, 0], true), None, "whole seconds");
        assert_eq!(hash_of([now + 60, 1], true), None, "the future");
        assert_eq!(hash_of([now - 60, 1], false), None, "another's clock");
    }

    #[test]
    fn the_change_time_alone_tells_statuses_apart() {
        assert_ne!(hash_of([7, 1], true), hash_of([7, 2], true));
    }

    #[test]
    fn the_first_format_still_opens() {
        let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/filesets-v1.json");
        let cache = Cache::load(&fixture).unwrap();
        assert!(cache.archives[0].digest().is_some());
    }
}
