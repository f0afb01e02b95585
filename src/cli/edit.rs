//! `turnkey edit`, `patch` and `reset`.

use serde_json::json;

use super::Global;
use super::progress::{self, Progress};
use crate::config::CellName;
use crate::daemon::control::{Cleared, Client, Request};
use crate::error::Result;

/// Make a cell writable in the view; changes are kept in .turnkey/edits/
#[derive(clap::Args)]
pub(super) struct Edit {
    /// The cell
    cell: CellName,
}

impl Edit {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let record = global.the_mount()?;
        let path = record.placement().cell(&self.cell);
        Client::connect(&record)?.order(&Request::Edit { cell: self.cell })?;
        global.report(&json!({ "path": path.to_string_lossy() }), || {
            format!("{} is writable", path.display())
        })
    }
}

/// Turn a cell's edits into a patch under .turnkey/patches/, and clear them
#[derive(clap::Args)]
pub(super) struct Patch {
    /// The cell
    cell: CellName,
    /// Go ahead even where an update has changed an edited file
    #[arg(long)]
    force: bool,
}

impl Patch {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let Self { cell, force } = self;
        let cleared = clear(global, &Request::Patch { cell, force })?;
        for path in &cleared.directories {
            progress::note(format_args!(
                "warning: a patch cannot add, keep or remove the empty directory {path:?}"
            ));
        }
        global.report(&cleared, || {
            let unchanged = "the edits changed nothing, so no patch was written";
            cleared.patch.as_deref().unwrap_or(unchanged)
        })
    }
}

/// Drop a cell's edits
#[derive(clap::Args)]
pub(super) struct Reset {
    /// The cell
    cell: CellName,
}

impl Reset {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let cleared = clear(global, &Request::Reset { cell: self.cell })?;
        global.report(&cleared, || format!("files reset: {}", cleared.files))
    }
}

fn clear(global: &Global, request: &Request) -> Result<Cleared> {
    let progress = Progress::new();
    global
        .connect()?
        .clear(request, |event| progress.show(event))
}
