//! Takes one crate out of a Git commit.
//!
//! In a directory source a crate stands alone, so what its manifest inherits from its workspace is
//! written into the manifest, as `cargo vendor` does.

use std::fs;
use std::path::{Path, PathBuf};

use toml::{Table, Value};

use super::lock::Crate;
use super::settings;
use crate::cell::lockfile::fetcher::Fetcher;
use crate::cell::lockfile::writer::PackageWriter;
use crate::cell::store::{Manifest, Node, Transaction};
use crate::error::{Error, Result};
use crate::sys::lexical::normalise;

const MANIFEST: &str = "Cargo.toml";
const DEPENDENCY_TABLES: [&str; 5] = [
    "dependencies",
    "dev-dependencies",
    "dev_dependencies",
    "build-dependencies",
    "build_dependencies",
];
/// How many links to directories may lie on one path. More than a few are a loop.
const MAX_LINKED_DIRECTORIES: usize = 2;

/// Whether `cargo vendor` keeps the file. It leaves out those that would change what Git commits.
pub(super) fn is_vendored(path: &Path) -> bool {
    let is_for_git = |name: &std::ffi::OsStr| {
        [".git", ".gitattributes", ".gitignore"]
            .iter()
            .any(|own| name == *own)
    };
    !path.iter().any(is_for_git) && path != Path::new(".cargo-ok")
}

pub(super) fn fetch(
    wanted: &Crate,
    commit: &str,
    fetcher: &Fetcher<'_>,
    writer: &mut PackageWriter,
) -> Result<()> {
    let url = wanted.source.url();
    let mut urls = clones_in_cache(url.path());
    urls.push(url.to_string());
    fetcher.with_commit(&urls, commit, |tree, transaction| {
        let (directory, manifest) = find(wanted, tree, transaction)?.ok_or_else(|| {
            Error::failure(format!(
                "the commit {commit} of {url} does not have this crate"
            ))
            .hint(format!("run `cargo update {}`", wanted.name))
        })?;
        copy(tree, &directory, Path::new(""), 0, transaction, writer)?;
        writer.add_bytes(MANIFEST, manifest.to_string().as_bytes())
    })
}

/// Cargo's own clones of repositories with this name.
fn clones_in_cache(url_path: &str) -> Vec<String> {
    let name = url_path
        .trim_end_matches('/')
        .rsplit('/')
        .next()
        .unwrap_or_default();
    let prefix = format!("{}-", name.trim_end_matches(".git")).to_lowercase();
    let entries = fs::read_dir(settings::home().join("git/db"));
    (entries.into_iter().flatten().flatten())
        .filter(|entry| {
            entry
                .file_name()
                .to_string_lossy()
                .to_lowercase()
                .starts_with(&prefix)
        })
        .filter_map(|entry| entry.path().into_os_string().into_string().ok())
        .collect()
}

/// The crate's directory, and its manifest with nothing left to inherit.
fn find(
    wanted: &Crate,
    tree: &Manifest,
    transaction: &mut Transaction,
) -> Result<Option<(PathBuf, Table)>> {
    let mut directories: Vec<&Path> = (tree.iter())
        .filter(|(path, _)| path.ends_with(MANIFEST))
        .filter_map(|(path, _)| path.parent())
        .collect();
    // Test data may have a copy of the crate, further down.
    directories.sort_by_key(|directory| directory.iter().count());
    for directory in directories {
        let mut manifest = read_manifest(tree, directory, transaction)?;
        if package_key(&manifest, "name") != Some(&wanted.name) {
            continue;
        }
        let workspace = find_workspace(&manifest, directory, tree, transaction)?;
        inherit(&mut manifest, &workspace);
        if package_key(&manifest, "version").unwrap_or("0.0.0") == wanted.version {
            return Ok(Some((directory.to_owned(), manifest)));
        }
    }
    Ok(None)
}

fn package_key<'a>(manifest: &'a Table, key: &str) -> Option<&'a str> {
    manifest.get("package")?.get(key)?.as_str()
}

/// Empty if there is none, or if it is invalid, as a template or a test case may be.
fn read_manifest(
    tree: &Manifest,
    directory: &Path,
    transaction: &mut Transaction,
) -> Result<Table> {
    let path = tree.follow(&directory.join(MANIFEST)).ok();
    let Some(Node::File(blob)) = path.and_then(|path| tree.get(&path)) else {
        return Ok(Table::new());
    };
    let bytes = transaction.read(*blob)?;
    Ok(String::from_utf8_lossy(&bytes).parse().unwrap_or_default())
}

