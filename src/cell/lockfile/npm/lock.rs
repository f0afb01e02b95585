//! Reads `package-lock.json`, versions 1 to 3, into the form of version 3.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::Value;

use crate::cell::lockfile::checksum::{Algorithm, Checksum};
use crate::cell::lockfile::project::Project;
use crate::error::Result;

pub(super) const NODE_MODULES: &str = "node_modules";
const NEWEST_VERSION: u32 = 3;

/// Each package by its path from the lockfile. The project itself is at "".
pub(super) type Entries = BTreeMap<String, Entry>;

/// An entry of `packages`. A `package.json` has the same keys, and authors give them odd types.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(super) struct Entry {
    pub(super) name: Option<String>,
    pub(super) version: Option<String>,
    pub(super) resolved: Option<Value>,
    pub(super) integrity: Option<String>,
    pub(super) link: bool,
    pub(super) optional: bool,
    pub(super) extraneous: bool,
    pub(super) in_bundle: bool,
    pub(super) has_install_script: bool,
    pub(super) bin: Value,
    pub(super) os: Value,
    pub(super) cpu: Value,
    pub(super) libc: Value,
    pub(super) dependencies: BTreeMap<String, IgnoredAny>,
    pub(super) optional_dependencies: BTreeMap<String, IgnoredAny>,
    pub(super) peer_dependencies: BTreeMap<String, IgnoredAny>,
    pub(super) dev_dependencies: BTreeMap<String, IgnoredAny>,
}

impl Entry {
    pub(super) fn resolved(&self) -> Option<&str> {
        self.resolved.as_ref()?.as_str()
    }

    /// The strongest of the hashes in `integrity`.
    pub(super) fn checksum(&self) -> Option<Checksum> {
        let parse = |text: &str| {
            let (algorithm, digest) = text.split_once('-')?;
            Checksum::from_base64(Algorithm::named(algorithm)?, digest.split('?').next()?)
        };
        let hashes = self
            .integrity
            .as_ref()?
            .split_whitespace()
            .filter_map(parse);
        hashes.max_by_key(|checksum| checksum.algorithm)
    }
}

/// An entry of `dependencies`, which is all that version 1 has.
#[derive(Default, Deserialize)]
#[serde(default)]
struct OldEntry {
    version: String,
    resolved: Option<Value>,
    integrity: Option<String>,
    optional: bool,
    bundled: bool,
    requires: BTreeMap<String, IgnoredAny>,
    dependencies: BTreeMap<String, OldEntry>,
}

pub(super) struct Lock {
    pub(super) entries: Entries,
    /// Version 1 says nothing of programs, platforms and scripts. Each `package.json` has to.
    pub(super) lacks_details: bool,
}

pub(super) fn read(project: &Project) -> Result<Lock> {
    #[derive(Deserialize)]
    struct File<Packages, Dependencies> {
        #[serde(rename = "lockfileVersion")]
        version: Option<u32>,
        packages: Option<Packages>,
        dependencies: Option<Dependencies>,
    }
    let head: File<IgnoredAny, IgnoredAny> = parse(project)?;
    match head.version {
        Some(version) if version > NEWEST_VERSION => {
            return Err(project.too_new("lockfileVersion", version, NEWEST_VERSION));
        }
        Some(_) if head.packages.is_some() => {
            let file: File<Entries, IgnoredAny> = parse(project)?;
            let mut entries = file.packages.unwrap_or_default();
            // `npm ci` leaves out what nothing depends on.
            entries.retain(|_, entry| !entry.extraneous);
            return Ok(Lock {
                entries,
                lacks_details: false,
            });
        }
        Some(1) => {}
        _ => return Err(project.fault_at(None, "it has no `lockfileVersion` or no `packages`")),
    }
    let file: File<IgnoredAny, BTreeMap<String, OldEntry>> = parse(project)?;
    let mut entries = Entries::new();
    flatten("", file.dependencies.unwrap_or_default(), &mut entries);
    Ok(Lock {
        entries,
        lacks_details: true,
    })
}

fn parse<T: DeserializeOwned>(project: &Project) -> Result<T> {
    serde_json::from_str(&project.text).map_err(|cause| project.fault_at(None, cause))
}

fn flatten(parent: &str, dependencies: BTreeMap<String, OldEntry>, entries: &mut Entries) {
    for (name, old) in dependencies {
        let key = child_key(parent, &name);
        let mut entry = Entry {
            resolved: old.resolved,
            integrity: old.integrity,
            optional: old.optional,
            in_bundle: old.bundled,
            dependencies: old.requires,
            ..Entry::default()
        };
        let mut holder = key.clone();
        let alias = old
            .version
            .strip_prefix("npm:")
            .and_then(|rest| rest.rsplit_once('@'));
        if let Some((real_name, version)) = alias {
            entry.name = Some(real_name.to_owned());
            entry.version = Some(version.to_owned());
        } else if let Some(directory) = old.version.strip_prefix("file:")
            && entry.integrity.is_none()
        {
            holder = directory
                .trim_start_matches("./")
                .trim_end_matches('/')
                .to_owned();
            entry.link = true;
            entry.resolved = Some(holder.as_str().into());
        } else if old.version.contains(':') {
            entry.resolved = Some(old.version.into());
        } else {
            entry.version = Some(old.version);
        }
        entries.insert(key, entry);
        flatten(&holder, old.dependencies, entries);
    }
}

/// The path of the package `name` in the `node_modules` of `parent`.
pub(super) fn child_key(parent: &str, name: &str) -> String {
    if parent.is_empty() {
        return format!("{NODE_MODULES}/{name}");
    }
    format!("{parent}/{NODE_MODULES}/{name}")
}

/// The `node_modules` that holds the package at `key`, and the package's name in it.
pub(super) fn split_key(key: &str) -> Option<(&str, &str)> {
    let start = match key.rfind("/node_modules/") {
        Some(slash) => slash + 1,
        None => key.starts_with("node_modules/").then_some(0)?,
    };
    let (directory, name) = key.split_at(start + NODE_MODULES.len());
    Some((directory, &name[1..]))
}
