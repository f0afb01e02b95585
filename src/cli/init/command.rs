//! What `turnkey init` decides, and what it reports.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::config_file::ConfigFile;
use super::search;
use crate::cell::lockfile::{self, Suggestion};
use crate::cli::Global;
use crate::cli::global::working_directory;
use crate::config::{self, Cell, Config, RepoPath, Source};
use crate::daemon::control;
use crate::error::Result;
use crate::sys::{programs, text};

const MAX_PREFIX_LENGTH: usize = 100;

/// Each build tool, the files that show it, and a command that builds with it.
const BUILD_TOOLS: [(&str, &[&str], &str); 2] = [
    ("Buck2", &[".buckconfig"], "buck2 build //..."),
    (
        "Bazel",
        &["MODULE.bazel", "WORKSPACE", "WORKSPACE.bazel"],
        "bazel build //...",
    ),
];

/// Files that give no cell. Each has the name of the cell that makes the note needless, as `init`
/// names that ecosystem's cells, and says how to get a lockfile that gives one.
const NEAR_MISSES: [(&str, &str, &str); 8] = [
    (
        "Cargo.toml",
        "crates",
        "`cargo generate-lockfile` writes a Cargo.lock",
    ),
    (
        "go.mod",
        "go",
        "`go mod tidy` writes a go.sum once there is a dependency",
    ),
    (
        "pnpm-lock.yaml",
        "npm",
        "turnkey reads npm's package-lock.json, and not pnpm's",
    ),
    (
        "yarn.lock",
        "npm",
        "turnkey reads npm's package-lock.json, and not Yarn's",
    ),
    (
        "package.json",
        "npm",
        "`npm install --package-lock-only` writes a package-lock.json",
    ),
    (
        "poetry.lock",
        "python",
        "turnkey reads uv.lock and pylock.toml, and not Poetry's",
    ),
    ("pyproject.toml", "python", "`uv lock` writes a uv.lock"),
    (
        "requirements.txt",
        "python",
        "`uv pip compile requirements.txt -o pylock.toml` writes a lockfile",
    ),
];

/// Write turnkey.toml, with a cell for each lockfile in the repository
///
/// It finds Cargo.lock, go.sum, package-lock.json, uv.lock and pylock.toml. What turnkey.toml
/// already has is kept, so run it again when the repository gains a lockfile.
#[derive(clap::Args)]
pub(crate) struct Init {}

#[derive(Default, Serialize)]
struct Report {
    file: String,
    /// Whether the file was created or changed.
    written: bool,
    /// Each new cell's lockfile.
    added: BTreeMap<String, String>,
    notes: Vec<String>,
    next: String,
}

/// A lockfile in the repository.
struct Found {
    /// From the repository's top.
    path: PathBuf,
    kind: Suggestion,
}

impl Init {
    pub(crate) fn run(self, global: &Global) -> Result<()> {
        let here = working_directory()?;
        let view = control::view_around(&here);
        let here = view.map_or(here.clone(), |view| view.in_repo(&here));
        let repo = match &global.repo {
            Some(repo) => control::real_repo(repo)?,
            None => search::repository_around(&here).to_owned(),
        };
        let file = ConfigFile::read(&repo)?;
        let directories = search::own_files(&repo);
        let lockfiles = find_lockfiles(&repo, &directories);
        let top = directories.get(Path::new("")).cloned().unwrap_or_default();
        let mut report = Report {
            file: repo.join(config::FILE_NAME).display().to_string(),
            added: new_cells(&repo, &lockfiles, &file.config),
            notes: notes(&repo, &top, &lockfiles),
            next: next_command(&repo, &here, &top, &lockfiles),
            written: false,
        };

        let mut keys = String::new();
        if !file.has_key("in_place") {
            keys += "in_place = true\n";
            if file.exists() {
                report.notes.push(
                    "`turnkey exec` now mounts in place; `in_place = false` undoes that".into(),
                );
            }
        }
        if top.contains("flake.nix") && !file.has_key("discover") {
            if programs::find("nix").is_ok() {
                report.notes.push("found a flake: its `NAME-cell` packages are cells, and its `toolchain-profile` goes on PATH".into());
            } else if !file.exists() {
                keys += "discover = false\n";
                report.notes.push(
                    "found a flake, but no Nix; remove `discover = false` to use the flake's cells"
                        .into(),
                );
            }
        }
        let mut tables = String::new();
        for (name, path) in &report.added {
            tables += &format!(
                "\n[cells.{name}]\nlockfile = {}\n",
                toml::Value::from(path.as_str())
            );
        }
        report.written = !keys.is_empty() || !tables.is_empty();
        if report.written {
            file.extend(&keys, &tables)?;
        }
        global.report(&report, || report.text())
    }
}

impl Report {
    fn text(&self) -> String {
        let mut lines = vec![if self.written {
            format!("wrote {}", self.file)
        } else {
            format!("{} is up to date", self.file)
        }];
        let width = self.added.keys().map(String::len).max().unwrap_or_default();
        lines.extend(
            self.added
                .iter()
                .map(|(name, path)| format!("  {name:width$}  {path}")),
        );
        lines.extend(self.notes.iter().map(|note| format!("note: {note}")));
        lines.push(format!("next: {}", self.next));
        lines.join("\n")
    }
}

