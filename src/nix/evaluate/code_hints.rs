//! Looks in Nix code for the few dependencies that no trace can show.
//!
//! A hint only ever adds a dependency. A false one costs an evaluation in the background.

use std::path::Path;
use std::sync::LazyLock;

use regex::Regex;

use super::session::Session;
use crate::nix::observe::{Aspect, Observation};

const GIT_ATTRIBUTES: &str = "rev|shortRev|revCount|dirtyRev|dirtyShortRev";
/// The usual ways to name the set that has those attributes.
const SELF: &str = r"\b(inputs\.)?self(\.sourceInfo)?";

/// The variables that Nix and Nixpkgs read in any impure evaluation.
const USUAL_VARIABLES: [&str; 7] = [
    "NIX_PATH",
    "NIXPKGS_ALLOW_BROKEN",
    "NIXPKGS_ALLOW_INSECURE",
    "NIXPKGS_ALLOW_NONSOURCE",
    "NIXPKGS_ALLOW_UNFREE",
    "NIXPKGS_ALLOW_UNSUPPORTED_SYSTEM",
    "NIXPKGS_CONFIG",
];

fn regex(pattern: &str) -> Regex {
    let pattern = pattern.replace("GIT", GIT_ATTRIBUTES).replace("SELF", SELF);
    Regex::new(&pattern).expect("the pattern is valid")
}

pub(super) fn read_code(file: &Path) -> String {
    let mut bytes = Vec::new();
    if let Ok((mut file, _)) = crate::sys::files::open_regular(file) {
        // What cannot be read here, Nix could not read either.
        let _ = std::io::Read::read_to_end(&mut file, &mut bytes);
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

/// Whether `code` may ask if `self` has a Git attribute, without going on to use it.
pub(super) fn tests_for_commit(code: &str) -> bool {
    static TEST: LazyLock<Regex> = LazyLock::new(|| {
        regex(
            r#"(?x) \?\s*"?(GIT)([^\w=]|$) | hasAttr\w*\s+\[?\s*"(GIT)" | SELF\s*\?\s*"?\$\{
            | (attrNames | (hasAttr\w*|intersectAttrs)\s+(\[.*\]|\{.*\}|\S+)) \s+\(?SELF([^.\w']|$)"#,
        )
    });
    static USE: LazyLock<Regex> = LazyLock::new(|| regex(r"then\s+\S*\.(GIT)\b"));
    code.lines()
        .any(|line| TEST.is_match(line) && !USE.is_match(line))
}

/// Whether `code` may use anything that describes the whole flake.
pub(super) fn uses_source_info(code: &str) -> bool {
    static USE: LazyLock<Regex> = LazyLock::new(|| {
        regex(r#"(self|sourceInfo)\)?\s*[.? ]\s*"?(GIT|lastModified|lastModifiedDate|narHash)\b"#)
    });
    USE.is_match(code)
}

/// Whether `code` may depend on the flake's store path without leaving it in a derivation's text,
/// because it hashes that path or counts on its exact form.
pub(super) fn inspects_own_path(code: &str) -> bool {
    static PATH: LazyLock<Regex> = LazyLock::new(|| {
        regex(
            r#"toString\s+\(?(self\b|\.\.?/)|self\.outPath|\$\{self\}"|hashString\s+\S+\s+self\b"#,
        )
    });
    static FORM: LazyLock<Regex> =
        LazyLock::new(|| regex(r"(\{32\}|\]\+)-source\b|substring\s+5[01]\s"));
    (code.contains("hashString") && PATH.is_match(code)) || FORM.is_match(code)
}

/// The environment variables that impure `code` may read. They can only change with a restart.
pub(super) fn variables(session: &Session<'_>, code: &str) -> Vec<Observation> {
    static GET_ENV: LazyLock<Regex> = LazyLock::new(|| regex(r#"\bgetEnv\b\s*(?:"(\w+)")?"#));
    let name = |found: regex::Captures<'_>| found.get(1).map_or("", |it| it.as_str()).to_owned();
    let names = GET_ENV.captures_iter(code).map(name);
    // Nix always gets the repository as its working directory.
    let names = names.filter(|name| name != "PWD");
    names
        .map(|name| session.observe(Aspect::Variable, name.as_ref(), None))
        .collect()
}

pub(super) fn usual_variables(session: &Session<'_>) -> [Observation; USUAL_VARIABLES.len()] {
    USUAL_VARIABLES.map(|name| session.observe(Aspect::Variable, name.as_ref(), None))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn common_code_gives_no_hint() {
        let code = r#"version = if self ? rev then self.rev else self.dirtyRev or "dirty";
            inputs.dep.url = "git+https://example.org/dep?rev=abc";
            src = fetchFromGitHub { rev = "v1"; }; id = hashString "sha256" (readFile "${self}/x");"#;
        assert!(!tests_for_commit(code) && !inspects_own_path(code));
        assert!(!tests_for_commit("attrNames self.packages"));
        assert!(!inspects_own_path(r#"name = "${pname}-source";"#));
        assert!(uses_source_info(code) && !uses_source_info("src.rev"));
    }

    #[test]
    fn what_no_trace_can_show_gives_a_hint() {
        for code in [
            r#"if self ? rev then "clean" else "dirty""#,
            r#"elem "rev" (attrNames inputs.self)"#,
            "hasAttr name self.sourceInfo",
            "self ? ${name}",
        ] {
            assert!(tests_for_commit(code), "{code}");
        }
        for code in [
            r#"hashString "sha256" (toString ./.)"#,
            r#"match ".*/[a-z0-9]{32}-source/(.*)" path"#,
            "substring 51 (-1) path",
        ] {
            assert!(inspects_own_path(code), "{code}");
        }
    }
}
