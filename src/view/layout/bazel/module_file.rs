//! Reads a `MODULE.bazel` without running it.
//!
//! Only calls at the start of a line count, with arguments that are literals or names that were
//! assigned one. That is how nearly every module is written. Anything else is passed over: Bazel
//! then says which repository a cell cannot see.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::LazyLock;

use regex::Regex;

use crate::sys::text;

pub(super) const FILE_NAME: &str = "MODULE.bazel";

/// A module, as another one depends on it or as it names itself.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Module {
    pub(super) name: String,
    /// Empty if none is given.
    pub(super) version: String,
    /// The name in labels.
    pub(super) repo_name: String,
    pub(super) dev_dependency: bool,
}

/// What a `MODULE.bazel` says.
#[derive(Debug, Default)]
pub(super) struct ModuleFile {
    pub(super) module: Option<Module>,
    pub(super) dependencies: Vec<Module>,
    /// The included files, from the module's root.
    pub(super) includes: Vec<String>,
}

fn regex(pattern: &str) -> Regex {
    Regex::new(pattern).expect("the pattern is a valid constant")
}

static COMMENT: LazyLock<Regex> = LazyLock::new(|| regex("#.*"));
static CALL: LazyLock<Regex> = LazyLock::new(|| regex(r"(?m)^(module|bazel_dep)\s*\(([^)]*)\)"));
static INCLUDE: LazyLock<Regex> =
    LazyLock::new(|| regex(r#"(?m)^include\s*\(\s*["']//([^"':]*):([^"']+)["']"#));
/// A string has only the characters of names and versions, so it is safe to write out again.
static ARGUMENT: LazyLock<Regex> =
    LazyLock::new(|| regex(r#"(\w+)\s*=\s*(["'][\w.+-]*["']|\w+)\s*(?:,|$)"#));
static ASSIGNMENT: LazyLock<Regex> =
    LazyLock::new(|| regex(r#"(?m)^(\w+)\s*=\s*["']([\w.+-]*)["']\s*$"#));

impl ModuleFile {
    pub(super) fn parse(text: &str) -> Self {
        let text = COMMENT.replace_all(text, "");
        let variables = pairs(&ASSIGNMENT, &text).collect();
        let mut file = Self::default();
        for (function, arguments) in pairs(&CALL, &text) {
            let Some(module) = module(arguments, &variables) else {
                continue;
            };
            if function == "module" {
                file.module = Some(module);
            } else {
                file.dependencies.push(module);
            }
        }
        for (package, name) in pairs(&INCLUDE, &text) {
            let path = format!("{package}/{name}");
            file.includes.push(path.trim_start_matches('/').into());
        }
        file
    }
}

/// A file that cannot be read counts as empty, which at worst makes Bazel name a missing repository.
pub(super) fn read(path: &Path) -> String {
    text::read_optional(path).ok().flatten().unwrap_or_default()
}

/// The two groups of each match.
fn pairs<'a>(pattern: &'a Regex, text: &'a str) -> impl Iterator<Item = (&'a str, &'a str)> {
    pattern.captures_iter(text).map(|found| {
        let (_, [first, second]) = found.extract();
        (first, second)
    })
}

fn module(arguments: &str, variables: &BTreeMap<&str, &str>) -> Option<Module> {
    let arguments: BTreeMap<_, _> = pairs(&ARGUMENT, arguments).collect();
    let string = |key: &str| {
        let value = arguments.get(key)?;
        if value.starts_with(['"', '\'']) {
            Some(value.trim_matches(['"', '\'']))
        } else {
            variables.get(value).copied()
        }
    };
    // Such a dependency only raises a version, and gives no repository.
    if arguments.get("repo_name") == Some(&"None") {
        return None;
    }
    let name = string("name")?;
    let repo_name = string("repo_name").filter(|name| !name.is_empty());
    Some(Module {
        name: name.into(),
        version: string("version").unwrap_or_default().into(),
        repo_name: repo_name.unwrap_or(name).into(),
        dev_dependency: arguments.get("dev_dependency") == Some(&"True"),
    })
}
