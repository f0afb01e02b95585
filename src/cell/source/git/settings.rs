//! The configuration that Git uses in the user's repository, for commands that run in a mirror.
//!
//! In a mirror, Git would miss the repository's own file and every `includeIf` that matches it. So
//! Git lists the settings there, with all includes followed, and the list becomes the global file
//! of later commands. That file is only in memory, since it may hold tokens.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::process::Command;

use super::process::{memory_file, run};
use crate::cell::source::Job;
use crate::error::Result;
use crate::sys::programs;

/// These describe the user's repository itself, or have been followed already.
const NOT_FOR_A_MIRROR: [&str; 10] = [
    "branch.",
    "core.bare",
    "core.repositoryformatversion",
    "core.sharedrepository",
    "core.worktree",
    "extensions.",
    "include.",
    "includeif.",
    "remotes.",
    "submodule.",
];
/// What says how to reach a named remote. The rest says what to fetch from it.
const REMOTE_ADDRESS: [&str; 4] = [".url", ".proxy", ".uploadpack", ".vcs"];

pub(super) struct Settings {
    file: File,
    remotes: Vec<Vec<u8>>,
}

impl Settings {
    /// `is_submodule` says that the URL is not the user's own choice.
    pub(super) fn of(repo: &Path, is_submodule: bool, job: Job<'_>) -> Result<Self> {
        let mut command = programs::command("git")?;
        command.args(["config", "--list", "--show-scope", "-z"]);
        let list = run(command.current_dir(repo), job)
            .map_err(|error| error.about("cannot read Git's configuration"))?;
        let mut text = Vec::new();
        let mut remotes = Vec::new();
        let mut fields = list.split(|&byte| byte == 0);
        while let (Some(scope), Some(setting)) = (fields.next(), fields.next()) {
            let mut parts = setting.splitn(2, |&byte| byte == b'\n');
            let (key, value) = (parts.next().unwrap_or_default(), parts.next());
            if is_wanted(scope, &String::from_utf8_lossy(key), is_submodule) {
                write_setting(key, value, &mut text);
                let remote = key.strip_prefix(b"remote.");
                remotes.extend(remote.and_then(|rest| Some(rest.strip_suffix(b".url")?.to_vec())));
            }
        }
        let file = memory_file(&text)?;
        Ok(Self { file, remotes })
    }

    /// Whether the repository has a remote of this name, such as `origin`.
    pub(super) fn has_remote(&self, name: &str) -> bool {
        self.remotes.iter().any(|known| known == name.as_bytes())
    }

    /// Makes `command` use these settings, for as long as this value lives. Git before 2.32 ignores
    /// the two variables, and reads the usual files.
    pub(super) fn apply_to(&self, command: &mut Command) {
        let path = format!("/proc/{}/fd/{}", std::process::id(), self.file.as_raw_fd());
        command
            .env("GIT_CONFIG_GLOBAL", path)
            .env("GIT_CONFIG_SYSTEM", "/dev/null");
    }
}

fn is_wanted(scope: &[u8], key: &str, is_submodule: bool) -> bool {
    // Each command gets these from the environment by itself.
    if scope == b"command" {
        return false;
    }
    // Git trusts `safe.*` only outside a repository. A header for every host may be a token, which
    // Git would not send to a submodule's host either.
    let is_private = key.starts_with("safe.") || (is_submodule && key == "http.extraheader");
    if is_private && matches!(scope, b"local" | b"worktree") {
        return false;
    }
    if key.starts_with("remote.") {
        return REMOTE_ADDRESS.iter().any(|end| key.ends_with(end));
    }
    !NOT_FOR_A_MIRROR.iter().any(|start| key.starts_with(start))
}

/// Appends `SECTION.[SUBSECTION.]NAME` and its value, in the syntax of git-config(1).
fn write_setting(key: &[u8], value: Option<&[u8]>, text: &mut Vec<u8>) {
    let (Some(first), Some(last)) = (memchr::memchr(b'.', key), memchr::memrchr(b'.', key)) else {
        return;
    };
    text.push(b'[');
    text.extend(&key[..first]);
    if first < last {
        text.push(b' ');
        write_quoted(&key[first + 1..last], text);
    }
    text.extend(b"]\n");
    text.extend(&key[last + 1..]);
    if let Some(value) = value {
        text.push(b'=');
        write_quoted(value, text);
    }
    text.push(b'\n');
}

fn write_quoted(value: &[u8], text: &mut Vec<u8>) {
    text.push(b'"');
    for &byte in value {
        match byte {
            b'"' | b'\\' => text.extend([b'\\', byte]),
            b'\n' => text.extend(b"\\n"),
            _ => text.push(byte),
        }
    }
    text.push(b'"');
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cell::source::testing::{JOB, Workshop};

    #[test]
    fn a_setting_reaches_the_mirror_unchanged() {
        let shop = Workshop::new();
        let (key, value) = ("url.a \"b\\.c.insteadof", " x\n\"y\\ #;\t");
        shop.sh(&format!("git init -q .; git config '{key}' '{value}'"));
        let settings = Settings::of(&shop.repo, false, JOB).unwrap();
        let mut command = super::super::process::git(Path::new("/dev/null")).unwrap();
        settings.apply_to(command.args(["config", "-z", key]));
        assert_eq!(
            run(&mut command, JOB).unwrap(),
            format!("{value}\0").as_bytes()
        );
    }
}
