//! Compares a step's record with the present, and words each difference.

use std::collections::{BTreeMap, BTreeSet};

use super::content::{Content, Files, Hash, Key};
use super::disk::Cost;
use super::environment;
use super::mode::Mode;
use super::record::{Definition, Observed, Record};
use super::sight::{Role, Sight};
use crate::config::{Output, Step};
use crate::error::{Error, Result};
use crate::view::backend::Composition;

const SHOWN_REASONS: usize = 5;

/// Hashing more than this costs more than storing the new signatures.
const WORTH_SAVING: u64 = 1 << 20;

/// A step's state just before it would run.
pub(super) struct Survey {
    /// Why it must run, if it must.
    pub(super) reason: Option<String>,
    /// The last record, with the definition and the files as they are now.
    pub(super) now: Record,
    /// Many files had to be read to find that out.
    pub(super) was_slow: bool,
}

pub(super) fn survey(
    sight: &Sight,
    mode: &Mode,
    composition: &Composition,
    record: Option<Record>,
) -> Result<Survey> {
    let (disk, cost) = (&sight.repo.disk, Cost::default());
    let (has_run, old) = (record.is_some(), record.unwrap_or_default());
    let definition = definition(sight.step(), composition)?;
    let inputs = sight.inputs(&old.inputs, &cost);
    let outputs = sight.outputs(disk, &old.outputs, &cost);
    let read_again = |path: &Key| {
        let is_shown = sight.role(path.path()) == Role::Source;
        let seen = is_shown.then(|| disk.look(path.path(), &old.observed.reads, &cost))??;
        Some((path.clone(), seen))
    };
    let reads: Files = old.observed.reads.keys().filter_map(read_again).collect();

    let mut reasons = Vec::new();
    if has_run {
        let (was, is) = (&old.definition, &definition);
        let mut named = |old, new, word: &dyn Fn(&String) -> String| {
            reasons.extend(changes(old, new, |hash: &Hash| hash).map(|(name, _)| word(name)));
        };
        named(&was.keys, &is.keys, &|key| {
            format!("its definition changed in `{key}`")
        });
        named(&was.environment, &is.environment, &|name| {
            format!("the environment variable {name} changed")
        });
        named(&was.cells, &is.cells, &|name| {
            format!("the cell {name} changed")
        });
        // One reason for each path is enough.
        let mut told = BTreeSet::new();
        for (kind, old, new) in [
            ("input", &old.inputs, &inputs),
            ("undeclared input", &old.observed.reads, &reads),
            ("output", &old.outputs, &outputs),
        ] {
            for (path, how) in changes(old, new, |seen| &seen.content) {
                reasons.push(format!("the {kind} {path} {how}"));
                told.insert(path.clone());
            }
        }
        let around = surroundings(sight, mode, &old.observed).into_iter();
        reasons.extend(around.filter_map(|(path, reason)| told.insert(path).then_some(reason)));
    } else {
        reasons.push("it has no record of a successful run".to_owned());
    }
    Ok(Survey {
        reason: summary(&reasons),
        was_slow: cost.0.get() > WORTH_SAVING,
        now: Record {
            reason: old.reason,
            definition,
            inputs,
            outputs,
            observed: Observed {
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
        ("run", Hash::of(&step.run.0)),
        ("inputs", Hash::of(step.inputs.texts())),
        ("outputs", Hash::of(step.outputs.iter().map(output))),
        (
            "allow_undeclared_reads",
            Hash::of([step.allow_undeclared_reads.to_string()]),
        ),
        (
            "symlink_level",
            Hash::of(levels.map(|(path, level)| format!("{level} {path}"))),
        ),
    ];
    let cells = step
        .cells
        .iter()
        .map(|name| match composition.cells.get(name) {
            Some(tree) => Ok((name.to_string(), Hash(tree.root().digest()))),
            None => Err(
                Error::failure(format!("its cell {name} could not be built"))
                    .hint("`turnkey check` builds every cell, and says what is wrong"),
            ),
        });
    let variables = environment::of(step).into_iter();
    Ok(Definition {
        keys: keys.map(|(key, hash)| (key.to_owned(), hash)).into(),
        environment: variables
            .map(|(name, value)| (name, Hash::of([value])))
            .collect(),
        cells: cells.collect::<Result<_>>()?,
    })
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
fn surroundings(sight: &Sight, mode: &Mode, observed: &Observed) -> Vec<(Key, String)> {
    let mut reasons = Vec::new();
    for (path, was) in &observed.probes {
        let how = match (sight.role(path.path()), was, sight.probe(path.path())) {
            (Role::Foreign(id), ..) => &format!(
                "probed, is now an output of step `{}`",
                sight.graph.nodes[id].name
            ),
            (_, was, is) if *was == is => continue,
            (_, Content::Absent, _) => "found absent, appeared",
            (_, _, Content::Absent) => "probed, was removed",
            _ => "probed, changed",
        };
        reasons.push((path.clone(), format!("{path}, which it {how}")));
    }
    for (directory, listing) in &observed.listings {
        for (name, joined) in mode.changes(sight, directory.path(), listing) {
            let path = Key::new(directory.path().join(name.path()));
            let verb = if joined { "joined" } else { "left" };
            let reason = format!("{path} {verb} the directory {directory}, which it listed");
            reasons.push((path, reason));
        }
    }
    reasons
}

fn summary(reasons: &[String]) -> Option<String> {
    match reasons.split_at_checked(SHOWN_REASONS) {
        Some((shown, more @ [_, ..])) => {
            Some(format!("{}; and {} more", shown.join("; "), more.len()))
        }
        _ => (!reasons.is_empty()).then(|| reasons.join("; ")),
    }
}
