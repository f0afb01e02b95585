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

/// When to look at `changes` again, if there are any. A time in the past means that they are to be
/// taken up. `interrupting` says that they came while their cells were being evaluated.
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
