//! Each contender, mounted over one directory with the options that make it fastest.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::measure::{output, turnkey};

/// A way to reach the files of `repo/data`, and to write others.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Plain,
    /// Reads a cell, and writes to the checkout.
    InPlace,
    /// The same, with the exact gate of `--policy strict`.
    Strict,
    /// `root/` of a composed view, under each cache mode.
    SafeRoot,
    FullRoot,
    UncachedRoot,
    /// Reads a composed view's cell, and writes to its outputs.
    Outputs,
    Overlayfs,
    Bindfs,
    FuseOverlayfs,
    Mergerfs,
}

/// Dropping it unmounts.
pub struct Mounted {
    pub kind: Kind,
    /// Where `repo/data` shows.
    pub top: PathBuf,
    pub point: PathBuf,
    home: PathBuf,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Plain => "plain directory",
            Self::InPlace => "in place",
            Self::Strict => "in place, strict",
            Self::SafeRoot => "root/, safe",
            Self::FullRoot => "root/, full",
            Self::UncachedRoot => "root/, none",
            Self::Outputs => "outputs",
            Self::Overlayfs => "overlayfs",
            Self::Bindfs => "bindfs",
            Self::FuseOverlayfs => "fuse-overlayfs",
            Self::Mergerfs => "mergerfs",
        }
    }

    /// The other filesystems that this user can mount here.
    pub fn available_peers(home: &Path) -> Vec<Self> {
        let mut peers = Vec::new();
        for peer in [
            Self::Overlayfs,
            Self::Bindfs,
            Self::FuseOverlayfs,
            Self::Mergerfs,
        ] {
            match peer.try_mount(home) {
                Ok(_) => peers.push(peer),
                Err(why) => println!("leaving out {}: {why}", peer.name()),
            }
        }
        peers
    }

    /// Mounts `home/repo`.
    pub fn mount(self, home: &Path) -> Mounted {
        self.try_mount(home)
            .unwrap_or_else(|why| panic!("{}: {why}", self.name()))
    }

    /// The flag that makes `turnkey mount` this kind, if it is one of turnkey's.
    fn turnkey_flag(self) -> Option<&'static str> {
        match self {
            Self::InPlace | Self::SafeRoot | Self::Outputs => Some("--cache=safe"),
            Self::Strict => Some("--policy=strict"),
            Self::FullRoot => Some("--cache=full"),
            Self::UncachedRoot => Some("--cache=none"),
            _ => None,
        }
    }

    fn is_in_place(self) -> bool {
        matches!(self, Self::InPlace | Self::Strict)
    }

    fn is_root(self) -> bool {
        matches!(self, Self::SafeRoot | Self::FullRoot | Self::UncachedRoot)
    }

    fn own_directory(self, home: &Path, name: &str) -> PathBuf {
        let path = home.join(format!("{self:?}")).join(name);
        fs::create_dir_all(&path).expect("a directory to mount with");
        path
    }

    fn try_mount(self, home: &Path) -> Result<Mounted, String> {
        let repo = home.join("repo");
        let point = if self.is_in_place() {
            repo.join(".turnkey/cells")
        } else {
            self.own_directory(home, "mount")
        };
        if let Some(mut command) = self.mount_command(home) {
            if !self.is_in_place() {
                command.arg(&point);
            }
            let result = command.output().map_err(|error| error.to_string())?;
            if !result.status.success() {
                return Err(String::from_utf8_lossy(&result.stderr).trim().to_owned());
            }
        }
        let top = match self {
            Self::Plain => repo.join("data"),
            Self::Outputs => point.join("external/data"),
            _ if self.is_root() => point.join("root/data"),
            _ => point.join("data"),
        };
        let mounted = Mounted {
            kind: self,
            top,
            point,
            home: home.to_owned(),
        };
        if self.turnkey_flag().is_some() {
            mounted.turnkey(&["wait"]);
        }
        Ok(mounted)
    }

    /// It lacks only the mount point.
    fn mount_command(self, home: &Path) -> Option<Command> {
        let repo = home.join("repo");
        if let Some(flag) = self.turnkey_flag() {
            let mut command = turnkey(home);
            command
                .args(["mount", "--detach", flag, "--repo"])
                .arg(repo);
            return Some(command);
        }
        let layers = format!(
            "lowerdir={},upperdir={},workdir={}",
            repo.display(),
            self.own_directory(home, "upper").display(),
            self.own_directory(home, "work").display()
        );
        let mut command = Command::new(self.name());
        match self {
            Self::Overlayfs => {
                command = Command::new("mount");
                command.args(["-t", "overlay", "overlay", "-o", &layers]);
            }
            Self::FuseOverlayfs => {
                command.args(["-o", &format!("{layers},noacl,threaded=1")]);
            }
            Self::Bindfs => {
                let options =
                    "kernel_cache,entry_timeout=86400,attr_timeout=86400,negative_timeout=86400";
                command.args(["--no-allow-other", "--multithreaded", "--xattr-none"]);
                command.args(["-o", options]).arg(repo);
            }
            Self::Mergerfs => {
                let options = "cache.files=auto-full,cache.entry=86400,cache.attr=86400,cache.negative_entry=86400,\
                    cache.readdir=true,cache.symlinks=true,cache.writeback=true,xattr=nosys,minfreespace=0";
                command.args(["-o", options]).arg(repo);
            }
            _ => return None,
        }
        Some(command)
    }
}

impl Mounted {
    pub fn turnkey(&self, arguments: &[&str]) -> String {
        output(
            turnkey(&self.home)
                .arg("--mount")
                .arg(&self.point)
                .args(arguments),
        )
    }

    /// The process id of turnkey's daemon.
    pub fn pid(&self) -> u64 {
        let status: serde_json::Value =
            serde_json::from_str(&self.turnkey(&["status", "--json"])).expect("the status");
        status["pid"].as_u64().expect("a process id")
    }

    /// Where the repository's own top shows.
    pub fn repo(&self) -> PathBuf {
        match self.kind {
            Kind::Plain | Kind::InPlace | Kind::Strict => self.home.join("repo"),
            kind if kind.turnkey_flag().is_some() => self.point.join("root"),
            _ => self.point.clone(),
        }
    }

    /// A writable directory that no other contender looks at.
    pub fn scratch(&self) -> PathBuf {
        let path = match self.kind {
            Kind::Outputs => self.point.join("out"),
            kind => self.repo().join(format!("scratch-{kind:?}")),
        };
        fs::create_dir_all(&path).expect("a scratch directory");
        path
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        let (mut command, argument) = match self.kind {
            Kind::Plain => return,
            Kind::Overlayfs => (Command::new("umount"), "-l"),
            kind if kind.turnkey_flag().is_some() => (turnkey(&self.home), "unmount"),
            _ => (Command::new("fusermount3"), "-uz"),
        };
        let result = command.arg(argument).arg(&self.point).output();
        if !result.is_ok_and(|result| result.status.success()) {
            eprintln!("could not unmount {}", self.point.display());
        }
    }
}
