//! One fact that an evaluation relied on.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::exclusions::Exclusions;
use crate::nix::path_text;

/// What is asked about a path.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Aspect {
    /// Whether it exists, its type, and where it leads if it is a link.
    Kind,
    /// A file's bytes and executable bit.
    Content,
    /// The names and types in a directory.
    Listing,
    /// Everything below a directory.
    Tree,
    /// The commit that a work tree is on.
    Head,
    /// Whether a work tree differs from that commit.
    Dirty,
    /// All the branches and tags of a work tree.
    Refs,
    /// An environment variable, whose name is the path. An empty name stands for all of them.
    Variable,
}

/// A question about the disk or Git.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Subject {
    /// Absolute, with no link before its last component.
    #[serde(with = "path_text")]
    pub(crate) path: PathBuf,
    pub(crate) aspect: Aspect,
    /// If set, only what the work tree with this top directory tracks exists.
    #[serde(with = "path_text::optional")]
    pub(crate) git: Option<PathBuf>,
}

impl Subject {
    pub(crate) fn new(aspect: Aspect, path: impl Into<PathBuf>, git: Option<&Path>) -> Self {
        Self {
            path: path.into(),
            aspect,
            git: git.map(Path::to_owned),
        }
    }

    /// Whether this only decides how Git presents a flake. The user's code did not ask for it.
    pub(crate) fn is_of_git(&self) -> bool {
        self.path.ends_with(".git") || self.path.ends_with(".gitattributes")
    }

    /// Whether this is the text of a Nix file.
    pub(crate) fn is_code(&self) -> bool {
        self.aspect == Aspect::Content && self.path.extension().is_some_and(|end| end == "nix")
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum FileKind {
    Absent,
    File,
    Directory,
    Link,
    /// A socket or a device. In Git, also a submodule or a directory whose tracked files are all
    /// deleted: versions of Nix disagree on whether those exist.
    Other,
}

/// The answer to a [`Subject`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Value {
    Kind(FileKind),
    Link(#[serde(with = "path_text")] PathBuf),
    Digest(String),
    Dirty(bool),
    /// The names are encoded by [`path_text::encode`].
    Entries(BTreeMap<String, FileKind>),
    /// It changed while Nix was reading it, so no present value is known to be the same.
    Unknown,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Observation {
    #[serde(flatten)]
    pub(crate) subject: Subject,
    pub(crate) value: Value,
    /// Whether Nix is known to depend on it. If it only may, a change leaves the gate open while Nix
    /// evaluates again.
    pub(crate) certain: bool,
}

impl Observation {
    /// Whether Nix would make the same of `now` as it did of the value that it observed.
    pub(crate) fn agrees_with(&self, now: &Value, exclusions: &Exclusions) -> bool {
        let path = &self.subject.path;
        if matches!(self.subject.aspect, Aspect::Kind | Aspect::Content) && exclusions.covers(path)
        {
            return true;
        }
        let (Value::Entries(before), Value::Entries(now)) = (&self.value, now) else {
            return self.value == *now && *now != Value::Unknown;
        };
        let counts = |(name, _): &(&String, &FileKind)| {
            exclusions.is_empty() || !exclusions.covers(&path.join(path_text::decode(name)))
        };
        before.iter().filter(counts).eq(now.iter().filter(counts))
    }
}
