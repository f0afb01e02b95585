//! One run of a package manager through its wrapper.

use std::collections::BTreeSet;
use std::env;
use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::error::Result;

/// A file in a patched cell, with the path of each patched file on a line.
pub(super) const PATCHED_LIST: &str = ".turnkey-patched";
/// Where the edit layers are, from the repository's root.
pub(super) const EDITS: &str = ".turnkey/edits";
/// A file that marks a directory of wrappers.
pub(super) const WRAPPER_MARK: &str = ".turnkey-wrappers";

/// What the wrapper does.
pub(crate) enum Action {
    /// Becomes this command.
    Run(Command),
    /// Runs this command, which may change the lockfile, and then waits for the cell to follow.
    RunAndWait(Command),
}

#[derive(Clone)]
pub(super) struct Invocation<'a> {
    /// The real program.
    pub(super) program: PathBuf,
    pub(super) wrapper: PathBuf,
    pub(super) arguments: &'a [OsString],
    /// The directory that the program works in.
    pub(super) directory: PathBuf,
    pub(super) lockfile: PathBuf,
    /// Where the cell is shown.
    pub(super) cell: PathBuf,
    /// The cell's edit layer, which exists while the cell is being edited.
    pub(super) edits: PathBuf,
    /// A directory for what the wrapper keeps about this cell. It may not exist yet.
    pub(super) state: PathBuf,
    /// Returns once the mount has dealt with every earlier change. It fails if this cell did.
    pub(super) wait: &'a dyn Fn() -> Result<()>,
}

impl Invocation<'_> {
    /// The command as the user typed it.
    pub(super) fn unchanged(&self) -> Command {
        let mut command = Command::new(&self.program);
        command.args(self.arguments);
        command
    }

    /// The positions and text of the arguments that are neither options nor their values.
    /// `with_value` lists the options that take the next argument.
    pub(super) fn words(&self, with_value: &[&str]) -> Vec<(usize, &str)> {
        let mut words = Vec::new();
        let mut arguments = own_arguments(self.arguments).enumerate();
        while let Some((at, argument)) = arguments.next() {
            if with_value.contains(&argument) {
                arguments.next();
            } else if !argument.starts_with(['-', '+']) {
                words.push((at, argument));
            }
        }
        words
    }

    pub(super) fn has_option(&self, names: &[&str]) -> bool {
        own_arguments(self.arguments).any(|argument| names.contains(&argument))
    }

    /// The names at the top of the cell under which a file is patched or edited.
    pub(super) fn modified(&self) -> BTreeSet<OsString> {
        let edited = fs::read_dir(&self.edits).into_iter().flatten().flatten();
        let mut names: BTreeSet<_> = edited.map(|entry| entry.file_name()).collect();
        let patched = fs::read(self.cell.join(PATCHED_LIST)).unwrap_or_default();
        for path in patched.split(|&byte| byte == b'\n') {
            if let Some(name) = Path::new(OsStr::from_bytes(path)).iter().next() {
                names.insert(name.to_owned());
            }
        }
        names
    }
}

/// The arguments before `--`. One that is not UTF-8 is no option or subcommand, and comes as "".
fn own_arguments(arguments: &[OsString]) -> impl Iterator<Item = &str> {
    let texts = arguments
        .iter()
        .map(|text| text.to_str().unwrap_or_default());
    texts.take_while(|text| *text != "--")
}

/// The value of the first of the options `names`, given as `NAME VALUE` or `NAME=VALUE`.
pub(super) fn option_value<'a>(arguments: &'a [OsString], names: &[&str]) -> Option<&'a str> {
    let mut arguments = own_arguments(arguments);
    while let Some(argument) = arguments.next() {
        match argument.split_once('=') {
            Some((name, value)) if names.contains(&name) => return Some(value),
            None if names.contains(&argument) => return arguments.next(),
            _ => {}
        }
    }
    None
}

/// The programs of this name on `PATH`, without the wrappers and without those below `skip`.
pub(super) fn find_programs<'a>(
    name: &'a str,
    skip: &'a [PathBuf],
) -> impl Iterator<Item = PathBuf> + 'a {
    let path = env::var_os("PATH").unwrap_or_default();
    let directories: Vec<PathBuf> = env::split_paths(&path).collect();
    directories
        .into_iter()
        .filter(|directory| directory.is_absolute())
        .filter(|directory| !skip.iter().any(|view| directory.starts_with(view)))
        .map(move |directory| directory.join(name))
        .filter(|program| is_executable(program) && !program.with_file_name(WRAPPER_MARK).exists())
}

fn is_executable(path: &Path) -> bool {
    let metadata = path.metadata();
    metadata.is_ok_and(|found| found.is_file() && found.permissions().mode() & 0o111 != 0)
}
