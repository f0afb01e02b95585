//! Generated cases, with the answers that `lib.fileset` gave on Nix 2.26.

use std::collections::BTreeMap;
use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};

use serde::Deserialize;

use super::nixpkgs;
use crate::harness::{Run, Sandbox};

#[derive(Deserialize)]
struct Case {
    tree: BTreeMap<String, Entry>,
    expr: String,
    root: String,
    store_path: Option<String>,
    files: Option<Vec<String>>,
    error: Option<String>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Entry {
    Text(String),
    File { text: String, executable: bool },
    Link { link: String },
    Directory {},
}

fn create(sandbox: &Sandbox, tree: &BTreeMap<String, Entry>) {
    fs::remove_dir_all(sandbox.repo()).unwrap();
    fs::create_dir(sandbox.repo()).unwrap();
    for (path, entry) in tree {
        let path = sandbox.repo().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        match entry {
            Entry::Text(text) => sandbox.write(path, text),
            Entry::File { text, executable } => {
                sandbox.write(&path, text);
                let mode = if *executable { 0o755 } else { 0o644 };
                fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
            }
            Entry::Link { link } => symlink(link, path).unwrap(),
            Entry::Directory {} => fs::create_dir_all(path).unwrap(),
        }
    }
}

#[test]
fn recorded_cases_give_the_same_files_paths_and_errors_without_nix() {
    let sandbox = Sandbox::new();
    let lines: Vec<_> = include_str!("../../fixtures/filesets.jsonl")
        .lines()
        .collect();
    assert_eq!(lines.len(), 100);
    for line in lines {
        let case: Case = serde_json::from_str(line).unwrap();
        create(&sandbox, &case.tree);
        let run = |action| {
            let mut command = sandbox.command("turnkey");
            command.args([
                "fileset", action, "--root", &case.root, "--expr", &case.expr,
            ]);
            command.env("PATH", "").run()
        };
        let hash = run("hash");
        let expr = &case.expr;
        assert_eq!(
            nixpkgs::kind_of(&hash.stderr),
            case.error.as_deref(),
            "{expr}"
        );
        assert_eq!(
            hash.stdout.lines().next(),
            case.store_path.as_deref(),
            "{expr}"
        );
        assert_eq!(hash.code == 0, case.error.is_none(), "{expr}");
        if let Some(files) = &case.files {
            assert_eq!(
                &run("list").ok().lines().collect::<Vec<_>>(),
                files,
                "{expr}"
            );
        }
    }
}
