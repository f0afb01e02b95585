//! The names that an expression finds in `builtins`, in `lib` and in no scope at all.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use super::error::{EvalError, EvalResult};
use super::evaluator::Evaluator;
use super::heap::Thunk;
use super::value::{Value, shown};
use super::{builtins, sets};
use crate::error::nearest;

/// An attribute set of which only some members are known here.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Library {
    /// The names that Nix has in every scope.
    Global,
    Builtins,
    Lib,
    Fileset,
    Lists,
    Sources,
    Strings,
}

pub(super) type Run = fn(&Evaluator, &[Thunk]) -> EvalResult<Value>;

/// A function that is implemented in Rust.
pub(super) struct Builtin {
    name: &'static str,
    libraries: &'static [Library],
    pub(super) arity: usize,
    pub(super) run: Run,
}

/// Nix has these in every scope too, where no `with` can hide them.
const OTHER_GLOBALS: &str = "break derivation derivationStrict fetchGit fetchMercurial \
    fetchTarball fetchTree fromTOML placeholder removeAttrs scopedImport";

static MEMBERS: LazyLock<HashMap<(Library, &[u8]), Value>> = LazyLock::new(|| {
    use Library::{Builtins, Fileset, Global, Lib, Lists, Sources, Strings};
    let functions = builtins::ALL.iter().chain(sets::ALL);
    let functions = functions.map(|builtin| (builtin.name, builtin.libraries, builtin.value(&[])));
    let constants: [(_, &[_], _); 9] = [
        ("true", &[Global, Builtins], Value::Bool(true)),
        ("false", &[Global, Builtins], Value::Bool(false)),
        ("null", &[Global, Builtins], Value::Null),
        ("builtins", &[Global], Value::Library(Builtins)),
        ("fileset", &[Lib], Value::Library(Fileset)),
        ("lists", &[Lib], Value::Library(Lists)),
        ("sources", &[Lib], Value::Library(Sources)),
        ("strings", &[Lib], Value::Library(Strings)),
        ("empty", &[Fileset], sets::empty()),
    ];
    let mut members = HashMap::new();
    for (name, libraries, value) in functions.chain(constants) {
        members.extend(
            libraries
                .iter()
                .map(|library| ((*library, name.as_bytes()), value.clone())),
        );
    }
    members
});

impl Builtin {
    pub(super) const fn new(
        name: &'static str,
        libraries: &'static [Library],
        arity: usize,
        run: Run,
    ) -> Self {
        Self {
            name,
            libraries,
            arity,
            run,
        }
    }

    pub(super) fn value(&'static self, given: &[Thunk]) -> Value {
        Value::Builtin(self, Arc::from(given))
    }
}

impl Library {
    /// `None` if the library lacks the name in Nix too, or if that is not known.
    pub(super) fn member(self, name: &[u8]) -> Option<EvalResult<Value>> {
        // These have the name of a member of `lib.fileset`, and another meaning.
        let has_other_meaning = matches!(
            (self, name),
            (Self::Lib, b"trace" | b"traceVal" | b"toList")
                | (Self::Builtins | Self::Sources, b"trace")
                | (Self::Lists, b"toList")
        );
        match MEMBERS.get(&(self, name)) {
            Some(value) => Some(Ok(value.clone())),
            None => has_other_meaning.then(|| Err(self.unsupported_member(name))),
        }
    }

    /// Whether all its members are known.
    pub(super) fn is_complete(self) -> bool {
        self == Self::Fileset
    }

    /// The error for a member that is not known here.
    pub(super) fn unsupported_member(self, name: &[u8]) -> EvalError {
        let path = match self {
            Self::Global => "",
            Self::Builtins => "builtins.",
            Self::Lib => "lib.",
            Self::Fileset => "lib.fileset.",
            Self::Lists => "lib.lists.",
            Self::Sources => "lib.sources.",
            Self::Strings => "lib.strings.",
        };
        let mut known: Vec<_> = self.names().collect();
        known.sort_unstable();
        EvalError::new(
            format!(
                "`{path}{}` is not supported in file set expressions",
                shown(name)
            ),
            format!("these are: {}", known.join(", ")),
        )
    }

    fn names(self) -> impl Iterator<Item = &'static str> {
        let own = MEMBERS.keys().filter(move |(library, _)| *library == self);
        own.filter_map(|(_, name)| str::from_utf8(name).ok())
    }
}

pub(super) fn global(name: &[u8]) -> Option<EvalResult<Value>> {
    let mut others = OTHER_GLOBALS.split(' ');
    Library::Global.member(name).or_else(|| {
        let is_global = name.starts_with(b"__") || others.any(|other| other.as_bytes() == name);
        is_global.then(|| Err(Library::Global.unsupported_member(name)))
    })
}

pub(super) fn undefined(name: &[u8]) -> EvalError {
    let shown = shown(name);
    let hint = if Library::Lib.member(name).is_some() {
        format!("write `lib.{shown}`")
    } else {
        match nearest(&shown, Library::Fileset.names()) {
            Some(near) => format!("for a path write ./{shown}; the nearest function is `{near}`"),
            None => format!("for a path write ./{shown}"),
        }
    };
    let message = format!("undefined variable `{shown}`: it is unknown, or not supported here");
    EvalError::new(message, hint)
}
