//! What the tests of this module share.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::AtomicBool;

use tempfile::TempDir;

use super::{Job, Materialized, Request, Sources, Watch};
use crate::cell::tree::StoreDir;
use crate::config::{Cell, parse_toml};
use crate::error::Result;

static RUNNING: AtomicBool = AtomicBool::new(false);

pub(super) const JOB: Job<'static> = Job {
    cancel: &RUNNING,
    log: &|_| {},
    skip: &[],
};

/// A repository with a store of its own, and one cell, `c`.
pub(super) struct Workshop {
    pub(super) sources: Sources,
    pub(super) repo: PathBuf,
    _directory: TempDir,
}

impl Workshop {
    pub(super) fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let top = directory.path().canonicalize().unwrap();
        let repo = top.join("repo");
        fs::create_dir(&repo).unwrap();
        let sources = Sources::under(&repo, top.join("data"), top.join("cache"));
        Self {
            sources,
            repo,
            _directory: directory,
        }
    }

    pub(super) fn write(&self, path: impl AsRef<Path>, content: impl AsRef<[u8]>) {
        let path = self.repo.join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    /// Runs a script in the repository, away from the user's settings.
    #[track_caller]
    pub(super) fn sh(&self, script: &str) -> Vec<u8> {
        let mut shell = Command::new("sh");
        shell
            .args(["-ec", script])
            .current_dir(&self.repo)
            .env_clear();
        shell
            .env("PATH", std::env::var_os("PATH").unwrap())
            .env("LC_ALL", "C.UTF-8");
        shell
            .env("GIT_CONFIG_NOSYSTEM", "1")
            .env("EMAIL", "test@example.invalid");
        shell
            .env("GIT_AUTHOR_NAME", "test")
            .env("GIT_COMMITTER_NAME", "test");
        let output = shell.output().unwrap();
        assert!(
            output.status.success(),
            "{script}\n{}",
            String::from_utf8_lossy(&output.stderr)
        );
        output.stdout
    }

    /// Materializes the cell that this TOML defines.
    pub(super) fn make(&self, cell: &str) -> Result<Materialized> {
        self.make_from(cell, None)
    }

    pub(super) fn make_from(
        &self,
        cell: &str,
        output: Option<(&Path, &StoreDir)>,
    ) -> Result<Materialized> {
        let (name, cell) = (&"c".parse()?, &parse_toml::<Cell>(cell)?);
        self.sources
            .materialize(Request { name, cell, output }, JOB)
    }

    #[track_caller]
    pub(super) fn refuses(&self, cell: &str, cause: &str) {
        let error = self.make(cell).expect_err(cause).to_string();
        assert!(error.contains(cause), "no {cause:?} in: {error}");
    }

    pub(super) fn watch(&self, cell: &str) -> Watch {
        Watch::of(
            &self.sources,
            &"c".parse().unwrap(),
            &parse_toml(cell).unwrap(),
            &[],
        )
    }
}

/// The seeds of a random test. `TURNKEY_TEST_SEEDS=FIRST..END` chooses others.
pub(super) fn seeds(default: std::ops::Range<u64>) -> std::ops::Range<u64> {
    let Ok(seeds) = std::env::var("TURNKEY_TEST_SEEDS") else {
        return default;
    };
    let (first, end) = seeds.split_once("..").expect("FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

/// One line for each entry below `root`, with all that a cell keeps of it.
pub(super) fn listing(root: &Path) -> Vec<String> {
    use std::os::unix::ffi::OsStrExt;
    use std::os::unix::fs::MetadataExt;
    let (mut lines, mut waiting) = (Vec::new(), vec![root.to_owned()]);
    while let Some(directory) = waiting.pop() {
        for entry in fs::read_dir(directory).unwrap() {
            let path = entry.unwrap().path();
            let name = path
                .strip_prefix(root)
                .unwrap()
                .as_os_str()
                .as_bytes()
                .escape_ascii()
                .to_string();
            let found = fs::symlink_metadata(&path).unwrap();
            lines.push(if found.is_symlink() {
                format!("{name} -> {}", fs::read_link(&path).unwrap().display())
            } else if found.is_dir() {
                waiting.push(path);
                name + "/"
            } else {
                let mark = if found.mode() & 0o100 == 0 { "" } else { "*" };
                match fs::read(&path).unwrap() {
                    long if long.len() > 1000 => format!("{name}{mark}: {}", blake3::hash(&long)),
                    short => format!("{name}{mark}: {}", short.escape_ascii()),
                }
            });
        }
    }
    lines.sort();
    lines
}
