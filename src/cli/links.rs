//! `turnkey links`.

use std::path::{Path, PathBuf};

use serde_json::json;

use super::{Global, output};
use crate::cell::symlink;
use crate::error::Result;

/// Show the symlink level of a tree, and of each link in it
///
/// A link's level is the number of leading `..` in its target. Each directory around it takes one
/// away from that for the tree. An absolute link has no level.
#[derive(clap::Args)]
pub(super) struct Links {
    /// A directory, a file or a link. End a link's name with / to follow it
    path: PathBuf,
}

impl Links {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let tree = symlink::Links::scan(&self.path)?;
        let text = |path: &Path| {
            path.parent()
                .map_or(".".into(), |_| path.to_string_lossy().into_owned())
        };
        let rows: Vec<(String, _, _)> = tree
            .iter()
            .map(|(path, target)| (text(path), target.to_string_lossy(), symlink::level(target)))
            .collect();
        let row = |(path, target, level): &(_, _, _)| json!({ "path": path, "target": target, "level": level });
        let links: Vec<_> = rows.iter().map(row).collect();
        global.report(&json!({ "level": tree.level(), "links": links }), || {
            let shown = |level: Option<u32>| level.map_or("none".into(), |level| level.to_string());
            let rows = rows
                .iter()
                .map(|(path, target, level)| [shown(*level), format!("{path} -> {target}")]);
            format!("level {}\n{}", shown(tree.level()), output::table(rows))
        })
    }
}
