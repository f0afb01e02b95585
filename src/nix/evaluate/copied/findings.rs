//! What the events of one run on the copy amount to.

use std::path::{Path, PathBuf};

use super::wrapper::Wrapper;
use crate::nix::evaluate::code_hints::{self, read_code};
use crate::nix::evaluate::local_flake::LocalFlake;
use crate::nix::evaluate::run::Run;
use crate::nix::evaluate::session::Session;
use crate::nix::evaluate::sparse_copy::SparseCopy;
use crate::nix::evaluate::trace_builder::TraceBuilder;
use crate::nix::git::WorkTree;
use crate::nix::observe::recorder::{Event, StoreAccess};
use crate::nix::observe::{Aspect, Observation};
use crate::nix::store_dir::StoreDir;

/// Each `first_` field is the phase from which on its finding applies.
#[derive(Default)]
pub(super) struct Findings {
    /// The observations, as if they had been made of the user's flake.
    pub(super) builder: TraceBuilder,
    /// Whether the trace shows Nix reading the copy at all. A Nix that gets at the store in some
    /// other way observes more than can be seen.
    pub(super) has_read_copy: bool,
    /// What the copy could not answer.
    pub(super) lacking: Vec<(Aspect, PathBuf)>,
    pub(super) first_lack: Option<usize>,
    /// The copy may differ from what Nix would get from Git.
    pub(super) first_ambiguity: Option<usize>,
    /// The code may depend on the commit, or on the whole tree, in a way that no trace shows.
    pub(super) first_commit_hint: Option<usize>,
    pub(super) first_tree_hint: Option<usize>,
}

/// Turns a run into [`Findings`].
pub(super) struct Interpreter<'a> {
    pub(super) session: &'a Session<'a>,
    pub(super) flake: &'a LocalFlake,
    pub(super) copy: &'a SparseCopy<'a>,
    pub(super) wrapper: &'a Wrapper<'a>,
}

impl Interpreter<'_> {
    /// Every item depends on `common` as well.
    pub(super) fn interpret(
        &self,
        run: &Run,
        common: &[Observation],
        store: &StoreDir,
    ) -> Findings {
        let name_of = |position: usize| {
            let copy = run.transcript.copies.as_ref()?.get(position)?;
            store.relative(Path::new(copy))?.iter().next()
        };
        let (tree, wrapper) = (name_of(0), name_of(1));
        let mut findings = Findings::default();
        for observation in common {
            self.note(0, observation.clone(), &mut findings);
        }
        if self.session.impure {
            for variable in code_hints::usual_variables(self.session) {
                findings.builder.add(0, variable);
            }
        }
        for (phase, event) in run.phased_events() {
            match (phase, event) {
                (_, Event::Observed(observation)) => {
                    self.note(phase.unwrap_or(0), observation.clone(), &mut findings);
                }
                (Some(phase), Event::Store(access)) if Some(&*access.name) == tree => {
                    self.note_use_of_copy(phase, access, &mut findings);
                }
                (Some(phase), Event::Store(access))
                    if Some(&*access.name) == wrapper && !self.wrapper.answers(access) =>
                {
                    findings.first_ambiguity.get_or_insert(phase);
                }
                _ => {}
            }
        }
        if self.git_converts(&findings.builder.trace.observations) {
            findings.first_ambiguity = Some(0);
        }
        findings
    }

    fn note_use_of_copy(&self, phase: usize, access: &StoreAccess, findings: &mut Findings) {
        findings.has_read_copy |= access.aspect == Aspect::Content;
        let (links, end) = self.copy.resolve(&access.relative, access.follows);
        let links = links.into_iter().map(|link| (Aspect::Kind, link));
        for (aspect, path) in links.chain([(access.aspect, end)]) {
            let Ok(path) = path.strip_prefix(self.copy.destination()) else {
                // A link leads out of the flake, and where it ends depends on where the flake is.
                findings.first_ambiguity.get_or_insert(phase);
                continue;
            };
            if self.copy.lacks(aspect, path) {
                findings.first_lack.get_or_insert(phase);
                findings.lacking.push((aspect, path.to_owned()));
            } else {
                self.note(phase, self.copy.observe(aspect, path), findings);
            }
        }
    }

    fn note(&self, phase: usize, observation: Observation, findings: &mut Findings) {
        let subject = &observation.subject;
        let in_flake = self.flake.path_of(subject);
        let is_of_file = matches!(
            subject.aspect,
            Aspect::Kind | Aspect::Content | Aspect::Listing
        );
        if is_of_file && in_flake.is_some_and(|path| self.copy.is_ambiguous(subject.aspect, path)) {
            findings.first_ambiguity.get_or_insert(phase);
        }
        if subject.is_code() {
            let in_copy = in_flake.map(|path| self.copy.destination().join(path));
            let code = read_code(in_copy.as_ref().unwrap_or(&subject.path));
            // A relative input has the `sourceInfo` of the wrapper, which reports nothing.
            if code_hints::inspects_own_path(&code)
                || (self.wrapper.is_in_input(&subject.path) && code_hints::uses_source_info(&code))
            {
                findings.first_tree_hint.get_or_insert(phase);
            }
            if self.flake.in_git && code_hints::tests_for_commit(&code) {
                findings.first_commit_hint.get_or_insert(phase);
            }
            if self.session.impure {
                for variable in code_hints::variables(self.session, &code) {
                    findings.builder.add(phase, variable);
                }
            }
        }
        findings.builder.add(phase, observation);
    }

    /// Whether an observed file is not the same in a commit as in the work tree. Nix reads a clean
    /// work tree from its commit.
    fn git_converts(&self, observations: &[Observation]) -> bool {
        let Some(index) = self.copy.index() else {
            return false;
        };
        let (mut paths, mut read) = (Vec::new(), Vec::new());
        for Observation { subject, .. } in observations {
            if self.flake.path_of(subject).is_none() || !index.covers(&subject.path) {
                continue;
            }
            if subject.path != self.flake.top {
                paths.push(subject.path.clone());
            }
            if subject.aspect == Aspect::Listing {
                let names = index.children(&subject.path);
                paths.extend(names.iter().map(|name| subject.path.join(name)));
            } else if subject.aspect == Aspect::Content {
                read.push(subject.path.as_path());
            }
        }
        let work_tree = WorkTree::at(&self.flake.top);
        (index.has_attributes() && work_tree.converts_any(&paths).unwrap_or(true))
            || work_tree.converts_line_ends(&read).unwrap_or(true)
    }
}
