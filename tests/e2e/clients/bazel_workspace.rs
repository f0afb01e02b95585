//! Bazel before version 8, with a WORKSPACE and its server left running from one build to the next.

use super::{Project, in_root};
use crate::harness::{Mount, Run, Sandbox, require};

struct Server<'a>(&'a Sandbox, &'a Mount<'a>);

impl Drop for Server<'_> {
    fn drop(&mut self) {
        in_root(self.0, self.1, "bazel shutdown").run();
    }
}

fn bazel(backend: &str) {
    require("bazel");
    let sandbox = Sandbox::new();
    sandbox.flake(&["dep"]);
    let options = format!(
        "startup --output_user_root={} --max_idle_secs=120\n\
         build --experimental_repository_disable_download --symlink_prefix=/\n",
        sandbox.path("bazel").display()
    );
    sandbox.write(".bazelrc", options);
    // Debian's Bazel would download these; a genrule needs nothing in them.
    let mut workspace = String::from(
        "local_repository(name = 'turnkey', path = '../turnkey')\n\
         load('@turnkey//:cells.bzl', 'turnkey_cells')\nturnkey_cells()\n",
    );
    for name in ["rules_cc", "rules_java"] {
        workspace += &format!("local_repository(name = '{name}', path = 'empty')\n");
    }
    sandbox.write("WORKSPACE", workspace);
    sandbox.write("empty/WORKSPACE", "");
    let rule = "genrule(name = 'app', srcs = ['@dep//:word'], outs = ['app.txt'], \
                cmd = 'echo copying >&2; cp $< $@')";
    sandbox.write("BUILD", rule);

    let build = match backend {
        "links" => "bazel build --override_repository=turnkey=$VIEW/turnkey",
        _ => "bazel build",
    };
    let run = "cat $(find ${VIEW%/*}/bazel/ -name app.txt)";
    let project = Project {
        set_cell: &|word, unused| {
            sandbox.set_cell("dep", &[("word", word), ("unused", unused)], "");
        },
        build_and_run: &format!("{build} :app; {run}"),
        working: "copying",
    };
    (project.set_cell)("one", "x");
    let mount = sandbox.mount(&["--backend", backend]);
    let _server = Server(&sandbox, &mount);
    project.follows_the_cell(&sandbox, &mount);

    sandbox.set_cell("dep", &[("added", "")], "");
    mount.wait();
    let output = in_root(&sandbox, &mount, &format!("{build} @dep//:added")).run();
    assert!(!output.stderr.contains("Starting local Bazel"), "{output}");
    output.ok();
}

#[test]
#[ignore = "slow; `scripts/test --full` runs it"]
fn bazel_follows_a_cell() {
    bazel("fuse");
}

#[test]
#[ignore = "slow; `scripts/test --full` runs it"]
fn bazel_follows_a_cell_through_links() {
    bazel("links");
}
