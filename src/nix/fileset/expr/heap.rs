//! Where lazy values and scopes live, and the limits on an evaluation.
//!
//! Values refer to each other by index, and all are freed together. The exception is a filter, which
//! runs once for each file: what it allocates is freed after each call, where that is safe.

use std::cell::{Cell, RefCell};
use std::mem;

use super::code::{Code, Position};
use super::error::{EvalError, EvalResult};
use super::value::{Attrs, Text, Value};

/// Evaluations within evaluations. A call of a function takes about three.
const MAX_DEPTH: usize = 10_000;
/// For the expression, and again for each file that a filter is asked about.
const MAX_STEPS: usize = 5_000_000;
const MAX_BYTES: usize = 48 << 20;
/// Text is worked through this many bytes to a step.
const BYTES_PER_STEP: usize = 64;

/// A value that may not have been computed yet.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Thunk(usize);

#[derive(Clone, Copy)]
pub(super) struct Scope(Option<usize>);

/// How far a thunk has been evaluated.
#[derive(Clone)]
pub(super) enum State {
    Code(Code, Scope),
    Call(Thunk, Thunk),
    Running,
    Done(Value),
}

/// The names that one level of a scope adds.
#[derive(Clone)]
pub(super) enum Frame {
    One(Text, Thunk),
    Many(Attrs),
    With(Thunk),
}

#[derive(Default)]
pub(super) struct Heap {
    thunks: RefCell<Vec<(State, Option<Position>)>>,
    scopes: RefCell<Vec<(Frame, Scope)>>,
    /// The first thunk that was written since [`Heap::run_filter`] began.
    oldest_written: Cell<usize>,
    depth: Cell<usize>,
    steps: Cell<usize>,
    bytes: Cell<usize>,
    in_filter: Cell<bool>,
}

impl Scope {
    pub(super) const TOP: Self = Self(None);
}

impl Heap {
    pub(super) fn thunk(&self, state: State) -> Thunk {
        let position = match &state {
            State::Code(code, _) => Some(code.position),
            _ => None,
        };
        self.charge(size_of::<(State, Option<Position>, Thunk)>());
        let mut thunks = self.thunks.borrow_mut();
        thunks.push((state, position));
        Thunk(thunks.len() - 1)
    }

    pub(super) fn done(&self, value: Value) -> Thunk {
        self.thunk(State::Done(value))
    }

    pub(super) fn state(&self, thunk: Thunk) -> State {
        self.thunks.borrow()[thunk.0].0.clone()
    }

    /// Where the thunk's expression was written.
    pub(super) fn position(&self, thunk: Thunk) -> Option<Position> {
        self.thunks.borrow()[thunk.0].1
    }

    pub(super) fn set(&self, thunk: Thunk, state: State) {
        self.oldest_written.update(|oldest| oldest.min(thunk.0));
        self.thunks.borrow_mut()[thunk.0].0 = state;
    }

    /// Notes that something outside the heap refers to its newest values.
    pub(super) fn pin(&self) {
        self.oldest_written.set(0);
    }

    pub(super) fn scope(&self, frame: Frame, parent: Scope) -> Scope {
        self.charge(size_of::<(Frame, Scope)>());
        let mut scopes = self.scopes.borrow_mut();
        scopes.push((frame, parent));
        Scope(Some(scopes.len() - 1))
    }

    /// A scope of the names that `bind` gives, whose values can refer to that same scope.
    pub(super) fn recursive_scope(
        &self,
        parent: Scope,
        bind: impl FnOnce(Scope) -> EvalResult<Attrs>,
    ) -> EvalResult<(Scope, Attrs)> {
        let index = self.scopes.borrow().len();
        let scope = self.scope(Frame::Many(Attrs::default()), parent);
        let attrs = bind(scope)?;
        self.scopes.borrow_mut()[index].0 = Frame::Many(attrs.clone());
        Ok((scope, attrs))
    }

    /// The first frame, from `scope` outwards, for which `look` has an answer, and what is beyond.
    pub(super) fn search(
        &self,
        mut scope: Scope,
        look: impl Fn(&Frame) -> Option<Thunk>,
    ) -> Option<(Thunk, Scope)> {
        let scopes = self.scopes.borrow();
        loop {
            let (frame, parent) = &scopes[scope.0?];
            scope = *parent;
            if let Some(thunk) = look(frame) {
                return Some((thunk, scope));
            }
        }
    }

    /// Runs a filter, and frees what it made unless an older value has come to refer to that.
    pub(super) fn run_filter(&self, filter: impl FnOnce() -> EvalResult<bool>) -> EvalResult<bool> {
        let thunks = self.thunks.borrow().len();
        let scopes = self.scopes.borrow().len();
        let steps = self.steps.get();
        let bytes = self.bytes.get();
        let oldest_written = self.oldest_written.replace(usize::MAX);
        let nested = self.in_filter.replace(true);
        let verdict = filter();
        self.in_filter.set(nested);
        if !nested {
            self.steps.set(steps);
        }
        if self.oldest_written.get() >= thunks {
            self.thunks.borrow_mut().truncate(thunks);
            self.scopes.borrow_mut().truncate(scopes);
            self.bytes.set(bytes);
        }
        self.oldest_written.update(|new| new.min(oldest_written));
        verdict
    }

    /// Runs `work` as many `levels` deeper, unless a limit has been passed.
    pub(super) fn nested<T>(
        &self,
        levels: usize,
        work: impl FnOnce() -> EvalResult<T>,
    ) -> EvalResult<T> {
        self.steps.update(|steps| steps + 1);
        let depth = self.depth.replace(self.depth.get() + levels);
        let result = match self.check() {
            Ok(()) => work(),
            Err(error) => Err(error),
        };
        self.depth.set(depth);
        result
    }

    /// Asks for `bytes` before they are allocated.
    pub(super) fn reserve(&self, bytes: usize) -> EvalResult<()> {
        self.charge(bytes);
        self.check()
    }

    /// Asks for room for `count` list items or attributes.
    pub(super) fn reserve_items(&self, count: usize) -> EvalResult<()> {
        self.reserve(count.saturating_mul(mem::size_of::<(Text, Thunk)>()))
    }

    /// Counts the time that it takes to go through `bytes` of text.
    pub(super) fn charge_scan(&self, bytes: usize) {
        self.steps.update(|steps| steps + bytes / BYTES_PER_STEP);
    }

    /// Runs work that takes far longer than a step, and far more stack, such as a walk of the disk.
    pub(super) fn expensive<T>(&self, work: impl FnOnce() -> EvalResult<T>) -> EvalResult<T> {
        self.steps.update(|steps| steps + MAX_STEPS / 2000);
        self.nested(MAX_DEPTH / 10, work)
    }

    fn charge(&self, bytes: usize) {
        self.bytes.update(|used| used.saturating_add(bytes));
    }

    fn check(&self) -> EvalResult<()> {
        let excess = if self.depth.get() > MAX_DEPTH {
            format!("is nested more than {MAX_DEPTH} levels deep")
        } else if self.steps.get() > MAX_STEPS {
            format!("takes more than {MAX_STEPS} steps")
        } else if self.bytes.get() > MAX_BYTES {
            format!("needs more than {} MiB", MAX_BYTES >> 20)
        } else {
            return Ok(());
        };
        Err(EvalError::new(
            format!("the evaluation {excess}, which is past the limit: is the recursion endless?"),
            "look for a function that always calls itself; join many sets with one `unions`",
        ))
    }
}
