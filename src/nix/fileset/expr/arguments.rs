//! Checks the arguments of the file set functions. Each error names the argument and the remedy.

use std::path::Path;
use std::sync::Arc;

use super::fault::{Fault, Outcome};
use super::heap::Thunk;
use super::machine::Machine;
use super::value::{Set, Value, shown};
use crate::nix::fileset::FileSet;
use crate::nix::fileset::disk::Found;

/// What one path or filter adds to a set's memory, roughly.
const BYTES_PER_PART: usize = 128;

impl Machine {
    /// A file set, or a path as one.
    pub(super) fn set(&self, thunk: Thunk, argument: &str) -> Outcome<Set> {
        match self.force(thunk)? {
            Value::Set(set) => self.copy(&set),
            Value::Path(_) => Ok(Set::single(FileSet::whole(
                &self.existing(thunk, argument)?,
            ))),
            _ => Err(self.wrong(thunk, argument, "a file set or a path")),
        }
    }

    /// A source, or a path as one.
    pub(super) fn source(&self, thunk: Thunk, argument: &str) -> Outcome<(Found, Set)> {
        if let Value::Source(source) = self.force(thunk)? {
            return Ok((source.0.clone(), self.copy(&source.1)?));
        }
        let origin = self.existing(thunk, argument)?;
        let whole = Set::single(FileSet::whole(&origin));
        Ok((origin, whole))
    }

    pub(super) fn path(&self, thunk: Thunk, argument: &str) -> Outcome<Arc<Path>> {
        match self.force(thunk)? {
            Value::Path(path) => Ok(path),
            _ => Err(self.wrong(thunk, argument, "a path")),
        }
    }

    pub(super) fn existing(&self, thunk: Thunk, argument: &str) -> Outcome<Found> {
        let path = self.path(thunk, argument)?;
        let found = self.find(&path);
        let found =
            found.and_then(|found| Ok(found.ok_or_else(|| self.disk.missing(argument, &path))?));
        found.map_err(|fault| fault.at(self.heap.place(thunk)))
    }

    /// The attributes called `names` of a set that has no others.
    pub(super) fn options<const N: usize>(
        &self,
        thunk: Thunk,
        function: &str,
        names: [&str; N],
    ) -> Outcome<[Option<Thunk>; N]> {
        let Value::Attrs(attrs) = self.force(thunk)? else {
            let argument = format!("the first argument of `{function}`");
            return Err(self.wrong(thunk, &argument, "an attribute set"));
        };
        let is_known = |key: &[u8]| names.iter().any(|name| name.as_bytes() == key);
        match attrs.keys().find(|key| !is_known(key)) {
            None => Ok(names.map(|name| attrs.get(name.as_bytes()).copied())),
            Some(other) => Err(Fault::new(
                format!(
                    "`{function}` is called with the unexpected argument `{}`",
                    shown(other)
                ),
                format!("it takes {}", names.join(", ")),
            )),
        }
    }

    /// The error for an argument that is not what is `wanted`.
    pub(super) fn wrong(&self, thunk: Thunk, argument: &str, wanted: &str) -> Fault {
        let value = match self.force(thunk) {
            Ok(value) => value,
            Err(fault) => return fault,
        };
        let hint = match (&value, wanted.ends_with("a path")) {
            (Value::String(_), true) => {
                "paths in strings are not accepted: write ./name without quotes, or ./. + \"/name\""
            }
            (Value::Source(_), true) => "turn a source into a file set with `fromSource`",
            (Value::Set(_), true) => {
                "give a path, and combine the result with the set: \
                 `intersection set (fileFilter predicate ./.)`"
            }
            (Value::List(_), true) => "join a list of paths or file sets with `unions`",
            (_, true) if value.is_function() => {
                "give the function all its arguments; in a list, put each call in parentheses"
            }
            (_, true) => "write a path such as ./src, or ./. for this directory",
            _ => "docs/filesets.md shows the arguments of each function",
        };
        let message = format!(
            "{argument} is {}, but it should be {wanted}",
            value.describe()
        );
        Fault::new(message, hint).at(self.heap.place(thunk))
    }

    /// Each use of a set is paid for, or using one twice at every step would have no bound.
    fn copy(&self, set: &Set) -> Outcome<Set> {
        self.heap
            .reserve(set.parts.saturating_mul(BYTES_PER_PART))?;
        Ok(set.clone())
    }
}
