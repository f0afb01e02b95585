//! How tools find their cells under `exec` and `env`.
//!
//! No fixed setting would do. Cargo and Go can build from a read-only directory, but `cargo add`
//! and `go get` fail while they are told to, and `npm install` replaces a linked `node_modules`.
//! A monorepo also has several lockfiles for one tool. So each tool gets a script on `PATH` that
//! calls `turnkey tool`, and [`wrap`] decides for each run.

use std::ffi::{OsStr, OsString};
use std::fs::{self, Permissions};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::ecosystem::{Ecosystem, nearest_lockfile};
use super::invocation::{Action, EDITS, Invocation, WRAPPER_MARK, find_programs, option_value};
use super::known::{ECOSYSTEMS, ecosystem_of};
use crate::config::{CellName, Config, Source};
use crate::error::{Context, Error, Result};
use crate::sys::dirs;
use crate::sys::lexical::normalise;

/// The absolute paths of a mount.
pub(crate) struct Places {
    pub(crate) repo: PathBuf,
    pub(crate) point: PathBuf,
    /// Where the mount's users see the repository.
    pub(crate) sources: PathBuf,
    /// The directory that lists the cells.
    pub(crate) cells: PathBuf,
}

/// What the lockfile cells add to a command's environment.
#[derive(Default)]
pub(crate) struct Environment {
    /// For the front of `PATH`.
    pub(crate) path: Vec<PathBuf>,
    pub(crate) variables: Vec<(&'static str, OsString)>,
}

/// Writes the wrappers, and gives the environment for a command that runs in `directory`. It does
/// not touch the mount.
pub(crate) fn environment(
    config: &Config,
    places: &Places,
    directory: &Path,
) -> Result<Environment> {
    let mut environment = Environment::default();
    let wrappers = state_directory(places)?.join("bin");
    let directory = places.in_repo(directory);
    for ecosystem in ECOSYSTEMS {
        let (names, lockfiles) = cells_of(ecosystem, config, &places.repo);
        let Some(first) = lockfiles.first() else {
            continue;
        };
        // A wrapper would make a program look installed to those who probe for it.
        let toolchain_may_have_it = places.repo.join("flake.nix").exists()
            || config.cells.keys().any(CellName::is_toolchain);
        let skip = std::slice::from_ref(&places.point);
        if toolchain_may_have_it || find_programs(ecosystem.program(), skip).next().is_some() {
            write_wrapper(&wrappers, ecosystem.program(), places)?;
            if !environment.path.contains(&wrappers) {
                environment.path.insert(0, wrappers.clone());
            }
        }
        let nearest = nearest_lockfile(&directory, &lockfiles, &[]).unwrap_or(first);
        let cell = places
            .cells
            .join(name_of(nearest, &names, &lockfiles).as_str());
        if let Some((programs, variables)) = ecosystem.activate(&cell) {
            environment.path.push(programs);
            environment.variables.extend(variables);
        }
    }
    Ok(environment)
}

/// The command that would run if there were no wrapper.
pub(crate) fn unwrapped(program: &str, arguments: &[OsString]) -> Result<Command> {
    let real = find_programs(program, &[]).next().ok_or_else(|| {
        Error::failure(format!("cannot find `{program}` on PATH"))
            .hint("install it, or add it to the flake's `toolchain-profile`")
    })?;
    let mut command = Command::new(real);
    command.args(arguments);
    Ok(command)
}

/// Decides how `program` runs, and gives the cell that it uses. `wait` is as in [`Invocation`].
pub(crate) fn wrap(
    program: &str,
    arguments: &[OsString],
    config: &Config,
    places: &Places,
    wait: &dyn Fn(&CellName) -> Result<()>,
) -> Result<(Action, Option<CellName>)> {
    let unchanged = unwrapped(program, arguments)?;
    let ecosystem = ECOSYSTEMS
        .into_iter()
        .find(|known| known.program() == program);
    let (Some(ecosystem), Ok(here)) = (ecosystem, std::env::current_dir()) else {
        return Ok((Action::Run(unchanged), None));
    };
    let elsewhere = option_value(arguments, ecosystem.directory_options());
    let mut directory = normalise(&here.join(elsewhere.unwrap_or_default()));
    if directory.is_file() {
        directory.pop();
    }
    let (names, lockfiles) = cells_of(ecosystem, config, &places.repo);
    let Some(lockfile) = ecosystem.lockfile_for(&places.in_repo(&directory), &lockfiles) else {
        return Ok((Action::Run(unchanged), None));
    };
    let name = name_of(lockfile, &names, &lockfiles);
    let state = state_directory(places)?;
    let invocation = Invocation {
        program: unchanged.get_program().into(),
        wrapper: state.join("bin").join(program),
        arguments,
        lockfile: match lockfile.strip_prefix(&places.repo) {
            Ok(inside) if directory.starts_with(&places.sources) => places.sources.join(inside),
            _ => lockfile.clone(),
        },
        directory,
        cell: places.cells.join(name.as_str()),
        edits: places.repo.join(EDITS).join(name.as_str()),
        state: state.join("cells").join(name.as_str()),
        wait: &|| wait(name),
    };
    Ok((ecosystem.wrap(&invocation)?, Some(name.clone())))
}

impl Places {
    /// The real path of a directory that may be given by its path in a composed view.
    fn in_repo(&self, directory: &Path) -> PathBuf {
        match directory.strip_prefix(&self.sources) {
            Ok(inside) => self.repo.join(inside),
            Err(_) => directory.to_owned(),
        }
    }
}

/// The cells of one ecosystem, and the absolute path of each one's lockfile.
fn cells_of<'a>(
    ecosystem: &dyn Ecosystem,
    config: &'a Config,
    repo: &Path,
) -> (Vec<&'a CellName>, Vec<PathBuf>) {
    let mut found = (Vec::new(), Vec::new());
    for (name, cell) in &config.cells {
        if let Source::Lockfile { file } = &cell.source
            && ecosystem_of(file.as_path()).is_ok_and(|own| own.name() == ecosystem.name())
        {
            found.0.push(name);
            found.1.push(repo.join(file.as_path()));
        }
    }
    found
}

