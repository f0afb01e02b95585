//! Runs Nix's programs.

use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Command, ExitStatus};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use parking_lot::Mutex;

use super::log::{Listener, Log, Message};
use super::settings::Settings;
use crate::error::{Error, Kind, Result};
use crate::sys::process::{Limits, Output, Process};
use crate::sys::programs;

/// The Nix of one repository, for one piece of work.
#[derive(Clone)]
pub(crate) struct Nix {
    pub(super) repo: Arc<Path>,
    pub(super) listener: Listener,
    settings: Arc<Mutex<Option<Arc<Settings>>>>,
    idle_timeout: Option<Duration>,
    cancel: Arc<AtomicBool>,
}

impl Nix {
    /// Nothing is looked for until it is needed, so Nix may be installed later.
    pub(crate) fn new(repo: &Path) -> Self {
        Self {
            repo: repo.into(),
            listener: Arc::new(|_| {}),
            settings: Arc::default(),
            idle_timeout: None,
            cancel: Arc::default(),
        }
    }

    /// The same Nix, reporting to `listener`. It is stopped when `cancel` is set, or once it has
    /// been silent for `idle_timeout`.
    pub(crate) fn for_job(
        &self,
        listener: Listener,
        cancel: Arc<AtomicBool>,
        idle_timeout: Duration,
    ) -> Self {
        Self {
            listener,
            cancel,
            idle_timeout: Some(idle_timeout),
            ..self.clone()
        }
    }

    pub(super) fn with_cancel(&self, cancel: Arc<AtomicBool>) -> Self {
        Self {
            cancel,
            ..self.clone()
        }
    }

    /// Has the settings read again when they are next needed.
    pub(crate) fn forget_settings(&mut self) {
        self.settings = Arc::default();
    }

    pub(super) fn settings(&self) -> Result<Arc<Settings>> {
        let mut known = self.settings.lock();
        if let Some(settings) = &*known {
            return Ok(Arc::clone(settings));
        }
        // Later versions call it `config show`, and warn about this name.
        let silent = Self {
            listener: Arc::new(|_| {}),
            ..self.clone()
        };
        let json = silent.output(self.command("nix")?.args(["show-config", "--json"]))?;
        let mut settings = Settings::parse(&json)?;
        // Two runs of Nix that create a store at the same time trip over each other. If it cannot be
        // created, the next run says why.
        if !settings.store.physical.exists()
            && silent
                .output(self.command("nix-store")?.arg("--init"))
                .is_ok()
        {
            settings = Settings::parse(&json)?;
        }
        Ok(Arc::clone(known.insert(Arc::new(settings))))
    }

    /// `program` is `nix` or `nix-store`.
    pub(super) fn command(&self, program: &str) -> Result<Command> {
        let mut command = programs::command(program)?;
        command.current_dir(&self.repo).env("PWD", &*self.repo);
        command.args(["--extra-experimental-features", "nix-command flakes"]);
        command.args(["--log-format", "internal-json"]);
        Ok(command)
    }

    /// What `command` printed, if it succeeded.
    pub(super) fn output(&self, command: &mut Command) -> Result<Vec<u8>> {
        let mut log = Log::new(&self.listener);
        let output = self.run(command, Duration::ZERO, |message| log.add(message))?;
        if !output.status.success() {
            return Err(failure(output.status, &log.failure_text()));
        }
        Ok(output.stdout)
    }

    /// Runs `command` to its end. If it has to be stopped, it gets `grace` to clean up.
    pub(super) fn run(
        &self,
        command: &mut Command,
        grace: Duration,
        mut on_message: impl FnMut(Message) + Send + Sync,
    ) -> Result<Output> {
        let limits = Limits {
            cancel: Some(&self.cancel),
            idle_timeout: self.idle_timeout,
            grace,
        };
        let mut on_line = |line: &str| on_message(Message::parse(line));
        let output = Process::spawn(command, limits)?
            .on_stderr_line(&mut on_line)
            .finish();
        output.map_err(|error| match (error.kind(), self.idle_timeout) {
            (Kind::Stalled, Some(limit)) => stalled(limit),
            _ => error,
        })
    }
}

/// The error for a Nix that ended with `status`, after writing `text`.
pub(super) fn failure(status: ExitStatus, text: &str) -> Error {
    match status.signal() {
        Some(signal) => {
            Error::failure(format!("Nix was killed by signal {signal}\n{text}").trim_end())
                .hint("run `turnkey refresh` to try again")
        }
        None if text.is_empty() => Error::failure(format!("Nix failed with {status}")),
        None => Error::failure(text),
    }
}

fn stalled(limit: Duration) -> Error {
    let limit = humantime::format_duration(limit);
    let message = format!("Nix gave no sign of life for {limit}, and was stopped");
    Error::new(Kind::Stalled, message)
        .hint("run `turnkey refresh` to try again, or raise `nix_timeout` in turnkey.toml")
}
