//! Turns the system calls of an evaluation into observations.
//!
//! Each value is taken while Nix is paused at the call, so it is the value that Nix then gets. Our
//! Nix code divides the run into parts by asking whether *marker* files exist.

use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::access::{Access, Operation};
use super::exclusions::Exclusions;
use super::inspector::Inspector;
use super::observation::{Aspect, Observation, Subject, Value};
use super::tracer::Verdict;
use crate::nix::settings::Settings;
use crate::sys::fingerprint::Fingerprint;
use crate::sys::proc;

/// How the names of marker files begin. `report.nix` has the same text.
const MARKER_PREFIX: &str = "turnkey-marker-";

/// Something that happened during a run.
pub(crate) enum Event {
    /// Our Nix code asked for a marker.
    Marker,
    /// Nix used something outside the store.
    Observed(Observation),
    Store(StoreAccess),
}

/// A use of a path in the store, whose content never changes.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct StoreAccess {
    /// The name of the store path, with its hash.
    pub(crate) name: OsString,
    /// The path below that.
    pub(crate) relative: PathBuf,
    pub(crate) aspect: Aspect,
    pub(crate) follows: bool,
}

/// What a [`Recorder`] needs to know about a run.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub(crate) inspector: &'a Inspector,
    pub(crate) exclusions: &'a Exclusions,
    pub(crate) settings: &'a Settings,
    pub(crate) repo: &'a Path,
    /// The files that we made for this run.
    pub(crate) scratch: &'a Path,
    /// An empty directory, to show in place of a mount.
    pub(crate) empty: &'a Path,
}

pub(crate) struct Recorder<'a> {
    context: Context<'a>,
    masked: Arc<[PathBuf]>,
    /// The Nix process itself, as opposed to the programs that it runs.
    evaluator: Option<u32>,
    /// The process of each thread.
    processes: HashMap<u32, u32>,
    events: Vec<Event>,
    last_marker: Option<OsString>,
    subjects: HashSet<Subject>,
    store_accesses: HashSet<StoreAccess>,
    /// The observation that Nix is about to repeat, and the file's metadata before it was made.
    unconfirmed: Option<(usize, Option<Fingerprint>)>,
    /// The whole trees that were observed, and their metadata at the time.
    trees: Vec<(usize, blake3::Hash)>,
    is_complete: bool,
}

impl<'a> Recorder<'a> {
    pub(crate) fn new(context: Context<'a>) -> Self {
        Self {
            masked: context.inspector.masked(),
            context,
            evaluator: None,
            processes: HashMap::new(),
            events: Vec::new(),
            last_marker: None,
            subjects: HashSet::new(),
            store_accesses: HashSet::new(),
            unconfirmed: None,
            trees: Vec::new(),
            is_complete: true,
        }
    }

