//! What all the parts share: the repository, the peers, and how much to measure.

use std::path::Path;
use std::time::Duration;

use tempfile::TempDir;

use super::mounts::{Kind, Mounted};
use super::tree;
use crate::measure::{Contender, compare};

/// A title, and each contender's ratio to the plain directory.
pub type Row = (String, Vec<(Kind, f64)>);

#[derive(Clone, Copy)]
pub struct Scale {
    /// How many files the generated tree has.
    pub files: usize,
    pub large_file_mib: usize,
    /// The trees under `data/` that are read.
    pub trees: &'static [&'static str],
    pub rounds: usize,
}

impl Scale {
    pub const FULL: Self = Self {
        files: 20_000,
        large_file_mib: 512,
        trees: &["generated", "vendored"],
        rounds: 5,
    };
    pub const SHORT: Self = Self {
        files: 4_000,
        large_file_mib: 64,
        trees: &["generated"],
        rounds: 3,
    };
}

pub struct Setting {
    pub scale: Scale,
    home: TempDir,
    peers: Vec<Kind>,
}

impl Setting {
    pub fn new(scale: Scale) -> Self {
        let home = tempfile::tempdir().expect("a temporary directory");
        tree::repository(home.path(), scale.files, scale.large_file_mib);
        let peers = Kind::available_peers(home.path());
        Self { scale, home, peers }
    }

    /// Ten times as many files, and smaller ones.
    pub fn large() -> Self {
        let home = tempfile::tempdir().expect("a temporary directory");
        tree::cell(home.path(), 10 * Scale::FULL.files, 2_000);
        Self {
            scale: Scale::FULL,
            home,
            peers: Vec::new(),
        }
    }

    /// Holds the repository, at `repo`, and all of turnkey's data.
    pub fn home(&self) -> &Path {
        self.home.path()
    }

    /// The plain directory, then `own`, then the peers.
    pub fn contenders(&self, own: &[Kind]) -> Vec<Kind> {
        [&[Kind::Plain], own, &self.peers].concat()
    }

    pub fn mount_all(&self, kinds: &[Kind]) -> Vec<Mounted> {
        kinds.iter().map(|kind| kind.mount(self.home())).collect()
    }

    /// Measures `work`, which is given the index of a kind.
    pub fn row(&self, title: &str, kinds: &[Kind], work: impl Fn(usize) -> Duration) -> Row {
        let work = &work;
        let mut contenders: Vec<Contender<'_>> = Vec::new();
        for (index, kind) in kinds.iter().enumerate() {
            contenders.push((kind.name(), Box::new(move || work(index))));
        }
        let ratios = compare(title, self.scale.rounds, contenders);
        (
            title.to_owned(),
            kinds.iter().copied().zip(ratios).collect(),
        )
    }

    /// The same for contenders that stay mounted.
    pub fn mounted_row(
        &self,
        title: &str,
        mounts: &[Mounted],
        work: impl Fn(usize) -> Duration,
    ) -> Row {
        let kinds = Vec::from_iter(mounts.iter().map(|mount| mount.kind));
        self.row(title, &kinds, work)
    }
}
