//! The links of one tree, and how far they reach.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Component, Path, PathBuf};

use crate::error::{Context, Error, Result};
use crate::sys::walk::Walk;

/// How many links the kernel follows for one path.
pub(crate) const MAX_FOLLOWED: usize = 40;

/// Following all the links of a tree may take this many steps, and [`STEPS_PER_LINK`] more for each.
const BASE_STEPS: usize = 1_000_000;
const STEPS_PER_LINK: usize = 256;

/// The level of a link to `target`, or `None` if that is absolute.
pub fn level(target: impl AsRef<Path>) -> Option<u32> {
    let (mut up, mut down) = (0, 0_u32);
    for part in target.as_ref().components() {
        match part {
            Component::RootDir | Component::Prefix(_) => return None,
            Component::CurDir => {}
            Component::ParentDir if down == 0 => up += 1,
            Component::ParentDir => down -= 1,
            Component::Normal(_) => down += 1,
        }
    }
    Some(up)
}

/// Every symbolic link of one tree: its path from the tree's root, and its target.
///
/// A link at the empty path stands for a tree that is itself just a link.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Links(BTreeMap<PathBuf, PathBuf>);

impl<P: Into<PathBuf>, T: Into<PathBuf>> FromIterator<(P, T)> for Links {
    fn from_iter<I: IntoIterator<Item = (P, T)>>(links: I) -> Self {
        let owned = |(path, target): (P, T)| (path.into(), target.into());
        Self(links.into_iter().map(owned).collect())
    }
}

impl Links {
    /// The links of the directory, file or link at `root`. None is followed.
    pub fn scan(root: impl AsRef<Path>) -> Result<Self, Error> {
        let root = root.as_ref();
        let cannot_read = |path: &Path| format!("cannot read {}", path.display());
        let read_link = |path: &Path| fs::read_link(path).context(|| cannot_read(path));
        let metadata = fs::symlink_metadata(root).context(|| cannot_read(root))?;
        let mut links = BTreeMap::new();
        if metadata.is_symlink() {
            links.insert(PathBuf::new(), read_link(root)?);
        } else if metadata.is_dir() {
            for entry in Walk::new(root) {
                let entry = entry?;
                if entry.file_type.is_symlink() {
                    links.insert(entry.relative().to_owned(), read_link(&entry.path)?);
                }
            }
        }
        Ok(Self(links))
    }

    /// Each link's path and target, sorted by path.
    pub fn iter(&self) -> impl Iterator<Item = (&Path, &Path)> {
        self.0.iter().map(|(path, target)| (&**path, &**target))
    }

    /// The tree's level, or `None` if it holds an absolute link.
    pub fn level(&self) -> Option<u32> {
        self.iter().try_fold(0, |highest, (path, target)| {
            Some(highest.max(level_in_tree(path, target)?))
        })
    }

    /// Fails, naming the link, if the tree's level is above `declared`, or if a link gets further
    /// than `declared` allows by passing through another.
    pub fn check(&self, declared: u32) -> Result<(), Error> {
        let refuse = |path: &Path, target: &Path, cause: String| {
            let name = if path == Path::new("") {
                Path::new(".")
            } else {
                path
            };
            Err(Error::failure(format!(
                "the symbolic link {} -> {} {cause}",
                name.display(),
                target.display()
            )))
        };
        let needs = |n| format!("needs symlink level {n}, and the declared level is {declared}");
        for (path, target) in self.iter() {
            match level_in_tree(path, target) {
                None => return refuse(path, target, "is absolute, so it has no level".into()),
                Some(level) if level > declared => return refuse(path, target, needs(level)),
                Some(_) => {}
            }
        }
        let limit = BASE_STEPS + STEPS_PER_LINK * self.0.len();
        let mut steps = 0;
        for (path, target) in self.iter() {
            let level = self.levels_above_root(path, &mut steps).saturating_sub(1);
            if steps > limit {
                let cause = format!("takes the links past the limit of {limit} names to follow");
                return refuse(path, target, cause);
            }
            if level > declared {
                let cause = format!("passes through another link, so it {}", needs(level));
                return refuse(path, target, cause);
            }
        }
        Ok(())
    }

    /// The links that lead out of the tree, by themselves or through other links.
    pub fn leaving(&self) -> impl Iterator<Item = (&Path, &Path)> {
        self.iter()
            .filter(|(path, _)| self.levels_above_root(path, &mut 0) > 0)
    }

    /// How many directories above the root the kernel gets while it follows the link at `path`.
    /// What is not a link of this tree counts as a directory, since it may yet become one.
    pub(super) fn levels_above_root(&self, path: &Path, steps: &mut usize) -> u32 {
        let mut inside = path.to_owned();
        let mut rest = Vec::new();
        // Once the root is left, `down` counts the names entered out there.
        let (mut up, mut down, mut followed) = (0, 0, 0);
        loop {
            if let Some(target) = self.0.get(&inside).filter(|_| up == 0) {
                followed += 1;
                if followed > MAX_FOLLOWED {
                    return up;
                }
                rest.extend(target.components().rev());
                rest.push(Component::ParentDir);
            }
            *steps += 1;
            match rest.pop() {
                None => return up,
                Some(Component::RootDir | Component::Prefix(_)) => return u32::MAX,
                Some(Component::CurDir) => {}
                Some(Component::Normal(name)) if up == 0 => inside.push(name),
                Some(Component::Normal(_)) => down += 1,
                Some(Component::ParentDir) if down > 0 => down -= 1,
                Some(Component::ParentDir) => up += u32::from(!inside.pop()),
            }
        }
    }
}

/// What the link at `path` makes the tree's level: each directory around it takes one away.
fn level_in_tree(path: &Path, target: &Path) -> Option<u32> {
    Some(level(target)?.saturating_sub(path.iter().count() as u32))
}
