//! `turnkey mount` and `turnkey unmount`.

use std::env;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::broadcast::error::RecvError;

use super::global::mount_at;
use super::progress::{self, Progress};
use super::{Global, detach, log_file, output};
use crate::daemon::control::{self, BackendKind, Client, Request};
use crate::daemon::{self, Daemon, Options, Role, Server};
use crate::error::{Context, Result};
use crate::policy::{Access, PolicyName, parse_timeout};
use crate::sys::mounts;
use crate::update::Event;
use crate::view::Placement;
use crate::view::fuse::Cache;
use crate::view::state::StateMachine;

/// Mount the cells in the checkout, or a composed view at MOUNTPOINT, and keep them up to date
#[derive(clap::Args)]
pub(super) struct Mount {
    /// An empty directory for a composed view, which is created if it is missing
    #[arg(value_name = "MOUNTPOINT", value_hint = clap::ValueHint::DirPath)]
    point: Option<PathBuf>,
    #[command(flatten)]
    access: AccessFlags,
    /// What the kernel may cache
    #[arg(long, value_name = "MODE", default_value = "safe", ignore_case = true)]
    cache: Cache,
    /// What shows the view
    #[arg(long, default_value = "fuse", ignore_case = true)]
    backend: BackendKind,
    /// Let other users in, as far as the files' modes allow
    #[arg(long)]
    allow_other: bool,
    /// Run the repository's steps when their inputs change
    #[arg(long)]
    allow_steps: bool,
    /// Go on in the background, and return once the view answers
    #[arg(short, long)]
    detach: bool,
    /// This is the background process.
    #[arg(long, hide = true)]
    detached: bool,
    /// End when no `exec` is attached and standard input has closed.
    #[arg(long, hide = true)]
    transient: bool,
}

#[derive(clap::Args)]
pub(super) struct AccessFlags {
    /// What readers of a cell get during an update: strict, lenient, ci or development
    #[arg(long, value_name = "POLICY")]
    policy: Option<PolicyName>,
    /// How long a blocked reader waits
    #[arg(long, value_name = "SECONDS", value_parser = parse_timeout, allow_negative_numbers = true)]
    block_timeout: Option<Duration>,
}

impl AccessFlags {
    /// The flags, then this process's variables.
    pub(super) fn or_variables(&self) -> Result<Access> {
        let flags = Access {
            policy: self.policy,
            timeout: self.block_timeout,
        };
        Ok(flags.or(variables()?))
    }
}

pub(super) fn variables() -> Result<Access> {
    Access::from_variables(|name| Some(env::var_os(name)?.to_string_lossy().into_owned()))
}

impl Mount {
    pub(super) fn run(self, global: &Global) -> Result<ExitCode> {
        let repo = global.own_repo()?;
        let placement = match (&self.point, &global.mount) {
            (Some(point), _) => Placement {
                point: control::resolve(point)?,
                in_place: false,
            },
            (None, Some(point)) => daemon::placement_at(&repo, control::resolve(point)?)?,
            (None, None) => daemon::placement_in_checkout(&repo)?,
        };
        let point = placement.point.clone();
        if self.detach && !self.detached {
            let mut command = detach::own_program()?;
            let mut arguments: Vec<_> = env::args_os().skip(1).collect();
            let options_end = arguments.iter().position(|argument| argument == "--");
            arguments.insert(options_end.unwrap_or(arguments.len()), "--detached".into());
            command.args(arguments);
            if let Err(status) = detach::start(&mut command)? {
                return Ok(status);
            }
            if global.json {
                output::json(&Client::connect(&mount_at(&point)?)?.status()?)?;
            }
            return Ok(ExitCode::SUCCESS);
        }
        let options = Options {
            repo,
            placement,
            allow_other: self.allow_other,
            allow_steps: self.allow_steps,
            access: self.access.or_variables()?,
            cache: self.cache,
            backend: self.backend,
            role: if self.transient {
                Role::Transient
            } else {
                Role::Program
            },
        };
        stay_out_of(&point)?;
        crate::sys::memory::fix_thresholds();
        let daemon = Daemon::start(options, StateMachine::new(), None)?;
        let server = daemon.server();
        let mounted = format!(
            "mounted {} at {}",
            server.record.repo.display(),
            point.display()
        );
        if self.detached {
            let log = log_file::path_for(&point)?;
            let announcement = format!("{mounted}; the log is {}", log.display());
            detach::leave_caller(&log, (!self.transient).then_some(&announcement))?;
        }
        progress::note(mounted);
        if self.transient {
            stop_if_abandoned(Arc::clone(server));
        }
        let progress = show_progress(server, !self.detached);
        let ended = daemon.run();
        progress.clear();
        ended.map(|()| ExitCode::SUCCESS)
    }
}

