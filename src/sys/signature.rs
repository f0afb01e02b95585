//! Tells without reading a file whether it is still the one that was read.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime};

/// Changes whenever a file does. Unlike the mtime, the ctime cannot be set back.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, serde::Serialize)]
pub(crate) struct Signature {
    /// A reboot may give the filesystem another number.
    #[serde(skip)]
    device: u64,
    inode: u64,
    size: u64,
    mtime: (i64, i64),
    ctime: (i64, i64),
}

impl Signature {
    pub(crate) fn of(found: &Metadata) -> Self {
        Self {
            size: found.len(),
            mtime: (found.mtime(), found.mtime_nsec()),
            ctime: (found.ctime(), found.ctime_nsec()),
            ..Self::of_inode(found)
        }
    }

    /// Changes only when the file is replaced.
    pub(crate) fn of_inode(found: &Metadata) -> Self {
        Self {
            device: found.dev(),
            inode: found.ino(),
            ..Self::default()
        }
    }

    /// Whether any further change would give another signature.
    pub(crate) fn is_settled(self) -> bool {
        let (seconds, nanoseconds) = self.ctime;
        let seconds = seconds.try_into().unwrap_or(0);
        let since_epoch = Duration::new(seconds, nanoseconds.try_into().unwrap_or(0));
        !is_recent(SystemTime::UNIX_EPOCH + since_epoch)
    }
}

/// Whether a filesystem's clock might still show `time`. Some count in whole seconds, or in twos.
pub(crate) fn is_recent(time: SystemTime) -> bool {
    let since_epoch = time.duration_since(SystemTime::UNIX_EPOCH);
    let tick = match since_epoch.unwrap_or_default().subsec_nanos() {
        0 => Duration::from_millis(2050),
        _ => Duration::from_millis(50),
    };
    !time.elapsed().is_ok_and(|age| age > tick)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_in_the_future_is_recent_and_one_long_past_is_not() {
        let minute = Duration::from_secs(60);
        assert!(is_recent(SystemTime::now() + minute));
        assert!(!is_recent(SystemTime::now() - minute));
    }
}
