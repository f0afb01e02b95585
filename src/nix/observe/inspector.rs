//! Finds the present value of a [`Subject`].

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsString;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::{Mutex, RwLock};

use super::exclusions::Exclusions;
use super::observation::{Aspect, FileKind, Observation, Subject, Value};
use crate::error::Result;
use crate::nix::git::{Index, IndexVersion, WorkTree};
use crate::nix::path_text;
use crate::sys::files::open_regular;
use crate::sys::fingerprint::Fingerprint;
use crate::sys::hash_cache::HashCache;

/// The kernel's limit on the links in one path.
const MAX_LINKS: usize = 40;

/// Looks at the disk as Nix would. It remembers the hashes of unchanged files and Git's index.
///
/// Wherever a method takes `git`, that is the top of a work tree, and only what it tracks exists.
#[derive(Default)]
pub(crate) struct Inspector {
    /// Mounts and our own data. Each counts as an empty directory, and is never entered.
    masked: RwLock<Arc<[PathBuf]>>,
    hashes: Mutex<HashCache<blake3::Hash>>,
    indexes: Mutex<HashMap<PathBuf, (IndexVersion, Arc<Index>)>>,
}

impl Inspector {
    pub(crate) fn set_masked(&self, masked: Vec<PathBuf>) {
        *self.masked.write() = masked.into();
    }

    pub(crate) fn masked(&self) -> Arc<[PathBuf]> {
        Arc::clone(&self.masked.read())
    }

    /// Forgets the hashes of the files that were not inspected since the last call.
    pub(crate) fn evict_unused(&self) {
        self.hashes.lock().evict_unused();
    }

    /// What the work tree at `top` tracks now.
    pub(crate) fn index(&self, top: &Path) -> Result<Arc<Index>> {
        let work_tree = WorkTree::at(top);
        let version = work_tree.index_version();
        if let Some((known, index)) = self.indexes.lock().get(top)
            && *known == version
        {
            return Ok(Arc::clone(index));
        }
        let index = Arc::new(work_tree.read_index()?);
        let entry = (version, Arc::clone(&index));
        self.indexes.lock().insert(top.to_owned(), entry);
        Ok(index)
    }

    /// The index for `git`. If Git fails, nothing is tracked; Nix then fails too, and says why.
    pub(crate) fn tracked(&self, git: Option<&Path>) -> Option<Arc<Index>> {
        git.map(|top| self.index(top).unwrap_or_default())
    }

    pub(crate) fn observe(&self, subject: Subject, exclusions: &Exclusions) -> Observation {
        Observation {
            value: self.value(&subject, exclusions),
            subject,
            certain: true,
        }
    }

    pub(crate) fn holds(&self, observation: &Observation, exclusions: &Exclusions) -> bool {
        observation.agrees_with(&self.value(&observation.subject, exclusions), exclusions)
    }

    pub(crate) fn value(&self, subject: &Subject, exclusions: &Exclusions) -> Value {
        let path = &subject.path;
        let index = || self.tracked(subject.git.as_deref());
        let text = |answer: Result<String>| Value::Digest(answer.unwrap_or_default());
        match subject.aspect {
            Aspect::Kind => self.kind_and_target(path, index().as_deref()),
            Aspect::Content => self.content(path, index().as_deref()),
            Aspect::Listing => self.listing(path, index().as_deref()),
            Aspect::Tree => self.tree_digest(path, index().as_deref(), exclusions),
            Aspect::Head => text(WorkTree::at(path).head()),
            Aspect::Refs => text(WorkTree::at(path).refs_digest()),
            Aspect::Dirty => Value::Dirty(WorkTree::at(path).is_dirty().unwrap_or(true)),
            Aspect::Variable => variable(path),
        }
    }

