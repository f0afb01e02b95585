//! A bad lockfile or package gets an error with its place and a remedy, and the old content stays.

use serde_json::json;

use super::project::Project;

const CRATE: &str = "version = 4\n[[package]]\nname = \"a\"\nversion = \"1.0.0\"\nsource = \"registry+file:///index\"\n";
const GO_HASH: &str = "h1:AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=";
const UV: &str = "version = 1\n[[package]]\nname = \"app\"\nversion = \"1\"\nsource = { virtual = \".\" }\ndependencies = [{ name = \"a\" }]\n";

#[test]
#[allow(clippy::too_many_lines, reason = "it is one table of cases")]
fn each_fault_in_a_lockfile_is_named() {
    let project = Project::new();
    let npm = |key: &str, entry| {
        format!(
            "{:#}",
            json!({ "lockfileVersion": 3, "packages": { key: entry } })
        )
    };
    let uv_package = |rest: &str| format!("{UV}[[package]]\nname = \"a\"\nversion = \"1\"\n{rest}");
    let cases = [
        (
            "Cargo.lock",
            format!("{CRATE}<<<<<<< HEAD\n"),
            "line 6: there is a merge conflict marker",
        ),
        (
            "Cargo.lock",
            "version = 9\n".into(),
            "line 1: it has version 9",
        ),
        ("Cargo.lock", CRATE.into(), "line 3: a 1.0.0 has no hash"),
        (
            "Cargo.lock",
            CRATE.replace("\"a\"", "\"../a\""),
            "line 3: \"../a\" is not a plain name",
        ),
        ("Cargo.lock", String::new(), "it lists no package"),
        (
            "go.sum",
            "a.test/b v1.0.0\n".into(),
            "line 1: a.test/b v1.0.0 has no hash",
        ),
        (
            "go.sum",
            format!("\na.test/../../b v1.0.0 {GO_HASH}\n"),
            "line 2: \"a.test/../../b\" is not",
        ),
        (
            "go.sum",
            format!("a.test/b ../v1 {GO_HASH}\n"),
            "line 1: \"../v1\" is not",
        ),
        (
            "package-lock.json",
            "{\"lockfileVersion\": 4}".into(),
            "line 1: it has version 4",
        ),
        (
            "package-lock.json",
            "{\"lockfileVersion\": 3,\n".into(),
            "EOF while parsing a value at line 2",
        ),
        (
            "package-lock.json",
            npm("node_modules/a", json!({ "version": "1" })),
            "line 4: a@1 has no hash",
        ),
        (
            "package-lock.json",
            npm("node_modules/../../a", json!({})),
            "line 4: \"node_modules/../../a\" is not",
        ),
        (
            "package-lock.json",
            npm("/etc/node_modules/a", json!({})),
            "line 4: \"/etc/node_modules/a\" is not",
        ),
        (
            "package-lock.json",
            npm(
                "node_modules/a",
                json!({ "link": true, "resolved": "../../../x" }),
            ),
            "line 6: the path \"../../../x\" leads outside",
        ),
        (
            "uv.lock",
            "version = 2\npackage = 1\n".into(),
            "line 1: it has version 2",
        ),
        (
            "uv.lock",
            UV.into(),
            "line 6: `a` is needed, but is not listed",
        ),
        (
            "uv.lock",
            uv_package(
                "source = { registry = \"x\" }\nwheels = [{ path = \"a-1-py3-none-any.whl\" }]",
            ),
            "line 11: a 1 has no hash",
        ),
        (
            "uv.lock",
            uv_package("source = { editable = \"/etc\" }"),
            "line 10: the path \"/etc\" leads outside",
        ),
        (
            "uv.lock",
            UV.replacen('\n', "\nrequires-python = \"<3\"\n", 1),
            "needs Python <3",
        ),
        (
            "pylock.toml",
            "lock-version = \"2.0\"\n".into(),
            "line 1: it has version 2.0",
        ),
        ("yarn.lock", String::new(), "name one of Cargo.lock"),
    ];
    let mut config = String::new();
    for (number, (name, text, _)) in cases.iter().enumerate() {
        project.write(format!("{number}/{name}"), text);
        config += &format!("[cells.c{number}]\nlockfile = '{number}/{name}'\n");
    }
    project.write(
        "turnkey.toml",
        config + "[cells.none]\nlockfile = 'go.sum'\n",
    );
    let mount = project.mount_here();
    mount.turnkey(&["wait"]).fails(1, "there is no go.sum\n");
    let status = mount.status();
    for (number, (name, _, cause)) in cases.iter().enumerate() {
        let error = status["cells"][format!("c{number}")]["error"]
            .as_str()
            .unwrap_or_default();
        let has_all = [&format!("{number}/{name}"), *cause, "\nhint: "]
            .iter()
            .all(|part| error.contains(part));
        assert!(has_all, "case {number}: no {cause:?} in {error:?}");
    }
}

#[test]
fn the_old_content_stays_after_a_conflict_a_wrong_hash_or_a_name_that_escapes() {
    let project = Project::new();
    project.lock_npm(&[("greet", "1.0.0")]);
    project.init();
    let mount = project.mount_here();
    mount.wait();
    let fails = |entry: serde_json::Value, prefix: &str, cause: &str| {
        let lock = json!({ "lockfileVersion": 3, "packages": { "node_modules/greet": entry } });
        project.write("package-lock.json", format!("{prefix}{lock:#}"));
        mount.turnkey(&["wait"]).fails(1, cause);
        assert_eq!(mount.read("npm/node_modules/greet/index.js"), "1.0.0");
    };
    let locked = project.npm_entry("greet", "2.0.0", &[("index.js", "2.0.0")]);
    fails(
        locked.clone(),
        "<<<<<<< HEAD\n",
        "line 1: there is a merge conflict marker",
    );
    project.npm_entry("greet", "2.0.0", &[("index.js", "other")]);
    fails(locked, "", "greet-2.0.0.tgz has the wrong hash");
    let escaping = project.npm_entry("greet", "3.0.0", &[("../../escaped", "")]);
    fails(escaping, "", "would land outside the tree");
    assert_eq!(
        project
            .sh("ls $XDG_DATA_HOME/turnkey/store/packages | wc -l")
            .ok(),
        "1\n"
    );

    project.lock_npm(&[("greet", "4.0.0")]);
    let saved_on_windows = format!(
        "\u{feff}{}",
        project.read("package-lock.json").replace('\n', "\r\n")
    );
    project.write("package-lock.json", saved_on_windows);
    mount.wait();
    assert_eq!(mount.read("npm/node_modules/greet/index.js"), "4.0.0");
}
