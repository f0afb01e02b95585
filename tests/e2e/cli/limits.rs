//! Input past the stated limits, under caps on memory and processor time.

use crate::harness::{CAPS, Output, Sandbox};

fn check(sandbox: &Sandbox) -> Output {
    sandbox.sh(&format!("{CAPS}; exec turnkey check"))
}

#[test]
fn a_configuration_past_a_limit_is_refused() {
    let sandbox = Sandbox::new();
    let long = "x".repeat(129);
    let step = |name: &str, output: &str| {
        format!("[steps.{name}]\nrun = 'true'\noutputs = ['{output}']\n")
    };
    let steps = (0..=10_000).map(|n| step(&format!("s{n}"), &n.to_string()));
    for (text, cause) in [
        ("#\n".repeat(3 << 20), "larger than 4 MiB"),
        (format!("watch = {}", "[".repeat(1 << 20)), "line 1"),
        (format!("{}b = 1", "a.".repeat(1 << 20)), "turnkey.toml"),
        (format!("watch = ['{}']", "*a".repeat(513)), "1024 bytes"),
        (format!("watch = ['{}']", "{a}".repeat(33)), "32 braces"),
        (
            format!("watch = [{}]", "'a/**/*.b',".repeat(50_000)),
            "50000 globs",
        ),
        (format!("cells.{long}.path = 'a'"), "128"),
        (step(&long, "a"), "128"),
        (step("a", &"abc/".repeat(300)), "1024"),
        (steps.collect(), "10000"),
    ] {
        sandbox.write("turnkey.toml", text);
        let message = check(&sandbox).fails(2, cause);
        assert!(message.len() < 2000, "{message}");
    }
}

#[test]
fn an_archive_past_a_limit_is_refused() {
    let sandbox = Sandbox::new();
    let deep = "d/".repeat(600);
    for (pack, cause) in [
        ("truncate -s 1T huge; tar -cSzf a huge; rm huge", "32 GiB"),
        (
            &format!("tar -cf a --transform 's,^,{deep},' small"),
            "512 directories",
        ),
        ("tar -c small | zstd -q --long=31 >a", "128 MiB"),
    ] {
        let hash = sandbox.sh(&format!(": >small; {pack}; sha256sum a")).ok();
        let cell = format!("cells.c = {{ archive = 'a', sha256 = '{}' }}", &hash[..64]);
        sandbox.write("turnkey.toml", cell);
        check(&sandbox).fails(1, cause);
    }
}

#[test]
fn a_patch_or_a_lock_past_the_limit_is_refused() {
    let sandbox = Sandbox::new();
    sandbox.write("turnkey.toml", "cells.c = { path = 'c', patches = ['p'] }");
    sandbox.sh("mkdir c; : >c/file; truncate -s 1T p").ok();
    check(&sandbox).fails(1, "256 MiB");
    sandbox.write("turnkey.toml", "cells.c = { git = 'c' }");
    sandbox.sh("truncate -s 1T turnkey.lock").ok();
    assert!(check(&sandbox).to_string().contains("larger than 4 MiB"));
}
