//! What a step's record says about one path: its type, and a digest of its content.

use std::borrow::Borrow;
use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fmt::{self, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use data_encoding::HEXLOWER;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::cell::tree::Digest;

/// A path or a name. In JSON, a byte that is not UTF-8 is a NUL and two hex digits.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct PathKey(OsString);

impl PathKey {
    pub(super) fn new(path: impl Into<OsString>) -> Self {
        Self(path.into())
    }

    pub(super) fn path(&self) -> &Path {
        Path::new(&self.0)
    }
}

impl Borrow<OsStr> for PathKey {
    fn borrow(&self) -> &OsStr {
        &self.0
    }
}

impl fmt::Display for PathKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.is_empty() {
            return f.write_str(".");
        }
        self.0.display().fmt(f)
    }
}

impl Serialize for PathKey {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut text = String::new();
        for chunk in self.0.as_bytes().utf8_chunks() {
            text += chunk.valid();
            for byte in chunk.invalid() {
                write!(text, "\0{byte:02x}").map_err(serde::ser::Error::custom)?;
            }
        }
        serializer.serialize_str(&text)
    }
}

impl TryFrom<String> for PathKey {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let Some((plain, escaped)) = text.split_once('\0') else {
            return Ok(Self(text.into()));
        };
        let mut bytes = Vec::from(plain);
        for piece in escaped.split('\0') {
            let (hex, rest) = piece.split_at_checked(2).ok_or("a short escape")?;
            bytes.push(u8::from_str_radix(hex, 16).or(Err("a bad escape"))?);
            bytes.extend(rest.bytes());
        }
        Ok(Self(OsString::from_vec(bytes)))
    }
}

/// A digest, written in hex.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct HexDigest(pub(super) Digest);

impl HexDigest {
    /// The digest of a list of strings. Each has its length in front, so that no two lists run together.
    pub(super) fn of(parts: impl IntoIterator<Item: AsRef<OsStr>>) -> Self {
        let mut hasher = blake3::Hasher::new();
        for part in parts {
            let bytes = part.as_ref().as_bytes();
            hasher.update(&(bytes.len() as u64).to_le_bytes());
            hasher.update(bytes);
        }
        let mut digest = Digest::default();
        hasher.finalize_xof().fill(&mut digest);
        Self(digest)
    }
}

impl Serialize for HexDigest {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&HEXLOWER.encode(&self.0))
    }
}

impl<'de> Deserialize<'de> for HexDigest {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let hex = <&str>::deserialize(deserializer)?.as_bytes();
        let mut digest = Digest::default();
        let is_whole = hex.len() == 2 * digest.len();
        if is_whole && HEXLOWER.decode_mut(hex, &mut digest).is_ok() {
            return Ok(Self(digest));
        }
        Err(de::Error::custom("a bad digest"))
    }
}

/// What is at a path.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Content {
    Absent,
    Directory,
    Link(PathKey),
    File(HexDigest),
    Executable(HexDigest),
    /// A file whose bytes were not looked at, or cannot be.
    Unread,
    /// It changed while the step ran. Nothing on disk ever matches this.
    #[serde(rename = "unsettled")]
    Changing,
}

/// A path's content, and how to tell without reading it that it is still the same.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct FileState {
    #[serde(rename = "is")]
    pub(super) content: Content,
    #[serde(rename = "stat")]
    pub(super) stat_hash: u64,
    /// The file was so new that another write could have left `stat_hash` as it is.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) racy: bool,
}

impl FileState {
    /// A state that has to be checked by reading the file.
    pub(super) fn without_stat(content: Content) -> Self {
        Self {
            content,
            stat_hash: 0,
            racy: true,
        }
    }
}

/// Paths in the repository, with their content.
pub(super) type Files = BTreeMap<PathKey, FileState>;

/// The entries of `map` for `path` and all that lies below it.
pub(super) fn at_or_below<'a, V>(
    map: &'a BTreeMap<PathKey, V>,
    path: &'a Path,
) -> impl Iterator<Item = (&'a PathKey, &'a V)> {
    use std::ops::Bound::{Included, Unbounded};
    let prefix = path.as_os_str();
    map.range::<OsStr, _>((Included(prefix), Unbounded))
        .take_while(|(key, _)| key.0.as_bytes().starts_with(prefix.as_bytes()))
        .filter(move |(key, _)| key.path().starts_with(path))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_bytes_survive_json_and_no_text_panics() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut bytes = |alphabet: &[u8]| {
            let picks = (0..random.usize(..8)).map(|_| *random.choice(alphabet).unwrap());
            Vec::from_iter(picks)
        };
        for _ in 0..2000 {
            let key = PathKey(OsString::from_vec(bytes(b"a0\n\"\\\xc3\xa9\xff")));
            let json = serde_json::to_string(&key).unwrap();
            assert_eq!(serde_json::from_str::<PathKey>(&json).unwrap(), key);
            let text = String::from_utf8_lossy(&bytes(b"\0fz\xc3\xa9")).into_owned();
            let is_plain = !text.contains('\0');
            assert!(PathKey::try_from(text).is_ok() || !is_plain);
        }
    }
}
