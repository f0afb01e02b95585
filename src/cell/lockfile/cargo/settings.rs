//! Cargo's own configuration: its files from the project upward, and its variables.

use std::collections::BTreeSet;
use std::env;
use std::path::{Path, PathBuf};

use toml::{Table, Value};

use crate::error::{Error, Result};
use crate::sys::text;

pub(super) const CRATES_IO: &str = "crates-io";

pub(super) struct Settings {
    /// From the strongest to the weakest, each with the directory where its relative paths start.
    files: Vec<(PathBuf, Table)>,
}

/// `CARGO_HOME`.
pub(super) fn home() -> PathBuf {
    let given = env::var_os("CARGO_HOME").filter(|path| !path.is_empty());
    given.map_or_else(
        || env::home_dir().unwrap_or_default().join(".cargo"),
        PathBuf::from,
    )
}

impl Settings {
    pub(super) fn load(directory: &Path) -> Result<Self> {
        let mut places: Vec<_> = (directory.ancestors())
            .map(|above| (above.join(".cargo"), "config"))
            .collect();
        places.push((home(), "config"));
        places.insert(0, (home(), "credentials"));
        let mut files = Vec::new();
        for (place, stem) in places {
            let names = [place.join(stem), place.join(format!("{stem}.toml"))];
            let Some(path) = names.into_iter().find(|path| path.is_file()) else {
                continue;
            };
            let content = text::read_optional(&path)?.unwrap_or_default();
            // The parser's own message would quote the line, which may have a token.
            let table = content.parse().map_err(|_| {
                Error::failure(format!("{} is not valid TOML", path.display()))
                    .hint("any Cargo command shows the line to correct")
            })?;
            files.push((place.with_file_name(""), table));
        }
        Ok(Self { files })
    }

    pub(super) fn value(&self, keys: &[&str]) -> Option<(&Path, &Value)> {
        let (first, rest) = keys.split_first()?;
        self.files.iter().find_map(|(base, table)| {
            let value = rest
                .iter()
                .try_fold(table.get(*first)?, |at, key| at.get(key))?;
            Some((base.as_path(), value))
        })
    }

    pub(super) fn text(&self, keys: &[&str]) -> Option<String> {
        let variable = format!("CARGO_{}", keys.join("_").replace('-', "_").to_uppercase());
        let from_file = || Some(self.value(keys)?.1.as_str()?.to_owned());
        env::var(variable).ok().or_else(from_file)
    }

    pub(super) fn path(&self, keys: &[&str]) -> Option<PathBuf> {
        let (base, value) = self.value(keys)?;
        Some(base.join(value.as_str()?))
    }

    /// The names of the tables in the table `key`.
    pub(super) fn names(&self, key: &str) -> BTreeSet<String> {
        let tables = self
            .files
            .iter()
            .filter_map(|(_, file)| file.get(key)?.as_table());
        tables.flat_map(Table::keys).cloned().collect()
    }

    /// The name of the `[source]` table that stands for the registry with this index.
    pub(super) fn source_of_registry(&self, index: &str) -> Option<String> {
        self.names("source").into_iter().find(|name| {
            let url = self.text(&["source", name, "registry"]);
            url.is_some_and(|url| is_same_url(&url, index))
        })
    }

    /// The token of the registry with this index.
    pub(super) fn token(&self, index: &str) -> Option<String> {
        let mut names = self.names("registries");
        for (variable, _) in env::vars_os() {
            let name = (variable.to_str()).and_then(|text| {
                text.strip_prefix("CARGO_REGISTRIES_")?
                    .strip_suffix("_INDEX")
            });
            names.extend(name.map(|name| name.to_lowercase().replace('_', "-")));
        }
        names.iter().find_map(|name| {
            let url = self.text(&["registries", name, "index"])?;
            is_same_url(&url, index).then(|| self.text(&["registries", name, "token"]))?
        })
    }
}

/// As Cargo compares them, which ignores a trailing slash or `.git`.
pub(super) fn is_same_url(one: &str, other: &str) -> bool {
    let canonical = |url: &str| {
        url.trim_end_matches('/')
            .trim_end_matches(".git")
            .to_lowercase()
    };
    canonical(one) == canonical(other)
}
