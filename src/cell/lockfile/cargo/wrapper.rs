//! Runs Cargo with its sources replaced by the cell, except where it must ask a registry.
//!
//! The replacement is passed with `--config`, so the project's own `.cargo/config.toml` stays as it
//! is, and Cargo works as before outside turnkey.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use cargo_lock::package::GitReference;
use cargo_lock::{Lockfile, SourceId};
use toml::Value;

use super::registry::index_url;
use super::settings::{self, CRATES_IO, Settings, is_same_url};
use crate::cell::lockfile::invocation::{Action, Invocation, find_programs};
use crate::cell::lockfile::project::read_text;
use crate::error::{Context, Result};
use crate::sys::lock::{FileLock, LockMode};
use crate::sys::walk::Walk;

const OPTIONS_WITH_VALUE: [&str; 5] = ["--config", "--color", "--explain", "-C", "-Z"];
const CHANGE_THE_LOCKFILE: &str = "add generate-lockfile remove rm update upgrade";
const NEED_NO_CELL: &str = "binstall config fetch fmt help info init install locate-project login \
    logout new owner package pkgid publish read-manifest report search uninstall vendor \
    verify-project version yank";
const BUILD: &str =
    "b bench build c check clean d doc fix install metadata r run rustc rustdoc t test tree";
const MAX_ALIAS_DEPTH: usize = 16;
const SOURCE_NAME: &str = "turnkey-cell";

pub(super) fn wrap(invocation: &Invocation<'_>) -> Result<Action> {
    // Cargo words a fault in its configuration better than we could.
    let Ok(settings) = Settings::load(&invocation.directory) else {
        return Ok(Action::Run(invocation.unchanged()));
    };
    dispatch(invocation, &settings, 0)
}

fn dispatch(invocation: &Invocation<'_>, settings: &Settings, depth: usize) -> Result<Action> {
    let Some(&(at, name)) = invocation.words(&OPTIONS_WITH_VALUE).first() else {
        return Ok(Action::Run(invocation.unchanged()));
    };
    let is_in = |list: &str| list.split(' ').any(|known| known == name);
    if is_in(CHANGE_THE_LOCKFILE) {
        return Ok(Action::RunAndWait(invocation.unchanged()));
    }
    let installs_the_project = name == "install" && invocation.has_option(&["--path"]);
    if (is_in(NEED_NO_CELL) && !installs_the_project) || invocation.has_option(&["--help", "-h"]) {
        return Ok(Action::Run(invocation.unchanged()));
    }
    if !is_in(BUILD) {
        if let Some(words) = alias(settings, name).filter(|_| depth < MAX_ALIAS_DEPTH) {
            let mut arguments = invocation.arguments.to_vec();
            arguments.splice(at..=at, words);
            let expanded = Invocation {
                arguments: &arguments,
                ..invocation.clone()
            };
            return dispatch(&expanded, settings, depth + 1);
        }
        if let Some(command) = external_subcommand(invocation, at, name) {
            return Ok(Action::Run(command));
        }
    }
    let Some(options) = options_for_current_cell(invocation, settings)? else {
        tracing::warn!("the cell does not have what this build needs, so Cargo runs without it");
        return Ok(Action::RunAndWait(invocation.unchanged()));
    };
    // Of `--config` options before and after the subcommand, Cargo keeps only the later ones.
    let is_config = |argument: &OsString| argument.as_encoded_bytes().starts_with(b"--config");
    let mut own = invocation
        .arguments
        .iter()
        .take_while(|argument| *argument != "--");
    let (before, after) = invocation
        .arguments
        .split_at(own.position(is_config).unwrap_or(at));
    let mut command = Command::new(&invocation.program);
    command.args(before).args(options).args(after);
    Ok(Action::Run(command))
}

fn alias(settings: &Settings, name: &str) -> Option<Vec<OsString>> {
    if let Some(text) = settings.text(&["alias", name]) {
        return Some(text.split_whitespace().map(OsString::from).collect());
    }
    let words = settings.value(&["alias", name])?.1.as_array()?;
    words
        .iter()
        .map(|word| word.as_str().map(OsString::from))
        .collect()
}

/// Cargo passes no `--config` on to programs such as `cargo-clippy`. They call `$CARGO`, so they
/// are started here with the wrapper in that variable.
fn external_subcommand(invocation: &Invocation<'_>, at: usize, name: &str) -> Option<Command> {
    let file_name = format!("cargo-{name}");
    let installed =
        Some(settings::home().join("bin").join(&file_name)).filter(|path| path.is_file());
    let mut command = Command::new(find_programs(&file_name, &[]).next().or(installed)?);
    command.args(&invocation.arguments[at..]);
    command.env("CARGO", &invocation.wrapper);
    if let Some(toolchain) = toolchain(invocation) {
        command.env("RUSTUP_TOOLCHAIN", &toolchain[1..]);
    }
    Some(command)
}

/// The `+nightly` that rustup takes as the first argument.
fn toolchain<'a>(invocation: &'a Invocation<'_>) -> Option<&'a str> {
    let first = invocation.arguments.first()?.to_str();
    first.filter(|first| first.starts_with('+'))
}

