//! Lazy evaluation.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::code::{Bindings, Code, Expr, Formals, Lambda};
use super::fault::{Fault, Outcome};
use super::heap::{Frame, Scope, State, Thunk};
use super::library::{self, Library};
use super::machine::Machine;
use super::value::{Attrs, Value, shown};

impl Machine {
    pub(super) fn force(&self, thunk: Thunk) -> Outcome<Value> {
        let state = self.heap.state(thunk);
        let outcome = match &state {
            State::Done(value) => return Ok(value.clone()),
            State::Running => {
                let message = "infinite recursion: this value is defined in terms of itself";
                return Err(Fault::new(message, "give the inner value another name"));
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
        let done = outcome.as_ref().ok().cloned().map(State::Done);
        self.heap.set(thunk, done.unwrap_or(state));
        outcome
    }

    /// Forces a thunk and checks its type. A wrong one is blamed on where the value was written.
    pub(super) fn get<T>(&self, thunk: Thunk, into: fn(Value) -> Outcome<T>) -> Outcome<T> {
        into(self.force(thunk)?).map_err(|fault| fault.at(self.heap.place(thunk)))
    }

    pub(super) fn eval(&self, code: &Code, scope: Scope) -> Outcome<Value> {
        let outcome = self.heap.nested(1, || self.step(&code.expr, scope));
        outcome.map_err(|fault| fault.at(code.place))
    }

    pub(super) fn test(&self, code: &Code, scope: Scope) -> Outcome<bool> {
        let value = self.eval(code, scope)?;
        value.into_bool().map_err(|fault| fault.at(code.place))
    }

    fn step(&self, expr: &Expr, scope: Scope) -> Outcome<Value> {
        match expr {
            Expr::Constant(value) => Ok(value.clone()),
            Expr::Variable(name) => self.variable(name, scope),
            Expr::String(parts) => self.interpolate(parts, scope, false),
            Expr::Path(parts) => self.interpolate(parts, scope, true),
            Expr::List(items) => {
                let items = items.iter().map(|item| self.delay(item, scope));
                Ok(Value::List(items.collect()))
            }
            Expr::Attrs(bindings) => self.bind(bindings, scope, scope).map(Value::Attrs),
            Expr::RecursiveAttrs(bindings) => Ok(Value::Attrs(self.knot(bindings, scope)?.1)),
            Expr::Let(bindings, body) => self.eval(body, self.knot(bindings, scope)?.0),
            Expr::With(names, body) => {
                let frame = Frame::With(self.delay(names, scope));
                self.eval(body, self.heap.scope(frame, scope))
            }
            Expr::If(condition, yes, no) => self.eval(
                if self.test(condition, scope)? {
                    yes
                } else {
                    no
                },
                scope,
            ),
            Expr::Assert(condition, body) if self.test(condition, scope)? => self.eval(body, scope),
            Expr::Assert(..) => Err(Fault::new("assertion failed", "its condition must be true")),
            Expr::Lambda(lambda) => Ok(Value::Lambda(lambda.clone(), scope)),
            Expr::Apply(function, argument) => {
                self.apply(self.eval(function, scope)?, self.delay(argument, scope))
            }
            Expr::Select(from, path, default) => match (self.select(from, path, scope)?, default) {
                (Ok(thunk), _) => self.force(thunk),
                (Err(_), Some(default)) => self.eval(default, scope),
                (Err(absence), None) => Err(absence),
            },
            Expr::Has(from, path) => Ok(Value::Bool(self.select(from, path, scope)?.is_ok())),
            Expr::Not(operand) => Ok(Value::Bool(!self.test(operand, scope)?)),
            Expr::Binary(operator, left, right) => self.binary(*operator, left, right, scope),
            Expr::Unsupported(what) => Err(Fault::unsupported(what)),
        }
    }

    fn delay(&self, code: &Code, scope: Scope) -> Thunk {
        self.heap.thunk(State::Code(code.clone(), scope))
    }

    fn bind(&self, bindings: &Bindings, inner: Scope, outer: Scope) -> Outcome<Attrs> {
        self.heap.reserve_items(bindings.len().max(8))?;
        let attrs = bindings.iter().map(|(name, binding)| {
            let scope = if binding.inherited { outer } else { inner };
            (name.clone(), self.delay(&binding.code, scope))
        });
        Ok(Arc::new(attrs.collect()))
    }

    fn knot(&self, bindings: &Bindings, outer: Scope) -> Outcome<(Scope, Attrs)> {
        self.heap
            .recursive_scope(outer, |inner| self.bind(bindings, inner, outer))
    }

    fn variable(&self, name: &[u8], mut scope: Scope) -> Outcome<Value> {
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
        Err(partial.map_or_else(|| library::undefined(name), |library| library.lacks(name)))
    }

    /// The inner error is that there is no such attribute, which `or` and `?` get over.
    fn select(&self, from: &Code, path: &[Code], scope: Scope) -> Outcome<Outcome<Thunk>> {
        let mut thunk = self.delay(from, scope);
        for key in path {
            let holder = self.force(thunk)?;
            let name = self.eval(key, scope)?.into_string()?;
            let found = match &holder {
                Value::Attrs(attrs) => attrs.get(&name).copied(),
                Value::Library(library) => match library.member(&name) {
                    Some(member) => Some(self.heap.done(member?)),
                    None if library.is_complete() => return Ok(Err(library.lacks(&name))),
                    None => return Err(library.lacks(&name)),
                },
                Value::Set(_) | Value::Source(_) => {
                    return Err(Fault::unsupported("looking inside a file set or a source"));
                }
                _ => return Ok(Err(holder.is_not("an attribute set"))),
            };
            let Some(found) = found else {
                let attrs = holder.into_attrs()?;
                let names = attrs.keys().filter(|name| !name.contains(&b' ')).take(12);
                let names: Vec<_> = names.map(|name| shown(name)).collect();
                let message = format!("there is no attribute `{}`", shown(&name));
                let absence =
                    Fault::new(message, format!("the set has {{ {} }}", names.join(", ")));
                return Ok(Err(absence.at(key.place)));
            };
            thunk = found;
        }
        Ok(Ok(thunk))
    }

    pub(super) fn call(&self, function: Thunk, arguments: &[Thunk]) -> Outcome<Value> {
        let mut arguments = arguments.iter();
        arguments.try_fold(self.force(function)?, |function, argument| {
            self.heap.nested(1, || self.apply(function, *argument))
        })
    }

    fn apply(&self, function: Value, argument: Thunk) -> Outcome<Value> {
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
                Err(Fault::unsupported("`__functor`"))
            }
            other => Err(Fault::new(
                format!("{} is called, but it is not a function", other.describe()),
                "there may be an argument too many; `unions [ … ]` joins more than two sets",
            )),
        }
    }

    /// The scope of a function's body.
    fn enter(&self, lambda: &Lambda, mut scope: Scope, argument: Thunk) -> Outcome<Scope> {
        if let Some(name) = &lambda.name {
            scope = self.heap.scope(Frame::One(name.clone(), argument), scope);
        }
        let Some(Formals { names, ellipsis }) = &lambda.formals else {
            return Ok(scope);
        };
        let given = self.get(argument, Value::into_attrs)?;
        if !ellipsis && let Some(extra) = given.keys().find(|name| !names.contains_key(*name)) {
            return Err(Fault::new(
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
                    (None, Some(default)) => Ok((name.clone(), self.delay(default, inner))),
                    (None, None) => Err(Fault::new(
                        format!(
                            "the function is called without its argument `{}`",
                            shown(name)
                        ),
                        "pass it, or give it a default with `?`",
                    )),
                });
            bound.collect::<Outcome<BTreeMap<_, _>>>().map(Arc::new)
        };
        Ok(self.heap.recursive_scope(scope, bind)?.0)
    }
}
