//! A lockfile cell in the making: where its packages go, and the few files that are its own.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use super::invocation::PATCHED_LIST;
use crate::cell::source::Job;
use crate::cell::source::patch::Patch;
use crate::cell::store::{Manifest, Node, Transaction};
use crate::cell::tree::{Assembly, Kind, Part, digest_file};
use crate::error::{Context, Result};

/// How many packages a warning names.
const MAX_NAMED: usize = 50;

/// An entry that belongs to no package, or replaces a package's.
enum Own {
    File { content: Vec<u8>, executable: bool },
    Link(PathBuf),
}

pub(super) struct CellDraft<'p> {
    assembly: Assembly<'p>,
    own: BTreeMap<PathBuf, Own>,
    /// Where tools may write caches that are valid for just this content of the cell.
    scratch: PathBuf,
    pub(super) warnings: Vec<String>,
    /// The paths that make sense only on this machine, and are kept from Nix.
    pub(super) local: Vec<PathBuf>,
    /// The directories that must exist below the scratch directory.
    pub(super) writable: Vec<PathBuf>,
}

impl<'p> CellDraft<'p> {
    pub(super) fn new(scratch: PathBuf) -> Self {
        Self {
            assembly: Assembly::default(),
            own: BTreeMap::new(),
            scratch,
            warnings: Vec::new(),
            local: Vec::new(),
            writable: Vec::new(),
        }
    }

    /// Shows at `path` what `package` has at `inside`.
    pub(super) fn place(&mut self, path: impl AsRef<Path>, package: &'p Part, inside: &str) {
        self.assembly
            .graft(path.as_ref(), package, Path::new(inside));
    }

    pub(super) fn add_file(
        &mut self,
        path: PathBuf,
        content: impl Into<Vec<u8>>,
        executable: bool,
    ) {
        let content = content.into();
        self.own.insert(
            path,
            Own::File {
                content,
                executable,
            },
        );
    }

    pub(super) fn add_link(&mut self, path: PathBuf, target: PathBuf) {
        self.own.insert(path, Own::Link(target));
    }

    pub(super) fn has_own(&self, path: &Path) -> bool {
        self.own.contains_key(path)
    }

    /// The kind and the real path of a package's file that was placed at `path`.
    pub(super) fn package_file(&self, path: &Path) -> Option<(Kind, PathBuf)> {
        self.assembly.grafted_file(path)
    }

    /// The absolute path of a writable directory, which is collected with the cell.
    pub(super) fn writable_directory(&mut self, name: impl AsRef<Path>) -> PathBuf {
        self.writable.push(name.as_ref().to_owned());
        self.scratch.join(name)
    }

    /// Warns about the packages in `labels`, if there are any. `what` reads like "have no wheel".
    pub(super) fn warn_of_builds(&mut self, labels: &BTreeSet<String>, what: &str, how: &str) {
        if labels.is_empty() {
            return;
        }
        let named: Vec<&str> = labels.iter().take(MAX_NAMED).map(String::as_str).collect();
        let mut list = named.join(", ");
        if labels.len() > MAX_NAMED {
            list += &format!(" and {} more", labels.len() - MAX_NAMED);
        }
        self.warnings.push(format!(
            "these packages {what}: {list}\n\
             hint: {how} in a Nix cell that has this cell in its `inputs`; \
             the manual's page on dependencies shows how"
        ));
    }

    /// Applies `patches`, reading only the files that they name.
    pub(super) fn patch(
        &mut self,
        patches: &[Patch],
        transaction: &mut Transaction,
        job: Job<'_>,
    ) -> Result<()> {
        let mut named = BTreeSet::new();
        for patch in patches {
            named.extend(patch.paths());
        }
        let mut tree = Manifest::default();
        let mut present = Vec::new();
        for path in &named {
            if let Some(node) = self.load(path, transaction)? {
                tree.insert(path.clone(), node)?;
                present.push(path);
            }
        }
        for patch in patches {
            job.note(&format!("applying {}", patch.record.path));
            patch.apply(&mut tree, transaction, job)?;
        }
        for path in present.into_iter().filter(|path| tree.get(path).is_none()) {
            if self.package_file(path).is_some() {
                self.assembly.remove(path);
            }
            self.own.remove(path);
        }
        for (path, node) in tree.iter() {
            match node {
                Node::Directory => {}
                Node::Link(target) => self.add_link(path.to_owned(), target.clone()),
                Node::File(blob) => {
                    self.add_file(path.to_owned(), transaction.read(*blob)?, blob.executable);
                }
            }
        }
        let mut list = Vec::new();
        for path in &named {
            list.extend(path.as_os_str().as_encoded_bytes());
            list.push(b'\n');
        }
        self.add_file(PATCHED_LIST.into(), list, false);
        self.local.push(PATCHED_LIST.into());
        Ok(())
    }

    fn load(&self, path: &Path, transaction: &mut Transaction) -> Result<Option<Node>> {
        if let Some(own) = self.own.get(path) {
            return store(own, transaction).map(Some);
        }
        let Some((kind, real)) = self.package_file(path) else {
            return Ok(None);
        };
        let content = fs::read(&real).context(|| format!("cannot read {}", real.display()))?;
        let blob = transaction.add_bytes(&content, kind == Kind::Executable)?;
        Ok(Some(Node::File(blob)))
    }

    /// The tree of the cell's own files, for its entry in the store.
    pub(super) fn own_tree(&self, transaction: &mut Transaction) -> Result<Manifest> {
        let mut tree = Manifest::default();
        for (path, own) in &self.own {
            tree.insert(path.clone(), store(own, transaction)?)?;
        }
        Ok(tree)
    }

    /// The index of the whole cell, whose own files lie in the directory `root`.
    pub(super) fn into_index(mut self, root: &Path) -> Result<Part> {
        for (path, own) in &self.own {
            match own {
                Own::Link(target) => self.assembly.add_link(path, target),
                Own::File {
                    content,
                    executable,
                } => {
                    let kind = if *executable {
                        Kind::Executable
                    } else {
                        Kind::File
                    };
                    let digest = digest_file(&content[..]).context(|| "cannot hash a file")?;
                    let size = content.len() as u64;
                    self.assembly
                        .add_file(path, root.join(path), kind, size, digest);
                }
            }
        }
        Ok(self.assembly.finish(root))
    }
}

fn store(own: &Own, transaction: &mut Transaction) -> Result<Node> {
    Ok(match own {
        Own::File {
            content,
            executable,
        } => Node::File(transaction.add_bytes(content, *executable)?),
        Own::Link(target) => Node::Link(target.clone()),
    })
}
