//! Evaluates a traced copy of a local flake.
//!
//! ```text
//! SCRATCH/flake/            the wrapper: the flake that Nix is given
//!   flake.nix               the user's, with other outputs
//!   flake.lock, INPUT/      the user's lock file, and the inputs that are relative paths
//!   .turnkey-query/         our Nix code and the request
//!     tree/                 the sparse copy, from which the user's outputs are called
//! ```

use std::collections::HashSet;
use std::fs;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use serde_json::{Map, Value, json};

use super::code_hints::{self, read_code};
use super::item::{Found, Item, Key};
use super::local_flake::LocalFlake;
use super::run::{Mode, Outcome, Run};
use super::session::{REPORT, Session, is_plain_path, nix_string};
use super::sparse_copy::{Budget, SparseCopy};
use super::taint::tainted_phases;
use super::trace_builder::TraceBuilder;
use crate::error::{Context, Error, Result};
use crate::nix::flake_file::FlakeFile;
use crate::nix::git::WorkTree;
use crate::nix::observe::recorder::{Event, StoreAccess};
use crate::nix::observe::{Aspect, Exclusions, Inspector, Method, Observation, Subject, Trace};
use crate::sys::files::copy_entry;
use crate::sys::walk::Walk;

const WRAPPER: &str = "flake";
const QUERY: &str = ".turnkey-query";

/// A small flake is copied whole, so it never needs a second run.
const FIRST_GUESS: Budget = Budget {
    entries: 200,
    bytes: 1 << 20,
};
/// What is copied around each path that a run found lacking.
const SECOND_GUESS: Budget = Budget {
    entries: 1000,
    bytes: 8 << 20,
};
/// With no earlier evaluation to go by, this many Nix files are copied as well.
const MAX_GUESSED_CODE: usize = 1000;
/// After this many runs that lacked something, everything is copied.
const MAX_GUESSES: usize = 4;

pub(super) struct CopiedFlake<'a> {
    session: &'a Session<'a>,
    flake: &'a LocalFlake,
    copy: SparseCopy<'a>,
    /// Reads the copy, which lies where the session's inspector never looks.
    copy_inspector: Inspector,
    /// The inputs that are relative paths, from the flake's directory. `None` if there is no
    /// wrapper, because `flake.nix` is missing or not understood.
    relative_inputs: Option<Vec<PathBuf>>,
    /// What every item depends on, because it went into the wrapper.
    common: Vec<Observation>,
    /// The attributes of `self` that describe the source.
    source_info: Map<String, Value>,
    method: Method,
    guesses: usize,
}

/// What the events of a run amount to.
#[derive(Default)]
struct Findings {
    builder: TraceBuilder,
    /// What the copy could not answer, and the phase in which that first happened.
    lacking: Vec<(Aspect, PathBuf)>,
    first_lack: Option<usize>,
    /// From this phase on, the copy may differ from what Nix would get from Git.
    first_ambiguity: Option<usize>,
    /// From this phase on, the code may depend on the commit or the whole tree unobserved.
    first_commit_hint: Option<usize>,
    first_tree_hint: Option<usize>,
}

impl<'a> CopiedFlake<'a> {
    pub(super) fn new(
        session: &'a Session<'a>,
        flake: &'a LocalFlake,
        items: &[Item],
    ) -> Result<Self> {
        let index = session.inspector.tracked(flake.git());
        let destination = session.scratch.join(WRAPPER).join(QUERY).join("tree");
        let mut copied = Self {
            session,
            flake,
            copy: SparseCopy::new(session.inspector, &flake.top, index, destination)?,
            copy_inspector: Inspector::default(),
            relative_inputs: None,
            common: flake.observations.clone(),
            source_info: made_up_source_info(flake.in_git),
            method: Method::Files,
            guesses: 0,
        };
        copied.write_wrapper()?;
        copied.guess(items)?;
        Ok(copied)
    }

    /// Gives `self` its true Git attributes from now on. If Nix cannot give them, the whole flake
    /// is evaluated instead, which says why.
    pub(super) fn use_commit(&mut self, items: &[Item]) -> Result<()> {
        self.method = Method::FilesAndCommit;
        let is_doubtful = |item: &Item| item.earlier.as_ref().is_some_and(|it| it.doubt.is_some());
        for aspect in [Aspect::Head, Aspect::Dirty] {
            let mut observation = self
                .session
                .observe(aspect, &self.flake.top, self.flake.git());
            observation.certain = !items.iter().all(is_doubtful);
            self.common.push(observation);
        }
        let expression =
            r#"removeAttrs (builtins.getFlake (toString ./.)).sourceInfo [ "outPath" ]"#;
        let mut command = self.session.command(&["eval", "--json", "--impure"])?;
        command
            .args(["--expr", expression])
            .current_dir(&self.flake.directory);
        let json = self.session.nix.output(&mut command)?;
        self.source_info = serde_json::from_slice(&json).context(|| "cannot read Nix's answer")?;
        Ok(())
    }

