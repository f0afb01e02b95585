//! The real `lib.fileset`, from the copy of Nixpkgs' `lib` that `NIXPKGS_LIB` names.

use std::env;
use std::path::PathBuf;

use crate::harness::{Output, Run, Sandbox, require};

/// Each kind of error, with the library's words for it and ours.
const KINDS: [(&str, &str, &str); 4] = [
    (
        "set reaches outside root",
        "which is not under the `root`",
        "which is not under the root",
    ),
    (
        "string instead of path",
        "is a string-like value",
        "is the string",
    ),
    ("missing path", "does not exist", "does not exist"),
    ("file as root", "but it should be a directory", ", is a "),
];

pub struct Nixpkgs<'a> {
    sandbox: &'a Sandbox,
    lib: PathBuf,
}

impl<'a> Nixpkgs<'a> {
    pub fn find(sandbox: &'a Sandbox) -> Option<Self> {
        let named = PathBuf::from(env::var_os("NIXPKGS_LIB")?)
            .canonicalize()
            .unwrap();
        let lib = [named.join("lib"), named]
            .into_iter()
            .find(|lib| lib.join("fileset").is_dir());
        let lib = lib.expect("NIXPKGS_LIB holds no lib/fileset");
        if env::var_os("TURNKEY_TEST_NIX_BIN").is_none() {
            require("nix-instantiate");
        }
        let new_enough = r#"builtins.compareVersions builtins.nixVersion "2.18" >= 0"#;
        let nixpkgs = Self { sandbox, lib };
        (nixpkgs.evaluate(new_enough).json() == true).then_some(nixpkgs)
    }

    pub fn evaluate(&self, expression: &str) -> Output {
        let program = "{ path }: let lib = import path; in with lib.fileset; ";
        let mut command = self.sandbox.command("nix-instantiate");
        command.args([
            "--eval",
            "--strict",
            "--json",
            "--read-write-mode",
            "--argstr",
            "path",
        ]);
        command
            .arg(&self.lib)
            .arg("--expr")
            .arg(format!("{program}{expression}"))
            .run()
    }

    /// Asserts the same files and store path, or the same kind of error, which it gives.
    #[track_caller]
    pub fn assert_agrees(&self, expression: &str, root: &str) -> Option<&'static str> {
        let theirs = self.evaluate(&format!(
            r#"let fileset = {expression}
            ; in [ "${{toSource {{ root = {root}; inherit fileset; }}}}" ]
              ++ map (file: lib.removePrefix "${{toString ./.}}/" (toString file)) (toList fileset)"#
        ));
        let run = |action| {
            let arguments = ["fileset", action, "--root", root, "--expr", expression];
            self.sandbox.turnkey(&arguments)
        };
        let ours = run("hash");
        let both = format!("{expression} under {root}\nNix: {theirs}\nturnkey: {ours}");
        assert_eq!(ours.code == 0, theirs.code == 0, "{both}");
        if ours.code == 0 {
            let ours = ours.stdout + &run("list").ok();
            assert_eq!(
                theirs.json(),
                serde_json::json!(ours.lines().collect::<Vec<_>>()),
                "{both}"
            );
            return None;
        }
        assert!(ours.stderr.starts_with("error: "), "{both}");
        // The trace before the message quotes the library's code.
        let message = theirs.stderr.rsplit("error: ").next().unwrap();
        let Some((kind, _, words)) = KINDS.iter().find(|kind| message.contains(kind.1)) else {
            return Some("other");
        };
        assert!(ours.stderr.contains(words), "{both}");
        Some(kind)
    }
}

/// The kind of an error of ours.
pub fn kind_of(message: &str) -> Option<&'static str> {
    KINDS
        .iter()
        .find(|kind| message.contains(kind.2))
        .map(|kind| kind.0)
}
