use std::fs;
use std::os::unix::fs::MetadataExt;

use super::server::{Fault, Server};
use super::{CACHE, STORE, declare, entries, failure, pack, remove_data};
use crate::harness::{Run, Sandbox};

fn declare_archive(sandbox: &Sandbox, location: &str, sha256: &str) {
    declare(
        sandbox,
        &format!("archive = '{location}'\nsha256 = '{sha256}'"),
    );
}

#[test]
fn pasting_the_line_that_the_error_gives_pins_an_archive() {
    let sandbox = Sandbox::new();
    let (server, hash) = (Server::start(&sandbox), pack(&sandbox, "a", "1"));
    let cell = format!("archive = '{}'", server.url("a"));
    declare(&sandbox, &cell);
    let mount = sandbox.start_mount(&[]);
    let error = failure(&mount);
    let line = error.lines().last().unwrap();
    assert_eq!(line, format!("sha256 = \"{hash}\""));

    declare(&sandbox, &format!("{cell}\n{line}"));
    mount.wait();
    assert_eq!(mount.read("external/c/version"), "1");
    let provenance = mount.turnkey(&["provenance", "c", "--json"]).ok();
    assert!(
        provenance.contains(&hash) && provenance.contains(&server.url("a")),
        "{provenance}"
    );
}

#[test]
fn a_bad_archive_is_an_error_and_the_last_good_content_stays() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox);
    let (good, other) = (pack(&sandbox, "a", "1"), pack(&sandbox, "b", "2"));
    declare_archive(&sandbox, &server.url("a"), &good.to_uppercase());
    let mount = sandbox.mount(&[]);
    let cut = sandbox.sh("head -c 100 ../www/b >cut; sha256sum cut").ok();
    let wrong = "0".repeat(64);
    for (location, hash, causes) in [
        (server.url("b"), &*wrong, [&*wrong, &*other]),
        (server.url("missing"), &wrong, ["404", "/missing"]),
        ("cut".into(), &cut[..64], ["cut", "truncated"]),
        ("cut".into(), "12345", ["12345", "not a SHA-256 hash"]),
    ] {
        declare_archive(&sandbox, &location, hash);
        let error = failure(&mount);
        assert!(causes.iter().all(|cause| error.contains(cause)), "{error}");
        assert_eq!(mount.read("external/c/version"), "1");
    }
    assert_eq!(entries(&sandbox, &format!("{CACHE}/archives")).len(), 1);
    declare_archive(
        &sandbox,
        &format!("file://{}", sandbox.path("www/%62").display()),
        &other,
    );
    mount.wait();
    assert_eq!(mount.read("external/c/version"), "2");
}

#[test]
fn a_download_that_fails_or_is_cut_short_is_tried_again() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox);
    declare_archive(&sandbox, &server.url("old/name"), &pack(&sandbox, "a", "1"));
    let moved = || Fault::Answer("302 Found\r\nLocation: ../a");
    server.fail([
        Fault::Answer("503 Busy"),
        moved(),
        Fault::CutShort,
        moved(),
        Fault::CutShortWithNoLength,
        moved(),
    ]);
    assert_eq!(sandbox.mount(&[]).read("external/c/version"), "1");
    assert_eq!(server.requests().len(), 7);
}

#[test]
fn a_warm_cache_needs_no_server_and_a_damaged_one_is_fetched_again() {
    let sandbox = Sandbox::new();
    let (server, hash) = (Server::start(&sandbox), pack(&sandbox, "a", "1"));
    declare_archive(&sandbox, &server.url("a"), &hash);
    drop(sandbox.mount(&[]));
    let inodes = || -> Vec<_> {
        let entries = entries(&sandbox, &format!("{STORE}/entries"));
        entries
            .iter()
            .map(|entry| {
                entry
                    .metadata()
                    .map(|found| (found.ino(), found.ctime_nsec()))
                    .unwrap()
            })
            .collect()
    };
    let first = inodes();
    let second = sandbox.mount(&[]);
    assert_eq!(
        (second.read("external/c/version"), inodes()),
        ("1".into(), first)
    );
    assert!(!second.daemon.stderr().contains("unpacking"));
    drop(second);

    remove_data(&sandbox);
    assert_eq!(sandbox.mount(&[]).read("external/c/version"), "1");
    assert_eq!(server.requests().len(), 1);

    remove_data(&sandbox);
    pack(&sandbox, "tampered", "2");
    fs::copy(
        sandbox.path("www/tampered"),
        sandbox.path(format!("{CACHE}/archives/{hash}/archive")),
    )
    .unwrap();
    assert_eq!(sandbox.mount(&[]).read("external/c/version"), "1");
    assert_eq!(server.requests().len(), 2);
}

