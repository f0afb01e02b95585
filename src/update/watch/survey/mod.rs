//! Works out what everything watches, starts watching it, and only then reads it. So a change is
//! either in the digests that come out, or in the ledger afterwards.

mod nix_files;
mod ties;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::digest::{Hashes, digest_of};
use super::files::{Files, Listing, entries};
use super::inotify::Watcher;
use super::poll::snapshot;
use super::rules::{Router, Rules};
use crate::cell::source::{LOCK_FILE, Sources};
use crate::config::CellName;
use crate::config::{self, Cell, Config};
use crate::error::Result;
use crate::nix::WorkTree;
use crate::step::{Names, Steps};
use crate::update::board::Ties;
use crate::update::ledger::Target;
use nix_files::{Kind, NixFiles};

/// Directories that keep appearing must not keep the survey from ending.
const MAX_PASSES: usize = 3;

/// What to survey.
pub(in crate::update) struct Subject {
    pub(in crate::update) config: Arc<Config>,
    pub(in crate::update) cells: BTreeMap<CellName, Cell>,
    pub(in crate::update) sources: Arc<Sources>,
    pub(in crate::update) steps: Option<Arc<Steps>>,
    pub(in crate::update) layout_inputs: BTreeSet<PathBuf>,
    /// Views and our own data, which are never looked into.
    pub(in crate::update) skip: Vec<PathBuf>,
    /// Who hears of a change to what a newly discovered cell would watch, if anyone.
    pub(in crate::update) discovery: Option<Target>,
    /// Whether [`Survey::everything`] is wanted.
    pub(in crate::update) thorough: bool,
}

/// What some Nix code depends on, at one moment.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(in crate::update) struct Sight {
    pub(in crate::update) digest: String,
    /// The files that Git hides from a flake.
    pub(in crate::update) untracked: Vec<PathBuf>,
}

#[derive(Default)]
pub(in crate::update) struct Survey {
    /// For the list of cells and for each Nix cell.
    pub(in crate::update) sights: BTreeMap<Target, Sight>,
    /// For a cell that has yet to be discovered.
    pub(in crate::update) discovery: Option<Sight>,
    pub(in crate::update) ties: BTreeMap<Target, Ties>,
    /// The steps whose outputs each cell watches.
    pub(in crate::update) follows: BTreeMap<CellName, Names>,
    /// Whether each cell goes through the embedded store.
    pub(in crate::update) stored: BTreeMap<CellName, Result<bool>>,
    /// A digest of all that any cell watches.
    pub(in crate::update) everything: Option<String>,
    pub(in crate::update) skip: Vec<PathBuf>,
}

/// One set of files, and those whose evaluation depends on it. `None` stands for discovery.
struct Shared {
    kind: Kind,
    users: Vec<Option<Target>>,
    listing: Listing,
    untracked: Vec<PathBuf>,
}

impl Subject {
    pub(in crate::update) fn survey(
        self,
        router: &Router,
        watcher: &Watcher,
        hashes: &mut Hashes,
    ) -> Survey {
        let mut passes = 0;
        let (mut survey, shared, rules) = loop {
            let (survey, shared, rules, directories) = self.pass(&router.repo);
            let rules = Arc::new(rules);
            router.set_rules(Arc::clone(&rules));
            passes += 1;
            if !watcher.watch(&directories) || passes == MAX_PASSES {
                break (survey, shared, rules);
            }
        };
        for Shared {
            users,
            listing,
            untracked,
            ..
        } in shared
        {
            let files = listing
                .files
                .iter()
                .map(|file| (file.as_path(), untracked.binary_search(file).is_ok()));
            let sight = Sight {
                digest: hashes.digest(files),
                untracked,
            };
            for user in users {
                match user {
                    Some(target) => drop(survey.sights.insert(target, sight.clone())),
                    None => survey.discovery = Some(sight.clone()),
                }
            }
        }
        hashes.finish();
        survey.everything = self.thorough.then(|| {
            let seen = |watch: &crate::cell::source::Watch| {
                let all = watch
                    .directories()
                    .iter()
                    .flat_map(|directory| snapshot(directory, &self.skip));
                all.filter(|(path, _)| watch.concerns(path) && !path.is_dir())
                    .map(|(_, seen)| seen)
                    .collect::<Vec<_>>()
            };
            let sources: Vec<_> = rules.sources.iter().map(|(watch, _)| seen(watch)).collect();
            digest_of(&(
                sources,
                std::fs::read(router.repo.join(LOCK_FILE)).ok(),
                survey
                    .sights
                    .values()
                    .map(|sight| &sight.digest)
                    .collect::<Vec<_>>(),
            ))
        });
        survey.skip = self.skip;
        survey
    }

