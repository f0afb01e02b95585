//! Puts an index together from the indexes of other trees, without touching their files.
//!
//! A subtree that is taken over whole is a *graft*. Its record's origin says where its content
//! lies, as for a link into the Nix store. A graft is opened up only where something else is
//! placed inside it.

use std::collections::{BTreeMap, VecDeque};
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use super::draft::Draft;
use super::format::{Digest, IndexRecord, Kind, Span};
use super::part::Part;

/// A tree in the making. Directories merge, and otherwise what is placed later wins.
#[derive(Default)]
pub(crate) struct Assembly<'a> {
    root: Node<'a>,
}

#[derive(Default)]
struct Node<'a> {
    /// Where the content lies. Empty means under the parent's.
    origin: PathBuf,
    body: Body<'a>,
}

enum Body<'a> {
    Directory(BTreeMap<OsString, Node<'a>>),
    /// A record of a part, with all below it.
    Graft(&'a Part, usize),
    File(Kind, u64, Digest),
    Link(PathBuf),
}

impl Default for Body<'_> {
    fn default() -> Self {
        Self::Directory(BTreeMap::new())
    }
}

impl<'a> Assembly<'a> {
    /// Shows at `path` what `part` has at `inside`, if it has anything there.
    pub(crate) fn graft(&mut self, path: &Path, part: &'a Part, inside: &Path) {
        if let Some(record) = part.find(inside) {
            let origin = part.root().iter().chain(inside).collect();
            let body = Body::Graft(part, record);
            self.place(path, Node { origin, body });
        }
    }

    /// Adds a file that lies at `origin`, or if that is empty, at `path` under the root.
    pub(crate) fn add_file(
        &mut self,
        path: &Path,
        origin: PathBuf,
        kind: Kind,
        size: u64,
        digest: Digest,
    ) {
        let body = Body::File(kind, size, digest);
        self.place(path, Node { origin, body });
    }

    pub(crate) fn add_link(&mut self, path: &Path, target: &Path) {
        let origin = PathBuf::new();
        let body = Body::Link(target.to_owned());
        self.place(path, Node { origin, body });
    }

    /// Removes what is at `path`, and the directories that this leaves empty.
    pub(crate) fn remove(&mut self, path: &Path) {
        for path in path.ancestors() {
            let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else {
                break;
            };
            let siblings = self.open(parent);
            siblings.remove(name);
            if !siblings.is_empty() {
                break;
            }
        }
    }

    /// The kind and the real path of the grafted file at `path`.
    pub(crate) fn grafted_file(&self, path: &Path) -> Option<(Kind, PathBuf)> {
        let mut node = &self.root;
        let mut names = path.iter();
        while let Body::Directory(children) = &node.body {
            node = children.get(names.next()?)?;
        }
        let Body::Graft(part, start) = node.body else {
            return None;
        };
        let kind = part.record(part.find_below(start, names.clone())?).kind();
        let real = node.origin.iter().chain(names).collect();
        (kind != Kind::Directory).then_some((kind, real))
    }

    /// The index of a tree that lies wholly under one directory, wherever that is.
    pub(crate) fn finish_movable(self) -> Part {
        self.finish(Path::new(""))
    }

    /// The index of the tree, whose top is the directory `root`.
    pub(crate) fn finish(mut self, root: &Path) -> Part {
        self.root.origin = root.to_owned();
        let mut draft = Draft::default();
        let origin = draft.intern(root);
        draft.records.push(IndexRecord {
            origin,
            ..IndexRecord::default()
        });
        let mut unhashed = Vec::new();
        let mut queue = VecDeque::from([(0, self.root.body)]);
        while let Some((at, body)) = queue.pop_front() {
            let first = draft.records.len();
            match body {
                Body::Directory(children) => {
                    for (name, child) in children {
                        queue.push_back((draft.records.len(), child.body));
                        let record = IndexRecord {
                            name: draft.intern(name),
                            origin: draft.intern(child.origin),
                            ..IndexRecord::default()
                        };
                        draft.records.push(record);
                    }
                    draft.records[at].content = Span::new(first..draft.records.len());
                    unhashed.push(at);
                }
                Body::Graft(part, source) => {
                    let source = part.record(source);
                    for child in source.children() {
                        queue.push_back((draft.records.len(), Body::Graft(part, child)));
                        let name = draft.intern(part.text(part.record(child).name));
                        draft.records.push(IndexRecord {
                            name,
                            ..IndexRecord::default()
                        });
                    }
                    let content = Span::new(first..draft.records.len());
                    let record = &mut draft.records[at];
                    record.content = content;
                    record.kind = source.kind;
                    record.size = source.size;
                    record.digest = source.digest;
                }
                Body::File(kind, size, digest) => {
                    let record = &mut draft.records[at];
                    record.kind = kind as u8;
                    record.size = size.into();
                    record.digest = digest;
                }
                Body::Link(target) => {
                    let content = draft.intern(&target);
                    let record = &mut draft.records[at];
                    record.kind = Kind::Symlink as u8;
                    record.size = (target.as_os_str().len() as u64).into();
                    record.content = content;
                    unhashed.push(at);
                }
            }
        }
        // A directory's digest needs those of its entries, which come after it.
        for at in unhashed.into_iter().rev() {
            draft.hash_from_index(at);
        }
        Part::new(draft, root)
    }

