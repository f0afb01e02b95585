//! Lowers the bindings of a `let` or of an attribute set.

use std::collections::btree_map::Entry;
use std::mem;
use std::sync::Arc;

use rnix::ast::{self, HasEntry};

use super::code::{Binding, Bindings, Code, Expr, Node, Place};
use super::fault::{Fault, Outcome};
use super::lower::Lowering;
use super::value::{Text, Value, shown};

impl Lowering<'_> {
    pub(super) fn bindings(&self, holder: &impl HasEntry) -> Outcome<Bindings> {
        let mut bindings = Bindings::new();
        for entry in holder.entries() {
            match entry {
                ast::Entry::AttrpathValue(entry) => {
                    // `a.b = c` is `a = { b = c; }`, merged with the other bindings of `a`.
                    let mut code = self.expr(entry.value())?;
                    let path = self.attr_path(entry.attrpath())?;
                    for (index, key) in path.iter().enumerate().rev() {
                        let (name, inherited) = (fixed_name(key)?, false);
                        let binding = Binding { code, inherited };
                        if index == 0 {
                            insert(&mut bindings, name, binding, key.place)?;
                            break;
                        }
                        code = beside(key, Expr::Attrs([(name, binding)].into()));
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
                        let (code, inherited) = (beside(&key, expr), from.is_none());
                        insert(&mut bindings, name, Binding { code, inherited }, key.place)?;
                    }
                }
            }
        }
        Ok(bindings)
    }
}

pub(super) fn twice(name: &[u8], place: Place) -> Fault {
    let message = format!("`{}` is defined twice", shown(name));
    Fault::new(message, "remove or rename one of them").at(place)
}

fn insert(bindings: &mut Bindings, name: Text, mut new: Binding, place: Place) -> Outcome<()> {
    let old = match bindings.entry(name.clone()) {
        Entry::Occupied(old) => old.into_mut(),
        Entry::Vacant(free) => {
            free.insert(new);
            return Ok(());
        }
    };
    let (Some(old), Some(new)) = (literal_attrs(old), literal_attrs(&mut new)) else {
        return Err(twice(&name, place));
    };
    let mut more = mem::take(new).into_iter();
    more.try_for_each(|(name, binding)| insert(old, name, binding, place))
}

fn literal_attrs(binding: &mut Binding) -> Option<&mut Bindings> {
    match &mut Arc::get_mut(&mut binding.code)?.expr {
        Expr::Attrs(bindings) => Some(bindings),
        _ => None,
    }
}

fn fixed_name(key: &Code) -> Outcome<Text> {
    match &key.expr {
        Expr::Constant(Value::String(name)) => Ok(name.clone()),
        _ => Err(Fault::unsupported("defining an attribute with a computed name").at(key.place)),
    }
}

fn beside(key: &Code, expr: Expr) -> Code {
    let place = key.place;
    Arc::new(Node { place, expr })
}
