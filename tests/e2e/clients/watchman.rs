//! Watchman, which Buck2 can use to learn what changed.

use serde_json::{Value, json};

use crate::harness::{Run, Sandbox, eventually, require};

#[test]
fn watchman_reports_exactly_the_changed_files() {
    require("watchman");
    let sandbox = Sandbox::new();
    sandbox.flake(&["a", "b"]);
    let same = ("dir/same", "1");
    let before = [same, ("dir/changed", "1"), ("old/gone", "1")];
    sandbox.set_cell("a", &before, "ln -s dir/same link");
    let mount = sandbox.mount(&[]);

    let file = |name: &str| format!("--{name}={}", sandbox.path(name).display());
    let watchman = || {
        let mut command = sandbox.command("watchman");
        command.args(["sockname", "logfile", "pidfile"].map(file));
        command.args(["--no-save-state", "--no-spawn", "--no-local"]);
        command
    };
    let _server = watchman().arg("--foreground").start();
    eventually("watchman", || watchman().arg("version").run().code == 0);
    let ask = |request: Value| {
        sandbox.write(sandbox.path("request"), request.to_string());
        let request = std::fs::File::open(sandbox.path("request")).unwrap();
        let answer = watchman().arg("-j").stdin(request).run().json();
        assert_eq!(answer.get("error"), None);
        answer
    };
    ask(json!(["watch", mount.point]));
    let start = ask(json!(["query", mount.point, { "fields": ["name"] }]));

    let after = [same, ("dir/changed", "2"), ("new/added", "1")];
    sandbox.set_cell("a", &after, "ln -s dir/changed link");
    mount.wait();
    let query = json!({
        "since": start["clock"], "expression": ["not", ["type", "d"]], "fields": ["name", "exists"],
    });
    let answer = ask(json!(["query", mount.point, query]));
    let files = answer["files"].as_array().unwrap().iter();
    let mut changed: Vec<_> = files
        .map(|file| format!("{} {}", file["name"], file["exists"]))
        .collect();
    changed.sort();
    insta::assert_snapshot!(changed.join("\n"), @r#"
    "external/a/dir/changed" true
    "external/a/link" true
    "external/a/new/added" true
    "external/a/old/gone" false
    "root/a-deps.toml" true
    "#);
}
