//! `turnkey/`, a Bazel repository that declares the cells to WORKSPACE and MODULE.bazel projects.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::{Cells, forbidden};
use crate::cell::tree::Tree;
use crate::config::CellName;
use crate::error::Result;

const REPOSITORY: &str = "turnkey";
const BUILT_IN: [&str; 2] = ["bazel_tools", "local_config_platform"];

pub(super) fn files(cells: &Cells<'_>) -> Result<BTreeMap<PathBuf, Vec<u8>>> {
    let mut rules = format!("{}\nCELLS = {{\n", include_str!("cells.bzl"));
    for (name, tree) in cells {
        check(name)?;
        let listing = tree.map(listing).unwrap_or_default();
        let _ = writeln!(rules, r#"    "{name}": ("external/{name}", "{listing}"),"#);
    }
    rules.push_str("}\n");
    let files = [
        ("BUILD.bazel", ""),
        ("MODULE.bazel", "module(name = \"turnkey\")\n"),
        ("WORKSPACE", "workspace(name = \"turnkey\")\n"),
        ("cells.bzl", &rules),
        ("extensions.bzl", include_str!("extensions.bzl")),
    ];
    let place = |(name, text): (&str, &str)| (Path::new(REPOSITORY).join(name), text.into());
    Ok(files.map(place).into())
}

fn check(name: &CellName) -> Result<()> {
    let text = name.as_str();
    let why = if !text.starts_with(|c: char| c.is_ascii_alphabetic()) || text.contains('+') {
        "a repository's name starts with a letter, and has only letters, digits and `_-.`"
    } else if BUILT_IN.contains(&text) {
        "that is one of its own repositories"
    } else if text == REPOSITORY {
        "that is the repository that declares the cells"
    } else {
        return Ok(());
    };
    Err(forbidden(name, "Bazel", why))
}

/// Changes when the names at the top of a cell do, which is when Bazel must link them again.
fn listing(tree: &Tree) -> String {
    let mut hasher = blake3::Hasher::new();
    for entry in tree.root().children() {
        hasher.update(entry.name().as_bytes()).update(b"/");
    }
    hasher.finalize().to_hex()[..16].to_owned()
}