    fn pass(&self, repo: &Path) -> (Survey, Vec<Shared>, Rules, BTreeSet<PathBuf>) {
        let mut rules = Rules {
            skip: self.skip.clone(),
            ..Rules::default()
        };
        let mut shared = self.share();
        let mut nix = NixFiles::new(repo, &self.config, &self.skip);
        for set in &mut shared {
            let mut files = nix.files(&set.kind);
            set.listing = files.list(&self.skip);
            let targets = set
                .users
                .iter()
                .filter_map(|user| user.clone().or(self.discovery.clone()));
            rules.files.push((files, targets.collect()));
        }
        let mut directories: BTreeSet<PathBuf> = shared
            .iter()
            .flat_map(|set| set.listing.directories.iter().cloned())
            .collect();
        if let Some(git) = WorkTree::around(repo).filter(|_| repo.join("flake.nix").exists()) {
            find_untracked(repo, &git, &mut shared);
            // Then `git add` is a change.
            rules.git_index = shared
                .iter()
                .any(|set| !set.untracked.is_empty())
                .then(|| git.index());
            directories.extend(
                rules
                    .git_index
                    .iter()
                    .filter_map(|index| index.parent())
                    .map(Path::to_owned),
            );
        }

        let cells = self.cells.keys().cloned().map(Target::Cell);
        let all = cells
            .chain([Target::Config])
            .chain(self.steps.iter().map(|_| Target::Steps));
        let mut plain = [
            (Files::of(repo, [config::FILE_NAME]), all.collect()),
            (Files::of(repo, &self.layout_inputs), vec![Target::Layout]),
        ];
        directories.extend(
            plain
                .iter_mut()
                .flat_map(|(files, _)| files.list(&self.skip).directories),
        );
        rules.files.extend(plain);

        let mut survey = Survey::default();
        for (name, cell) in &self.cells {
            let watch = self.sources.watch(name, cell, &self.skip);
            directories.extend(watch.directories().iter().cloned());
            rules.sources.push((
                watch,
                vec![Target::Cell(name.clone()), Target::Source(name.clone())],
            ));
            let stored = Kind::of(cell).map_or(Ok(true), |_| self.sources.transforms(name, cell));
            survey.stored.insert(name.clone(), stored);
        }
        self.tie(repo, &mut rules, &mut survey);
        let mut queue = Vec::from_iter(rules.steps.as_ref().map(|_| repo.to_owned()));
        while let Some(directory) = queue.pop() {
            let holds = |path: &Path| {
                rules
                    .steps
                    .as_ref()
                    .is_some_and(|steps| steps.may_hold(path))
            };
            queue.extend(
                entries(&directory, &self.skip)
                    .filter(|(path, kind)| kind.is_dir() && holds(path))
                    .map(|(path, _)| path),
            );
            directories.insert(directory);
        }
        (survey, shared, rules, directories)
    }

    /// Fifty cells that watch the same files have them listed and read once.
    fn share(&self) -> Vec<Shared> {
        let cells = self
            .cells
            .iter()
            .filter_map(|(name, cell)| Some((Kind::of(cell)?, Some(Target::Cell(name.clone())))));
        let discovery = self
            .discovery
            .as_ref()
            .and(Kind::of(&Cell::default()))
            .map(|kind| (kind, None));
        let mut shared: Vec<Shared> = Vec::new();
        for (kind, user) in cells
            .chain(discovery)
            .chain([(Kind::List, Some(Target::Config))])
        {
            match shared.iter_mut().find(|set| set.kind == kind) {
                Some(set) => set.users.push(user),
                None => shared.push(Shared {
                    kind,
                    users: vec![user],
                    listing: Listing::default(),
                    untracked: Vec::new(),
                }),
            }
        }
        shared
    }
}

fn find_untracked(repo: &Path, git: &WorkTree, shared: &mut [Shared]) {
    let in_repo =
        |file: &&PathBuf| file.starts_with(repo) && **file != repo.join(config::FILE_NAME);
    let sets = || shared.iter().filter(|set| set.kind.is_flake());
    let files = sets().flat_map(|set| &set.listing.files).filter(in_repo);
    let tops: BTreeSet<_> = files
        .filter_map(|file| Some(repo.join(file.strip_prefix(repo).ok()?.iter().next()?)))
        .collect();
    // If Git fails here it fails for Nix too, which then says why.
    let Ok(tracked) = git.tracked(&Vec::from_iter(tops)) else {
        return;
    };
    for set in shared.iter_mut().filter(|set| set.kind.is_flake()) {
        // A submodule is tracked as one entry.
        let hidden = |file: &&PathBuf| !file.ancestors().any(|above| tracked.contains(above));
        set.untracked = set
            .listing
            .files
            .iter()
            .filter(in_repo)
            .filter(hidden)
            .cloned()
            .collect();
    }
}
