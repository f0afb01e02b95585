//! `lib.fileset`, and the part of `lib.sources` that `fromSource` reads.

use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, LazyLock};

use super::arguments;
use super::builtins::test_strings;
use super::error::{EvalError, EvalResult};
use super::evaluator::Evaluator;
use super::heap::Thunk;
use super::library::Builtin;
use super::library::Library::{self, Fileset, Lib, Sources};
use super::value::{Set, Text, Value};
use crate::nix::fileset::rule::Predicate;
use crate::nix::fileset::{File, FileSet, Submodules, file, source};

const ON_SOURCES: &[Library] = &[Lib, Sources];

pub(super) static ALL: &[Builtin] = &[
    Builtin::new("union", &[Fileset], 2, |eval, args| {
        combine(eval, "union", args, FileSet::union)
    }),
    Builtin::new("intersection", &[Fileset], 2, |eval, args| {
        combine(eval, "intersection", args, FileSet::intersection)
    }),
    Builtin::new("difference", &[Fileset], 2, |eval, args| {
        combine(eval, "difference", args, FileSet::difference)
    }),
    Builtin::new("unions", &[Fileset], 1, unions),
    Builtin::new("fileFilter", &[Fileset], 2, file_filter),
    Builtin::new("maybeMissing", &[Fileset], 1, |eval, args| {
        let found = eval.find(&arguments::path_value(
            eval,
            args[0],
            "the argument of `maybeMissing`",
        )?)?;
        Ok(Set::single(found.as_ref().map(FileSet::whole).unwrap_or_default()).into())
    }),
    Builtin::new("gitTracked", &[Fileset], 1, |eval, args| {
        git_tracked(
            eval,
            args[0],
            "the argument of `gitTracked`",
            Submodules::Skip,
        )
    }),
    Builtin::new("gitTrackedWith", &[Fileset], 2, git_tracked_with),
    Builtin::new("fromSource", &[Fileset], 1, |eval, args| {
        Ok(
            arguments::source_or_path(eval, args[0], "the argument of `fromSource`")?
                .1
                .into(),
        )
    }),
    Builtin::new("toSource", &[Fileset], 1, to_source),
    Builtin::new("toList", &[Fileset], 1, to_list),
    Builtin::new("trace", &[Fileset], 1, |eval, args| {
        trace(eval, args[0], "the first argument of `trace`").map(|_| IDENTITY.value(&[]))
    }),
    Builtin::new("traceVal", &[Fileset], 1, |eval, args| {
        trace(eval, args[0], "the argument of `traceVal`").map(Value::from)
    }),
    Builtin::new("isFileset", &[Fileset], 1, |eval, args| {
        match eval.force(args[0])? {
            Value::Path(path) => Ok(Value::Bool(eval.find(&path)?.is_some())),
            other => Ok(Value::Bool(matches!(other, Value::Set(_)))),
        }
    }),
    Builtin::new("cleanSource", ON_SOURCES, 1, |eval, args| {
        let keeps = Arc::new(|file: &File<'_>| Ok(file.is_clean()));
        filter_source(eval, args[0], "the argument of `cleanSource`", keeps)
    }),
    Builtin::new("cleanSourceWith", ON_SOURCES, 1, clean_source_with),
];

static IDENTITY: Builtin = Builtin::new("", &[], 1, |eval, args| eval.force(args[0]));
static HAS_EXT: Builtin = Builtin::new("", &[], 2, |eval, args| {
    test_strings(eval, args, |ext, name| file::has_ext(name, ext))
});

/// The last one makes a predicate leave room for attributes that Nixpkgs may add.
static FILE_ATTRIBUTES: LazyLock<[Text; 4]> = LazyLock::new(|| {
    ["name", "type", "hasExt", "whatever is added later"].map(|name| name.as_bytes().into())
});

pub(super) fn empty() -> Value {
    Set::single(FileSet::empty()).into()
}

fn unions(eval: &Evaluator, args: &[Thunk]) -> EvalResult<Value> {
    let Value::List(items) = eval.force(args[0])? else {
        return Err(arguments::wrong_type(
            eval,
            args[0],
            "the argument of `unions`",
            "a list",
        ));
    };
    let set = |(index, item): (usize, &Thunk)| {
        arguments::file_set(eval, *item, &format!("element {index} of `unions`"))
    };
    let sets = items
        .iter()
        .enumerate()
        .map(set)
        .collect::<EvalResult<Vec<_>>>()?;
    let parts = sets.iter().map(|set| set.parts).sum::<usize>().max(1);
    let files = FileSet::unions(sets.into_iter().map(|set| set.files));
    Ok(Set { files, parts }.into())
}

fn file_filter(eval: &Evaluator, args: &[Thunk]) -> EvalResult<Value> {
    let predicate = args[0];
    if !eval.force(predicate)?.is_function() {
        return Err(arguments::wrong_type(
            eval,
            predicate,
            "the first argument of `fileFilter`",
            "a function",
        ));
    }
    let found = arguments::existing_path(eval, args[1], "the second argument of `fileFilter`")?;
    let keeps = eval.filter(predicate, move |eval, file| {
        let name = eval.heap.done(Value::string(file.name.as_bytes()));
        let others = [
            Value::string(file.kind.nix_name()),
            HAS_EXT.value(&[name]),
            Value::Null,
        ];
        let values = [name]
            .into_iter()
            .chain(others.map(|value| eval.heap.done(value)));
        let attrs = FILE_ATTRIBUTES.iter().cloned().zip(values).collect();
        eval.call(predicate, &[eval.heap.done(Value::Attrs(Arc::new(attrs)))])
    });
    Ok(Set::single(FileSet::files_where(&found, keeps)).into())
}

fn git_tracked_with(eval: &Evaluator, args: &[Thunk]) -> EvalResult<Value> {
    let [recurse] = arguments::options(eval, args[0], "gitTrackedWith", ["recurseSubmodules"])?;
    let submodules = match recurse.map(|thunk| (thunk, eval.force(thunk))) {
        None | Some((_, Ok(Value::Bool(false)))) => Submodules::Skip,
        Some((_, Ok(Value::Bool(true)))) => Submodules::Recurse,
        Some((thunk, _)) => {
            return Err(arguments::wrong_type(
                eval,
                thunk,
                "`recurseSubmodules`",
                "a Boolean",
            ));
        }
    };
    git_tracked(
        eval,
        args[1],
        "the second argument of `gitTrackedWith`",
        submodules,
    )
}

fn to_source(eval: &Evaluator, args: &[Thunk]) -> EvalResult<Value> {
    let [Some(root), Some(set)] =
        arguments::options(eval, args[0], "toSource", ["root", "fileset"])?
    else {
        return Err(EvalError::new(
            "`toSource` needs `root` and `fileset`",
            "give both",
        ));
    };
    let root = arguments::path_value(eval, root, "the `root` of `toSource`")?;
    let set = arguments::file_set(eval, set, "the `fileset` of `toSource`")?;
    let root = source::check_root(set.files.base(), &root, eval.find(&root)?)?;
    let files = FileSet::new(&root.path, Default::default()).union(set.files);
    Ok(Value::Source(Arc::new((root, Set { files, ..set }))))
}

fn to_list(eval: &Evaluator, args: &[Thunk]) -> EvalResult<Value> {
    let set = arguments::file_set(eval, args[0], "the argument of `toList`")?;
    let files = eval
        .heap
        .expensive(|| set.files.list(&eval.disk).map_err(EvalError::located))?;
    eval.heap
        .reserve(files.iter().map(|file| file.as_os_str().len()).sum())?;
    let files = files
        .into_iter()
        .map(|file| eval.heap.done(Value::Path(file.into())));
    Ok(Value::List(files.collect()))
}

fn clean_source_with(eval: &Evaluator, args: &[Thunk]) -> EvalResult<Value> {
    let [Some(src), filter, _] =
        arguments::options(eval, args[0], "cleanSourceWith", ["src", "filter", "name"])?
    else {
        return Err(EvalError::new(
            "`cleanSourceWith` needs `src`",
            "add `src = ./.;`",
        ));
    };
    let keeps: Predicate = match filter {
        None => Arc::new(|_| Ok(true)),
        Some(filter) => eval.filter(filter, move |eval, file| {
            let arguments = [
                file.path.as_os_str().as_bytes(),
                file.kind.nix_name().as_bytes(),
            ];
            eval.call(
                filter,
                &arguments.map(|text| eval.heap.done(Value::string(text))),
            )
        }),
    };
    filter_source(eval, src, "the `src` of `cleanSourceWith`", keeps)
}

fn combine(
    eval: &Evaluator,
    name: &str,
    args: &[Thunk],
    op: fn(FileSet, FileSet) -> FileSet,
) -> EvalResult<Value> {
    let first = arguments::file_set(eval, args[0], &format!("the first argument of `{name}`"))?;
    let second = arguments::file_set(eval, args[1], &format!("the second argument of `{name}`"))?;
    let files = op(first.files, second.files);
    let parts = first.parts + second.parts;
    Ok(Set { files, parts }.into())
}

fn git_tracked(
    eval: &Evaluator,
    path: Thunk,
    argument: &str,
    submodules: Submodules,
) -> EvalResult<Value> {
    let top = arguments::existing_path(eval, path, argument)?;
    let consulted = &mut eval.consulted.borrow_mut();
    let files = eval
        .heap
        .expensive(|| Ok(FileSet::tracked(&top, submodules, consulted)?))?;
    Ok(Set::single(files).into())
}

fn trace(eval: &Evaluator, set: Thunk, argument: &str) -> EvalResult<Set> {
    let set = arguments::file_set(eval, set, argument)?;
    eval.heap
        .expensive(|| set.files.print(&eval.disk).map_err(EvalError::located))?;
    Ok(set)
}

fn filter_source(
    eval: &Evaluator,
    source: Thunk,
    argument: &str,
    keeps: Predicate,
) -> EvalResult<Value> {
    let (origin, inner) = arguments::source_or_path(eval, source, argument)?;
    let files = FileSet::entries_where(&origin, keeps).intersection(inner.files);
    let parts = inner.parts + 1;
    Ok(Value::Source(Arc::new((origin, Set { files, parts }))))
}
