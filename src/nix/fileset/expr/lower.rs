//! Turns the tree of `rnix` into [`Code`].

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use rnix::ast::{self, BinOpKind, InterpolPart, LiteralKind, UnaryOpKind};
use rnix::{NodeOrToken, SyntaxNode};
use rowan::ast::AstNode;

use super::code::{Code, Expr, Formals, Lambda, Node, Place};
use super::fault::{Fault, Outcome};
use super::value::{Text, Value};
use crate::nix::fileset::syntax::excerpt;

pub(super) struct Lowering<'a> {
    pub(super) file: u32,
    pub(super) directory: &'a Path,
}

impl Lowering<'_> {
    pub(super) fn expr(&self, expr: Option<ast::Expr>) -> Outcome<Code> {
        match present(expr)? {
            ast::Expr::Root(root) => self.expr(root.expr()),
            ast::Expr::Paren(paren) => self.expr(paren.expr()),
            expr => Ok(self.node(expr.syntax(), self.inner(&expr)?)),
        }
    }

    pub(super) fn node(&self, syntax: &SyntaxNode, expr: Expr) -> Code {
        let place = self.place(syntax);
        Arc::new(Node { place, expr })
    }

    pub(super) fn place(&self, syntax: &SyntaxNode) -> Place {
        Place {
            file: self.file,
            offset: syntax.text_range().start().into(),
        }
    }

    fn inner(&self, expr: &ast::Expr) -> Outcome<Expr> {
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
                Expr::List(items.collect::<Outcome<_>>()?)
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

    fn optional(&self, expr: Option<ast::Expr>) -> Outcome<Option<Code>> {
        expr.map(|expr| self.expr(Some(expr))).transpose()
    }

    fn string(&self, string: &ast::Str) -> Outcome<Expr> {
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
        Ok(Expr::String(parts.collect::<Outcome<_>>()?))
    }

    /// A path literal that starts at `start`, which it spells as `prefix`.
    fn path(&self, path: &ast::Expr, start: &Path, prefix: &str) -> Outcome<Expr> {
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
        Ok(match parts.len() {
            1 => Expr::Constant(Value::path(&first)),
            _ => Expr::Path(parts),
        })
    }

    fn text(&self, syntax: &SyntaxNode, text: &[u8]) -> Code {
        self.node(syntax, Expr::Constant(Value::string(text)))
    }

    fn lambda(&self, lambda: &ast::Lambda) -> Outcome<Lambda> {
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
                        return Err(super::bindings::twice(&name, self.place(entry.syntax())));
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

    pub(super) fn attr_path(&self, path: Option<ast::Attrpath>) -> Outcome<Vec<Code>> {
        present(path)?.attrs().map(|attr| self.attr(attr)).collect()
    }

    pub(super) fn attr(&self, attr: ast::Attr) -> Outcome<Code> {
        match attr {
            ast::Attr::Ident(ident) => Ok(self.text(ident.syntax(), &name(&ident))),
            ast::Attr::Str(string) => self.expr(Some(string.into())),
            ast::Attr::Dynamic(dynamic) => self.expr(dynamic.expr()),
        }
    }
}

fn name(ident: &ast::Ident) -> Text {
    ident.to_string().as_bytes().into()
}

fn unsupported(what: &str, expr: &ast::Expr) -> Expr {
    Expr::Unsupported(format!("{what} {}", excerpt(&expr.to_string())))
}

/// Every part is there in a tree that was parsed without an error.
fn present<T>(part: Option<T>) -> Outcome<T> {
    part.ok_or_else(|| Fault::new("syntax error: a part is missing", "complete the expression"))
}