fn name_of<'a>(lockfile: &Path, names: &[&'a CellName], lockfiles: &[PathBuf]) -> &'a CellName {
    let position = lockfiles.iter().position(|known| known == lockfile);
    names[position.unwrap_or_default()]
}

/// Not in the cache: a shell keeps this on its `PATH`, and would silently lose the cells.
fn state_directory(places: &Places) -> Result<PathBuf> {
    Ok(dirs::data()?
        .join("wrappers")
        .join(dirs::key(&places.point)))
}

fn write_wrapper(directory: &Path, program: &str, places: &Places) -> Result<()> {
    let own = std::env::current_exe().context(|| "cannot find turnkey's own path")?;
    let mut script = b"#!/bin/sh\nexec".to_vec();
    let words = [
        own.as_os_str(),
        "--mount".as_ref(),
        places.point.as_os_str(),
    ];
    for word in words {
        script.push(b' ');
        script.extend(quote(word));
    }
    script.extend(format!(" tool {program} -- \"$@\"\n").bytes());
    let path = directory.join(program);
    if fs::read(&path).is_ok_and(|present| present == script) {
        return Ok(());
    }
    dirs::create_private(directory)?;
    let write = || -> std::io::Result<()> {
        fs::write(directory.join(WRAPPER_MARK), "")?;
        let mut file = tempfile::NamedTempFile::new_in(directory)?;
        file.write_all(&script)?;
        file.as_file()
            .set_permissions(Permissions::from_mode(0o755))?;
        // A file that is still open for writing cannot be executed.
        file.into_temp_path().persist(&path)?;
        Ok(())
    };
    write().context(|| format!("cannot write {}", path.display()))
}

fn quote(word: &OsStr) -> Vec<u8> {
    let pieces: Vec<&[u8]> = word.as_bytes().split(|&byte| byte == b'\'').collect();
    [b"'", &pieces.join(&b"'\\''"[..])[..], b"'"].concat()
}
