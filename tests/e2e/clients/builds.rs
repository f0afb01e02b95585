//! make, Cargo and Go rebuild when a cell gives them cause, and only then.

use super::Project;
use crate::harness::{Sandbox, require};

/// `..` leaves a view of links, so there the build files name the cells by the view's path.
fn external(sandbox: &Sandbox, backend: &str) -> String {
    match backend {
        "links" => sandbox.path("view/external").display().to_string(),
        _ => "../external".to_owned(),
    }
}

fn check(sandbox: &Sandbox, backend: &str, project: &Project<'_>) {
    sandbox.flake(&["dep"]);
    (project.set_cell)("one", "x");
    project.follows_the_cell(sandbox, &sandbox.mount(&["--backend", backend]));
}

fn make(backend: &str) {
    require("make");
    let sandbox = Sandbox::new();
    let dep = external(&sandbox, backend) + "/dep";
    let rule = format!("app: main.c {dep}/word.h\n\tcc -I{dep} -o app main.c\n");
    sandbox.write("Makefile", rule);
    let main = "#include <stdio.h>\n#include <word.h>\nint main() { puts(WORD); }\n";
    sandbox.write("main.c", main);
    let project = Project {
        set_cell: &|word, unused| {
            let header = format!("#define WORD \"{word}\"\n");
            sandbox.set_cell("dep", &[("word.h", &header), ("unused", unused)], "");
        },
        build_and_run: "make >&2; ./app",
        working: "cc -I",
    };
    check(&sandbox, backend, &project);
}

fn cargo(backend: &str) {
    let sandbox = Sandbox::new();
    let package = |name| format!("[package]\nname = '{name}'\nedition = '2021'\n");
    let dep = external(&sandbox, backend) + "/dep";
    let manifest = format!("{}[dependencies]\ndep.path = '{dep}'\n", package("app"));
    sandbox.write("Cargo.toml", manifest);
    sandbox.write("src/main.rs", r#"fn main() { println!("{}", dep::WORD) }"#);
    let project = Project {
        set_cell: &|word, unused| {
            let library = format!("pub const WORD: &str = {word:?};");
            let files = [
                ("Cargo.toml", &*package("dep")),
                ("src/lib.rs", &library),
                ("unused", unused),
            ];
            sandbox.set_cell("dep", &files, "");
        },
        build_and_run: "cargo run --offline",
        working: "Compiling",
    };
    check(&sandbox, backend, &project);
}

/// The embedded file is a link into the store, which `go:embed` would refuse.
fn go(backend: &str) {
    require("go");
    let sandbox = Sandbox::new();
    let dep = external(&sandbox, backend) + "/dep";
    let module = format!("module app\ngo 1.18\nrequire dep v0.0.0\nreplace dep => {dep}\n");
    sandbox.write("go.mod", module);
    let main =
        "package main\nimport (\"dep\"; \"os\")\nfunc main() { os.Stdout.WriteString(dep.Word) }";
    sandbox.write("main.go", main);
    sandbox.write("turnkey.toml", "cells.dep.nix = 'dep.nix'");
    let project = Project {
        set_cell: &|word, unused| {
            let cell = format!(
                r#"with builtins; derivation {{
                  name = "dep"; system = "{}-linux"; builder = "/bin/sh"; PATH = "/bin:/usr/bin:/run/current-system/sw/bin";
                  args = [ "-ec" ''
                    mkdir $out; cd $out; printf {unused} >unused
                    ln -s ${{toFile "go.mod" "module dep\ngo 1.18\n"}} go.mod
                    ln -s ${{toFile "word" "{word}"}} word
                    ln -s ${{toFile "dep.go" "package dep\nimport _ \"embed\"\n//go:embed word\nvar Word string\n"}} dep.go
                  '' ];
                }}"#,
                std::env::consts::ARCH
            );
            sandbox.write("dep.nix", cell);
        },
        build_and_run:
            "GOPROXY=off CGO_ENABLED=0 go build -x -o app 2>log || { cat log >&2; false; }
            grep -q '/link ' log && echo linked >&2; ./app",
        working: "linked",
    };
    (project.set_cell)("one", "x");
    project.follows_the_cell(&sandbox, &sandbox.mount(&["--backend", backend]));
}

#[test]
fn make_follows_a_cell() {
    make("fuse");
}

#[test]
fn make_follows_a_cell_through_links() {
    make("links");
}

#[test]
fn cargo_follows_a_cell() {
    cargo("fuse");
}

#[test]
fn cargo_follows_a_cell_through_links() {
    cargo("links");
}

#[test]
fn go_follows_an_embedded_file() {
    go("fuse");
}

#[test]
fn go_follows_an_embedded_file_through_links() {
    go("links");
}
