//! The evaluator: lazy evaluation of lowered code, and the files and filters that it deals with.
//!
//! A value is computed when its [`Thunk`] is first forced. Every evaluation is counted against the
//! limits in [`Heap`], so no expression can hang or exhaust the stack.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use parking_lot::ReentrantMutex;

use super::code::{Bindings, Code, Expr, Formals, Lambda, Position};
use super::error::{EvalError, EvalResult};
use super::heap::{Frame, Heap, Scope, State, Thunk};
use super::library::{self, Library};
use super::lower::Lowering;
use super::pattern::RegexCache;
use super::value::{Attrs, Value, shown};
use super::{arguments, operators};
use crate::error::{Context, Error, Result};
use crate::nix::fileset::disk::{Consulted, Disk, Found};
use crate::nix::fileset::rule::Predicate;
use crate::nix::fileset::{File, FileSet, stack, syntax};
use crate::sys::text;

/// What code costs once it is parsed, roughly.
const BYTES_PER_BYTE_OF_CODE: usize = 4;

/// Reentrant, because `toList` and `trace` run filters in the middle of an evaluation.
pub(super) type SharedEvaluator = Arc<ReentrantMutex<Evaluator>>;

pub(super) struct Evaluator {
    pub(super) heap: Heap,
    pub(super) disk: Disk,
    pub(super) consulted: RefCell<Consulted>,
    pub(super) regexes: RegexCache,
    /// The name and the text of each file.
    files: RefCell<Vec<(String, String)>>,
    imports: RefCell<HashMap<PathBuf, Thunk>>,
    this: Weak<ReentrantMutex<Self>>,
}

impl Evaluator {
    pub(super) fn shared(disk: Disk) -> SharedEvaluator {
        Arc::new_cyclic(|this| {
            ReentrantMutex::new(Self {
                heap: Heap::default(),
                disk,
                consulted: RefCell::default(),
                regexes: RegexCache::default(),
                files: RefCell::default(),
                imports: RefCell::default(),
                this: this.clone(),
            })
        })
    }

    pub(super) fn run(&self, name: &str, text: &str, directory: &Path) -> Result<FileSet> {
        let set = self
            .load(name, text, directory)
            .and_then(|thunk| arguments::file_set(self, thunk, "the expression"));
        set.map(|set| set.files).map_err(|error| self.error(error))
    }

