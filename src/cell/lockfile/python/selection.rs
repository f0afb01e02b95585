//! What a Python lockfile asks for on one interpreter, whichever format it has.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use pep508_rs::{ExtraName, MarkerTree};
use toml::{Table, Value};
use uv_platform_tags::{TagCompatibility, TagPriority, Tags};

use super::interpreter::Interpreter;
use crate::cell::lockfile::checksum::{Algorithm, Checksum};
use crate::cell::lockfile::project::Project;
use crate::config::parse_toml;
use crate::error::Result;
use crate::sys::text;

pub(super) const PROJECT_FILE: &str = "pyproject.toml";

pub(super) struct Selection {
    pub(super) interpreter: Interpreter,
    tags: Tags,
    pub(super) wheels: Vec<Wheel>,
    pub(super) members: Vec<Member>,
    /// The packages that have no wheel for this machine.
    pub(super) unbuilt: BTreeSet<String>,
}

/// One of the files that a lockfile lists for a package.
pub(super) struct Candidate<'a> {
    pub(super) file_name: &'a str,
    pub(super) location: Location,
    /// The names of algorithms, and digests in hexadecimal.
    pub(super) hashes: Vec<(&'a str, &'a str)>,
}

pub(super) enum Location {
    Url(String),
    Path(PathBuf),
}

pub(super) struct Wheel {
    pub(super) label: String,
    pub(super) location: Location,
    pub(super) checksum: Checksum,
    /// The index that listed it, whose credentials it may need.
    pub(super) index: Option<String>,
}

/// A package in the repository, which is imported from where it lies.
#[derive(Debug)]
pub(super) struct Member {
    pub(super) name: String,
    pub(super) version: String,
    /// The absolute path, as tools see it, of the directory that holds its modules.
    pub(super) imports_from: PathBuf,
    /// The content for its `entry_points.txt`.
    pub(super) entry_points: String,
}

impl Selection {
    pub(super) fn new(interpreter: Interpreter) -> Result<Self> {
        Ok(Self {
            tags: interpreter.tags()?,
            interpreter,
            wheels: Vec::new(),
            members: Vec::new(),
            unbuilt: BTreeSet::new(),
        })
    }

    /// Whether a marker holds. No marker always does.
    pub(super) fn holds(
        &self,
        project: &Project,
        marker: Option<&str>,
        extras: &[ExtraName],
    ) -> Result<bool> {
        let Some(marker) = marker else {
            return Ok(true);
        };
        // The parser panics on some other characters.
        if !marker.is_ascii() {
            return Err(project.fault(marker, "a marker is not valid: it must be ASCII"));
        }
        let tree = MarkerTree::from_str(marker).map_err(|cause| {
            project.fault(marker, format!("a marker is not valid: {}", cause.message))
        })?;
        Ok(tree.evaluate(&self.interpreter.markers, extras))
    }

    /// Takes the best of a package's wheels.
    pub(super) fn add_wheel(
        &mut self,
        project: &Project,
        (name, version): (&str, &str),
        index: Option<&str>,
        candidates: Vec<Candidate<'_>>,
    ) -> Result<()> {
        project.check_name(name)?;
        let label = format!("{name} {version}").trim_end().to_owned();
        let ranked = candidates
            .into_iter()
            .filter_map(|wheel| Some((self.rank(wheel.file_name)?, wheel)));
        let Some((_, best)) = ranked.max_by_key(|(rank, _)| *rank) else {
            self.unbuilt.insert(label);
            return Ok(());
        };
        let parse = |(name, hex): &(&str, &str)| Checksum::from_hex(Algorithm::named(name)?, hex);
        let checksum = best
            .hashes
            .iter()
            .filter_map(parse)
            .max_by_key(|checksum| checksum.algorithm);
        self.wheels.push(Wheel {
            checksum: checksum.ok_or_else(|| project.missing_hash(best.file_name, &label))?,
            label,
            location: best.location,
            index: index.map(str::to_owned),
        });
        Ok(())
    }

    /// How well `NAME-VERSION[-BUILD]-PYTHON-ABI-PLATFORM.whl` fits, and then its build number.
    fn rank(&self, file_name: &str) -> Option<(TagPriority, u64)> {
        fn parse<T: FromStr>(tags: &str) -> Vec<T> {
            tags.split('.').filter_map(|tag| tag.parse().ok()).collect()
        }
        let fields: Vec<&str> = file_name.strip_suffix(".whl")?.split('-').collect();
        let [_, _, build @ .., python, abi, platform] = &fields[..] else {
            return None;
        };
        let build = build.first().and_then(|text| {
            text.split(|c: char| !c.is_ascii_digit())
                .next()?
                .parse()
                .ok()
        });
        match self
            .tags
            .compatibility(&parse(python), &parse(abi), &parse(platform))
        {
            TagCompatibility::Compatible(priority) => Some((priority, build.unwrap_or(0))),
            TagCompatibility::Incompatible(_) => None,
        }
    }

    /// Adds the package in the directory `path`. No build backend runs, so its modules must be in
    /// that directory or in its `src`.
    pub(super) fn add_member(
        &mut self,
        project: &Project,
        (name, version): (&str, &str),
        path: &str,
    ) -> Result<()> {
        project.check_name(name)?;
        let version = if version.is_empty() { "0" } else { version };
        project.check_name(version)?;
        let mut directory = project.resolve(path)?;
        let manifest = read_project_file(&project.repo.join(&directory))?;
        if project.repo.join(&directory).join("src").is_dir() {
            directory.push("src");
        }
        self.members.push(Member {
            name: name.to_owned(),
            version: version.to_owned(),
            imports_from: project.seen_at.iter().chain(&directory).collect(),
            entry_points: manifest
                .get("project")
                .map(entry_points)
                .unwrap_or_default(),
        });
        Ok(())
    }
}

/// The `pyproject.toml` of `directory`, which is empty if there is none.
pub(super) fn read_project_file(directory: &Path) -> Result<Table> {
    let path = directory.join(PROJECT_FILE);
    let content = text::read_optional(&path)?.unwrap_or_default();
    parse_toml(&content).map_err(|error| error.about(path.display()))
}

fn entry_points(project: &Value) -> String {
    let mut groups = vec![
        ("console_scripts", project.get("scripts")),
        ("gui_scripts", project.get("gui-scripts")),
    ];
    let others = project
        .get("entry-points")
        .and_then(Value::as_table)
        .into_iter()
        .flatten();
    groups.extend(others.map(|(name, group)| (name.as_str(), Some(group))));
    let mut text = String::new();
    for (group, entries) in groups {
        let Some(Value::Table(entries)) = entries else {
            continue;
        };
        text += &format!("[{group}]\n");
        for (name, target) in entries {
            text += &format!("{name} = {}\n", target.as_str().unwrap_or_default());
        }
    }
    text
}

/// The last element of a URL or a path.
pub(super) fn file_name_of(location: &str) -> &str {
    let path = location.split(['#', '?']).next().unwrap_or_default();
    path.rsplit('/').next().unwrap_or_default()
}
