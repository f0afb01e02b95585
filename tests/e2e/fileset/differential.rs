//! Random trees and expressions, beside the real library.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use fastrand::Rng;

use super::nixpkgs::Nixpkgs;
use crate::harness::{Sandbox, seeds, skip_optional};

const DIRECTORIES: [&str; 7] = ["a", "a.b", "a-b", "Z", ".git", "CVS", "b.rs"];
const FILES: [&str; 12] = [
    "x", "y.rs", ".rs", "B.RS", "z.tar.gz", "é y.md", "x~", "m.o", ".x.swp", "result", "a.", "${x}",
];
const PREDICATES: [&str; 14] = [
    "true",
    r#"f.hasExt "rs""#,
    r#"f.hasExt """#,
    r#"lib.any f.hasExt [ "tar.gz" "md" ]"#,
    r#"builtins.all (s: lib.hasInfix s f.name) [ "." "r" ]"#,
    r#"f.type == "symlink""#,
    r#"f.name < "a""#,
    r#"lib.hasPrefix "." f.name"#,
    r#"lib.strings.hasSuffix "~" f.name"#,
    r#"builtins.elem f.name [ "x" "result" ]"#,
    r#"builtins.match "[^.]+\\.(rs|md)" f.name != null"#,
    r#"builtins.match "(.)\\.(.*)" f.name == [ "y" "rs" ]"#,
    r#"builtins.match "[[:upper:].]+|.. .*" f.name != null"#,
    r#"{ x = true; }.${f.name} or false"#,
];

struct Generator {
    rng: Rng,
    directories: Vec<String>,
    paths: Vec<String>,
}

impl Generator {
    fn grow(&mut self, sandbox: &Sandbox, directory: &str, depth: usize) {
        fs::create_dir(sandbox.path("repo".to_owned() + &directory[1..])).unwrap();
        self.directories.push(directory.to_owned());
        self.paths.push(directory.to_owned());
        let count = self.rng.usize(..6);
        for name in self.rng.choose_multiple(FILES, count) {
            self.paths.push(format!("{directory}/{name}"));
            let path = sandbox.repo().join(directory).join(name);
            if self.rng.u8(..8) == 0 {
                symlink(self.pick(&["x", "../a", "/nowhere"]), path).unwrap();
            } else {
                sandbox.write(&path, "v".repeat(self.pick(&[0, 1, 8, 9, 20_000])));
                let mode = self.pick(&[0o644, 0o755, 0o700, 0o611]);
                fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
            }
        }
        let count = self.rng.usize(..=depth);
        for name in self.rng.choose_multiple(DIRECTORIES, count) {
            self.grow(sandbox, &format!("{directory}/{name}"), depth - 1);
        }
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    fn directory(&mut self) -> String {
        format!("{}/.", self.rng.choice(&self.directories).unwrap())
    }

    fn path(&mut self) -> String {
        match self.rng.u8(..60) {
            0 => "./missing".into(),
            1 => r#""x""#.into(),
            2..25 => self.directory(),
            _ => {
                let path = self.rng.choice(&self.paths).unwrap();
                format!(r#"(./. + "/{}")"#, path.replace('$', "\\$"))
            }
        }
    }

    fn predicate(&mut self) -> String {
        let (a, b) = (self.pick(&PREDICATES), self.pick(&PREDICATES));
        match self.pick(&["&&", "||", "->", "!=", "not", "", ""]) {
            "" => format!("(f: {a})"),
            "not" => format!("(f@{{ name, ... }}: !({a}))"),
            operator => format!("(f: ({a}) {operator} ({b}))"),
        }
    }

    fn set(&mut self, depth: usize) -> String {
        let kind = self.rng.u8(..if depth == 0 { 9 } else { 24 });
        let mut inner = || self.set(depth - 1);
        let text = match kind {
            0..3 => self.path(),
            3..5 => format!("fileFilter {} {}", self.predicate(), self.path()),
            5 => format!("maybeMissing {}", self.path()),
            6 => self
                .pick(&["empty", "maybeMissing ./missing/x", "./."])
                .into(),
            7 => format!("fromSource (lib.cleanSource {})", self.path()),
            8 => format!(
                r#"fromSource (lib.cleanSourceWith {{ src = {}; filter = p: t: baseNameOf p != "{}"; }})"#,
                self.path(),
                self.pick(&DIRECTORIES)
            ),
            9..12 => format!("union {} {}", inner(), inner()),
            12..15 => format!("intersection {} {}", inner(), inner()),
            15..18 => format!("difference {} {}", inner(), inner()),
            18 => format!("difference ./. {}", inner()),
            19 => format!("unions ([ {} ] ++ [ {} {} ])", inner(), inner(), inner()),
            20 => format!("let s = {}; in union (difference {} s) s", inner(), inner()),
            21 => format!(
                "unions (map (intersection {}) [ {} {} ])",
                inner(),
                inner(),
                inner()
            ),
            22 => format!(
                "with rec {{ a = {}; b.c = a; unused = {}; }}; b.c",
                inner(),
                inner()
            ),
            _ => format!(
                "if toList {} == [ ] then {} else {}",
                inner(),
                inner(),
                inner()
            ),
        };
        format!("({text})")
    }
}

#[test]
fn random_sets_agree_with_the_real_library() {
    let sandbox = Sandbox::new();
    let Some(nixpkgs) = Nixpkgs::find(&sandbox) else {
        return skip_optional("it needs NIXPKGS_LIB, and Nix 2.18 or later");
    };
    let mut outcomes = BTreeMap::new();
    for seed in seeds(0..10) {
        println!("seed {seed}");
        let mut generator = Generator {
            rng: Rng::with_seed(seed),
            directories: Vec::new(),
            paths: Vec::new(),
        };
        fs::remove_dir_all(sandbox.repo()).unwrap();
        generator.grow(&sandbox, ".", 3);
        for depth in [0, 1, 2, 2, 3] {
            let root = match generator.rng.u8(..20) {
                0 => "./x".into(),
                1..5 => generator.directory(),
                _ => "./.".into(),
            };
            let error = nixpkgs.assert_agrees(&generator.set(depth), &root);
            *outcomes.entry(error.unwrap_or("a store path")).or_insert(0) += 1;
        }
    }
    println!("{outcomes:?}");
    assert!(outcomes.contains_key("a store path") && !outcomes.contains_key("other"));
}
