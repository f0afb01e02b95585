//! The functions of `builtins` and `lib` that are not about file sets.

use std::path::Path;
use std::sync::Arc;

use super::fault::{Fault, Outcome};
use super::heap::{State, Thunk};
use super::library::Builtin;
use super::library::Library::{self, Builtins, Global, Lib, Lists, Strings};
use super::machine::Machine;
use super::value::{Text, Value, shown};

const EVERYWHERE: &[Library] = &[Global, Builtins];
const ON_LISTS: &[Library] = &[Builtins, Lib, Lists];
const ON_STRINGS: &[Library] = &[Lib, Strings];

pub(super) static ALL: &[Builtin] = &[
    Builtin::new("import", EVERYWHERE, 1, |m, a| {
        m.import(&m.get(a[0], path)?)
    }),
    Builtin::new("throw", EVERYWHERE, 1, throw),
    Builtin::new("abort", EVERYWHERE, 1, throw),
    Builtin::new("toString", EVERYWHERE, 1, to_string),
    Builtin::new("baseNameOf", EVERYWHERE, 1, base_name_of),
    Builtin::new("dirOf", EVERYWHERE, 1, dir_of),
    Builtin::new("isNull", EVERYWHERE, 1, |m, a| {
        Ok(Value::Bool(matches!(m.force(a[0])?, Value::Null)))
    }),
    Builtin::new("pathExists", &[Builtins, Lib], 1, |m, a| {
        Ok(Value::Bool(m.find(&m.get(a[0], path)?)?.is_some()))
    }),
    Builtin::new("map", &[Global, Builtins, Lib, Lists], 2, |m, a| {
        let items = m.get(a[1], Value::into_list)?;
        let calls = items
            .iter()
            .map(|item| m.heap.thunk(State::Call(a[0], *item)));
        Ok(Value::List(calls.collect()))
    }),
    Builtin::new("filter", ON_LISTS, 2, |m, a| {
        let mut kept = Vec::new();
        for item in m.get(a[1], Value::into_list)?.iter() {
            kept.extend(m.call(a[0], &[*item])?.into_bool()?.then_some(*item));
        }
        m.concatenate(&[kept.into()])
    }),
    Builtin::new("concatMap", ON_LISTS, 2, |m, a| {
        flatten(m, a[1], |item| m.call(a[0], &[item])?.into_list())
    }),
    Builtin::new("concatLists", ON_LISTS, 1, |m, a| {
        flatten(m, a[0], |item| m.get(item, Value::into_list))
    }),
    Builtin::new("optional", &[Lib, Lists], 2, |m, a| {
        let items = m.get(a[0], Value::into_bool)?.then_some(a[1]);
        Ok(Value::List(items.into_iter().collect()))
    }),
    Builtin::new("optionals", &[Lib, Lists], 2, |m, a| {
        match m.get(a[0], Value::into_bool)? {
            true => m.force(a[1]),
            false => Ok(Value::List([].into())),
        }
    }),
    Builtin::new("elem", ON_LISTS, 2, |m, a| {
        any(m, a[1], |item| m.thunks_equal(a[0], item)).map(Value::Bool)
    }),
    Builtin::new("any", ON_LISTS, 2, |m, a| {
        any(m, a[1], |item| m.call(a[0], &[item])?.into_bool()).map(Value::Bool)
    }),
    Builtin::new("all", ON_LISTS, 2, |m, a| {
        let one_fails = any(m, a[1], |item| Ok(!m.call(a[0], &[item])?.into_bool()?))?;
        Ok(Value::Bool(!one_fails))
    }),
    Builtin::new("hasPrefix", ON_STRINGS, 2, |m, a| {
        texts(m, a, <[u8]>::starts_with)
    }),
    Builtin::new("hasSuffix", ON_STRINGS, 2, |m, a| {
        texts(m, a, <[u8]>::ends_with)
    }),
    Builtin::new("hasInfix", ON_STRINGS, 2, |m, a| {
        texts(m, a, |text, part| {
            part.is_empty() || text.windows(part.len()).any(|window| window == part)
        })
    }),
    Builtin::new("match", &[Builtins, Lib, Strings], 2, matches),
];

