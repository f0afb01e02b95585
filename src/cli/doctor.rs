//! `turnkey doctor`.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};
use std::sync::mpsc;
use std::time::Duration;
use std::{env, fs};

use serde::Serialize;

use super::{Global, mount, output};
use crate::config::{self, Config};
use crate::daemon::control::{Client, Registry};
use crate::error::{Context, Error, Result};
use crate::sys::dirs;
use crate::sys::programs;
use crate::view::fuse;

/// Below this, a large repository's directories cannot all be watched.
const ENOUGH_WATCHES: u64 = 16_384;
const OLDEST_NIX: (u32, u32) = (2, 8);

/// Say what is wrong with this machine's set-up, and how to mend it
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
            finding("inotify", "warning", inotify()),
            finding("mounts", "warning", mounts()),
        ];
        let ok = checks.iter().all(|check| check.level != "error");
        let rows = checks.iter().flat_map(|check| {
            let labels = [[check.level, check.name]]
                .into_iter()
                .chain(std::iter::repeat(["", ""]));
            let lines = labels.zip(check.detail.lines());
            lines.map(|([level, name], line)| [level, name, line].map(String::from))
        });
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

fn on_path(program: &str) -> Option<PathBuf> {
    let path = env::var_os("PATH")?;
    env::split_paths(&path)
        .map(|dir| dir.join(program))
        .find(|file| file.is_file())
}

/// The first line that a program prints. One that hangs is killed.
fn ask(program: &Path, arguments: &[&str]) -> Result<String> {
    let cannot = || format!("`{} {}` failed", program.display(), arguments.join(" "));
    let mut command = Command::new(program);
    command
        .args(arguments)
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let child = command.spawn().context(cannot)?;
    let pid = rustix::process::Pid::from_child(&child);
    let (finished, output) = mpsc::channel();
    std::thread::spawn(move || finished.send(child.wait_with_output()));
    let Ok(output) = output.recv_timeout(Duration::from_secs(20)) else {
        let _ = rustix::process::kill_process(pid, rustix::process::Signal::KILL);
        return Err(Error::failure("it does not answer").about(cannot()));
    };
    let output = output.context(cannot)?;
    if !output.status.success() {
        return Err(Error::failure(String::from_utf8_lossy(&output.stderr).trim()).about(cannot()));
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
    let remedy = "install fuse3; on NixOS, set `programs.fuse.enable` and put /run/wrappers/bin first on PATH";
    let named = env::var_os("FUSERMOUNT_PATH").map(PathBuf::from);
    let found = named
        .or_else(|| on_path("fusermount3"))
        .or_else(|| on_path("fusermount"));
    let path = found.ok_or_else(|| Error::failure("it is not on PATH").hint(remedy))?;
    if !path
        .metadata()
        .is_ok_and(|file| file.uid() == 0 && file.mode() & libc::S_ISUID != 0)
    {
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
    let version = ask(&nix, &["--version"])?;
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
    ask(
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
    ask(&git, &["--version"])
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

fn inotify() -> Result<String> {
    let path = "/proc/sys/fs/inotify/max_user_watches";
    let limit = fs::read_to_string(path).context(|| format!("cannot read {path}"))?;
    let allowed = format!("{} directories may be watched", limit.trim());
    match limit.trim().parse::<u64>() {
        Ok(limit) if limit >= ENOUGH_WATCHES => Ok(allowed),
        _ => Err(Error::failure(format!("only {allowed}"))
            .hint("run `sysctl fs.inotify.max_user_watches=524288`")),
    }
}

fn mounts() -> Result<String> {
    let records = Registry::records();
    for record in &records {
        Client::connect(record)?;
    }
    Ok(format!("{} running", records.len()))
}
