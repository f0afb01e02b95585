//! What every end-to-end test shares: a [`Sandbox`] to run `turnkey` in, a flake whose updates
//! the test can [hold](Hold), and a [`Mount`] that always goes away.
//!
//! | Variable | Effect |
//! |---|---|
//! | `TURNKEY_TEST_NIX_STORE` | A store URI, such as `daemon`, `unix://SOCKET` or `auto`, to use instead of a private store for each test. Its builds must not be sandboxed. |
//! | `TURNKEY_TEST_NIX_BIN` | The directory of the Nix to use, instead of the one on `PATH`. |
//! | `TURNKEY_TEST_SEEDS` | `FIRST..END`, for the random tests. |

mod flake;
mod mount;
mod process;
mod sandbox;

use std::io::Write;
use std::ops::Range;
use std::path::PathBuf;
use std::time::{Duration, Instant};

pub use flake::Hold;
pub use mount::Mount;
pub use process::{Output, Process, Run};
pub use sandbox::Sandbox;

/// How long anything may take before the test fails. It is only there to end a hang.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Shell code that caps memory, processor time and the stack.
pub const CAPS: &str = "ulimit -d 600000; ulimit -t 30; ulimit -s 1024";

/// Gives up on a core test, which fails the run.
#[track_caller]
pub fn skip(reason: &str) -> ! {
    panic!("SKIPPED a core test: {reason}");
}

/// Says why an optional test cannot run. The test should then return.
pub fn skip_optional(reason: &str) {
    let thread = std::thread::current();
    let line = format!("SKIPPED {}: {reason}\n", thread.name().unwrap_or("a test"));
    // Not `eprintln!`, whose output is hidden when the test passes.
    std::io::stderr().write_all(line.as_bytes()).unwrap();
}

/// The seeds of a random test.
pub fn seeds(default: Range<u64>) -> Range<u64> {
    std::env::var("TURNKEY_TEST_SEEDS").map_or(default, |seeds| {
        let (first, end) = seeds.split_once("..").expect("FIRST..END");
        first.parse().unwrap()..end.parse().unwrap()
    })
}

/// Finds `program` on `PATH`.
pub fn which(program: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH")?;
    let mut candidates = std::env::split_paths(&path).map(|dir| dir.join(program));
    candidates.find(|candidate| candidate.is_file())
}

/// Finds a program that a core test needs.
#[track_caller]
pub fn require(program: &str) -> PathBuf {
    match which(program) {
        Some(path) => path,
        None => skip(&format!("{program} is not installed")),
    }
}

/// Returns as soon as `holds` does, for a condition that raises no event.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep((start.elapsed() / 4).min(Duration::from_millis(100)));
    }
}