fn path(value: Value) -> Outcome<Arc<Path>> {
    match value {
        Value::Path(path) => Ok(path),
        Value::String(_) => Err(Fault::unsupported(&format!(
            "{} in place of a path",
            value.describe()
        ))),
        other => Err(other.is_not("a path")),
    }
}

fn string_or_path(value: Value) -> Outcome<Text> {
    let text = value.bytes().map(Text::from);
    text.ok_or_else(|| value.is_not("a string or a path"))
}

fn throw(m: &Machine, a: &[Thunk]) -> Outcome<Value> {
    let message = shown(&m.get(a[0], Value::into_string)?);
    Err(crate::error::Error::failure(message).into())
}

fn to_string(m: &Machine, a: &[Thunk]) -> Outcome<Value> {
    let value = m.force(a[0])?;
    match (&value, value.bytes()) {
        (_, Some(text)) => copy(m, text),
        (Value::Int(number), _) => Ok(Value::string(number.to_string())),
        (Value::Bool(true), _) => Ok(Value::string("1")),
        (Value::Bool(false) | Value::Null, _) => Ok(Value::string("")),
        _ => Err(Fault::unsupported(&format!(
            "`toString` of {}",
            value.describe()
        ))),
    }
}

fn base_name_of(m: &Machine, a: &[Thunk]) -> Outcome<Value> {
    let text = m.get(a[0], string_or_path)?;
    m.heap.scan(text.len());
    let mut parts = text
        .strip_suffix(b"/")
        .unwrap_or(&text)
        .rsplit(|&byte| byte == b'/');
    copy(m, parts.next().unwrap_or(&[]))
}

fn dir_of(m: &Machine, a: &[Thunk]) -> Outcome<Value> {
    let text = m.get(a[0], string_or_path)?;
    m.heap.reserve(text.len())?;
    let directory = match text.iter().rposition(|&byte| byte == b'/') {
        Some(slash) => &text[..slash.max(1)],
        None => b".",
    };
    Ok(match m.force(a[0])? {
        Value::Path(_) => Value::path(directory),
        _ => Value::string(directory),
    })
}

fn copy(m: &Machine, text: &[u8]) -> Outcome<Value> {
    m.heap.reserve(text.len()).map(|()| Value::string(text))
}

fn flatten(
    m: &Machine,
    list: Thunk,
    part: impl Fn(Thunk) -> Outcome<Arc<[Thunk]>>,
) -> Outcome<Value> {
    let items = m.get(list, Value::into_list)?;
    let parts = items.iter().map(|item| m.heap.nested(1, || part(*item)));
    m.concatenate(&parts.collect::<Outcome<Vec<_>>>()?)
}

fn any(m: &Machine, list: Thunk, test: impl Fn(Thunk) -> Outcome<bool>) -> Outcome<bool> {
    for item in m.get(list, Value::into_list)?.iter() {
        if test(*item)? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Asks `test` about the second argument and the first.
pub(super) fn texts(m: &Machine, a: &[Thunk], test: fn(&[u8], &[u8]) -> bool) -> Outcome<Value> {
    let (part, text) = (
        m.get(a[0], Value::into_string)?,
        m.get(a[1], Value::into_string)?,
    );
    m.heap.scan(text.len().saturating_mul(part.len()));
    m.heap.nested(1, || Ok(Value::Bool(test(&text, &part))))
}

fn matches(m: &Machine, a: &[Thunk]) -> Outcome<Value> {
    let pattern = m.get(a[0], Value::into_string)?;
    let regex = m.patterns.compile(&pattern, &m.heap);
    let regex = regex.map_err(|fault| fault.at(m.heap.place(a[0])))?;
    let text = m.get(a[1], Value::into_string)?;
    m.heap.scan(text.len().saturating_mul(pattern.len()));
    let Some(groups) = m.heap.nested(1, || Ok(regex.captures(&text)))? else {
        return Ok(Value::Null);
    };
    let groups = groups.iter().skip(1).map(|group| {
        let value = group.map_or(Ok(Value::Null), |group| copy(m, group.as_bytes()));
        value.map(|value| m.heap.done(value))
    });
    groups.collect::<Outcome<_>>().map(Value::List)
}
