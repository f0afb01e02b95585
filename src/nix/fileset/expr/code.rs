//! The syntax tree that is evaluated. Unlike that of `rnix`, it can be shared between threads.

use std::collections::BTreeMap;
use std::sync::Arc;

use rnix::ast::BinOpKind;

use super::value::{Text, Value};

/// A byte in one of the evaluator's files.
#[derive(Debug, Clone, Copy)]
pub(super) struct Position {
    pub(super) file: u32,
    pub(super) offset: u32,
}

pub(super) type Code = Arc<Node>;

pub(super) struct Node {
    pub(super) position: Position,
    pub(super) expr: Expr,
}

pub(super) enum Expr {
    Constant(Value),
    Variable(Text),
    /// A string with interpolations.
    String(Vec<Code>),
    /// A path with interpolations. The first part makes it absolute.
    Path(Vec<Code>),
    List(Vec<Code>),
    Attrs(Bindings),
    RecursiveAttrs(Bindings),
    Let(Bindings, Code),
    With(Code, Code),
    If(Code, Code, Code),
    Assert(Code, Code),
    Lambda(Arc<Lambda>),
    Apply(Code, Code),
    /// `from.a.b or default`.
    Select(Code, Vec<Code>, Option<Code>),
    Has(Code, Vec<Code>),
    Not(Code),
    Binary(BinOpKind, Code, Code),
    /// Says what it is. Like any error in Nix, it counts only if it is evaluated.
    Unsupported(String),
}

pub(super) type Bindings = BTreeMap<Text, Binding>;

pub(super) struct Binding {
    pub(super) code: Code,
    /// A plain `inherit` looks outside the `let` or `rec` that it is in.
    pub(super) inherited: bool,
}

pub(super) struct Lambda {
    /// The name of the whole argument.
    pub(super) name: Option<Text>,
    pub(super) formals: Option<Formals>,
    pub(super) body: Code,
}

pub(super) struct Formals {
    /// Each with its default.
    pub(super) names: BTreeMap<Text, Option<Code>>,
    pub(super) ellipsis: bool,
}