    /// Notes `access`, and keeps it out of our mounts.
    pub(crate) fn record(&mut self, access: &Access) -> Verdict<'a> {
        let process = self.process_of(access.thread);
        if process == std::process::id() {
            return Verdict::Allow;
        }
        let Some(path) = &access.path else {
            // The evaluator cannot be recognised if nothing can be read.
            self.is_complete &= self.evaluator.is_some_and(|known| known != process);
            return Verdict::Allow;
        };
        let name = path.file_name().unwrap_or_default().as_encoded_bytes();
        let is_marker = name.starts_with(MARKER_PREFIX.as_bytes());
        let is_scratch = path.starts_with(self.context.scratch);
        // Until then the program is only starting, and may be a script in front of Nix.
        if is_marker || name == b"flake.nix" || (is_scratch && access.operation == Operation::Read)
        {
            self.evaluator.get_or_insert(process);
        }
        let is_evaluator = self.evaluator == Some(process);
        if is_evaluator {
            self.confirm();
            if is_marker {
                self.record_marker(path);
                return Verdict::Allow;
            }
        }
        let settings = self.context.settings;
        if is_scratch {
            return Verdict::Allow;
        }
        if let Some(below) = settings.store.relative(path) {
            if is_evaluator {
                self.record_in_store(below, access);
            }
            return Verdict::Allow;
        }
        let is_final = |path: &Path| self.is_nix_own(path);
        let (links, end) = self
            .context
            .inspector
            .resolve(path, access.follows, is_final);
        if self.evaluator.is_some() && access.operation == Operation::Read {
            self.record_use_of_git(&end);
        }
        if is_evaluator && access.operation != Operation::Write {
            for link in links {
                self.observe(Subject::new(Aspect::Kind, link, None));
            }
            self.record_on_disk(&end, aspect_of(access.operation));
        }
        match self.masked.iter().find(|top| end.starts_with(top)) {
            None => Verdict::Allow,
            Some(top) if *top != end => Verdict::Missing,
            Some(_) if matches!(access.operation, Operation::Stat | Operation::List) => {
                Verdict::Allow
            }
            Some(_) => Verdict::Open(self.context.empty),
        }
    }

    /// The events, or `None` if some may have been missed.
    pub(crate) fn finish(mut self) -> Option<Vec<Event>> {
        self.confirm();
        let Context {
            inspector,
            exclusions,
            ..
        } = self.context;
        for (position, before) in self.trees {
            if let Event::Observed(tree) = &mut self.events[position]
                && inspector.tree_fingerprint(&tree.subject, exclusions) != before
            {
                tree.value = Value::Unknown;
            }
        }
        self.is_complete.then_some(self.events)
    }

    fn process_of(&mut self, thread: u32) -> u32 {
        *self.processes.entry(thread).or_insert_with(|| {
            let process = || proc::Status::of(thread)?.field("Tgid")?.trim().parse().ok();
            process().unwrap_or(thread)
        })
    }

    fn record_marker(&mut self, path: &Path) {
        // Nix may look for one marker twice, or under both names of a relocated store.
        if self.last_marker.as_deref() == path.file_name() {
            return;
        }
        if self.last_marker.is_none() {
            // So far Nix has only been copying the flake.
            self.store_accesses.clear();
        }
        self.last_marker = path.file_name().map(ToOwned::to_owned);
        self.events.push(Event::Marker);
    }

    fn record_in_store(&mut self, below: &Path, access: &Access) {
        let mut parts = below.iter();
        // The copies of a flake are the only store paths that stand for something that changes.
        let is_source = |name: &&std::ffi::OsStr| name.as_encoded_bytes().ends_with(b"-source");
        let Some(name) = parts.next().filter(is_source) else {
            return;
        };
        let access = StoreAccess {
            name: name.to_owned(),
            relative: parts.as_path().to_owned(),
            aspect: aspect_of(access.operation),
            follows: access.follows,
        };
        if self.store_accesses.insert(access.clone()) {
            self.events.push(Event::Store(access));
        }
    }

    fn record_on_disk(&mut self, path: &Path, aspect: Aspect) {
        let Context { repo, settings, .. } = self.context;
        let is_on_the_way =
            aspect == Aspect::Kind && (repo.starts_with(path) || settings.leads_to_own_files(path));
        // `git status` rewrites the index. What it tracks is observed by `record_use_of_git`.
        let is_index = path.ends_with(".git/index") && {
            let listed = Subject::new(Aspect::Listing, path.with_file_name(""), None);
            !self.subjects.contains(&listed)
        };
        if is_on_the_way || is_index || self.is_nix_own(path) {
            return;
        }
        let before = fingerprint(path, &self.masked);
        if self.observe(Subject::new(aspect, path, None)) && aspect == Aspect::Content {
            self.unconfirmed = Some((self.events.len() - 1, before));
        }
    }

    /// `fetchGit` and unlocked inputs get their files from Git, in ways that name no single file.
    fn record_use_of_git(&mut self, path: &Path) {
        let dot_git = if path.ends_with(".git/HEAD") {
            path.parent()
        } else {
            Some(path).filter(|path| path.ends_with(".git") && path.is_file())
        };
        let Some(top) = dot_git.and_then(Path::parent) else {
            return;
        };
        if self.is_nix_own(top) {
            return;
        }
        for aspect in [Aspect::Head, Aspect::Refs, Aspect::Tree] {
            self.observe(Subject::new(aspect, top, Some(top)));
        }
    }

    /// Returns whether the subject is new.
    fn observe(&mut self, subject: Subject) -> bool {
        let Context {
            inspector,
            exclusions,
            ..
        } = self.context;
        if !self.subjects.insert(subject.clone()) {
            return false;
        }
        if subject.aspect == Aspect::Tree {
            let before = inspector.tree_fingerprint(&subject, exclusions);
            self.trees.push((self.events.len(), before));
        }
        let observation = inspector.observe(subject, exclusions);
        self.events.push(Event::Observed(observation));
        true
    }

    /// Nix has finished reading the last file. If that changed meanwhile, Nix may have read
    /// something other than what was recorded.
    fn confirm(&mut self) {
        if let Some((position, before)) = self.unconfirmed.take()
            && let Event::Observed(observation) = &mut self.events[position]
            && fingerprint(&observation.subject.path, &self.masked) != before
        {
            observation.value = Value::Unknown;
        }
    }

    fn is_nix_own(&self, path: &Path) -> bool {
        self.context.settings.is_own_file(path, self.context.repo)
    }
}

fn aspect_of(operation: Operation) -> Aspect {
    match operation {
        Operation::Read => Aspect::Content,
        Operation::List => Aspect::Listing,
        Operation::Stat | Operation::OpenDirectory | Operation::Write => Aspect::Kind,
    }
}

fn fingerprint(path: &Path, masked: &[PathBuf]) -> Option<Fingerprint> {
    if masked.iter().any(|top| path.starts_with(top)) {
        return None;
    }
    let metadata = path.symlink_metadata().ok()?;
    metadata.is_file().then(|| Fingerprint::of(&metadata))
}
