//! Lowering: turns the syntax tree of `rnix` into [`Code`].
//!
//! What is not supported becomes [`Expr::Unsupported`], so it is an error only if it is evaluated.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::mem;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use rnix::ast::{self, BinOpKind, HasEntry, InterpolPart, LiteralKind, UnaryOpKind};
use rnix::{NodeOrToken, SyntaxNode};
use rowan::ast::AstNode;

use super::code::{Binding, Bindings, Code, Expr, Formals, Lambda, Node, Position};
use super::error::{EvalError, EvalResult};
use super::value::{Text, Value, shown};
use crate::nix::fileset::syntax::excerpt;

pub(super) struct Lowering<'a> {
    pub(super) file: u32,
    pub(super) directory: &'a Path,
}

impl Lowering<'_> {
    pub(super) fn expr(&self, expr: Option<ast::Expr>) -> EvalResult<Code> {
        match present(expr)? {
            ast::Expr::Root(root) => self.expr(root.expr()),
            ast::Expr::Paren(paren) => self.expr(paren.expr()),
            expr => Ok(self.node(expr.syntax(), self.inner(&expr)?)),
        }
    }

    fn node(&self, syntax: &SyntaxNode, expr: Expr) -> Code {
        let position = self.position(syntax);
        Arc::new(Node { position, expr })
    }

    fn position(&self, syntax: &SyntaxNode) -> Position {
        Position {
            file: self.file,
            offset: syntax.text_range().start().into(),
        }
    }

    fn inner(&self, expr: &ast::Expr) -> EvalResult<Expr> {
        use ast::Expr as E;
        Ok(match expr {
            E::Ident(ident) => Expr::Variable(name(ident)),
            E::Literal(literal) => match literal.kind() {
                LiteralKind::Integer(number) => match number.value() {
                    Ok(number) => Expr::Constant(Value::Int(number)),
                    Err(_) => unsupported("the large number", expr),
                },
                LiteralKind::Float(_) => unsupported("the floating-point number", expr),
                LiteralKind::Uri(_) => unsupported("the URL (a function needs a space)", expr),
            },
            E::Str(string) => self.string(string)?,
            E::PathAbs(_) => self.path(expr, Path::new("/"), "")?,
            E::PathRel(_) => self.path(expr, self.directory, "")?,
            E::PathHome(_) => match std::env::home_dir() {
                Some(home) => self.path(expr, &home, "~")?,
                None => unsupported("without a home directory, the path", expr),
            },
            E::List(list) => {
                let items = list.items().map(|item| self.expr(Some(item)));
                Expr::List(items.collect::<EvalResult<_>>()?)
            }
            E::AttrSet(set) if set.rec_token().is_some() => {
                Expr::RecursiveAttrs(self.bindings(set)?)
            }
            E::AttrSet(set) => Expr::Attrs(self.bindings(set)?),
            E::LetIn(e) => Expr::Let(self.bindings(e)?, self.expr(e.body())?),
            E::With(e) => Expr::With(self.expr(e.namespace())?, self.expr(e.body())?),
            E::Assert(e) => Expr::Assert(self.expr(e.condition())?, self.expr(e.body())?),
            E::IfElse(e) => Expr::If(
                self.expr(e.condition())?,
                self.expr(e.body())?,
                self.expr(e.else_body())?,
            ),
            E::Lambda(lambda) => Expr::Lambda(Arc::new(self.lambda(lambda)?)),
            E::Apply(e) => Expr::Apply(self.expr(e.lambda())?, self.expr(e.argument())?),
            E::Select(e) => Expr::Select(
                self.expr(e.expr())?,
                self.attr_path(e.attrpath())?,
                self.optional(e.default_expr())?,
            ),
            E::HasAttr(e) => Expr::Has(self.expr(e.expr())?, self.attr_path(e.attrpath())?),
            E::UnaryOp(e) => match present(e.operator())? {
                UnaryOpKind::Invert => Expr::Not(self.expr(e.expr())?),
                UnaryOpKind::Negate => {
                    let zero = self.node(e.syntax(), Expr::Constant(Value::Int(0)));
                    Expr::Binary(BinOpKind::Sub, zero, self.expr(e.expr())?)
                }
            },
            E::BinOp(e) => match present(e.operator())? {
                BinOpKind::PipeLeft | BinOpKind::PipeRight => unsupported("the pipe in", expr),
                operator => Expr::Binary(operator, self.expr(e.lhs())?, self.expr(e.rhs())?),
            },
            E::PathSearch(_) => unsupported("the search path", expr),
            _ => unsupported("the construct", expr),
        })
    }

    fn optional(&self, expr: Option<ast::Expr>) -> EvalResult<Option<Code>> {
        expr.map(|expr| self.expr(Some(expr))).transpose()
    }

    fn string(&self, string: &ast::Str) -> EvalResult<Expr> {
        let parts = string.normalized_parts();
        let literal = |part: &InterpolPart<String>| match part {
            InterpolPart::Literal(text) => Some(text.clone()),
            InterpolPart::Interpolation(_) => None,
        };
        if let Some(text) = parts.iter().map(literal).collect::<Option<String>>() {
            return Ok(Expr::Constant(Value::string(text)));
        }
        let parts = parts.into_iter().map(|part| match part {
            InterpolPart::Literal(text) => Ok(self.text(string.syntax(), text.as_bytes())),
            InterpolPart::Interpolation(inner) => self.expr(inner.expr()),
        });
        Ok(Expr::String(parts.collect::<EvalResult<_>>()?))
    }

    /// A path literal that starts at `start`, which it spells as `prefix`.
    fn path(&self, path: &ast::Expr, start: &Path, prefix: &str) -> EvalResult<Expr> {
        let syntax = path.syntax();
        let mut pieces = syntax.children_with_tokens();
        let first = present(pieces.next().and_then(NodeOrToken::into_token))?;
        let first = first.text().strip_prefix(prefix).unwrap_or(first.text());
        let first = [start.as_os_str().as_bytes(), b"/", first.as_bytes()].concat();
        let mut parts = vec![self.text(syntax, &first)];
        for piece in pieces {
            parts.push(match piece {
                NodeOrToken::Node(inner) => {
                    self.expr(inner.children().find_map(ast::Expr::cast))?
                }
                NodeOrToken::Token(token) if token.kind().is_trivia() => {
                    return Ok(unsupported("the space in the path", path));
                }
                NodeOrToken::Token(token) => self.text(syntax, token.text().as_bytes()),
            });
        }
        if parts.len() == 1 {
            return Ok(Expr::Constant(Value::path(&first)));
        }
        Ok(Expr::Path(parts))
    }

    fn text(&self, syntax: &SyntaxNode, text: &[u8]) -> Code {
        self.node(syntax, Expr::Constant(Value::string(text)))
    }

    fn lambda(&self, lambda: &ast::Lambda) -> EvalResult<Lambda> {
        let (whole, formals) = match present(lambda.param())? {
            ast::Param::IdentParam(parameter) => (parameter.ident(), None),
            ast::Param::Pattern(pattern) => {
                let mut names = BTreeMap::new();
                for entry in pattern.pat_entries() {
                    let name = name(&present(entry.ident())?);
                    if names
                        .insert(name.clone(), self.optional(entry.default())?)
                        .is_some()
                    {
                        return Err(defined_twice(&name, self.position(entry.syntax())));
                    }
                }
                let ellipsis = pattern.ellipsis_token().is_some();
                let whole = pattern.pat_bind().and_then(|bind| bind.ident());
                (whole, Some(Formals { names, ellipsis }))
            }
        };
        Ok(Lambda {
            name: whole.as_ref().map(name),
            formals,
            body: self.expr(lambda.body())?,
        })
    }

    fn attr_path(&self, path: Option<ast::Attrpath>) -> EvalResult<Vec<Code>> {
        present(path)?.attrs().map(|attr| self.attr(attr)).collect()
    }

    fn attr(&self, attr: ast::Attr) -> EvalResult<Code> {
        match attr {
            ast::Attr::Ident(ident) => Ok(self.text(ident.syntax(), &name(&ident))),
            ast::Attr::Str(string) => self.expr(Some(string.into())),
            ast::Attr::Dynamic(dynamic) => self.expr(dynamic.expr()),
        }
    }

    /// The bindings of a `let` or of an attribute set.
    fn bindings(&self, owner: &impl HasEntry) -> EvalResult<Bindings> {
        let mut bindings = Bindings::new();
        for entry in owner.entries() {
            match entry {
                ast::Entry::AttrpathValue(entry) => {
                    // `a.b = c` is `a = { b = c; }`, merged with the other bindings of `a`.
                    let mut code = self.expr(entry.value())?;
                    let path = self.attr_path(entry.attrpath())?;
                    for (index, key) in path.iter().enumerate().rev() {
                        let name = fixed_name(key)?;
                        let binding = Binding {
                            code,
                            inherited: false,
                        };
                        if index == 0 {
                            insert(&mut bindings, name, binding, key.position)?;
                            break;
                        }
                        code = node_at(key, Expr::Attrs([(name, binding)].into()));
                    }
                }
                ast::Entry::Inherit(inherit) => {
                    let from = inherit.from().map(|from| self.expr(from.expr()));
                    let from = from.transpose()?;
                    for attr in inherit.attrs() {
                        let key = self.attr(attr)?;
                        let name = fixed_name(&key)?;
                        let expr = match &from {
                            Some(from) => Expr::Select(from.clone(), vec![key.clone()], None),
                            None => Expr::Variable(name.clone()),
                        };
                        let code = node_at(&key, expr);
                        let inherited = from.is_none();
                        insert(
                            &mut bindings,
                            name,
                            Binding { code, inherited },
                            key.position,
                        )?;
                    }
                }
            }
        }
        Ok(bindings)
    }
}

