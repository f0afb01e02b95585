//! `lib.fileset`, and the part of `lib.sources` that `fromSource` reads.

use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, LazyLock};

use super::builtins::texts;
use super::fault::{Fault, Outcome};
use super::heap::Thunk;
use super::library::Builtin;
use super::library::Library::{self, Fileset, Lib, Sources};
use super::machine::Machine;
use super::value::{Set, Text, Value};
use crate::nix::fileset::rule::Predicate;
use crate::nix::fileset::{File, FileSet, Submodules, file, source};

const ON_SOURCES: &[Library] = &[Lib, Sources];

pub(super) static ALL: &[Builtin] = &[
    Builtin::new("union", &[Fileset], 2, |m, a| {
        m.pair("union", a, FileSet::union)
    }),
    Builtin::new("intersection", &[Fileset], 2, |m, a| {
        m.pair("intersection", a, FileSet::intersection)
    }),
    Builtin::new("difference", &[Fileset], 2, |m, a| {
        m.pair("difference", a, FileSet::difference)
    }),
    Builtin::new("unions", &[Fileset], 1, unions),
    Builtin::new("fileFilter", &[Fileset], 2, file_filter),
    Builtin::new("maybeMissing", &[Fileset], 1, |m, a| {
        let found = m.find(&m.path(a[0], "the argument of `maybeMissing`")?)?;
        Ok(Set::single(found.as_ref().map(FileSet::whole).unwrap_or_default()).into())
    }),
    Builtin::new("gitTracked", &[Fileset], 1, |m, a| {
        m.tracked(a[0], "the argument of `gitTracked`", Submodules::Skip)
    }),
    Builtin::new("gitTrackedWith", &[Fileset], 2, git_tracked_with),
    Builtin::new("fromSource", &[Fileset], 1, |m, a| {
        Ok(m.source(a[0], "the argument of `fromSource`")?.1.into())
    }),
    Builtin::new("toSource", &[Fileset], 1, to_source),
    Builtin::new("toList", &[Fileset], 1, to_list),
    Builtin::new("trace", &[Fileset], 1, |m, a| {
        m.trace(a[0], "the first argument of `trace`")
            .map(|_| IDENTITY.value(&[]))
    }),
    Builtin::new("traceVal", &[Fileset], 1, |m, a| {
        m.trace(a[0], "the argument of `traceVal`").map(Value::from)
    }),
    Builtin::new("isFileset", &[Fileset], 1, |m, a| match m.force(a[0])? {
        Value::Path(path) => Ok(Value::Bool(m.find(&path)?.is_some())),
        other => Ok(Value::Bool(matches!(other, Value::Set(_)))),
    }),
    Builtin::new("cleanSource", ON_SOURCES, 1, |m, a| {
        let test = Arc::new(|file: &File<'_>| Ok(file.is_clean()));
        m.filtered(a[0], "the argument of `cleanSource`", test)
    }),
    Builtin::new("cleanSourceWith", ON_SOURCES, 1, clean_source_with),
];

static IDENTITY: Builtin = Builtin::new("", &[], 1, |m, a| m.force(a[0]));
static HAS_EXT: Builtin = Builtin::new("", &[], 2, |m, a| {
    texts(m, a, |ext, name| file::has_ext(name, ext))
});

/// The last one makes a predicate leave room for attributes that Nixpkgs may add.
static FILE_ATTRIBUTES: LazyLock<[Text; 4]> = LazyLock::new(|| {
    ["name", "type", "hasExt", "whatever is added later"].map(|name| name.as_bytes().into())
});

pub(super) fn empty() -> Value {
    Set::single(FileSet::empty()).into()
}

fn unions(m: &Machine, a: &[Thunk]) -> Outcome<Value> {
    let Value::List(items) = m.force(a[0])? else {
        return Err(m.wrong(a[0], "the argument of `unions`", "a list"));
    };
    let set =
        |(index, item): (usize, &Thunk)| m.set(*item, &format!("element {index} of `unions`"));
    let sets = items
        .iter()
        .enumerate()
        .map(set)
        .collect::<Outcome<Vec<_>>>()?;
    let parts = sets.iter().map(|set| set.parts).sum::<usize>().max(1);
    let files = FileSet::unions(sets.into_iter().map(|set| set.files));
    Ok(Set { files, parts }.into())
}

fn file_filter(m: &Machine, a: &[Thunk]) -> Outcome<Value> {
    let predicate = a[0];
    if !m.force(predicate)?.is_function() {
        return Err(m.wrong(
            predicate,
            "the first argument of `fileFilter`",
            "a function",
        ));
    }
    let found = m.existing(a[1], "the second argument of `fileFilter`")?;
    let test = m.filter(predicate, move |m, file| {
        let name = m.heap.done(Value::string(file.name.as_bytes()));
        let others = [
            Value::string(file.kind.nix_name()),
            HAS_EXT.value(&[name]),
            Value::Null,
        ];
        let values = [name]
            .into_iter()
            .chain(others.map(|value| m.heap.done(value)));
        let attrs = FILE_ATTRIBUTES.iter().cloned().zip(values).collect();
        m.call(predicate, &[m.heap.done(Value::Attrs(Arc::new(attrs)))])
    });
    Ok(Set::single(FileSet::files_where(&found, test)).into())
}

fn git_tracked_with(m: &Machine, a: &[Thunk]) -> Outcome<Value> {
    let [recurse] = m.options(a[0], "gitTrackedWith", ["recurseSubmodules"])?;
    let submodules = match recurse.map(|thunk| (thunk, m.force(thunk))) {
        None | Some((_, Ok(Value::Bool(false)))) => Submodules::Skip,
        Some((_, Ok(Value::Bool(true)))) => Submodules::Recurse,
        Some((thunk, _)) => return Err(m.wrong(thunk, "`recurseSubmodules`", "a Boolean")),
    };
    m.tracked(a[1], "the second argument of `gitTrackedWith`", submodules)
}

fn to_source(m: &Machine, a: &[Thunk]) -> Outcome<Value> {
    let [Some(root), Some(set)] = m.options(a[0], "toSource", ["root", "fileset"])? else {
        return Err(Fault::new(
            "`toSource` needs `root` and `fileset`",
            "give both",
        ));
    };
    let root = m.path(root, "the `root` of `toSource`")?;
    let set = m.set(set, "the `fileset` of `toSource`")?;
    let root = source::check_root(set.files.base(), &root, m.find(&root)?)?;
    let files = FileSet::new(&root.path, Default::default()).union(set.files);
    Ok(Value::Source(Arc::new((root, Set { files, ..set }))))
}

fn to_list(m: &Machine, a: &[Thunk]) -> Outcome<Value> {
    let set = m.set(a[0], "the argument of `toList`")?;
    let files = m
        .heap
        .heavy(|| set.files.list(&m.disk).map_err(Fault::located))?;
    m.heap
        .reserve(files.iter().map(|file| file.as_os_str().len()).sum())?;
    let files = files
        .into_iter()
        .map(|file| m.heap.done(Value::Path(file.into())));
    Ok(Value::List(files.collect()))
}

fn clean_source_with(m: &Machine, a: &[Thunk]) -> Outcome<Value> {
    let [Some(src), filter, _] = m.options(a[0], "cleanSourceWith", ["src", "filter", "name"])?
    else {
        return Err(Fault::new(
            "`cleanSourceWith` needs `src`",
            "add `src = ./.;`",
        ));
    };
    let test: Predicate = match filter {
        None => Arc::new(|_| Ok(true)),
        Some(filter) => m.filter(filter, move |m, file| {
            let arguments = [
                file.path.as_os_str().as_bytes(),
                file.kind.nix_name().as_bytes(),
            ];
            m.call(
                filter,
                &arguments.map(|text| m.heap.done(Value::string(text))),
            )
        }),
    };
    m.filtered(src, "the `src` of `cleanSourceWith`", test)
}

impl Machine {
    fn pair(&self, name: &str, a: &[Thunk], op: fn(FileSet, FileSet) -> FileSet) -> Outcome<Value> {
        let first = self.set(a[0], &format!("the first argument of `{name}`"))?;
        let second = self.set(a[1], &format!("the second argument of `{name}`"))?;
        let (files, parts) = (op(first.files, second.files), first.parts + second.parts);
        Ok(Set { files, parts }.into())
    }

    fn tracked(&self, path: Thunk, argument: &str, submodules: Submodules) -> Outcome<Value> {
        let top = self.existing(path, argument)?;
        let consulted = &mut self.consulted.borrow_mut();
        let files = self
            .heap
            .heavy(|| Ok(FileSet::tracked(&top, submodules, consulted)?))?;
        Ok(Set::single(files).into())
    }

    fn trace(&self, set: Thunk, argument: &str) -> Outcome<Set> {
        let set = self.set(set, argument)?;
        self.heap
            .heavy(|| set.files.print(&self.disk).map_err(Fault::located))?;
        Ok(set)
    }

    fn filtered(&self, source: Thunk, argument: &str, test: Predicate) -> Outcome<Value> {
        let (origin, inner) = self.source(source, argument)?;
        let files = FileSet::entries_where(&origin, test).intersection(inner.files);
        let parts = inner.parts + 1;
        Ok(Value::Source(Arc::new((origin, Set { files, parts }))))
    }
}
