use super::server::Server;
use super::{CACHE, commit, declare, entries, failure, remove_data};
use crate::harness::Sandbox;

#[test]
fn one_commit_gives_one_tree_whatever_attributes_and_settings_ask_for() {
    let sandbox = Sandbox::new();
    commit(
        &sandbox,
        "up",
        r"printf 'a\nb\n' >text; echo '$Format:%H$ $Id$' >subst; echo kept >ignored
        echo run >run; chmod +x run; ln -s text link",
    );
    commit(
        &sandbox,
        "up",
        r"printf '* text eol=crlf\nsubst export-subst ident\nignored export-ignore\n' >.gitattributes",
    );
    sandbox.sh(r"git config --global core.autocrlf true; git config --global core.symlinks false
        git config --global filter.shout.smudge 'tr a-z A-Z'; git config --global safe.bareRepository explicit
        mkdir -p ~/.config/git; echo '* filter=shout export-ignore' >~/.config/git/attributes").ok();
    declare(&sandbox, "git = '../up'");
    let mut command = sandbox.command("turnkey");
    // As in a hook of another repository.
    command
        .env("GIT_DIR", sandbox.path("tmp"))
        .env("GIT_OBJECT_DIRECTORY", sandbox.path("tmp"));
    let mount = sandbox.start_mount_with(command.args(["mount", "../view"]), &sandbox.path("view"));
    mount.wait();
    let shown = sandbox.sh("cd ../view/external/c; ls -A; cat text subst ignored; readlink link; test -x run -a ! -x text");
    assert_eq!(
        shown.ok(),
        ".gitattributes\nignored\nlink\nrun\nsubst\ntext\na\nb\n$Format:%H$ $Id$\nkept\ntext\n"
    );
}

#[test]
fn a_cell_names_a_branch_a_tag_or_a_commit() {
    let sandbox = Sandbox::new();
    let first = commit(&sandbox, "up", "printf 1 >version");
    commit(&sandbox, "up", "printf 2 >version");
    commit(
        &sandbox,
        "up",
        "git tag -am tag v2; git branch old/main HEAD^; printf 3 >version",
    );
    declare(&sandbox, "git = '../up'\nref = 'main'");
    let mount = sandbox.mount(&[]);
    for (selector, version) in [
        ("ref = 'main'".into(), "3"),
        ("ref = 'v2'".into(), "2"),
        (
            format!("ref = 'main'\ncommit = '{}'", first.to_uppercase()),
            "1",
        ),
        (String::new(), "3"),
        (format!("commit = '{}'", &first[..8]), "1"),
    ] {
        declare(&sandbox, &format!("git = '../up'\n{selector}"));
        mount.wait();
        assert_eq!(mount.read("external/c/version"), version, "{selector}");
    }
    assert!(
        mount
            .turnkey(&["provenance", "c", "--json"])
            .ok()
            .contains(&first)
    );
    assert_eq!(entries(&sandbox, &format!("{CACHE}/git")).len(), 1);
    for (cell, cause) in [
        ("git = '../up'\nref = 'mian'".into(), "has no ref `mian`"),
        (
            format!("git = '../up'\ncommit = '{}'", "1".repeat(40)),
            "has no commit 1111",
        ),
        ("git = '../nowhere'".into(), "cannot fetch ../nowhere"),
        (
            "git = '../up'\nref = '--all'".into(),
            "looks like an option",
        ),
    ] {
        declare(&sandbox, &cell);
        let error = failure(&mount);
        assert!(error.contains(cause), "{error}");
        assert_eq!(mount.read("external/c/version"), "1");
    }
}

#[test]
fn submodules_are_refused_by_name_or_fetched_on_request() {
    let sandbox = Sandbox::new();
    let add = "git -c protocol.file.allow=always submodule -q add";
    commit(&sandbox, "inner", "printf inner >version");
    commit(&sandbox, "middle", &format!("{add} ../inner deep"));
    commit(
        &sandbox,
        "up",
        &format!("mkdir src; printf own >src/version; {add} ../middle third/middle"),
    );
    commit(&sandbox, "inner", "printf moved >version");
    declare(&sandbox, "git = '../up'");
    let mount = sandbox.start_mount(&[]);
    let error = failure(&mount);
    assert!(
        error.contains("third/middle") && error.contains("submodules = true"),
        "{error}"
    );

    declare(&sandbox, "git = '../up'\nsubdir = 'src'");
    mount.wait();
    assert_eq!(mount.read("external/c/version"), "own");
    declare(&sandbox, "git = '../up'\nsubmodules = true");
    mount.wait();
    assert_eq!(mount.read("external/c/third/middle/deep/version"), "inner");
}

#[test]
fn a_warm_cache_works_offline_and_a_damaged_one_is_fetched_again() {
    let sandbox = Sandbox::new();
    commit(&sandbox, "up", "printf 1 >version");
    declare(&sandbox, "git = '../up'\nref = 'main'");
    sandbox.turnkey(&["check"]).ok();
    sandbox.sh("mv ../up ../away").ok();
    remove_data(&sandbox);
    assert_eq!(sandbox.mount(&[]).read("external/c/version"), "1");

    sandbox.sh("mv ../away ../up").ok();
    let blob = "objects/$(printf 1 | git hash-object --stdin | sed 's,..,&/,')";
    for damage in [
        &*format!("rm -f {blob}; echo junk >{blob}"),
        "rm -rf objects/??",
        "rm -r objects",
        ": >HEAD",
    ] {
        remove_data(&sandbox);
        sandbox
            .sh(&format!("cd ../{CACHE}/git/*/bare.git; {damage}"))
            .ok();
        assert_eq!(
            sandbox.mount(&[]).read("external/c/version"),
            "1",
            "{damage}"
        );
    }
}

#[test]
fn a_server_that_wants_a_password_gets_the_users_own() {
    let sandbox = Sandbox::new();
    commit(&sandbox, "up", "printf 1 >version");
    sandbox.sh("git clone -q --bare ../up ../www/private/up; git -C ../www/private/up update-server-info").ok();
    let server = Server::start(&sandbox);
    declare(&sandbox, &format!("git = '{}'", server.url("private/up")));
    sandbox
        .turnkey(&["lock"])
        .fails(1, "without asking for a password");

    sandbox.write(
        "../home/.git-credentials",
        format!("http://user:secret@{}\n", server.address),
    );
    sandbox
        .sh("git config --global credential.helper store")
        .ok();
    assert_eq!(sandbox.mount(&[]).read("external/c/version"), "1");
}

#[test]
fn a_repository_with_sha256_names_works() {
    let sandbox = Sandbox::new();
    sandbox
        .sh("git init -qb main --object-format=sha256 ../up")
        .ok();
    let hash = commit(&sandbox, "up", "printf 1 >version");
    declare(
        &sandbox,
        &format!("git = '../up'\ncommit = '{}'", &hash[..8]),
    );
    sandbox.turnkey(&["check"]).ok();
    declare(&sandbox, "git = '../up'");
    assert_eq!(sandbox.mount(&[]).read("external/c/version"), "1");
    assert!(hash.len() == 64 && sandbox.read("turnkey.lock").contains(&hash));
}

#[test]
fn a_branch_that_became_a_directory_of_branches_is_no_obstacle() {
    let sandbox = Sandbox::new();
    commit(&sandbox, "up", ": >first");
    for script in [
        "git branch a; : >second",
        "git branch -D a >&2; git branch a/b; : >third",
    ] {
        let hash = commit(&sandbox, "up", script);
        declare(
            &sandbox,
            &format!("git = '../up'\ncommit = '{}'", &hash[..8]),
        );
        sandbox.turnkey(&["check"]).ok();
    }
}

#[test]
fn git_sees_the_settings_that_it_would_in_the_repository() {
    let sandbox = Sandbox::new();
    commit(&sandbox, "home/up", "printf 1 >version");
    sandbox
        .sh(
            r#"git init -q .; git config url.$HOME/.insteadOf local:; git remote add origin ~/up
        git config -f ~/work url.$HOME/.insteadOf included:
        git config --global "includeIf.gitdir:$PWD/.path" work"#,
        )
        .ok();
    for url in ["local:up", "included:up", "~/up", "origin"] {
        declare(&sandbox, &format!("git = '{url}'"));
        sandbox.turnkey(&["check"]).ok();
    }
}

#[test]
fn a_submodule_may_opt_out_and_may_not_nest_past_the_limit() {
    let sandbox = Sandbox::new();
    // Each commit has the one before it as its submodule.
    let script = r#"git init -qb main ../up; cd ../up; git commit -q --allow-empty -m 0
        printf '[submodule "s"]\npath = s\nurl = ../up\n' >.gitmodules; git add .
        for n in $(seq 17); do
            git update-index --add --cacheinfo 160000,$(git rev-parse HEAD),s; git commit -qm $n
        done; git tag deep
        echo 'update = none' >>.gitmodules; git add .gitmodules; git commit -qm none"#;
    sandbox.sh(script).ok();
    declare(&sandbox, "git = '../up'\nsubmodules = true\nref = 'deep'");
    sandbox.turnkey(&["check"]).fails(1, "more than 16 deep");
    declare(&sandbox, "git = '../up'\nsubmodules = true");
    sandbox.turnkey(&["check"]).ok();
}
