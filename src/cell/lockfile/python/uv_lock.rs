//! Reads `uv.lock`, and selects what `uv sync --all-packages` installs.

use std::collections::{BTreeMap, HashMap, HashSet};

use pep508_rs::ExtraName;
use pep508_rs::pep440_rs::VersionSpecifiers;
use serde::Deserialize;
use toml::Value;

use super::interpreter::Interpreter;
use super::selection::{Candidate, Location, Selection, file_name_of, read_project_file};
use crate::cell::lockfile::project::Project;
use crate::cell::source::Job;
use crate::error::Result;

/// A later `revision` of one version only adds keys.
const NEWEST_VERSION: u32 = 1;

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Lock {
    version: u32,
    requires_python: Option<VersionSpecifiers>,
    #[serde(default)]
    manifest: Workspace,
    #[serde(default, alias = "distribution")]
    package: Vec<Package>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
struct Workspace {
    members: Vec<String>,
    /// Those of a workspace whose top is no project.
    dependency_groups: BTreeMap<String, Vec<Dependency>>,
}

/// One key, such as `registry` or `editable`, with a URL or a path.
type Source = BTreeMap<String, String>;

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Package {
    name: String,
    #[serde(default)]
    version: String,
    source: Source,
    #[serde(default)]
    resolution_markers: Vec<String>,
    #[serde(default)]
    dependencies: Vec<Dependency>,
    #[serde(default)]
    optional_dependencies: BTreeMap<String, Vec<Dependency>>,
    #[serde(default, alias = "dependency-groups")]
    dev_dependencies: BTreeMap<String, Vec<Dependency>>,
    #[serde(default)]
    wheels: Vec<File>,
}

#[derive(Deserialize)]
struct Dependency {
    name: String,
    /// These two are given only where the name is not enough.
    version: Option<String>,
    source: Option<Source>,
    #[serde(default, alias = "extras")]
    extra: Vec<String>,
    marker: Option<String>,
}

#[derive(Deserialize)]
struct File {
    url: Option<String>,
    path: Option<String>,
    filename: Option<String>,
    hash: Option<String>,
}

pub(super) fn select(project: &Project, job: Job<'_>) -> Result<Selection> {
    #[derive(Deserialize)]
    struct Head {
        version: u32,
    }
    let parsed = project.parse_toml::<Lock>();
    let version = match &parsed {
        Ok(lock) => lock.version,
        Err(_) => project.parse_toml::<Head>()?.version,
    };
    if version > NEWEST_VERSION {
        return Err(project.too_new("version", version, NEWEST_VERSION));
    }
    let lock = parsed?;
    let interpreter = Interpreter::find(project, lock.requires_python.as_ref(), job)?;
    let mut selection = Selection::new(interpreter)?;
    for package in needed(&lock, project, &selection)? {
        let id = (package.name.as_str(), package.version.as_str());
        let source = &package.source;
        if let Some(path) = source.get("editable").or(source.get("directory")) {
            selection.add_member(project, id, path)?;
        } else if !source.contains_key("virtual") {
            let wheels = package
                .wheels
                .iter()
                .filter_map(|file| candidate(file, source, project));
            selection.add_wheel(
                project,
                id,
                source.get("registry").map(String::as_str),
                wheels.collect(),
            )?;
        }
    }
    Ok(selection)
}

/// The members, their default groups, and all that those need on this interpreter.
fn needed<'a>(
    lock: &'a Lock,
    project: &Project,
    selection: &Selection,
) -> Result<Vec<&'a Package>> {
    let manifest = Value::Table(read_project_file(&project.directory())?);
    let configured = ["tool", "uv", "default-groups"]
        .iter()
        .try_fold(&manifest, |at, key| at.get(key));
    let is_default = |group: &str| match configured {
        None => group == "dev",
        Some(Value::Array(names)) => names
            .iter()
            .filter_map(Value::as_str)
            .any(|name| normalize(name) == group),
        Some(all) => all.as_str() == Some("all"),
    };
    let is_member = |package: &Package| {
        lock.manifest.members.contains(&package.name)
            || ["editable", "virtual"]
                .iter()
                .any(|key| package.source.get(*key).is_some_and(|path| path == "."))
    };
    let mut by_name: HashMap<&str, Vec<usize>> = HashMap::new();
    let mut waiting: Vec<&Dependency> = Vec::new();
    let mut seen: HashSet<(usize, Option<&str>)> = HashSet::new();
    // Where groups conflict, uv marks what each needs with an extra that stands for the group.
    let mut active: Vec<ExtraName> = Vec::new();
    for (at, package) in lock.package.iter().enumerate() {
        by_name.entry(&package.name).or_default().push(at);
        if is_member(package) {
            seen.insert((at, None));
            waiting.extend(&package.dependencies);
            for (group, dependencies) in package
                .dev_dependencies
                .iter()
                .filter(|(group, _)| is_default(group))
            {
                waiting.extend(dependencies);
                active.extend(
                    format!("group-{}-{}-{group}", package.name.len(), package.name).parse(),
                );
            }
        }
    }
    let groups = lock
        .manifest
        .dependency_groups
        .iter()
        .filter(|(group, _)| is_default(group));
    waiting.extend(groups.flat_map(|(_, dependencies)| dependencies));
    if seen.is_empty() && lock.manifest.dependency_groups.is_empty() {
        return Err(project.fault_at(None, "it does not list the project itself"));
    }

    while let Some(dependency) = waiting.pop() {
        if !selection.holds(project, dependency.marker.as_deref(), &active)? {
            continue;
        }
        let named = by_name
            .get(dependency.name.as_str())
            .map_or(&[][..], Vec::as_slice);
        let at = resolve(dependency, named, lock, |marker| {
            selection.holds(project, Some(marker), &active)
        })?;
        let at = at.ok_or_else(|| {
            let name = &dependency.name;
            project.fault(
                &format!("name = \"{name}\""),
                format!("`{name}` is needed, but is not listed"),
            )
        })?;
        let package = &lock.package[at];
        if seen.insert((at, None)) {
            waiting.extend(&package.dependencies);
        }
        for extra in &dependency.extra {
            if seen.insert((at, Some(extra))) {
                waiting.extend(
                    package
                        .optional_dependencies
                        .get(extra)
                        .into_iter()
                        .flatten(),
                );
            }
        }
    }
    let packages = lock.package.iter().enumerate();
    Ok(packages
        .filter(|(at, _)| seen.contains(&(*at, None)))
        .map(|(_, package)| package)
        .collect())
}

