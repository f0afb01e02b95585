//! Tells whether any byte of some files has changed.

use std::collections::HashMap;
use std::fs::{self, File, Metadata};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use crate::tree::{Digest, digest_file};

/// A file that changed this recently could change again and keep its timestamps.
const TOO_FRESH: Duration = Duration::from_secs(2);

/// What any change to a file alters.
pub(super) type Signature = (u64, u64, i64, i64);

pub(super) fn signature(found: &Metadata) -> Signature {
    (found.ino(), found.size(), found.ctime(), found.ctime_nsec())
}

/// A digest of anything that can be written as JSON.
pub(in crate::update) fn digest_of(value: &impl serde::Serialize) -> String {
    blake3::hash(serde_json::json!(value).to_string().as_bytes()).to_hex()[..32].to_owned()
}

/// The digests of files, kept from one survey to the next.
#[derive(Default)]
pub(in crate::update) struct Hashes {
    earlier: HashMap<PathBuf, (Signature, Digest)>,
    current: HashMap<PathBuf, (Option<Signature>, Digest)>,
}

impl Hashes {
    /// Covers each file's name, content and executable bit, and its flag.
    pub(super) fn digest<'a>(&mut self, files: impl Iterator<Item = (&'a Path, bool)>) -> String {
        let mut hasher = blake3::Hasher::new();
        for (path, flag) in files {
            let Ok(found) = fs::symlink_metadata(path) else {
                continue;
            };
            hasher.update(path.as_os_str().as_encoded_bytes());
            hasher.update(&[
                0,
                flag.into(),
                found.is_symlink().into(),
                (found.mode() & 0o100 != 0).into(),
            ]);
            hasher.update(&self.content(path, &found));
        }
        hasher.finalize().to_hex()[..32].to_owned()
    }

    /// Forgets the files that were not asked for since the last call.
    pub(super) fn finish(&mut self) {
        let lasting =
            |(path, (signature, digest)): (_, (Option<_>, _))| Some((path, (signature?, digest)));
        self.earlier = std::mem::take(&mut self.current)
            .into_iter()
            .filter_map(lasting)
            .collect();
    }

    fn content(&mut self, path: &Path, found: &Metadata) -> Digest {
        if let Some((_, digest)) = self.current.get(path) {
            return *digest;
        }
        let known = self
            .earlier
            .get(path)
            .filter(|(known, _)| *known == signature(found));
        let digest = known.map_or_else(
            || read(path, found).unwrap_or_default(),
            |(_, digest)| *digest,
        );
        let changed =
            SystemTime::UNIX_EPOCH + Duration::from_secs(found.ctime().try_into().unwrap_or(0));
        let settled = changed.elapsed().is_ok_and(|age| age > TOO_FRESH);
        self.current
            .insert(path.to_owned(), (settled.then(|| signature(found)), digest));
        digest
    }
}

fn read(path: &Path, found: &Metadata) -> std::io::Result<Digest> {
    if found.is_symlink() {
        digest_file(fs::read_link(path)?.as_os_str().as_encoded_bytes())
    } else if found.is_file() {
        digest_file(
            File::options()
                .read(true)
                .custom_flags(libc::O_NONBLOCK)
                .open(path)?,
        )
    } else {
        Ok(Digest::default())
    }
}
