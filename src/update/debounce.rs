//! When a burst of saves is over.

use std::path::Path;
use std::time::{Duration, Instant};

use super::ledger::Ledger;
use crate::nix::WorkTree;

/// The pause that ends a burst grows with the burst, between these two.
const SHORTEST_PAUSE: Duration = Duration::from_millis(40);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);
/// Saves that never stop must not keep other cells waiting.
const LONGEST_BURST: Duration = Duration::from_secs(3);

/// When to look at the ledger's changes again, if it has any. A time in the past means that they
/// are to be taken up. `interrupting` says that they came while their cells were being evaluated.
pub(super) fn deadline(ledger: &Ledger, repo: &Path, interrupting: bool) -> Option<Instant> {
    let (first, last) = ledger.span()?;
    let pause = (last - first).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
    let (now, mut end) = (
        Instant::now(),
        last + if interrupting { LONGEST_PAUSE } else { pause },
    );
    if end <= now {
        let files = ledger.changed_files();
        // A writer has truncated or moved the file, and is about to write the new content.
        let half_saved =
            |file: &_| std::fs::symlink_metadata(file).map_or(true, |found| found.len() == 0);
        let checking_out = || {
            WorkTree::around(repo).is_some_and(|git| git.index().with_extension("lock").exists())
        };
        if (now < last + LONGEST_PAUSE && files.iter().any(half_saved))
            || (!files.is_empty() && checking_out())
        {
            end = now + SHORTEST_PAUSE;
        }
    }
    Some(end.min(first + LONGEST_BURST))
}
