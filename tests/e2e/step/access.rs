//! A step may read and write only what it declares.

use super::{assert_tidy, repo, run, step};

#[test]
fn an_undeclared_access_fails_the_step_even_if_its_command_carries_on() {
    let sandbox = repo(&[]);
    sandbox
        .sh("mkdir docs; echo kept >in; : >empty; echo old >out")
        .ok();
    sandbox.script("tool", "true");
    for (command, message) in [
        ("cat empty", "it read empty, which is not a declared input"),
        ("./tool", "it read tool,"),
        (
            "echo >stray",
            "it wrote stray, which is not a declared output",
        ),
        ("mkdir stray", "it wrote stray,"),
        ("echo >docs/x; rm docs/x", "it wrote docs/x,"),
        ("echo >../x", "it wrote ../x,"),
        ("echo >>in", "it wrote in,"),
        ("rm -f in", "it wrote in,"),
        ("mv in out", "it wrote in,"),
        ("echo >x; mv x in", "it wrote in,"),
        ("chmod 600 in", "it wrote in,"),
    ] {
        let command = format!("({command}); echo new >out");
        sandbox.write("turnkey.toml", step("a", &command, "in", "out"));
        sandbox
            .turnkey(&["run"])
            .fails(1, &format!("step `a`: {message}"));
        assert_eq!(sandbox.read("in") + &sandbox.read("out"), "kept\nold\n");
    }
    assert_tidy(&sandbox, "docs empty in out tool turnkey.toml");
}

#[test]
fn probing_what_another_step_produces_names_both_whether_or_not_it_is_there() {
    let prober =
        step("prober", "test -e gen/x; : >out", "", "out") + "allow_undeclared_reads = true\n";
    let sandbox = repo(std::slice::from_ref(&prober));
    sandbox.write("gen/other", "");
    run(&sandbox, &[]);
    sandbox.write(
        "turnkey.toml",
        prober + &step("maker", ": >gen/x", "", "gen/x"),
    );
    let message =
        "step `prober`: it probed gen/x, which step `maker` produces, without declaring it";
    sandbox.turnkey(&["run", "prober"]).fails(1, message);
    run(&sandbox, &["maker"]);
    sandbox.turnkey(&["run"]).fails(1, message);
}

#[test]
fn excluded_paths_are_hidden_and_are_no_inputs() {
    let sandbox = repo(&[
        "exclude = ['src/cache']\n".into(),
        step("a", "ls src >out", "src", "out"),
    ]);
    sandbox.write("src/x", "");
    sandbox.write("src/cache/y", "");
    run(&sandbox, &[]);
    assert_eq!(sandbox.read("out"), "x\n");
    sandbox.write("src/cache/y", "changed");
    assert_eq!(run(&sandbox, &[]), "");
}

#[test]
fn outputs_keep_to_their_symlink_level() {
    let sandbox = repo(&[]);
    for (command, output, level, refusal) in [
        ("ln -s x a/link", "a/link", 0, None),
        (
            "ln -s ../x a/link",
            "a/link",
            0,
            Some("needs symlink level 1"),
        ),
        ("ln -s ../x a/link", "a/link", 1, None),
        ("ln -s /etc a/link", "a/link", 1, Some("is absolute")),
        ("ln -s ../x a/d/link", "a/d/", 0, None),
        (
            "ln -s ../../x a/d/link",
            "a/d/",
            0,
            Some("link -> ../../x needs symlink level 1"),
        ),
    ] {
        let levels = format!("symlink_level = {{ {output:?} = {level} }}");
        sandbox.write("turnkey.toml", step("a", command, "", output) + &levels);
        match refusal {
            None => assert_ne!(run(&sandbox, &[]), ""),
            Some(cause) => {
                sandbox.turnkey(&["run"]).fails(1, cause);
            }
        }
    }
}

#[test]
fn an_input_of_level_n_stands_under_n_directories() {
    let maker = step("maker", "ln -s ../x link", "", "link") + "symlink_level = { link = 1 }\n";
    let sandbox = repo(&[maker, step("user", "true", "link", "")]);
    let message = "step `user`: the input link has symlink level 1, but stands under 0 directories";
    sandbox.turnkey(&["run"]).fails(2, message);

    let user = step("user", "cat a/link >out", "a x", "out");
    sandbox.write("turnkey.toml", &user);
    sandbox.sh("mkdir a; echo 1 >x; ln -s ../x a/link").ok();
    run(&sandbox, &[]);
    assert_eq!(sandbox.read("out"), "1\n");
    sandbox.sh("ln -sf ../../x a/link").ok();
    sandbox
        .turnkey(&["run"])
        .fails(1, "a/link is a symbolic link to ../../x, which is outside");
    sandbox.write("turnkey.toml", user + "symlink_level = { 'a/link' = 2 }");
    sandbox
        .turnkey(&["run"])
        .fails(2, "stands under 1 directories");
}
