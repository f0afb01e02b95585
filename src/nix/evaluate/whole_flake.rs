//! Has Nix evaluate a flake itself, exactly as `nix build` would.
//!
//! Nix copies or fetches the whole flake, so the answer is taken to depend on all of it.

use std::collections::{BTreeSet, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::{Value as Json, json};

use super::code_hints::read_code;
use super::installable::render;
use super::item::{Answer, Found, Item, Key, Question};
use super::local_flake::LocalFlake;
use super::run::{Mode, Outcome, Run};
use super::session::{REPORT, SCRATCH, Session, is_plain_path, nix_string};
use super::sparse_copy::{Budget, SparseCopy};
use crate::error::{Context, Result};
use crate::nix::observe::recorder::Event;
use crate::nix::observe::{Aspect, FileKind, Method, Observation, Trace, Value, tracer};
use crate::nix::path_text;

/// The oldest Nix that is known to cope with any path to a Git repository.
const ANY_PATH_SINCE: [u32; 2] = [2, 26];

pub(super) struct WholeFlake<'a> {
    session: &'a Session<'a>,
    /// What Nix is given, and the directory in which it runs.
    location: String,
    working_directory: PathBuf,
    /// Where its `flake.nix` is, on disk or in the store.
    pub(super) directory: Option<PathBuf>,
    /// The directory that Nix copies, if it is on this machine.
    top: Option<PathBuf>,
    /// What was observed before the first run. It is all that a flake which does not load depends on.
    before_loading: Vec<Observation>,
    trace: Trace,
    /// The metadata of each observed tree at that time.
    fingerprints: Vec<(usize, blake3::Hash)>,
}

impl<'a> WholeFlake<'a> {
    pub(super) fn new(
        session: &'a Session<'a>,
        location: &str,
        local: Option<&LocalFlake>,
        items: &[Item],
    ) -> Result<Self> {
        let mut flake = Self {
            session,
            location: location.to_owned(),
            working_directory: session.nix.repo.to_path_buf(),
            directory: None,
            top: None,
            before_loading: Vec::new(),
            trace: Trace::default(),
            fingerprints: Vec::new(),
        };
        match local {
            Some(local) => {
                flake.carry_over(items);
                flake.observe_source(local, false);
                flake.copy_if_needed(local)?;
            }
            None => flake.locate()?,
        }
        Ok(flake)
    }

    /// Keeps what the evaluation of a copy found out: what the code is, and what it reads elsewhere.
    fn carry_over(&mut self, items: &[Item]) {
        let traces = || items.iter().map(|item| item.earlier.as_deref());
        let method = traces()
            .map(|trace| trace.map_or(Method::Files, |it| it.method))
            .min();
        self.trace.method = method.unwrap_or_default();
        if traces().all(|trace| trace.is_some_and(|it| it.doubt.is_some())) {
            self.trace.doubt = traces().flatten().find_map(|trace| trace.doubt.clone());
        }
        if let Some(obstacle) = tracer::obstacle() {
            self.trace.doubt = Some(obstacle.to_owned());
        }
        let (mut seen, mut subjects) = (HashSet::new(), BTreeSet::new());
        for trace in traces()
            .flatten()
            .filter(|it| seen.insert(std::ptr::from_ref(*it)))
        {
            let certain = trace.observations.iter().filter(|it| it.certain);
            subjects.extend(certain.map(|observation| &observation.subject));
        }
        for subject in subjects {
            let observation = self
                .session
                .inspector
                .observe(subject.clone(), self.session.exclusions);
            // The tree covers the rest, unless it is only suspected. An absent file explains an error.
            let is_needed = self.trace.doubt.is_some()
                || subject.git.is_none()
                || subject.is_code()
                || subject.path.ends_with("flake.lock")
                || observation.value == Value::Kind(FileKind::Absent);
            if is_needed && subject.aspect != Aspect::Tree {
                self.before_loading.push(observation);
            }
        }
    }

