//! Checks the arguments of the file set functions. Each error names the argument and the remedy.

use std::path::Path;
use std::sync::Arc;

use super::error::{EvalError, EvalResult};
use super::evaluator::Evaluator;
use super::heap::Thunk;
use super::value::{Set, Value, shown};
use crate::nix::fileset::FileSet;
use crate::nix::fileset::disk::Found;

/// What one path or filter adds to a set's memory, roughly.
const BYTES_PER_PART: usize = 128;

/// A file set, or a path as one.
pub(super) fn file_set(eval: &Evaluator, thunk: Thunk, argument: &str) -> EvalResult<Set> {
    match eval.force(thunk)? {
        Value::Set(set) => copy_set(eval, &set),
        Value::Path(_) => Ok(Set::single(FileSet::whole(&existing_path(
            eval, thunk, argument,
        )?))),
        _ => Err(wrong_type(eval, thunk, argument, "a file set or a path")),
    }
}

/// A source, or a path as one.
pub(super) fn source_or_path(
    eval: &Evaluator,
    thunk: Thunk,
    argument: &str,
) -> EvalResult<(Found, Set)> {
    if let Value::Source(source) = eval.force(thunk)? {
        return Ok((source.0.clone(), copy_set(eval, &source.1)?));
    }
    let origin = existing_path(eval, thunk, argument)?;
    let whole = Set::single(FileSet::whole(&origin));
    Ok((origin, whole))
}

pub(super) fn path_value(eval: &Evaluator, thunk: Thunk, argument: &str) -> EvalResult<Arc<Path>> {
    match eval.force(thunk)? {
        Value::Path(path) => Ok(path),
        _ => Err(wrong_type(eval, thunk, argument, "a path")),
    }
}

pub(super) fn existing_path(eval: &Evaluator, thunk: Thunk, argument: &str) -> EvalResult<Found> {
    let path = path_value(eval, thunk, argument)?;
    let found = eval.find(&path);
    let found =
        found.and_then(|found| Ok(found.ok_or_else(|| eval.disk.missing(argument, &path))?));
    found.map_err(|error| error.at(eval.heap.position(thunk)))
}

/// The attributes called `names` of a set that has no others.
pub(super) fn options<const N: usize>(
    eval: &Evaluator,
    thunk: Thunk,
    function: &str,
    names: [&str; N],
) -> EvalResult<[Option<Thunk>; N]> {
    let Value::Attrs(attrs) = eval.force(thunk)? else {
        let argument = format!("the first argument of `{function}`");
        return Err(wrong_type(eval, thunk, &argument, "an attribute set"));
    };
    let is_known = |key: &[u8]| names.iter().any(|name| name.as_bytes() == key);
    match attrs.keys().find(|key| !is_known(key)) {
        None => Ok(names.map(|name| attrs.get(name.as_bytes()).copied())),
        Some(other) => Err(EvalError::new(
            format!(
                "`{function}` is called with the unexpected argument `{}`",
                shown(other)
            ),
            format!("it takes {}", names.join(", ")),
        )),
    }
}

/// The error for an argument that is not what is `wanted`.
pub(super) fn wrong_type(
    eval: &Evaluator,
    thunk: Thunk,
    argument: &str,
    wanted: &str,
) -> EvalError {
    let value = match eval.force(thunk) {
        Ok(value) => value,
        Err(error) => return error,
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
    EvalError::new(message, hint).at(eval.heap.position(thunk))
}

/// Each use of a set counts against the memory limit. Otherwise an expression that uses one twice
/// at every step could grow without bound.
fn copy_set(eval: &Evaluator, set: &Set) -> EvalResult<Set> {
    eval.heap
        .reserve(set.parts.saturating_mul(BYTES_PER_PART))?;
    Ok(set.clone())
}
