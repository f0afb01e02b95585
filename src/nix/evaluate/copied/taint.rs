//! Finds the derivations that depend on the store path of a flake's copy.
//!
//! `src = self` reads no file, and `src = ./.` takes its name from that path. Either makes a
//! derivation differ from the one that the real flake gives. Such a derivation is *tainted*: the
//! copy's hash is in its text, in a file that it refers to, or in a derivation that it needs.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::path::Path;

use crate::nix::evaluate::item::Found;
use crate::nix::evaluate::transcript::Transcript;
use crate::nix::store_dir::StoreDir;

/// Code that shortens a hash usually keeps this much.
const HASH_PREFIX: usize = 7;
/// A larger source was not written by `builtins.toFile`.
const MAX_SOURCE_BYTES: u64 = 4 << 20;

/// For each phase of the run, whether its result is tainted.
pub(super) fn tainted_phases(transcript: &Transcript, store: &StoreDir) -> Vec<bool> {
    let hash_of = |copy: &String| {
        let name = store.relative(Path::new(copy))?.to_str()?;
        Some(name.get(..HASH_PREFIX)?.to_owned())
    };
    let copies = transcript.copies.iter().flatten();
    let mut scanner = Scanner {
        store,
        hashes: copies.filter_map(hash_of).collect(),
        sources: HashMap::new(),
    };
    let mut tainted = HashSet::new();
    // The tainted derivations that no other one needs, with their phases.
    let mut unused = HashMap::new();
    for (phase, path) in &transcript.instantiated {
        // One that the garbage collector has taken cannot be cleared.
        let text = scanner.read(path);
        let mut is_tainted = text
            .as_ref()
            .is_none_or(|it| scanner.derivation_names_copy(it));
        if !tainted.is_empty() {
            for input in quoted_words(text.as_deref().unwrap_or_default()) {
                if tainted.contains(input) {
                    is_tainted = true;
                    unused.remove(input);
                }
            }
        }
        if is_tainted && tainted.insert(path.as_str()) {
            unused.insert(path.as_str(), *phase);
        }
    }

    let mut phases = vec![false; transcript.parts.len() + 1];
    let reported: HashSet<&str> = transcript.instantiated.iter().map(|it| &*it.1).collect();
    for (index, part) in transcript.parts.iter().enumerate() {
        if let Some(Found::Derivation(derivation)) = &part.found
            && let Some(path) = derivation.path.as_deref()
        {
            // A Nix that does not report its derivations gives nothing to check.
            phases[index + 1] = tainted.contains(path) || !reported.contains(path);
            unused.remove(path);
        }
    }
    // The rest were made for another purpose, such as an import from a derivation. Whatever came
    // after them may depend on that.
    let nar_hash = transcript.used.iter().filter(|(_, name)| name == "narHash");
    if let Some(first) = unused.values().chain(nar_hash.map(|it| &it.0)).min() {
        phases[*first..].fill(true);
    }
    phases
}

struct Scanner<'a> {
    store: &'a StoreDir,
    hashes: Vec<String>,
    /// Whether each source file names a copy.
    sources: HashMap<String, bool>,
}

impl Scanner<'_> {
    fn read(&self, path: &str) -> Option<String> {
        let bytes = fs::read(self.store.on_disk(Path::new(path))).ok()?;
        Some(String::from_utf8_lossy(&bytes).into_owned())
    }

    fn names_copy(&self, text: &str) -> bool {
        self.hashes.iter().any(|hash| text.contains(hash))
    }

    /// `text` reads `Derive([OUTPUTS],[DERIVATIONS],[SOURCES],"SYSTEM",...`.
    fn derivation_names_copy(&mut self, text: &str) -> bool {
        let before_system = text.split_once("],\"").map_or("", |(before, _)| before);
        let sources = before_system.rsplit('[').next().unwrap_or_default();
        self.names_copy(text) || quoted_words(sources).any(|path| self.source_names_copy(path))
    }

    fn source_names_copy(&mut self, path: &str) -> bool {
        if let Some(known) = self.sources.get(path) {
            return *known;
        }
        self.sources.insert(path.to_owned(), false);
        let metadata = self.store.on_disk(Path::new(path)).symlink_metadata();
        if !metadata.is_ok_and(|it| it.is_file() && it.len() <= MAX_SOURCE_BYTES) {
            return false;
        }
        let text = self.read(path).unwrap_or_default();
        let prefix = format!("{}/", self.store.logical.display());
        let names_copy = self.names_copy(&text)
            || text.split(&prefix).skip(1).any(|rest| {
                let is_end = |c: char| !c.is_ascii_alphanumeric() && !"+-._?=".contains(c);
                let name = rest.split(is_end).next().unwrap_or_default();
                self.source_names_copy(&format!("{prefix}{name}"))
            });
        self.sources.insert(path.to_owned(), names_copy);
        names_copy
    }
}

fn quoted_words(text: &str) -> impl Iterator<Item = &str> {
    text.split('"').filter(|word| word.starts_with('/'))
}
