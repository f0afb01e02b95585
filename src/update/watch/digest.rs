//! Tells whether any byte of some files has changed.

use std::collections::HashMap;
use std::fs::{self, File, Metadata};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crate::cell::tree::{Digest, digest_file};
use crate::sys::signature::Signature;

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
        let signature = Signature::of(found);
        // Asked before the file is read, or a change in between could keep the signature.
        let lasting = signature.is_settled().then_some(signature);
        let digest = match self.earlier.get(path) {
            Some(&(known, digest)) if known == signature => digest,
            _ => read(path, found).unwrap_or_default(),
        };
        self.current.insert(path.to_owned(), (lasting, digest));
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
