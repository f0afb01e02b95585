//! The part of Nix that file sets are written in.

use insta::assert_snapshot;

use super::{expect_errors, expect_files, files, fileset};
use crate::harness::Sandbox;

fn project() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir d; touch a b d/x 'd/y z'");
    sandbox
}

#[test]
fn expressions_mean_what_they_do_in_nix() {
    let truths = [
        r#"./d + "/../a" == ./a && ./d + "/" + "x" == ./dx && ./a + ./b != ./a"#,
        r#"(let n = "x"; in ./d/${n}.${"y"} == ./d/x.y && "<${n}>" == "<x>")"#,
        "''\n  a\n   ''${b}\n'' == \"a\\n \\${b}\\n\"",
        r#"baseNameOf ./d/x == "x" && baseNameOf "a/b/" == "b" && dirOf ./d/x == ./d"#,
        r#"dirOf "a" == "." && dirOf "/a" == "/" && toString 12 + toString null == "12""#,
        r#"1 + 2 * 3 - -7 / 2 == 10 && 1 < 2 && "b" >= "a" && ./a <= ./b && !(2 > 2)"#,
        r#"(false -> abort "") && (true || abort "") && !(false && abort "")"#,
        r#"[ 1 ] ++ [ [ 2 ] ] == [ 1 [ 2 ] ] && "a" != ./a && null != false && (x: x) != 1"#,
        "{ a.b = 1; a = { c = 2; }; } // { d = 3; } == { a = { b = 1; c = 2; }; d = 3; }",
        r#"{ a.b = 1; } ? a.b && !({ a = 1; } ? a.b) && { a = 1; }.a.b or true && { "a b" = true; }.${"a b"}"#,
        "(let x = 1; in rec { inherit x; y = z + x; z = 2; }.y == 3)",
        "(let inherit (s) x; s = { x = true; }; in x)",
        "(let x = true; in with { x = false; }; x) && (with { x = false; }; with { x = true; }; x)",
        "({ a, b ? a + 1, ... }@all: b == 2 && all ? c && !(all ? b)) { a = 1; c = 0; }",
        "(let down = n: n == 0 || down (n - 1); in down 2000)",
        r#"(let unused = abort ""; in builtins.any (x: x) (map (x: x) [ true unused ]))"#,
        "lib.all (x: x) [ ] && !lib.lists.any (x: x) [ ] && builtins.elem [ 1 ] [ 2 [ 1 ] ]",
        "lib.optional false 1 ++ lib.optionals true [ 2 ] ++ lib.filter (x: x > 3) [ 3 4 ] == [ 2 4 ]",
        "lib.concatMap (x: [ x x ]) [ 1 ] == builtins.concatLists [ [ 1 ] [ 1 ] ]",
        r#"(with lib; hasInfix "" "" && hasInfix ".*" "a.*b" && !hasSuffix "ab" "b" && hasPrefix "" "a")"#,
        "builtins.pathExists ./a && !lib.pathExists ./a/b && isNull null",
        r#"builtins.match "a" "ab" == null && builtins.match "a|ab" "ab" == [ ]"#,
        r#"builtins.match "(a)?(b{1,2})(.*)" "bbb\n" == [ null "bb" "b\n" ]"#,
        r#"builtins.match "[]\\&&~-]+[^[:digit:]a-c]}" "]\\&-d}" == [ ] && builtins.match ".." "é" == [ ]"#,
    ];
    let sets = truths.map(|truth| format!("if {truth} then ./a else ./b"));
    let table: Vec<_> = sets.iter().map(|set| (set.as_str(), "a")).collect();
    expect_files(&project(), &table);
}

#[test]
fn every_function_is_where_nix_has_it() {
    let lists = "map filter concatMap concatLists elem any all";
    let strings = "hasPrefix hasSuffix hasInfix match";
    let expression = format!(
        "let has = set: names: builtins.all (name: (set.${{name}} != null)) names; in
         if has builtins [ {} ] && has lib [ {} ] && has lib.lists [ {} ] && has lib.strings [ {} ]
         then ./a else ./b",
        quoted(&[
            lists,
            "match pathExists import throw abort toString baseNameOf dirOf isNull"
        ]),
        quoted(&[
            lists,
            strings,
            "optional optionals pathExists cleanSource cleanSourceWith"
        ]),
        quoted(&[lists, "optional optionals"]),
        quoted(&[strings]),
    );
    expect_files(&project(), &[(&expression, "a")]);
}

