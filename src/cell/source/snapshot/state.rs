//! What is remembered of one `path` cell between its updates.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::changes::{ChangeLog, Dirty};
use super::directory::Directory;
use super::layering::{Earlier, Layering};
use super::scan::Scanner;
use super::scope::Scope;
use crate::cell::source::Job;
use crate::cell::store::{Borrowed, Identity, Node, Transaction};
use crate::error::{Error, Result};

/// A smaller tree is scanned and stored whole. That is quick, and needs no inotify instance.
const LARGE_ENTRIES: usize = if cfg!(test) { 50 } else { 4096 };
/// How often a tree is read again because the store lacks some of its files.
const STORE_ATTEMPTS: usize = 8;
const MAX_TRUSTED: usize = 1024;

#[derive(Default)]
pub(crate) struct Snapshot {
    /// What `tree` was scanned for.
    scope: Option<Scope>,
    tree: Arc<Directory>,
    /// Without it, every update scans the whole tree.
    changes: Option<ChangeLog>,
    /// Set once inotify has failed for this tree, so that each update does not try again.
    cannot_watch: bool,
    /// What may differ from `tree`. It is cleared only by a scan that ends well.
    dirty: Dirty,
    /// The entry that was made or found last, to borrow from.
    last: Option<(Identity, Arc<Directory>)>,
    /// The entries that this process has made or checked.
    trusted: HashSet<Identity>,
}

impl Snapshot {
    /// Brings the tree up to date with the disk. With a transaction, the files that have changed are stored.
    pub(crate) fn update(
        &mut self,
        scope: &Scope,
        mut transaction: Option<&mut Transaction>,
        job: Job<'_>,
    ) -> Result<()> {
        self.read_changes(scope);
        self.scan(scope, transaction.as_deref_mut(), job)?;
        if self.is_large() && self.changes.is_none() && !self.cannot_watch {
            // A directory must be watched before it is listed, so list them all once more.
            self.changes = ChangeLog::new();
            self.dirty.is_whole = true;
            self.cannot_watch = self.changes.is_none();
            self.scan(scope, transaction, job)?;
        }
        Ok(())
    }

    /// Makes the next update look at every file, and store the tree without borrowing.
    pub(crate) fn distrust(&mut self) {
        self.dirty.is_whole = true;
        self.last = None;
        self.trusted.clear();
    }

    pub(crate) fn tree(&self) -> Arc<Directory> {
        Arc::clone(&self.tree)
    }

    /// The absolute paths of the tree's directories, if they are known without a scan.
    pub(crate) fn directories(&mut self, scope: &Scope) -> Option<Vec<PathBuf>> {
        self.read_changes(scope);
        if self.dirty.is_whole || self.changes.as_ref()?.directories_changed {
            return None;
        }
        let mut directories = Vec::new();
        self.tree
            .collect_directories(scope.real(Path::new("")), &mut directories);
        Some(directories)
    }

    /// Covers every name, kind, content and target.
    pub(crate) fn hash(&self) -> Result<String> {
        if self.is_large() {
            return Ok(blake3::hash(&self.tree.digest).to_hex().to_string());
        }
        // The first release's hash, which needs every entry, so that its store entries are found.
        Ok(self.tree.to_manifest()?.hash())
    }

    fn is_large(&self) -> bool {
        self.tree.totals.entries >= LARGE_ENTRIES
    }

    /// Whether the entry `identity` may be used without checking each of its files again.
    pub(crate) fn trusts(&self, identity: &Identity) -> bool {
        self.is_large() && self.trusted.contains(identity)
    }

    /// The entry to borrow from.
    pub(crate) fn lender(&self) -> Option<&Identity> {
        let (identity, _) = self.last.as_ref()?;
        self.is_large().then_some(identity)
    }

    /// Notes that the sound entry `identity` holds the current tree as it is.
    pub(crate) fn remember(&mut self, identity: &Identity) {
        if self.trusted.len() >= MAX_TRUSTED {
            self.trusted.clear();
        }
        self.trusted.insert(identity.clone());
        self.last = Some((identity.clone(), Arc::clone(&self.tree)));
    }

    /// Brings the tree up to date, lays it out, and stores each file that the layout needs.
    /// `lent` is what the [lender](Self::lender) borrows itself. Without it, nothing is borrowed.
    pub(crate) fn store(
        &mut self,
        scope: &Scope,
        lent: Option<&Borrowed>,
        transaction: &mut Transaction,
        job: Job<'_>,
    ) -> Result<Layering> {
        self.update(scope, Some(transaction), job)?;
        for _ in 0..STORE_ATTEMPTS {
            let earlier = self.last.as_ref().zip(lent);
            let earlier = earlier.map(|((identity, tree), borrowed)| Earlier {
                identity,
                tree,
                borrowed,
            });
            let layout = Layering::of(&self.tree, earlier.as_ref())?;
            let mut is_complete = true;
            for (path, node) in layout.manifest.iter() {
                job.proceed()?;
                if matches!(node, Node::File(blob) if !transaction.has(*blob)) {
                    self.dirty.mark(path);
                    is_complete = false;
                }
            }
            if is_complete {
                return Ok(layout);
            }
            self.scan(scope, Some(transaction), job)?;
        }
        Err(Error::failure("files keep going missing from the store").hint("run `turnkey refresh`"))
    }

    fn read_changes(&mut self, scope: &Scope) {
        if !self
            .scope
            .as_ref()
            .is_some_and(|known| known.is_same_tree(scope))
        {
            self.scope = Some(scope.clone());
            self.changes = None;
            self.cannot_watch = false;
        }
        match &mut self.changes {
            Some(changes) => {
                changes.read_into(&mut self.dirty, |path| scope.skips(&scope.real(path)));
            }
            None => self.dirty.is_whole = true,
        }
    }

    fn scan(
        &mut self,
        scope: &Scope,
        transaction: Option<&mut Transaction>,
        job: Job<'_>,
    ) -> Result<()> {
        let mut scanner = Scanner::new(scope, self.changes.as_mut(), transaction, job);
        self.tree = scanner.update(Path::new(""), &self.tree, &self.dirty)?;
        self.dirty = Dirty::default();
        if let Some(changes) = &mut self.changes {
            changes.directories_changed = false;
            if !changes.is_complete {
                self.changes = None;
                self.cannot_watch = true;
            }
        }
        Ok(())
    }
}
