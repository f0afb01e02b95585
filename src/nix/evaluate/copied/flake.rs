//! Runs Nix on the copy, and decides which of its answers can be trusted.

use std::sync::Arc;

use super::findings::{Findings, Interpreter};
use super::guesser::Guesser;
use super::source_info::{self, SourceInfo};
use super::taint::tainted_phases;
use super::wrapper::Wrapper;
use crate::error::{Error, Result};
use crate::nix::evaluate::item::{Item, Key};
use crate::nix::evaluate::local_flake::LocalFlake;
use crate::nix::evaluate::run::{INCOMPLETE_TRACE, Mode, Outcome, Run, Tracing};
use crate::nix::evaluate::session::Session;
use crate::nix::evaluate::sparse_copy::SparseCopy;
use crate::nix::observe::{Aspect, Method, Observation, Trace};

const COMMIT_DOUBT: &str = "its Nix code may ask whether the work tree is clean";
const TREE_DOUBT: &str = "its Nix code may depend on the hash or the commit of the whole flake";
const TIME_DOUBT: &str = "outside Git, `self.lastModified` follows the times of the files";

pub(crate) struct CopiedFlake<'a> {
    session: &'a Session<'a>,
    flake: &'a LocalFlake,
    copy: SparseCopy<'a>,
    wrapper: Option<Wrapper<'a>>,
    guesser: Guesser,
    /// What every item depends on.
    common: Vec<Observation>,
    source_info: SourceInfo,
    method: Method,
}

impl<'a> CopiedFlake<'a> {
    pub(crate) fn new(
        session: &'a Session<'a>,
        flake: &'a LocalFlake,
        items: &[Item],
    ) -> Result<Self> {
        let destination = Wrapper::place_of_copy(session);
        let mut copy = SparseCopy::new(session.inspector, &flake.top, flake.git(), destination)?;
        let mut common = flake.observations.clone();
        if flake.in_git {
            // Nix does not read it, but it decides what Git hands to Nix.
            let attributes = flake.top.join(".gitattributes");
            common.push(session.observe(Aspect::Content, &attributes, flake.git()));
        }
        Ok(Self {
            wrapper: Wrapper::write(session, flake, &mut copy, &mut common)?,
            guesser: Guesser::begin(&mut copy, flake, items)?,
            source_info: source_info::made_up(flake.in_git),
            method: Method::Files,
            session,
            flake,
            copy,
            common,
        })
    }

    /// Gives `self` its true Git attributes from now on. If Nix cannot give them, the whole flake
    /// is evaluated instead, which says why.
    pub(crate) fn use_commit(&mut self, items: &[Item]) -> Result<()> {
        self.method = Method::FilesAndCommit;
        let is_doubtful = |item: &Item| item.earlier.as_ref().is_some_and(|it| it.doubt.is_some());
        let (session, flake) = (self.session, self.flake);
        for aspect in [Aspect::Head, Aspect::Dirty] {
            let mut observation = session.observe(aspect, &flake.top, flake.git());
            observation.certain = !items.iter().all(is_doubtful);
            self.common.push(observation);
        }
        self.source_info = source_info::of(session, flake)?;
        Ok(())
    }

    /// Runs Nix until the copy holds what at least one of `items` needs.
    pub(crate) fn attempt(&mut self, items: &[Item], mode: Mode) -> Result<Vec<(Key, Outcome)>> {
        let Some(wrapper) = &self.wrapper else {
            return Ok(self.give_up(items, None));
        };
        let settings = self.session.nix.settings()?;
        loop {
            let command = wrapper.command(items, self.source_info.clone(), mode)?;
            let run = Run::new(self.session, command, mode, Tracing::ByItem)?;
            if run.transcript.copies.is_none() && !run.is_aborted {
                return Ok(match mode {
                    Mode::Evaluate => self.give_up(items, None),
                    Mode::FindFailures => Vec::new(),
                });
            }
            let interpreter = Interpreter {
                session: self.session,
                flake: self.flake,
                copy: &self.copy,
                wrapper,
            };
            let mut findings = interpreter.interpret(&run, &self.common, &settings.store);
            if !findings.has_read_copy && !run.is_aborted {
                return Ok(self.give_up(items, Some(INCOMPLETE_TRACE)));
            }
            let lacking = std::mem::take(&mut findings.lacking);
            let outcomes = self.judge(&run, wrapper, findings, items, mode)?;
            let has_escalated = outcomes
                .iter()
                .any(|it| matches!(it.1, Outcome::Escalated(..)));
            // What an escalated item lacked need not be copied.
            if !lacking.is_empty() && !has_escalated {
                self.guesser.grow(&mut self.copy, &lacking)?;
            }
            if !outcomes.is_empty() || lacking.is_empty() {
                return Ok(outcomes);
            }
        }
    }

