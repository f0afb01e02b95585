//! Binary operators, and the joining of strings and paths.

use std::cmp::Ordering;
use std::sync::Arc;

use rnix::ast::BinOpKind as Op;

use super::code::Code;
use super::error::{EvalError, EvalResult};
use super::evaluator::Evaluator;
use super::heap::{Scope, Thunk};
use super::value::Value;

pub(super) fn binary(
    eval: &Evaluator,
    op: Op,
    left: &Code,
    right: &Code,
    scope: Scope,
) -> EvalResult<Value> {
    let test = |code| eval.eval_bool(code, scope);
    match op {
        Op::And => Ok(Value::Bool(test(left)? && test(right)?)),
        Op::Or => Ok(Value::Bool(test(left)? || test(right)?)),
        Op::Implication => Ok(Value::Bool(!test(left)? || test(right)?)),
        _ => apply_strict(eval, op, eval.eval(left, scope)?, eval.eval(right, scope)?),
    }
}

/// An operator that needs both its operands.
fn apply_strict(eval: &Evaluator, op: Op, left: Value, right: Value) -> EvalResult<Value> {
    let order = |test: fn(Ordering) -> bool| Ok(Value::Bool(test(compare(eval, &left, &right)?)));
    match op {
        Op::Equal => equal(eval, &left, &right).map(Value::Bool),
        Op::NotEqual => Ok(Value::Bool(!equal(eval, &left, &right)?)),
        Op::Less => order(Ordering::is_lt),
        Op::LessOrEq => order(Ordering::is_le),
        Op::More => order(Ordering::is_gt),
        Op::MoreOrEq => order(Ordering::is_ge),
        Op::Concat => concatenate(eval, &[left.into_list()?, right.into_list()?]),
        Op::Update => {
            let (mut left, right) = (left.into_attrs()?, right.into_attrs()?);
            eval.heap.reserve_items(2 * (left.len() + right.len()))?;
            Arc::make_mut(&mut left).extend(Arc::unwrap_or_clone(right));
            Ok(Value::Attrs(left))
        }
        Op::Add if left.bytes().is_some() => {
            let into_path = matches!(left, Value::Path(_));
            join(eval, &[left, right], into_path)
        }
        Op::Add => arithmetic(i64::checked_add, &left, &right),
        Op::Sub => arithmetic(i64::checked_sub, &left, &right),
        Op::Mul => arithmetic(i64::checked_mul, &left, &right),
        Op::Div => arithmetic(i64::checked_div, &left, &right),
        _ => Err(EvalError::unsupported("this operator")),
    }
}

pub(super) fn concatenate(eval: &Evaluator, lists: &[Arc<[Thunk]>]) -> EvalResult<Value> {
    eval.heap
        .reserve_items(lists.iter().map(|list| list.len()).sum())?;
    Ok(Value::List(lists.concat().into()))
}

pub(super) fn interpolate(
    eval: &Evaluator,
    parts: &[Code],
    scope: Scope,
    path: bool,
) -> EvalResult<Value> {
    let parts = parts.iter().map(|part| eval.eval(part, scope));
    join(eval, &parts.collect::<EvalResult<Vec<_>>>()?, path)
}

fn join(eval: &Evaluator, parts: &[Value], into_path: bool) -> EvalResult<Value> {
    let mut joined = Vec::new();
    for part in parts {
        if let (Value::Path(path), false) = (part, into_path) {
            return Err(EvalError::new(
                format!(
                    "putting the path {} into a string copies it to the store, \
                         which is not supported in file set expressions",
                    path.display()
                ),
                "for a longer path write ./dir + \"/name\"; for its text use `toString`",
            ));
        }
        let bytes = part.bytes().ok_or_else(|| part.type_error("a string"))?;
        eval.heap.reserve(bytes.len())?;
        joined.extend(bytes);
    }
    Ok(if into_path {
        Value::path(&joined)
    } else {
        Value::string(joined)
    })
}

pub(super) fn equal(eval: &Evaluator, left: &Value, right: &Value) -> EvalResult<bool> {
    use Value as V;
    Ok(match (left, right) {
        (V::Null, V::Null) => true,
        (V::Bool(a), V::Bool(b)) => a == b,
        (V::Int(_), V::Int(_)) | (V::String(_), V::String(_)) | (V::Path(_), V::Path(_)) => {
            compare(eval, left, right)?.is_eq()
        }
        (V::List(a), V::List(b)) => a.len() == b.len() && all_equal(eval, a.iter().zip(&**b))?,
        (V::Attrs(a), V::Attrs(b)) => {
            a.keys().eq(b.keys()) && all_equal(eval, a.values().zip(b.values()))?
        }
        (
            V::Attrs(_) | V::Library(_) | V::Set(_) | V::Source(_),
            V::Attrs(_) | V::Library(_) | V::Set(_) | V::Source(_),
        ) => {
            return Err(EvalError::unsupported(
                "comparing file sets, sources or libraries",
            ));
        }
        _ => false,
    })
}

pub(super) fn thunks_equal(eval: &Evaluator, a: Thunk, b: Thunk) -> EvalResult<bool> {
    eval.heap
        .nested(2, || match (eval.force(a)?, eval.force(b)?) {
            // Within a list, Nix finds a function equal to itself by its address.
            (a, b) if a.is_function() && b.is_function() => {
                Err(EvalError::unsupported("comparing functions"))
            }
            (a, b) => equal(eval, &a, &b),
        })
}

fn all_equal<'a>(
    eval: &Evaluator,
    pairs: impl Iterator<Item = (&'a Thunk, &'a Thunk)>,
) -> EvalResult<bool> {
    for (a, b) in pairs {
        if !thunks_equal(eval, *a, *b)? {
            return Ok(false);
        }
    }
    Ok(true)
}

fn compare(eval: &Evaluator, left: &Value, right: &Value) -> EvalResult<Ordering> {
    match (left, right) {
        (Value::Int(a), Value::Int(b)) => Ok(a.cmp(b)),
        (Value::String(_), Value::String(_)) | (Value::Path(_), Value::Path(_)) => {
            eval.heap.charge_scan(left.bytes().map_or(0, <[u8]>::len));
            Ok(left.bytes().cmp(&right.bytes()))
        }
        (Value::List(_), Value::List(_)) => Err(EvalError::unsupported("ordering lists")),
        _ => Err(EvalError::new(
            format!(
                "cannot compare {} with {}",
                left.describe(),
                right.describe()
            ),
            "compare two integers, two strings or two paths",
        )),
    }
}

fn arithmetic(op: fn(i64, i64) -> Option<i64>, left: &Value, right: &Value) -> EvalResult<Value> {
    match (left, right) {
        (Value::Int(a), Value::Int(b)) => op(*a, *b).map(Value::Int).ok_or_else(|| {
            EvalError::new(
                "integer overflow, or division by zero",
                "check the operands",
            )
        }),
        (Value::Set(_), _) | (_, Value::Set(_)) | (Value::Path(_), Value::Path(_)) => {
            let message = "operators do not combine file sets";
            Err(EvalError::new(
                message,
                "use `union`, `intersection` or `difference`",
            ))
        }
        (Value::Int(_), other) | (other, _) => Err(other.type_error("an integer")),
    }
}
