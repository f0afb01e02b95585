//! The cost of many cells.

use super::{COMMIT_ALL, Spy, flake_of, version};
use crate::harness::Sandbox;

#[test]
fn a_typo_in_a_shared_manifest_costs_a_few_evaluations() {
    // With its source in each derivation, the flake is evaluated whole.
    for (source, is_declared) in [("", false), ("${self}", true)] {
        let sandbox = Sandbox::new();
        let value =
            format!(r#"text ((builtins.fromTOML (readFile ./deps.toml)).version + "{source}")"#);
        let cells = Vec::from_iter((0..20).map(|n| (format!("c{n}"), &value)));
        sandbox.write("flake.nix", flake_of("", &cells));
        if is_declared {
            let declare = |n| format!("cells.c{n}.flake = '.#c{n}-cell'\n");
            sandbox.write("turnkey.toml", String::from_iter((0..20).map(declare)));
        }
        sandbox.write("deps.toml", "version = '1'");
        sandbox.sh(COMMIT_ALL).ok();
        let spy = Spy::new(&sandbox);
        let mount = sandbox.mount(&[]);
        sandbox.write("deps.toml", "version = '2");
        let errors = mount.turnkey(&["wait"]).fails(1, "c19");
        assert!(errors.contains("TOML"), "{errors}");
        sandbox.write("deps.toml", "version = '2'");
        mount.wait();
        assert!(version(&mount, "c19").starts_with('2'));
        let (evaluations, builds) = spy.take();
        assert!(
            evaluations <= 8 && builds == 2,
            "{evaluations} and {builds}"
        );
    }
}

#[test]
fn a_thousand_cells_fit_in_the_usual_limit_on_open_files() {
    let sandbox = Sandbox::new();
    let cells = Vec::from_iter((0..1000).map(|n| (format!("c{n}"), r#"text "1""#)));
    sandbox.write("flake.nix", flake_of("", &cells));
    let spy = Spy::new(&sandbox);
    let checked = sandbox.sh("ulimit -Sn 1024; turnkey check").ok();
    assert_eq!(
        (checked.matches("  ok  ").count(), spy.take()),
        (1000, (1, 1))
    );
}
