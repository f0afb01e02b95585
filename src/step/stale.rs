//! Decides whether a step is stale, by comparing its record with the present.
//!
//! Each difference is put into words, which `turnkey why` shows.

use std::collections::{BTreeMap, BTreeSet};

use super::content::{Content, Files, HexDigest, PathKey};
use super::disk::HashedBytes;
use super::environment;
use super::mode::Mode;
use super::record::{Definition, Observations, RunRecord};
use super::scope::{Role, StepScope};
use crate::config::{Output, Step};
use crate::error::{Error, Result};
use crate::view::backend::Composition;

const SHOWN_REASONS: usize = 5;

/// Hashing more than this costs more than storing the new stat hashes.
const WORTH_SAVING: u64 = 1 << 20;

/// A step's state just before it would run.
pub(super) struct InputScan {
    /// Why it must run, if it must.
    pub(super) reason: Option<String>,
    /// The last record, with the definition and the files as they are now.
    pub(super) now: RunRecord,
    /// Many files had to be read to find that out.
    pub(super) was_slow: bool,
}

pub(super) fn scan_inputs(
    scope: &StepScope,
    mode: &Mode,
    composition: &Composition,
    record: Option<RunRecord>,
) -> Result<InputScan> {
    let disk = &scope.sources.disk;
    let hashed = HashedBytes::default();
    let has_run = record.is_some();
    let old = record.unwrap_or_default();
    let definition = definition(scope.step(), composition)?;
    let inputs = scope.inputs(&old.inputs, &hashed);
    let outputs = scope.outputs(disk, &old.outputs, &hashed);
    let read_again = |path: &PathKey| {
        if scope.role(path.path()) != Role::Source {
            return None;
        }
        let state = disk.state_of(path.path(), &old.observed.reads, &hashed)?;
        Some((path.clone(), state))
    };
    let reads: Files = old.observed.reads.keys().filter_map(read_again).collect();

    let mut reasons = Vec::new();
    if has_run {
        reasons.extend(definition_changes(&old.definition, &definition));
        // One reason for each path is enough.
        let mut reported = BTreeSet::new();
        for (kind, old, new) in [
            ("input", &old.inputs, &inputs),
            ("undeclared input", &old.observed.reads, &reads),
            ("output", &old.outputs, &outputs),
        ] {
            for (path, how) in changes(old, new, |state| &state.content) {
                reasons.push(format!("the {kind} {path} {how}"));
                reported.insert(path.clone());
            }
        }
        for (path, reason) in probe_and_listing_changes(scope, mode, &old.observed) {
            if reported.insert(path) {
                reasons.push(reason);
            }
        }
    } else {
        reasons.push("it has no record of a successful run".to_owned());
    }
    Ok(InputScan {
        reason: summary(&reasons),
        was_slow: hashed.0.get() > WORTH_SAVING,
        now: RunRecord {
            reason: old.reason,
            definition,
            inputs,
            outputs,
            observed: Observations {
                reads,
                ..old.observed
            },
        },
    })
}

fn definition(step: &Step, composition: &Composition) -> Result<Definition> {
    let output = |o: &Output| format!("{}{}", o.path, if o.is_directory { "/" } else { "" });
    let levels = step.symlink_level.iter();
    let keys = [
        ("run", HexDigest::of(&step.run.0)),
        ("inputs", HexDigest::of(step.inputs.texts())),
        ("outputs", HexDigest::of(step.outputs.iter().map(output))),
        (
            "allow_undeclared_reads",
            HexDigest::of([step.allow_undeclared_reads.to_string()]),
        ),
        (
            "symlink_level",
            HexDigest::of(levels.map(|(path, level)| format!("{level} {path}"))),
        ),
    ];
    let cells = step
        .cells
        .iter()
        .map(|name| match composition.cells.get(name) {
            Some(tree) => Ok((name.to_string(), HexDigest(tree.root().digest()))),
            None => Err(
                Error::failure(format!("its cell {name} could not be built"))
                    .hint("`turnkey check` builds every cell, and says what is wrong"),
            ),
        });
    let variables = environment::recorded(step).into_iter();
    Ok(Definition {
        keys: keys.map(|(key, hash)| (key.to_owned(), hash)).into(),
        environment: variables
            .map(|(name, value)| (name, HexDigest::of([value])))
            .collect(),
        cells: cells.collect::<Result<_>>()?,
    })
}

fn definition_changes(old: &Definition, new: &Definition) -> Vec<String> {
    let mut reasons = Vec::new();
    for (key, _) in changes(&old.keys, &new.keys, |digest| digest) {
        reasons.push(format!("its definition changed in `{key}`"));
    }
    for (name, _) in changes(&old.environment, &new.environment, |digest| digest) {
        reasons.push(format!("the environment variable {name} changed"));
    }
    for (name, _) in changes(&old.cells, &new.cells, |digest| digest) {
        reasons.push(format!("the cell {name} changed"));
    }
    reasons
}

/// The keys whose entries differ in `part`, and how.
fn changes<'a, K: Ord, V, P: PartialEq>(
    old: &'a BTreeMap<K, V>,
    new: &'a BTreeMap<K, V>,
    part: impl Fn(&V) -> &P,
) -> impl Iterator<Item = (&'a K, &'static str)> {
    let (mut old, mut new) = (old.iter().peekable(), new.iter().peekable());
    std::iter::from_fn(move || {
        loop {
            let first = [old.peek(), new.peek()]
                .into_iter()
                .flatten()
                .map(|e| e.0)
                .min()?;
            match (old.next_if(|e| e.0 == first), new.next_if(|e| e.0 == first)) {
                (Some(was), Some(is)) if part(was.1) == part(is.1) => {}
                (Some(_), Some(_)) => return Some((first, "changed")),
                (Some(_), None) => return Some((first, "was removed")),
                (None, _) => return Some((first, "appeared")),
            }
        }
    })
}

/// The paths that differ among the probes and the listings, each with its reason.
fn probe_and_listing_changes(
    scope: &StepScope,
    mode: &Mode,
    observed: &Observations,
) -> Vec<(PathKey, String)> {
    let mut reasons = Vec::new();
    for (path, was) in &observed.probes {
        let how = match (scope.role(path.path()), was, scope.probe(path.path())) {
            (Role::OtherOutput(id), ..) => &format!(
                "probed, is now an output of step `{}`",
                scope.graph.nodes[id].name
            ),
            (_, was, is) if *was == is => continue,
            (_, Content::Absent, _) => "found absent, appeared",
            (_, _, Content::Absent) => "probed, was removed",
            _ => "probed, changed",
        };
        reasons.push((path.clone(), format!("{path}, which it {how}")));
    }
    for (directory, listing) in &observed.listings {
        for (name, joined) in mode.changes(scope, directory.path(), listing) {
            let path = PathKey::new(directory.path().join(name.path()));
            let verb = if joined { "joined" } else { "left" };
            let reason = format!("{path} {verb} the directory {directory}, which it listed");
            reasons.push((path, reason));
        }
    }
    reasons
}

/// The first few reasons in one line, or `None` if there is no reason.
fn summary(reasons: &[String]) -> Option<String> {
    match reasons.split_at_checked(SHOWN_REASONS) {
        Some((shown, more @ [_, ..])) => {
            Some(format!("{}; and {} more", shown.join("; "), more.len()))
        }
        _ => (!reasons.is_empty()).then(|| reasons.join("; ")),
    }
}
