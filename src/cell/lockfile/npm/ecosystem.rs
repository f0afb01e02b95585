//! npm's answers to [`Ecosystem`].

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use super::lock::NODE_MODULES;
use super::plan::Modules;
use crate::cell::lockfile::ecosystem::{Ecosystem, Plan};
use crate::cell::lockfile::invocation::{Action, Invocation};
use crate::cell::lockfile::project::Project;
use crate::cell::source::Job;
use crate::cell::tree::{Kind, Tree};
use crate::error::{Context, Error, Result};

const OPTIONS_WITH_VALUE: [&str; 9] = [
    "--cache",
    "--loglevel",
    "--location",
    "--prefix",
    "--registry",
    "--userconfig",
    "--workspace",
    "-C",
    "-w",
];
/// The commands that write `node_modules`, with the aliases that npm has for them.
const INSTALL: &str = "add ddp dedupe i in ins inst insta instal install isnt isnta isntal isntall \
    prune r remove rm u udpate un uninstall unlink up update upgrade";
const CLEAN_INSTALL: [&str; 5] = [
    "ci",
    "clean-install",
    "ic",
    "install-clean",
    "isntall-clean",
];

const EMPTY_LOCKFILE: &str = "{\n  \"lockfileVersion\": 3,\n  \"packages\": {}\n}\n";

pub(crate) struct Npm;

impl Ecosystem for Npm {
    fn name(&self) -> &'static str {
        "npm"
    }

    fn file_names(&self) -> &'static [&'static str] {
        &["npm-shrinkwrap.json", "package-lock.json"]
    }

    fn cell_name(&self) -> &'static str {
        "npm"
    }

    fn example(&self) -> &'static str {
        "npm test"
    }

    fn lock_command(&self, _: &Path) -> &'static str {
        "npm install --package-lock-only"
    }

    fn plan<'a>(&self, project: &'a Project, _: Job<'_>) -> Result<Box<dyn Plan + 'a>> {
        Ok(Box::new(Modules::new(project)?))
    }

    /// Node finds ES modules only in a directory of this name above the importing file.
    fn links(&self, tree: Option<&Tree>) -> Vec<PathBuf> {
        let Some(tree) = tree else {
            return vec![NODE_MODULES.into()];
        };
        let mut links = Vec::new();
        let mut waiting = vec![(PathBuf::new(), tree.root())];
        while let Some((directory, entry)) = waiting.pop() {
            for child in entry
                .children()
                .filter(|child| child.kind() == Kind::Directory)
            {
                let path = directory.join(child.name());
                if child.name() == NODE_MODULES {
                    links.push(path);
                } else {
                    waiting.push((path, child));
                }
            }
        }
        links
    }

    fn program(&self) -> &'static str {
        "npm"
    }

    fn directory_options(&self) -> &'static [&'static str] {
        &["--prefix", "-C"]
    }

    fn wrap(&self, invocation: &Invocation<'_>) -> Result<Action> {
        let mut command = invocation.unchanged();
        let is_own = |found: std::fs::Metadata| found.is_dir();
        let modules = invocation.lockfile.with_file_name(NODE_MODULES);
        if modules.symlink_metadata().is_ok_and(is_own)
            || invocation.has_option(&["-g", "--global", "--location=global", "-h", "--help"])
        {
            return Ok(Action::Run(command));
        }
        let words = invocation.words(&OPTIONS_WITH_VALUE);
        let words: Vec<&str> = words.into_iter().map(|(_, word)| word).collect();
        match words[..] {
            [name, ..] if CLEAN_INSTALL.contains(&name) => {
                // What is left of `npm ci` is its check that the lockfile fits `package.json`.
                let mut check = Command::new(&invocation.program);
                check
                    .args(["ls", "--package-lock-only"])
                    .stdout(Stdio::null());
                check.current_dir(invocation.lockfile.with_file_name(""));
                return Ok(Action::RunAndWait(check));
            }
            [
                name @ ("link" | "ln" | "rebuild" | "rb" | "install-test" | "it"
                | "install-ci-test" | "cit"),
                ..,
            ] => {
                return Err(read_only(&format!("npm {name}")));
            }
            ["audit", "fix", ..] => {}
            [name, ..] if INSTALL.split(' ').any(|known| known == name) => {}
            _ => return Ok(Action::Run(command)),
        }
        if words.len() > 1 && invocation.has_option(&["--no-save", "--no-package-lock"]) {
            return Err(read_only("installing a package without saving it"));
        }
        if !invocation.lockfile.exists() {
            // With no lockfile npm starts from what is installed, and would lock links into the cell.
            let written = std::fs::write(&invocation.lockfile, EMPTY_LOCKFILE);
            written.context(|| format!("cannot write {}", invocation.lockfile.display()))?;
        }
        // npm would replace the link to the cell with a directory of its own.
        command = Command::new(&invocation.program);
        command
            .arg("--package-lock-only=true")
            .args(invocation.arguments);
        Ok(Action::RunAndWait(command))
    }
}

fn read_only(what: &str) -> Error {
    Error::usage(format!("{what} would write to node_modules, which is a read-only cell"))
        .hint("`npm install NAME` or `npm install ./DIRECTORY` changes the lockfile, and the cell follows")
}
