//! Makes one cell's tree, and holds what keeps it from being collected.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::job::{Job, blocking};
use super::watch::digest_of;
use crate::cell::history::{History, Record, Workdir};
use crate::cell::source::{Materialized, Request, Sources};
use crate::cell::store::Store;
use crate::cell::tree::{Kind, Links, StoreDir, Tree};
use crate::config::Cell;
use crate::config::CellName;
use crate::error::{Context, Result};
use crate::nix::Derivation;

/// A cell's content, served or ready to be.
#[derive(Clone)]
pub(super) struct Built {
    pub(super) record: Record,
    pub(super) tree: Arc<Tree>,
    /// Until the log names it.
    pub(super) workdir: Option<Arc<Workdir>>,
}

/// A cell as it is now defined.
#[derive(Clone)]
pub(super) struct Order {
    pub(super) name: CellName,
    pub(super) cell: Cell,
    pub(super) derivation: Option<Derivation>,
    /// Whether it goes through the embedded store.
    pub(super) stored: bool,
    pub(super) sources: Arc<Sources>,
}

impl Order {
    /// `materialized` is the cell in the embedded store, if it goes there.
    pub(super) fn recipe(&self, materialized: Option<&Materialized>) -> String {
        let derivation = self.derivation.as_ref().map(Derivation::target);
        digest_of(&(
            derivation,
            self.cell.symlinks,
            materialized.map(|found| &found.provenance),
        ))
    }

    /// The recipe of a cell that goes through the embedded store, if it is there already.
    pub(super) async fn look_up(self, job: Job) -> Result<Option<String>> {
        let output = match &self.derivation {
            Some(derivation) => Some(locate(&job, derivation.out_path.clone().into()).await?),
            None => None,
        };
        blocking(move || {
            let found =
                job.for_source(|job| self.sources.lookup(self.request(output.as_ref()), job))?;
            Ok(found.map(|found| self.recipe(Some(&found))))
        })
        .await
    }

    pub(super) async fn build(
        self,
        job: Job,
        history: History,
        previous: Option<Arc<Tree>>,
    ) -> Result<Built> {
        let workdir = blocking(move || history.workdir()).await?;
        let output = match &self.derivation {
            Some(derivation) => {
                Some(locate(&job, job.nix.realise(derivation, workdir.path()).await?).await?)
            }
            None => None,
        };
        blocking(move || self.index(&job, workdir, output.as_ref(), previous.as_deref())).await
    }

    fn index(
        &self,
        job: &Job,
        workdir: Workdir,
        output: Option<&(PathBuf, StoreDir)>,
        previous: Option<&Tree>,
    ) -> Result<Built> {
        let (store_path, root, links, materialized) = match output.filter(|_| !self.stored) {
            Some((path, store)) => (
                path.clone(),
                store.on_disk(path),
                Links::IntoStore(store),
                None,
            ),
            None => {
                let made =
                    job.for_source(|job| self.sources.materialize(self.request(output), job))?;
                Store::open()?.pin(&made.provenance.identity, &workdir.path().join("store"))?;
                made.warnings.iter().for_each(|warning| job.warn(warning));
                (
                    made.root.clone(),
                    made.root.clone(),
                    Links::Keep,
                    Some(made),
                )
            }
        };
        let tree = if self.name.is_toolchain() {
            let links = output.map_or(Links::Keep, |(_, store)| Links::IntoStore(store));
            Tree::build(
                &link_programs(&root, links, workdir.path())?,
                Links::Keep,
                previous,
                &workdir.index_path(),
            )?
        } else if let Some(made) = &materialized {
            made.index(previous, &workdir.index_path())?
        } else {
            let links = if self.cell.symlinks.is_some() {
                Links::Keep
            } else {
                links
            };
            Tree::build_until(&root, links, previous, &workdir.index_path(), &job.cancel)?
        };
        let record = Record {
            index: workdir.index(),
            recipe: self.recipe(materialized.as_ref()),
            store_path: store_path.display().to_string(),
            declared: self.cell.source.clone(),
            derivation: self
                .derivation
                .as_ref()
                .and_then(|derivation| derivation.path.clone()),
            output: output.map(|(path, _)| path.display().to_string()),
            warnings: materialized
                .iter()
                .flat_map(|made| made.warnings.clone())
                .collect(),
            source: materialized.map(|made| made.provenance),
        };
        Ok(Built {
            record,
            tree: Arc::new(tree),
            workdir: Some(Arc::new(workdir)),
        })
    }

    fn request<'a>(&'a self, output: Option<&'a (PathBuf, StoreDir)>) -> Request<'a> {
        Request {
            name: &self.name,
            cell: &self.cell,
            output: output.map(|(path, store)| (path.as_path(), store)),
        }
    }
}

async fn locate(job: &Job, output: PathBuf) -> Result<(PathBuf, StoreDir)> {
    job.nix
        .store_dir(&output)
        .await
        .map(|store| (output, store))
}

/// Makes a directory of links to where the programs of `profile` really are. So a program that
/// two profiles share is no change, and it is found even if the store is not where its links say.
fn link_programs(profile: &Path, links: Links<'_>, workdir: &Path) -> Result<PathBuf> {
    let (directory, scratch) = (workdir.join("bin"), workdir.join("programs"));
    let cannot = || format!("cannot write to {}", directory.display());
    fs::create_dir(&directory).context(cannot)?;
    let bin = profile.join("bin");
    if profile.is_dir() && bin.symlink_metadata().is_err() {
        return Ok(directory);
    }
    let programs = Tree::build(
        if profile.is_file() { profile } else { &bin },
        links,
        None,
        &scratch,
    )?;
    for program in programs
        .root()
        .children()
        .filter(|entry| entry.kind() != Kind::Directory)
    {
        let real = programs
            .real_path(program.name().as_ref())
            .unwrap_or_default();
        std::os::unix::fs::symlink(real, directory.join(program.name())).context(cannot)?;
    }
    fs::remove_file(&scratch).context(cannot)?;
    Ok(directory)
}
