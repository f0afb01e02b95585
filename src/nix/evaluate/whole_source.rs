//! What an evaluation of a whole flake depends on.
//!
//! Nix copies or fetches the whole flake, so the answer is taken to depend on all of it.

use std::collections::{BTreeSet, HashSet};
use std::path::Path;

use super::code_hints::read_code;
use super::item::Item;
use super::local_flake::LocalFlake;
use super::run::{INCOMPLETE_TRACE, Run, Tracing};
use super::session::Session;
use crate::nix::flake_file::FlakeFile;
use crate::nix::observe::recorder::Event;
use crate::nix::observe::{Aspect, FileKind, Method, Observation, Subject, Trace, Value, tracer};

/// The observations of a flake's source. They are made before Nix runs, so no save is missed.
pub(super) struct WholeSource<'a> {
    session: &'a Session<'a>,
    /// `None` if it is fetched.
    local: Option<LocalFlake>,
    /// All that a flake which does not load depends on.
    before_loading: Vec<Observation>,
    trace: Trace,
    /// The position of each observed tree in `trace`, and its metadata at the time.
    fingerprints: Vec<(usize, blake3::Hash)>,
    has_local_inputs: bool,
}

impl<'a> WholeSource<'a> {
    /// A flake that is not on this machine. It changes only when it is fetched again.
    pub(super) fn fetched(session: &'a Session<'a>) -> Self {
        Self {
            session,
            local: None,
            before_loading: Vec::new(),
            trace: Trace::default(),
            fingerprints: Vec::new(),
            has_local_inputs: false,
        }
    }

    /// `escalated` are the items that a copy could not answer. `follows_ref` says that Nix takes a
    /// branch or a tag, and not the work tree.
    pub(super) fn local(
        session: &'a Session<'a>,
        flake: &LocalFlake,
        escalated: &[Item],
        follows_ref: bool,
    ) -> Self {
        let mut source = Self::fetched(session);
        source.carry_over(escalated);
        let known = &mut source.before_loading;
        known.extend(flake.observations.iter().cloned());
        for name in ["flake.nix", "flake.lock"] {
            known.push(session.observe(Aspect::Content, &flake.directory.join(name), flake.git()));
        }
        known.sort_by(|a, b| a.subject.cmp(&b.subject));
        known.dedup_by(|a, b| a.subject == b.subject);
        source.trace.observations.clone_from(known);
        source.observe_trees(flake, follows_ref);
        let file = FlakeFile::parse(read_code(&flake.directory.join("flake.nix")));
        source.has_local_inputs = file.is_some_and(|file| file.has_local_inputs());
        source.local = Some(flake.clone());
        source
    }

    /// Tracing slows down Nix's copying, so it is done only if Nix may read beyond the source.
    pub(super) fn tracing(&self) -> Tracing {
        if self.session.impure {
            Tracing::ByItem
        } else if self.has_local_inputs {
            Tracing::AsOne
        } else {
            Tracing::Off
        }
    }

    /// What the answers of `run` depend on.
    pub(super) fn trace_of(&self, run: &Run) -> Trace {
        let session = self.session;
        let mut trace = self.trace.clone();
        for (position, before) in &self.fingerprints {
            let tree = &mut trace.observations[*position];
            let now = session
                .inspector
                .tree_fingerprint(&tree.subject, session.exclusions);
            if now != *before {
                tree.value = Value::Unknown;
            }
        }
        if run.error.is_some() && self.has_failed_to_parse() {
            trace.observations.clone_from(&self.before_loading);
        }
        if self.tracing() != Tracing::Off && run.events.is_none() {
            let doubt = tracer::obstacle().unwrap_or(INCOMPLETE_TRACE);
            trace.doubt = Some(doubt.to_owned());
            trace.incomplete = true;
        }
        if session.impure {
            // Which code ran is not known, so any variable may have been read.
            let all = session.observe(Aspect::Variable, Path::new(""), None);
            trace.observations.push(all);
        }
        let top = self.local.as_ref().map(|flake| &flake.top);
        let in_source = |path: &Path| top.is_some_and(|top| path.starts_with(top));
        for (phase, event) in run.phased_events() {
            // Before our code starts, Nix reads the source only in order to copy it.
            if let Event::Observed(observation) = event
                && (phase.is_some() || !in_source(&observation.subject.path))
            {
                trace.observations.push(observation.clone());
            }
        }
        trace
    }

