//! What is being served, and how the next generation is put together and made to last.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::build::Built;
use super::target::Target;
use crate::cell::history::{Generated, Generation, History, Log, Workdir};
use crate::cell::tree::{Links, Stamp, Tree};
use crate::config::{CellName, Config, Source};
use crate::error::{Context, Error, Result};
use crate::sys::versioned::{self, Unusable};
use crate::view::Placement;
use crate::view::backend::{Backend, Composition};
use crate::view::layout::{self, Plan, Project};

#[derive(Clone)]
pub(super) struct Deployed {
    placement: Placement,
    pub(super) history: History,
    pub(super) log: Log,
    pub(super) cells: BTreeMap<CellName, Built>,
    pub(super) composition: Composition,
    /// The repository's files that the layout depends on.
    pub(super) layout_inputs: BTreeSet<PathBuf>,
    /// Why the generated files are out of date.
    pub(super) layout_error: Option<String>,
    /// Where new generated files lie, until the log names them.
    layout_workdir: Option<Arc<Workdir>>,
}

/// What a switch does to the list of generations.
pub(super) enum LogChange {
    /// Only the layout changes.
    Stay,
    Advance {
        changed: Vec<CellName>,
        keep: usize,
    },
    /// A kept generation becomes the current one, with new indexes. If this is a rollback, it
    /// stands for as long as the watched files have the digest `files`.
    Return {
        number: u64,
        files: Option<String>,
    },
}

impl Deployed {
    /// The last generation, less whatever of it is damaged or gone.
    pub(super) fn load(placement: Placement, history: History) -> Result<Self> {
        fn usable<T>(result: Result<T, Unusable>) -> Result<Option<T>> {
            match result {
                Err(Unusable::Damaged(error)) => {
                    tracing::warn!(
                        "{}",
                        error.hint("nothing to do; what it held is built again")
                    );
                    Ok(None)
                }
                Err(other) => Err(other.into()),
                Ok(value) => Ok(Some(value)),
            }
        }
        let mut log = usable(history.read())?.unwrap_or_default();
        let open = |index: &str| Ok::<_, Error>(usable(open_whole(&history, index))?.map(Arc::new));
        let mut cells = BTreeMap::new();
        let records = log
            .find(log.current)
            .map(|current| current.cells.clone())
            .unwrap_or_default();
        for (name, record) in records {
            let Some(tree) = open(&record.index)? else {
                log.rollback = None;
                continue;
            };
            let built = Built {
                record,
                tree,
                workdir: None,
            };
            cells.insert(name, built);
        }
        let generated = log
            .generated
            .as_ref()
            .map(|generated| open(&generated.index))
            .transpose()?
            .flatten();
        log.generated.take_if(|_| generated.is_none());
        Ok(Self {
            placement,
            history,
            log,
            cells,
            composition: Composition {
                generated,
                ..Composition::default()
            },
            layout_inputs: BTreeSet::new(),
            layout_error: None,
            layout_workdir: None,
        })
    }

    pub(super) fn recipes(&self) -> impl Iterator<Item = (Target, String)> {
        self.cells
            .iter()
            .map(|(name, built)| (Target::Cell(name.clone()), built.record.recipe.clone()))
    }

    /// The cells that came from the flake's list. Until Nix is asked, they are taken to exist.
    pub(super) fn discovered(&self) -> BTreeSet<CellName> {
        let cells = self.cells.iter();
        let discovered = cells.filter(|(_, built)| built.record.declared == Source::Discovered);
        discovered.map(|(name, _)| name.clone()).collect()
    }

    /// Takes the cells of a kept generation, as successors of those that are served.
    pub(super) fn restore(&mut self, generation: &Generation) -> Result<()> {
        let mut cells = BTreeMap::new();
        for (name, record) in &generation.cells {
            let (mut record, served) = (record.clone(), self.cells.get(name));
            if let Some(same) = served.filter(|served| served.record.recipe == record.recipe) {
                cells.insert(name.clone(), same.clone());
                continue;
            }
            History::verify(&record)?;
            let workdir = self
                .history
                .workdir_of(&record.index, Stamp(self.log.stamp))?;
            let gone = |error| Error::from(error).hint("roll back to another generation");
            let old = open_whole(&self.history, &record.index).map_err(gone)?;
            let tree = old.rebase(served.map(|served| &*served.tree), &workdir.index_path())?;
            record.index = workdir.index();
            cells.insert(
                name.clone(),
                Built {
                    record,
                    tree: Arc::new(tree),
                    workdir: Some(Arc::new(workdir)),
                },
            );
        }
        self.cells = cells;
        Ok(())
    }

