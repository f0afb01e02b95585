//! The log of a mount in the background.
//!
//! It takes the place of stdout and stderr, so that a panic's message lands in it too. A log that has
//! reached its limit replaces `NAME.log.old`, as does that of the previous daemon.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use crate::error::Result;
use crate::sys::dirs;

const MAX_BYTES: u64 = 8 << 20;

/// The log that this process writes to, if it is a mount in the background.
static CURRENT: Mutex<Option<LogFile>> = Mutex::new(None);

pub(super) struct LogFile {
    path: PathBuf,
    file: File,
}

pub(super) fn path_for(mount_point: &Path) -> Result<PathBuf> {
    Ok(dirs::data()?
        .join("logs")
        .join(dirs::key(mount_point) + ".log"))
}

impl LogFile {
    /// Starts an empty log, and keeps the previous one, which may say why a daemon ended.
    pub(super) fn create(path: &Path) -> io::Result<Self> {
        fs::create_dir_all(path.with_file_name(""))?;
        // There may be no previous one.
        let _ = fs::rename(path, path.with_extension("log.old"));
        let file = File::options()
            .append(true)
            .create(true)
            .mode(0o600)
            .open(path)?;
        let path = path.to_owned();
        Ok(Self { path, file })
    }

    /// Sends stderr to this log, runs `last_words`, and then sends stdout there too.
    pub(super) fn take_over_output(self, last_words: impl FnOnce()) -> io::Result<()> {
        rustix::stdio::dup2_stderr(&self.file)?;
        last_words();
        rustix::stdio::dup2_stdout(&self.file)?;
        *CURRENT.lock() = Some(self);
        Ok(())
    }

    fn is_full(&self) -> bool {
        self.file
            .metadata()
            .is_ok_and(|metadata| metadata.len() >= MAX_BYTES)
    }
}

/// Starts a new log if this process has one that has reached its limit.
pub(super) fn rotate_if_full() {
    let Some(full) = CURRENT.lock().take_if(|log| log.is_full()) else {
        return;
    };
    let next = LogFile::create(&full.path).unwrap_or(full);
    // There is nowhere to report this failure, and the old log stays in use.
    let _ = next.take_over_output(|| {});
}