fn defined_twice(name: &[u8], position: Position) -> EvalError {
    let message = format!("`{}` is defined twice", shown(name));
    EvalError::new(message, "remove or rename one of them").at(position)
}

/// Adds a binding. As in Nix, two literal attribute sets of one name are merged.
fn insert(
    bindings: &mut Bindings,
    name: Text,
    mut new: Binding,
    position: Position,
) -> EvalResult<()> {
    let old = match bindings.entry(name.clone()) {
        Entry::Occupied(old) => old.into_mut(),
        Entry::Vacant(free) => {
            free.insert(new);
            return Ok(());
        }
    };
    let (Some(old), Some(new)) = (literal_attrs(old), literal_attrs(&mut new)) else {
        return Err(defined_twice(&name, position));
    };
    for (name, binding) in mem::take(new) {
        insert(old, name, binding, position)?;
    }
    Ok(())
}

fn literal_attrs(binding: &mut Binding) -> Option<&mut Bindings> {
    match &mut Arc::get_mut(&mut binding.code)?.expr {
        Expr::Attrs(bindings) => Some(bindings),
        _ => None,
    }
}

fn fixed_name(key: &Code) -> EvalResult<Text> {
    match &key.expr {
        Expr::Constant(Value::String(name)) => Ok(name.clone()),
        _ => Err(
            EvalError::unsupported("defining an attribute with a computed name").at(key.position),
        ),
    }
}

fn node_at(key: &Code, expr: Expr) -> Code {
    let position = key.position;
    Arc::new(Node { position, expr })
}

fn name(ident: &ast::Ident) -> Text {
    ident.to_string().as_bytes().into()
}

fn unsupported(what: &str, expr: &ast::Expr) -> Expr {
    Expr::Unsupported(format!("{what} {}", excerpt(&expr.to_string())))
}

/// Every part is there in a tree that was parsed without an error.
fn present<T>(part: Option<T>) -> EvalResult<T> {
    part.ok_or_else(|| EvalError::new("syntax error: a part is missing", "complete the expression"))
}