    /// Runs Nix until the copy holds what at least one of `items` needs.
    pub(super) fn attempt(&mut self, items: &[Item], mode: Mode) -> Result<Vec<(Key, Outcome)>> {
        if self.relative_inputs.is_none() {
            return Ok(self.give_up(items, None));
        }
        loop {
            let run = self.run(items, mode)?;
            if run.events.is_none() && !run.is_aborted {
                return Ok(self.give_up(items, Some("the trace of Nix was incomplete")));
            }
            if run.transcript.copies.is_none() && !run.is_aborted {
                return Ok(match mode {
                    Mode::Evaluate => self.give_up(items, None),
                    Mode::FindFailures => Vec::new(),
                });
            }
            let mut findings = self.interpret(&run)?;
            let lacking = std::mem::take(&mut findings.lacking);
            let outcomes = self.judge(&run, findings, items, mode)?;
            let has_escalated = outcomes
                .iter()
                .any(|it| matches!(it.1, Outcome::Escalated(..)));
            // What an escalated item lacked need not be copied.
            if !lacking.is_empty() && !has_escalated {
                self.grow(&lacking)?;
            }
            if !outcomes.is_empty() || lacking.is_empty() {
                return Ok(outcomes);
            }
        }
    }

    /// Leaves all of `items` to an evaluation of the whole flake, for this time only.
    pub(super) fn give_up(&self, items: &[Item], doubt: Option<&str>) -> Vec<(Key, Outcome)> {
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

    fn write_wrapper(&mut self) -> Result<()> {
        let directory = self.flake.subdirectory();
        for name in ["flake.nix", "flake.lock"] {
            self.copy.add(Aspect::Content, &directory.join(name))?;
            self.common
                .push(self.observe_in_copy(Aspect::Content, &directory.join(name)));
        }
        let original = self.copy.destination().join(directory);
        let wrapper = self.session.scratch.join(WRAPPER);
        let is_link = |name| original.join(name).is_symlink();
        let text = fs::read_to_string(original.join("flake.nix")).ok();
        let Some(file) = text.and_then(FlakeFile::parse) else {
            return Ok(());
        };
        let inputs: Option<Vec<_>> = file.relative_inputs().iter().map(|it| below(it)).collect();
        let outputs = file.with_outputs(&format!("import ./{QUERY}/outputs.nix"));
        let (Some(inputs), Some(text)) = (inputs, outputs) else {
            return Ok(());
        };
        if is_link("flake.nix") || is_link("flake.lock") || directory.to_str().is_none() {
            return Ok(());
        }
        self.session.write(wrapper.join("flake.nix"), text)?;
        if let Ok(lock) = fs::read(original.join("flake.lock")) {
            self.session.write(wrapper.join("flake.lock"), lock)?;
        }
        self.session
            .write(wrapper.join(QUERY).join("report.nix"), REPORT)?;
        let outputs = include_str!("copied_flake.nix");
        self.session
            .write(wrapper.join(QUERY).join("outputs.nix"), outputs)?;
        for input in &inputs {
            self.copy_input(&directory.join(input), &wrapper.join(input))?;
        }
        self.relative_inputs = Some(inputs);
        Ok(())
    }

    /// Nix hashes all of a relative input, so everything in it counts as observed.
    fn copy_input(&mut self, input: &Path, to: &Path) -> Result<()> {
        self.copy.add(Aspect::Listing, input)?;
        self.common
            .push(self.observe_in_copy(Aspect::Listing, input));
        let from = self.copy.destination().join(input);
        if from.is_symlink() || !from.is_dir() {
            return Ok(());
        }
        self.copy.add_below(input, Budget::UNLIMITED)?;
        let cannot_copy = || format!("cannot copy {} for Nix", input.display());
        fs::create_dir_all(to).context(cannot_copy)?;
        for entry in Walk::new(&from) {
            let entry = entry?;
            let is_directory = entry.file_type.is_dir();
            let aspect = if is_directory {
                Aspect::Listing
            } else {
                Aspect::Content
            };
            self.common
                .push(self.observe_in_copy(aspect, &input.join(entry.relative())));
            let to = to.join(entry.relative());
            // One input may lie inside another.
            if to.symlink_metadata().is_err() {
                copy_entry(&entry.path, entry.file_type, &to).context(cannot_copy)?;
            }
        }
        Ok(())
    }

    /// Copies what `items` will probably need.
    fn guess(&mut self, items: &[Item]) -> Result<()> {
        let mut traces = HashSet::new();
        for trace in items.iter().filter_map(|item| item.earlier.as_ref()) {
            if !traces.insert(Arc::as_ptr(trace)) {
                continue;
            }
            for Observation { subject, .. } in &trace.observations {
                if subject.git.as_deref() == self.flake.git()
                    && let Ok(path) = subject.path.strip_prefix(&self.flake.top)
                {
                    self.copy.add(subject.aspect, path)?;
                }
            }
        }
        if traces.is_empty()
            && let Some(index) = self.session.inspector.tracked(self.flake.git())
        {
            let files = index.below(&self.flake.top).map(|(file, _)| file);
            let code = files.filter(|file| file.extension().is_some_and(|end| end == "nix"));
            for file in code.take(MAX_GUESSED_CODE) {
                let path = file.strip_prefix(&self.flake.top).unwrap_or(&file);
                self.copy.add(Aspect::Content, path)?;
            }
        }
        self.copy.add_below(self.flake.subdirectory(), FIRST_GUESS)
    }

    fn grow(&mut self, lacking: &[(Aspect, PathBuf)]) -> Result<()> {
        self.guesses += 1;
        let mut guessed = HashSet::new();
        for (aspect, path) in lacking {
            // Whether a file exists is usually asked in order to read it.
            self.copy.add(*aspect, path)?;
            self.copy.add(Aspect::Content, path)?;
            let (around, budget) = match aspect {
                Aspect::Listing if self.guesses > 1 => (Some(&**path), Budget::UNLIMITED),
                Aspect::Listing => (Some(&**path), SECOND_GUESS),
                // Its neighbours, or the same file in the directories beside its own.
                _ => (path.ancestors().nth(self.guesses), SECOND_GUESS),
            };
            if let Some(around) = around.filter(|around| guessed.insert(*around)) {
                self.copy.add_below(around, budget)?;
            }
        }
        if self.guesses >= MAX_GUESSES {
            self.copy.add_below(Path::new(""), Budget::UNLIMITED)?;
        }
        Ok(())
    }

    fn run(&self, items: &[Item], mode: Mode) -> Result<Run> {
        let unique = format!("{:?}{:?}", self.session.scratch, SystemTime::now());
        let subdirectory = self.flake.subdirectory().to_string_lossy();
        let mut source_info = self.source_info.clone();
        let constant_info = Map::from_iter(source_info.remove_entry("submodules"));
        let request = json!({
            "system": self.session.nix.settings()?.system,
            "items": items,
            "name": format!("{}-source", &blake3::hash(unique.as_bytes()).to_hex()[..16]),
            "subdirectory": if subdirectory.is_empty() { String::new() } else { format!("/{subdirectory}") },
            "source_info": source_info,
            "constant_info": constant_info,
        });
        let wrapper = self.session.scratch.join(WRAPPER);
        self.session.write(
            wrapper.join(QUERY).join("request.json"),
            request.to_string(),
        )?;
        let location = format!("path:{}", wrapper.display());
        let mut command = match mode {
            Mode::Evaluate => self.session.eval_command()?,
            Mode::FindFailures => {
                let query = format!("(builtins.getFlake {}).turnkeyQuery", nix_string(&location));
                Run::repl(self.session, &query, items.len())?
            }
        };
        command.arg("-vv");
        if mode == Mode::Evaluate && is_plain_path(&wrapper) {
            command.arg(format!("{location}#turnkeyQuery.all"));
        } else if mode == Mode::Evaluate {
            command.arg("path:.#turnkeyQuery.all").current_dir(&wrapper);
        }
        Run::new(self.session, command, mode, true)
    }

    /// The observation of the flake that stands for this one of the copy.
    fn observe_in_copy(&self, aspect: Aspect, path: &Path) -> Observation {
        let in_copy = Subject::new(aspect, self.copy.destination().join(path), None);
        let in_flake: PathBuf = self.flake.top.join(path).components().collect();
        Observation {
            subject: Subject::new(aspect, in_flake, self.flake.git()),
            value: self.copy_inspector.value(&in_copy, &Exclusions::default()),
            certain: true,
        }
    }

    fn interpret(&self, run: &Run) -> Result<Findings> {
        let store = &self.session.nix.settings()?.store;
        let name_of = |position: usize| {
            let copy = run.transcript.copies.as_ref()?.get(position)?;
            store.relative(Path::new(copy))?.iter().next()
        };
        let (tree, wrapper) = (name_of(0), name_of(1));
        let mut findings = Findings::default();
        for observation in &self.common {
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
                    if Some(&*access.name) == wrapper && !self.wrapper_answers(access) =>
                {
                    findings.first_ambiguity.get_or_insert(phase);
                }
                _ => {}
            }
        }
        if self.git_converts(&findings.builder.trace) {
            findings.first_ambiguity = Some(0);
        }
        Ok(findings)
    }

