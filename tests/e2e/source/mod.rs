//! Cells from Git, archives and local trees.

mod archives;
mod crashes;
mod damage;
mod git;
mod links;
mod locks;
mod patches;
mod paths;
mod private;
mod server;

use std::fs;
use std::path::PathBuf;

use crate::harness::{Mount, Sandbox};

const STORE: &str = "home/.local/share/turnkey/store";
const CACHE: &str = "home/.cache/turnkey";

/// Makes `c` the only cell.
fn declare(sandbox: &Sandbox, cell: &str) {
    sandbox.write("turnkey.toml", format!("[cells.c]\n{cell}\n"));
}

/// Packs `www/NAME`, an archive whose one file, `version`, holds `version`. Gives its hash.
fn pack(sandbox: &Sandbox, name: &str, version: &str) -> String {
    sandbox.write("../pack/c-1.0/version", version);
    let pack = format!(
        "mkdir -p ../www; tar -czf ../www/{name} -C ../pack c-1.0; sha256sum ../www/{name}"
    );
    sandbox.sh(&pack).ok()[..64].to_owned()
}

/// Runs `script` in the Git repository `name`, beside the sandbox's own, and commits. Gives the hash.
fn commit(sandbox: &Sandbox, name: &str, script: &str) -> String {
    let script = format!(
        "git init -qb main ../{name} 2>/dev/null; cd ../{name}\n{script}\ngit add -A; git commit -qm change; git rev-parse HEAD"
    );
    sandbox.sh(&script).ok().trim().to_owned()
}

/// Waits for the update of `c` to fail, and gives the cause.
#[track_caller]
fn failure(mount: &Mount<'_>) -> String {
    assert_eq!(mount.turnkey(&["wait"]).code, 1);
    let cell = &mount.status()["cells"]["c"];
    assert_eq!(cell["state"], "Error");
    cell["error"].as_str().unwrap().to_owned()
}

/// What is in a directory of the sandbox.
fn entries(sandbox: &Sandbox, directory: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(sandbox.path(directory)).into_iter().flatten();
    entries.map(|entry| entry.unwrap().path()).collect()
}

/// Forgets all but the cache.
fn remove_data(sandbox: &Sandbox) {
    fs::remove_dir_all(sandbox.path("home/.local/share/turnkey")).unwrap();
}
