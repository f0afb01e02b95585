//! What all the runs of one evaluation share.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde::Serialize;

use crate::error::{Context, Result};
use crate::nix::client::Nix;
use crate::nix::observe::{Aspect, Exclusions, Inspector, Observation, Subject};

pub(super) const REPORT: &str = include_str!("report.nix");

/// Holds the path of [`Session::scratch`], which need not be text that Nix code could spell.
const SCRATCH_VARIABLE: &str = "TURNKEY_SCRATCH";
/// A Nix expression for that directory. It needs `--impure`.
pub(super) const SCRATCH: &str = r#"(/. + builtins.getEnv "TURNKEY_SCRATCH")"#;

#[derive(Clone, Copy)]
pub(crate) struct Session<'a> {
    pub(crate) nix: &'a Nix,
    pub(crate) inspector: &'a Inspector,
    pub(crate) exclusions: &'a Exclusions,
    /// An empty directory, which the caller removes afterwards.
    pub(crate) scratch: &'a Path,
    pub(crate) impure: bool,
    /// Whether to fetch unpinned flakes and files again.
    pub(crate) refresh: bool,
}

impl Session<'_> {
    /// `nix` with these words, and the options that every evaluation has.
    pub(super) fn command(&self, words: &[&str]) -> Result<Command> {
        let mut command = self.nix.command("nix")?;
        command.args(words).env(SCRATCH_VARIABLE, self.scratch);
        command.args(["--option", "warn-dirty", "false"]);
        command.args(["--option", "eval-cache", "false"]);
        if self.refresh {
            command.arg("--refresh");
        }
        Ok(command)
    }

    pub(super) fn eval_command(&self) -> Result<Command> {
        let mut command = self.command(&["eval", "--json", "--no-write-lock-file"])?;
        if self.impure {
            command.arg("--impure");
        }
        Ok(command)
    }

    pub(super) fn observe(&self, aspect: Aspect, path: &Path, git: Option<&Path>) -> Observation {
        let subject = Subject::new(aspect, path, git);
        self.inspector.observe(subject, self.exclusions)
    }

    /// Writes a file below the scratch directory, and returns its path.
    pub(super) fn write(&self, name: impl AsRef<Path>, text: impl AsRef<[u8]>) -> Result<PathBuf> {
        let path = self.scratch.join(name);
        let written =
            fs::create_dir_all(path.with_file_name("")).and_then(|()| fs::write(&path, text));
        written.context(|| format!("cannot write {}", path.display()))?;
        Ok(path)
    }

    /// Writes `report.nix` and a request for it, and returns the Nix expression that loads them.
    pub(super) fn stage_report(&self, request: &impl Serialize) -> Result<String> {
        self.write("report.nix", REPORT)?;
        self.write("request.json", serde_json::json!(request).to_string())?;
        let request =
            format!(r#"builtins.fromJSON (builtins.readFile ({SCRATCH} + "/request.json"))"#);
        Ok(format!(
            r#"import ({SCRATCH} + "/report.nix") {{ request = {request}; markers = {SCRATCH}; }}"#
        ))
    }
}

/// A Nix string with this content. No text in it can be taken for code.
pub(super) fn nix_string(text: &str) -> String {
    let escaped = text.replace('\\', "\\\\").replace('"', "\\\"");
    format!("\"{}\"", escaped.replace('$', "\\$"))
}

/// Whether every version of Nix takes `path` as it is in a flake reference.
pub(super) fn is_plain_path(path: &Path) -> bool {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"/._-~+".contains(byte);
    path.as_os_str().as_encoded_bytes().iter().all(is_plain)
}
