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
        let shown = |level: Option<u32>| level.map_or("none".into(), |level| level.to_string());
        let mut links = Vec::new();
        let mut rows = Vec::new();
        for (path, target) in tree.iter() {
            let level = symlink::level(target);
            // The empty path stands for a tree that is itself a link.
            let path = if path == Path::new("") {
                ".".into()
            } else {
                path.to_string_lossy()
            };
            let target = target.to_string_lossy();
            links.push(json!({ "path": path, "target": target, "level": level }));
            rows.push([shown(level), format!("{path} -> {target}")]);
        }
        global.report(&json!({ "level": tree.level(), "links": links }), || {
            format!("level {}\n{}", shown(tree.level()), output::table(rows))
        })
    }
}
