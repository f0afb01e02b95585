//! What turnkey needs to know about one package manager.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use super::draft::CellDraft;
use super::fetcher::Fetcher;
use super::invocation::{Action, Invocation};
use super::project::Project;
use super::writer::PackageWriter;
use crate::cell::source::Job;
use crate::cell::store::Identity;
use crate::cell::tree::{Part, Tree};
use crate::error::Result;

/// Goes up whenever the same download would be unpacked into another tree.
const UNPACKER: u32 = 1;

pub(super) trait Ecosystem: Sync {
    /// Identifies the ecosystem, so it must be unique. It also appears in a cell's provenance.
    fn name(&self) -> &'static str;

    /// The names of its lockfiles. If a directory has several, the first counts.
    fn file_names(&self) -> &'static [&'static str];

    fn reads(&self, file_name: &str) -> bool {
        self.file_names().contains(&file_name)
    }

    /// What `turnkey init` calls such a cell.
    fn cell_name(&self) -> &'static str;

    /// A command that shows the cell at work.
    fn example(&self) -> &'static str;

    /// The command that writes `lockfile`, and changes no more of it than it must.
    fn lock_command(&self, lockfile: &Path) -> &'static str;

    /// The files besides `lockfile` that decide the cell's content. Both paths are absolute.
    fn inputs(&self, _repo: &Path, _lockfile: &Path) -> Vec<PathBuf> {
        Vec::new()
    }

    /// Reads the lockfile. It uses no network.
    fn plan<'a>(&self, project: &'a Project, job: Job<'_>) -> Result<Box<dyn Plan + 'a>>;

    /// The paths in the cell that must also appear, as links, at the same path beside the lockfile.
    fn links(&self, _tree: Option<&Tree>) -> Vec<PathBuf> {
        Vec::new()
    }

    /// A directory of programs for `PATH`, and variables, for the cell that is at `cell`.
    fn activate(&self, _cell: &Path) -> Option<(PathBuf, Vec<(&'static str, OsString)>)> {
        None
    }

    /// The one program that gets a wrapper. No two ecosystems may share it.
    fn program(&self) -> &'static str;

    /// The options with which the program is told to work somewhere else.
    fn directory_options(&self) -> &'static [&'static str];

    /// Which of `lockfiles` the program uses when it runs in `directory`.
    fn lockfile_for<'a>(&self, directory: &Path, lockfiles: &'a [PathBuf]) -> Option<&'a PathBuf> {
        nearest_lockfile(directory, lockfiles, self.file_names())
    }

    /// How to run the program so that it uses the cell.
    fn wrap(&self, invocation: &Invocation<'_>) -> Result<Action>;
}

/// What a lockfile asks for on this machine.
pub(super) trait Plan: Sync {
    fn packages(&self) -> &[Package];

    /// All that decides the layout besides the packages' labels and identities.
    fn settings(&self) -> String;

    /// Gets the package with this position in [`Plan::packages`], checks it, and unpacks it.
    fn fetch(&self, at: usize, fetcher: &Fetcher<'_>, writer: &mut PackageWriter) -> Result<()>;

    /// Places the stored packages, which come in the order of [`Plan::packages`].
    fn lay_out<'p>(&self, stored: &[&'p Part], layout: &mut CellDraft<'p>) -> Result<()>;
}

/// One entry of the package store.
pub(super) struct Package {
    /// Its name and version, as its tool writes them.
    pub(super) label: String,
    pub(super) identity: Identity,
}

impl Package {
    /// `content` says all that decides the unpacked tree, and nothing about where it comes from.
    pub(super) fn new(label: String, content: &str) -> Self {
        let identity = Identity::of(format!("package {UNPACKER} {content}").as_bytes());
        Self { label, identity }
    }
}

/// The one of `lockfiles` in or above `directory`, unless one of `markers` on the way up shows that
/// the directory belongs to a project with no cell.
pub(super) fn nearest_lockfile<'a>(
    directory: &Path,
    lockfiles: &'a [PathBuf],
    markers: &[&str],
) -> Option<&'a PathBuf> {
    for above in directory.ancestors() {
        if let Some(found) = lockfiles.iter().find(|file| file.parent() == Some(above)) {
            return Some(found);
        }
        if markers.iter().any(|name| above.join(name).exists()) {
            break;
        }
    }
    None
}
