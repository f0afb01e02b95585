//! Makes each cell a Buck2 cell.
//!
//! Buck2's daemon learns of changes from inotify alone, and reads only what it has not cached. What
//! makes it safe is that every command first reads the project's configuration from disk. So the
//! [file that lists the cells](CellsConfig) is where a build waits for an update, where it learns
//! that a cell may not be read, and where the daemon is told to restart.

mod cells_config;
mod composed;
mod files;
mod in_place;
mod linked_directories;
mod platforms;
mod process;
mod reader;
mod settings;

pub(crate) use cells_config::CellsConfig;
pub(crate) use files::DEFAULT_BUILD_FILE;
pub(super) use files::add_files;
pub(crate) use process::{buck2_client, is_buck2};
