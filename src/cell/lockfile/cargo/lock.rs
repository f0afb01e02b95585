//! Reads `Cargo.lock`, versions 1 to 4.

use std::collections::HashMap;

use cargo_lock::{Lockfile, SourceId};
use serde::Deserialize;

use crate::cell::lockfile::checksum::{Algorithm, Checksum};
use crate::cell::lockfile::project::Project;
use crate::error::Result;

const NEWEST_VERSION: u32 = 4;

/// A crate that is not in the repository.
pub(super) struct Crate {
    pub(super) name: String,
    pub(super) version: String,
    pub(super) source: SourceId,
    pub(super) origin: Origin,
}

pub(super) enum Origin {
    Registry(Checksum),
    Git { commit: String },
}

impl Crate {
    /// Cargo rebuilds a vendored crate only when its path changes, so another commit of one
    /// version needs another name.
    pub(super) fn directory_name(&self) -> String {
        let Self { name, version, .. } = self;
        match &self.origin {
            Origin::Registry(_) => format!("{name}-{version}"),
            Origin::Git { commit } => format!("{name}-{version}-{}", &commit[..12]),
        }
    }
}

pub(super) fn read(project: &Project) -> Result<Vec<Crate>> {
    #[derive(Deserialize)]
    struct Head {
        version: Option<u32>,
    }
    // `cargo_lock` panics on such a checksum.
    let mut lines = project.text.lines();
    if let Some(line) = lines.find(|line| line.contains("checksum") && !line.is_ascii()) {
        return Err(project.fault(line, "a checksum is not hexadecimal"));
    }
    let parsed = project.parse_toml::<Lockfile>();
    // The version is asked for only when it may matter, since that parses the file again.
    if (parsed.as_ref()).map_or(true, |lockfile| {
        u32::from(lockfile.version) > NEWEST_VERSION
    }) && let Some(version) = project.parse_toml::<Head>()?.version
        && version > NEWEST_VERSION
    {
        return Err(project.too_new("version =", version, NEWEST_VERSION));
    }
    let lockfile = parsed?;
    if lockfile.packages.is_empty() && lockfile.root.is_none() {
        return Err(project.fault_at(None, "it lists no package, not even the project's own"));
    }
    let mut crates = Vec::new();
    let mut sources = HashMap::new();
    for package in lockfile.packages {
        let Some(source) = package.source.filter(|source| !source.is_path()) else {
            continue;
        };
        let (name, version) = (package.name.to_string(), package.version.to_string());
        project.check_name(&name)?;
        if name.starts_with('.') {
            return Err(project.fault(&name, format!("{name:?} is not a crate's name")));
        }
        let label = format!("{name} {version}");
        let needle = format!("name = \"{name}\"\nversion = \"{version}\"");
        let origin = if source.is_git() {
            let commit = source.precise().filter(|text| is_commit(text));
            commit.map(|commit| Origin::Git {
                commit: commit.to_owned(),
            })
        } else {
            let hex = package.checksum.map(|checksum| checksum.to_string());
            hex.and_then(|hex| Checksum::from_hex(Algorithm::Sha256, &hex))
                .map(Origin::Registry)
        };
        let origin = origin.ok_or_else(|| project.missing_hash(&needle, &label))?;
        if let Some(other) = sources.insert(label.clone(), source.clone()) {
            let cause = format!("{label} comes from both {other} and {source}");
            return Err(project.fault(&needle, cause).hint(
                "Cargo cannot take one version twice from a directory; use `[patch]` to choose one source",
            ));
        }
        crates.push(Crate {
            name,
            version,
            source,
            origin,
        });
    }
    Ok(crates)
}

fn is_commit(text: &str) -> bool {
    matches!(text.len(), 40 | 64) && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}
