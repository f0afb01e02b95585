//! When a burst of saves is over.

use std::path::Path;
use std::time::{Duration, Instant};

use super::pending_changes::PendingChanges;
use crate::nix::git::WorkTree;

/// The pause that ends a burst grows with the burst, between these two.
const SHORTEST_PAUSE: Duration = Duration::from_millis(40);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);
/// Saves that never stop must not keep other cells waiting.
const LONGEST_BURST: Duration = Duration::from_secs(3);

/// When the pending changes should start an update, or `None` if there are none.
///
/// That is a pause after the last save, or later while a file is half saved or Git is checking out,
/// but never more than [`LONGEST_BURST`] after the first. `interrupting` says that a changed cell is
/// being evaluated, so the longest pause applies.
pub(super) fn deadline(
    changes: &PendingChanges,
    repo: &Path,
    interrupting: bool,
) -> Option<Instant> {
    let (first, last) = changes.span()?;
    let pause = if interrupting {
        LONGEST_PAUSE
    } else {
        (last - first).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)
    };
    let now = Instant::now();
    let mut end = last + pause;
    if end <= now {
        let files = changes.changed_files();
        // A writer has truncated or moved the file, and is about to write the new content.
        let is_half_saved =
            |file: &_| std::fs::symlink_metadata(file).map_or(true, |it| it.len() == 0);
        let is_checking_out = || WorkTree::around(repo).is_some_and(|git| git.is_locked());
        if (now < last + LONGEST_PAUSE && files.iter().any(is_half_saved))
            || (!files.is_empty() && is_checking_out())
        {
            end = now + SHORTEST_PAUSE;
        }
    }
    Some(end.min(first + LONGEST_BURST))
}