    fn place(&mut self, path: &Path, node: Node<'a>) {
        match (path.parent(), path.file_name()) {
            (Some(parent), Some(name)) => insert(self.open(parent), name.to_owned(), node),
            _ => self.root.merge(node),
        }
    }

    /// The entries of the directory `path`, which is made if need be.
    fn open(&mut self, path: &Path) -> &mut BTreeMap<OsString, Node<'a>> {
        let mut entries = self.root.open();
        for name in path {
            entries = entries.entry(name.to_owned()).or_default().open();
        }
        entries
    }
}

fn insert<'a>(entries: &mut BTreeMap<OsString, Node<'a>>, name: OsString, node: Node<'a>) {
    match entries.get_mut(&name) {
        Some(present) if present.is_directory() && node.is_directory() => present.merge(node),
        _ => {
            entries.insert(name, node);
        }
    }
}

impl<'a> Node<'a> {
    fn is_directory(&self) -> bool {
        match self.body {
            Body::Directory(_) => true,
            Body::Graft(part, record) => part.record(record).kind() == Kind::Directory,
            Body::File(..) | Body::Link(_) => false,
        }
    }

    fn merge(&mut self, mut other: Self) {
        let entries = self.open();
        for (name, node) in std::mem::take(other.open()) {
            insert(entries, name, node);
        }
    }

    /// Turns this node into a directory whose entries can be changed.
    fn open(&mut self) -> &mut BTreeMap<OsString, Self> {
        if !matches!(self.body, Body::Directory(_)) {
            let mut entries = BTreeMap::new();
            if let Body::Graft(part, record) = self.body {
                for child in part.record(record).children() {
                    let name = part.text(part.record(child).name);
                    let origin = self.origin.join(name);
                    let body = Body::Graft(part, child);
                    entries.insert(name.to_owned(), Node { origin, body });
                }
            }
            self.body = Body::Directory(entries);
        }
        match &mut self.body {
            Body::Directory(entries) => entries,
            _ => unreachable!("it was just made a directory"),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::cell::tree::{Links, Tree};

    #[test]
    fn merged_parts_have_the_digest_and_content_of_the_merged_directory() {
        let top = tempfile::tempdir().unwrap();
        let index = |name: &str, files: &[(&str, &str)]| {
            let (root, index) = (
                top.path().join(name),
                top.path().join(format!("{name}.index")),
            );
            for (path, text) in files {
                fs::create_dir_all(root.join(path).with_file_name("")).unwrap();
                fs::write(root.join(path), text).unwrap();
            }
            let tree = Tree::build(&root, Links::Keep, None, &index).unwrap();
            (tree, Part::read(&index, &root).unwrap().unwrap())
        };
        let (_, one) = index("one", &[("ns/a", "1"), ("ns/both", "1"), ("gone/x", "")]);
        let (_, two) = index("two", &[("ns/both", "2"), ("ns/deep/b", "2")]);
        let merged = [
            ("ns/a", "1"),
            ("ns/both", "2"),
            ("ns/deep/b", "2"),
            ("ns/deep/in/a", "1"),
            ("ns/deep/in/both", "1"),
        ];
        let (expected, _) = index("merged", &merged);

        let mut assembly = Assembly::default();
        assembly.graft(Path::new(""), &one, Path::new(""));
        assembly.graft(Path::new(""), &two, Path::new(""));
        assembly.graft(Path::new("ns/deep/in"), &one, Path::new("ns"));
        assembly.remove(Path::new("gone/x"));
        let tree = assembly
            .finish(top.path())
            .into_tree(None, &top.path().join("index"))
            .unwrap();

        assert_eq!(tree.root().digest(), expected.root().digest());
        for (path, text) in merged {
            assert_eq!(
                fs::read_to_string(tree.real_path(Path::new(path)).unwrap()).unwrap(),
                text
            );
        }
    }
}
