use std::io::{BufRead, BufReader};
use std::os::fd::AsRawFd;

use super::*;
use crate::sys::proc;

fn shell(script: &str) -> Command {
    let mut command = Command::new(SHELL);
    command.args(["-c", script]).stdin(Stdio::null());
    command
}

fn assert_ends(pid: &str) {
    let pid = pid.trim().parse().unwrap();
    proc::wait_for_exit(pid, Duration::from_secs(60));
    assert!(proc::Status::of(pid).is_none_or(|status| status.is_dying()));
}

#[test]
fn both_streams_may_exceed_a_pipe() {
    let script = "seq 100000 >&2; seq 100000; printf last >&2; exit 3";
    let mut lines = Vec::new();
    let mut collect = |line: &str| lines.push(line.to_owned());
    let process = Process::spawn(&mut shell(script), Limits::default()).unwrap();
    let output = process.on_stderr_line(&mut collect).finish().unwrap();
    assert_eq!(output.status.code(), Some(3));
    assert_eq!(output.stdout.lines().count(), 100_000);
    assert!(output.stderr.ends_with("100000\nlast") && output.stderr.len() <= 4096);
    assert_eq!((lines.len(), &*lines[99_999]), (100_001, "100000"));
}

#[test]
fn input_reaches_the_child() {
    let mut command = shell("wc -c");
    let mut process = Process::spawn(command.stdin(Stdio::piped()), Limits::default()).unwrap();
    process.write_all(&vec![0; 1 << 20]).unwrap();
    assert_eq!(process.finish().unwrap().stdout, b"1048576\n");
}

#[test]
fn a_descriptor_without_close_on_exec_is_not_inherited() {
    let inheritable = rustix::io::dup(tempfile::tempfile().unwrap()).unwrap();
    let script = format!("test -e /proc/self/fd/{}", inheritable.as_raw_fd());
    assert!(shell(&script).status().unwrap().success());
    let output = output(&mut shell(&script), Limits::default()).unwrap();
    assert!(!output.status.success());
}

#[test]
fn a_grandchild_that_holds_the_pipes_is_killed_and_not_waited_for() {
    let output = output(&mut shell("sleep 1000 & echo $!"), Limits::default()).unwrap();
    assert_ends(&String::from_utf8(output.stdout).unwrap());
}

#[test]
fn a_silent_child_is_stopped() {
    let limits = Limits::idle(Duration::from_millis(50));
    for script in ["sleep 1000", "exec >&- 2>&-; sleep 1000"] {
        let error = output(&mut shell(script), limits).unwrap_err();
        assert_eq!(error.kind(), Kind::Stalled);
    }
}

#[test]
fn a_cancelled_child_gets_its_grace_period() {
    let directory = tempfile::tempdir().unwrap();
    let mut command = shell("trap 'touch cleaned; exit' TERM; echo; while :; do sleep 0.1; done");
    let cancel = AtomicBool::new(false);
    let limits = Limits {
        cancel: Some(&cancel),
        idle_timeout: None,
        grace: Duration::from_secs(60),
    };
    let mut process = Process::spawn(command.current_dir(&directory), limits).unwrap();
    let mut reader = BufReader::new(&mut process);
    reader.read_line(&mut String::new()).unwrap();
    cancel.store(true, Ordering::Relaxed);
    assert_eq!(process.finish().unwrap_err().kind(), Kind::Cancelled);
    drop(process);
    assert!(directory.path().join("cleaned").exists());
}

#[tokio::test]
async fn dropping_the_future_stops_the_child() {
    let (sender, mut pids) = tokio::sync::mpsc::unbounded_channel();
    let on_line = |line: &str| sender.send(line.to_owned()).unwrap();
    let command = shell("echo $$ >&2; sleep 1000");
    let pid = tokio::select! {
        output = output_async(command, Limits::default(), on_line) => panic!("{output:?}"),
        pid = pids.recv() => pid.unwrap(),
    };
    assert_ends(&pid);
}