    /// Gives `paths` of a cell new inode numbers and mtimes. Says whether the cell is served.
    pub(super) fn renew(&mut self, name: &CellName, paths: &[PathBuf]) -> Result<bool> {
        let Some(built) = self.cells.get_mut(name) else {
            return Ok(false);
        };
        let workdir = self
            .history
            .workdir_of(&built.record.index, Stamp(self.log.stamp))?;
        built.tree = Arc::new(built.tree.renew(paths, &workdir.index_path())?);
        built.record.index = workdir.index();
        built.workdir = Some(Arc::new(workdir));
        Ok(true)
    }

    /// Brings the composition into line with `cells`. The mount also has the cells in `unbuilt`.
    pub(super) fn compose(&mut self, repo: &Path, config: &Config, unbuilt: &[CellName]) {
        let laid_out = self.lay_out(repo, config, unbuilt);
        self.layout_error = laid_out.err().map(|error| error.to_string());
        let trees = self
            .cells
            .iter()
            .map(|(name, built)| (name.clone(), Arc::clone(&built.tree)));
        self.composition.cells = trees.collect();
    }

    fn lay_out(&mut self, repo: &Path, config: &Config, unbuilt: &[CellName]) -> Result<()> {
        let mut plan = self.plan(repo, config, unbuilt)?;
        if !plan.need_build_file.is_empty() {
            for name in &plan.need_build_file {
                self.add_build_file(name)?;
            }
            plan = self.plan(repo, config, unbuilt)?;
        }
        let outputs = self.outputs(&plan.outputs)?;
        self.generate(&plan.files)?;
        self.composition.outputs = outputs;
        self.composition.exclude = plan.exclude;
        self.composition.checkout_files = plan.checkout_files;
        self.composition.guards = plan.guards;
        Ok(())
    }

    fn plan(&mut self, repo: &Path, config: &Config, unbuilt: &[CellName]) -> Result<Plan> {
        let mut cells: BTreeMap<_, _> = unbuilt.iter().map(|name| (name.clone(), None)).collect();
        for (name, built) in &self.cells {
            cells.insert(name.clone(), Some(&*built.tree));
        }
        let project = Project {
            repo,
            config,
            placement: &self.placement,
            cells,
        };
        self.layout_inputs.clear();
        layout::plan(project, &mut self.layout_inputs)
    }

    /// Adds the layout's default build file to a cell's index. The cell's content is not copied.
    fn add_build_file(&mut self, name: &CellName) -> Result<()> {
        let Some(built) = self.cells.get_mut(name) else {
            return Ok(());
        };
        let workdir = if let Some(new) = &built.workdir {
            Arc::clone(new)
        } else {
            let stamp = Stamp(self.log.stamp);
            Arc::new(self.history.workdir_of(&built.record.index, stamp)?)
        };
        let (file_name, text) = layout::DEFAULT_BUILD_FILE;
        let file = workdir.path().join(file_name);
        versioned::write_atomically(&file, text.as_bytes())?;
        let shown = self.composition.cells.get(name).map(Arc::as_ref);
        let index = workdir.index_path();
        built.tree = Arc::new(built.tree.with_root_file(&file, shown, &index)?);
        built.record.index = workdir.index();
        built.workdir = Some(workdir);
        Ok(())
    }

