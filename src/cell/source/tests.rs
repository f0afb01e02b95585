use std::collections::HashSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::testing::{Workshop, listing};
use super::*;
use crate::cell::store::Blob;
use crate::cell::tree::StoreDir;

const FIX: &str = "--- a/f\n+++ b/f\n@@ -1 +1 @@\n-1\n+2\n";

#[test]
fn each_part_of_a_definition_is_part_of_the_identity() {
    let shop = Workshop::new();
    shop.sh("mkdir -p d/sub; echo 1 >d/f; cp -r d copy");
    shop.write("fix", FIX);
    let identity = |cell: &str| shop.make(cell).unwrap().provenance.identity;
    let settings = [
        "",
        "subdir = 'sub'",
        "symlinks = 'drop'",
        "symlink_level = 1",
        "patches = ['fix']",
    ];
    let all: HashSet<_> = settings
        .map(|setting| identity(&format!("path = 'd'\n{setting}")))
        .into();
    assert_eq!(all.len(), settings.len());
    assert_eq!(
        identity("path = 'copy'\nsymlinks = 'check'"),
        identity("path = 'd'")
    );
    shop.write(".turnkey/patches/c/1.patch", FIX.replace('\n', "\r\n"));
    shop.write(".turnkey/patches/c/.#1.patch", "an editor's lock");
    assert_eq!(
        identity("path = 'd'"),
        identity("path = 'd'\npatches = ['.turnkey/patches/c/1.patch']")
    );
    assert!(all.contains(&identity("path = 'd'")));
}

#[test]
fn a_snapshot_is_a_copy_that_notices_any_change() {
    let shop = Workshop::new();
    shop.sh("mkdir -p .git .turnkey empty; echo 1 >f; touch .git/HEAD turnkey.lock; touch -d 2020-01-01 f");
    let first = shop.make("path = '.'").unwrap();
    assert_eq!(fs::metadata(shop.repo.join("f")).unwrap().nlink(), 1);
    shop.sh("echo 2 >f; touch -d 2020-01-01 f");
    assert_eq!(
        listing(&shop.make("path = '.'").unwrap().root),
        ["empty/", r"f: 2\n"]
    );
    assert_eq!(listing(&first.root), ["empty/", r"f: 1\n"]);
    shop.sh("mkfifo pipe");
    shop.refuses("path = '.'", "pipe is a socket, FIFO or device");
    assert_eq!(
        listing(&shop.make("path = '.'\nfileset = './f'").unwrap().root),
        [r"f: 2\n"]
    );
    shop.refuses("path = 'f'", "is not a directory");
}

#[test]
fn links_are_checked_resolved_dropped_or_kept() {
    let shop = Workshop::new();
    shop.sh("mkdir -p d/a d/b; echo 1 >d/b/f; ln -s ../b d/a/link");
    let make = |more: &str| {
        shop.make(&format!("path = 'd'\nsubdir = 'a'\n{more}"))
            .unwrap()
    };
    assert!(shop.make("path = 'd'").unwrap().warnings.is_empty());
    assert_eq!(
        make("").warnings,
        ["the symbolic link link -> ../b leaves the cell"]
    );
    assert_eq!(
        listing(&make("symlinks = 'resolve'").root),
        ["link/", r"link/f: 1\n"]
    );
    assert_eq!(listing(&make("symlinks = 'drop'").root), [""; 0]);

    shop.sh("ln -s ../../x d/up");
    shop.refuses("path = 'd'", "up -> ../../x needs symlink level 1");
    assert_eq!(
        shop.make("path = 'd'\nsymlink_level = 1")
            .unwrap()
            .provenance
            .symlink_level,
        Some(1)
    );
    for (target, cause) in [
        ("../../x", "outside the source"),
        ("x", "dangling"),
        (".", "a loop"),
        ("up", "a loop"),
    ] {
        shop.sh(&format!("ln -sfn {target} d/up"));
        shop.refuses("path = 'd'\nsymlinks = 'resolve'", cause);
    }
    shop.sh("ln -sfn /x d/up");
    shop.refuses("path = 'd'\nsymlink_level = 1", "up -> /x is absolute");
    assert_eq!(
        shop.make("path = 'd'\nsymlinks = 'keep'")
            .unwrap()
            .provenance
            .symlink_level,
        None
    );
}

#[test]
fn a_patch_cannot_bring_in_a_link_past_the_level() {
    let shop = Workshop::new();
    shop.write("d/f", "");
    shop.write("p", "diff --git a/l b/l\nnew file mode 120000\n--- /dev/null\n+++ b/l\n@@ -0,0 +1 @@\n+/x\n\\ No newline\n");
    shop.refuses("path = 'd'\npatches = ['p']", "l -> /x is absolute");
}

#[test]
fn a_patch_reaches_a_file_behind_a_link_into_the_nix_store() {
    let shop = Workshop::new();
    shop.sh("mkdir -p s/out s/dep; echo 1 >s/dep/f; ln -s /nix/store/dep s/out/dep; ln -s dep/f s/out/own");
    shop.write("p", FIX.replace("/f", "/dep/f"));
    let store = StoreDir {
        logical: "/nix/store".into(),
        physical: shop.repo.join("s"),
    };
    let make = |cell| shop.make_from(cell, Some((Path::new("/nix/store/out"), &store)));
    assert_eq!(
        listing(&make("patches = ['p']").unwrap().root),
        ["dep/", r"dep/f: 2\n", "own -> dep/f"]
    );
    assert_eq!(
        listing(&make("symlinks = 'resolve'").unwrap().root),
        ["dep/", r"dep/f: 1\n", r"own: 1\n"]
    );
    assert_eq!(listing(&make("subdir = 'dep'").unwrap().root), [r"f: 1\n"]);
    assert!(
        make("symlinks = 'check'")
            .unwrap_err()
            .to_string()
            .contains("is absolute")
    );
}

