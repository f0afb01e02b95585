//! Hosts that want a password or have a certificate of their own, and keeping secrets secret.

use std::cell::Cell;
use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, Instant};

use super::server::{Fault, Server};
use super::{commit, declare, failure, pack};
use crate::harness::{Output, Run, Sandbox};

/// Checks a new archive each time, so that no cache can stand in for the server.
struct Fetcher<'a> {
    sandbox: &'a Sandbox,
    count: Cell<u32>,
}

impl<'a> Fetcher<'a> {
    fn new(sandbox: &'a Sandbox) -> Self {
        sandbox.sh("mkdir -p ../www/private").ok();
        let count = Cell::new(0);
        Self { sandbox, count }
    }

    /// The archive is at `private/a`, which needs the password, and at `a`.
    fn check(&self, url: &str, variables: &[(&str, &str)]) -> Output {
        let version = self.count.replace(self.count.get() + 1).to_string();
        let hash = pack(self.sandbox, "a", &version);
        std::fs::copy(
            self.sandbox.path("www/a"),
            self.sandbox.path("www/private/a"),
        )
        .unwrap();
        declare(
            self.sandbox,
            &format!("archive = '{url}'\nsha256 = '{hash}'"),
        );
        let mut command = self.sandbox.command("turnkey");
        command.arg("check").envs(variables.iter().copied()).run()
    }
}

#[test]
fn a_password_comes_from_the_url_or_from_the_netrc_of_curl_or_nix() {
    let sandbox = Sandbox::new();
    let (server, fetcher) = (Server::start(&sandbox), Fetcher::new(&sandbox));
    let (host, plain) = (server.address, server.url("private/a"));
    fetcher.check(&plain, &[]).fails(1, "~/.netrc");
    fetcher
        .check(&format!("http://%75ser:secre%74@{host}/private/a"), &[])
        .ok();
    server.fail([Fault::Redirect(plain.clone())]);
    fetcher
        .check(&format!("http://user:secret@{host}/old"), &[])
        .ok();

    let netrc = "\u{feff}machine other login a password b\r\nmachine 127.0.0.1\r\n login user password secret\r\n";
    sandbox.write("../netrc", netrc);
    let setting = format!("netrc-file = {}\n", sandbox.path("netrc").display());
    fetcher.check(&plain, &[("NIX_CONFIG", &setting)]).ok();
    sandbox.write("../home/.netrc", netrc);
    fetcher.check(&plain, &[]).ok();
}

#[test]
fn credentials_do_not_follow_a_redirect_to_another_origin() {
    let sandbox = Sandbox::new();
    let (first, second) = (Server::start(&sandbox), Server::start(&sandbox));
    let fetcher = Fetcher::new(&sandbox);
    for (login, netrc) in [
        ("user:secret@", ""),
        ("", "machine 127.0.0.1 login user password secret"),
        ("", "default login user password secret"),
    ] {
        sandbox.write("../home/.netrc", netrc);
        first.fail([Fault::Redirect(second.url("a"))]);
        fetcher
            .check(&format!("http://{login}{}/old", first.address), &[])
            .ok();
    }
    let has_login = |request: &String| request.contains("Basic ");
    assert!(first.requests().iter().all(has_login));
    assert_eq!(second.requests().len(), 3);
    assert!(!second.requests().iter().any(has_login));
}

#[test]
fn a_certificate_is_trusted_if_it_or_its_authority_is_named() {
    let sandbox = Sandbox::new();
    let signed = Server::with_tls(&sandbox);
    let self_signed = Server::with_certificate(&sandbox, "ca");
    let fetcher = Fetcher::new(&sandbox);
    let [authority, other] =
        ["ca.pem", "server.pem"].map(|name| sandbox.path(name).display().to_string());
    for server in [&signed, &self_signed] {
        let url = format!("https://{}/a", server.address);
        fetcher
            .check(&url, &[("NIX_SSL_CERT_FILE", &authority)])
            .ok();
        let elsewhere = format!("https://localhost:{}/a", server.address.port());
        fetcher
            .check(&elsewhere, &[("SSL_CERT_FILE", &authority)])
            .fails(1, "not valid");
    }
    let url = format!("https://{}/a", self_signed.address);
    fetcher
        .check(&url, &[("NIX_SSL_CERT_FILE", &other)])
        .fails(1, "not signed by an authority");
    fetcher
        .check(&url, &[("NIX_SSL_CERT_FILE", "/missing")])
        .fails(1, "NIX_SSL_CERT_FILE is /missing");
}