    fn note_use_of_copy(&self, phase: usize, access: &StoreAccess, findings: &mut Findings) {
        let top = self.copy.destination();
        let path = top.join(&access.relative);
        let (links, end) = self
            .copy_inspector
            .resolve(&path, access.follows, |_| false);
        let links = links.into_iter().map(|link| (Aspect::Kind, link));
        for (aspect, path) in links.chain([(access.aspect, end)]) {
            let Ok(path) = path.strip_prefix(top) else {
                // A link leads out of the flake, and where it ends depends on where the flake is.
                findings.first_ambiguity.get_or_insert(phase);
                continue;
            };
            if self.copy.lacks(aspect, path) {
                findings.first_lack.get_or_insert(phase);
                findings.lacking.push((aspect, path.to_owned()));
            } else {
                self.note(phase, self.observe_in_copy(aspect, path), findings);
            }
        }
    }

    fn note(&self, phase: usize, observation: Observation, findings: &mut Findings) {
        let subject = &observation.subject;
        let in_flake = subject.path.strip_prefix(&self.flake.top).ok();
        let in_flake = in_flake.filter(|_| subject.git.as_deref() == self.flake.git());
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
            let in_input =
                |input: &PathBuf| subject.path.starts_with(self.flake.directory.join(input));
            // A relative input has the `sourceInfo` of the wrapper, which reports nothing.
            let is_input = self.relative_inputs.iter().flatten().any(in_input);
            if code_hints::hashes_own_path(&code)
                || (is_input && code_hints::uses_source_info(&code))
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

    /// Whether the wrapper answers `access` as the flake would. It has only our files and the inputs.
    fn wrapper_answers(&self, access: &StoreAccess) -> bool {
        let inputs = self.relative_inputs.iter().flatten().map(PathBuf::as_path);
        inputs.chain([Path::new(QUERY)]).any(|known| {
            access.relative.starts_with(known)
                || (access.aspect == Aspect::Kind && known.starts_with(&access.relative))
        })
    }

    /// Whether an observed file is not the same in a commit as in the work tree. Nix reads a clean
    /// work tree from its commit.
    fn git_converts(&self, trace: &Trace) -> bool {
        let Some(index) = self.session.inspector.tracked(self.flake.git()) else {
            return false;
        };
        let work_tree = WorkTree::at(&self.flake.top);
        let (mut paths, mut has_crlf) = (Vec::new(), Vec::new());
        for Observation { subject, .. } in &trace.observations {
            if subject.git.as_deref() != self.flake.git() || subject.path == self.flake.top {
                if subject.aspect != Aspect::Listing || subject.git.is_none() {
                    continue;
                }
            } else if index.covers(&subject.path) {
                paths.push(subject.path.clone());
            }
            if subject.aspect == Aspect::Listing {
                let names = index.children(&subject.path);
                paths.extend(names.iter().map(|name| subject.path.join(name)));
            } else if subject.aspect == Aspect::Content
                && has_crlf.len() < 8
                && starts_with_crlf_text(&subject.path)
            {
                has_crlf.push(&subject.path);
            }
        }
        (index.has_attributes()
            && !paths.is_empty()
            && work_tree.converts_any(&paths).unwrap_or(true))
            || has_crlf
                .iter()
                .any(|file| work_tree.converts_line_ends(file).unwrap_or(true))
    }

    /// Decides the items whose evaluation can be trusted, or needs another method.
    fn judge(
        &self,
        run: &Run,
        mut findings: Findings,
        items: &[Item],
        mode: Mode,
    ) -> Result<Vec<(Key, Outcome)>> {
        let tainted = tainted_phases(&run.transcript, &self.session.nix.settings()?.store);
        let first_use = run.transcript.used.first().map(|(phase, _)| *phase);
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
                incomplete: false,
            });
            move || Outcome::Escalated(next, Arc::clone(&trace))
        };
        let (whole, commit) = (Method::WholeTree, Method::FilesAndCommit);
        let for_taint = escalation(whole, whole, None);
        let for_tree_hint = escalation(whole, whole, Some(TREE_DOUBT));
        let for_ambiguity = escalation(whole, Method::Files, None);
        let for_commit = escalation(commit, commit, None);
        let for_commit_hint = escalation(commit, commit, Some(COMMIT_DOUBT));
        let answer = findings.builder.finish();

        let mut outcomes = Vec::new();
        let mut follows_taint = false;
        for (key, result, phase) in run.results(items, mode) {
            let since = |first: Option<usize>| first.is_some_and(|first| first <= phase);
            let outcome = if run.is_aborted && (result.is_err() || since(findings.first_lack)) {
                let error = run.error.clone().unwrap_or_else(Error::cancelled);
                Outcome::Answered(answer(Err(error), phase))
            } else if tainted[phase] || (since(first_use) && !self.flake.in_git) {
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
                Outcome::Answered(answer(self.reword(run, result), phase))
            };
            outcomes.push((key, outcome));
        }
        Ok(outcomes)
    }

    /// Makes an error speak of the user's files, and not of the copy or of our code.
    fn reword(&self, run: &Run, result: Result<Found>) -> Result<Found> {
        let (Err(error), Some(copies)) = (&result, &run.transcript.copies) else {
            return result;
        };
        let text = error.to_string();
        let is_ours = |frame: &&str| frame.contains(QUERY) && !frame.contains("error: ");
        let frames: Vec<&str> = text.split("\n\n").filter(|frame| !is_ours(frame)).collect();
        let mut text = frames.join("\n\n");
        if !text.starts_with("error") {
            text.insert_str(0, "error:\n");
        }
        let store = &self.session.nix.settings()?.store;
        for (copy, original) in copies.iter().zip([&self.flake.top, &self.flake.directory]) {
            let name = store.relative(Path::new(copy)).unwrap_or(Path::new(copy));
            for directory in [&store.physical, &store.logical] {
                let copy = directory.join(name);
                text = text.replace(&*copy.to_string_lossy(), &original.to_string_lossy());
            }
        }
        Err(Error::failure(text))
    }
}

