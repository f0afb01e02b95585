//! What changed between two trees, in time that grows with the change and not with the trees.

use std::path::{Path, PathBuf};

use super::{Entry, Kind, Tree};

/// One path that was added, removed or replaced.
pub(crate) struct Change<'a> {
    pub(crate) path: PathBuf,
    pub(crate) old: Option<Entry<'a>>,
    pub(crate) new: Option<Entry<'a>>,
}

/// Every changed path, each directory before what is in it. A directory that is in both trees is
/// never a change itself, and neither is the root.
pub(crate) fn diff<'a>(old: Option<&'a Tree>, new: Option<&'a Tree>) -> Vec<Change<'a>> {
    let mut changes = Vec::new();
    let (old, new) = (old.map(Tree::root), new.map(Tree::root));
    descend(Path::new(""), old, new, &mut changes);
    changes
}

fn descend<'a>(
    directory: &Path,
    old: Option<Entry<'a>>,
    new: Option<Entry<'a>>,
    changes: &mut Vec<Change<'a>>,
) {
    let mut olds = old.into_iter().flat_map(Entry::children).peekable();
    let mut news = new.into_iter().flat_map(Entry::children).peekable();
    while let Some(name) = olds
        .peek()
        .into_iter()
        .chain(news.peek())
        .map(|e| e.name())
        .min()
    {
        let old = olds.next_if(|entry| entry.name() == name);
        let new = news.next_if(|entry| entry.name() == name);
        let content = |entry: Entry<'_>| (entry.kind(), entry.digest());
        if old.map(content) == new.map(content) {
            continue;
        }
        let path = directory.join(name);
        if (old.map(Entry::kind), new.map(Entry::kind))
            != (Some(Kind::Directory), Some(Kind::Directory))
        {
            let path = path.clone();
            changes.push(Change { path, old, new });
        }
        descend(&path, old, new, changes);
    }
}