#[test]
fn a_silent_server_holds_up_neither_the_next_change_nor_unmounting() {
    let sandbox = Sandbox::new();
    let (server, hash) = (Server::start(&sandbox), pack(&sandbox, "a", "1"));
    server.fail([Fault::Silence]);
    declare_archive(&sandbox, &server.url("a"), &hash);
    let mount = sandbox.start_mount(&[]);
    crate::harness::eventually("the request", || server.requests().len() == 1);
    mount.wait_for_state("c", "Building");
    declare_archive(&sandbox, "../www/a", &hash);
    mount.wait();
    assert_eq!(server.requests().len(), 1);
    mount.turnkey(&["unmount"]).ok();
}

#[test]
fn downloads_go_through_the_proxy_for_their_scheme() {
    let sandbox = Sandbox::new();
    let (proxy, plain, secure) = (
        Server::start(&sandbox),
        Server::start(&sandbox),
        Server::with_tls(&sandbox),
    );
    let check = |url: &str, variables: &[(&str, &str)]| {
        let name = format!("{}-{}", proxy.requests().len(), plain.requests().len());
        declare_archive(
            &sandbox,
            &format!("{url}{name}"),
            &pack(&sandbox, &name, &name),
        );
        sandbox
            .command("turnkey")
            .arg("check")
            .envs(variables.iter().copied())
            .run()
    };
    let (via, https) = (
        format!("http://user:secret@{}", proxy.address),
        format!("https://{}/", secure.address),
    );
    check(&plain.url(""), &[("https_proxy", &via)]).ok();
    check(
        &plain.url(""),
        &[("http_proxy", &via), ("no_proxy", "127.0.0.0/8")],
    )
    .ok();
    assert_eq!((proxy.requests().len(), plain.requests().len()), (0, 2));

    check(&plain.url(""), &[("http_proxy", &via)]).ok();
    let request = &proxy.requests()[0];
    assert!(
        request.starts_with(&format!("GET {}", plain.url(""))),
        "{request}"
    );
    assert!(
        request.contains("Proxy-Authorization: Basic dXNlcjpzZWNyZXQ="),
        "{request}"
    );

    assert!(check(&https, &[]).to_string().contains("certificate"));
    let authority = sandbox.path("ca.pem").display().to_string();
    check(
        &https,
        &[("HTTPS_PROXY", &via), ("SSL_CERT_FILE", &authority)],
    )
    .ok();
    assert!(proxy.requests()[1].starts_with("CONNECT"));
}

#[test]
fn a_nix_cell_rebuilds_when_the_hash_or_a_patch_of_its_input_changes_and_not_otherwise() {
    crate::harness::require("nix");
    let sandbox = Sandbox::new();
    sandbox.write("built.nix", r#"{ c }: derivation {
        name = "built"; system = builtins.currentSystem; builder = "/bin/sh"; PATH = "/bin:/usr/bin";
        args = [ "-ec" "mkdir $out; cat ${c}/version >$out/copy" ];
    }"#);
    let define = |location: &str, hash: &str| {
        declare(
            &sandbox,
            &format!(
                "archive = '{location}'\nsha256 = '{hash}'\n[cells.built]\nnix = 'built.nix'\ninputs = ['c']"
            ),
        );
    };
    let (one, two) = (pack(&sandbox, "a", "1\n"), pack(&sandbox, "b", "2\n"));
    define("../www/a", &one);
    let mount = sandbox.mount(&[]);
    let built = || {
        mount.wait();
        (
            mount.read("external/built/copy"),
            mount.status()["cells"]["built"]["store_path"].clone(),
        )
    };
    let first = built();
    assert_eq!(first.0, "1\n");

    sandbox
        .sh("cp ../www/a mirror; echo unrelated >README")
        .ok();
    define("mirror", &one.to_uppercase());
    assert_eq!(built(), first);
    define("../www/b", &two);
    assert_eq!(built().0, "2\n");
    sandbox.write(
        ".turnkey/patches/c/1.patch",
        "--- a/version\n+++ b/version\n@@ -1 +1 @@\n-2\n+3\n",
    );
    assert_eq!(built().0, "3\n");
}
