//! Reads `pylock.toml`, the standard lockfile of PEP 751, with its default groups and no extras.

use std::collections::{BTreeMap, HashSet};

use pep508_rs::pep440_rs::VersionSpecifiers;
use regex::{Captures, Regex};
use serde::Deserialize;

use super::interpreter::Interpreter;
use super::selection::{Candidate, Location, Selection, file_name_of};
use crate::cell::lockfile::project::Project;
use crate::cell::source::Job;
use crate::error::Result;

const NEWEST_MAJOR_VERSION: u32 = 1;

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Lock {
    requires_python: Option<VersionSpecifiers>,
    #[serde(default)]
    environments: Vec<String>,
    #[serde(default)]
    default_groups: Vec<String>,
    #[serde(default)]
    packages: Vec<Package>,
}

#[derive(Deserialize)]
struct Package {
    name: String,
    #[serde(default)]
    version: String,
    marker: Option<String>,
    index: Option<String>,
    directory: Option<Directory>,
    archive: Option<File>,
    #[serde(default)]
    wheels: Vec<File>,
}

#[derive(Deserialize)]
struct Directory {
    path: String,
    subdirectory: Option<String>,
}

#[derive(Deserialize)]
struct File {
    name: Option<String>,
    url: Option<String>,
    path: Option<String>,
    #[serde(default)]
    hashes: BTreeMap<String, String>,
}

pub(super) fn select(project: &Project, job: Job<'_>) -> Result<Selection> {
    check_version(project)?;
    let lock: Lock = project.parse_toml()?;
    let interpreter = Interpreter::find(project, lock.requires_python.as_ref(), job)?;
    let mut selection = Selection::new(interpreter)?;
    let mut is_supported = lock.environments.is_empty();
    for marker in &lock.environments {
        is_supported |= selection.holds(project, Some(marker), &[])?;
    }
    if !is_supported {
        let error = project.fault("environments", "none of its `environments` is this machine");
        return Err(error.hint("write the lockfile again, for this platform too"));
    }
    // The parser of markers predates these two variables, so their tests are decided beforehand.
    let membership = Regex::new(r#"['"]([^'"]*)['"]\s*(not\s+)?in\s+(extras|dependency_groups)\b"#)
        .expect("the pattern is valid");
    let decide = |found: &Captures<'_>| {
        let is_in =
            &found[3] != "extras" && lock.default_groups.iter().any(|group| group == &found[1]);
        if is_in == found.get(2).is_none() {
            "os_name == 'posix'"
        } else {
            "os_name != 'posix'"
        }
    };
    let mut seen = HashSet::new();
    for package in &lock.packages {
        let marker = package
            .marker
            .as_ref()
            .map(|marker| membership.replace_all(marker, decide));
        if !selection.holds(project, marker.as_deref(), &[])? {
            continue;
        }
        let name = &package.name;
        if !seen.insert(name) {
            let cause = format!("two entries for `{name}` apply to this machine");
            return Err(project.fault(&format!("name = \"{name}\""), cause));
        }
        let id = (name.as_str(), package.version.as_str());
        if let Some(Directory { path, subdirectory }) = &package.directory {
            let path = format!("{path}/{}", subdirectory.as_deref().unwrap_or_default());
            selection.add_member(project, id, &path)?;
        } else {
            let files = package.wheels.iter().chain(&package.archive);
            let wheels = files.filter_map(|file| candidate(file, project)).collect();
            selection.add_wheel(project, id, package.index.as_deref(), wheels)?;
        }
    }
    Ok(selection)
}

fn check_version(project: &Project) -> Result<()> {
    #[derive(Deserialize)]
    #[serde(rename_all = "kebab-case")]
    struct Head {
        lock_version: String,
    }
    let version = project.parse_toml::<Head>()?.lock_version;
    let major = version
        .split('.')
        .next()
        .and_then(|major| major.parse::<u32>().ok());
    match major {
        Some(..=NEWEST_MAJOR_VERSION) => Ok(()),
        _ => Err(project.too_new("lock-version", version, NEWEST_MAJOR_VERSION)),
    }
}

fn candidate<'a>(file: &'a File, project: &Project) -> Option<Candidate<'a>> {
    let location = match (&file.path, &file.url) {
        (Some(path), _) => Location::Path(project.directory().join(path)),
        (None, url) => Location::Url(url.clone()?),
    };
    Some(Candidate {
        file_name: file_name_of(
            file.name
                .as_ref()
                .or(file.path.as_ref())
                .or(file.url.as_ref())?,
        ),
        location,
        hashes: file
            .hashes
            .iter()
            .map(|(name, hex)| (name.as_str(), hex.as_str()))
            .collect(),
    })
}