    pub(crate) fn kind(&self, path: &Path, index: Option<&Index>) -> FileKind {
        let Some(index) = index else {
            return self.kind_on_disk(path);
        };
        if let Some(entry) = index.get(path) {
            return match self.kind_on_disk(path) {
                _ if entry.submodule.is_some() => FileKind::Other,
                FileKind::Absent if entry.is_unwatched => FileKind::Other,
                FileKind::Directory => FileKind::Other,
                kind => kind,
            };
        }
        if index.below(path).next().is_none() {
            return FileKind::Absent;
        }
        match self.kind_on_disk(path) {
            FileKind::Directory if self.witness(path, index).is_some() => FileKind::Directory,
            FileKind::Absent => FileKind::Absent,
            _ => FileKind::Other,
        }
    }

    /// A tracked file that makes `directory` exist. Git tracks no directories as such.
    pub(crate) fn witness(&self, directory: &Path, index: &Index) -> Option<PathBuf> {
        let mut files = index.below(directory).map(|(file, _)| file);
        files.find(|file| self.kind_on_disk(file) != FileKind::Absent)
    }

    /// The entries of a directory, sorted by name.
    pub(crate) fn entries(&self, path: &Path, index: Option<&Index>) -> Vec<(OsString, FileKind)> {
        let mut entries = Vec::new();
        if let Some(index) = index {
            for name in index.children(path) {
                entries.push((self.kind(&path.join(&name), Some(index)), name));
            }
        } else if !self.masked.read().iter().any(|top| path.starts_with(top)) {
            for entry in fs::read_dir(path).into_iter().flatten().flatten() {
                let kind = entry.file_type().map_or(FileKind::Absent, kind_of);
                entries.push((kind, entry.file_name()));
            }
        }
        entries.retain(|(kind, _)| *kind != FileKind::Absent);
        entries.sort_by(|a, b| a.1.cmp(&b.1));
        entries
            .into_iter()
            .map(|(kind, name)| (name, kind))
            .collect()
    }

    /// Everything below `root`, apart from directories that Git implies.
    pub(crate) fn all_below(
        &self,
        root: &Path,
        index: Option<&Index>,
        exclusions: &Exclusions,
    ) -> Vec<PathBuf> {
        let mut paths = Vec::new();
        if let Some(index) = index {
            paths.extend(index.below(root).map(|(path, _)| path));
        } else {
            let mut directories = vec![root.to_owned()];
            while let Some(directory) = directories.pop() {
                for (name, kind) in self.entries(&directory, None) {
                    let path = directory.join(name);
                    if kind == FileKind::Directory && !exclusions.covers_all_of(&path) {
                        directories.push(path.clone());
                    }
                    paths.push(path);
                }
            }
        }
        paths.retain(|path| !exclusions.covers(path));
        paths
    }

    /// A digest of the metadata below a [`Aspect::Tree`]. Unlike its value, this also changes when
    /// a file is changed and then changed back.
    pub(crate) fn tree_fingerprint(&self, tree: &Subject, exclusions: &Exclusions) -> blake3::Hash {
        let index = self.tracked(tree.git.as_deref());
        let mut hasher = blake3::Hasher::new();
        for path in self.all_below(&tree.path, index.as_deref(), exclusions) {
            if !self.masked.read().contains(&path)
                && let Ok(metadata) = path.symlink_metadata()
                && !metadata.is_dir()
            {
                hasher.update(&metadata.ino().to_le_bytes());
                hasher.update(&metadata.ctime().to_le_bytes());
                hasher.update(&metadata.ctime_nsec().to_le_bytes());
            }
        }
        hasher.finalize()
    }

    /// Resolves `path` as the kernel would, and returns the links that were followed and the end.
    /// It looks no further once `is_final` accepts a directory.
    pub(crate) fn resolve(
        &self,
        path: &Path,
        follows: bool,
        is_final: impl Fn(&Path) -> bool,
    ) -> (Vec<PathBuf>, PathBuf) {
        let reversed = |path: &Path| -> Vec<OsString> {
            let parts = path.components().filter(|part| *part != Component::CurDir);
            parts.rev().map(|part| part.as_os_str().into()).collect()
        };
        let (mut links, mut resolved) = (Vec::new(), PathBuf::new());
        let mut rest = reversed(path);
        let masked = self.masked();
        while let Some(part) = rest.pop() {
            if part == ".." {
                resolved.pop();
                continue;
            }
            resolved.push(part);
            let is_opaque = masked.iter().any(|top| resolved.starts_with(top));
            if (is_opaque || is_final(&resolved)) || (rest.is_empty() && !follows) {
                continue;
            }
            if links.len() < MAX_LINKS
                && let Ok(target) = fs::read_link(&resolved)
            {
                links.push(resolved.clone());
                resolved.pop();
                rest.extend(reversed(&target));
            }
        }
        (links, resolved)
    }

