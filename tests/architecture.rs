//! Checks the shape of the source: the order of the layers, and no circles between files.
//!
//! A file depends on another if it names an item that the other defines. Re-exports are followed
//! to the defining file, so a `mod.rs` that only declares and re-exports is part of no circle.
//! Test code is left out.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fs;
use std::path::{Path, PathBuf};

use regex::Regex;

/// Each layer may use only those before it. `error` and `sys` use each other, so they are one.
const LAYERS: [&[&str]; 10] = [
    &["error", "sys"],
    &["policy"],
    &["config"],
    &["nix"],
    &["cell"],
    &["view"],
    &["step"],
    &["update"],
    &["daemon"],
    &["cli"],
];

/// Values, thunks and the evaluator of a lazy language are defined in terms of each other.
const MAY_HAVE_CIRCLES: &str = "nix::fileset::expr";

/// Path segments from the crate's root, such as `["sys", "walk"]`.
type ModulePath = Vec<String>;

/// The files that each file depends on.
type Graph = BTreeMap<String, BTreeSet<String>>;

/// What one source file names.
#[derive(Default)]
struct Module {
    /// The names that its `use` declarations bring in.
    imports: BTreeMap<String, ModulePath>,
    /// The paths that its code uses, as written.
    paths: Vec<ModulePath>,
}

impl Module {
    fn parse(source: &str, lexer: &Regex) -> Self {
        let code = source.split("#[cfg(test)]\nmod tests {").next().unwrap();
        let captures = lexer.captures_iter(code);
        let mut tokens: VecDeque<&str> = captures
            .filter_map(|found| Some(found.name("token")?.as_str()))
            .collect();
        let mut module = Self::default();
        let mut previous = "";
        while let Some(token) = tokens.pop_front() {
            if token == "use" && tokens[0] != "<" {
                let is_reexport = matches!(previous, "pub" | ")");
                module.parse_use(&mut tokens, Vec::new(), is_reexport);
            } else if !matches!(previous, "mod" | "." | "::") {
                let mut path = vec![token.to_owned()];
                while tokens.front() == Some(&"::") {
                    tokens.pop_front();
                    path.push(tokens.pop_front().unwrap().to_owned());
                }
                // A lone lower-case word is a variable, unless it is called.
                let is_item = token.starts_with(char::is_uppercase) || tokens.front() == Some(&"(");
                if path.len() > 1 || is_item {
                    module.paths.push(path);
                }
            }
            previous = token;
        }
        module
    }

    /// Reads one `use` tree, and leaves the `,`, `}` or `;` that ends it.
    fn parse_use(&mut self, tokens: &mut VecDeque<&str>, mut path: ModulePath, is_reexport: bool) {
        let mut alias = None;
        while !matches!(tokens[0], "," | "}" | ";") {
            match tokens.pop_front().unwrap() {
                "{" => {
                    while tokens[0] != "}" {
                        self.parse_use(tokens, path.clone(), is_reexport);
                        if tokens[0] == "," {
                            tokens.pop_front();
                        }
                    }
                    tokens.pop_front();
                    return;
                }
                "as" => alias = tokens.pop_front(),
                "::" | "*" => {}
                "self" if !path.is_empty() => {}
                segment => path.push(segment.to_owned()),
            }
        }
        let name = alias.unwrap_or(path.last().unwrap());
        self.imports.insert(name.to_owned(), path.clone());
        if !is_reexport {
            self.paths.push(path);
        }
    }
}

struct Crate(BTreeMap<ModulePath, Module>);

impl Crate {
    /// `files` are paths below `src`, with their text.
    fn parse(files: &[(PathBuf, String)]) -> Self {
        let lexer = r###"(?sx)
            //[^\n]* | /\*.*?\*/ | b?r\#\#".*?"\#\# | b?r\#".*?"\# | b?r"[^"]*"
            | "(?:\\.|[^"\\])*" | '(?:\\[^\n][^'\n]*|[^'\\])'
            | (?<token>\w+ | :: | \S)"###;
        let lexer = Regex::new(lexer).unwrap();
        let mut modules = BTreeMap::new();
        for (file, source) in files {
            let file = file.with_extension("");
            let segments = file.iter().map(|name| name.to_str().unwrap().to_owned());
            let path: ModulePath = segments.filter(|name| name != "mod").collect();
            let is_test = |name: &String| name.ends_with("tests") || name == "testing";
            if !path.iter().any(is_test) && !matches!(&*path[0], "lib" | "main" | "fuzz") {
                modules.insert(path, Module::parse(source, &lexer));
            }
        }
        Self(modules)
    }

    /// The module that defines what `path` names in `module`. `None` if it is in another crate.
    fn resolve(&self, module: &[String], path: &[String]) -> Option<ModulePath> {
        let mut current = module.to_vec();
        for (index, segment) in path.iter().enumerate() {
            let child = [&current[..], std::slice::from_ref(segment)].concat();
            let import = self.0.get(&current).and_then(|m| m.imports.get(segment));
            match (segment.as_str(), import) {
                ("crate", _) => current.clear(),
                ("super", _) => current.truncate(current.len().saturating_sub(1)),
                ("self", _) => {}
                _ if self.0.contains_key(&child) => current = child,
                (_, Some(import)) if import[0] != *segment => {
                    return self.resolve(&current, &[import, &path[index + 1..]].concat());
                }
                _ if index == 0 => return None,
                _ => break,
            }
        }
        Some(current)
    }

    fn graph(&self) -> Graph {
        let mut graph = Graph::new();
        for (name, module) in &self.0 {
            let used = module.paths.iter();
            let used = used.filter_map(|path| self.resolve(name, path));
            let used = used.filter(|other| other != name && !other.is_empty());
            graph.insert(name.join("::"), used.map(|path| path.join("::")).collect());
        }
        graph
    }
}

