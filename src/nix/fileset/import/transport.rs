//! A byte stream to the store, through `nix-daemon --stdio`.
//!
//! That program reads Nix's own configuration, and so reaches whichever store the user's other Nix
//! commands do: it relays to the system's daemon, or opens a single-user store itself.

use std::io::{self, Read, Write};
use std::process::Stdio;
use std::time::Duration;

use crate::error::{Error, Result};
use crate::sys::process::{Limits, Process};
use crate::sys::programs;

/// Long, because Nix hashes and registers a large tree in silence.
const IDLE_TIMEOUT: Duration = Duration::from_secs(600);
/// How long Nix gets to clean up once its input is closed.
const EXIT_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Transport(Process<'static>);

impl Transport {
    pub(super) fn open() -> Result<Self> {
        let missing = |error: Error| error.hint("install Nix; `fileset hash` works without it");
        let mut command = programs::command("nix-daemon").map_err(missing)?;
        // By default Nix holds the first 32 MiB of an archive in memory, and copies them.
        command.args(["--stdio", "--option", "nar-buffer-size", "1048576"]);
        let limits = Limits {
            grace: Duration::from_secs(1),
            ..Limits::idle(IDLE_TIMEOUT)
        };
        Process::spawn(command.stdin(Stdio::piped()), limits).map(Self)
    }

    /// Ends the program, and returns its exit status and what it printed, for an error message.
    pub(super) fn close(&mut self) -> String {
        self.0.set_idle_timeout(EXIT_TIMEOUT);
        match self.0.finish() {
            Ok(output) => format!("nix-daemon ended ({})\n{}", output.status, output.stderr),
            Err(error) => error.to_string(),
        }
    }
}

impl Drop for Transport {
    fn drop(&mut self) {
        self.close();
    }
}

impl Read for Transport {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)
    }
}

impl Write for Transport {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}
