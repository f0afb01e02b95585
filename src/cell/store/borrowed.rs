//! The directories that an entry borrows from other entries, so that it need not repeat them.
//!
//! A borrowed directory is a symbolic link to the same path in the tree of its lender.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::Identity;

/// The name of the tree in an entry's directory.
pub(super) const TREE: &str = "tree";

/// The lender of each borrowed path. It also lists what a borrowed directory borrows in turn, so it
/// names every entry that the tree depends on.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Borrowed(BTreeMap<String, Identity>);

impl Borrowed {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn lenders(&self) -> impl Iterator<Item = &Identity> {
        self.0.values()
    }

    /// Borrows `path` from wherever the entry `earlier` has it, given what that one has borrowed.
    /// Gives the target for the link at `path`.
    pub(crate) fn add(&mut self, path: &str, earlier: &Identity, its_own: &Self) -> PathBuf {
        let mut above = Path::new(path).ancestors();
        let lender = above
            .find_map(|above| its_own.lender(above))
            .unwrap_or(earlier);
        self.0.insert(path.to_owned(), lender.clone());
        let prefix = format!("{path}/");
        let after = its_own
            .0
            .range::<str, _>((Bound::Included(&*prefix), Bound::Unbounded));
        for (inner, lender) in after.take_while(|(inner, _)| inner.starts_with(&prefix)) {
            self.0.insert(inner.clone(), lender.clone());
        }
        let up = "../".repeat(Path::new(path).iter().count() + 1);
        format!("{up}{lender}/{TREE}/{path}").into()
    }

    /// Where the directory `path` really is, if the entry whose tree is `tree` has borrowed it.
    pub(crate) fn real_path(&self, tree: &Path, path: &Path) -> Option<PathBuf> {
        let lender = self.lender(path)?.to_string();
        Some(tree.parent()?.with_file_name(lender).join(TREE).join(path))
    }

    fn lender(&self, path: &Path) -> Option<&Identity> {
        self.0.get(path.to_str()?)
    }
}