/// Neither the daemon nor the Nix that it starts may look into the view: they would wait on
/// themselves. A shell that uses the view's toolchain has it on `PATH`.
fn stay_out_of(point: &Path) -> Result<()> {
    if let Some(path) = env::var_os("PATH") {
        let absolute = env::split_paths(&path).filter_map(|dir| std::path::absolute(dir).ok());
        if let Ok(path) = env::join_paths(absolute.filter(|dir| !dir.starts_with(point))) {
            // SAFETY: the program has yet to start a second thread.
            unsafe { env::set_var("PATH", path) };
        }
    }
    env::set_current_dir("/").context(|| "cannot leave the working directory")
}

/// The `exec` that started this mount closes standard input once it has attached, or by dying.
fn stop_if_abandoned(server: Arc<Server>) {
    std::thread::spawn(move || {
        let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
        server.give_up_on_starter();
    });
}

/// On a thread of its own, so that a slow reader of the log does not slow the updates.
fn show_progress(server: &Server, with_build_logs: bool) -> Arc<Progress> {
    let (mut events, states) = (server.updates.subscribe(), server.states.clone());
    let progress = Arc::new(Progress::new());
    let shown = Arc::clone(&progress);
    std::thread::spawn(move || {
        loop {
            match events.blocking_recv() {
                Ok(event @ Event::State { error: Some(_), .. }) => progress::note(event),
                Ok(Event::Log { cell: Some(_), .. }) if !with_build_logs => {}
                Ok(event) => shown.show(&event),
                Err(RecvError::Lagged(_)) => {}
                Err(RecvError::Closed) => return,
            }
            if !states.state().is_updating() {
                shown.clear();
            }
        }
    });
    progress
}

/// Take a view away, even if files are open or callers are blocked
#[derive(clap::Args)]
pub(super) struct Unmount {
    /// The mount [default: as for --mount]
    #[arg(value_name = "MOUNTPOINT", value_hint = clap::ValueHint::DirPath)]
    point: Option<PathBuf>,
}

impl Unmount {
    pub(super) fn run(self, global: &Global) -> Result<()> {
        let point = match self.point.as_ref().or(global.mount.as_ref()) {
            Some(point) => control::resolve(point)?,
            None => global.the_mount()?.point,
        };
        // A working directory in the view would keep it from ending.
        let _ = env::set_current_dir("/");
        let point = match mount_at(&point) {
            Ok(record) => {
                if record.alive {
                    ask_to_unmount(&record)?;
                } else {
                    daemon::clear_dead(&record.point, Some(&record))?;
                }
                record.point
            }
            Err(_) if mounts::mounted_at(&point).is_some_and(|mounted| mounted.is_turnkey) => {
                daemon::clear_dead(&point, None)?;
                point
            }
            Err(error) => return Err(error),
        };
        control::Registry::open()?.tidy();
        let result = serde_json::json!({ "mount_point": point.to_string_lossy() });
        global.report(&result, || "")
    }
}

fn ask_to_unmount(record: &control::MountRecord) -> Result<()> {
    let asked = Client::connect(record).and_then(|mut client| client.order(&Request::Unmount));
    let Err(error) = asked else {
        return Ok(());
    };
    // It may have been stopping already, or have died just now.
    match control::view_around(&record.point).filter(|now| now.pid == record.pid) {
        None => Ok(()),
        Some(now) if !now.alive => daemon::clear_dead(&now.point, Some(&now)),
        Some(_) => Err(error),
    }
}