    /// Leaves all of `items` to an evaluation of the whole flake, for this time only.
    pub(crate) fn give_up(&self, items: &[Item], doubt: Option<&str>) -> Vec<(Key, Outcome)> {
        let trace = Arc::new(Trace {
            observations: self.common.clone(),
            doubt: doubt.map(str::to_owned),
            ..Trace::default()
        });
        let escalate = || Outcome::Escalated(Method::WholeTree, Arc::clone(&trace));
        items
            .iter()
            .map(|item| (item.key.clone(), escalate()))
            .collect()
    }

    /// Decides the items whose evaluation can be trusted, or needs another method.
    fn judge(
        &self,
        run: &Run,
        wrapper: &Wrapper<'_>,
        mut findings: Findings,
        items: &[Item],
        mode: Mode,
    ) -> Result<Vec<(Key, Outcome)>> {
        let store = &self.session.nix.settings()?.store;
        let tainted = tainted_phases(&run.transcript, store);
        let used = &run.transcript.used;
        let first_use = used.first().map(|(phase, _)| *phase);
        let of_time = used
            .iter()
            .find(|(_, name)| name.starts_with("lastModified"));
        let first_use_of_time = of_time.map(|(phase, _)| *phase);
        let is_made_up = self.method == Method::Files;
        findings.builder.trace.method = self.method;
        if self.common.iter().any(|observation| !observation.certain) {
            findings.builder.trace.doubt = Some(COMMIT_DOUBT.to_owned());
        }
        let observations = findings.builder.trace.observations.clone();
        let escalation = |next: Method, remembered: Method, doubt: Option<&str>| {
            let trace = Arc::new(Trace {
                observations: observations.clone(),
                method: remembered,
                doubt: doubt.map(str::to_owned),
                // The times of files are not observed.
                incomplete: doubt == Some(TIME_DOUBT),
            });
            move || Outcome::Escalated(next, Arc::clone(&trace))
        };
        let (whole, commit) = (Method::WholeTree, Method::FilesAndCommit);
        let for_taint = escalation(whole, whole, None);
        let for_tree_hint = escalation(whole, whole, Some(TREE_DOUBT));
        let for_time = escalation(whole, whole, Some(TIME_DOUBT));
        let for_ambiguity = escalation(whole, Method::Files, None);
        let for_commit = escalation(commit, commit, None);
        let for_commit_hint = escalation(commit, commit, Some(COMMIT_DOUBT));
        let answer = findings.builder.finish();
        let copies = run.transcript.copies.as_deref().unwrap_or_default();

        let mut outcomes = Vec::new();
        let mut follows_taint = false;
        for (key, result, phase) in run.results(items, mode) {
            let since = |first: Option<usize>| first.is_some_and(|first| first <= phase);
            let outcome = if run.is_aborted && (result.is_err() || since(findings.first_lack)) {
                let error = run.error.clone().unwrap_or_else(Error::cancelled);
                Outcome::Answered(answer(Err(error), phase))
            } else if !self.flake.in_git && since(first_use_of_time) {
                follows_taint = true;
                for_time()
            } else if tainted[phase] {
                follows_taint = true;
                for_taint()
            } else if follows_taint || since(findings.first_lack) {
                // In a run without the tainted item, it does not inherit that one's observations.
                continue;
            } else if since(findings.first_ambiguity) {
                for_ambiguity()
            } else if since(findings.first_tree_hint) {
                for_tree_hint()
            } else if is_made_up && since(first_use) {
                for_commit()
            } else if is_made_up && since(findings.first_commit_hint) {
                for_commit_hint()
            } else {
                let result = result.map_err(|error| wrapper.reword(&error, copies, store));
                Outcome::Answered(answer(result, phase))
            };
            outcomes.push((key, outcome));
        }
        Ok(outcomes)
    }
}
