//! Tells whether a file has changed, without reading it.
//!
//! File times advance in ticks, so a second write within the tick of the first can leave all the
//! metadata as it was. Git calls such a file "racily clean". A fingerprint may therefore stand in
//! for content only if it was already [stable](Fingerprint::is_stable_at) when reading began.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime};

/// The metadata that changes whenever a file does. Unlike the mtime, the ctime cannot be set back.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, serde::Serialize)]
pub(crate) struct Fingerprint {
    /// Not stored, because a reboot may give the filesystem another number.
    #[serde(skip)]
    pub(crate) device: u64,
    pub(crate) inode: u64,
    pub(crate) size: u64,
    /// Seconds and nanoseconds.
    pub(crate) mtime: (i64, i64),
    pub(crate) ctime: (i64, i64),
}

impl Fingerprint {
    pub(crate) fn of(metadata: &Metadata) -> Self {
        Self {
            size: metadata.len(),
            mtime: (metadata.mtime(), metadata.mtime_nsec()),
            ctime: (metadata.ctime(), metadata.ctime_nsec()),
            ..Self::of_inode(metadata)
        }
    }

    #[allow(clippy::unnecessary_cast, reason = "the types differ by architecture")]
    pub(crate) fn of_stat(stat: &rustix::fs::Stat) -> Self {
        Self {
            device: stat.st_dev as u64,
            inode: stat.st_ino as u64,
            size: stat.st_size as u64,
            mtime: (stat.st_mtime as i64, stat.st_mtime_nsec as i64),
            ctime: (stat.st_ctime as i64, stat.st_ctime_nsec as i64),
        }
    }

    /// A fingerprint that changes only when the file is replaced.
    pub(crate) fn of_inode(metadata: &Metadata) -> Self {
        Self {
            device: metadata.dev(),
            inode: metadata.ino(),
            ..Self::default()
        }
    }

    /// Whether every write after `time` is sure to give the file another fingerprint.
    pub(crate) fn is_stable_at(self, time: SystemTime) -> bool {
        let (seconds, nanoseconds) = self.ctime;
        let seconds = seconds.try_into().unwrap_or(0);
        let since_epoch = Duration::new(seconds, nanoseconds.try_into().unwrap_or(0));
        !is_same_tick(SystemTime::UNIX_EPOCH + since_epoch, time)
    }
}

/// Whether a filesystem's clock might still show `file_time`.
pub(crate) fn is_recent(file_time: SystemTime) -> bool {
    is_same_tick(file_time, SystemTime::now())
}

fn is_same_tick(file_time: SystemTime, now: SystemTime) -> bool {
    let since_epoch = file_time.duration_since(SystemTime::UNIX_EPOCH);
    // A time with no fraction suggests a filesystem that counts in whole seconds, or in twos.
    let tick = if since_epoch.unwrap_or_default().subsec_nanos() == 0 {
        Duration::from_millis(2050)
    } else {
        Duration::from_millis(50)
    };
    !now.duration_since(file_time).is_ok_and(|age| age > tick)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fingerprint_that_a_write_could_leave_unchanged_is_not_stable() {
        let is_stable = |ctime| {
            let fingerprint = Fingerprint {
                ctime,
                ..Fingerprint::default()
            };
            fingerprint.is_stable_at(SystemTime::UNIX_EPOCH + Duration::from_secs(100))
        };
        assert!(is_stable((99, 900_000_000)));
        assert!(is_stable((97, 0)));
        assert!(!is_stable((99, 990_000_000)), "the last tick");
        assert!(!is_stable((99, 0)), "whole seconds");
        assert!(!is_stable((160, 1)), "the future");
    }
}
