//! What happens to a cell's symbolic links.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use crate::cell::store::{MAX_DEPTH, Manifest, Node, ResolveError, Totals};
use crate::cell::symlink::Links;
use crate::config::Symlinks;
use crate::error::{Error, Result};

const MAX_WARNINGS: usize = 20;

/// The part of `source` below `root`, with its links resolved or dropped if that is asked for.
/// A link is resolved in all of the source, so its target may lie outside the cell.
pub(super) fn extract(
    source: Manifest,
    root: &Path,
    symlinks: Option<Symlinks>,
) -> Result<Manifest> {
    let mut tree = match symlinks {
        Some(Symlinks::Resolve) => {
            measure(&source, root, 0, &mut HashMap::new())?;
            let mut tree = Manifest::default();
            resolve(&source, root, Path::new(""), &mut Vec::new(), &mut tree)?;
            tree
        }
        _ => source.into_subtree(root),
    };
    if symlinks == Some(Symlinks::Drop) {
        tree.drop_links();
    }
    Ok(tree)
}

/// Counts what is below `from` once links are resolved, since a few links to directories can stand
/// for more entries than fit in memory. A link that cannot be resolved is left to [`resolve`].
fn measure(
    source: &Manifest,
    from: &Path,
    depth: usize,
    known: &mut HashMap<PathBuf, Totals>,
) -> Result<Totals> {
    if let Some(totals) = known.get(from) {
        return Ok(*totals);
    }
    let mut totals = Totals::default();
    // A loop finds this, and ends.
    known.insert(from.to_owned(), totals);
    for (path, node) in source.below(from) {
        let end = match node {
            Node::Link(_) => source.follow(&from.join(path)).ok(),
            _ => None,
        };
        match (end.as_ref().map_or(Some(node), |end| source.get(end)), &end) {
            (Some(Node::File(blob)), _) => totals.count(blob.size)?,
            (Some(Node::Directory), Some(end)) if depth < MAX_DEPTH => {
                totals.count(0)?;
                totals.add(measure(source, end, depth + 1, known)?)?;
            }
            _ => totals.count(0)?,
        }
    }
    known.insert(from.to_owned(), totals);
    Ok(totals)
}

/// Copies what is below `from` to `to`. `within` are the links that led here.
fn resolve<'a>(
    source: &'a Manifest,
    from: &Path,
    to: &Path,
    within: &mut Vec<&'a Node>,
    tree: &mut Manifest,
) -> Result<()> {
    for (path, node) in source.below(from) {
        let place = to.join(path);
        let Node::Link(target) = node else {
            tree.insert(place, node.clone())?;
            continue;
        };
        let link = from.join(path);
        let refuse = |cause: &str| {
            Error::failure(format!(
                "the symbolic link {} -> {} cannot be resolved: {cause}",
                link.display(),
                target.display()
            ))
            .hint("set `symlinks` to check, drop or keep")
        };
        let end = match source.follow(&link) {
            Err(ResolveError::Outside) => return Err(refuse("it leads outside the source")),
            Ok(end) if !within.iter().any(|outer| std::ptr::eq(*outer, node)) => end,
            _ => return Err(refuse("it is a loop")),
        };
        let found = source.get(&end).ok_or_else(|| refuse("it is dangling"))?;
        tree.insert(place.clone(), found.clone())?;
        within.push(node);
        resolve(source, &end, &place, within, tree)?;
        within.pop();
    }
    Ok(())
}

/// Holds `links` to the declared level, and warns of each that leaves the cell within it.
pub(super) fn check(links: &Links, declared: u32) -> Result<Vec<String>> {
    links.check(declared).map_err(|error| {
        error.hint(match links.check(1) {
            Ok(()) => "declare `symlink_level = 1`, or set `symlinks` to resolve, drop or keep",
            Err(_) => "set `symlinks` to resolve, drop or keep",
        })
    })?;
    let mut leaving = links.leaving();
    let warn = |(path, target): (&Path, &Path)| {
        format!(
            "the symbolic link {} -> {} leaves the cell",
            path.display(),
            target.display()
        )
    };
    let mut warnings: Vec<_> = leaving.by_ref().take(MAX_WARNINGS).map(warn).collect();
    match leaving.count() {
        0 => {}
        more => warnings.push(format!(
            "{more} more symbolic links leave the cell; `turnkey links` lists them"
        )),
    }
    Ok(warnings)
}
