//! The last evaluation of each Nix cell and of the list of cells, kept across restarts.
//!
//! An evaluation answers for as long as it was asked the same *question* (a digest of the
//! configuration, the `watch` list and the inputs) and its observations hold.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::input_roots;
use super::job::blocking;
use super::target::{Cause, Changes, MOUNTED, Target};
use crate::cell::history::History;
use crate::config::CellName;
use crate::error::{Error, Result};
use crate::nix::evaluate::{Answer, Found};
use crate::nix::observe::{Observation, Subject, Trace};
use crate::sys::versioned::{self, Unusable};

const FILE_NAME: &str = "evaluations.json";
const VERSION: u32 = 1;

pub(super) struct Evaluation {
    question: String,
    pub(super) answer: Answer,
    /// As of the last scan. `None` means that every observation held.
    pub(super) staleness: Option<Staleness>,
    /// The digest of the last staleness that a round took up.
    taken_up: Option<String>,
    /// Whether it must be repeated in any case.
    is_expired: bool,
    /// Whether its result differs from the one before.
    pub(super) has_changed: bool,
}

/// How an evaluation is out of date.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Staleness {
    /// The first observation that no longer holds, preferring a certain one.
    pub(super) subject: Subject,
    pub(super) is_certain: bool,
    /// Covers the present value of all that no longer hold.
    pub(super) digest: String,
}

impl Evaluation {
    /// Its staleness, unless a round has already dealt with exactly that.
    fn new_staleness(&self) -> Option<&Staleness> {
        let staleness = self.staleness.as_ref();
        staleness.filter(|it| self.taken_up.as_ref() != Some(&it.digest))
    }

    pub(super) fn observations(&self) -> &[Observation] {
        &self.answer.trace.observations[..self.answer.length]
    }
}

#[derive(Default)]
pub(super) struct Evaluations {
    entries: BTreeMap<Target, Evaluation>,
    /// What began the last update of each cell, of any kind.
    causes: BTreeMap<CellName, String>,
    is_unsaved: bool,
}

/// What `evaluations.json` holds.
#[derive(Default, Serialize, Deserialize)]
struct Stored {
    traces: Vec<Trace>,
    list: Option<StoredEvaluation>,
    cells: BTreeMap<CellName, StoredEvaluation>,
    causes: BTreeMap<CellName, String>,
}

#[derive(Serialize, Deserialize)]
struct StoredEvaluation {
    question: String,
    /// `None` if it failed. A restart tries again, since the cause may have been temporary.
    found: Option<Found>,
    trace: usize,
    length: usize,
}

impl Stored {
    fn write(&self, history: &History) -> Result<()> {
        versioned::write_json(&file(history), VERSION, self)?;
        let mut derivations = Vec::new();
        let mut has_failures = false;
        for evaluation in self.cells.values().chain(&self.list) {
            has_failures |= evaluation.found.is_none();
            if let Some(Found::Derivation(derivation)) = &evaluation.found {
                derivations.push(derivation);
            }
        }
        // A flake that fails now still needs its inputs once it is fixed.
        input_roots::update(history, &derivations, has_failures)
    }
}

fn file(history: &History) -> PathBuf {
    history.directory().join(FILE_NAME)
}

impl Evaluations {
    /// Nothing that is loaded may be used before a scan has checked it.
    pub(super) fn load(history: &History) -> Result<Self> {
        match versioned::read_json(&file(history), VERSION) {
            Ok(stored) => Ok(Self::from_stored(stored.unwrap_or_default())),
            Err(Unusable::Damaged(error)) => {
                tracing::warn!("{}", error.hint("nothing to do; Nix evaluates again"));
                Ok(Self::default())
            }
            Err(other) => Err(other.into()),
        }
    }

    fn from_stored(stored: Stored) -> Self {
        let traces: Vec<Arc<Trace>> = stored.traces.into_iter().map(Arc::new).collect();
        let list = stored.list.map(|list| (Target::Config, list));
        let cells = stored
            .cells
            .into_iter()
            .map(|(name, it)| (Target::Cell(name), it));
        let mut entries = BTreeMap::new();
        for (target, entry) in cells.chain(list) {
            let trace = traces.get(entry.trace);
            let Some(trace) = trace.filter(|trace| entry.length <= trace.observations.len()) else {
                continue;
            };
            let evaluation = Evaluation {
                question: entry.question,
                is_expired: entry.found.is_none() || trace.incomplete,
                answer: Answer {
                    result: entry
                        .found
                        .ok_or_else(|| Error::failure("it failed last time")),
                    trace: Arc::clone(trace),
                    length: entry.length,
                },
                staleness: None,
                taken_up: None,
                has_changed: false,
            };
            entries.insert(target, evaluation);
        }
        Self {
            entries,
            causes: stored.causes,
            is_unsaved: false,
        }
    }

    /// Writes what has changed, and makes the inputs of the flakes garbage collector roots. Both are
    /// only caches, so a failure costs no more than an evaluation or a download.
    pub(super) async fn save(&mut self, history: &History) {
        if !std::mem::take(&mut self.is_unsaved) {
            return;
        }
        let (stored, history) = (self.to_stored(), history.clone());
        if let Err(error) = blocking(move || stored.write(&history)).await {
            tracing::warn!("cannot keep what Nix evaluated: {error}");
        }
    }

