//! `turnkey status`.

use std::fmt::{self, Display};

use super::{Global, output};
use crate::config::CellName;
use crate::daemon::control::{BackendKind, Report};
use crate::error::Result;

/// Of a parallel build's blocked callers, the first few tell the story.
const MAX_BLOCKED: usize = 10;

/// Show the state of each cell, why it is in it, and who is blocked
#[derive(clap::Args)]
pub(super) struct Status {}

impl Status {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let report = global.connect()?.status()?;
        global.report(&report, || &report)
    }
}

impl Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut state = format!("{}, generation {}", self.state, self.generation);
        if let Some(reason) = &self.config.reason {
            state += &format!(" ({reason})");
        }
        let policy = match self.backend {
            BackendKind::Fuse => format!(
                "{}, blocking for up to {}s",
                self.policy, self.block_timeout
            ),
            BackendKind::Links => "none: the view is made of links".to_owned(),
        };
        let mut facts = vec![
            ("state", state),
            (
                if self.in_place { "in place" } else { "view" },
                format!("{} (pid {})", self.mount_point, self.pid),
            ),
            ("repo", self.repo.clone()),
            ("policy", policy),
        ];
        if self.rolled_back {
            facts.push((
                "rollback",
                "it stands until the next change or `turnkey refresh`".into(),
            ));
        }
        for warning in &self.config.warnings {
            facts.push(("warning", warning.clone()));
        }
        if self.steps_off {
            facts.push(("steps", "off; mount with --allow-steps to run them".into()));
        }
        if self.held {
            facts.push((
                "held",
                "by `exec --hold`; no update starts until it ends".into(),
            ));
        }
        for (reason, cells) in &self.pending {
            let cells: Vec<_> = cells.iter().map(CellName::as_str).collect();
            facts.push(match cells[..] {
                [] => ("pending", reason.clone()),
                _ => ("pending", format!("{reason} ({})", cells.join(", "))),
            });
        }
        facts.extend(
            self.editing
                .iter()
                .map(|cell| ("editing", cell.to_string())),
        );
        for (cell, paths) in &self.conflicts {
            let describe = |path| format!("{cell}/{path} was edited, and an update has changed it");
            facts.extend(paths.iter().map(|path| ("conflict", describe(path))));
        }
        f.write_str(&output::table(
            facts.into_iter().map(|(name, fact)| [name.into(), fact]),
        ))?;

        let cells = self.cells.iter().map(|(name, cell)| {
            let detail = cell.reason.as_ref().or(cell.store_path.as_ref());
            [
                name.to_string(),
                cell.state.to_string(),
                detail.cloned().unwrap_or_default(),
            ]
        });
        if !self.cells.is_empty() {
            write!(f, "\n{}", output::table(cells))?;
        }

        if !self.blocked.is_empty() {
            writeln!(f, "\nblocked:")?;
        }
        for caller in self.blocked.iter().take(MAX_BLOCKED) {
            let cell = caller.cell.as_deref().unwrap_or("the view");
            let (command, pid, seconds) =
                (caller.command.escape_debug(), caller.pid, caller.seconds);
            writeln!(f, "  {command} (pid {pid}) on {cell}, for {seconds:.0}s")?;
        }
        if self.blocked.len() > MAX_BLOCKED {
            writeln!(f, "  and {} more", self.blocked.len() - MAX_BLOCKED)?;
        }
        match self.check() {
            Ok(()) => Ok(()),
            Err(error) => write!(f, "\nerror: {error}"),
        }
    }
}
