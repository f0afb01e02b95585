//! The parts of a `flake.nix` that Nix requires to be literal: its inputs and its `nixConfig`.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::PathBuf;

use rnix::ast::{self, HasEntry, InterpolPart};
use rowan::ast::AstNode;

/// A parsed `flake.nix`.
pub(super) struct FlakeFile {
    text: String,
    /// Each value that is not itself an attribute set, with its attribute path.
    leaves: Vec<(Vec<String>, ast::Expr)>,
}

impl FlakeFile {
    /// `None` if it is not a literal attribute set. Nix then says what is wrong with it.
    pub(super) fn parse(text: String) -> Option<Self> {
        let root = rnix::Root::parse(&text).ok().ok()?;
        let ast::Expr::AttrSet(top) = without_parentheses(root.expr()?)? else {
            return None;
        };
        let mut leaves = Vec::new();
        let mut sets = vec![(Vec::new(), top)];
        while let Some((above, set)) = sets.pop() {
            for entry in set.attrpath_values() {
                let mut path: Vec<String> = above.clone();
                for attribute in entry.attrpath()?.attrs() {
                    path.push(match attribute {
                        ast::Attr::Ident(name) => name.syntax().to_string(),
                        ast::Attr::Str(name) => plain_string(&name)?,
                        ast::Attr::Dynamic(_) => return None,
                    });
                }
                match without_parentheses(entry.value()?)? {
                    ast::Expr::AttrSet(inner) => sets.push((path, inner)),
                    value => leaves.push((path, value)),
                }
            }
        }
        Some(Self { text, leaves })
    }

    /// The same flake, with the same inputs, whose outputs are `function` applied to all of them.
    pub(super) fn with_outputs(&self, function: &str) -> Option<String> {
        let (_, outputs) = self
            .leaves
            .iter()
            .find(|(path, _)| path[..] == ["outputs"])?;
        let ast::Expr::Lambda(lambda) = outputs else {
            return None;
        };
        // A name in the pattern is an input even if `inputs` does not list it.
        let mut names = String::new();
        if let ast::Param::Pattern(pattern) = lambda.param()? {
            for entry in pattern.pat_entries() {
                names += &format!("{}, ", entry.ident()?.syntax());
            }
        }
        let range: Range<usize> = outputs.syntax().text_range().into();
        let mut text = self.text.clone();
        let replacement = format!("{{ {names}... }}@turnkeyInputs: {function} turnkeyInputs");
        text.replace_range(range, &replacement);
        Some(text)
    }

    /// The paths of the inputs that are given relative to this flake.
    pub(super) fn relative_inputs(&self) -> Vec<PathBuf> {
        let mut paths = Vec::new();
        for url in self.input_locations() {
            let location = url.split(['?', '#']).next().unwrap_or_default();
            let path = location.strip_prefix("path:");
            let path = path.or(Some(location).filter(|location| location.starts_with('.')));
            if let Some(path) = path.filter(|path| !path.starts_with('/')) {
                paths.push(path.into());
            }
        }
        paths
    }

    /// Whether any input lies on this machine. Unless it is locked, Nix reads it as it is now.
    pub(super) fn has_local_inputs(&self) -> bool {
        self.input_locations().any(|url| {
            url.starts_with(['.', '/']) || url.starts_with("path:") || url.contains("file:")
        })
    }

    fn input_locations(&self) -> impl Iterator<Item = String> {
        let location = |(attributes, value): &(Vec<String>, ast::Expr)| match &attributes[..] {
            [top, .., last] if top == "inputs" && (last == "url" || last == "path") => {
                literal(value)
            }
            _ => None,
        };
        self.leaves.iter().filter_map(location)
    }

    /// The settings in `nixConfig`, with their values as Nix's command line takes them.
    pub(super) fn nix_config(&self) -> BTreeMap<String, String> {
        let setting = |(path, value): &(Vec<String>, ast::Expr)| match &path[..] {
            [top, name] if top == "nixConfig" => Some((name.clone(), literal(value)?)),
            _ => None,
        };
        self.leaves.iter().filter_map(setting).collect()
    }
}

fn without_parentheses(mut expression: ast::Expr) -> Option<ast::Expr> {
    while let ast::Expr::Paren(inner) = expression {
        expression = inner.expr()?;
    }
    Some(expression)
}

fn literal(expression: &ast::Expr) -> Option<String> {
    match expression {
        ast::Expr::Str(string) => plain_string(string),
        ast::Expr::List(list) => {
            let items: Option<Vec<String>> = list.items().map(|item| literal(&item)).collect();
            Some(items?.join(" "))
        }
        ast::Expr::Literal(_)
        | ast::Expr::Ident(_)
        | ast::Expr::PathRel(_)
        | ast::Expr::PathAbs(_) => Some(expression.syntax().to_string()),
        _ => None,
    }
}

fn plain_string(string: &ast::Str) -> Option<String> {
    let text = |part| match part {
        InterpolPart::Literal(text) => Some(text),
        InterpolPart::Interpolation(_) => None,
    };
    string.normalized_parts().into_iter().map(text).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const FLAKE: &str = r#"{
      nixConfig = { extra-substituters = [ "a" "b" ]; max-jobs = 2; };
      inputs = { a.url = "path:./a?x=1"; b = { url = ./b; }; c.url = "github:x/y"; };
      inputs.d.url = "path:/d";
      outputs = ({ self, implicit, ... }@all: { });
    }"#;

    #[test]
    fn the_literal_parts_are_found_however_they_are_nested() {
        let flake = FlakeFile::parse(FLAKE.to_owned()).unwrap();
        let mut inputs = flake.relative_inputs();
        inputs.sort();
        assert_eq!(inputs, ["./a", "./b"].map(PathBuf::from));
        assert!(flake.has_local_inputs());
        let settings = [("extra-substituters", "a b"), ("max-jobs", "2")];
        let settings = settings.map(|(name, value)| (name.to_owned(), value.to_owned()));
        assert_eq!(flake.nix_config(), settings.into());
        let wrapped = flake.with_outputs("f").unwrap();
        assert!(wrapped.contains("({ self, implicit, ... }@turnkeyInputs: f turnkeyInputs);"));
    }

    #[test]
    fn no_mangled_flake_panics() {
        crate::fuzz::fuzz(&[FLAKE], |text| {
            let flake = FlakeFile::parse(text.to_owned());
            flake.is_some_and(|flake| {
                flake.relative_inputs();
                flake.nix_config();
                flake.with_outputs("f").is_some()
            })
        });
    }
}