#[test]
fn a_server_is_given_the_time_that_it_asks_for_within_the_limits() {
    let sandbox = Sandbox::new();
    let (server, fetcher) = (Server::start(&sandbox), Fetcher::new(&sandbox));
    let url = server.url("a");
    server.fail([Fault::Answer("429 Busy\r\nRetry-After: 1")]);
    let start = Instant::now();
    fetcher.check(&url, &[]).ok();
    assert!(start.elapsed() >= Duration::from_secs(1));
    server.fail([Fault::Answer("503 Busy\r\nRetry-After: 121")]);
    fetcher.check(&url, &[]).fails(1, "a wait of 121 seconds");

    let redirects = |count| (0..count).map(|_| Fault::Redirect(url.clone()));
    server.fail(redirects(10));
    fetcher.check(&url, &[]).ok();
    server.fail(redirects(11));
    fetcher.check(&url, &[]).fails(1, "more than 10 redirects");
}

#[test]
fn no_secret_is_shown_logged_or_stored() {
    let sandbox = Sandbox::new();
    commit(&sandbox, "up", "printf 1 >version");
    sandbox.sh("git init -q .; git clone -q --bare ../up ../www/private/up; git -C ../www/private/up update-server-info").ok();
    let (server, hash) = (Server::start(&sandbox), pack(&sandbox, "private/a", "1"));
    let base = format!("http://user:secret@{}/private", server.address);
    let define = |archive: &str, hash: &str, git: &str| {
        let archive =
            format!("archive = '{base}/{archive}?private_token=secret'\nsha256 = '{hash}'");
        declare(
            &sandbox,
            &format!("{archive}\n[cells.d]\ngit = '{base}/{git}'"),
        );
    };
    define("a", &hash, "up");
    let mut command = sandbox.command("turnkey");
    command.env("RUST_LOG", "trace").args(["mount", "../view"]);
    let mount = sandbox.start_mount_with(&mut command, &sandbox.path("view"));
    mount.wait();
    let mut shown = String::new();
    for arguments in [["provenance", "--json"], ["lock", "--json"]] {
        shown += &mount.turnkey(&arguments).ok();
    }
    define("missing", &"0".repeat(64), "missing");
    shown += &failure(&mount);
    shown += &mount.status().to_string();
    shown += &sandbox.turnkey(&["check"]).to_string();
    declare(&sandbox, &format!("archiv = '{base}/a'"));
    shown += &sandbox.turnkey(&["check"]).fails(2, "archiv");
    shown += &mount.daemon.stderr();
    assert!(shown.contains("http://***@"), "{shown}");
    // The second is `user:secret` as a header has it.
    for secret in ["secret", "dXNlcjpzZWNyZXQ"] {
        let leaks: Vec<_> = shown.lines().filter(|line| line.contains(secret)).collect();
        assert_eq!(leaks, [""; 0]);
        let files = sandbox.sh(&format!("grep -rl {secret} ../home turnkey.lock || true"));
        assert_eq!(files.ok(), "");
    }
}

#[test]
fn the_data_and_the_cache_are_closed_to_others_even_if_they_were_open() {
    let sandbox = Sandbox::new();
    commit(&sandbox, "up", "printf 1 >version");
    declare(&sandbox, "git = '../up'");
    let directories = ["home/.local/share/turnkey", "home/.cache/turnkey"].map(|d| sandbox.path(d));
    for _ in ["new", "left by an earlier release"] {
        sandbox.sh("umask 022; turnkey check").ok();
        for directory in &directories {
            assert_eq!(
                directory.metadata().unwrap().permissions().mode() & 0o777,
                0o700
            );
            std::fs::set_permissions(directory, PermissionsExt::from_mode(0o755)).unwrap();
        }
    }
}