fn find_lockfiles(repo: &Path, directories: &BTreeMap<PathBuf, BTreeSet<String>>) -> Vec<Found> {
    let mut found = Vec::new();
    for (directory, names) in directories {
        // Git also lists a file that was deleted but not committed as such.
        let has = |name: &str| names.contains(name) && repo.join(directory).join(name).is_file();
        for kind in lockfile::suggest(has) {
            let path = directory.join(kind.file_name);
            found.push(Found { path, kind });
        }
    }
    found
}

/// A name for each lockfile that has no cell yet, such as `crates` or `web-npm`.
fn new_cells(repo: &Path, lockfiles: &[Found], config: &Config) -> BTreeMap<String, String> {
    // A declared cell would override the flake's package of the same name.
    let flake = text::read_optional(&repo.join("flake.nix"))
        .ok()
        .flatten()
        .unwrap_or_default();
    let mut added = BTreeMap::new();
    for Found { path, kind } in lockfiles {
        let is_its_cell = |cell: &Cell| {
            matches!(&cell.source, Source::Lockfile { file }
                if kind.alternatives.iter().any(|name| file.as_path() == path.with_file_name(name)))
        };
        if config.cells.values().any(is_its_cell) {
            continue;
        }
        let directory = path.with_file_name("").to_string_lossy().into_owned();
        let words = directory.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        let mut base: String = words
            .filter(|word| !word.is_empty())
            .map(|word| format!("{word}-"))
            .collect();
        base.truncate(MAX_PREFIX_LENGTH);
        base += kind.cell_name;
        let mut name = base.clone();
        let mut number = 1;
        while added.contains_key(&name)
            || config.cells.contains_key(name.as_str())
            || flake.contains(&format!("{name}-cell"))
        {
            number += 1;
            name = format!("{base}-{number}");
        }
        added.insert(name, path.to_string_lossy().into_owned());
    }
    added
}

fn notes(repo: &Path, top: &BTreeSet<String>, lockfiles: &[Found]) -> Vec<String> {
    let mut notes = Vec::new();
    for (name, markers, _) in BUILD_TOOLS {
        if markers.iter().any(|marker| top.contains(*marker)) {
            notes.push(format!(
                "found a {name} project, which gets every cell under its name"
            ));
        }
    }
    let mut covered: BTreeSet<&str> = lockfiles.iter().map(|found| found.kind.cell_name).collect();
    for (file, kind, advice) in NEAR_MISSES {
        if top.contains(file) && covered.insert(kind) {
            notes.push(format!("{file} gives no cell: {advice}"));
        }
    }
    for found in lockfiles {
        let Ok(file) = RepoPath::try_from(found.path.to_string_lossy().into_owned()) else {
            continue;
        };
        let cell = Cell {
            source: Source::Lockfile { file },
            ..Cell::default()
        };
        for (link, _) in lockfile::links(&cell, None) {
            if repo
                .join(&link)
                .symlink_metadata()
                .is_ok_and(|found| !found.is_symlink())
            {
                let link = quote(&link);
                notes.push(format!("{link} is left as it is, and hides the cell; to use the cell, run `rm -r {link}`"));
            }
        }
    }
    notes
}

/// A build for the project around the working directory, or else for the first one.
fn next_command(repo: &Path, here: &Path, top: &BTreeSet<String>, lockfiles: &[Found]) -> String {
    let directory_of = |found: &Found| repo.join(&found.path).with_file_name("");
    let build_tool = BUILD_TOOLS
        .iter()
        .find(|(_, markers, _)| markers.iter().any(|marker| top.contains(*marker)));
    let around = lockfiles
        .iter()
        .filter(|found| here.starts_with(directory_of(found)));
    let nearest = around.min_by_key(|found| std::cmp::Reverse(found.path.iter().count()));
    let (directory, command) = match (build_tool, nearest.or(lockfiles.first())) {
        (Some((_, _, command)), _) => (repo.to_owned(), format!("turnkey exec -- {command}")),
        (None, Some(found)) => (
            directory_of(found),
            format!("turnkey exec -- {}", found.kind.example),
        ),
        (None, None) if top.contains("flake.nix") => (repo.to_owned(), "turnkey check".to_owned()),
        (None, None) => return "add a lockfile and run `turnkey init` again".to_owned(),
    };
    if here.starts_with(&directory) {
        return command;
    }
    format!(
        "cd {} && {command}",
        quote(directory.strip_prefix(here).unwrap_or(&directory))
    )
}

/// A path as a shell takes it.
fn quote(path: &Path) -> String {
    let text = path.to_string_lossy();
    let text = if text.starts_with('-') {
        format!("./{text}")
    } else {
        text.into_owned()
    };
    if text
        .chars()
        .all(|c| c.is_alphanumeric() || "/._-+@".contains(c))
    {
        return text;
    }
    format!("'{}'", text.replace('\'', r"'\''"))
}
