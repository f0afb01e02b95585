//! Asks Nix for derivations: one run for all of a round's flake cells, one for its file cells.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use super::discover::package_of;
use super::{Done, Engine};
use crate::cell::history::{History, Record};
use crate::config::CellName;
use crate::config::{Cell, Source};
use crate::error::{Error, Result};
use crate::nix::fileset;
use crate::nix::{Derivation, FileQuery};
use crate::update::board::{Round, Ticket};
use crate::update::job::{Job, blocking};
use crate::update::ledger::Target;
use crate::update::watch::{Sight, digest_of};

/// How many files a hint names.
const MAX_NAMED: usize = 5;

/// A Nix cell to evaluate.
pub(super) struct Question {
    pub(super) name: CellName,
    pub(super) cell: Cell,
    pub(super) key: String,
    pub(super) inputs: BTreeMap<CellName, Record>,
}

#[derive(Default)]
pub(super) struct Evaluated {
    /// Each cell's key, and Nix's answer.
    answers: BTreeMap<CellName, (String, Result<Derivation>)>,
    /// The names of the flake's packages, if they were listed.
    packages: Option<Result<BTreeSet<String>>>,
    /// Packages that no cell has asked for yet.
    ahead: BTreeMap<String, Result<Derivation>>,
    /// The survey under which it began.
    epoch: u64,
}

/// A digest of all that an evaluation depends on.
pub(super) fn key(cell: &Cell, sight: &Sight, inputs: &BTreeMap<CellName, Record>) -> String {
    let inputs: Vec<_> = inputs.values().map(|record| &record.store_path).collect();
    digest_of(&(&cell.source, &sight.digest, inputs))
}

impl Engine {
    pub(super) fn ask_nix(&mut self, questions: Vec<Question>, discover: bool) {
        let (files, flakes): (Vec<_>, Vec<_>) = questions
            .into_iter()
            .partition(|q| matches!(q.cell.source, Source::Nix { .. }));
        if !files.is_empty() {
            let ticket = self.hand_out(&files);
            self.spawn(ticket, None, async move |job| {
                Done::Evaluated(evaluate_files(&job, files).await)
            });
        }
        if discover || !flakes.is_empty() {
            let ticket = self.hand_out(&flakes);
            if discover {
                self.board.evaluate(&Target::Config, ticket);
            }
            // A declared cell overrides the package of its name, which must then not be evaluated.
            let known = self
                .cells
                .keys()
                .filter_map(|name| package_of(name, &Cell::default()));
            let known = (discover && self.only.is_none()).then(|| known.collect());
            let (history, epoch) = (self.served.history.clone(), self.epoch);
            self.spawn(ticket, None, async move |job| {
                Done::Evaluated(Evaluated {
                    epoch,
                    ..evaluate_flakes(&job, &history, flakes, discover, known).await
                })
            });
        }
    }

    fn hand_out(&mut self, questions: &[Question]) -> Ticket {
        let ticket = self.board.number();
        for question in questions {
            self.board
                .evaluate(&Target::Cell(question.name.clone()), ticket);
        }
        ticket
    }

    pub(super) fn accept(
        &mut self,
        ticket: Ticket,
        wanting: &[(Target, Round)],
        mut evaluated: Evaluated,
    ) {
        let undisturbed = evaluated.epoch == self.epoch && self.dirty().is_empty();
        for (target, _) in wanting {
            if let Target::Cell(name) = target {
                self.memos.entry(name.clone()).or_default().evaluated =
                    evaluated.answers.remove(name);
            }
        }
        let (Some(packages), Some((_, round))) = (evaluated.packages, wanting.first()) else {
            return;
        };
        self.accept_packages(
            ticket,
            *round,
            wanting.iter().any(|(target, _)| *target == Target::Config),
            packages,
        );
        let Some(sight) = self.survey.discovery.as_ref().filter(|_| undisturbed) else {
            return;
        };
        for (name, cell) in &self.cells {
            if let Some(answer) =
                package_of(name, cell).and_then(|package| evaluated.ahead.remove(&package))
            {
                self.memos.entry(name.clone()).or_default().evaluated =
                    Some((key(cell, sight, &BTreeMap::new()), answer));
            }
        }
    }

