//! Each contender, mounted over one directory with the options that make it fastest.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::measure::{output, turnkey};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Plain,
    Root,
    Cell,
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
            Self::Root => "turnkey root/",
            Self::Cell => "turnkey cell",
            Self::Overlayfs => "overlayfs",
            Self::Bindfs => "bindfs",
            Self::FuseOverlayfs => "fuse-overlayfs",
            Self::Mergerfs => "mergerfs",
        }
    }

    pub fn available(home: &Path) -> Vec<Self> {
        let peers = [
            Self::Overlayfs,
            Self::Bindfs,
            Self::FuseOverlayfs,
            Self::Mergerfs,
        ];
        let mountable = |kind: &Self| {
            let mounted = kind.try_mount(home);
            mounted
                .inspect_err(|why| println!("leaving out {}: {why}", kind.name()))
                .is_ok()
        };
        [Self::Plain, Self::Root, Self::Cell]
            .into_iter()
            .chain(peers.into_iter().filter(mountable))
            .collect()
    }

    /// Mounts `home/repo`.
    pub fn mount(self, home: &Path) -> Mounted {
        self.try_mount(home)
            .unwrap_or_else(|why| panic!("{}: {why}", self.name()))
    }

    fn try_mount(self, home: &Path) -> Result<Mounted, String> {
        let directory = |name: &str| {
            let path = home.join(format!("{self:?}")).join(name);
            fs::create_dir_all(&path).expect("a directory to mount with");
            path
        };
        let (repo, point) = (home.join("repo"), directory("mount"));
        let layers = format!(
            "lowerdir={},upperdir={},workdir={}",
            repo.display(),
            directory("upper").display(),
            directory("work").display()
        );
        let mut command = Command::new(self.name());
        let top = match self {
            Self::Plain => {
                let (top, home) = (repo.join("data"), home.to_owned());
                return Ok(Mounted {
                    kind: self,
                    top,
                    point,
                    home,
                });
            }
            Self::Root | Self::Cell => {
                command = turnkey(home);
                command.args(["mount", "--detach", "--repo"]).arg(&repo);
                if self == Self::Root {
                    "root/data"
                } else {
                    "external/data"
                }
            }
            Self::Overlayfs => {
                command = Command::new("mount");
                command.args(["-t", "overlay", "overlay", "-o", &layers]);
                "data"
            }
            Self::FuseOverlayfs => {
                command.args(["-o", &format!("{layers},noacl,threaded=1")]);
                "data"
            }
            Self::Bindfs => {
                let options =
                    "kernel_cache,entry_timeout=86400,attr_timeout=86400,negative_timeout=86400";
                command
                    .args([
                        "--no-allow-other",
                        "--multithreaded",
                        "--xattr-none",
                        "-o",
                        options,
                    ])
                    .arg(&repo);
                "data"
            }
            Self::Mergerfs => {
                let options = "cache.files=auto-full,cache.entry=86400,cache.attr=86400,cache.negative_entry=86400,\
                    cache.readdir=true,cache.symlinks=true,cache.writeback=true,xattr=nosys,minfreespace=0";
                command.args(["-o", options]).arg(&repo);
                "data"
            }
        };
        let result = command
            .arg(&point)
            .output()
            .map_err(|error| error.to_string())?;
        if !result.status.success() {
            return Err(String::from_utf8_lossy(&result.stderr).trim().to_owned());
        }
        let mounted = Mounted {
            kind: self,
            top: point.join(top),
            point,
            home: home.to_owned(),
        };
        if matches!(self, Self::Root | Self::Cell) {
            mounted.turnkey(&["wait"]);
        }
        Ok(mounted)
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

    /// Where the repository's own top shows.
    pub fn repo(&self) -> PathBuf {
        match self.kind {
            Kind::Plain => self.home.join("repo"),
            Kind::Root | Kind::Cell => self.point.join("root"),
            _ => self.point.clone(),
        }
    }

    /// A writable directory that no other contender looks at.
    pub fn scratch(&self) -> PathBuf {
        let path = self.repo().join(format!("scratch-{:?}", self.kind));
        fs::create_dir_all(&path).expect("a scratch directory");
        path
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        let mut command = match self.kind {
            Kind::Plain => return,
            Kind::Root | Kind::Cell => turnkey(&self.home),
            Kind::Overlayfs => Command::new("umount"),
            _ => Command::new("fusermount3"),
        };
        match self.kind {
            Kind::Root | Kind::Cell => command.arg("unmount"),
            Kind::Overlayfs => command.arg("-l"),
            _ => command.arg("-uz"),
        };
        if !command
            .arg(&self.point)
            .output()
            .is_ok_and(|result| result.status.success())
        {
            eprintln!("could not unmount {}", self.point.display());
        }
    }
}
