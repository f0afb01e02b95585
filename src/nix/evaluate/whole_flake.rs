//! Has Nix evaluate a flake itself, exactly as `nix build` would.
//!
//! Nix's command line selects one attribute of a flake. So one run answers everything that lies
//! below `packages.SYSTEM`, and any other attribute needs a run of its own.

use std::collections::{BTreeSet, HashSet};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use serde_json::{Value as Json, json};

use super::installable::render;
use super::item::{Answer, Found, Item, Key, Question};
use super::local_flake::LocalFlake;
use super::run::{Mode, Outcome, Run};
use super::session::{REPORT, SCRATCH, Session, is_plain_path, nix_string};
use super::sparse_copy::{Budget, SparseCopy};
use super::whole_source::WholeSource;
use crate::error::{Context, Result};
use crate::nix::path_text;

/// The oldest Nix that is known to cope with any path to a Git repository.
const ANY_PATH_SINCE: [u32; 2] = [2, 26];
/// The request is one argument of Nix, and Linux allows that 128 KiB.
const MAX_BATCH: usize = 200;

pub(super) struct WholeFlake<'a> {
    session: &'a Session<'a>,
    /// What Nix's command line is given, and the directory in which it runs.
    location: String,
    working_directory: PathBuf,
    /// What `builtins.getFlake` takes for the same flake, if that is known.
    reference: Option<String>,
    /// Where its `flake.nix` is, on disk or in the store.
    pub(super) directory: Option<PathBuf>,
    source: WholeSource<'a>,
    /// The items whose attribute was looked for among the packages, and is not there.
    not_packages: HashSet<Key>,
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
            reference: local.and_then(LocalFlake::reference),
            directory: local.map(|local| local.directory.clone()),
            source: WholeSource::fetched(session),
            not_packages: HashSet::new(),
        };
        if let Some(local) = local {
            flake.source = WholeSource::local(session, local, items, false);
            flake.copy_if_needed(local)?;
        } else {
            flake.locate()?;
        }
        Ok(flake)
    }

    /// Asks Nix where a flake reference leads. That may be a directory of this machine.
    fn locate(&mut self) -> Result<()> {
        let nix = self.session.nix;
        let words = ["flake", "metadata", "--json", "--no-write-lock-file"];
        let json = nix.output(self.session.command(&words)?.args(["--", &self.location]))?;
        let metadata: Json =
            serde_json::from_slice(&json).context(|| "cannot read Nix's answer")?;
        self.reference = metadata["resolvedUrl"].as_str().map(str::to_owned);
        let resolved = &metadata["resolved"];
        let subdirectory = resolved["dir"].as_str().unwrap_or_default();
        let in_git = resolved["type"] == "git";
        let on_disk = match resolved["url"].as_str() {
            Some(url) if in_git => url.strip_prefix("file://").or(url.strip_prefix("file:")),
            _ => resolved["path"].as_str(),
        };
        let on_disk = on_disk.map(|path| nix.repo.join(path_text::decode(path)));
        let on_disk = on_disk.and_then(|path| path.canonicalize().ok());
        let store = &nix.settings()?.store;
        let is_pinned = metadata["original"]["rev"].is_string();
        let Some(top) = on_disk.filter(|top| store.relative(top).is_none() && !is_pinned) else {
            let fetched = metadata["path"].as_str();
            self.directory = fetched.map(|top| Path::new(top).join(subdirectory));
            return Ok(());
        };
        let local = LocalFlake {
            directory: top.join(subdirectory).components().collect(),
            top,
            in_git,
            observations: Vec::new(),
        };
        let follows_ref = metadata["original"]["ref"].is_string();
        self.source = WholeSource::local(self.session, &local, &[], follows_ref);
        self.directory = Some(local.directory);
        Ok(())
    }

    /// Outside Git, Nix would copy our mounts too. And old versions fail on unusual paths.
    fn copy_if_needed(&mut self, flake: &LocalFlake) -> Result<()> {
        let inspector = self.session.inspector;
        let is_needed = if flake.in_git {
            !is_plain_path(&flake.directory) && self.version()?[..] < ANY_PATH_SINCE[..]
        } else {
            // Only its parent is asked, since a mount may not answer.
            let is_inside = |path: &PathBuf| {
                path.starts_with(&flake.top) && path.parent().is_some_and(Path::exists)
            };
            inspector.masked().iter().any(is_inside)
        };
        if is_needed && flake.directory.is_dir() {
            let destination = self.session.scratch.join("source");
            let mut copy = SparseCopy::new(inspector, &flake.directory, flake.git(), destination)?;
            copy.add_below(Path::new(""), Budget::UNLIMITED)?;
            "path:.".clone_into(&mut self.location);
            self.working_directory = copy.destination().to_owned();
            self.reference = Some(format!("path:{}", copy.destination().display()));
        }
        Ok(())
    }

    fn version(&self) -> Result<Vec<u32>> {
        let nix = self.session.nix;
        let output = nix.output(nix.command("nix")?.arg("--version"))?;
        let text = String::from_utf8_lossy(&output);
        let number = text.split_whitespace().last().unwrap_or_default();
        let parts = number.split('.').map_while(|part| part.parse().ok());
        Ok(parts.collect())
    }

    /// Evaluates those of `items` that may be packages, or else the first item.
    pub(super) fn attempt(&mut self, items: &[Item], mode: Mode) -> Result<Vec<(Key, Outcome)>> {
        let system = &self.session.nix.settings()?.system;
        if mode == Mode::FindFailures {
            return self.find_failures(items, system);
        }
        if let [item] = items
            && let Question::Attribute { path, output } = &item.question
        {
            return self.evaluate_attribute(item, path, output.as_deref(), system);
        }
        let packages = items.iter().filter_map(|it| self.as_package(it, system));
        let batch = Vec::from_iter(packages.take(MAX_BATCH));
        if batch.is_empty() {
            return self.attempt(&items[..1], mode);
        }
        self.evaluate_packages(&batch, system)
    }

    /// `item` as a question about `packages.SYSTEM`, where Nix looks first for any attribute.
    fn as_package(&self, item: &Item, system: &str) -> Option<Item> {
        let Question::Attribute { path, output } = &item.question else {
            return Some(item.clone());
        };
        let path = match &path[..] {
            [packages, own, rest @ ..] if packages == "packages" && own == system => rest,
            all => all,
        };
        if path.is_empty() || self.not_packages.contains(&item.key) {
            return None;
        }
        let question = Question::InPackages {
            path: path.to_vec(),
            output: output.clone(),
        };
        Some(Item {
            question,
            ..item.clone()
        })
    }

    fn evaluate_packages(&mut self, batch: &[Item], system: &str) -> Result<Vec<(Key, Outcome)>> {
        let root = format!("{{ packages.{} = value; }}", nix_string(system));
        let path = ["packages".to_owned(), system.to_owned()];
        let run = self.run(self.command(batch, &path, &root, system)?, Mode::Evaluate)?;
        let missing = format!("does not provide attribute 'packages.{system}.packages.{system}'");
        let has_no_packages = run.transcript.copies.is_none()
            && run
                .error
                .as_ref()
                .is_some_and(|error| error.to_string().contains(&missing));
        let is_attribute = |item: &&Item| matches!(item.question, Question::InPackages { .. });
        let attributes: HashSet<&Key> = batch
            .iter()
            .filter(is_attribute)
            .map(|it| &it.key)
            .collect();
        let mut results = Vec::new();
        for (key, mut result, phase) in run.results(batch, Mode::Evaluate) {
            if has_no_packages && key == Key::List {
                let (system, packages) = (system.to_owned(), BTreeSet::new());
                result = Ok(Found::List { system, packages });
            } else if has_no_packages {
                result = Ok(Found::Missing);
            }
            if result == Ok(Found::Missing) && attributes.contains(&key) {
                self.not_packages.insert(key);
            } else {
                results.push((key, result, phase));
            }
        }
        Ok(self.outcomes(&run, results))
    }

    fn evaluate_attribute(
        &self,
        item: &Item,
        path: &[String],
        output: Option<&str>,
        system: &str,
    ) -> Result<Vec<(Key, Outcome)>> {
        let output = output.map(str::to_owned);
        let batch = [Item {
            question: Question::Selected { output },
            ..item.clone()
        }];
        let run = self.run(self.command(&batch, path, "value", system)?, Mode::Evaluate)?;
        Ok(self.outcomes(&run, run.results(&batch, Mode::Evaluate)))
    }

    fn find_failures(&self, items: &[Item], system: &str) -> Result<Vec<(Key, Outcome)>> {
        let Some(reference) = &self.reference else {
            return Ok(Vec::new());
        };
        let request = json!({ "system": system, "items": items });
        let report = self.session.stage_report(&request)?;
        let flake = format!("builtins.getFlake {}", nix_string(reference));
        let query = format!("let r = {report}; in r.start [ ] (r.query ({flake}))");
        let command = Run::repl(self.session, &query, items.len())?;
        let run = self.run(command, Mode::FindFailures)?;
        Ok(self.outcomes(&run, run.results(items, Mode::FindFailures)))
    }

    /// Selects `path` in the flake, and calls it `value`. `root` is what `batch` is asked about.
    fn command(
        &self,
        batch: &[Item],
        path: &[String],
        root: &str,
        system: &str,
    ) -> Result<Command> {
        // A pure evaluation may not look for markers.
        let markers = if self.session.impure { SCRATCH } else { "null" };
        let request = nix_string(&json!({ "system": system, "items": batch }).to_string());
        let report = format!(
            "({REPORT}\n) {{ request = builtins.fromJSON {request}; markers = {markers}; }}"
        );
        let function = format!("value: let r = {report}; in r.start [ ] (r.query {root}).all");
        let mut command = self.session.eval_command()?;
        command.current_dir(&self.working_directory);
        command.args(["--apply", &function, "--", &render(&self.location, path)]);
        Ok(command)
    }

    fn run(&self, command: Command, mode: Mode) -> Result<Run> {
        Run::new(self.session, command, mode, self.source.tracing())
    }

    fn outcomes(
        &self,
        run: &Run,
        results: Vec<(Key, Result<Found>, usize)>,
    ) -> Vec<(Key, Outcome)> {
        let trace = Arc::new(self.source.trace_of(run));
        let answer = |result| Outcome::Answered(Answer::new(result, Arc::clone(&trace)));
        let outcome = |(key, result, _)| (key, answer(result));
        results.into_iter().map(outcome).collect()
    }
}