const COMMIT_DOUBT: &str = "its Nix code may ask whether the work tree is clean";
const TREE_DOUBT: &str = "its Nix code may depend on the hash or the commit of the whole flake";

/// Values that are good enough to get an evaluation to the point of reporting their use.
fn made_up_source_info(in_git: bool) -> Map<String, Value> {
    let mut info = Map::new();
    info.insert("lastModified".into(), 1.into());
    info.insert("lastModifiedDate".into(), "19700101000001".into());
    info.insert(
        "narHash".into(),
        format!("sha256-{}=", "A".repeat(43)).into(),
    );
    if in_git {
        for (name, length) in [
            ("rev", 40),
            ("dirtyRev", 40),
            ("shortRev", 7),
            ("dirtyShortRev", 7),
        ] {
            info.insert(name.into(), "0".repeat(length).into());
        }
        info.insert("revCount".into(), 1.into());
        info.insert("submodules".into(), false.into());
    }
    info
}

/// `path` without `.`, if it lies strictly below the directory that it starts from.
fn below(path: &Path) -> Option<PathBuf> {
    let parts = path.components().filter(|part| *part != Component::CurDir);
    let path: PathBuf = parts.collect();
    let descends = path
        .components()
        .all(|part| matches!(part, Component::Normal(_)));
    (descends && !path.as_os_str().is_empty()).then_some(path)
}

/// Whether the first line of `file` ends as Windows would end it.
fn starts_with_crlf_text(file: &Path) -> bool {
    let mut start = [0; 4096];
    let opened = crate::sys::files::open_regular(file);
    let length = opened.and_then(|(mut file, _)| std::io::Read::read(&mut file, &mut start));
    let start = &start[..length.unwrap_or(0)];
    !start.contains(&0) && memchr::memmem::find(start, b"\r\n").is_some()
}
