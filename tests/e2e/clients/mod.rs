//! Real build tools and watchers on the view.

mod bazel;
mod bazel_workspace;
mod buck2;
mod builds;
mod example;
mod layouts;
mod root;
mod watchman;

use std::path::Path;
use std::process::Command;

use crate::harness::{Mount, Run, Sandbox};

/// A shell script, to be run in `root/` with `$VIEW` set.
fn in_root(sandbox: &Sandbox, mount: &Mount<'_>, script: &str) -> Command {
    let mut shell = sandbox.command("sh");
    // rustup's `cargo` finds no toolchain under the sandbox's HOME.
    let script = format!("PATH=$0:$PATH\n{script}");
    shell.args(["-ec", &script]);
    shell.arg(Path::new(env!("CARGO")).parent().unwrap());
    shell.current_dir(mount.path("root"));
    shell.env("VIEW", &mount.point);
    shell
}

/// A program that prints a word from the cell `dep`, and the tool that builds it.
struct Project<'a> {
    /// Saves the cell with this word in it, and this in a file that the program does not use.
    set_cell: &'a dyn Fn(&str, &str),
    build_and_run: &'a str,
    /// What the tool says when it does work.
    working: &'a str,
}

impl Project<'_> {
    /// The cell must start as `set_cell("one", "x")`.
    fn follows_the_cell(&self, sandbox: &Sandbox, mount: &Mount<'_>) {
        let expect = |when: &str, word: &str, works: bool| {
            mount.wait();
            let output = in_root(sandbox, mount, self.build_and_run).run();
            let worked = output.stderr.contains(self.working);
            let seen = (output.code, output.stdout.trim(), worked);
            assert_eq!(seen, (0, word, works), "{when}:\n{output}");
        };
        expect("at first", "one", true);
        (self.set_cell)("one", "y");
        expect("after a change to an unused file", "one", false);
        assert_eq!(mount.read("external/dep/unused"), "y");
        (self.set_cell)("two", "y");
        expect("after a change of equal size", "two", true);
        mount.turnkey(&["rollback"]).ok();
        expect("after a rollback", "one", true);
    }
}