#[test]
fn a_cell_watches_only_what_it_is_made_from() {
    let shop = Workshop::new();
    shop.sh("mkdir -p api/v1 fixes other; touch api/v1/a.proto api/v1/README");
    let watch = shop.watch(
        "path = 'api'\nfileset = 'fileFilter (f: f.hasExt \"proto\") ./api'\npatches = ['fixes/p']",
    );
    assert_eq!(
        watch.directories(),
        ["", "api", "api/v1", "fixes"].map(|path| shop.repo.join(path))
    );
    for path in [
        "api/v1/a.proto",
        "api/new.proto",
        "fixes/p",
        "fixes",
        ".turnkey",
        ".turnkey/patches/c/1.patch",
    ] {
        assert!(watch.concerns(&shop.repo.join(path)), "{path}");
    }
    for path in [
        "api/v1/README",
        "other",
        "fixes/q",
        "turnkey.lock",
        ".turnkey/edits/c/f",
        ".turnkey/patches/c/1.patch~",
    ] {
        assert!(!watch.concerns(&shop.repo.join(path)), "{path}");
    }
    assert!(
        shop.watch("path = 'not/yet'")
            .concerns(&shop.repo.join("not"))
    );
    assert!(
        shop.watch("archive = 'other/../a.tar'")
            .concerns(&shop.repo.join("a.tar"))
    );
}

#[test]
fn only_a_lock_that_moves_the_cell_concerns_it() {
    let shop = Workshop::new();
    let (cell, lock) = (
        "git = 'https://example.org/fmt.git'\nref = 'main'",
        shop.repo.join("turnkey.lock"),
    );
    let watch = shop.watch(cell);
    let other = include_str!("fixtures/turnkey-1.lock");
    shop.write(&lock, other);
    assert!(!watch.concerns(&lock));
    shop.write(&lock, other.replace("cells.fmt", "cells.c"));
    assert!(watch.concerns(&lock));
}

#[test]
fn a_value_that_looks_like_an_option_reaches_no_program() {
    let shop = Workshop::new();
    for cell in [
        "git = '--upload-pack=x'",
        "git = 'ssh://-oProxyCommand=x/y'",
        "git = 'r'\nref = '--upload-pack=x'",
        "git = 'r'\ncommit = '--all'",
        "archive = '-o'",
    ] {
        shop.refuses(cell, "looks like an option");
    }
    shop.refuses("git = 'r'\nref = 'a:b'", "cannot be the name of a ref");
    shop.refuses(
        "archive = 'ftp://localhost/a'",
        "takes https://, http://, file:/// or a path",
    );
}

/// The archive is absent, so this passes only while identities and entries stay as they were.
#[test]
fn a_store_of_the_first_version_opens() {
    let shop = Workshop::new();
    let provenance: Provenance =
        serde_json::from_str(include_str!("fixtures/provenance-1.json")).unwrap();
    let entry = format!("../data/store/entries/{}", provenance.identity);
    shop.write("../data/store/format.json", r#"{"version":1}"#);
    shop.write(
        format!("{entry}/entry.json"),
        include_str!("fixtures/entry-1.json"),
    );
    shop.write(format!("{entry}/tree/f"), "2\n");
    let object = Blob::of(&b"2\n"[..], false).unwrap().object_name();
    shop.write(format!("../data/store/objects/{object}"), "2\n");
    shop.write("fix", FIX);
    let made = shop
        .make(&format!(
            "archive = 'a.tar'\nsha256 = '{}'\npatches = ['fix']",
            "0".repeat(64)
        ))
        .unwrap();
    assert_eq!(made.provenance, provenance);
    assert!(made.warnings[0].contains("an earlier turnkey"));
    assert_eq!(listing(&made.root), [r"f: 2\n"]);
}

#[test]
fn a_build_file_takes_the_place_of_the_sources_own() {
    let shop = Workshop::new();
    shop.sh("mkdir d; echo theirs >d/BUILD; echo theirs >d/BUCK; echo ours >ours");
    let cell = "path = 'd'\nbuild_file = 'ours'";
    assert_eq!(
        listing(&shop.make(cell).unwrap().root),
        [r"BUCK: ours\n", r"BUILD.bazel: ours\n"]
    );
    shop.write("ours", "new");
    assert_eq!(listing(&shop.make(cell).unwrap().root)[0], "BUCK: new");
    assert!(shop.watch(cell).concerns(&shop.repo.join("ours")));
    shop.sh("truncate -s 65M ours");
    shop.refuses(cell, "larger than 64 MiB");
}

#[test]
fn a_local_tree_past_a_limit_is_refused_before_it_is_read() {
    let shop = Workshop::new();
    shop.sh("mkdir big; truncate -s 3G $(seq -f big/%g 11)
        mkdir -p fan/0; for n in $(seq 30); do mkdir fan/$n; ln -s ../$((n-1)) fan/$n/a; ln -s ../$((n-1)) fan/$n/b; done");
    shop.refuses("path = 'big'", "size limit of 32 GiB");
    shop.refuses("path = 'big'\nfileset = './big'", "size limit of 32 GiB");
    shop.refuses(
        "path = 'fan'\nsymlinks = 'resolve'",
        "limit of 1000000 entries",
    );
}
