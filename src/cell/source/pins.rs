//! `turnkey.lock`: the commit that each moving ref stands for.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::Job;
use super::git::Commit;
use crate::config::CellName;
use crate::config::parse_toml;
use crate::error::{Context, Error, Result};
use crate::sys::dirs;
use crate::sys::secrets;
use crate::sys::text;
use crate::sys::versioned;

pub(crate) const FILE_NAME: &str = "turnkey.lock";
/// Always the same, so that killed writers cannot litter the repository.
pub(crate) const DRAFT_NAME: &str = ".turnkey.lock.new";
const VERSION: u32 = 1;
const HEADING: &str =
    "# Written by turnkey. Commit this file; `turnkey lock --update` moves its refs.\n";

/// A cell's ref. A lock for the same cell with another URL or ref does not count.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Key {
    pub(super) cell: CellName,
    pub(super) git: String,
    pub(super) reference: String,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Pin {
    /// The file is committed, so it is written without the URL's secrets.
    git: String,
    #[serde(rename = "ref")]
    reference: String,
    commit: Commit,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Pins {
    #[serde(default)]
    pub(super) cells: BTreeMap<CellName, Pin>,
}

impl Pins {
    pub(super) fn get(&self, key: &Key) -> Option<Commit> {
        let pin = self.cells.get(&key.cell)?;
        let same_url = secrets::hide(&pin.git) == secrets::hide(&key.git);
        (same_url && pin.reference == key.reference).then(|| pin.commit.clone())
    }

    pub(super) fn set(&mut self, key: Key, commit: Commit) {
        let Key {
            cell,
            git,
            reference,
        } = key;
        self.cells.insert(
            cell,
            Pin {
                git,
                reference,
                commit,
            },
        );
    }

    fn hide_secrets(&mut self) {
        for pin in self.cells.values_mut() {
            pin.git = secrets::hide(&pin.git).into_owned();
        }
    }

    fn parse(path: &Path, text: &str) -> Result<Self> {
        #[derive(Deserialize)]
        struct Head {
            version: u32,
        }
        let damaged = |error: Error| {
            error.about(path.display()).hint(
                "correct it, or delete it and run `turnkey lock`, which resolves every ref again",
            )
        };
        if text.lines().any(|line| line.starts_with("<<<<<<< ")) {
            return Err(damaged(Error::usage("it has an unresolved merge conflict")));
        }
        if text.trim().is_empty() {
            return Ok(Self::default());
        }
        let head: Head = parse_toml(text).map_err(damaged)?;
        versioned::check_version(path, head.version, VERSION)?;
        parse_toml(text).map_err(damaged)
    }
}

pub(super) struct PinFile {
    repo: PathBuf,
    /// A directory that writers lock. It is not in the repository, where it would be litter.
    writer_lock: PathBuf,
    /// What the file said about each cell when it was last asked, so that a change to the file concerns only those it moves.
    last_read: Mutex<BTreeMap<Key, Result<Option<Commit>>>>,
}

impl PinFile {
    pub(super) fn new(repo: &Path, cache: &Path) -> Self {
        Self {
            repo: repo.to_owned(),
            writer_lock: cache.join("locks").join(dirs::key(repo)),
            last_read: Mutex::default(),
        }
    }

    pub(super) fn path(&self) -> PathBuf {
        self.repo.join(FILE_NAME)
    }

    pub(super) fn read(&self) -> Result<Pins> {
        let path = self.path();
        Pins::parse(&path, &text::read_optional(&path)?.unwrap_or_default())
    }

    fn current(&self, key: &Key) -> Result<Option<Commit>> {
        Ok(self.read()?.get(key))
    }

    pub(super) fn commit(&self, key: &Key) -> Result<Option<Commit>> {
        let mut last_read = self.last_read.lock();
        let commit = self.current(key);
        last_read.insert(key.clone(), commit.clone());
        commit
    }

    /// Whether the file says something else about `key` than when it was last asked. The first
    /// call only takes note.
    pub(super) fn has_moved(&self, key: &Key) -> bool {
        let mut last_read = self.last_read.lock();
        let now = self.current(key);
        *last_read.entry(key.clone()).or_insert_with(|| now.clone()) != now
    }

    /// Locks `key` to `commit`, unless another process has just locked it.
    pub(super) fn settle(&self, key: &Key, commit: Commit, job: Job<'_>) -> Result<()> {
        let _lock = job.lock(&self.writer_lock)?;
        let mut last_read = self.last_read.lock();
        let mut pins = self.read()?;
        if pins.get(key).is_none() {
            pins.set(key.clone(), commit);
            pins.hide_secrets();
            self.write(&pins)?;
        }
        last_read.insert(key.clone(), Ok(pins.get(key)));
        Ok(())
    }

    /// Changes the file with no other writer in between. It is not touched if nothing changes.
    pub(super) fn change(&self, job: Job<'_>, change: impl FnOnce(&mut Pins)) -> Result<Pins> {
        let _lock = job.lock(&self.writer_lock)?;
        let before = self.read()?;
        let mut pins = before.clone();
        change(&mut pins);
        pins.hide_secrets();
        if pins != before {
            self.write(&pins)?;
        }
        Ok(pins)
    }

    fn write(&self, pins: &Pins) -> Result<()> {
        let draft = self.repo.join(DRAFT_NAME);
        let write = || {
            let cells = toml::to_string(pins).map_err(std::io::Error::other)?;
            let _ = fs::remove_file(&draft);
            let mut file = File::create_new(&draft)?;
            file.write_all(format!("{HEADING}version = {VERSION}\n\n{cells}").as_bytes())?;
            file.sync_data()?;
            fs::rename(&draft, self.path())
        };
        let written = write();
        if written.is_err() {
            let _ = fs::remove_file(&draft);
        }
        written.context(|| format!("cannot write {}", self.path().display()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIXTURE: &str = include_str!("fixtures/turnkey-1.lock");

    fn parse(text: &str) -> Result<Pins> {
        Pins::parse(Path::new(FILE_NAME), text)
    }

    #[test]
    fn a_lock_of_the_first_version_opens() {
        let mut key = Key {
            cell: "fmt".parse().unwrap(),
            git: "https://example.org/fmt.git".into(),
            reference: "main".into(),
        };
        let pins = parse(FIXTURE).unwrap();
        assert_eq!(
            pins.get(&key).unwrap().as_str(),
            "0123456789abcdef0123456789abcdef01234567"
        );
        assert_eq!(parse(&FIXTURE.replace("abcdef", "ABCDEF")).unwrap(), pins);
        key.reference = "next".into();
        assert_eq!(pins.get(&key), None);
    }

    #[test]
    fn each_kind_of_bad_lock_is_named() {
        for (text, cause) in [
            ("version = 2\ncells = 7", "has format version 2"),
            (&FIXTURE.replace("0123", "--up"), "not the hash of a commit"),
            (&format!("<<<<<<< HEAD\n{FIXTURE}"), "merge conflict"),
            (
                &FIXTURE.replace("version = 1", ""),
                "missing field `version`",
            ),
        ] {
            let error = parse(text).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }

    #[test]
    fn a_damaged_lock_is_refused_or_can_be_written_again() {
        crate::fuzz::fuzz(&[FIXTURE], |text| {
            let Ok(pins) = parse(text) else { return false };
            let written = format!("version = 1\n{}", toml::to_string(&pins).unwrap());
            assert_eq!(parse(&written).unwrap(), pins);
            true
        });
    }
}