    fn to_stored(&self) -> Stored {
        let mut stored = Stored {
            causes: self.causes.clone(),
            ..Stored::default()
        };
        let mut positions = HashMap::new();
        for (target, evaluation) in &self.entries {
            let answer = &evaluation.answer;
            let position = positions
                .entry(Arc::as_ptr(&answer.trace))
                .or_insert_with(|| {
                    stored.traces.push(Trace::clone(&answer.trace));
                    stored.traces.len() - 1
                });
            let entry = StoredEvaluation {
                question: evaluation.question.clone(),
                found: answer
                    .result
                    .clone()
                    .ok()
                    .filter(|_| !evaluation.is_expired),
                trace: *position,
                length: answer.length,
            };
            if let Some(name) = target.cell() {
                stored.cells.insert(name.clone(), entry);
            } else {
                stored.list = Some(entry);
            }
        }
        stored
    }

    pub(super) fn get(&self, target: &Target) -> Option<&Evaluation> {
        self.entries.get(target)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&Target, &Evaluation)> {
        self.entries.iter()
    }

    /// The result that Nix would give now for `question`, if that is known.
    pub(super) fn current(&self, target: &Target, question: &str) -> Option<&Result<Found>> {
        let entry = self.entries.get(target)?;
        let holds = entry.question == question && entry.staleness.is_none() && !entry.is_expired;
        holds.then_some(&entry.answer.result)
    }

    /// Nothing that is inserted may be used before a scan has checked it.
    pub(super) fn insert(&mut self, target: Target, question: String, answer: Answer) {
        let earlier = self.entries.get(&target);
        let evaluation = Evaluation {
            has_changed: earlier.is_some_and(|earlier| earlier.answer.result != answer.result),
            question,
            answer,
            staleness: None,
            taken_up: None,
            is_expired: false,
        };
        self.entries.insert(target, evaluation);
        self.is_unsaved = true;
    }

    /// Has `targets` watch `trace` until they are evaluated. It answers no question.
    pub(super) fn insert_guesses(&mut self, targets: Vec<Target>, trace: Trace) {
        let error = Error::failure("it has not been evaluated");
        let answer = Answer::new(Err(error), Arc::new(trace));
        for target in targets {
            self.insert(target, String::new(), answer.clone());
        }
    }

    pub(super) fn set_staleness(&mut self, target: &Target, staleness: Option<Staleness>) {
        if let Some(entry) = self.entries.get_mut(target) {
            entry.staleness = staleness;
        }
    }

    /// Adds the targets that the last scan found out of date, and returns those that only may be.
    pub(super) fn add_stale(&self, repo: &Path, changes: &mut Changes) -> Changes {
        let mut doubts = Changes::new();
        for (target, evaluation) in &self.entries {
            let Some(staleness) = evaluation.new_staleness() else {
                continue;
            };
            let cause = Cause::contradicted(repo, &staleness.subject);
            if let Some(known) = changes.get_mut(target) {
                if known.reason == MOUNTED {
                    known.reason = cause.reason;
                }
            } else if staleness.is_certain {
                changes.insert(target.clone(), cause);
            } else {
                doubts.insert(target.clone(), cause);
            }
        }
        doubts
    }

    /// Notes that a round has taken up every present staleness.
    pub(super) fn mark_taken_up(&mut self) {
        for entry in self.entries.values_mut() {
            entry.taken_up = entry.staleness.as_ref().map(|it| it.digest.clone());
        }
    }

    /// Has `target` evaluated again, whatever its observations say.
    pub(super) fn expire(&mut self, target: &Target) {
        if let Some(entry) = self.entries.get_mut(target) {
            entry.is_expired = true;
        }
    }

    /// Forgets the targets that no longer exist, or that Nix no longer evaluates.
    pub(super) fn retain(
        &mut self,
        exists: impl Fn(&CellName) -> bool,
        is_evaluated: impl Fn(&Target) -> bool,
    ) {
        let before = self.entries.len() + self.causes.len();
        self.entries.retain(|target, _| is_evaluated(target));
        self.causes.retain(|name, _| exists(name));
        self.is_unsaved |= self.entries.len() + self.causes.len() != before;
    }

    pub(super) fn cause(&self, cell: &CellName) -> Option<&str> {
        self.causes.get(cell).map(String::as_str)
    }

    pub(super) fn set_cause(&mut self, cell: &CellName, reason: &str) {
        if self.cause(cell) != Some(reason) {
            self.causes.insert(cell.clone(), reason.to_owned());
            self.is_unsaved = true;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_of_version_1_opens_and_is_written_back_the_same() {
        let fixture = include_str!("fixtures/evaluations-v1.json");
        let evaluations = Evaluations::from_stored(serde_json::from_str(fixture).unwrap());
        let current = |name: &str| {
            let target = Target::Cell(name.parse().unwrap());
            evaluations.current(&target, "8e275eb68c5995c33c05bd9fcb3e2596")
        };
        assert!(matches!(current("a"), Some(Ok(Found::Derivation(_)))));
        assert!(current("b").is_none(), "a failure is tried again");
        let written = versioned::to_json(VERSION, &evaluations.to_stored()).unwrap();
        let parse = |bytes| serde_json::from_slice::<serde_json::Value>(bytes).unwrap();
        assert_eq!(parse(&written), parse(fixture.as_bytes()));
    }
}
