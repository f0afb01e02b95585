//! Mounting and unmounting, as root or through `fusermount3`.

use std::fs::File;
use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;

use fuser::{Config, Filesystem, MountOption, Notifier, SessionACL};
use parking_lot::Mutex;
use rustix::mount::UnmountFlags;

use super::workers::Workers;
use crate::error::{Context, Error, Result};
use crate::sys::mounts;

const DEVICE: &str = "/dev/fuse";

/// A running FUSE mount. Dropping it unmounts.
pub(crate) struct Session {
    point: PathBuf,
    device: (u32, u32),
    notifier: Notifier,
    unmounter: Mutex<fuser::SessionUnmounter>,
}

/// Says what to do if this user cannot use FUSE at all.
pub(crate) fn check_device() -> Result<()> {
    let Err(cause) = File::options().read(true).write(true).open(DEVICE) else {
        return Ok(());
    };
    let remedy = match cause.kind() {
        ErrorKind::PermissionDenied => "let this user open it (its usual mode is 0666)",
        _ => "run `modprobe fuse`, or start the container with `--device /dev/fuse`",
    };
    Err(Error::failure(format!("cannot open {DEVICE}: {cause}"))
        .hint(format!("{remedy}; `--backend links` works without FUSE")))
}

impl Session {
    /// Mounts `filesystem` on the existing directory `point`, which is absolute and has no
    /// symbolic link in it. `ended` is called when the kernel ends the connection.
    pub(crate) fn start<F: Filesystem>(
        filesystem: impl FnOnce(Arc<Workers>) -> F,
        point: &Path,
        allow_other: bool,
        ended: Box<dyn FnOnce() + Send>,
    ) -> Result<Self> {
        check_device()?;
        let mut config = Config::default();
        config.mount_options = vec![
            MountOption::FSName(mounts::SOURCE.into()),
            MountOption::DefaultPermissions,
        ];
        if allow_other {
            config.acl = SessionACL::All;
        }
        // A slow disk holds one thread for each request, so there are some to spare.
        let threads = thread::available_parallelism().map_or(4, |n| n.get().clamp(4, 8));
        config.n_threads = Some(threads);
        let workers = Arc::new(Workers::default());
        let mut session = fuser::Session::new(filesystem(Arc::clone(&workers)), point, &config)
            .map_err(|e| cannot_mount(point, &e))?;
        let started = Self {
            point: point.to_owned(),
            device: mounts::mounted_at(point).map_or((0, 0), |mounted| mounted.device),
            notifier: session.notifier(),
            unmounter: Mutex::new(session.unmount_callable()),
        };
        // The descriptor that `fusermount3` sends may lack this flag, and a child that inherited it
        // would keep a dead mount hanging.
        rustix::io::fcntl_setfd(session.as_fd(), rustix::io::FdFlags::CLOEXEC)
            .context(|| format!("cannot open {DEVICE}"))?;
        let device = session.as_fd().try_clone_to_owned();
        workers.start(device.context(|| format!("cannot open {DEVICE}"))?, threads);
        let serve = move || {
            if let Err(error) = session.run() {
                tracing::error!("the FUSE session failed: {error}");
            }
            ended();
        };
        thread::Builder::new()
            .name("fuse".into())
            .spawn(serve)
            .context(|| "cannot start a thread")?;
        Ok(started)
    }

    pub(crate) fn notifier(&self) -> Notifier {
        self.notifier.clone()
    }

    pub(super) fn device(&self) -> (u32, u32) {
        self.device
    }

    /// Takes the mount out of the tree at once. Files that are open go on being served.
    pub(crate) fn unmount(&self) -> Result<()> {
        let ours = || mounts::mounted_at(&self.point).is_some_and(|m| m.device == self.device);
        // Going through fuser keeps it from unmounting the same path again when the session ends.
        if ours() && self.unmounter.lock().unmount().is_err() && ours() {
            return mounts::detach(&self.point, UnmountFlags::empty());
        }
        Ok(())
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        if let Err(error) = self.unmount() {
            tracing::warn!("{error}");
        }
    }
}

fn cannot_mount(point: &Path, cause: &std::io::Error) -> Error {
    let cause = cause.to_string();
    let remedy = if cause.contains("user_allow_other") {
        "add the line `user_allow_other` to /etc/fuse.conf, or leave out --allow-other"
    } else if cause.contains("no FUSE mount helper") {
        "install fuse3 (on NixOS, set `programs.fuse.enable`); `--backend links` works without FUSE"
    } else {
        "run `turnkey doctor`; `--backend links` works without FUSE"
    };
    Error::failure(format!(
        "cannot mount {}: {}",
        point.display(),
        cause.trim()
    ))
    .hint(remedy)
}