    /// Adds what Nix does not say: that Git is hiding a file from it.
    pub(super) fn explain(&self, target: &Target, error: Error) -> Error {
        let message = error.to_string();
        let sights = self.survey.sights.get(target).into_iter();
        let sights = sights.chain(
            self.survey
                .discovery
                .iter()
                .filter(|_| *target == Target::Config),
        );
        let hidden: BTreeSet<&PathBuf> = sights.flat_map(|sight| &sight.untracked).collect();
        let hidden = hidden
            .into_iter()
            .filter_map(|file| file.strip_prefix(&self.options.repo).ok()?.to_str());
        let (named, others): (Vec<_>, Vec<_>) = hidden.partition(|file| message.contains(file));
        let files = if named.is_empty() { others } else { named };
        if files.is_empty() || !message.starts_with("error") {
            return error;
        }
        let quote = |file: &&str| match file
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "/._-+".contains(c))
        {
            true => (*file).to_owned(),
            false => format!("'{}'", file.replace('\'', r"'\''")),
        };
        let files: Vec<String> = files.iter().take(MAX_NAMED).map(quote).collect();
        error.hint(format!(
            "a flake sees only the files that Git tracks; run `git add {}`",
            files.join(" ")
        ))
    }
}

async fn evaluate_flakes(
    job: &Job,
    history: &History,
    questions: Vec<Question>,
    discover: bool,
    known: Option<Vec<String>>,
) -> Evaluated {
    let mut scratch = None;
    let flake = job
        .nix
        .flake(&job.skip, || {
            Ok(scratch.insert(history.workdir()?).path().to_owned())
        })
        .await;
    let wanted: Vec<String> = questions
        .iter()
        .filter_map(|q| package_of(&q.name, &q.cell))
        .collect();
    let packages = match &flake {
        _ if wanted.is_empty() && !discover => None,
        Ok(flake) => Some(job.nix.packages(flake, &wanted, known.as_deref()).await),
        Err(error) => Some(Err(error.clone())),
    };
    let mut evaluated = Evaluated::default();
    for Question {
        name, cell, key, ..
    } in questions
    {
        let package = package_of(&name, &cell);
        let listed = package
            .as_ref()
            .zip(packages.as_ref())
            .and_then(|(package, packages)| match packages {
                Ok(packages) => packages.derivations.get(package).cloned(),
                Err(error) => Some(Err(error.clone())),
            });
        let answer = match (listed, &cell.source, &flake) {
            (Some(answer), ..) => answer,
            (None, _, Err(error)) => Err(error.clone()),
            (None, Source::Flake { installable }, Ok(flake)) => {
                job.nix.installable(flake, installable).await
            }
            (None, ..) => Err(Error::usage(format!(
                "the flake has no package `{}`",
                package.unwrap_or_default()
            ))
            .hint("add it, or give the cell a `flake`, `nix`, `git`, `archive` or `path` key")),
        };
        evaluated.answers.insert(name, (key, answer));
    }
    evaluated.packages = packages.map(|packages| {
        let packages = packages?;
        evaluated.ahead = packages.derivations;
        evaluated
            .ahead
            .retain(|package, _| !wanted.contains(package));
        Ok(packages.names)
    });
    evaluated
}

async fn evaluate_files(job: &Job, questions: Vec<Question>) -> Evaluated {
    let mut evaluated = Evaluated::default();
    let (mut asked, mut queries) = (Vec::new(), Vec::new());
    // Each import is a garbage collector root until the evaluation is over.
    let mut imports = BTreeMap::new();
    for Question {
        name,
        cell,
        key,
        inputs,
    } in questions
    {
        let Source::Nix { file, attr, .. } = cell.source else {
            continue;
        };
        match store_paths(inputs, &mut imports).await {
            Ok(inputs) => {
                queries.push(FileQuery {
                    file: file.to_string(),
                    attr,
                    inputs,
                });
                asked.push((name, key));
            }
            Err(error) => drop(evaluated.answers.insert(name, (key, Err(error)))),
        }
    }
    let answers = asked.into_iter().zip(job.nix.files(&queries).await);
    evaluated
        .answers
        .extend(answers.map(|((name, key), answer)| (name, (key, answer))));
    evaluated
}

/// The Nix store path of each input. One from the embedded store is copied there.
async fn store_paths(
    inputs: BTreeMap<CellName, Record>,
    imports: &mut BTreeMap<String, fileset::Imported>,
) -> Result<BTreeMap<String, String>> {
    let mut paths = BTreeMap::new();
    for (
        name,
        Record {
            store_path, source, ..
        },
    ) in inputs
    {
        if let Some(source) = source
            && !imports.contains_key(&store_path)
        {
            let root = PathBuf::from(&store_path);
            let imported =
                blocking(move || fileset::import_directory(&source.directory(&root)?, "source"))
                    .await;
            imports.insert(
                store_path.clone(),
                imported.map_err(|error| error.about(format!("the input `{name}`")))?,
            );
        }
        let imported = imports
            .get(&store_path)
            .map(|imported| imported.path().display().to_string());
        paths.insert(name.to_string(), imported.unwrap_or(store_path));
    }
    Ok(paths)
}
