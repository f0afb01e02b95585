//! Values. One refers to another only by its index in the heap, so none can leak in a cycle.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use super::code::Lambda;
use super::error::{EvalError, EvalResult};
use super::heap::{Scope, Thunk};
use super::library::{Builtin, Library};
use crate::nix::fileset::FileSet;
use crate::nix::fileset::disk::Found;

/// Nix strings are bytes, like file names.
pub(super) type Text = Arc<[u8]>;
pub(super) type Attrs = Arc<BTreeMap<Text, Thunk>>;

#[derive(Clone)]
pub(super) enum Value {
    Null,
    Bool(bool),
    Int(i64),
    String(Text),
    Path(Arc<Path>),
    List(Arc<[Thunk]>),
    Attrs(Attrs),
    Lambda(Arc<Lambda>, Scope),
    /// With the arguments that it has been given so far.
    Builtin(&'static Builtin, Arc<[Thunk]>),
    Library(Library),
    Set(Arc<Set>),
    /// What `lib.cleanSource` and similar functions return: the path that they started from, and what is kept.
    Source(Arc<(Found, Set)>),
}

#[derive(Clone)]
pub(super) struct Set {
    pub(super) files: FileSet,
    /// How many sets went into it, counting each use. Its memory grows in step.
    pub(super) parts: usize,
}

impl Set {
    pub(super) fn single(files: FileSet) -> Self {
        Self { files, parts: 1 }
    }
}

impl From<Set> for Value {
    fn from(set: Set) -> Self {
        Self::Set(Arc::new(set))
    }
}

impl Value {
    pub(super) fn string(text: impl AsRef<[u8]>) -> Self {
        Self::String(text.as_ref().into())
    }

    pub(super) fn path(absolute: &[u8]) -> Self {
        Self::Path(crate::sys::lexical::normalise(Path::new(OsStr::from_bytes(absolute))).into())
    }

    /// The text of a string or of a path.
    pub(super) fn bytes(&self) -> Option<&[u8]> {
        match self {
            Self::String(text) => Some(text),
            Self::Path(path) => Some(path.as_os_str().as_bytes()),
            _ => None,
        }
    }

    pub(super) fn is_function(&self) -> bool {
        matches!(self, Self::Lambda(..) | Self::Builtin(..))
    }

    pub(super) fn describe(&self) -> String {
        match self {
            Self::Null => "null".into(),
            Self::Bool(value) => format!("the Boolean {value}"),
            Self::Int(value) => format!("the integer {value}"),
            Self::String(text) => format!("the string {:?}", shown(text)),
            Self::Path(path) => format!("the path {}", path.display()),
            Self::List(_) => "a list".into(),
            Self::Attrs(_) | Self::Library(_) => "an attribute set".into(),
            Self::Lambda(..) | Self::Builtin(..) => "a function".into(),
            Self::Set(_) => "a file set".into(),
            Self::Source(_) => "a source".into(),
        }
    }

    pub(super) fn type_error(&self, wanted: &str) -> EvalError {
        let hint = if self.is_function() {
            "an argument may be missing, or parentheses around a call"
        } else {
            "check the order and the types of the arguments"
        };
        EvalError::new(
            format!("expected {wanted}, but found {}", self.describe()),
            hint,
        )
    }

    pub(super) fn into_bool(self) -> EvalResult<bool> {
        match self {
            Self::Bool(value) => Ok(value),
            other => Err(other.type_error("a Boolean")),
        }
    }

    pub(super) fn into_string(self) -> EvalResult<Text> {
        match self {
            Self::String(text) => Ok(text),
            other => Err(other.type_error("a string")),
        }
    }

    pub(super) fn into_list(self) -> EvalResult<Arc<[Thunk]>> {
        match self {
            Self::List(items) => Ok(items),
            other => Err(other.type_error("a list")),
        }
    }

    pub(super) fn into_attrs(self) -> EvalResult<Attrs> {
        match self {
            Self::Attrs(attrs) => Ok(attrs),
            Self::Library(_) | Self::Set(_) | Self::Source(_) => Err(EvalError::unsupported(
                "looking at all the attributes of a library, a file set or a source",
            )),
            other => Err(other.type_error("an attribute set")),
        }
    }
}

/// Text for a message, cut short if it is long.
pub(super) fn shown(text: &[u8]) -> String {
    const LONGEST: usize = 400;
    let more = if text.len() > LONGEST { "…" } else { "" };
    String::from_utf8_lossy(&text[..text.len().min(LONGEST)]).into_owned() + more
}
