//! The time of a switch.

use std::time::{Duration, SystemTime};

use rustix::time::{ClockId, clock_gettime};

/// The longest tick of the kernel's coarse clock, with room to spare.
const LONGEST_TICK: Duration = Duration::from_millis(20);

/// Nanoseconds since the epoch.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Stamp(pub(crate) u64);

impl Stamp {
    /// Now, or just after `previous` if the clock has been set back.
    ///
    /// Filesystems take mtimes from a clock that lags by up to a tick. This waits for it to catch
    /// up, so that no file written from here on looks older than the stamp.
    pub(crate) fn after(previous: Self) -> Self {
        let now = Self::read(ClockId::Realtime);
        let deadline = std::time::Instant::now() + LONGEST_TICK;
        while Self::read(ClockId::RealtimeCoarse) <= now && std::time::Instant::now() < deadline {
            std::thread::sleep(Duration::from_micros(250));
        }
        now.max(Self(previous.0.saturating_add(1)))
    }

    fn read(clock: ClockId) -> Self {
        let time = Duration::try_from(clock_gettime(clock)).unwrap_or_default();
        Self(time.as_nanos() as u64)
    }
}

impl From<Stamp> for SystemTime {
    fn from(stamp: Stamp) -> Self {
        Self::UNIX_EPOCH + Duration::from_nanos(stamp.0)
    }
}