    /// Asks Nix where a flake reference leads. That may be a directory of this machine.
    fn locate(&mut self) -> Result<()> {
        let words = ["flake", "metadata", "--json", "--no-write-lock-file"];
        let mut command = self.session.command(&words)?;
        let json = self
            .session
            .nix
            .output(command.args(["--", &self.location]))?;
        let metadata: Json =
            serde_json::from_slice(&json).context(|| "cannot read Nix's answer")?;
        let resolved = &metadata["resolved"];
        let subdirectory = resolved["dir"].as_str().unwrap_or_default();
        let in_git = resolved["type"] == "git";
        let on_disk = match resolved["url"].as_str() {
            Some(url) if in_git => url.strip_prefix("file://").or(url.strip_prefix("file:")),
            _ => resolved["path"].as_str(),
        };
        let on_disk = on_disk.map(|path| self.session.nix.repo.join(path_text::decode(path)));
        let on_disk = on_disk.and_then(|path| path.canonicalize().ok());
        let store = &self.session.nix.settings()?.store;
        let is_pinned = metadata["original"]["rev"].is_string();
        if let Some(top) = on_disk.filter(|top| store.relative(top).is_none() && !is_pinned) {
            let local = LocalFlake {
                directory: top.join(subdirectory).components().collect(),
                top,
                in_git,
                observations: Vec::new(),
            };
            self.observe_source(&local, metadata["original"]["ref"].is_string());
        } else {
            let fetched = metadata["path"].as_str();
            self.directory = fetched.map(|top| Path::new(top).join(subdirectory));
        }
        Ok(())
    }

    fn observe_source(&mut self, flake: &LocalFlake, follows_ref: bool) {
        let session = self.session;
        self.directory = Some(flake.directory.clone());
        self.top = Some(flake.top.clone());
        self.before_loading
            .extend(flake.observations.iter().cloned());
        for name in ["flake.nix", "flake.lock"] {
            let file = flake.directory.join(name);
            self.before_loading
                .push(session.observe(Aspect::Content, &file, flake.git()));
        }
        self.before_loading
            .sort_by(|a, b| a.subject.cmp(&b.subject));
        self.before_loading.dedup_by(|a, b| a.subject == b.subject);
        self.trace.observations.clone_from(&self.before_loading);
        if self.trace.doubt.is_some() && tracer::obstacle().is_some() {
            let code = read_code(&flake.directory.join("flake.nix"));
            let has_local_input = ["path:/", "file:/", "url = \"/"]
                .iter()
                .any(|it| code.contains(it));
            self.trace.incomplete = session.impure || has_local_input;
        }

        let mut tops = vec![flake.top.clone()];
        while let Some(top) = tops.pop() {
            let git = flake.in_git.then_some(&*top);
            let mut aspects = vec![Aspect::Tree];
            if let Some(index) = session.inspector.tracked(git) {
                aspects.push(Aspect::Head);
                // An excluded file would still make the work tree dirty.
                if session.exclusions.is_empty() {
                    aspects.push(Aspect::Dirty);
                }
                if follows_ref {
                    aspects.push(Aspect::Refs);
                }
                let submodules = index.below(&top).filter(|(_, it)| it.submodule.is_some());
                for (submodule, _) in submodules {
                    self.add(Aspect::Kind, &submodule.join(".git"), None);
                    if submodule.join(".git").exists() {
                        tops.push(submodule);
                    }
                }
            }
            for aspect in aspects {
                self.add(aspect, &top, git);
            }
        }
    }

    fn add(&mut self, aspect: Aspect, path: &Path, git: Option<&Path>) {
        let Session {
            inspector,
            exclusions,
            ..
        } = self.session;
        let subject = crate::nix::observe::Subject::new(aspect, path, git);
        if aspect == Aspect::Tree {
            let position = self.trace.observations.len();
            self.fingerprints
                .push((position, inspector.tree_fingerprint(&subject, exclusions)));
        }
        let mut observation = inspector.observe(subject, exclusions);
        observation.certain = self.trace.doubt.is_none();
        self.trace.observations.push(observation);
    }

    /// Outside Git, Nix would copy our mounts too. And old versions fail on unusual paths.
    fn copy_if_needed(&mut self, flake: &LocalFlake) -> Result<()> {
        let inspector = self.session.inspector;
        let is_needed = if flake.in_git {
            !is_plain_path(&flake.directory) && self.version()?[..] < ANY_PATH_SINCE[..]
        } else {
            inspector
                .masked()
                .iter()
                .any(|path| path.starts_with(&flake.top))
        };
        if is_needed && flake.directory.is_dir() {
            let destination = self.session.scratch.join("source");
            let index = inspector.tracked(flake.git());
            let mut copy = SparseCopy::new(inspector, &flake.directory, index, destination)?;
            copy.add_below(Path::new(""), Budget::UNLIMITED)?;
            self.location = "path:.".to_owned();
            self.working_directory = copy.destination().to_owned();
        }
        Ok(())
    }

    fn version(&self) -> Result<Vec<u32>> {
        let nix = self.session.nix;
        let output = nix.output(nix.command("nix")?.arg("--version"))?;
        let text = String::from_utf8_lossy(&output);
        let number = text.split_whitespace().last().unwrap_or_default();
        Ok(number
            .split('.')
            .map_while(|part| part.parse().ok())
            .collect())
    }

