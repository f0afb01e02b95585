//! Packages are stored once, and a lockfile cell has the history and the uses of any other.

use super::project::Project;

const GREET: &str = "npm/node_modules/greet/index.js";

fn stored_packages(project: &Project) -> usize {
    let packages = project.path("home/.local/share/turnkey/store/packages");
    packages.read_dir().unwrap().count()
}

#[test]
fn worktrees_and_generations_share_packages_until_none_needs_them() {
    let project = Project::new();
    project.lock_npm(&[("greet", "1.0.0"), ("other", "1.0.0")]);
    project.write("turnkey.toml", "keep_generations = 2\n");
    project.init();
    let mount = project.mount_here();
    mount.wait();
    assert_eq!(project.take_requests().len(), 2);
    let unchanged = || {
        project
            .sh("stat -c '%i %y' node_modules/other/index.js")
            .ok()
    };
    let before = unchanged();

    project.lock_npm(&[("greet", "2.0.0"), ("other", "1.0.0")]);
    mount.wait();
    assert_eq!(project.take_requests(), ["npm/greet/-/greet-2.0.0.tgz"]);
    assert_eq!((mount.read(GREET), unchanged()), ("2.0.0".into(), before));
    let provenance = mount.turnkey(&["provenance", "npm", "--json"]).ok();
    assert!(
        provenance.contains("package-lock.json") && provenance.contains("\"ecosystem\""),
        "{provenance}"
    );

    let in_worktree = "git worktree add -q ../second; cd ../second; turnkey check";
    project.sh(in_worktree).ok();
    mount.turnkey(&["gc"]).ok();
    mount.turnkey(&["rollback"]).ok();
    assert_eq!(mount.read(GREET), "1.0.0");
    assert_eq!(
        (project.take_requests().len(), stored_packages(&project)),
        (0, 3)
    );

    for version in ["3.0.0", "4.0.0"] {
        project.lock_npm(&[("greet", version)]);
        mount.wait();
    }
    mount.turnkey(&["unmount"]).ok();
    project.turnkey(&["gc"]).ok();
    assert_eq!(stored_packages(&project), 2);
}

#[test]
fn a_damaged_package_is_fetched_again() {
    let project = Project::new();
    project.lock_npm(&[("greet", "1.0.0")]);
    project.init();
    let show = "cat node_modules/greet/index.js";
    assert_eq!(project.exec(show).ok(), "1.0.0");
    for damage in [
        "chmod u+w $file; printf 6.6.6 >$file; touch -d '1 minute' $file",
        "rm $file",
        ": >${file%/*/*}/index",
    ] {
        project
            .sh(&format!(
                "file=$(ls $XDG_DATA_HOME/turnkey/store/packages/*/tree/index.js); {damage}"
            ))
            .ok();
        assert_eq!(project.exec(show).ok(), "1.0.0", "{damage}");
    }
}

#[test]
fn a_nix_cell_takes_the_whole_cell_as_an_input() {
    let project = Project::new();
    project.lock_npm(&[("greet", "1.0.0")]);
    project.write(
        "turnkey.toml",
        "[cells.built]\nnix = 'built.nix'\ninputs = ['npm']\n",
    );
    project.write(
        "built.nix",
        r#"{ npm }: derivation {
            name = "built";
            system = builtins.currentSystem;
            builder = "/bin/sh";
            PATH = "/bin:/usr/bin";
            args = [ "-ec" "mkdir $out; cd ${npm}/node_modules; test ! -L .cache; cat */index.js >$out/all" ];
        }"#,
    );
    project.init();
    let mount = project.mount_here();
    mount.wait();
    assert_eq!(mount.read("built/all"), "1.0.0");
    project.lock_npm(&[("greet", "2.0.0")]);
    mount.wait();
    assert_eq!(mount.read("built/all"), "2.0.0");
}

#[test]
fn a_patch_can_add_rename_and_remove_files_and_links_show_the_result() {
    let project = Project::new();
    project.lock_npm(&[("greet", "1.0.0")]);
    project.write(
        ".turnkey/patches/npm/1.patch",
        "diff --git a/node_modules/greet/index.js b/node_modules/greet/lib/main.js\n\
         similarity index 100%\nrename from node_modules/greet/index.js\nrename to node_modules/greet/lib/main.js\n",
    );
    project.init();
    let listing = project.sh("turnkey exec --backend links -- sh -c 'cd node_modules/greet; find . -type f | sort; cat lib/*'");
    assert_eq!(listing.ok(), "./lib/main.js\n./package.json\n1.0.0");
}
