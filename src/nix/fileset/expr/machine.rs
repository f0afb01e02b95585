//! The evaluator's state, and its dealings with the world: files, paths and filters.

use std::cell::RefCell;
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use parking_lot::ReentrantMutex;

use super::code::Place;
use super::fault::{Fault, Outcome};
use super::heap::{Frame, Heap, Scope, State, Thunk};
use super::library::Library;
use super::lower::Lowering;
use super::pattern::Patterns;
use super::value::Value;
use crate::error::{Context, Error, Result};
use crate::nix::fileset::disk::{Consulted, Disk, Found};
use crate::nix::fileset::rule::Predicate;
use crate::nix::fileset::{File, FileSet, stack, syntax};
use crate::sys::text;

/// What code costs once it is parsed, roughly.
const BYTES_PER_BYTE_OF_CODE: usize = 4;

/// Reentrant, because `toList` and `trace` run filters in the middle of an evaluation.
pub(super) type Shared = Arc<ReentrantMutex<Machine>>;

pub(super) struct Machine {
    pub(super) heap: Heap,
    pub(super) disk: Disk,
    pub(super) consulted: RefCell<Consulted>,
    pub(super) patterns: Patterns,
    /// The name and the text of each file.
    files: RefCell<Vec<(String, String)>>,
    imports: RefCell<HashMap<PathBuf, Thunk>>,
    this: Weak<ReentrantMutex<Self>>,
}

impl Machine {
    pub(super) fn shared(disk: Disk) -> Shared {
        Arc::new_cyclic(|this| {
            ReentrantMutex::new(Self {
                heap: Heap::default(),
                disk,
                consulted: RefCell::default(),
                patterns: Patterns::default(),
                files: RefCell::default(),
                imports: RefCell::default(),
                this: this.clone(),
            })
        })
    }

    pub(super) fn run(&self, name: &str, text: &str, directory: &Path) -> Result<FileSet> {
        let set = self
            .load(name, text, directory)
            .and_then(|thunk| self.set(thunk, "the expression"));
        set.map(|set| set.files).map_err(|fault| self.error(fault))
    }

    pub(super) fn import(&self, path: &Path) -> Outcome<Value> {
        let known = self.imports.borrow().get(path).copied();
        if let Some(thunk) = known {
            return self.force(thunk);
        }
        if self.disk.skips(path) {
            return Err(Fault::unsupported("`import` from a turnkey mount"));
        }
        let mut consulted = self.consulted.borrow_mut();
        let named = file_of(path);
        consulted.contents.insert(named.clone());
        consulted.contents.extend(named.canonicalize());
        drop(consulted);
        let (file, text) = read(path)?;
        let directory = file.parent().unwrap_or(&file);
        let thunk = self.load(&file.to_string_lossy(), &text, directory)?;
        self.imports.borrow_mut().insert(path.to_owned(), thunk);
        self.heap.pin();
        self.force(thunk)
    }

    /// Looks a path up, and notes that the set depends on the answer.
    pub(super) fn find(&self, path: &Path) -> Outcome<Option<Found>> {
        self.heap.reserve(path.as_os_str().len())?;
        let kind = self.disk.kind(path).unwrap_or(None);
        self.consulted
            .borrow_mut()
            .types
            .insert(path.to_owned(), kind);
        Ok(self.disk.find(path)?)
    }

    /// A filter that the evaluator answers. What is wrong with its result is blamed on `function`.
    pub(super) fn filter(
        &self,
        function: Thunk,
        ask: impl Fn(&Self, &File<'_>) -> Outcome<Value> + Send + Sync + 'static,
    ) -> Predicate {
        let (this, place) = (self.this.clone(), self.heap.place(function));
        Arc::new(move |file| {
            let gone = || Error::failure("a filter has outlived its expression");
            let shared = this.upgrade().ok_or_else(gone)?;
            stack::on_large_stack(|| {
                let machine = shared.lock();
                let verdict = machine.heap.briefly(|| ask(&machine, file)?.into_bool());
                verdict.map_err(|fault| machine.error(fault.at(place)))
            })
        })
    }

    /// Reads `text` as `with lib.fileset; TEXT`, with `lib` in scope.
    fn load(&self, name: &str, text: &str, directory: &Path) -> Outcome<Thunk> {
        self.heap.reserve(text.len() * BYTES_PER_BYTE_OF_CODE)?;
        let root = syntax::parse_nix(name, text).map_err(Fault::located)?;
        let file = self.files.borrow().len() as u32;
        self.files.borrow_mut().push((name.into(), text.into()));
        let code = Lowering { file, directory }.expr(Some(root.into()))?;
        let library = |library| self.heap.done(Value::Library(library));
        let lib = Frame::One(b"lib"[..].into(), library(Library::Lib));
        let scope = self.heap.scope(lib, Scope::TOP);
        let scope = self
            .heap
            .scope(Frame::With(library(Library::Fileset)), scope);
        Ok(self.heap.thunk(State::Code(code, scope)))
    }

    fn error(&self, fault: Fault) -> Error {
        fault.into_error(|Place { file, offset }| {
            let (name, text) = &self.files.borrow()[file as usize];
            syntax::position(name, text, offset as usize)
        })
    }
}

/// The real path and the text of the file that `path` stands for.
pub(super) fn read(path: &Path) -> Result<(PathBuf, String)> {
    let file = file_of(path);
    let Some(text) = text::read_optional(&file)? else {
        return Err(Error::failure(format!("{} does not exist", file.display()))
            .hint("name a file that holds a file set expression"));
    };
    let real = file.canonicalize();
    Ok((
        real.context(|| format!("cannot read {}", file.display()))?,
        text,
    ))
}

fn file_of(path: &Path) -> PathBuf {
    if path.is_dir() {
        path.join("default.nix")
    } else {
        path.to_owned()
    }
}