    /// Evaluates all the packages among `items`, or else the first item.
    pub(super) fn attempt(&self, items: &[Item], mode: Mode) -> Result<Vec<(Key, Outcome)>> {
        let system = &self.session.nix.settings()?.system;
        let mut batch: Vec<Item> = items.to_vec();
        batch.retain(|it| {
            matches!(
                it.question,
                Question::List { .. } | Question::Package { .. }
            )
        });
        let mut path = vec!["packages".to_owned(), system.clone()];
        let mut root = format!("{{ packages.{} = value; }}", nix_string(system));
        if mode == Mode::FindFailures && (batch.is_empty() || self.location != ".") {
            return Ok(Vec::new());
        }
        let is_packages = !batch.is_empty();
        if let (false, Question::Attribute { path: own, output }) =
            (is_packages, &items[0].question)
        {
            let question = Question::Selected {
                output: output.clone(),
            };
            batch.push(Item {
                question,
                ..items[0].clone()
            });
            path.clone_from(own);
            "value".clone_into(&mut root);
        }

        let request = json!({ "system": system, "items": batch });
        let command = if mode == Mode::FindFailures {
            let report = self.session.stage_report(&request)?;
            let query = format!(
                "let r = {report}; in r.start [ ] (r.query (builtins.getFlake (toString ./.)))"
            );
            Run::repl(self.session, &query, batch.len())?
        } else {
            let markers = if self.session.impure { SCRATCH } else { "null" };
            let request = nix_string(&request.to_string());
            let report = format!(
                "({REPORT}\n) {{ request = builtins.fromJSON {request}; markers = {markers}; }}"
            );
            let function = format!("value: let r = {report}; in r.start [ ] (r.query {root}).all");
            let mut command = self.session.eval_command()?;
            command.current_dir(&self.working_directory);
            command.args(["--apply", &function, "--", &render(&self.location, &path)]);
            command
        };
        let run = Run::new(self.session, command, mode, self.session.impure)?;

        let trace = Arc::new(self.trace_of(&run));
        let has_no_packages = is_packages && run.transcript.copies.is_none() && {
            let missing =
                format!("does not provide attribute 'packages.{system}.packages.{system}'");
            run.error
                .as_ref()
                .is_some_and(|error| error.to_string().contains(&missing))
        };
        let mut outcomes = Vec::new();
        for (key, mut result, _) in run.results(&batch, mode) {
            if has_no_packages {
                let (system, packages) = (system.clone(), BTreeSet::new());
                result = Ok(if key == Key::List {
                    Found::List { system, packages }
                } else {
                    Found::Missing
                });
            }
            outcomes.push((
                key,
                Outcome::Answered(Answer::new(result, Arc::clone(&trace))),
            ));
        }
        Ok(outcomes)
    }

    fn trace_of(&self, run: &Run) -> Trace {
        let Session {
            inspector,
            exclusions,
            ..
        } = self.session;
        let mut trace = self.trace.clone();
        for (position, before) in &self.fingerprints {
            let tree = &mut trace.observations[*position];
            if inspector.tree_fingerprint(&tree.subject, exclusions) != *before {
                tree.value = Value::Unknown;
            }
        }
        if self.has_failed_to_parse() && run.error.is_some() {
            trace.observations.clone_from(&self.before_loading);
        }
        if self.session.impure {
            trace.incomplete |= run.events.is_none();
            // Which code ran is not known, so any variable may have been read.
            trace
                .observations
                .push(self.session.observe(Aspect::Variable, Path::new(""), None));
        }
        for (phase, event) in run.phased_events() {
            let in_source =
                |path: &Path| self.top.as_ref().is_some_and(|top| path.starts_with(top));
            // Before our code starts, Nix reads the source only in order to copy it.
            if let Event::Observed(observation) = event
                && (phase.is_some() || !in_source(&observation.subject.path))
            {
                trace.observations.push(observation.clone());
            }
        }
        trace
    }

    /// Whether `flake.nix` is missing or has a syntax error, which no other file can change.
    fn has_failed_to_parse(&self) -> bool {
        let (Some(directory), Some(_)) = (&self.directory, &self.top) else {
            return false;
        };
        let file = directory.join("flake.nix");
        let is_absent =
            |it: &Observation| it.subject.path == file && it.value == Value::Kind(FileKind::Absent);
        self.before_loading.iter().any(is_absent)
            || (!file.is_symlink() && !rnix::Root::parse(&read_code(&file)).errors().is_empty())
    }
}
