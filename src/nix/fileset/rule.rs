//! Which files below a directory are in a set. A rule never reads the disk: a walk asks it about
//! each entry, and gets for a subdirectory the simpler rule that is left of it there.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::mem;
use std::path::Path;
use std::sync::Arc;

use super::{File, FileType};
use crate::error::Result;

/// Up to this many names are looked up one by one, where the directory could be huge.
const FEW_NAMES: usize = 32;

pub(super) type Test = Arc<dyn Fn(&File<'_>) -> Result<bool> + Send + Sync>;

#[derive(Clone, Default)]
pub(super) enum Rule {
    #[default]
    Nothing,
    All,
    Named(Arc<Named>),
    /// Asks about every file.
    Files(Test),
    /// Asks about directories too, and does not enter those that fail.
    Entries(Test),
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
        match others.len() {
            0 | 1 => others.pop().unwrap_or(Self::Nothing),
            _ => Self::Union(others),
        }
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
            (rule, Self::Difference(all, spared)) if matches!(*all, Self::All) => {
                rule.intersection(*spared)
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
        let any_gives = |parts: &[Self], answer: bool| {
            let mut answers = parts.iter().map(|part| part.holds(file));
            let decisive = answers.find(|given| *given != Ok(!answer));
            decisive.unwrap_or(Ok(!answer))
        };
        match self {
            Self::Nothing => Ok(false),
            Self::All => Ok(true),
            Self::Named(named) => Ok(named.files.contains(file.name)),
            Self::Files(test) | Self::Entries(test) => test(file),
            Self::Union(parts) => any_gives(parts, true),
            Self::Intersection(parts) => any_gives(parts, false),
            Self::Difference(kept, dropped) => Ok(kept.holds(file)? && !dropped.holds(file)?),
        }
    }

    /// The rule for a subdirectory of the rule's own directory.
    pub(super) fn enter(&self, directory: &File<'_>) -> Result<Self> {
        Ok(match self {
            Self::Entries(test) if !test(directory)? => Self::Nothing,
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
        let way_up: Vec<_> = directory.ancestors().collect();
        let mut way_down = way_up.into_iter().rev().skip(1);
        way_down.try_fold(self.clone(), |rule, step| {
            rule.enter(&File::new(step, FileType::Directory))
        })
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
