//! Which directory listings count, in each filesystem mode.

use super::{repo, run, step};

const MODES: [&str; 3] = [
    "RealAndPipGraph",
    "RealAndMinimalPipGraph",
    "AlwaysMinimalGraph",
];

#[test]
fn ten_steps_that_list_and_fill_one_directory_settle_after_one_run() {
    let table = |n| {
        step(
            &format!("s{n}"),
            &format!("ls -l shared >shared/{n}"),
            "",
            &format!("shared/{n}"),
        )
    };
    for mode in MODES {
        let sandbox = repo(&Vec::from_iter((0..10).map(table)));
        let arguments = ["--filesystem-mode", mode];
        assert_eq!(run(&sandbox, &arguments).lines().count(), 10);
        assert_eq!(run(&sandbox, &arguments), "", "{mode}");
    }
}

#[test]
fn each_mode_sees_its_own_kinds_of_change() {
    let tables = [
        step("declared", "ls docs gen >gen/declared", "", "gen/declared"),
        step("loose", "ls docs gen >gen/loose", "", "gen/loose")
            + "allow_undeclared_reads = true\n",
        step("other", ": >gen/other", "gen/*.in", "gen/other"),
    ];
    let add_step = format!(
        "cat >>turnkey.toml <<EOF\n{}EOF",
        step("new", ": >gen/new", "", "gen/new")
    );
    let (all, named) = (&[][..], &["declared", "loose"][..]);
    // The steps that run, in each of the modes.
    let table = [
        (
            "echo >docs/new",
            all,
            ["declared loose", "declared loose", "loose"],
        ),
        ("echo >gen/alien", all, ["loose", "loose", "loose"]),
        (
            "echo >gen/x.in",
            all,
            ["declared loose other", "loose other", "loose other"],
        ),
        (&add_step, all, ["declared new", "new", "new"]),
        (": the graph is filtered", named, ["declared", "", ""]),
        (": and whole again", all, ["declared", "", ""]),
    ];
    for (column, mode) in MODES.into_iter().enumerate() {
        let sandbox = repo(&tables);
        sandbox.write("docs/old", "");
        run(&sandbox, &["--filesystem-mode", mode]);
        for (change, steps, expected) in table {
            sandbox.sh(change).ok();
            let ran = run(&sandbox, &[&["--filesystem-mode", mode], steps].concat());
            let names = Vec::from_iter(ran.lines().map(|line| line.split(':').next().unwrap()));
            assert_eq!(
                names.join(" "),
                expected[column],
                "{mode}, after {change}:\n{ran}"
            );
        }
    }
}

#[test]
fn the_default_mode_follows_the_command_and_the_configuration() {
    let list = step("list", "ls docs gen >gen/list", "", "gen/list");
    let other = |name: &str| step(name, &format!(": >gen/{name}"), "", &format!("gen/{name}"));
    let sandbox = repo(&[list.clone(), other("x")]);
    sandbox.write("docs/old", "");
    run(&sandbox, &["list"]);
    assert_eq!(
        run(&sandbox, &[]),
        "x: it has no record of a successful run"
    );
    assert_eq!(run(&sandbox, &["list"]), "");

    let grown = [list, other("x"), other("y")].concat();
    sandbox.write("turnkey.toml", &grown);
    assert_eq!(run(&sandbox, &["list"]), "");
    assert!(
        run(&sandbox, &[]).starts_with("list: gen/y joined the directory gen, which it listed")
    );

    sandbox.write(
        "turnkey.toml",
        format!("filesystem_mode = 'alwaysminimalgraph'\n{grown}"),
    );
    sandbox.sh("rm docs/old").ok();
    assert_eq!(run(&sandbox, &[]), "");
    let flagged = run(&sandbox, &["--filesystem-mode", MODES[0]]);
    assert_eq!(
        flagged,
        "list: docs/old left the directory docs, which it listed"
    );
    sandbox
        .turnkey(&["run", "--filesystem-mode", "real"])
        .fails(2, MODES[2]);
}