fn find_workspace(
    manifest: &Table,
    directory: &Path,
    tree: &Manifest,
    transaction: &mut Transaction,
) -> Result<Table> {
    let start = normalise(&directory.join(package_key(manifest, "workspace").unwrap_or_default()));
    for above in start.ancestors() {
        if let Some(Value::Table(workspace)) =
            read_manifest(tree, above, transaction)?.remove("workspace")
        {
            return Ok(workspace);
        }
    }
    Ok(Table::new())
}

fn inherit(manifest: &mut Table, workspace: &Table) {
    let inherits = |value: &Value| value.get("workspace").and_then(Value::as_bool) == Some(true);
    manifest.remove("workspace");
    if let Some(Value::Table(package)) = manifest.get_mut("package") {
        package.remove("workspace");
        for (key, value) in package.iter_mut().filter(|(_, value)| inherits(value)) {
            if let Some(shared) = workspace.get("package").and_then(|shared| shared.get(key)) {
                *value = shared.clone();
            }
        }
    }
    if let (Some(lints), Some(shared)) = (manifest.get_mut("lints"), workspace.get("lints"))
        && inherits(lints)
    {
        *lints = shared.clone();
    }
    let inherit_dependencies = |tables: &mut Table| {
        for key in DEPENDENCY_TABLES {
            let Some(Value::Table(dependencies)) = tables.get_mut(key) else {
                continue;
            };
            for (name, own) in dependencies.iter_mut().filter(|(_, own)| inherits(own)) {
                if let Some(shared) = workspace.get("dependencies").and_then(|all| all.get(name)) {
                    *own = merge_dependency(own, shared);
                }
            }
        }
    };
    inherit_dependencies(manifest);
    if let Some(Value::Table(targets)) = manifest.get_mut("target") {
        for tables in targets
            .iter_mut()
            .filter_map(|(_, value)| value.as_table_mut())
        {
            inherit_dependencies(tables);
        }
    }
}

/// A member can add features and make a dependency optional, but cannot turn default features off.
fn merge_dependency(own: &Value, shared: &Value) -> Value {
    let mut merged = match shared {
        Value::Table(table) => table.clone(),
        version => Table::from_iter([("version".to_owned(), version.clone())]),
    };
    for (key, value) in own.as_table().into_iter().flatten() {
        match (key.as_str(), merged.get_mut(key), value) {
            ("workspace", ..)
            | ("default-features" | "default_features", _, Value::Boolean(false)) => {}
            ("features", Some(Value::Array(features)), Value::Array(more)) => {
                features.extend(more.clone());
            }
            _ => {
                merged.insert(key.clone(), value.clone());
            }
        }
    }
    Value::Table(merged)
}

/// Copies `directory` to `place`, without the other crates in it. A link becomes what it leads to,
/// which is often a licence or a schema at the repository's top.
fn copy(
    tree: &Manifest,
    directory: &Path,
    place: &Path,
    links_followed: usize,
    transaction: &mut Transaction,
    writer: &mut PackageWriter,
) -> Result<()> {
    for (path, node) in tree.below(directory) {
        let is_in_other_crate = (path.ancestors().skip(1)).any(|above| {
            above.parent().is_some() && tree.get(&directory.join(above).join(MANIFEST)).is_some()
        });
        if is_in_other_crate || !is_vendored(path) || *node == Node::Directory {
            continue;
        }
        let Ok(end) = tree.follow(&directory.join(path)) else {
            continue;
        };
        match tree.get(&end) {
            Some(Node::File(blob)) => {
                let content = transaction.read(*blob)?;
                writer.add(&place.join(path), blob.executable, blob.size, &content[..])?;
            }
            Some(Node::Directory)
                if links_followed < MAX_LINKED_DIRECTORIES && !directory.starts_with(&end) =>
            {
                copy(
                    tree,
                    &end,
                    &place.join(path),
                    links_followed + 1,
                    transaction,
                    writer,
                )?;
            }
            _ => {}
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_member_takes_what_it_inherits_and_keeps_what_it_adds() {
        let workspace = toml::toml! {
            package = { version = "1.2.3" }
            lints = { rust = { unused = "deny" } }
            dependencies = { a = "1", b = { path = "b", features = ["x"] } }
        };
        let mut manifest = toml::toml! {
            package = { name = "m", version = { workspace = true } }
            lints = { workspace = true }
            dependencies = { a = { workspace = true, optional = true, default-features = false } }
            target = { unix = { build-dependencies = { b = { workspace = true, features = ["y"] } } } }
        };
        inherit(&mut manifest, &workspace);
        let expected = toml::toml! {
            package = { name = "m", version = "1.2.3" }
            lints = { rust = { unused = "deny" } }
            dependencies = { a = { version = "1", optional = true } }
            target = { unix = { build-dependencies = { b = { path = "b", features = ["x", "y"] } } } }
        };
        assert_eq!(manifest, expected);
    }
}
