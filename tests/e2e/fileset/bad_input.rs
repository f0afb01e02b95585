//! Expressions that never end or are too large, and files as editors save them.

use std::fmt::Write;

use super::{files, fileset};
use crate::harness::{CAPS, Output, Sandbox};

/// Lists the set under caps on memory and processor time.
fn capped(sandbox: &Sandbox, text: impl AsRef<[u8]>) -> Output {
    sandbox.write("set.nix", text);
    sandbox.sh(&format!("{CAPS}; exec turnkey fileset list set.nix"))
}

/// `let v0 = first; v1 = next(v0); … in body(vN)`.
fn doubling(first: &str, next: &str, body: &str) -> String {
    let mut text = format!("let v0 = {first};");
    for level in 1..=80 {
        write!(
            text,
            " v{level} = {};",
            next.replace('@', &format!("v{}", level - 1))
        )
        .unwrap();
    }
    format!("{text} in {}", body.replace('@', "v80"))
}

#[test]
fn endless_recursion_is_refused() {
    let sandbox = Sandbox::new();
    for text in [
        "let s = union s ./.; in s",
        "import ./set.nix",
        "(x: x x) (x: x x)",
        "let f = x: f (x + 1); in f 0",
        "let f = x: unions [ (f x) ]; in f 0",
        "let f = x: { a }: f x { inherit a; }; in f 0 { a = 0; }",
        "let f = x: lib.concatMap f [ x ]; in f 0",
        "let f = x: lib.cleanSource (f x); in f 0",
        "let f = x: \"${f x}\"; in f 0",
        "let l = [ l ]; m = [ m ]; in assert l == m; ./.",
        "fileFilter (let p = f: lib.any p [ f ]; in p) ./.",
        "let s = fileFilter (f: toList s == [ ]) ./.; in s",
    ] {
        capped(&sandbox, text).fails(2, "recursion");
    }
}

#[test]
fn an_expression_that_explodes_is_refused() {
    let sandbox = Sandbox::new();
    for (text, message) in [
        (doubling("\"x\"", "@ + @", "./. + @"), "MiB"),
        (doubling("[ ./. ]", "@ ++ @", "unions @"), "MiB"),
        (
            doubling("fileFilter (f: true) ./.", "intersection @ @", "@"),
            "MiB",
        ),
        (doubling("x: x", "x: @ (@ x)", "@ ./."), "past the limit"),
        (doubling("[ ]", "[ @ @ ]", "assert @ == @; ./."), "steps"),
    ] {
        capped(&sandbox, text).fails(2, message);
    }
}

#[test]
fn nesting_past_the_limit_is_refused() {
    let sandbox = Sandbox::new();
    let many = |text: &str| text.repeat(100_000);
    for opening in [
        "(",
        "[",
        "{a=",
        "\"${",
        "-",
        "- ",
        "!",
        "x: ",
        "with x;",
        "f ",
        "a.",
        "[]++",
        "a.b or ",
        "if a then b else ",
    ] {
        capped(&sandbox, many(opening) + "./.").fails(2, "limit");
    }
    capped(&sandbox, many("[") + &many("]")).fails(2, "limit");
    capped(&sandbox, format!("[{}]", many("a.b or "))).fails(2, "limit");
    capped(&sandbox, vec![b' '; 5 << 20]).fails(2, "larger than 4 MiB");
    // The parser skips each of these closing brackets, and goes deeper.
    capped(&sandbox, format!("[ {}]", "[ a.] b ".repeat(90_000))).fails(2, "syntax error");
}

#[test]
fn a_large_set_within_the_limits_works() {
    let sandbox = Sandbox::new();
    sandbox.write("a", "");
    let nested = "(union ./a ".repeat(490) + "./a" + &")".repeat(490);
    let long = format!("unions [ {} ]", "./a (maybeMissing ./b) ".repeat(10_000));
    let chain = format!("unions ({}[ ])", "[ ./a ] ++ ".repeat(1000));
    for text in [nested, long, chain] {
        assert_eq!(capped(&sandbox, text).ok(), "a\n");
    }
}

#[test]
fn a_tree_deeper_than_nix_allows_is_refused_by_name() {
    let sandbox = Sandbox::new();
    sandbox.write("d/".repeat(62) + "deepest", "");
    fileset(&sandbox, "import", "./.").ok();
    sandbox.write("d/".repeat(63) + "deeper", "");
    fileset(&sandbox, "hash", "./.").fails(1, "d/deeper is more than 63 levels below");
}

#[test]
fn an_expression_works_however_it_was_saved() {
    let sandbox = Sandbox::new();
    sandbox.write("é", "");
    let text = "# Sources\r\nunions [\r\n  (./. + ''\r\n    /é'')\r\n]";
    let marked = format!("\u{feff}{text}");
    let little = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let big = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
    for bytes in [text.into(), marked.into_bytes(), little, big] {
        assert_eq!(capped(&sandbox, bytes).ok(), "é\n");
        assert_eq!(files(&sandbox, "import ./set.nix"), "é");
    }
    capped(&sandbox, b"# caf\xe9\n./.").fails(2, "line 1 is not valid UTF-8");
    capped(&sandbox, "./. + “/é”").fails(2, "plain quotes");
}

#[test]
fn a_fifo_or_a_socket_is_named_if_it_is_in_the_set() {
    let sandbox = Sandbox::new();
    sandbox.sh("touch a; mkfifo pipe");
    std::os::unix::net::UnixListener::bind(sandbox.repo().join("socket")).unwrap();
    for action in ["hash", "import"] {
        fileset(&sandbox, action, "./.").fails(1, "repo/pipe is a socket, FIFO or device");
        fileset(&sandbox, action, "difference ./. ./pipe").fails(1, "repo/socket is a");
        let without = fileset(
            &sandbox,
            action,
            r#"fileFilter (f: f.type != "unknown") ./."#,
        );
        assert_eq!(without.ok(), fileset(&sandbox, action, "./a").ok());
    }
    assert_eq!(files(&sandbox, "./."), "a pipe socket");
    fileset(&sandbox, "list", "import ./pipe").fails(2, "pipe is not a file");
}
