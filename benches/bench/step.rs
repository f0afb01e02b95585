//! Steps: finding nothing to do against `make`, and tracing against `strace -f`.

use std::fmt::Write;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use crate::measure::{compare, output, time, turnkey};

const STEPS: usize = 200;
const INPUTS_OF_A_STEP: usize = 50;

pub fn run() {
    let home = tempfile::tempdir().unwrap();
    let repo = home.path().join("repo");
    for step in 0..STEPS {
        fs::create_dir_all(repo.join(format!("src/{step}"))).unwrap();
        for (n, input) in inputs(step).iter().enumerate() {
            let code = format!("static inline int f{step}_{n}(int x) {{ return x + {n}; }}\n");
            fs::write(repo.join(input), code).unwrap();
        }
    }
    fs::create_dir(repo.join("out")).unwrap();
    let bench = Bench {
        home: home.path(),
        repo,
    };
    bench.nothing_to_do();

    let includes = (0..10)
        .flat_map(inputs)
        .map(|h| format!("#include <{h}>\n"));
    fs::write(bench.repo.join("main.c"), String::from_iter(includes)).unwrap();
    bench.tracing(
        "compile 500 headers",
        "cc -Iout -Isrc -I. -c main.c -o result",
    );
    bench.tracing(
        "read 10,000 files",
        "find src -type f -exec cat {} + >result",
    );
    bench.tracing(
        "start 200 processes",
        "for d in src/*; do cat $d/0.h; done >result",
    );
}

fn inputs(step: usize) -> Vec<String> {
    Vec::from_iter((0..INPUTS_OF_A_STEP).map(|n| format!("src/{step}/{n}.h")))
}

struct Bench<'a> {
    home: &'a Path,
    repo: PathBuf,
}

impl Bench<'_> {
    fn command(&self, words: &[&str]) -> Duration {
        let mut command = Command::new(words[0]);
        time(|| drop(output(command.args(&words[1..]).current_dir(&self.repo))))
    }

    /// Times a `turnkey run` in which exactly `expected` steps must run.
    fn turnkey(&self, expected: usize) -> Duration {
        let (mut command, mut report) = (turnkey(self.home), String::new());
        command.args(["run", "--json"]).current_dir(&self.repo);
        let took = time(|| report = output(&mut command));
        assert_eq!(report.matches("\"ran\":true").count(), expected);
        took
    }

    /// The steps form a binary tree, and both tools are given every input by name.
    fn nothing_to_do(&self) {
        let (mut config, mut makefile) = (String::new(), String::new());
        for step in 0..STEPS {
            let mut inputs = inputs(step);
            inputs.extend((step > 0).then(|| format!("out/{}", (step - 1) / 2)));
            let (words, out) = (inputs.join(" "), format!("out/{step}"));
            let run = format!("cat src/{step}/* >{out}");
            writeln!(
                config,
                "[steps.s{step}]\nrun = {run:?}\ninputs = {inputs:?}\noutputs = [{out:?}]"
            )
            .unwrap();
            writeln!(makefile, "all: {out}\n{out}: {words}\n\t{run}").unwrap();
        }
        fs::write(self.repo.join("turnkey.toml"), config).unwrap();
        fs::write(self.repo.join("Makefile"), makefile).unwrap();
        self.turnkey(STEPS);
        self.command(&["make"]);
        compare(
            "nothing to do: 200 steps, 10,000 inputs (goal: 3x make, and 300 ms)",
            15,
            vec![
                ("make", Box::new(|| self.command(&["make"]))),
                (
                    "make, no built-in rules",
                    Box::new(|| self.command(&["make", "-r"])),
                ),
                ("turnkey run", Box::new(|| self.turnkey(0))),
            ],
        );
    }

    /// Turnkey's time is the whole command: the check, the mount, the record and the output.
    fn tracing(&self, title: &str, run: &str) {
        let config =
            format!("[steps.a]\nrun = {run:?}\ninputs = ['src', 'main.c']\noutputs = ['result']");
        fs::write(self.repo.join("turnkey.toml"), config).unwrap();
        self.turnkey(1);
        let log = self.home.join("strace.log");
        let strace = ["strace", "-f", "-o", log.to_str().unwrap(), "sh", "-c", run];
        let traced = || {
            fs::remove_file(self.repo.join("result")).unwrap();
            self.turnkey(1)
        };
        compare(
            &format!("tracing: {title} (goal: 1x strace)"),
            5,
            vec![
                ("strace -f", Box::new(|| self.command(&strace))),
                ("turnkey run", Box::new(traced)),
                ("untraced", Box::new(|| self.command(&["sh", "-c", run]))),
            ],
        );
    }
}
