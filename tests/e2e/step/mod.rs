//! `turnkey run` and `turnkey why`, and steps under a mount.

mod access;
mod cells;
mod failures;
mod modes;
mod mounted;
mod outputs;
mod reruns;

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

use rustix::fs::{CWD, Mode, mkfifoat};

use crate::harness::{Sandbox, eventually};

/// A step's table. `inputs` and `outputs` are lists of words; more keys may be appended.
fn step(name: &str, run: &str, inputs: &str, outputs: &str) -> String {
    let [inputs, outputs] = [inputs, outputs].map(|words| Vec::from_iter(words.split_whitespace()));
    format!("[steps.{name}]\nrun = '''\n{run}\n'''\ninputs = {inputs:?}\noutputs = {outputs:?}\n")
}

/// A repository with these tables as its configuration.
fn repo(tables: &[String]) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("turnkey.toml", tables.concat());
    sandbox
}

/// Runs steps, which must succeed, and gives a line `NAME: REASON` for each that ran.
#[track_caller]
fn run(sandbox: &Sandbox, arguments: &[&str]) -> String {
    let report = sandbox
        .turnkey(&[&["run", "--json"], arguments].concat())
        .json();
    let steps = report["steps"].as_object().unwrap().iter();
    let ran = steps.filter(|(_, step)| step["ran"] == true);
    let lines = ran.map(|(name, step)| format!("{name}: {}", step["reason"].as_str().unwrap()));
    Vec::from_iter(lines).join("\n")
}

/// Asserts that the repository has just these names at its top, and that no work is left over.
#[track_caller]
fn assert_tidy(sandbox: &Sandbox, names: &str) {
    assert_eq!(sandbox.mount_points(), Vec::<PathBuf>::new());
    assert_eq!(sandbox.sh("echo $(ls -A)").ok().trim(), names);
    assert_eq!(sandbox.sh("find ~ -path '*/work/*'").ok(), "");
}

/// A place in a step's command where it waits for the test.
struct Pause {
    path: PathBuf,
    fifo: File,
}

impl Pause {
    fn new(sandbox: &Sandbox) -> Self {
        let path = sandbox.path("pause");
        mkfifoat(CWD, &path, Mode::RWXU).unwrap();
        let fifo = File::options().read(true).write(true).open(&path).unwrap();
        Self { path, fifo }
    }

    /// It waits in a child of the command, whose death is the harder to ensure.
    fn code(&self) -> String {
        let path = self.path.display();
        format!("sh -c 'echo $$ >{path}.new; mv {path}.new {path}.pid; read _ <{path}'")
    }

    /// Waits until a step is there, and gives the process that waits.
    fn reached(&self) -> PathBuf {
        let marker = self.path.with_extension("pid");
        eventually("a step to pause", || marker.exists());
        let pid = std::fs::read_to_string(&marker).unwrap();
        std::fs::remove_file(marker).unwrap();
        PathBuf::from("/proc").join(pid.trim())
    }

    /// Lets one step go on, now or when it gets there.
    fn release(&self) {
        (&self.fifo).write_all(b"\n").unwrap();
    }
}