/// The `--config` options, once the cell has all that the manifests ask for. A manifest that was
/// edited by hand first gets its lockfile updated, as it would in a build without turnkey.
fn options_for_current_cell(
    invocation: &Invocation<'_>,
    settings: &Settings,
) -> Result<Option<Vec<String>>> {
    let update = |options: &[String]| {
        let mut command = Command::new(&invocation.program);
        command.args(toolchain(invocation)).args(options);
        command.args(["update", "--workspace"]);
        command
            .current_dir(&invocation.directory)
            .stdin(Stdio::null());
        command
    };
    let succeeds = |command: &mut Command| command.status().is_ok_and(|status| status.success());
    let sufficient = || {
        let options = replacement(invocation, settings).ok()?;
        let mut check = update(&options);
        check.args(["--locked", "--offline"]).stderr(Stdio::null());
        succeeds(&mut check).then_some(options)
    };
    if let Some(options) = sufficient() {
        return Ok(Some(options));
    }
    (invocation.wait)()?;
    if let Some(options) = sufficient() {
        return Ok(Some(options));
    }
    if invocation.has_option(&["--locked", "--frozen"]) {
        return Ok(None);
    }
    let mut command = update(&[]);
    if invocation.has_option(&["--offline"]) {
        command.arg("--offline");
    }
    if !succeeds(&mut command) {
        return Ok(None);
    }
    (invocation.wait)()?;
    // This reports a fault in making the options, which `sufficient` passes over.
    replacement(invocation, settings)?;
    Ok(sufficient())
}

/// The options that replace every source of the lockfile with the cell.
fn replacement(invocation: &Invocation<'_>, settings: &Settings) -> Result<Vec<String>> {
    let text = read_text(&invocation.lockfile)?.unwrap_or_default();
    let packages = text.parse().map(|lockfile: Lockfile| lockfile.packages);
    let sources: BTreeSet<SourceId> = (packages.unwrap_or_default().into_iter())
        .filter_map(|package| Some(package.source?.with_precise(None)))
        .collect();
    let mut options = Vec::new();
    let mut set = |source: &str, key: &str, value: &str| {
        let (source, value) = (Value::from(source), Value::from(value));
        options.push("--config".to_owned());
        options.push(format!("source.{source}.{key}={value}"));
    };
    set(
        SOURCE_NAME,
        "directory",
        &directory_source(invocation)?.to_string_lossy(),
    );
    set(CRATES_IO, "replace-with", SOURCE_NAME);
    for (number, source) in sources.iter().enumerate() {
        if source.is_default_registry() || source.is_path() {
            continue;
        }
        let definition = definition(source);
        // Cargo refuses a source that is defined under two names.
        let is_the_same = |name: &String| {
            ["registry", "git", "branch", "tag", "rev"]
                .iter()
                .all(|key| {
                    let wanted = definition.iter().find(|(own, _)| own == key);
                    match (wanted, settings.text(&["source", name, key])) {
                        (Some((_, wanted)), Some(given)) => is_same_url(wanted, &given),
                        (wanted, given) => wanted.is_none() && given.is_none(),
                    }
                })
        };
        let present = settings.names("source").into_iter().find(is_the_same);
        let name = present.unwrap_or_else(|| format!("{SOURCE_NAME}-{number}"));
        for (key, value) in &definition {
            set(&name, key, value);
        }
        set(&name, "replace-with", SOURCE_NAME);
    }
    Ok(options)
}

/// The keys of the `[source]` table that stands for `source`.
fn definition(source: &SourceId) -> Vec<(&'static str, String)> {
    let Some(reference) = source.git_reference() else {
        return vec![("registry", index_url(source))];
    };
    let mut keys = vec![("git", source.url().to_string())];
    match reference {
        GitReference::Branch(name) => keys.push(("branch", name.clone())),
        GitReference::Tag(name) => keys.push(("tag", name.clone())),
        GitReference::Rev(name) => keys.push(("rev", name.clone())),
        GitReference::DefaultBranch => {}
    }
    keys
}

/// The cell, or if a crate in it is edited or patched, a directory of links to its crates.
///
/// Cargo never looks at a vendored crate's files again, but rebuilds it when its path changes. So
/// the link to a modified crate has the hash of its content in its name.
fn directory_source(invocation: &Invocation<'_>) -> Result<PathBuf> {
    let modified = invocation.modified();
    if modified.is_empty() {
        return Ok(invocation.cell.clone());
    }
    let links = invocation.state.join("crates");
    let cannot_write = || format!("cannot write to {}", links.display());
    fs::create_dir_all(&links).context(cannot_write)?;
    let alone = File::open(&links).and_then(|file| FileLock::acquire(file, LockMode::Exclusive));
    let _alone = alone.context(cannot_write)?;
    let mut outdated = list(&links)?;
    for name in list(&invocation.cell)? {
        let directory = invocation.cell.join(&name);
        let mut link = name.clone();
        if modified.contains(&name) && directory.is_dir() {
            link.push(format!("-{}", content_hash(&directory)?));
        }
        if !outdated.remove(&link) {
            symlink(directory, links.join(link)).context(cannot_write)?;
        }
    }
    for link in outdated {
        fs::remove_file(links.join(link)).context(cannot_write)?;
    }
    Ok(links)
}

fn list(directory: &Path) -> Result<BTreeSet<OsString>> {
    fs::read_dir(directory)
        .and_then(|entries| entries.map(|entry| Ok(entry?.file_name())).collect())
        .context(|| format!("cannot list {}", directory.display()))
}

fn content_hash(directory: &Path) -> Result<String> {
    let mut files = BTreeSet::new();
    for entry in Walk::new(directory) {
        let entry = entry?;
        if entry.path.is_file() {
            let content = fs::read(&entry.path)
                .context(|| format!("cannot read {}", entry.path.display()))?;
            files.insert((
                entry.relative().to_owned(),
                *blake3::hash(&content).as_bytes(),
            ));
        }
    }
    let mut hasher = blake3::Hasher::new();
    for (path, hash) in files {
        hasher
            .update(OsStr::as_encoded_bytes(path.as_os_str()))
            .update(&hash);
    }
    Ok(hasher.finalize().to_hex()[..12].to_owned())
}
