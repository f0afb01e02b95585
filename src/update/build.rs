//! Makes one cell's tree, and holds what keeps it from being collected.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};

use tokio::sync::{Semaphore, oneshot};

use super::digest::digest_of;
use super::job::{Job, blocking};
use crate::cell::history::{BuildRecord, History, Workdir};
use crate::cell::source::{Materialized, Request, Sources};
use crate::cell::store::Store;
use crate::cell::tree::{Kind, Links, StoreDir, Tree};
use crate::config::{Cell, CellName};
use crate::error::{Context, Error, Result};
use crate::nix::{self, Derivation};

/// A cell's content, served or ready to be.
#[derive(Clone)]
pub(super) struct Built {
    pub(super) record: BuildRecord,
    pub(super) tree: Arc<Tree>,
    /// Until the log names it.
    pub(super) workdir: Option<Arc<Workdir>>,
}

/// All that it takes to build a cell as it is now defined.
#[derive(Clone)]
pub(super) struct CellBuild {
    pub(super) name: CellName,
    pub(super) cell: Cell,
    pub(super) derivation: Option<Derivation>,
    /// Whether it goes through the embedded store.
    pub(super) is_stored: bool,
    pub(super) sources: Arc<Sources>,
}

/// A store path as Nix spells it, and where that store is.
type NixOutput = (PathBuf, StoreDir);

impl CellBuild {
    /// `materialized` is the cell in the embedded store, if it goes there.
    pub(super) fn recipe(&self, materialized: Option<&Materialized>) -> String {
        let derivation = self.derivation.as_ref().map(Derivation::target);
        let provenance = materialized.map(|found| &found.provenance);
        digest_of(&(derivation, self.cell.symlinks, provenance))
    }

    /// The recipe of a cell that goes through the embedded store, if it is there already. It blocks.
    pub(super) fn look_up(&self, job: &Job) -> Result<Option<String>> {
        let derivation = self.derivation.as_ref();
        let output = derivation.map(|it| (PathBuf::from(&it.out_path), store_of(it)));
        let found =
            job.for_source(|job| self.sources.lookup(self.request(output.as_ref()), job))?;
        Ok(found.map(|found| self.recipe(Some(&found))))
    }

    /// `nix_run` takes the derivation, if there is one. The rest of the work needs a permit.
    pub(super) async fn run(
        self,
        job: Job,
        history: History,
        nix_run: Option<mpsc::Sender<nix::build::Request>>,
        permits: &Semaphore,
        previous: Option<Arc<Tree>>,
    ) -> Result<Built> {
        let mut permit = permits.acquire().await;
        let workdir = blocking(move || history.workdir()).await?;
        let mut output = None;
        if let (Some(derivation), Some(nix_run)) = (&self.derivation, nix_run) {
            drop(permit);
            let (reply, realised) = oneshot::channel();
            // If the run is gone, the reply is dropped with the request. If the reply is not awaited
            // any more, the build was cancelled.
            let _ = nix_run.send(nix::build::Request {
                derivation: derivation.clone(),
                roots: workdir.path().to_owned(),
                listener: Arc::clone(&job.listener),
                cancel: Arc::clone(&job.cancel),
                reply: Box::new(move |result| {
                    let _ = reply.send(result);
                }),
            });
            // The run starts when every sender has been dropped.
            drop(nix_run);
            let lost = |_| Error::failure("the thread that runs Nix has ended");
            output = Some((realised.await.map_err(lost)??, store_of(derivation)));
            permit = permits.acquire().await;
        }
        let index = move || self.index(&job, workdir, output.as_ref(), previous.as_deref());
        let built = blocking(index).await;
        drop(permit);
        built
    }

    fn index(
        &self,
        job: &Job,
        workdir: Workdir,
        output: Option<&NixOutput>,
        previous: Option<&Tree>,
    ) -> Result<Built> {
        let (store_path, root, materialized) = if let Some((path, store)) = output
            && !self.is_stored
        {
            (path.clone(), store.on_disk(path), None)
        } else {
            let made = job.for_source(|job| self.sources.materialize(self.request(output), job))?;
            Store::open()?.pin(&made.provenance.identity, &workdir.path().join("store"))?;
            (made.root.clone(), made.root.clone(), Some(made))
        };
        let warnings = materialized
            .as_ref()
            .map(|made| made.warnings.clone())
            .unwrap_or_default();
        for warning in &warnings {
            job.log(&format!("warning: {warning}"));
        }
        let index = workdir.index_path();
        let into_store = output.map_or(Links::Keep, |(_, store)| Links::IntoStore(store));
        let tree = if self.name.is_toolchain() {
            let programs = link_programs(&root, into_store, workdir.path())?;
            Tree::build(&programs, Links::Keep, previous, &index)?
        } else if let Some(made) = &materialized {
            made.index(previous, &index)?
        } else {
            let links = self.cell.symlinks.map_or(into_store, |_| Links::Keep);
            Tree::build_until(&root, links, previous, &index, &job.cancel)?
        };
        let record = BuildRecord {
            index: workdir.index(),
            recipe: self.recipe(materialized.as_ref()),
            store_path: store_path.display().to_string(),
            declared: self.cell.source.clone(),
            derivation: self.derivation.as_ref().and_then(|it| it.path.clone()),
            output: output.map(|(path, _)| path.display().to_string()),
            warnings,
            source: materialized.map(|made| made.provenance),
        };
        Ok(Built {
            record,
            tree: Arc::new(tree),
            workdir: Some(Arc::new(workdir)),
        })
    }

    fn request<'a>(&'a self, output: Option<&'a NixOutput>) -> Request<'a> {
        Request {
            name: &self.name,
            cell: &self.cell,
            output: output.map(|(path, store)| (path.as_path(), store)),
        }
    }
}

fn store_of(derivation: &Derivation) -> StoreDir {
    StoreDir {
        logical: derivation.store.logical.clone(),
        physical: derivation.store.physical.clone(),
    }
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
