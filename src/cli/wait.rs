//! `turnkey wait`, `refresh` and `events`: starting and following updates.

use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};

use super::progress::{self, Progress};
use super::{Global, output};
use crate::config::CellName;
use crate::daemon::control::{self, Client, Report, Request};
use crate::error::{Error, Result};
use crate::update::Event;

/// The process id of the `exec --hold` that a command runs under.
pub(super) const HOLD_VARIABLE: &str = "TURNKEY_HOLD";

/// Even a Settled mount needs a moment to say so.
const SHORTEST_WAIT: Duration = Duration::from_millis(200);

/// Wait until every earlier change has been dealt with: 0 Settled, 1 Error, 124 timeout
#[derive(clap::Args)]
pub(super) struct Wait {
    /// Give up after this long
    #[arg(long, value_name = "SECONDS", value_parser = seconds, allow_negative_numbers = true)]
    timeout: Option<Duration>,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.trim().parse().ok();
    let duration = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration.ok_or("give a number of seconds, zero or more")
}

impl Wait {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let request = Request::Wait {
            inside: enclosing_hold(),
        };
        let limit = self.timeout.map(|timeout| timeout.max(SHORTEST_WAIT));
        let outcome = follow(&mut global.connect()?, &request, limit);
        let report = outcome.map_err(|error| match self.timeout {
            Some(timeout) if error.exit_status() == 124 => {
                Error::timeout(format!("timed out after {}s", timeout.as_secs_f64()))
                    .hint("the update goes on; `turnkey status` shows where it is")
            }
            _ => error,
        })?;
        global.report(&report, || "")?;
        report.check()
    }
}

pub(super) fn enclosing_hold() -> Option<u32> {
    std::env::var(HOLD_VARIABLE).ok()?.parse().ok()
}

/// Sends a request that waits, and shows what the mount does meanwhile.
pub(super) fn follow(
    client: &mut Client,
    request: &Request,
    limit: Option<Duration>,
) -> Result<Report> {
    let progress = Progress::new();
    client.wait(request, limit, |event| progress.show(event))
}

/// Start an update although nothing changed
#[derive(clap::Args)]
pub(super) struct Refresh {
    /// The cells to update [default: all, and the list of cells itself]
    #[arg(value_name = "CELL")]
    cells: Vec<CellName>,
}

impl Refresh {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let mut client = global.connect()?;
        client.order(&Request::Refresh { cells: self.cells })?;
        let report = client.status()?;
        if report.held {
            progress::note("the update starts when `exec --hold` ends");
        }
        global.report(&report, || "")
    }
}

/// Print state changes, build logs and switches as they happen
#[derive(clap::Args)]
pub(super) struct Events {}

impl Events {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let record = global.the_mount()?;
        let mut client = Client::connect(&record)?;
        client.order(&Request::Events)?;
        progress::note(format_args!("following {}", record.point.display()));
        std::thread::spawn(exit_with_reader);
        while let Some(event) = client.next_event()? {
            match event {
                _ if global.json => output::json(&event)?,
                Event::Progress { done, total, .. } if done != total => {}
                _ => output::line(event)?,
            }
        }
        // After an unmount there is no record, and after a crash connecting says what happened.
        match control::view_around(&record.point).filter(|now| !now.alive) {
            Some(dead) => Client::connect(&dead).map(drop),
            None => Ok(()),
        }
    }
}

/// Lets `turnkey events | head -1` end without waiting for another event.
fn exit_with_reader() {
    let stdout = std::io::stdout();
    let mut watched = [PollFd::new(&stdout, PollFlags::empty())];
    if rustix::io::retry_on_intr(|| poll(&mut watched, None)).is_ok() {
        std::process::exit(0);
    }
}
