//! The graph itself, and the indexes that answer which step reads or writes a path.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use rustc_hash::FxHashMap;

use crate::config::{CellName, Output, Step};
use crate::error::{Error, Result, nearest};

/// A set of step names.
pub(crate) type Names = BTreeSet<String>;

/// A step's index in [`Graph::nodes`].
pub(crate) type StepId = usize;

/// Steps that have no cycle among them and no output in common.
#[derive(Default)]
pub(crate) struct Graph {
    /// Sorted by name.
    pub(crate) nodes: Vec<Node>,
    /// The step that declares each output.
    producers: FxHashMap<OsString, StepId>,
    /// The directories above outputs, each with the names in it that lead to an output, and whose.
    writable: FxHashMap<OsString, BTreeMap<OsString, Vec<StepId>>>,
    /// The steps that have an input pattern starting at each path.
    pub(super) bases: FxHashMap<OsString, Vec<StepId>>,
    /// The steps that have one starting below each directory. Most runs never ask.
    above_bases: OnceLock<FxHashMap<OsString, BTreeSet<StepId>>>,
}

pub(crate) struct Node {
    pub(crate) name: String,
    pub(crate) step: Step,
    /// The outputs of other steps that are among this one's inputs, and who produces them.
    pub(crate) uses: BTreeMap<PathBuf, StepId>,
    /// The steps that use an output of this one.
    pub(crate) users: BTreeSet<StepId>,
}

impl Node {
    /// The steps that must run directly before this one.
    pub(crate) fn needs(&self) -> BTreeSet<StepId> {
        self.uses.values().copied().collect()
    }
}

impl Graph {
    /// Adds a step with no edges yet. Steps must be added in the order of their names.
    pub(super) fn add_step(&mut self, name: &str, step: &Step) {
        let id = self.nodes.len();
        self.nodes.push(Node {
            name: name.to_owned(),
            step: step.clone(),
            uses: BTreeMap::new(),
            users: BTreeSet::new(),
        });
        for (base, _) in step.inputs.bases() {
            self.bases.entry(base.into()).or_default().push(id);
        }
    }

    /// Makes `path` an output of the step that was added last.
    pub(super) fn add_output(&mut self, path: &Path) {
        let id = self.nodes.len() - 1;
        self.producers.insert(path.into(), id);
        for (directory, child) in path.ancestors().skip(1).zip(path.iter().rev()) {
            let children = self.writable.entry(directory.into()).or_default();
            children.entry(child.to_owned()).or_default().push(id);
        }
    }

    pub(crate) fn names(&self) -> Names {
        self.names_of(0..self.nodes.len())
    }

    /// The named steps and all that must run before them. An unknown name is an error.
    pub(crate) fn upstream(&self, names: &Names) -> Result<Names> {
        let ids = names.iter().map(|name| self.id(name));
        Ok(self.names_of(self.before(ids.collect::<Result<_>>()?)))
    }

    /// The named steps and all that use their outputs, directly or not.
    pub(crate) fn downstream(&self, names: &Names) -> Names {
        self.names_of(closure(self.ids(names), |id| self.nodes[id].users.clone()))
    }

    /// What the named steps write.
    pub(crate) fn outputs(&self, names: &Names) -> Vec<&Output> {
        let steps = self.ids(names).into_iter().map(|id| &self.nodes[id].step);
        steps.flat_map(|step| &step.outputs).collect()
    }

    /// The cells that must be built to run the named steps and those before them.
    pub(crate) fn cells(&self, names: &Names) -> BTreeSet<CellName> {
        let ids = self.before(self.ids(names)).into_iter();
        ids.flat_map(|id| self.nodes[id].step.cells.clone())
            .collect()
    }

    pub(crate) fn id(&self, name: &str) -> Result<StepId> {
        let found = self.nodes.binary_search_by(|n| n.name.as_str().cmp(name));
        found.map_err(|_| {
            let hint = match nearest(name, self.nodes.iter().map(|node| &*node.name)) {
                Some(near) => format!("did you mean `{near}`?"),
                None => format!("add a [steps.{name}] table to turnkey.toml"),
            };
            Error::usage(format!("there is no step `{name}`")).hint(hint)
        })
    }

    pub(crate) fn ids(&self, names: &Names) -> BTreeSet<StepId> {
        names.iter().filter_map(|name| self.id(name).ok()).collect()
    }

    pub(crate) fn names_of(&self, ids: impl IntoIterator<Item = StepId>) -> Names {
        let ids = ids.into_iter();
        ids.map(|id| self.nodes[id].name.clone()).collect()
    }

    /// These steps and all that must run before them.
    pub(crate) fn before(&self, ids: BTreeSet<StepId>) -> BTreeSet<StepId> {
        closure(ids, |id| self.nodes[id].needs())
    }

    /// The step that declares exactly `path` as an output.
    pub(crate) fn producer(&self, path: &Path) -> Option<StepId> {
        self.producers.get(path.as_os_str()).copied()
    }

    /// The output that `path` is or lies in, and its step.
    pub(crate) fn owner<'a>(&self, path: &'a Path) -> Option<(&'a Path, StepId)> {
        let mut above = path.ancestors();
        above.find_map(|output| Some((output, self.producer(output)?)))
    }

    /// If `directory` is above an output: its entries that lead to one, and the steps behind each.
    pub(crate) fn entries_toward_outputs(
        &self,
        directory: &Path,
    ) -> Option<&BTreeMap<OsString, Vec<StepId>>> {
        self.writable.get(directory.as_os_str())
    }

    /// The steps whose input patterns cover `path`.
    pub(crate) fn readers(&self, path: &Path) -> impl Iterator<Item = StepId> {
        let based = path
            .ancestors()
            .filter_map(|p| self.bases.get(p.as_os_str()));
        let candidates = based.flatten().copied();
        candidates.filter(move |&id| self.nodes[id].step.inputs.contains(path))
    }

    /// The steps with a glob that starts above `directory` and matches deeper than it.
    pub(crate) fn reaching_into(&self, directory: &Path) -> impl Iterator<Item = StepId> {
        let above = directory.ancestors().skip(1);
        let candidates = above.filter_map(|base| self.bases.get(base.as_os_str()));
        candidates.flatten().copied().filter(move |&id| {
            let inputs = &self.nodes[id].step.inputs;
            let reaches = |(base, depth): (PathBuf, Option<usize>)| {
                let below = directory.strip_prefix(base);
                below.is_ok_and(|below| depth.is_none_or(|depth| depth > below.iter().count()))
            };
            inputs.verdict(directory).is_none() && inputs.bases().any(reaches)
        })
    }

    /// The steps that name an input somewhere below `directory`.
    pub(crate) fn readers_below(&self, directory: &Path) -> impl Iterator<Item = StepId> {
        let index = self.above_bases.get_or_init(|| {
            let mut index = FxHashMap::<OsString, BTreeSet<StepId>>::default();
            for (base, ids) in &self.bases {
                for above in Path::new(base).ancestors().skip(1) {
                    index.entry(above.into()).or_default().extend(ids);
                }
            }
            index
        });
        index
            .get(directory.as_os_str())
            .into_iter()
            .flatten()
            .copied()
    }
}

/// `reached`, and every step that `next` leads to from there.
fn closure(
    mut reached: BTreeSet<StepId>,
    next: impl Fn(StepId) -> BTreeSet<StepId>,
) -> BTreeSet<StepId> {
    let mut pending: Vec<StepId> = reached.iter().copied().collect();
    while let Some(id) = pending.pop() {
        pending.extend(next(id).into_iter().filter(|&id| reached.insert(id)));
    }
    reached
}