    /// Makes `files` the composition's generated tree, unless that is what it holds already.
    fn generate(&mut self, files: &BTreeMap<PathBuf, Vec<u8>>) -> Result<()> {
        if files.is_empty() {
            self.log.generated = None;
            self.composition.generated = None;
            return Ok(());
        }
        let mut hasher = blake3::Hasher::new();
        for (path, content) in files {
            hasher.update(path.as_os_str().as_encoded_bytes());
            hasher.update(blake3::hash(content).as_bytes());
        }
        let recipe = hasher.finalize().to_hex().to_string();
        let old = self.log.generated.as_ref();
        if old.is_some_and(|old| old.recipe == recipe) {
            return Ok(());
        }
        let workdir = self.history.workdir()?;
        let root = workdir.path().join("files");
        for (path, content) in files {
            let path = root.join(path);
            let written = std::fs::create_dir_all(path.with_file_name(""))
                .and_then(|()| std::fs::write(&path, content));
            written.context(|| format!("cannot write {}", path.display()))?;
        }
        let previous = self.composition.generated.as_deref();
        let tree = Tree::build(&root, Links::Keep, previous, &workdir.index_path())?;
        self.composition.generated = Some(Arc::new(tree));
        self.log.generated = Some(Generated {
            index: workdir.index(),
            recipe,
        });
        self.layout_workdir = Some(Arc::new(workdir));
        Ok(())
    }

    pub(super) fn outputs<'a>(
        &self,
        names: impl IntoIterator<Item = &'a String>,
    ) -> Result<BTreeMap<String, PathBuf>> {
        names
            .into_iter()
            .map(|name| Ok((name.clone(), self.history.output(name)?)))
            .collect()
    }

    /// Whether it shows anything besides cells that `other` does not.
    pub(super) fn layout_differs(&self, other: &Self) -> bool {
        let (own, others) = (&self.composition, &other.composition);
        self.log.generated != other.log.generated
            || own.outputs != others.outputs
            || own.exclude != others.exclude
            || own.checkout_files != others.checkout_files
    }

    /// Stamps what is new, writes the log, and only then has `backend` show it: whatever a reader
    /// has seen, a restart serves too.
    pub(super) fn commit(
        &mut self,
        log_change: LogChange,
        backend: Option<&dyn Backend>,
    ) -> Result<()> {
        let stamp = Stamp::after(Stamp(self.log.stamp));
        let trees = self
            .composition
            .cells
            .values()
            .chain(&self.composition.generated);
        trees
            .filter(|tree| tree.sealed() == Stamp(0))
            .try_for_each(|tree| tree.seal(stamp))?;
        let cells: BTreeMap<_, _> = self
            .cells
            .iter()
            .map(|(name, built)| (name.clone(), built.record.clone()))
            .collect();
        let mut before = Log::default();
        let log = self.history.edit(&self.log, |log| {
            before.clone_from(log);
            log.stamp = stamp.0;
            log.generated.clone_from(&self.log.generated);
            match log_change {
                LogChange::Stay => log.rollback.clone_from(&self.log.rollback),
                LogChange::Advance { changed, keep } => {
                    log.highest += 1;
                    (log.current, log.rollback) = (log.highest, None);
                    let created = stamp.0 / 1_000_000_000;
                    log.generations.push(Generation {
                        number: log.current,
                        previous: before.current,
                        created,
                        changed,
                        cells,
                    });
                    log.prune(keep);
                }
                LogChange::Return { number, files } => {
                    // `gc` may have removed it just now.
                    log.generations.retain(|kept| kept.number != number);
                    let restored = self.log.find(number).map(|old| Generation {
                        cells,
                        ..old.clone()
                    });
                    log.generations.extend(restored);
                    log.generations.sort_by_key(|kept| kept.number);
                    (log.current, log.rollback) = (number, files);
                }
            }
        })?;
        if let Err(error) = backend.map_or(Ok(()), |backend| backend.switch(&self.composition)) {
            self.history.edit(&log, |log| *log = before)?;
            return Err(error);
        }
        self.log = log;
        let workdirs = self
            .cells
            .values_mut()
            .map(|built| &mut built.workdir)
            .chain([&mut self.layout_workdir]);
        for workdir in workdirs.filter_map(Option::take) {
            workdir.keep();
        }
        Ok(())
    }
}

/// Opens an index whose content is still there.
fn open_whole(history: &History, index: &str) -> Result<Tree, Unusable> {
    let tree = history.tree(index)?;
    let root = tree.real_path(Path::new("")).unwrap_or_default();
    if !root.exists() {
        return Err(Unusable::Damaged(Error::failure(format!(
            "{} is gone",
            root.display()
        ))));
    }
    // The machine stopped before the stamp reached the disk.
    if tree.sealed() == Stamp(0) {
        tree.seal(Stamp::after(Stamp(0)))
            .map_err(Unusable::Damaged)?;
    }
    Ok(tree)
}
