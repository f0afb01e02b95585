//! Progress and logs, on stderr: one live line on a terminal, and plain lines elsewhere.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;
use tracing_subscriber::EnvFilter;

use super::log_file;
use crate::policy::SystemState;
use crate::update::Event;

/// The live line. It exists only while there is work, so an idle process has no timer.
static LIVE: Mutex<Option<ProgressBar>> = Mutex::new(None);

/// Shows what a long command is doing, until it is cleared or dropped.
pub(super) struct Progress {
    live: bool,
    last: Mutex<String>,
}

impl Progress {
    pub(super) fn new() -> Self {
        let live = !indicatif::ProgressDrawTarget::stderr().is_hidden();
        let last = Mutex::default();
        Self { live, last }
    }

    /// Says what is happening now. On a terminal it replaces what was said before.
    pub(super) fn set(&self, activity: impl Display) {
        let activity = activity.to_string();
        let mut last = self.last.lock();
        if *last == activity {
            return;
        }
        if self.live {
            let one_line = activity.replace(char::is_control, " ");
            LIVE.lock()
                .get_or_insert_with(spinner)
                .set_message(one_line);
        } else {
            note(&activity);
        }
        *last = activity;
    }

    /// Shows an event of an update. The cause of an Error is left for the caller to report.
    pub(super) fn show(&self, event: &Event) {
        match event {
            Event::State {
                cell: None,
                state: SystemState::Settled,
                ..
            } => {}
            Event::State {
                cell,
                state: SystemState::Error,
                ..
            } => {
                self.set(Event::State {
                    cell: cell.clone(),
                    state: SystemState::Error,
                    reason: None,
                    error: None,
                });
            }
            Event::Progress { done, total, .. } if !self.live && done != total => {}
            Event::Switch { .. } => note(event),
            _ => self.set(event),
        }
    }

    /// Takes the live line away until the next [`set`](Self::set).
    pub(super) fn clear(&self) {
        self.last.lock().clear();
        if let Some(bar) = LIVE.lock().take() {
            bar.finish_and_clear();
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.clear();
    }
}

fn spinner() -> ProgressBar {
    let style = ProgressStyle::with_template("{spinner:.cyan} {elapsed:>3.dim} {wide_msg}");
    let bar = ProgressBar::new_spinner().with_style(style.expect("the template is valid"));
    bar.enable_steady_tick(Duration::from_millis(100));
    bar
}

/// Writes a line that stays, above the live one.
pub(super) fn note(text: impl Display) {
    Stderr::put(format!("{text}\n").as_bytes());
}

/// Sends `tracing` to stderr. Each `-v` shows more, and without one `RUST_LOG` decides.
pub(super) fn start_logging(verbose: u8) {
    let filter = match verbose {
        0 => std::env::var("RUST_LOG").unwrap_or_default(),
        1 => "composition=debug".to_owned(),
        _ => "debug,composition=trace".to_owned(),
    };
    let filter = match filter.as_str() {
        // fuser logs each optional request that is left out, and each reply that an unmount
        // overtakes. Its real failures come back as errors.
        "" => "warn,fuser=off,composition=info",
        chosen => chosen,
    };
    // ureq logs whole requests, with their tokens and passwords.
    let filter = format!("{filter},ureq=off,ureq_proto=off");
    tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::builder().parse_lossy(filter))
        .with_writer(|| Stderr)
        .with_ansi(io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
        .with_target(false)
        .without_time()
        .init();
}

/// Standard error, shared with the live line.
struct Stderr;

impl Stderr {
    fn put(bytes: &[u8]) {
        log_file::rotate_if_full();
        // There is nowhere left to report a failure of this write.
        let write = || _ = io::stderr().write_all(bytes);
        let live = LIVE.lock().clone();
        match live {
            Some(bar) => bar.suspend(write),
            None => write(),
        }
    }
}

impl Write for Stderr {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Self::put(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
