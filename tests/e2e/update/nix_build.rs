//! Nix is run as `nix build` would run it.

use insta::assert_snapshot;

use super::{Spy, cell, derivation, flake_of, nix_build, nix_file, repository, version};
use crate::harness::{Run, Sandbox};

#[test]
fn cells_from_several_evaluations_build_in_one_run_each_with_its_own_result() {
    let sandbox = repository(&["a"]);
    sandbox.write("b.nix", derivation("echo from b"));
    sandbox.write("c.nix", derivation("echo from c; exit 1"));
    sandbox.write(
        "turnkey.toml",
        "cells.b.nix = 'b.nix'\ncells.c.nix = 'c.nix'",
    );
    let spy = Spy::new(&sandbox);
    let checked = sandbox.turnkey(&["check"]);
    assert_eq!(spy.take().1, 1, "{checked}");
    for line in ["a> building a", "b> from b", "c> from c"] {
        assert!(checked.stderr.contains(line), "{checked}");
    }
    assert_snapshot!(checked.stdout, @r"
    a  ok      /nix/store/HASH-a
    b  ok      /nix/store/HASH-cell
    c  failed
    ");
}

#[test]
fn of_several_outputs_a_cell_is_one_that_nix_build_gives() {
    let sandbox = Sandbox::new();
    let package =
        derivation("mkdir $dev").replace("name =", r#"outputs = [ "dev" "out" ]; name ="#);
    let package = format!(r#"{package} // {{ meta.outputsToInstall = [ "out" ]; }}"#);
    sandbox.write("flake.nix", flake_of("", &[("a", package)]));
    let shown = sandbox.turnkey(&["check", "--json"]).json()["cells"]["a"]["store_path"].take();
    assert_eq!(shown, nix_build(&sandbox, ".#a-cell").unwrap());
}

#[test]
fn an_impure_cell_follows_files_elsewhere_and_the_environment() {
    let sandbox = Sandbox::new();
    let file = sandbox.path("elsewhere/version");
    let value = format!(
        r#"text (readFile {} + builtins.getEnv "FLAVOUR")"#,
        file.display()
    );
    sandbox.write("flake.nix", flake_of("", &[("a", value)]));
    sandbox.write(&file, "1");
    sandbox.turnkey(&["check"]).fails(1, "pure");
    sandbox.write("turnkey.toml", "cells.a.impure = true");
    let mount = sandbox.mount(&[]);
    sandbox.write(&file, "2");
    mount.wait();
    assert_eq!(version(&mount, "a"), "2");
    drop(mount);

    let mut exec = sandbox.command("turnkey");
    exec.args(["exec", "--", "cat", "../external/a/version"]);
    assert_eq!(exec.env("FLAVOUR", "x").run().ok(), "2x");
}

#[test]
fn refresh_fetches_an_unpinned_flake_again() {
    let sandbox = Sandbox::new();
    let publish = |number: &str| {
        let cells = [("a", format!(r#"text "{number}""#))];
        sandbox.write("../dep/flake.nix", flake_of("", &cells));
        sandbox.sh("tar -C .. -czf ../dep.tar.gz dep").ok();
    };
    publish("1");
    let archive = sandbox.path("dep.tar.gz");
    sandbox.write(
        "turnkey.toml",
        format!("cells.a.flake = 'file://{}#a-cell'", archive.display()),
    );
    let mount = sandbox.mount(&[]);
    publish("2");
    mount.turnkey(&["refresh"]).ok();
    mount.wait();
    assert_eq!(version(&mount, "a"), "2");
}

#[test]
fn a_patched_cell_keeps_its_references_and_names_what_nix_built() {
    let sandbox = Sandbox::new();
    sandbox.write("a.nix", nix_file(r#"text "${text "runtime"}""#));
    sandbox.write("b.nix", format!("{{ a }}: {}", nix_file("copy a")));
    sandbox.write(
        "turnkey.toml",
        "cells.a.nix = 'a.nix'\ncells.b = { nix = 'b.nix', inputs = ['a'] }",
    );
    sandbox.write(
        ".turnkey/patches/a/1.patch",
        "--- /dev/null\n+++ b/note\n@@ -0,0 +1 @@\n+x\n",
    );
    let mount = sandbox.mount(&[]);
    let (a, b) = (cell(&mount, "a"), cell(&mount, "b"));
    let closure = sandbox
        .sh(&format!("nix-store -qR {}", b["store_path"]))
        .ok();
    assert!(closure.contains(&version(&mount, "a")), "{closure}");
    assert_eq!(
        a["nix_output"],
        sandbox.sh("nix-build --no-out-link a.nix").ok().trim()
    );
    assert_ne!(a["nix_output"], a["store_path"]);
}

#[test]
fn a_link_to_a_file_of_the_same_cell_stays_a_link() {
    let sandbox = repository(&["a"]);
    sandbox.set_cell(
        "a",
        &[("package/tool", "")],
        "mkdir .bin; ln -s $out/package/tool .bin/",
    );
    let _mount = sandbox.mount(&[]);
    let resolve = "cd ../view/external; realpath --relative-to=. a/.bin/tool";
    assert_eq!(sandbox.sh(resolve).ok(), "a/package/tool\n");
}

#[test]
fn a_flake_with_no_cell_for_this_system_says_what_was_looked_for() {
    let sandbox = Sandbox::new();
    let system = format!("{}-linux", std::env::consts::ARCH);
    sandbox.write(
        "flake.nix",
        "{ outputs = _: { packages.riscv32-none.a-cell = null; }; }",
    );
    let checked = sandbox.turnkey(&["check"]);
    assert!(
        checked
            .stderr
            .contains(&format!("no packages.{system}.NAME-cell")),
        "{checked}"
    );

    let throws = format!(
        r#"{{ outputs = _: {{ packages.{system} = throw "does not provide attribute x"; }}; }}"#
    );
    sandbox.write("flake.nix", throws);
    sandbox
        .turnkey(&["check"])
        .fails(1, "does not provide attribute x");
}

#[test]
fn a_cell_may_be_a_quoted_attribute_a_result_link_or_no_package() {
    let sandbox = Sandbox::new();
    sandbox.write("a.nix", nix_file(r#"{ "zlib-1.3" = text "1"; }"#));
    let outputs = nix_file(r#"{ other.a = copy self; other.b = text "${self}"; }"#);
    sandbox.write(
        "sub/flake.nix",
        format!("{{ outputs = {{ self }}: {outputs}; }}"),
    );
    sandbox.sh(r#"nix-build a.nix -A '"zlib-1.3"'"#).ok();
    let config = r#"cells.a = { nix = 'a.nix', attr = '"zlib-1.3"' }
        cells.b.flake = './result'
        cells.c.flake = './sub#other.a'
        cells.d.flake = './sub#other.b'"#;
    sandbox.write("turnkey.toml", config);
    assert_eq!(
        sandbox.turnkey(&["check"]).ok().matches("  ok  ").count(),
        4
    );
}
