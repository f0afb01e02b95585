//! The lazy form of a set: a rule says which files below a directory belong to it.
//!
//! A rule never reads the disk. A walk asks it about each entry, and for a subdirectory gets the
//! simpler rule that is left of it there. A walk does not enter where that is [`Rule::Nothing`].

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::mem;
use std::path::Path;
use std::sync::Arc;

use super::{File, FileType};
use crate::error::Result;

/// Up to this many names are looked up one by one, where the directory could be huge.
const FEW_NAMES: usize = 32;

pub(super) type Predicate = Arc<dyn Fn(&File<'_>) -> Result<bool> + Send + Sync>;

#[derive(Clone, Default)]
pub(super) enum Rule {
    #[default]
    Nothing,
    All,
    /// Only entries with these names.
    Named(Arc<Named>),
    /// Asks about every file.
    Files(Predicate),
    /// Asks about directories too, and does not enter those that fail.
    Entries(Predicate),
    Union(Vec<Rule>),
    Intersection(Vec<Rule>),
    Difference(Box<Rule>, Box<Rule>),
}

#[derive(Clone, Default)]
pub(super) struct Named {
    files: BTreeSet<OsString>,
    directories: BTreeMap<OsString, Rule>,
}

impl Rule {
    /// The one file at `path`, which is taken as relative to the rule's directory.
    pub(super) fn file(path: &Path) -> Self {
        let named = Named {
            files: path.file_name().map(OsStr::to_owned).into_iter().collect(),
            ..Named::default()
        };
        Self::Named(Arc::new(named)).below(path.parent().unwrap_or(path))
    }

    /// Moves the rule down to `directory`.
    pub(super) fn below(self, directory: &Path) -> Self {
        let names = directory.iter().rev().filter(|name| *name != "/");
        names.fold(self, |rule, name| {
            Self::Named(Arc::new(Named {
                directories: BTreeMap::from([(name.to_owned(), rule)]),
                ..Named::default()
            }))
        })
    }

    /// Merges all the names into one table, so that a long list of paths costs one lookup.
    pub(super) fn union(rules: impl IntoIterator<Item = Self>) -> Self {
        let mut names: Option<Arc<Named>> = None;
        let mut others = Vec::new();
        for rule in rules {
            let parts = match rule {
                Self::Union(parts) => parts,
                other => vec![other],
            };
            for part in parts {
                match (part, &mut names) {
                    (Self::Nothing, _) => {}
                    (Self::All, _) => return Self::All,
                    (Self::Named(more), Some(names)) => Named::merge(names, more),
                    (Self::Named(first), None) => names = Some(first),
                    (other, _) => others.push(other),
                }
            }
        }
        others.splice(..0, names.map(Self::Named));
        if others.len() > 1 {
            return Self::Union(others);
        }
        others.pop().unwrap_or(Self::Nothing)
    }

    pub(super) fn intersection(self, other: Self) -> Self {
        match (self, other) {
            (Self::Nothing, _) | (_, Self::Nothing) => Self::Nothing,
            (Self::All, rule) | (rule, Self::All) => rule,
            (Self::Intersection(mut parts), rule) => {
                parts.push(rule);
                Self::Intersection(parts)
            }
            (rule, Self::Intersection(mut parts)) => {
                parts.insert(0, rule);
                Self::Intersection(parts)
            }
            (a, b) => Self::Intersection(vec![a, b]),
        }
    }

    pub(super) fn difference(self, other: Self) -> Self {
        match (self, other) {
            (Self::Nothing, _) | (_, Self::All) => Self::Nothing,
            (rule, Self::Nothing) => rule,
            (rule, Self::Difference(all, except)) if matches!(*all, Self::All) => {
                rule.intersection(*except)
            }
            (Self::Difference(kept, dropped), rule) => {
                kept.difference(Self::union([*dropped, rule]))
            }
            (a, b) => Self::Difference(Box::new(a), Box::new(b)),
        }
    }

    pub(super) fn is_nothing(&self) -> bool {
        matches!(self, Self::Nothing)
    }

    /// Whether a file in the rule's own directory is in the set.
    pub(super) fn holds(&self, file: &File<'_>) -> Result<bool> {
        // The first part that gives `decisive` settles it, and later ones are not evaluated.
        let any_gives = |parts: &[Self], decisive: bool| {
            for part in parts {
                if part.holds(file)? == decisive {
                    return Ok(decisive);
                }
            }
            Ok(!decisive)
        };
        match self {
            Self::Nothing => Ok(false),
            Self::All => Ok(true),
            Self::Named(named) => Ok(named.files.contains(file.name)),
            Self::Files(predicate) | Self::Entries(predicate) => predicate(file),
            Self::Union(parts) => any_gives(parts, true),
            Self::Intersection(parts) => any_gives(parts, false),
            Self::Difference(kept, dropped) => Ok(kept.holds(file)? && !dropped.holds(file)?),
        }
    }

    /// The rule for a subdirectory of the rule's own directory.
    pub(super) fn enter(&self, directory: &File<'_>) -> Result<Self> {
        Ok(match self {
            Self::Entries(predicate) if !predicate(directory)? => Self::Nothing,
            Self::Nothing | Self::All | Self::Files(_) | Self::Entries(_) => self.clone(),
            Self::Named(named) => {
                let rule = named.directories.get(directory.name);
                rule.cloned().unwrap_or(Self::Nothing)
            }
            Self::Union(parts) => {
                let mut entered = Vec::with_capacity(parts.len());
                for part in parts {
                    match part.enter(directory)? {
                        Self::All => return Ok(Self::All),
                        rule => entered.push(rule),
                    }
                }
                Self::union(entered)
            }
            Self::Intersection(parts) => {
                let mut entered = Self::All;
                for part in parts {
                    entered = entered.intersection(part.enter(directory)?);
                    if entered.is_nothing() {
                        break;
                    }
                }
                entered
            }
            Self::Difference(kept, dropped) => match kept.enter(directory)? {
                Self::Nothing => Self::Nothing,
                kept => kept.difference(dropped.enter(directory)?),
            },
        })
    }

    /// The rule for `directory`, given that this is the rule for `/`.
    pub(super) fn at(&self, directory: &Path) -> Result<Self> {
        let ancestors: Vec<_> = directory.ancestors().collect();
        let mut rule = self.clone();
        for step in ancestors.into_iter().rev().skip(1) {
            rule = rule.enter(&File::new(step, FileType::Directory))?;
        }
        Ok(rule)
    }

    /// Whether the rule includes `directory` or something in it by name, and not merely as part of
    /// a directory above it. `directory` is relative to the rule's own.
    pub(super) fn includes_by_name(&self, directory: &Path) -> bool {
        let mut names = directory.iter();
        let Some(first) = names.next() else {
            return true;
        };
        match self {
            Self::Nothing | Self::All | Self::Files(_) | Self::Entries(_) => false,
            Self::Named(named) => {
                let below = named.directories.get(first);
                below.is_some_and(|rule| rule.includes_by_name(names.as_path()))
            }
            Self::Union(parts) | Self::Intersection(parts) => {
                parts.iter().any(|part| part.includes_by_name(directory))
            }
            Self::Difference(kept, _) => kept.includes_by_name(directory),
        }
    }

    /// The only entries that can matter, if they are known and few.
    pub(super) fn few_names(&self) -> Option<BTreeSet<&OsStr>> {
        match self {
            Self::Nothing => Some(BTreeSet::new()),
            Self::All | Self::Files(_) | Self::Entries(_) => None,
            Self::Named(named) => {
                let few = named.files.len() + named.directories.len() <= FEW_NAMES;
                let names = named.files.iter().chain(named.directories.keys());
                few.then(|| names.map(OsString::as_os_str).collect())
            }
            Self::Union(parts) => parts.iter().try_fold(BTreeSet::new(), |mut names, part| {
                names.extend(part.few_names()?);
                Some(names)
            }),
            Self::Intersection(parts) => parts.iter().find_map(Self::few_names),
            Self::Difference(kept, _) => kept.few_names(),
        }
    }
}

impl Named {
    fn merge(into: &mut Arc<Self>, more: Arc<Self>) {
        if Arc::ptr_eq(into, &more) {
            return;
        }
        let (into, more) = (Arc::make_mut(into), Arc::unwrap_or_clone(more));
        into.files.extend(more.files);
        for (name, rule) in more.directories {
            let merged = into.directories.entry(name).or_default();
            *merged = Rule::union([mem::take(merged), rule]);
        }
    }
}
