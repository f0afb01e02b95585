//! Fetches the selected wheels, and lays them out.

use std::fs;
use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use super::indexes::{Indexes, in_pip_cache};
use super::selection::{Location, Selection, Wheel};
use super::venv::{self, LAUNCHER, VENV};
use crate::cell::lockfile::draft::CellDraft;
use crate::cell::lockfile::ecosystem::{Package, Plan};
use crate::cell::lockfile::fetcher::Fetcher;
use crate::cell::lockfile::project::Project;
use crate::cell::lockfile::unpack::{self, Member};
use crate::cell::lockfile::writer::PackageWriter;
use crate::cell::source::Job;
use crate::cell::tree::Part;
use crate::error::{Context, Result};

pub(super) struct Wheels<'a> {
    project: &'a Project,
    selection: Selection,
    packages: Vec<Package>,
    indexes: OnceLock<Indexes>,
}

impl<'a> Wheels<'a> {
    pub(super) fn new(project: &'a Project, selection: Selection) -> Self {
        let package =
            |wheel: &Wheel| Package::new(wheel.label.clone(), &format!("wheel {}", wheel.checksum));
        Self {
            project,
            packages: selection.wheels.iter().map(package).collect(),
            selection,
            indexes: OnceLock::new(),
        }
    }
}

impl Plan for Wheels<'_> {
    fn packages(&self) -> &[Package] {
        &self.packages
    }

    fn settings(&self) -> String {
        let Selection {
            interpreter,
            members,
            unbuilt,
            ..
        } = &self.selection;
        let version = interpreter.markers.python_full_version();
        format!(
            "{} {} {version} {members:?} {unbuilt:?}",
            self.project.repo.display(),
            interpreter.executable.display()
        )
    }

    fn fetch(&self, at: usize, fetcher: &Fetcher<'_>, writer: &mut PackageWriter) -> Result<()> {
        let Wheel {
            location,
            checksum,
            index,
            ..
        } = &self.selection.wheels[at];
        let archive = match location {
            Location::Path(path) => fetcher.local(path, checksum)?,
            Location::Url(url) => {
                if let Some(file) = fetcher.cached(in_pip_cache(url), checksum) {
                    file
                } else {
                    let indexes = self
                        .indexes
                        .get_or_init(|| Indexes::load(&self.project.directory()));
                    fetcher.download(url, indexes.authorization(url, index.as_deref()), checksum)?
                }
            }
        };
        unpack_wheel(&archive, fetcher.job, writer)
    }

    fn lay_out<'p>(&self, stored: &[&'p Part], layout: &mut CellDraft<'p>) -> Result<()> {
        for part in stored {
            layout.place("", part, "");
            for name in part.list(Path::new("")) {
                if name.as_encoded_bytes().ends_with(b".dist-info") {
                    let listed = fs::read(part.root().join(name).join("entry_points.txt"));
                    venv::add_scripts(
                        &String::from_utf8_lossy(&listed.unwrap_or_default()),
                        layout,
                    )?;
                }
            }
        }
        venv::add(&self.selection, &self.project.repo, layout)?;
        let what = "have no wheel for this machine, and are not in the cell";
        layout.warn_of_builds(&self.selection.unbuilt, what, "build them");
        Ok(())
    }
}

fn unpack_wheel(archive: &fs::File, job: Job<'_>, writer: &mut PackageWriter) -> Result<()> {
    let scripts = Path::new(VENV).join("bin");
    unpack::zip(archive, job, |file| {
        let path = destination(&file.path);
        if path.parent() == Some(&scripts) {
            return add_script(&path, file, writer);
        }
        writer.add(&path, file.executable, file.size, file.content)
    })
}

/// A wheel's `NAME.data` directory has a subdirectory for each other place that files go to.
fn destination(path: &Path) -> PathBuf {
    let mut names = path.iter();
    let top = names
        .next()
        .and_then(|top| top.to_str()?.strip_suffix(".data"));
    let (Some(top), Some(scheme)) = (top, names.next().and_then(|scheme| scheme.to_str())) else {
        return path.to_owned();
    };
    let venv = Path::new(VENV);
    let base = match scheme {
        "purelib" | "platlib" => PathBuf::new(),
        "scripts" => venv.join("bin"),
        "headers" => venv
            .join("include")
            .join(top.split('-').next().unwrap_or(top)),
        "data" => venv.to_owned(),
        _ => return path.to_owned(),
    };
    base.iter().chain(names).collect()
}

/// A first line of `#!python` stands for the environment's interpreter.
fn add_script(path: &Path, file: Member<'_>, writer: &mut PackageWriter) -> Result<()> {
    let mut content = BufReader::new(file.content);
    let mut first = Vec::new();
    let read = (&mut content).take(1024).read_until(b'\n', &mut first);
    let rest = file
        .size
        .saturating_sub(read.context(|| format!("cannot unpack {}", path.display()))? as u64);
    if first.starts_with(b"#!python") {
        first = LAUNCHER.into();
    }
    writer.add(path, true, first.len() as u64 + rest, first.chain(content))
}