fn source_files() -> Vec<(PathBuf, String)> {
    let (mut pending, mut files) = (vec![PathBuf::from("src")], Vec::new());
    while let Some(path) = pending.pop() {
        if path.is_dir() {
            pending.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let text = fs::read_to_string(&path).unwrap();
            files.push((path.strip_prefix("src").unwrap().to_owned(), text));
        }
    }
    files.sort();
    files
}

fn upward_imports(graph: &Graph) -> Vec<String> {
    let layer = |module: &str| {
        let top = module.split("::").next().unwrap();
        let found = LAYERS.iter().position(|names| names.contains(&top));
        found.unwrap_or_else(|| panic!("`{top}` is in no layer"))
    };
    let mut found = Vec::new();
    for (module, used) in graph {
        for other in used.iter().filter(|other| layer(other) > layer(module)) {
            found.push(format!("{module} uses {other}"));
        }
    }
    found
}

/// A shortest way from `start` back to itself.
fn circle_through<'a>(graph: &'a Graph, start: &'a str) -> Option<Vec<&'a str>> {
    let mut seen = BTreeSet::new();
    let mut trails = VecDeque::from([vec![start]]);
    while let Some(trail) = trails.pop_front() {
        let last = *trail.last().unwrap();
        for next in &graph[last] {
            let is_allowed = |module: &str| module.starts_with(MAY_HAVE_CIRCLES);
            if next == start && !trail.iter().copied().all(is_allowed) {
                return Some(trail);
            }
            if next != start && seen.insert(next) {
                trails.push_back([&trail[..], &[next]].concat());
            }
        }
    }
    None
}

fn circles(graph: &Graph) -> Vec<String> {
    let mut found = BTreeSet::new();
    for module in graph.keys() {
        if let Some(mut circle) = circle_through(graph, module) {
            let first = (0..circle.len()).min_by_key(|&at| circle[at]).unwrap();
            circle.rotate_left(first);
            found.insert(format!("{} -> {}", circle.join(" -> "), circle[0]));
        }
    }
    found.into_iter().collect()
}

#[track_caller]
fn assert_none(problems: &[String], remedy: &str) {
    assert!(problems.is_empty(), "{remedy}:\n{}", problems.join("\n"));
}

#[test]
fn each_layer_uses_only_those_before_it() {
    let graph = Crate::parse(&source_files()).graph();
    assert_none(&upward_imports(&graph), "move these items to a lower layer");
}

#[test]
fn no_files_form_a_circle() {
    let graph = Crate::parse(&source_files()).graph();
    assert_none(&circles(&graph), "give what these share a file of its own");
}

#[test]
fn no_item_is_visible_to_a_named_module_only() {
    let files = source_files().into_iter();
    let files = files.filter(|(_, text)| text.contains("pub(in "));
    let names: Vec<_> = files.map(|(path, _)| path.display().to_string()).collect();
    assert_none(&names, "use `pub(super)` or `pub(crate)` in");
}

#[test]
fn the_checks_see_through_reexports_and_ignore_text() {
    let files = [
        (
            "sys/mod.rs",
            "mod a; mod b; pub(crate) use self::{a::A, b::B};",
        ),
        ("sys/a.rs", "use super::B; // crate::cli::Cli\n"),
        (
            "sys/b.rs",
            "fn f() { crate::sys::A::new(\"crate::cli::Cli\") }",
        ),
        ("config.rs", "use crate::{cli::{self}, sys::A};"),
        ("cli.rs", "struct Cli;"),
    ];
    let files = files.map(|(path, text)| (Path::new(path).to_owned(), text.to_owned()));
    let graph = Crate::parse(&files).graph();
    assert_eq!(upward_imports(&graph), ["config uses cli"]);
    assert_eq!(circles(&graph), ["sys::a -> sys::b -> sys::a"]);
}
