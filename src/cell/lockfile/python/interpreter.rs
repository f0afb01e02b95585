//! Finds the Python that a project runs on, which decides the markers and wheels that count.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;
use std::time::Duration;
use std::{env, fs};

use parking_lot::Mutex;
use pep508_rs::MarkerEnvironment;
use pep508_rs::pep440_rs::{Version, VersionSpecifiers};
use serde::Deserialize;
use uv_platform_tags::{Platform, Tags};

use crate::cell::lockfile::invocation::find_programs;
use crate::cell::lockfile::project::Project;
use crate::cell::source::Job;
use crate::error::{Error, Result};
use crate::sys::process::{self, Limits};
use crate::sys::{dirs, text};

pub(super) const VERSION_FILE: &str = ".python-version";
const MINOR_VERSIONS: std::ops::RangeInclusive<u8> = 8..=20;
const PROBE_TIMEOUT: Duration = Duration::from_secs(30);

/// The answers so far, by the program and the version that the project asked for. pyenv's program
/// is another interpreter in each project, and takes a tenth of a second to start.
type Answers = HashMap<(PathBuf, Option<String>), Interpreter>;
static ANSWERS: LazyLock<Mutex<Answers>> = LazyLock::new(Mutex::default);

/// What `probe.py` prints.
#[derive(Debug, Clone, Deserialize)]
pub(super) struct Interpreter {
    /// With no link in it, and so outside any virtual environment.
    pub(super) executable: PathBuf,
    /// Such as `lib/python3.12/site-packages`.
    pub(super) site_packages: String,
    pub(super) markers: MarkerEnvironment,
    platform: Platform,
    version: (u8, u8),
    implementation_version: (u8, u8),
    gil_disabled: bool,
}

impl Interpreter {
    /// The first that fits `UV_PYTHON` or `.python-version`, and the lockfile's `requires-python`.
    pub(super) fn find(
        project: &Project,
        required: Option<&VersionSpecifiers>,
        job: Job<'_>,
    ) -> Result<Self> {
        let chosen = env::var("UV_PYTHON").ok().filter(|value| !value.is_empty());
        let named = chosen.as_deref().filter(|value| value.starts_with('/'));
        let pin = match &chosen {
            Some(value) => version_in(value).filter(|_| named.is_none()),
            None => pinned_version(project)?,
        };
        let candidates: Box<dyn Iterator<Item = PathBuf>> = match named {
            Some(path) => Box::new([path.into(), Path::new(path).join("bin/python")].into_iter()),
            None => Box::new(candidates(job.skip)),
        };
        let mut rejected = Vec::new();
        for program in candidates {
            let Some(found) = Self::probe(&program, project, pin.as_ref(), job)? else {
                continue;
            };
            let version = &found.markers.python_full_version().version;
            let release = Version::new(version.release());
            let is_pinned = |pin: &String| format!("{release}.").starts_with(&format!("{pin}."));
            if pin.as_ref().is_none_or(is_pinned)
                && required.is_none_or(|range| range.contains(&release))
            {
                return Ok(found);
            }
            rejected.push(version.to_string());
        }
        rejected.sort();
        rejected.dedup();
        let wanted: Vec<String> = pin
            .into_iter()
            .chain(required.map(ToString::to_string))
            .collect();
        Err(Error::failure(format!(
            "{} needs Python {}, and the versions here are: {}",
            project.lockfile.display(),
            if wanted.is_empty() { "3".into() } else { wanted.join(" and ") },
            if rejected.is_empty() { "none".into() } else { rejected.join(", ") },
        ))
        .hint("install one, as with `uv python install`, and run `turnkey refresh`; or mount with UV_PYTHON set to its path"))
    }

    fn probe(
        program: &Path,
        project: &Project,
        pin: Option<&String>,
        job: Job<'_>,
    ) -> Result<Option<Self>> {
        let key = (program.to_owned(), pin.cloned());
        if let Some(known) = ANSWERS
            .lock()
            .get(&key)
            .filter(|known| known.executable.exists())
        {
            return Ok(Some(known.clone()));
        }
        let mut command = Command::new(program);
        // These flags keep the project's own files, and every `.pth` file, from being run.
        command.args(["-I", "-S", "-c", include_str!("probe.py")]);
        command
            .current_dir(project.directory())
            .stdin(Stdio::null());
        let limits = Limits {
            cancel: Some(job.cancel),
            ..Limits::idle(PROBE_TIMEOUT)
        };
        let output = process::output(&mut command, limits);
        job.proceed()?;
        let found: Option<Self> = output
            .ok()
            .and_then(|output| serde_json::from_slice(&output.stdout).ok());
        if let Some(found) = &found {
            ANSWERS.lock().insert(key, found.clone());
        }
        Ok(found)
    }

    /// The kinds of wheel that it can run.
    pub(super) fn tags(&self) -> Result<Tags> {
        let name = self.markers.implementation_name();
        let Self {
            platform,
            version,
            implementation_version,
            gil_disabled,
            ..
        } = self;
        Tags::from_env(
            platform,
            *version,
            name,
            *implementation_version,
            true,
            *gil_disabled,
            false,
        )
        .map_err(|cause| {
            Error::failure(format!(
                "cannot choose wheels for {}: {cause}",
                self.executable.display()
            ))
            .hint("mount with UV_PYTHON set to the path of CPython or PyPy")
        })
    }
}

/// `python3` on `PATH`, then each `python3.N` from the newest, then those that uv installed.
fn candidates(skip: &[PathBuf]) -> impl Iterator<Item = PathBuf> + '_ {
    let versioned = MINOR_VERSIONS.rev().map(|minor| format!("python3.{minor}"));
    let names = std::iter::once("python3".to_owned()).chain(versioned);
    let on_path = names.flat_map(|name| find_programs(&name, skip).collect::<Vec<_>>());
    let given = env::var_os("UV_PYTHON_INSTALL_DIR").map(PathBuf::from);
    let directory = given.or_else(|| Some(dirs::data_path().ok()?.with_file_name("uv/python")));
    let entries = directory
        .and_then(|path| fs::read_dir(path).ok())
        .into_iter()
        .flatten();
    let mut installed: Vec<PathBuf> = entries
        .flatten()
        .map(|entry| entry.path().join("bin/python3"))
        .collect();
    installed.sort();
    on_path.chain(installed.into_iter().rev())
}

/// Only a version is taken from the file, never a path: mounting runs nothing from a repository.
fn pinned_version(project: &Project) -> Result<Option<String>> {
    let directory = project.directory();
    for above in directory
        .ancestors()
        .take_while(|above| above.starts_with(&project.repo))
    {
        if let Some(content) = text::read_optional(&above.join(VERSION_FILE))? {
            let mut lines = content.lines().map(str::trim);
            return Ok(lines
                .find(|line| !line.is_empty() && !line.starts_with('#'))
                .and_then(version_in));
        }
    }
    Ok(None)
}

/// The `3.12` in `3.12`, `python3.12` or `cpython@3.12`.
fn version_in(request: &str) -> Option<String> {
    let from_digit =
        request.trim_start_matches(|c: char| c.is_ascii_alphabetic() || "@-".contains(c));
    let version = from_digit
        .split(|c: char| !c.is_ascii_digit() && c != '.')
        .next()?;
    version.starts_with('3').then(|| version.to_owned())
}