fn quoted(groups: &[&str]) -> String {
    format!("\"{}\"", groups.join(" ").replace(' ', "\" \""))
}

#[test]
fn another_file_is_imported_with_its_own_paths() {
    let sandbox = project();
    sandbox.write(
        "d/default.nix",
        "{ lib }: lib.fileset.union ./x (import ./more.nix)",
    );
    sandbox.write("d/more.nix", "./. + \"/y z\"");
    sandbox.write(
        "d/bare.nix",
        "union ./x (fileFilter (f: lib.hasPrefix \"a\" f.name) ../.)",
    );
    sandbox.write("d/names.nix", "[ \"b\" \"x\" ]");
    let table = [
        ("import ./d { inherit lib; }", "d/x d/y z"),
        (
            "fileFilter (f: lib.elem f.name (import ./d/names.nix)) ./.",
            "b d/x",
        ),
    ];
    expect_files(&sandbox, &table);
    assert_eq!(files(&sandbox, "import ./d/bare.nix"), "a d/x");
}

#[test]
fn what_nix_refuses_is_refused() {
    let table = [
        ("unoin ./a ./b", 2, "the nearest function is `union`"),
        (
            "fileFilter (f: hasPrefix \"a\" f.name) ./.",
            2,
            "write `lib.hasPrefix`",
        ),
        (
            "let a = ./a; a = ./b; in a",
            2,
            "--expr:1:14: `a` is defined twice",
        ),
        ("({ a, a }: a) { a = ./a; }", 2, "defined twice"),
        ("({ a }: a) { }", 2, "without its argument `a`"),
        (
            "if 1 then ./a else ./b",
            2,
            "--expr:1:4: expected a Boolean",
        ),
        ("./a + 1", 2, "expected a string"),
        ("assert 1 / 0 == 0; ./a", 2, "division by zero"),
        ("import ./none.nix", 1, "none.nix does not exist"),
        ("./d/", 2, "cannot end in a slash"),
        ("unions [ ./a, ./b ]", 2, "spaces alone"),
        ("./naïve.md", 2, "only ASCII"),
        ("union (./a ./b", 2, "never closed"),
        ("(./a ]", 2, "--expr:1:6: syntax error"),
        ("", 2, "unexpected end"),
        (r#"assert builtins.match "\\d" "" == null; ./a"#, 2, "POSIX"),
        (
            r#"assert builtins.match "*.rs" "" == null; ./a"#,
            2,
            "POSIX",
        ),
        (
            r#"assert builtins.match "(?i)a" "" == null; ./a"#,
            2,
            "POSIX",
        ),
        (
            r#"assert builtins.match "a)(b" "" == null; ./a"#,
            2,
            "POSIX",
        ),
    ];
    expect_errors(&project(), &table);
}

#[test]
fn the_rest_of_nix_is_refused_at_its_place_and_never_guessed() {
    let sandbox = project();
    for expression in [
        "builtins.readFile ./a",
        "fetchGit ./.",
        "with { derivation = ./a; }; derivation",
        "lib.foldl' union empty [ ]",
        "lib.subtractLists or ./a",
        "if lib ? flatten then ./a else ./b",
        "with lib; trace ./a ./b",
        "with { flatten = ./a; }; with lib; flatten",
        "import <nixpkgs> { }",
        "if 1.5 > 1 then ./a else ./b",
        "\"${./a}\"",
        "{ ${toString 1} = ./a; }.\"1\"",
        "{ __functor = _: x: x; } ./a",
        "./a |> maybeMissing",
        "(union ./a ./b)._internalBase",
        "if empty == empty then ./a else ./b",
        "assert builtins.match \"a*?\" \"\" != null; ./a",
    ] {
        let message = fileset(&sandbox, "list", expression).fails(2, "not supported");
        assert!(message.starts_with("error: --expr:1:"), "{message}");
    }
    sandbox.write(
        "set.nix",
        "# The sources.\nunions [\n  ./a\n  (import ./d/inner.nix)\n]\n",
    );
    sandbox.write("d/inner.nix", "union ./x\n  <nixpkgs>");
    assert_snapshot!(sandbox.turnkey(&["fileset", "list", "set.nix"]), @r"
    --- stderr
    error: $SANDBOX/repo/d/inner.nix:2:3: the search path `<nixpkgs>` is not supported in file set expressions
    hint: docs/filesets.md lists what is supported
    --- exit status 2
    ");
}
