//! Binary operators, and the joining of strings and paths.

use std::cmp::Ordering;
use std::sync::Arc;

use rnix::ast::BinOpKind as Op;

use super::code::Code;
use super::fault::{Fault, Outcome};
use super::heap::{Scope, Thunk};
use super::machine::Machine;
use super::value::Value;

impl Machine {
    pub(super) fn binary(&self, op: Op, left: &Code, right: &Code, scope: Scope) -> Outcome<Value> {
        let test = |code| self.test(code, scope);
        match op {
            Op::And => Ok(Value::Bool(test(left)? && test(right)?)),
            Op::Or => Ok(Value::Bool(test(left)? || test(right)?)),
            Op::Implication => Ok(Value::Bool(!test(left)? || test(right)?)),
            _ => self.strict(op, self.eval(left, scope)?, self.eval(right, scope)?),
        }
    }

    fn strict(&self, op: Op, left: Value, right: Value) -> Outcome<Value> {
        let order = |test: fn(Ordering) -> bool| Ok(Value::Bool(test(self.order(&left, &right)?)));
        match op {
            Op::Equal => self.equal(&left, &right).map(Value::Bool),
            Op::NotEqual => Ok(Value::Bool(!self.equal(&left, &right)?)),
            Op::Less => order(Ordering::is_lt),
            Op::LessOrEq => order(Ordering::is_le),
            Op::More => order(Ordering::is_gt),
            Op::MoreOrEq => order(Ordering::is_ge),
            Op::Concat => self.concatenate(&[left.into_list()?, right.into_list()?]),
            Op::Update => {
                let (mut left, right) = (left.into_attrs()?, right.into_attrs()?);
                self.heap.reserve_items(2 * (left.len() + right.len()))?;
                Arc::make_mut(&mut left).extend(Arc::unwrap_or_clone(right));
                Ok(Value::Attrs(left))
            }
            Op::Add if left.bytes().is_some() => {
                let into_path = matches!(left, Value::Path(_));
                self.join(&[left, right], into_path)
            }
            Op::Add => arithmetic(i64::checked_add, &left, &right),
            Op::Sub => arithmetic(i64::checked_sub, &left, &right),
            Op::Mul => arithmetic(i64::checked_mul, &left, &right),
            Op::Div => arithmetic(i64::checked_div, &left, &right),
            _ => Err(Fault::unsupported("this operator")),
        }
    }

    pub(super) fn concatenate(&self, lists: &[Arc<[Thunk]>]) -> Outcome<Value> {
        self.heap
            .reserve_items(lists.iter().map(|list| list.len()).sum())?;
        Ok(Value::List(lists.concat().into()))
    }

    pub(super) fn interpolate(&self, parts: &[Code], scope: Scope, path: bool) -> Outcome<Value> {
        let parts = parts.iter().map(|part| self.eval(part, scope));
        self.join(&parts.collect::<Outcome<Vec<_>>>()?, path)
    }

    fn join(&self, parts: &[Value], into_path: bool) -> Outcome<Value> {
        let mut joined = Vec::new();
        for part in parts {
            if let (Value::Path(path), false) = (part, into_path) {
                return Err(Fault::new(
                    format!(
                        "putting the path {} into a string copies it to the store, \
                         which is not supported in file set expressions",
                        path.display()
                    ),
                    "for a longer path write ./dir + \"/name\"; for its text use `toString`",
                ));
            }
            let bytes = part.bytes().ok_or_else(|| part.is_not("a string"))?;
            self.heap.reserve(bytes.len())?;
            joined.extend(bytes);
        }
        Ok(if into_path {
            Value::path(&joined)
        } else {
            Value::string(joined)
        })
    }

    pub(super) fn equal(&self, left: &Value, right: &Value) -> Outcome<bool> {
        use Value as V;
        Ok(match (left, right) {
            (V::Null, V::Null) => true,
            (V::Bool(a), V::Bool(b)) => a == b,
            (V::Int(_), V::Int(_)) | (V::String(_), V::String(_)) | (V::Path(_), V::Path(_)) => {
                self.order(left, right)?.is_eq()
            }
            (V::List(a), V::List(b)) => a.len() == b.len() && self.all_equal(a.iter().zip(&**b))?,
            (V::Attrs(a), V::Attrs(b)) => {
                a.keys().eq(b.keys()) && self.all_equal(a.values().zip(b.values()))?
            }
            (
                V::Attrs(_) | V::Library(_) | V::Set(_) | V::Source(_),
                V::Attrs(_) | V::Library(_) | V::Set(_) | V::Source(_),
            ) => {
                return Err(Fault::unsupported(
                    "comparing file sets, sources or libraries",
                ));
            }
            _ => false,
        })
    }

    pub(super) fn thunks_equal(&self, a: Thunk, b: Thunk) -> Outcome<bool> {
        self.heap
            .nested(2, || match (self.force(a)?, self.force(b)?) {
                // Within a list, Nix finds a function equal to itself by its address.
                (a, b) if a.is_function() && b.is_function() => {
                    Err(Fault::unsupported("comparing functions"))
                }
                (a, b) => self.equal(&a, &b),
            })
    }

    fn all_equal<'a>(&self, pairs: impl Iterator<Item = (&'a Thunk, &'a Thunk)>) -> Outcome<bool> {
        for (a, b) in pairs {
            if !self.thunks_equal(*a, *b)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn order(&self, left: &Value, right: &Value) -> Outcome<Ordering> {
        match (left, right) {
            (Value::Int(a), Value::Int(b)) => Ok(a.cmp(b)),
            (Value::String(_), Value::String(_)) | (Value::Path(_), Value::Path(_)) => {
                self.heap.scan(left.bytes().map_or(0, <[u8]>::len));
                Ok(left.bytes().cmp(&right.bytes()))
            }
            (Value::List(_), Value::List(_)) => Err(Fault::unsupported("ordering lists")),
            _ => Err(Fault::new(
                format!(
                    "cannot compare {} with {}",
                    left.describe(),
                    right.describe()
                ),
                "compare two integers, two strings or two paths",
            )),
        }
    }
}

fn arithmetic(op: fn(i64, i64) -> Option<i64>, left: &Value, right: &Value) -> Outcome<Value> {
    match (left, right) {
        (Value::Int(a), Value::Int(b)) => op(*a, *b).map(Value::Int).ok_or_else(|| {
            Fault::new(
                "integer overflow, or division by zero",
                "check the operands",
            )
        }),
        (Value::Set(_), _) | (_, Value::Set(_)) | (Value::Path(_), Value::Path(_)) => {
            let message = "operators do not combine file sets";
            Err(Fault::new(
                message,
                "use `union`, `intersection` or `difference`",
            ))
        }
        (Value::Int(_), other) | (other, _) => Err(other.is_not("an integer")),
    }
}
