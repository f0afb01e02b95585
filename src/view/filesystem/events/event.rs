//! An inotify event that the daemon is to raise on the view.

use std::path::PathBuf;

use super::location::Location;
use crate::view::filesystem::attr::Ino;

/// A `node` is the file or directory that was deleted, renamed or replaced, if the kernel may know
/// it. Its own watchers, and the processes that sit in it, are then told too.
#[derive(PartialEq)]
pub(crate) enum SyntheticEvent {
    Create {
        location: Location,
        is_directory: bool,
    },
    Delete {
        location: Location,
        is_directory: bool,
        node: Option<Ino>,
    },
    Rename {
        from: Location,
        to: Location,
        is_directory: bool,
        node: Option<Ino>,
        replaced: Option<Ino>,
    },
    Modify(Location),
    ChangeAttributes(Location),
    /// Raises nothing, but makes the kernel look this path up.
    Visit(PathBuf),
    /// Gives watchers time to start watching new directories.
    Pause,
}
