//! The functions of `builtins` and `lib` that are not about file sets.

use std::path::Path;
use std::sync::Arc;

use super::error::{EvalError, EvalResult};
use super::evaluator::Evaluator;
use super::heap::{State, Thunk};
use super::library::Builtin;
use super::library::Library::{self, Builtins, Global, Lib, Lists, Strings};
use super::operators;
use super::value::{Text, Value, shown};

const EVERYWHERE: &[Library] = &[Global, Builtins];
const ON_LISTS: &[Library] = &[Builtins, Lib, Lists];
const ON_STRINGS: &[Library] = &[Lib, Strings];

pub(super) static ALL: &[Builtin] = &[
    Builtin::new("import", EVERYWHERE, 1, |eval, args| {
        eval.import(&eval.get(args[0], path)?)
    }),
    Builtin::new("throw", EVERYWHERE, 1, throw),
    Builtin::new("abort", EVERYWHERE, 1, throw),
    Builtin::new("toString", EVERYWHERE, 1, to_string),
    Builtin::new("baseNameOf", EVERYWHERE, 1, base_name_of),
    Builtin::new("dirOf", EVERYWHERE, 1, dir_of),
    Builtin::new("isNull", EVERYWHERE, 1, |eval, args| {
        Ok(Value::Bool(matches!(eval.force(args[0])?, Value::Null)))
    }),
    Builtin::new("pathExists", &[Builtins, Lib], 1, |eval, args| {
        Ok(Value::Bool(eval.find(&eval.get(args[0], path)?)?.is_some()))
    }),
    Builtin::new("map", &[Global, Builtins, Lib, Lists], 2, |eval, args| {
        let items = eval.get(args[1], Value::into_list)?;
        let calls = items
            .iter()
            .map(|item| eval.heap.thunk(State::Call(args[0], *item)));
        Ok(Value::List(calls.collect()))
    }),
    Builtin::new("filter", ON_LISTS, 2, |eval, args| {
        let mut kept = Vec::new();
        for item in eval.get(args[1], Value::into_list)?.iter() {
            if eval.call(args[0], &[*item])?.into_bool()? {
                kept.push(*item);
            }
        }
        operators::concatenate(eval, &[kept.into()])
    }),
    Builtin::new("concatMap", ON_LISTS, 2, |eval, args| {
        flatten(eval, args[1], |item| {
            eval.call(args[0], &[item])?.into_list()
        })
    }),
    Builtin::new("concatLists", ON_LISTS, 1, |eval, args| {
        flatten(eval, args[0], |item| eval.get(item, Value::into_list))
    }),
    Builtin::new("optional", &[Lib, Lists], 2, |eval, args| {
        let items = eval.get(args[0], Value::into_bool)?.then_some(args[1]);
        Ok(Value::List(items.into_iter().collect()))
    }),
    Builtin::new("optionals", &[Lib, Lists], 2, |eval, args| {
        if eval.get(args[0], Value::into_bool)? {
            eval.force(args[1])
        } else {
            Ok(Value::List([].into()))
        }
    }),
    Builtin::new("elem", ON_LISTS, 2, |eval, args| {
        any(eval, args[1], |item| {
            operators::thunks_equal(eval, args[0], item)
        })
        .map(Value::Bool)
    }),
    Builtin::new("any", ON_LISTS, 2, |eval, args| {
        any(eval, args[1], |item| {
            eval.call(args[0], &[item])?.into_bool()
        })
        .map(Value::Bool)
    }),
    Builtin::new("all", ON_LISTS, 2, |eval, args| {
        let one_fails = any(eval, args[1], |item| {
            Ok(!eval.call(args[0], &[item])?.into_bool()?)
        })?;
        Ok(Value::Bool(!one_fails))
    }),
    Builtin::new("hasPrefix", ON_STRINGS, 2, |eval, args| {
        test_strings(eval, args, <[u8]>::starts_with)
    }),
    Builtin::new("hasSuffix", ON_STRINGS, 2, |eval, args| {
        test_strings(eval, args, <[u8]>::ends_with)
    }),
    Builtin::new("hasInfix", ON_STRINGS, 2, |eval, args| {
        test_strings(eval, args, |text, part| {
            part.is_empty() || text.windows(part.len()).any(|window| window == part)
        })
    }),
    Builtin::new("match", &[Builtins, Lib, Strings], 2, matches),
];

