//! Python imports from its cell, and uv's daily commands work.

use sha2::{Digest, Sha256};

use super::project::Project;
use crate::harness::{require, skip_optional, which};

const ANY: &str = "py3-none-any";
const SHOW: &str = "python -c 'import greet; print(greet.VERSION)'";

fn publish(project: &Project, (name, version, tag): (&str, &str, &str), metadata: &str) {
    let module =
        format!("VERSION = '{version}'\nTAG = '{tag}'\ndef main(): print('ran', VERSION)\n");
    let scripts = format!("[console_scripts]\n{name} = {name}:main\n");
    let [path, portion, script] = [
        format!("{name}/__init__.py"),
        format!("shared/{name}.py"),
        format!("@.data/scripts/{name}-data"),
    ];
    let files = [
        (&*path, &*module),
        (&portion, ""),
        (&script, "#!python\nimport sys; print(sys.prefix[-5:])\n"),
        ("@.dist-info/entry_points.txt", &scripts),
    ];
    project
        .registry
        .publish_wheel((name, version, tag), metadata, &files);
}

/// A project with an extra, a group, another platform's package, and several wheels for one version.
fn application() -> Option<Project> {
    if which("uv").is_none() {
        skip_optional("uv is not installed");
        return None;
    }
    let project = Project::new();
    let native = format!("py3-none-manylinux_2_17_{}", std::env::consts::ARCH);
    let needs = "Provides-Extra: loud\nRequires-Dist: horn; extra == 'loud'\nRequires-Dist: win; sys_platform == 'win32'\n";
    for tag in [ANY, &native, "py3-none-win_amd64"] {
        publish(&project, ("greet", "1.0", tag), needs);
    }
    for name in ["horn", "win", "tester", "writer"] {
        publish(&project, (name, "1.0", ANY), "");
    }
    project.write(
        "pyproject.toml",
        "[project]\nname = 'app'\nversion = '1'\nrequires-python = '>=3.8'\ndependencies = ['greet[loud]']\n\
         [dependency-groups]\ndev = ['tester']\ndocs = ['writer']\n",
    );
    project.sh("uv lock").ok();
    project.init();
    Some(project)
}

#[test]
fn a_project_runs_from_a_cell_that_is_what_uv_sync_makes() {
    let Some(project) = application() else { return };
    let _mount = project.mount_here();
    let output = project.exec(
        "python -c 'import greet, shared.horn, shared.tester; print(greet.TAG[:18])'
        tester; greet-data; uv run greet; git status --porcelain",
    );
    assert_eq!(output.ok(), "py3-none-manylinux\nran 1.0\n.venv\nran 1.0\n");
    project.sh("UV_PROJECT_ENVIRONMENT=../theirs uv sync").ok();
    let of_the_installer = [
        ".venv",
        "_virtualenv.*",
        "__pycache__",
        "INSTALLER",
        "RECORD",
        "REQUESTED",
    ];
    project.assert_same_tree(
        ".turnkey/cells/python",
        "../theirs/lib/*/site-packages",
        &of_the_installer,
    );
}

#[test]
fn the_cell_follows_uv_add_a_branch_and_an_edit() {
    let Some(project) = application() else { return };
    publish(&project, ("greet", "2.0", ANY), "");
    let output = project.exec(&format!(
        "{SHOW}; git checkout -qb next; uv add greet==2.0; {SHOW}; uv sync; git commit -qam next
        git checkout -q main; turnkey wait; {SHOW}
        turnkey edit python >&2; sed -i s/1.0/3.0/ $TURNKEY_CELLS/python/greet/__init__.py; {SHOW}
        turnkey patch python; {SHOW}; grep -c ^diff .turnkey/patches/python/*; test ! -e .venv"
    ));
    assert_eq!(
        output.ok(),
        "1.0\n2.0\n1.0\n3.0\n.turnkey/patches/python/0001.patch\n3.0\n1\n"
    );
}

#[test]
fn a_private_index_gets_its_password() {
    let Some(project) = application() else { return };
    project.require_authorization("Basic bWU6cHc=");
    project.turnkey(&["check"]).fails(1, "401");
    project
        .sh("UV_INDEX_OWN_USERNAME=me UV_INDEX_OWN_PASSWORD=pw turnkey check")
        .ok();
}

#[test]
fn a_pylock_gives_wheels_groups_and_the_project_itself_and_names_what_needs_a_build() {
    require("python3");
    let project = Project::new();
    let mut lock =
        "lock-version = '1.0'\ncreated-by = 'hand'\ndefault-groups = ['dev']\n".to_owned();
    for (name, group) in [("greet", "dev"), ("writer", "docs")] {
        let pth = [
            (&*format!("{name}.pth"), "inner\n"),
            (&*format!("inner/{name}.py"), "VERSION = 7\n"),
        ];
        project.registry.publish_wheel((name, "1.0", ANY), "", &pth);
        let path = format!("files/{name}-1.0-{ANY}.whl");
        let hash = Sha256::digest(&project.registry.state.lock().unwrap().files[&path]);
        lock += &format!(
            "[[packages]]\nname = '{name}'\nversion = '1.0'\nmarker = \"'{group}' in dependency_groups\"\n\
             wheels = [{{ url = '{}', hashes.sha256 = '{hash:x}' }}]\n",
            project.registry.url(&path)
        );
    }
    lock += "[[packages]]\nname = 'app'\ndirectory = { path = '.', editable = true }\n\
             [[packages]]\nname = 'old'\nversion = '0.1'\nsdist = { path = 'old.tar.gz', hashes.sha256 = '00' }\n";
    project.write("pylock.toml", lock);
    project.write(
        "pyproject.toml",
        "[project]\nname = 'app'\nscripts.app = 'app:main'\n",
    );
    project.write(
        "src/app.py",
        "import greet\ndef main(): print(greet.VERSION)\n",
    );
    project.init();
    let check = project.turnkey(&["check"]);
    assert!(
        check
            .stderr
            .contains("are not in the cell: old 0.1\nhint: build them in a Nix cell"),
        "{check}"
    );
    assert_eq!(
        project
            .exec("cd /; app; ls $TURNKEY_CELLS/python/inner")
            .ok(),
        "7\ngreet.py\n"
    );
}
