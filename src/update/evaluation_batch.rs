//! The targets that one evaluation answers together.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::catalog::cell_of;
use super::job::Job;
use super::target::Target;
use crate::cell::history::{BuildRecord, History};
use crate::config::{Cell, CellName, Source};
use crate::error::Result;
use crate::nix::evaluate::{self, Answer, Installable, Item, Key, Question, Session};
use crate::nix::fileset;
use crate::nix::observe::Exclusions;

/// Nix files are evaluated by at most this many runs. Files in different runs share no observations.
const MAX_FILE_RUNS: usize = 8;

/// What the members of a batch must have in common.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct BatchKey {
    /// The flake's location, or `None` for Nix files.
    pub(super) flake: Option<String>,
    pub(super) impure: bool,
    /// The cell's own `watch` list.
    pub(super) watch: Option<Vec<String>>,
    /// Which of the runs for Nix files this is.
    pub(super) part: usize,
}

impl BatchKey {
    pub(super) fn of_discovered() -> Self {
        Self {
            flake: Some(".".to_owned()),
            ..Self::default()
        }
    }

    /// The batch of a Nix cell, and what Nix is asked about it. `files` numbers the Nix files that
    /// have been seen so far.
    pub(super) fn of(
        name: &CellName,
        cell: &Cell,
        files: &mut BTreeMap<String, usize>,
    ) -> Result<(Self, Question)> {
        let mut key = Self {
            impure: cell.impure,
            watch: cell.watch.as_ref().map(|it| it.texts().collect()),
            ..Self::of_discovered()
        };
        let question = match &cell.source {
            Source::Flake { installable } => {
                let Installable {
                    location,
                    path,
                    output,
                } = Installable::parse(installable)?;
                key.flake = Some(location);
                Question::Attribute { path, output }
            }
            Source::Nix { file, attr, .. } => {
                let next = files.len();
                key.flake = None;
                key.part = *files.entry(file.to_string()).or_insert(next) % MAX_FILE_RUNS;
                Question::File {
                    file: file.to_string(),
                    path: evaluate::attribute_path(attr.as_deref().unwrap_or_default())?,
                    inputs: BTreeMap::new(),
                }
            }
            _ => Question::Package {
                name: name.package(),
            },
        };
        Ok((key, question))
    }
}

pub(super) struct Member {
    pub(super) target: Target,
    /// The digest under which the answer is kept.
    pub(super) question: String,
    pub(super) item: Item,
    pub(super) inputs: BTreeMap<CellName, BuildRecord>,
}

/// A target, the digest of its question, and Nix's answer.
pub(super) type Evaluated = (Target, String, Answer);

#[derive(Default)]
pub(super) struct EvaluationBatch {
    pub(super) key: BatchKey,
    pub(super) members: Vec<Member>,
    pub(super) exclusions: Exclusions,
    pub(super) refresh: bool,
    /// The digest for a cell that the list of packages turns up.
    pub(super) question_of_new_cells: String,
}

impl EvaluationBatch {
    /// Answers every member, and any new cell that the flake turns out to have. It blocks.
    pub(super) fn run(self, job: &Job, history: &History) -> Vec<Evaluated> {
        let mut answers = BTreeMap::new();
        let mut items = Vec::new();
        // Each import is a garbage collector root until the evaluation is over.
        let mut imports = BTreeMap::new();
        let scratch = history.workdir();
        for member in &self.members {
            let mut item = member.item.clone();
            let inputs = scratch.as_ref().map_err(Clone::clone);
            match inputs.and_then(|_| store_paths(&member.inputs, &mut imports)) {
                Ok(paths) => {
                    if let Question::File { inputs, .. } = &mut item.question {
                        *inputs = paths;
                    }
                    items.push(item);
                }
                Err(error) => {
                    answers.insert(
                        item.key,
                        Answer::new(Err(error), item.earlier.unwrap_or_default()),
                    );
                }
            }
        }
        if let Ok(scratch) = &scratch {
            let session = Session {
                nix: &job.nix,
                inspector: &job.inspector,
                exclusions: &self.exclusions,
                scratch: &scratch.path().canonicalize().unwrap_or_default(),
                impure: self.key.impure,
                refresh: self.refresh,
            };
            answers.extend(match &self.key.flake {
                Some(location) => evaluate::evaluate_flake(&session, location, items),
                None => evaluate::evaluate_files(&session, items),
            });
        }
        let mut evaluated = Vec::new();
        for member in self.members {
            if let Some(answer) = answers.remove(&member.item.key) {
                evaluated.push((member.target, member.question, answer));
            }
        }
        for (key, answer) in answers {
            if let Key::NewPackage(package) = key
                && let Ok(name) = cell_of(&package)
            {
                evaluated.push((
                    Target::Cell(name),
                    self.question_of_new_cells.clone(),
                    answer,
                ));
            }
        }
        evaluated
    }
}

/// The Nix store path of each input. One from the embedded store is copied there.
fn store_paths(
    inputs: &BTreeMap<CellName, BuildRecord>,
    imports: &mut BTreeMap<String, fileset::Imported>,
) -> Result<BTreeMap<String, String>> {
    let mut paths = BTreeMap::new();
    for (name, record) in inputs {
        if let Some(source) = &record.source
            && !imports.contains_key(&record.store_path)
        {
            // A patched output still needs whatever the original refers to.
            let references = Vec::from_iter(record.output.as_ref().map(PathBuf::from));
            let directory = source.directory(Path::new(&record.store_path));
            let imported = directory
                .and_then(|it| fileset::import_directory(&it, "source", &references))
                .map_err(|error| error.about(format!("the input `{name}`")))?;
            imports.insert(record.store_path.clone(), imported);
        }
        let path = match imports.get(&record.store_path) {
            Some(imported) => imported.path().display().to_string(),
            None => record.store_path.clone(),
        };
        paths.insert(name.to_string(), path);
    }
    Ok(paths)
}
