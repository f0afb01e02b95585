//! `turnkey doctor`.
//!
//! Each check gives a line that describes what it found, or an error with a remedy. A failed check
//! is an error if turnkey cannot work without it, and otherwise a warning.

use std::path::Path;
use std::process::{Command, ExitCode, Stdio};
use std::time::Duration;

use serde::Serialize;

use super::{Global, mount, output};
use crate::config::{self, Config};
use crate::daemon::control::{Client, Registry};
use crate::error::{Context, Error, Result};
use crate::sys::process::{self, Limits};
use crate::sys::{dirs, inotify, programs};
use crate::view::fuse;

/// Below this, a large repository's directories cannot all be watched.
const ENOUGH_WATCHES: usize = 16_384;
const ANSWER_TIMEOUT: Duration = Duration::from_secs(20);
const OLDEST_NIX: (u32, u32) = (2, 8);

/// Say what is wrong with this machine's set-up, and how to fix it
#[derive(clap::Args)]
pub(super) struct Doctor {}

#[derive(Serialize)]
struct Finding {
    name: &'static str,
    level: &'static str,
    detail: String,
}

impl Doctor {
    pub(super) fn run(self, global: &Global) -> Result<ExitCode> {
        let finding = |name, severity, result: Result<String>| match result {
            Ok(detail) => Finding {
                name,
                level: "ok",
                detail,
            },
            Err(error) => Finding {
                name,
                level: severity,
                detail: error.to_string(),
            },
        };
        let device = fuse::check_device().map(|()| "/dev/fuse can be opened".into());
        let checks = [
            finding("fuse", "error", device),
            finding("fusermount3", "error", fusermount()),
            finding("nix", "error", nix()),
            finding("git", "warning", git()),
            finding("directories", "error", directories()),
            finding("configuration", "error", configuration(global)),
            finding("inotify", "warning", watch_limit()),
            finding("mounts", "warning", mounts()),
        ];
        let ok = checks.iter().all(|check| check.level != "error");
        let mut rows = Vec::new();
        for check in &checks {
            let (mut level, mut name) = (check.level, check.name);
            for line in check.detail.lines() {
                rows.push([level, name, line].map(String::from));
                (level, name) = ("", "");
            }
        }
        global.report(&serde_json::json!({ "ok": ok, "checks": checks }), || {
            output::table(rows)
        })?;
        Ok(if ok {
            ExitCode::SUCCESS
        } else {
            ExitCode::FAILURE
        })
    }
}

/// The first line that a program prints. One that hangs is killed.
fn first_line(program: &Path, arguments: &[&str]) -> Result<String> {
    let cannot = || format!("`{} {}` failed", program.display(), arguments.join(" "));
    let mut command = Command::new(program);
    command.args(arguments).stdin(Stdio::null());
    let output = process::output(&mut command, Limits::idle(ANSWER_TIMEOUT));
    let output = output.map_err(|error| error.about(cannot()))?;
    if !output.status.success() {
        return Err(Error::failure(output.stderr).about(cannot()));
    }
    Ok(String::from_utf8_lossy(&output.stdout)
        .lines()
        .next()
        .unwrap_or_default()
        .to_owned())
}

fn fusermount() -> Result<String> {
    if rustix::process::geteuid().is_root() {
        return Ok("root does not need it".into());
    }
    let remedy = "install fuse3; on NixOS, set `programs.fuse.enable`";
    let Some(path) = programs::fusermount() else {
        return Err(Error::failure("none on PATH is setuid root").hint(remedy));
    };
    if !programs::is_setuid_root(&path) {
        return Err(Error::failure(format!("{} is not setuid root", path.display())).hint(remedy));
    }
    if rustix::thread::no_new_privs() == Ok(true) {
        return Err(
            Error::failure("this process may not gain privileges, so it cannot work")
                .hint("turn off NoNewPrivileges, or use `--backend links`"),
        );
    }
    Ok(path.display().to_string())
}

fn nix() -> Result<String> {
    let nix = programs::find("nix")?;
    let version = first_line(&nix, &["--version"])?;
    let mut numbers = version.rsplit(' ').next().unwrap_or_default().split('.');
    let mut number = || numbers.next()?.parse().ok();
    if number()
        .zip(number())
        .is_some_and(|found| found < OLDEST_NIX)
    {
        let (major, minor) = OLDEST_NIX;
        let error = Error::failure(format!("{version} is too old"));
        return Err(error.hint(format!("upgrade to {major}.{minor} or later")));
    }
    first_line(
        &nix,
        &[
            "--extra-experimental-features",
            "nix-command",
            "store",
            "ping",
        ],
    )
    .map_err(|error| {
        error.hint("start the Nix daemon, and join the group that may use it (nix-users on Debian)")
    })?;
    Ok(format!("{version}, and its store answers"))
}

fn git() -> Result<String> {
    let needed = "install Git, which flakes in a Git repository and `git` cells need";
    let git = programs::find("git").map_err(|error| error.hint(needed))?;
    first_line(&git, &["--version"])
}

fn directories() -> Result<String> {
    let data = dirs::data()?;
    for (directory, variable) in [
        (&data, "XDG_DATA_HOME"),
        (&dirs::cache()?, "XDG_CACHE_HOME"),
    ] {
        let existing = directory
            .ancestors()
            .find(|dir| dir.exists())
            .unwrap_or(directory);
        tempfile::tempfile_in(existing)
            .context(|| format!("cannot write to {}", existing.display()))
            .map_err(|error| error.hint(format!("point {variable} at a writable directory")))?;
    }
    Registry::open()?;
    Ok(format!("data is in {}", data.display()))
}

fn configuration(global: &Global) -> Result<String> {
    mount::variables()?;
    let repo = global.repo()?;
    let is_repo = [config::FILE_NAME, "flake.nix"]
        .iter()
        .any(|name| repo.join(name).exists());
    if !is_repo && global.repo.is_none() {
        Config::default().access()?;
        return Ok("there is no repository here".into());
    }
    Config::load(&repo)?.access()?;
    Ok(format!("valid for {}", repo.display()))
}

fn watch_limit() -> Result<String> {
    let Some(limit) = inotify::max_user_watches() else {
        let error = Error::failure("cannot read fs.inotify.max_user_watches");
        return Err(error.hint("mount /proc"));
    };
    let allowed = format!("{limit} directories may be watched");
    if limit < ENOUGH_WATCHES {
        return Err(Error::failure(format!("only {allowed}"))
            .hint("run `sysctl fs.inotify.max_user_watches=524288`"));
    }
    Ok(allowed)
}

fn mounts() -> Result<String> {
    let records = Registry::records();
    for record in &records {
        Client::connect(record)?;
    }
    Ok(format!("{} running", records.len()))
}