    pub(super) fn import(&self, path: &Path) -> EvalResult<Value> {
        let known = self.imports.borrow().get(path).copied();
        if let Some(thunk) = known {
            return self.force(thunk);
        }
        if self.disk.skips(path) {
            return Err(EvalError::unsupported("`import` from a turnkey mount"));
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
    pub(super) fn find(&self, path: &Path) -> EvalResult<Option<Found>> {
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
        ask: impl Fn(&Self, &File<'_>) -> EvalResult<Value> + Send + Sync + 'static,
    ) -> Predicate {
        let (this, position) = (self.this.clone(), self.heap.position(function));
        Arc::new(move |file| {
            let gone = || Error::failure("a filter has outlived its expression");
            let shared = this.upgrade().ok_or_else(gone)?;
            stack::on_large_stack(|| {
                let evaluator = shared.lock();
                let verdict = evaluator
                    .heap
                    .run_filter(|| ask(&evaluator, file)?.into_bool());
                verdict.map_err(|error| evaluator.error(error.at(position)))
            })
        })
    }

    /// Reads `text` as `with lib.fileset; TEXT`, with `lib` in scope.
    fn load(&self, name: &str, text: &str, directory: &Path) -> EvalResult<Thunk> {
        self.heap.reserve(text.len() * BYTES_PER_BYTE_OF_CODE)?;
        let root = syntax::parse_nix(name, text).map_err(EvalError::located)?;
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

    fn error(&self, error: EvalError) -> Error {
        error.into_error(|Position { file, offset }| {
            let (name, text) = &self.files.borrow()[file as usize];
            syntax::position(name, text, offset as usize)
        })
    }

    /// The value of `thunk`, which is computed at most once.
    pub(super) fn force(&self, thunk: Thunk) -> EvalResult<Value> {
        let state = self.heap.state(thunk);
        let result = match &state {
            State::Done(value) => return Ok(value.clone()),
            State::Running => {
                let message = "infinite recursion: this value is defined in terms of itself";
                return Err(EvalError::new(message, "give the inner value another name"));
            }
            State::Code(code, scope) => {
                self.heap.set(thunk, State::Running);
                self.eval(code, *scope)
            }
            State::Call(function, argument) => {
                self.heap.set(thunk, State::Running);
                self.heap.nested(1, || self.call(*function, &[*argument]))
            }
        };
        let done = result.as_ref().ok().cloned().map(State::Done);
        self.heap.set(thunk, done.unwrap_or(state));
        result
    }

    /// Forces a thunk and checks its type. A wrong one is blamed on where the value was written.
    pub(super) fn get<T>(&self, thunk: Thunk, into: fn(Value) -> EvalResult<T>) -> EvalResult<T> {
        into(self.force(thunk)?).map_err(|error| error.at(self.heap.position(thunk)))
    }

    pub(super) fn eval(&self, code: &Code, scope: Scope) -> EvalResult<Value> {
        let result = self.heap.nested(1, || self.eval_expr(&code.expr, scope));
        result.map_err(|error| error.at(code.position))
    }

    pub(super) fn eval_bool(&self, code: &Code, scope: Scope) -> EvalResult<bool> {
        let value = self.eval(code, scope)?;
        value.into_bool().map_err(|error| error.at(code.position))
    }

    fn eval_expr(&self, expr: &Expr, scope: Scope) -> EvalResult<Value> {
        match expr {
            Expr::Constant(value) => Ok(value.clone()),
            Expr::Variable(name) => self.variable(name, scope),
            Expr::String(parts) => operators::interpolate(self, parts, scope, false),
            Expr::Path(parts) => operators::interpolate(self, parts, scope, true),
            Expr::List(items) => {
                let items = items.iter().map(|item| self.suspend(item, scope));
                Ok(Value::List(items.collect()))
            }
            Expr::Attrs(bindings) => self.bind(bindings, scope, scope).map(Value::Attrs),
            Expr::RecursiveAttrs(bindings) => {
                Ok(Value::Attrs(self.bind_recursively(bindings, scope)?.1))
            }
            Expr::Let(bindings, body) => self.eval(body, self.bind_recursively(bindings, scope)?.0),
            Expr::With(names, body) => {
                let frame = Frame::With(self.suspend(names, scope));
                self.eval(body, self.heap.scope(frame, scope))
            }
            Expr::If(condition, yes, no) => {
                let branch = if self.eval_bool(condition, scope)? {
                    yes
                } else {
                    no
                };
                self.eval(branch, scope)
            }
            Expr::Assert(condition, body) if self.eval_bool(condition, scope)? => {
                self.eval(body, scope)
            }
            Expr::Assert(..) => Err(EvalError::new(
                "assertion failed",
                "its condition must be true",
            )),
            Expr::Lambda(lambda) => Ok(Value::Lambda(lambda.clone(), scope)),
            Expr::Apply(function, argument) => {
                self.apply(self.eval(function, scope)?, self.suspend(argument, scope))
            }
            Expr::Select(from, path, default) => match (self.select(from, path, scope)?, default) {
                (Ok(thunk), _) => self.force(thunk),
                (Err(_), Some(default)) => self.eval(default, scope),
                (Err(absence), None) => Err(absence),
            },
            Expr::Has(from, path) => Ok(Value::Bool(self.select(from, path, scope)?.is_ok())),
            Expr::Not(operand) => Ok(Value::Bool(!self.eval_bool(operand, scope)?)),
            Expr::Binary(operator, left, right) => {
                operators::binary(self, *operator, left, right, scope)
            }
            Expr::Unsupported(what) => Err(EvalError::unsupported(what)),
        }
    }

    fn suspend(&self, code: &Code, scope: Scope) -> Thunk {
        self.heap.thunk(State::Code(code.clone(), scope))
    }

    fn bind(&self, bindings: &Bindings, inner: Scope, outer: Scope) -> EvalResult<Attrs> {
        self.heap.reserve_items(bindings.len().max(8))?;
        let attrs = bindings.iter().map(|(name, binding)| {
            let scope = if binding.inherited { outer } else { inner };
            (name.clone(), self.suspend(&binding.code, scope))
        });
        Ok(Arc::new(attrs.collect()))
    }

    fn bind_recursively(&self, bindings: &Bindings, outer: Scope) -> EvalResult<(Scope, Attrs)> {
        self.heap
            .recursive_scope(outer, |inner| self.bind(bindings, inner, outer))
    }

    fn variable(&self, name: &[u8], mut scope: Scope) -> EvalResult<Value> {
        let bound = self.heap.search(scope, |frame| match frame {
            Frame::One(own, thunk) => (**own == *name).then_some(*thunk),
            Frame::Many(attrs) => attrs.get(name).copied(),
            Frame::With(_) => None,
        });
        if let Some((thunk, _)) = bound {
            return self.force(thunk);
        }
        if let Some(global) = library::global(name) {
            return global;
        }
        let with = |frame: &Frame| match frame {
            Frame::With(thunk) => Some(*thunk),
            _ => None,
        };
        // A library that may have the name in Nix, where it would hide those further out.
        let mut partial: Option<Library> = None;
        while let Some((names, outer)) = self.heap.search(scope, with) {
            scope = outer;
            match self.force(names)? {
                Value::Library(library) => match library.member(name) {
                    Some(member) => return member,
                    None if library.is_complete() => {}
                    None => partial = partial.or(Some(library)),
                },
                other => match (other.into_attrs()?.get(name), partial) {
                    (Some(thunk), None) => return self.force(*thunk),
                    (Some(_), Some(_)) => break,
                    (None, _) => {}
                },
            }
        }
        Err(partial.map_or_else(
            || library::undefined(name),
            |library| library.unsupported_member(name),
        ))
    }

    /// Follows an attribute path. The inner error is that there is no such attribute, which `or` and `?` recover from.
    fn select(&self, from: &Code, path: &[Code], scope: Scope) -> EvalResult<EvalResult<Thunk>> {
        let mut thunk = self.suspend(from, scope);
        for key in path {
            let holder = self.force(thunk)?;
            let name = self.eval(key, scope)?.into_string()?;
            let found = match &holder {
                Value::Attrs(attrs) => attrs.get(&name).copied(),
                Value::Library(library) => match library.member(&name) {
                    Some(member) => Some(self.heap.done(member?)),
                    None if library.is_complete() => {
                        return Ok(Err(library.unsupported_member(&name)));
                    }
                    None => return Err(library.unsupported_member(&name)),
                },
                Value::Set(_) | Value::Source(_) => {
                    return Err(EvalError::unsupported(
                        "looking inside a file set or a source",
                    ));
                }
                _ => return Ok(Err(holder.type_error("an attribute set"))),
            };
            let Some(found) = found else {
                let attrs = holder.into_attrs()?;
                let names = attrs.keys().filter(|name| !name.contains(&b' ')).take(12);
                let names: Vec<_> = names.map(|name| shown(name)).collect();
                let message = format!("there is no attribute `{}`", shown(&name));
                let absence =
                    EvalError::new(message, format!("the set has {{ {} }}", names.join(", ")));
                return Ok(Err(absence.at(key.position)));
            };
            thunk = found;
        }
        Ok(Ok(thunk))
    }

    pub(super) fn call(&self, function: Thunk, arguments: &[Thunk]) -> EvalResult<Value> {
        let mut arguments = arguments.iter();
        arguments.try_fold(self.force(function)?, |function, argument| {
            self.heap.nested(1, || self.apply(function, *argument))
        })
    }

    fn apply(&self, function: Value, argument: Thunk) -> EvalResult<Value> {
        match function {
            Value::Lambda(lambda, scope) => {
                self.eval(&lambda.body, self.enter(&lambda, scope, argument)?)
            }
            Value::Builtin(builtin, given) => {
                let given: Arc<[_]> = given.iter().copied().chain([argument]).collect();
                if given.len() < builtin.arity {
                    return Ok(Value::Builtin(builtin, given));
                }
                self.heap.nested(1, || (builtin.run)(self, &given))
            }
            Value::Attrs(attrs) if attrs.contains_key(&b"__functor"[..]) => {
                Err(EvalError::unsupported("`__functor`"))
            }
            other => Err(EvalError::new(
                format!("{} is called, but it is not a function", other.describe()),
                "there may be an argument too many; `unions [ … ]` joins more than two sets",
            )),
        }
    }

    /// The scope of a function's body.
    fn enter(&self, lambda: &Lambda, mut scope: Scope, argument: Thunk) -> EvalResult<Scope> {
        if let Some(name) = &lambda.name {
            scope = self.heap.scope(Frame::One(name.clone(), argument), scope);
        }
        let Some(Formals { names, ellipsis }) = &lambda.formals else {
            return Ok(scope);
        };
        let given = self.get(argument, Value::into_attrs)?;
        if !ellipsis && let Some(extra) = given.keys().find(|name| !names.contains_key(*name)) {
            return Err(EvalError::new(
                format!(
                    "the function is called with the unexpected argument `{}`",
                    shown(extra)
                ),
                "end its list of arguments with `...`, as in `{ name, ... }:`",
            ));
        }
        self.heap.reserve_items(names.len().max(8))?;
        let bind = |inner| {
            let bound = names
                .iter()
                .map(|(name, default)| match (given.get(name), default) {
                    (Some(thunk), _) => Ok((name.clone(), *thunk)),
                    (None, Some(default)) => Ok((name.clone(), self.suspend(default, inner))),
                    (None, None) => Err(EvalError::new(
                        format!(
                            "the function is called without its argument `{}`",
                            shown(name)
                        ),
                        "pass it, or give it a default with `?`",
                    )),
                });
            bound.collect::<EvalResult<BTreeMap<_, _>>>().map(Arc::new)
        };
        Ok(self.heap.recursive_scope(scope, bind)?.0)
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
