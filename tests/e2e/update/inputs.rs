//! Cells from the embedded store, by themselves and as the inputs of Nix cells.

use super::{Spy, cell, derivation, generation, repository, version};
use crate::harness::Sandbox;

fn patch(from: &str, to: &str) -> String {
    format!("--- a/version\n+++ b/version\n@@ -1 +1 @@\n-{from}\n+{to}\n")
}

#[test]
fn a_nix_cell_follows_the_files_in_its_input_and_no_others() {
    let sandbox = Sandbox::new();
    let config = r#"
        [cells.protos]
        path = "api"
        fileset = 'fileFilter (f: f.hasExt "proto") ./api'
        [cells.built]
        nix = "built.nix"
        inputs = ["protos"]
        [cells.twice]
        nix = "twice.nix"
        inputs = ["built"]"#;
    sandbox.write("turnkey.toml", config);
    sandbox.write(
        "built.nix",
        format!("{{ protos }}: {}", derivation("cat ${protos}/* >version")),
    );
    sandbox.write(
        "twice.nix",
        format!(
            "{{ built }}: {}",
            derivation("cat ${built}/* ${built}/* >version")
        ),
    );
    sandbox.write("api/a.proto", "1");
    let spy = Spy::new(&sandbox);
    let mount = sandbox.mount(&["--policy", "strict"]);
    assert_eq!(
        (version(&mount, "twice"), spy.take()),
        ("11".into(), (2, 2))
    );

    sandbox.write("api/notes.txt", "x");
    sandbox.write("api/a.proto", "1");
    mount.wait();
    assert_eq!((generation(&mount), spy.take()), (1, (0, 0)));

    let read = sandbox.sh("cd ../view; printf 2 >root/api/b.proto; cat external/twice/version");
    assert_eq!((read.ok(), generation(&mount)), ("1212".into(), 2));
}

#[test]
fn a_cell_built_from_an_archive_follows_its_hash_and_patches() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "built.nix",
        format!("{{ lib }}: {}", derivation("cp ${lib}/version .")),
    );
    let declare = |name: &str, text: &str| {
        let pack = format!(
            "mkdir -p ../lib; echo {text} >../lib/version; tar -C .. --mtime=@0 -cf {name} lib"
        );
        let hash = sandbox.sh(&format!("{pack}; sha256sum <{name}")).ok();
        let lib = format!(
            "[cells.lib]\narchive = '{name}'\nsha256 = '{}'",
            &hash[..64]
        );
        sandbox.write(
            "turnkey.toml",
            format!("{lib}\n[cells.built]\nnix = 'built.nix'\ninputs = ['lib']"),
        );
    };
    declare("one.tar", "1");
    let spy = Spy::new(&sandbox);
    let mount = sandbox.mount(&[]);
    let outcome = || {
        mount.wait();
        (version(&mount, "built"), spy.take().1)
    };
    assert_eq!(outcome(), ("1\n".into(), 1));
    declare("mirror.tar", "1");
    assert_eq!(outcome(), ("1\n".into(), 0));
    declare("two.tar", "2");
    assert_eq!(outcome(), ("2\n".into(), 1));
    sandbox.write(".turnkey/patches/lib/fix.patch", patch("2", "fixed"));
    assert_eq!(outcome(), ("fixed\n".into(), 1));

    let now = mount.turnkey(&["provenance", "lib", "--json"]).json()["cells"]["lib"].take();
    assert_eq!(now["patches"][0]["path"], ".turnkey/patches/lib/fix.patch");
    assert_eq!(now["store_path"], cell(&mount, "lib")["store_path"]);
    let first = mount.turnkey(&["provenance", "--generation", "1"]).ok();
    assert!(
        first.contains("archive location=one.tar") && first.contains("nix file=built.nix"),
        "{first}"
    );
    mount
        .turnkey(&["provenance", "lb"])
        .fails(2, "did you mean `lib`?");
}

#[test]
fn a_patch_applies_to_a_nix_cell_without_a_new_evaluation() {
    let sandbox = repository(&["a"]);
    sandbox.set_version("a", "1\n");
    let spy = Spy::new(&sandbox);
    let mount = sandbox.mount(&[]);
    spy.take();
    sandbox.write(".turnkey/patches/a/fix.patch", patch("1", "patched"));
    mount.wait();
    assert_eq!(
        (version(&mount, "a"), spy.take().0),
        ("patched\n".into(), 0)
    );
    sandbox.set_version("a", "2\n");
    mount.turnkey(&["wait"]).fails(1, "fix.patch");
    assert_eq!(version(&mount, "a"), "patched\n");
    sandbox.sh("rm -r .turnkey").ok();
    mount.wait();
    assert_eq!(version(&mount, "a"), "2\n");
}