    fn kind_on_disk(&self, path: &Path) -> FileKind {
        match self.masked.read().iter().find(|top| path.starts_with(top)) {
            Some(top) if top == path => FileKind::Directory,
            Some(_) => FileKind::Absent,
            None => match path.symlink_metadata() {
                Ok(metadata) => kind_of(metadata.file_type()),
                Err(_) => FileKind::Absent,
            },
        }
    }

    fn kind_and_target(&self, path: &Path, index: Option<&Index>) -> Value {
        match self.kind(path, index) {
            FileKind::Link => fs::read_link(path).map_or(Value::Unknown, Value::Link),
            kind => Value::Kind(kind),
        }
    }

    fn content(&self, path: &Path, index: Option<&Index>) -> Value {
        let kind = self.kind_and_target(path, index);
        if kind != Value::Kind(FileKind::File) {
            return kind;
        }
        let digest = || -> std::io::Result<String> {
            let (file, metadata) = open_regular(path)?;
            let fingerprint = Fingerprint::of(&metadata);
            let known = self.hashes.lock().get(fingerprint);
            let hash = if let Some(hash) = known {
                hash
            } else {
                let started = SystemTime::now();
                let hash = blake3::Hasher::new().update_reader(file)?.finalize();
                self.hashes.lock().insert(fingerprint, started, hash);
                hash
            };
            let mode = if metadata.mode() & 0o100 == 0 {
                ""
            } else {
                "x"
            };
            Ok(format!("{}{mode}", &hash.to_hex()[..32]))
        };
        let mut digest = digest().unwrap_or_else(|_| "unreadable".to_owned());
        if index.is_some_and(|index| index.may_overlook(path)) {
            digest.push('u');
        }
        Value::Digest(digest)
    }

    fn listing(&self, path: &Path, index: Option<&Index>) -> Value {
        let kind = self.kind_and_target(path, index);
        if kind != Value::Kind(FileKind::Directory) {
            return kind;
        }
        let entries = self.entries(path, index).into_iter();
        let entries = entries.map(|(name, kind)| (path_text::encode(name), kind));
        Value::Entries(BTreeMap::from_iter(entries))
    }

    fn tree_digest(&self, root: &Path, index: Option<&Index>, exclusions: &Exclusions) -> Value {
        let mut hasher = blake3::Hasher::new();
        for path in self.all_below(root, index, exclusions) {
            let entry = index.and_then(|index| index.get(&path));
            let state = format!("\0{:?}{entry:?}\0", self.content(&path, None));
            hasher.update(path.as_os_str().as_encoded_bytes());
            hasher.update(state.as_bytes());
        }
        Value::Digest(hasher.finalize().to_hex()[..32].to_owned())
    }
}

fn kind_of(file_type: fs::FileType) -> FileKind {
    if file_type.is_file() {
        FileKind::File
    } else if file_type.is_dir() {
        FileKind::Directory
    } else if file_type.is_symlink() {
        FileKind::Link
    } else {
        FileKind::Other
    }
}

/// Only a digest is kept, since a variable may hold a secret.
fn variable(name: &Path) -> Value {
    let wanted = |key: &OsString| name.as_os_str().is_empty() || key == name.as_os_str();
    let variables: BTreeMap<_, _> = std::env::vars_os().filter(|(key, _)| wanted(key)).collect();
    let hash = blake3::hash(format!("{variables:?}").as_bytes());
    Value::Digest(hash.to_hex()[..32].to_owned())
}