    /// Keeps what the evaluation of a copy found out: what the code is, and what it reads elsewhere.
    fn carry_over(&mut self, items: &[Item]) {
        let traces = || items.iter().map(|item| item.earlier.as_deref());
        let methods = traces().map(|trace| trace.map_or(Method::Files, |it| it.method));
        self.trace.method = methods.min().unwrap_or_default();
        if traces().all(|trace| trace.is_some_and(|it| it.doubt.is_some())) {
            self.trace.doubt = traces().flatten().find_map(|trace| trace.doubt.clone());
        }
        // A method is remembered until the code changes, and so is what that code may read unseen.
        let is_lasting = |trace: &&Trace| trace.incomplete && trace.method == Method::WholeTree;
        if let Some(incomplete) = traces().flatten().find(is_lasting) {
            self.trace.incomplete = true;
            self.trace.doubt.clone_from(&incomplete.doubt);
        }
        if let Some(obstacle) = tracer::obstacle() {
            self.trace.doubt = Some(obstacle.to_owned());
        }
        let (mut seen, mut subjects) = (HashSet::new(), BTreeSet::new());
        for trace in traces().flatten() {
            if seen.insert(std::ptr::from_ref(trace)) {
                let certain = trace.observations.iter().filter(|it| it.certain);
                subjects.extend(certain.map(|observation| &observation.subject));
            }
        }
        let session = self.session;
        for subject in subjects.into_iter().filter(|it| it.aspect != Aspect::Tree) {
            let observation = session
                .inspector
                .observe(subject.clone(), session.exclusions);
            // The tree covers the rest, unless it is only suspected. An absent file explains an error.
            if self.trace.doubt.is_some()
                || subject.git.is_none()
                || subject.is_code()
                || observation.value == Value::Kind(FileKind::Absent)
            {
                self.before_loading.push(observation);
            }
        }
    }

    /// Observes everything in the flake and in its submodules.
    fn observe_trees(&mut self, flake: &LocalFlake, follows_ref: bool) {
        let mut tops = vec![flake.top.clone()];
        while let Some(top) = tops.pop() {
            let git = flake.in_git.then_some(&*top);
            let mut aspects = vec![Aspect::Tree];
            if let Some(index) = self.session.inspector.tracked(git) {
                aspects.push(Aspect::Head);
                // An excluded file would still make the work tree dirty.
                if self.session.exclusions.is_empty() {
                    aspects.push(Aspect::Dirty);
                }
                if follows_ref {
                    aspects.push(Aspect::Refs);
                }
                let submodules = index.below(&top).filter(|(_, it)| it.submodule.is_some());
                for (submodule, _) in submodules {
                    self.add(Subject::new(Aspect::Kind, submodule.join(".git"), None));
                    if submodule.join(".git").exists() {
                        tops.push(submodule);
                    }
                }
            }
            for aspect in aspects {
                self.add(Subject::new(aspect, &top, git));
            }
        }
    }

    fn add(&mut self, subject: Subject) {
        let (inspector, exclusions) = (self.session.inspector, self.session.exclusions);
        if subject.aspect == Aspect::Tree {
            let fingerprint = inspector.tree_fingerprint(&subject, exclusions);
            let position = self.trace.observations.len();
            self.fingerprints.push((position, fingerprint));
        }
        let mut observation = inspector.observe(subject, exclusions);
        observation.certain = self.trace.doubt.is_none();
        self.trace.observations.push(observation);
    }

    /// Whether `flake.nix` is missing or has a syntax error, which no other file can change.
    fn has_failed_to_parse(&self) -> bool {
        let Some(flake) = &self.local else {
            return false;
        };
        let file = flake.directory.join("flake.nix");
        let is_absent =
            |it: &Observation| it.subject.path == file && it.value == Value::Kind(FileKind::Absent);
        self.before_loading.iter().any(is_absent)
            || (!file.is_symlink() && !rnix::Root::parse(&read_code(&file)).errors().is_empty())
    }
}
