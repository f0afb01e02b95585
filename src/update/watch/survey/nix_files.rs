//! What a Nix cell watches.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use crate::config::{self, Cell, Config, Patterns, Source};
use crate::nix::{Literals, WorkTree, literals};
use crate::update::watch::files::Files;

const FLAKE: &str = "flake.nix";
const ALWAYS: [&str; 3] = [config::FILE_NAME, FLAKE, "flake.lock"];
const MANIFESTS: &str = "*-deps.toml";

/// All that decides which files something watches.
#[derive(PartialEq)]
pub(super) enum Kind {
    /// The list of the flake's cells, which watches the flake's Nix code.
    List,
    Cell {
        /// Where its Nix code starts, unless that is in another repository.
        entry: Option<PathBuf>,
        is_flake: bool,
        own: Option<Patterns>,
    },
}

impl Kind {
    /// `None` for a cell that Nix does not build.
    pub(super) fn of(cell: &Cell) -> Option<Self> {
        let (entry, is_flake) = match &cell.source {
            Source::Discovered => (Some(FLAKE.into()), true),
            Source::Flake { installable } => {
                (local_flake(installable), !installable.starts_with("path:"))
            }
            Source::Nix { file, .. } => (Some(file.as_path().to_owned()), false),
            _ => return None,
        };
        Some(Self::Cell {
            entry,
            is_flake,
            own: cell.watch.clone(),
        })
    }

    /// Whether Nix sees only what Git tracks.
    pub(super) fn is_flake(&self) -> bool {
        matches!(self, Self::List | Self::Cell { is_flake: true, .. })
    }
}

fn local_flake(installable: &str) -> Option<PathBuf> {
    let location = installable.split(['#', '?', '^']).next()?;
    let location = location.strip_prefix("path:").unwrap_or(location);
    let is_path = location.starts_with(['.', '/']) && !location.starts_with("/nix/store/");
    is_path.then(|| Path::new(location).join(FLAKE))
}

/// Reads each entry's Nix code once.
pub(super) struct NixFiles<'a> {
    repo: &'a Path,
    config: &'a Config,
    skip: &'a [PathBuf],
    named: BTreeMap<PathBuf, Literals>,
}

impl<'a> NixFiles<'a> {
    pub(super) fn new(repo: &'a Path, config: &'a Config, skip: &'a [PathBuf]) -> Self {
        Self {
            repo,
            config,
            skip,
            named: BTreeMap::new(),
        }
    }

    pub(super) fn files(&mut self, kind: &Kind) -> Files {
        let mut files = Files::of(self.repo, ALWAYS);
        let Kind::Cell {
            entry,
            is_flake,
            own,
        } = kind
        else {
            if self.config.discover {
                files.paths.extend(self.named_from(FLAKE.as_ref()).code);
                // Of the `watch` list, only what it takes away counts here.
                let mut whole = files.clone();
                whole.patterns.push(self.config.watch.clone());
                files.paths.retain(|path| {
                    whole.contains(path) || ALWAYS.iter().any(|name| *path == self.repo.join(name))
                });
            }
            return files;
        };
        let Literals { code, data } = entry
            .as_ref()
            .map(|entry| self.named_from(entry))
            .unwrap_or_default();
        let locks = code
            .iter()
            .filter(|file| file.ends_with(FLAKE))
            .map(|file| file.with_file_name("flake.lock"));
        files.paths.extend(locks.chain(code.iter().cloned()));
        if own.is_none() {
            files
                .patterns
                .extend(Patterns::try_from(vec![MANIFESTS.to_owned()]));
            if *is_flake {
                files.ignored = self.ignored_below(&data);
            }
            files.paths.extend(data);
        }
        files.patterns.push(self.config.watch.clone());
        files.patterns.extend(own.clone());
        files
    }

    fn named_from(&mut self, entry: &Path) -> Literals {
        let entry = self.repo.join(entry).components().collect();
        let find = |entry: &PathBuf| literals(self.repo, entry, self.skip);
        self.named.entry(entry).or_insert_with_key(find).clone()
    }

    /// Build outputs among the sources, which the flake cannot see.
    fn ignored_below(&self, paths: &BTreeSet<PathBuf>) -> BTreeSet<PathBuf> {
        let safe =
            |path: &&PathBuf| !self.skip.iter().any(|view| view.starts_with(path)) && path.is_dir();
        let directories: Vec<PathBuf> = paths.iter().filter(safe).cloned().collect();
        WorkTree::around(self.repo)
            .and_then(|git| git.ignored(&directories).ok())
            .unwrap_or_default()
    }
}
