//! The Buck2 configuration file that lists the cells.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::linked_directories;
use super::settings::Settings;
use crate::config::CellName;
use crate::view::layout::Project;

/// The directory at the top of the mount that holds turnkey's own files for Buck2.
pub(super) const DIRECTORY: &str = ".buck2";
/// Buck2 restarts its daemon when this setting changes.
pub(super) const DAEMON_BUSTER: (&str, &str) = ("buck2", "daemon_buster");

/// The Buck2 cell at [`DIRECTORY`], from which the default build file loads its rules.
pub(super) const RULES_CELL: &str = "turnkey_rules";
// `//...` does not descend into another cell. These three only keep it away from the build files in
// `.turnkey/edits`, in the mount, and in the `buck-out` that a build outside the view has left.
pub(super) const DATA_CELL: &str = "turnkey_data";
pub(super) const MOUNT_CELL: &str = "turnkey_mount";
pub(super) const OUTPUTS_CELL: &str = "turnkey_outputs";
pub(super) const OWN_CELLS: [&str; 4] = [RULES_CELL, DATA_CELL, MOUNT_CELL, OUTPUTS_CELL];

/// A Buck2 configuration file that has two texts.
///
/// A FUSE mount gives Buck2 the [live text](Self::live_text), which follows the access policy and
/// keeps the daemon warm through switches. Where the file is not read through FUSE, Buck2 gets the
/// [fixed text](Self::fixed_text).
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct CellsConfig {
    /// Where the file is, from the top of the mount.
    pub(crate) path: PathBuf,
    settings: Settings,
    /// The section that lists the cells: `cells`, or its older name.
    section: &'static str,
    /// Where each cell points while it may not be read, from the project's root.
    stubs: BTreeMap<CellName, String>,
    /// Changes with the content of any cell.
    content: blake3::Hash,
    /// Changes with the content that Buck2's watcher cannot follow.
    unwatched_content: blake3::Hash,
}

impl CellsConfig {
    /// The file's name in a composed view, and in place.
    pub(crate) const FILE_NAMES: [&str; 2] = [".buckconfig", "turnkey"];

    /// `top` is the top of the mount, from the root of the Buck2 project.
    pub(super) fn new(
        project: &Project<'_>,
        path: PathBuf,
        top: &Path,
        settings: Settings,
        section: &'static str,
    ) -> Self {
        let mut stubs = BTreeMap::new();
        let mut content = blake3::Hasher::new();
        for (name, tree) in &project.cells {
            stubs.insert(name.clone(), top.join(stub(name)).display().to_string());
            if let Some(tree) = tree {
                content.update(&tree.root().digest());
            }
        }
        Self {
            path,
            settings,
            section,
            stubs,
            content: content.finalize(),
            unwatched_content: linked_directories::digest(project),
        }
    }

    /// Makes the live text, too, restart the daemon after every change to a cell.
    pub(super) fn distrust_watcher(&mut self) {
        self.unwatched_content = self.content;
    }

    /// The text that restarts the daemon after every change to a cell, and so needs no events.
    pub(super) fn fixed_text(&self) -> String {
        self.render(self.settings.clone(), &self.content.to_hex())
    }

    /// Like the fixed text, and also restarts the daemon when `mount` changes.
    pub(super) fn text_for_mount(&self, mount: u32) -> String {
        self.render(self.settings.clone(), &format!("{} {mount}", self.content))
    }

    /// The text in which each of the `refused` cells fails the builds that use it. Leaving them in
    /// place would fail every build, because a new daemon reads the settings of every cell.
    ///
    /// The daemon restarts when `epoch` changes.
    pub(crate) fn live_text(&self, refused: &BTreeSet<CellName>, epoch: &str) -> String {
        let mut settings = self.settings.clone();
        for (name, stub) in &self.stubs {
            if refused.contains(name) {
                settings.set((self.section, name.as_str()), stub.clone());
            }
        }
        self.render(settings, &format!("{} {epoch}", self.unwatched_content))
    }

    pub(crate) fn cells(&self) -> impl Iterator<Item = &CellName> {
        self.stubs.keys()
    }

    /// The daemon's watcher keeps the list of cells that it started with, so the list is a part of
    /// the buster too.
    fn render(&self, mut settings: Settings, version: &str) -> String {
        let mut hasher = blake3::Hasher::new();
        for (name, path) in settings.sections.get(self.section).into_iter().flatten() {
            hasher.update(format!("{name} = {path}\n").as_bytes());
        }
        hasher.update(version.as_bytes());
        let own = settings.get(DAEMON_BUSTER).unwrap_or_default();
        let buster = format!("{own}turnkey-{}", &hasher.finalize().to_hex()[..16]);
        settings.set(DAEMON_BUSTER, buster);
        format!(
            "# Generated by turnkey from the repository's settings and the cells.\n{}",
            settings.to_text()
        )
    }
}

/// The directory that stands in for a cell that may not be read, from the top of the mount.
pub(super) fn stub(cell: &CellName) -> PathBuf {
    [DIRECTORY, "unavailable", cell.as_str()].iter().collect()
}
