//! The hashes that lockfiles give for their packages.

use std::fmt;
use std::fs::File;
use std::io::{self, BufReader, Read, Seek};

use data_encoding::{BASE64, HEXLOWER, HEXLOWER_PERMISSIVE};
use sha1::Sha1;
use sha2::{Digest, Sha256, Sha384, Sha512};
use zip::ZipArchive;

use crate::cell::source::Job;
use crate::cell::store::MAX_BYTES;

/// From the weakest to the strongest of the general ones.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Algorithm {
    Sha1,
    Sha256,
    Sha384,
    Sha512,
    /// Go's `h1:` of the files in a module's zip archive.
    GoModule,
    /// Go's `h1:` of a lone `go.mod`.
    GoModFile,
}

impl Algorithm {
    pub(super) fn named(name: &str) -> Option<Self> {
        let general = [Self::Sha1, Self::Sha256, Self::Sha384, Self::Sha512];
        general.into_iter().find(|known| known.name() == name)
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Sha1 => "sha1",
            Self::Sha256 => "sha256",
            Self::Sha384 => "sha384",
            Self::Sha512 => "sha512",
            Self::GoModule | Self::GoModFile => "h1",
        }
    }

    fn digest_length(self) -> usize {
        match self {
            Self::Sha1 => 20,
            Self::Sha256 | Self::GoModule | Self::GoModFile => 32,
            Self::Sha384 => 48,
            Self::Sha512 => 64,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Checksum {
    pub(super) algorithm: Algorithm,
    digest: Vec<u8>,
    /// Whether its lockfile writes it in Base64. Messages follow that, so it can be searched for.
    in_base64: bool,
}

impl Checksum {
    pub(super) fn from_hex(algorithm: Algorithm, text: &str) -> Option<Self> {
        Self::new(
            algorithm,
            HEXLOWER_PERMISSIVE.decode(text.as_bytes()).ok()?,
            false,
        )
    }

    pub(super) fn from_base64(algorithm: Algorithm, text: &str) -> Option<Self> {
        Self::new(algorithm, BASE64.decode(text.as_bytes()).ok()?, true)
    }

    fn new(algorithm: Algorithm, digest: Vec<u8>, in_base64: bool) -> Option<Self> {
        (digest.len() == algorithm.digest_length()).then_some(Self {
            algorithm,
            digest,
            in_base64,
        })
    }

    pub(super) fn hex(&self) -> String {
        HEXLOWER.encode(&self.digest)
    }

    /// The same kind of hash of `file`, which is left at its start.
    pub(super) fn of_file(&self, mut file: &File, job: Job<'_>) -> io::Result<Self> {
        file.rewind()?;
        let content = job.reading(file);
        let digest = match self.algorithm {
            Algorithm::Sha1 => hash::<Sha1>(content)?,
            Algorithm::Sha256 => hash::<Sha256>(content)?,
            Algorithm::Sha384 => hash::<Sha384>(content)?,
            Algorithm::Sha512 => hash::<Sha512>(content)?,
            Algorithm::GoModule => go_hash(hash_zip_entries(file, job)?),
            Algorithm::GoModFile => go_hash(vec![(b"go.mod".to_vec(), hash::<Sha256>(content)?)]),
        };
        file.rewind()?;
        Ok(Self { digest, ..*self })
    }
}

impl fmt::Display for Checksum {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.algorithm.name();
        match self.algorithm {
            Algorithm::GoModule | Algorithm::GoModFile => {
                write!(f, "{name}:{}", BASE64.encode(&self.digest))
            }
            _ if self.in_base64 => write!(f, "{name}-{}", BASE64.encode(&self.digest)),
            _ => write!(f, "{name}:{}", self.hex()),
        }
    }
}

fn hash<D: Digest + io::Write>(content: impl Read) -> io::Result<Vec<u8>> {
    let mut hasher = D::new();
    io::copy(&mut BufReader::with_capacity(1 << 16, content), &mut hasher)?;
    Ok(hasher.finalize().to_vec())
}

/// Each entry's name and SHA-256.
fn hash_zip_entries(file: &File, job: Job<'_>) -> io::Result<Vec<(Vec<u8>, Vec<u8>)>> {
    let mut archive = ZipArchive::new(BufReader::new(file))?;
    if archive
        .decompressed_size()
        .is_some_and(|size| size > MAX_BYTES.into())
    {
        return Err(io::ErrorKind::FileTooLarge.into());
    }
    let mut entries = Vec::new();
    for at in 0..archive.len() {
        let entry = archive.by_index(at)?;
        let (name, size) = (entry.name_raw().to_vec(), entry.size());
        // With a newline in a name, two different archives could have one hash.
        if name.contains(&b'\n') {
            return Err(io::Error::other("a file's name has a newline in it"));
        }
        entries.push((name, hash::<Sha256>(job.reading(entry.take(size)))?));
    }
    Ok(entries)
}

/// As `golang.org/x/mod/sumdb/dirhash.Hash1` defines it.
fn go_hash(mut files: Vec<(Vec<u8>, Vec<u8>)>) -> Vec<u8> {
    files.sort();
    let mut hasher = Sha256::new();
    for (name, digest) in files {
        hasher.update(HEXLOWER.encode(&digest));
        hasher.update("  ");
        hasher.update(name);
        hasher.update("\n");
    }
    hasher.finalize().to_vec()
}