/// Which of the packages at the positions `named` a dependency means.
fn resolve(
    dependency: &Dependency,
    named: &[usize],
    lock: &Lock,
    holds: impl Fn(&str) -> Result<bool>,
) -> Result<Option<usize>> {
    let mut fitting = named.to_vec();
    fitting.retain(|&at| {
        let Package {
            version, source, ..
        } = &lock.package[at];
        dependency
            .version
            .as_ref()
            .is_none_or(|wanted| wanted == version)
            && dependency
                .source
                .as_ref()
                .is_none_or(|wanted| wanted == source)
    });
    if let [only] = fitting[..] {
        return Ok(Some(only));
    }
    for at in fitting {
        for marker in &lock.package[at].resolution_markers {
            if holds(marker)? {
                return Ok(Some(at));
            }
        }
    }
    Ok(None)
}

fn candidate<'a>(file: &'a File, source: &Source, project: &Project) -> Option<Candidate<'a>> {
    let directory = project.directory();
    let location = match (&file.url, &file.path) {
        (Some(url), _) => Location::Url(url.clone()),
        // The file of an index that is a directory.
        (None, Some(path)) => Location::Path(directory.join(source.get("registry")?).join(path)),
        (None, None) => Location::Path(directory.join(source.get("path")?)),
    };
    Some(Candidate {
        file_name: file_name_of(
            file.filename
                .as_ref()
                .or(file.url.as_ref())
                .or(file.path.as_ref())?,
        ),
        location,
        hashes: file
            .hash
            .iter()
            .filter_map(|hash| hash.split_once(':'))
            .collect(),
    })
}

/// A group's name as the lockfile spells it.
fn normalize(name: &str) -> String {
    name.to_lowercase().replace(['_', '.'], "-")
}
