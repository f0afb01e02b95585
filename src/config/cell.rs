//! A `[cells.NAME]` table.

use std::collections::BTreeMap;
use std::fmt;

use serde::de::value::MapAccessDeserializer;
use serde::de::{self, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::paths::{Patterns, RepoPath};
use super::syntax::caseless;
use crate::config::CellName;
use crate::error::{Error, Result};
use crate::sys::secrets;

caseless! {
    /// What happens to a cell's symbolic links.
    enum Symlinks { Check = "check", Resolve = "resolve", Drop = "drop", Keep = "keep" }
}

/// Where a cell's tree comes from, as declared. Serializing it hides the secrets in its URLs.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub(crate) enum Source {
    /// The package `NAME-cell`, or `toolchain-profile`, of the repository's flake.
    #[default]
    Discovered,
    Flake {
        #[serde(serialize_with = "without_secrets")]
        installable: String,
    },
    Nix {
        file: RepoPath,
        attr: Option<String>,
        inputs: Vec<CellName>,
    },
    Archive {
        /// A URL, or a path that starts at the repository's root.
        #[serde(serialize_with = "without_secrets")]
        location: String,
        /// Required, but only the fetch can say what to write.
        sha256: Option<String>,
    },
    Git {
        #[serde(serialize_with = "without_secrets")]
        url: String,
        #[serde(rename = "ref")]
        reference: Option<String>,
        commit: Option<String>,
        submodules: bool,
    },
    Path {
        /// Absolute, or starting at the repository's root.
        path: String,
        fileset: Option<String>,
    },
    /// The packages that a language's own lockfile pins.
    Lockfile { file: RepoPath },
}

fn without_secrets<S: Serializer>(url: &str, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&secrets::hide(url))
}

impl Source {
    /// Whether Nix builds the tree.
    pub(crate) fn is_nix(&self) -> bool {
        matches!(
            self,
            Self::Discovered | Self::Flake { .. } | Self::Nix { .. }
        )
    }
}

/// One cell's definition. The default is a discovered cell with no settings.
#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[serde(try_from = "Table")]
pub(crate) struct Cell {
    pub(crate) source: Source,
    pub(crate) watch: Option<Patterns>,
    /// Whether Nix evaluates the cell as `nix build --impure` does.
    pub(crate) impure: bool,
    pub(crate) subdir: Option<RepoPath>,
    pub(crate) root_marker: Option<String>,
    pub(crate) patches: Vec<RepoPath>,
    /// The `strip` of each of `patches` that sets one.
    pub(crate) patch_strips: BTreeMap<RepoPath, usize>,
    /// A file of the repository that becomes the cell's build file.
    pub(crate) build_file: Option<RepoPath>,
    /// `None` means `check`, except that a Nix cell then shows links into the store as their
    /// targets and keeps the others.
    pub(crate) symlinks: Option<Symlinks>,
    pub(crate) symlink_level: u32,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Table {
    flake: Option<String>,
    nix: Option<RepoPath>,
    attr: Option<String>,
    inputs: Option<Vec<CellName>>,
    archive: Option<String>,
    sha256: Option<String>,
    git: Option<String>,
    #[serde(rename = "ref")]
    reference: Option<String>,
    commit: Option<String>,
    submodules: Option<bool>,
    path: Option<String>,
    fileset: Option<String>,
    lockfile: Option<RepoPath>,
    impure: Option<bool>,
    watch: Option<Patterns>,
    subdir: Option<RepoPath>,
    root_marker: Option<String>,
    patches: Vec<PatchEntry>,
    build_file: Option<RepoPath>,
    symlinks: Option<Symlinks>,
    symlink_level: Option<u32>,
}

/// One item of `patches`: a path, or a table with `file` and `strip`.
struct PatchEntry(PatchTable);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PatchTable {
    file: RepoPath,
    strip: Option<usize>,
}

// An untagged enum would accept the same, but its errors do not say what is wrong.
impl<'de> Deserialize<'de> for PatchEntry {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct PathOrTable;

        impl<'de> Visitor<'de> for PathOrTable {
            type Value = PatchTable;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a path, or { file = \"PATH\", strip = NUMBER }")
            }

            fn visit_str<E: de::Error>(self, path: &str) -> Result<PatchTable, E> {
                let file = RepoPath::try_from(path.to_owned()).map_err(E::custom)?;
                Ok(PatchTable { file, strip: None })
            }

            fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<PatchTable, A::Error> {
                PatchTable::deserialize(MapAccessDeserializer::new(table))
            }
        }

        deserializer.deserialize_any(PathOrTable).map(Self)
    }
}

impl Table {
    fn check(&self) -> Result<()> {
        let kinds = [
            ("flake", self.flake.is_some()),
            ("nix", self.nix.is_some()),
            ("archive", self.archive.is_some()),
            ("git", self.git.is_some()),
            ("path", self.path.is_some()),
            ("lockfile", self.lockfile.is_some()),
        ];
        let kinds: Vec<&str> = kinds.iter().filter(|k| k.1).map(|k| k.0).collect();
        if let [first, second, ..] = kinds[..] {
            return Err(both(first, second));
        }
        for (key, given, needs) in [
            ("attr", self.attr.is_some(), "nix"),
            ("inputs", self.inputs.is_some(), "nix"),
            ("sha256", self.sha256.is_some(), "archive"),
            ("ref", self.reference.is_some(), "git"),
            ("commit", self.commit.is_some(), "git"),
            ("submodules", self.submodules.is_some(), "git"),
            ("fileset", self.fileset.is_some(), "path"),
        ] {
            if given && kinds != [needs] {
                return Err(Error::usage(format!("`{key}` needs a `{needs}` cell"))
                    .hint(format!("remove `{key}` from this cell")));
            }
        }
        if let [kind @ ("archive" | "git" | "path" | "lockfile")] = kinds[..] {
            let no_effect =
                |key| Error::usage(format!("`{key}` has no effect on this `{kind}` cell"));
            if self.watch.is_some() {
                return Err(no_effect("watch")
                    .hint("remove it; such a cell watches just what it is made from"));
            }
            if self.impure.is_some() {
                return Err(no_effect("impure").hint("remove it; Nix does not build this cell"));
            }
        }
        if self.subdir.is_some() && self.root_marker.is_some() {
            return Err(both("subdir", "root_marker"));
        }
        for (key, given) in [
            ("subdir", self.subdir.is_some()),
            ("root_marker", self.root_marker.is_some()),
            ("build_file", self.build_file.is_some()),
            ("symlinks", self.symlinks.is_some()),
            ("symlink_level", self.symlink_level.is_some()),
        ] {
            if given && self.lockfile.is_some() {
                return Err(
                    Error::usage(format!("a `lockfile` cell cannot have `{key}`")).hint(
                        "remove it; such a cell has the layout that its language's tools expect",
                    ),
                );
            }
        }
        if let Some(level @ 2..) = self.symlink_level {
            return Err(Error::usage(format!(
                "`symlink_level` is {level}, but a cell stands one directory deep"
            ))
            .hint("use 0 or 1, or set `symlinks` to resolve, drop or keep"));
        }
        Ok(())
    }
}

fn both(first: &str, second: &str) -> Error {
    Error::usage(format!("this cell has both `{first}` and `{second}`")).hint("keep one of them")
}

impl TryFrom<Table> for Cell {
    type Error = Error;

    fn try_from(table: Table) -> Result<Self> {
        table.check()?;
        let source = if let Some(installable) = table.flake {
            Source::Flake { installable }
        } else if let Some(file) = table.nix {
            Source::Nix {
                file,
                attr: table.attr,
                inputs: table.inputs.unwrap_or_default(),
            }
        } else if let Some(location) = table.archive {
            Source::Archive {
                location,
                sha256: table.sha256,
            }
        } else if let Some(url) = table.git {
            Source::Git {
                url,
                reference: table.reference,
                commit: table.commit,
                submodules: table.submodules.unwrap_or(false),
            }
        } else if let Some(path) = table.path {
            Source::Path {
                path,
                fileset: table.fileset,
            }
        } else if let Some(file) = table.lockfile {
            Source::Lockfile { file }
        } else {
            Source::Discovered
        };
        let mut patches = Vec::new();
        let mut patch_strips = BTreeMap::new();
        for PatchEntry(PatchTable { file, strip }) in table.patches {
            if let Some(strip) = strip {
                patch_strips.insert(file.clone(), strip);
            }
            patches.push(file);
        }
        Ok(Self {
            source,
            watch: table.watch,
            subdir: table.subdir,
            root_marker: table.root_marker,
            impure: table.impure.unwrap_or(false),
            patches,
            patch_strips,
            build_file: table.build_file,
            symlinks: table.symlinks,
            symlink_level: table.symlink_level.unwrap_or(0),
        })
    }
}
