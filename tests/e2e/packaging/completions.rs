//! What Tab offers.

use crate::harness::{Run, Sandbox, require, skip_optional, which};

/// What bash offers for the last of `words`.
fn offered(sandbox: &Sandbox, words: &[&str]) -> String {
    let script = r#"
        eval "$(turnkey completions bash)"
        COMP_WORDS=(turnkey "$@") COMP_CWORD=$#
        _turnkey turnkey "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}" 2>/dev/null
        echo -n "${COMPREPLY[*]}""#;
    let mut bash = sandbox.command(require("bash"));
    bash.args(["-c", script, "bash"]).args(words).run().ok()
}

#[test]
fn tab_offers_policies_and_cells_and_nothing_hidden() {
    let sandbox = Sandbox::new();
    sandbox.flake(&["zstd"]);
    sandbox.write("files/a", "");
    sandbox.write("turnkey.toml", "[cells.zlib]\npath = 'files'\n");
    assert_eq!(offered(&sandbox, &["exec", "--policy", "len"]), "lenient");
    assert_eq!(offered(&sandbox, &["mount", "--de"]), "--detach");
    assert_eq!(offered(&sandbox, &["ma"]), "");
    assert_eq!(offered(&sandbox, &["edit", "z"]), "zlib");

    let _mount = sandbox.mount(&[]);
    assert_eq!(offered(&sandbox, &["refresh", "z"]), "zlib zstd");
    assert_eq!(offered(&sandbox, &["why", "zs"]), "zstd");
    assert_eq!(offered(&sandbox, &["lock", "--update", "zs"]), "zstd");
}

#[test]
fn fish_offers_cells_for_arguments_and_for_options() {
    let Some(fish) = which("fish") else {
        return skip_optional("fish is not installed");
    };
    let sandbox = Sandbox::new();
    sandbox.write("turnkey.toml", "[cells.zlib]\npath = 'files'\n");
    for words in ["edit", "lock --update"] {
        let script = format!("turnkey completions fish | source; complete -C 'turnkey {words} z'");
        let mut shell = sandbox.command(&fish);
        let offered = shell.args(["--no-config", "-c", &script]).run().ok();
        assert_eq!(offered.split_whitespace().next(), Some("zlib"), "{words}");
    }
}