fn path(value: Value) -> EvalResult<Arc<Path>> {
    match value {
        Value::Path(path) => Ok(path),
        Value::String(_) => Err(EvalError::unsupported(&format!(
            "{} in place of a path",
            value.describe()
        ))),
        other => Err(other.type_error("a path")),
    }
}

fn string_or_path(value: Value) -> EvalResult<Text> {
    let text = value.bytes().map(Text::from);
    text.ok_or_else(|| value.type_error("a string or a path"))
}

fn throw(eval: &Evaluator, args: &[Thunk]) -> EvalResult<Value> {
    let message = shown(&eval.get(args[0], Value::into_string)?);
    Err(crate::error::Error::failure(message).into())
}

fn to_string(eval: &Evaluator, args: &[Thunk]) -> EvalResult<Value> {
    let value = eval.force(args[0])?;
    match (&value, value.bytes()) {
        (_, Some(text)) => new_string(eval, text),
        (Value::Int(number), _) => Ok(Value::string(number.to_string())),
        (Value::Bool(true), _) => Ok(Value::string("1")),
        (Value::Bool(false) | Value::Null, _) => Ok(Value::string("")),
        _ => Err(EvalError::unsupported(&format!(
            "`toString` of {}",
            value.describe()
        ))),
    }
}

fn base_name_of(eval: &Evaluator, args: &[Thunk]) -> EvalResult<Value> {
    let text = eval.get(args[0], string_or_path)?;
    eval.heap.charge_scan(text.len());
    let mut parts = text
        .strip_suffix(b"/")
        .unwrap_or(&text)
        .rsplit(|&byte| byte == b'/');
    new_string(eval, parts.next().unwrap_or(&[]))
}

fn dir_of(eval: &Evaluator, args: &[Thunk]) -> EvalResult<Value> {
    let text = eval.get(args[0], string_or_path)?;
    eval.heap.reserve(text.len())?;
    let directory = match text.iter().rposition(|&byte| byte == b'/') {
        Some(slash) => &text[..slash.max(1)],
        None => b".",
    };
    Ok(match eval.force(args[0])? {
        Value::Path(_) => Value::path(directory),
        _ => Value::string(directory),
    })
}

fn new_string(eval: &Evaluator, text: &[u8]) -> EvalResult<Value> {
    eval.heap.reserve(text.len()).map(|()| Value::string(text))
}

fn flatten(
    eval: &Evaluator,
    list: Thunk,
    part: impl Fn(Thunk) -> EvalResult<Arc<[Thunk]>>,
) -> EvalResult<Value> {
    let items = eval.get(list, Value::into_list)?;
    let parts = items.iter().map(|item| eval.heap.nested(1, || part(*item)));
    operators::concatenate(eval, &parts.collect::<EvalResult<Vec<_>>>()?)
}

fn any(
    eval: &Evaluator,
    list: Thunk,
    test: impl Fn(Thunk) -> EvalResult<bool>,
) -> EvalResult<bool> {
    for item in eval.get(list, Value::into_list)?.iter() {
        if test(*item)? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Asks `test` about the second argument and the first.
pub(super) fn test_strings(
    eval: &Evaluator,
    args: &[Thunk],
    test: fn(&[u8], &[u8]) -> bool,
) -> EvalResult<Value> {
    let (part, text) = (
        eval.get(args[0], Value::into_string)?,
        eval.get(args[1], Value::into_string)?,
    );
    eval.heap.charge_scan(text.len().saturating_mul(part.len()));
    eval.heap.nested(1, || Ok(Value::Bool(test(&text, &part))))
}

fn matches(eval: &Evaluator, args: &[Thunk]) -> EvalResult<Value> {
    let pattern = eval.get(args[0], Value::into_string)?;
    let regex = eval.regexes.compile(&pattern, &eval.heap);
    let regex = regex.map_err(|error| error.at(eval.heap.position(args[0])))?;
    let text = eval.get(args[1], Value::into_string)?;
    eval.heap
        .charge_scan(text.len().saturating_mul(pattern.len()));
    let Some(groups) = eval.heap.nested(1, || Ok(regex.captures(&text)))? else {
        return Ok(Value::Null);
    };
    let groups = groups.iter().skip(1).map(|group| {
        let value = group.map_or(Ok(Value::Null), |group| new_string(eval, group.as_bytes()));
        value.map(|value| eval.heap.done(value))
    });
    groups.collect::<EvalResult<_>>().map(Value::List)
}
