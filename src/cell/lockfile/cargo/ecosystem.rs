//! Cargo's answers to [`Ecosystem`], and the plan of a `Cargo.lock`.

use std::path::Path;

use super::lock::{self, Crate, Origin};
use super::registry::Registries;
use super::{git, wrapper};
use crate::cell::lockfile::draft::CellDraft;
use crate::cell::lockfile::ecosystem::{Ecosystem, Package, Plan};
use crate::cell::lockfile::fetcher::Fetcher;
use crate::cell::lockfile::invocation::{Action, Invocation};
use crate::cell::lockfile::project::Project;
use crate::cell::lockfile::unpack;
use crate::cell::lockfile::writer::PackageWriter;
use crate::cell::source::Job;
use crate::cell::tree::Part;
use crate::error::{Error, Result};

pub(crate) struct Cargo;

impl Ecosystem for Cargo {
    fn name(&self) -> &'static str {
        "cargo"
    }

    fn file_names(&self) -> &'static [&'static str] {
        &["Cargo.lock"]
    }

    fn cell_name(&self) -> &'static str {
        "crates"
    }

    fn example(&self) -> &'static str {
        "cargo build"
    }

    fn lock_command(&self, _: &Path) -> &'static str {
        "cargo update --workspace"
    }

    fn plan<'a>(&self, project: &'a Project, _: Job<'_>) -> Result<Box<dyn Plan + 'a>> {
        let crates = lock::read(project)?;
        let package = |found: &Crate| {
            let Crate { name, version, .. } = found;
            let content = match &found.origin {
                Origin::Registry(checksum) => format!("crate {name} {version} {checksum}"),
                Origin::Git { commit } => format!("crate {name} {version} git {commit}"),
            };
            Package::new(format!("{name} {version}"), &content)
        };
        Ok(Box::new(Crates {
            packages: crates.iter().map(package).collect(),
            crates,
            registries: Registries::new(project.directory()),
        }))
    }

    fn program(&self) -> &'static str {
        "cargo"
    }

    fn directory_options(&self) -> &'static [&'static str] {
        &["--manifest-path", "-C"]
    }

    fn wrap(&self, invocation: &Invocation<'_>) -> Result<Action> {
        wrapper::wrap(invocation)
    }
}

struct Crates {
    crates: Vec<Crate>,
    packages: Vec<Package>,
    registries: Registries,
}

impl Plan for Crates {
    fn packages(&self) -> &[Package] {
        &self.packages
    }

    fn settings(&self) -> String {
        String::new()
    }

    fn fetch(&self, at: usize, fetcher: &Fetcher<'_>, writer: &mut PackageWriter) -> Result<()> {
        let wanted = &self.crates[at];
        let package_hash = match &wanted.origin {
            Origin::Git { commit } => {
                git::fetch(wanted, commit, fetcher, writer)?;
                None
            }
            Origin::Registry(checksum) => {
                let archive = self.registries.fetch(wanted, checksum, fetcher)?;
                let top = format!("{}-{}", wanted.name, wanted.version);
                unpack::tar(&archive, fetcher.job, |file| {
                    let path = inside(&file.path, &top)?;
                    if !git::is_vendored(path) {
                        return Ok(());
                    }
                    writer.add(path, file.executable, file.size, file.content)
                })?;
                Some(checksum.hex())
            }
        };
        // With no files listed, Cargo accepts edits and patches.
        let checksums = serde_json::json!({ "files": {}, "package": package_hash });
        writer.add_bytes(".cargo-checksum.json", checksums.to_string().as_bytes())
    }

    fn lay_out<'p>(&self, stored: &[&'p Part], layout: &mut CellDraft<'p>) -> Result<()> {
        for (found, part) in self.crates.iter().zip(stored) {
            layout.place(found.directory_name(), part, "");
        }
        Ok(())
    }
}

fn inside<'a>(path: &'a Path, top: &str) -> Result<&'a Path> {
    path.strip_prefix(top).map_err(|_| {
        Error::failure(format!("its file {} is not under {top}/", path.display()))
            .hint("Cargo refuses this crate too; use another version")
    })
}
