//! Mounting from a Rust program, under a policy of its own.

use std::borrow::Borrow;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use super::{Daemon, Options, Role, Server, placement_in_checkout};
use crate::daemon::control::{self, BackendKind, Client, Request};
use crate::error::{Context, Error, Result};
use crate::policy::{Access, BoxedPolicy};
use crate::view::Placement;
use crate::view::fuse::Cache;
use crate::view::state::StateMachine;

/// Where and how to mount. What the view holds comes from the repository's own files.
#[derive(Debug, Clone)]
pub struct CompositionConfig {
    /// `None` mounts in place.
    mount_point: Option<PathBuf>,
    allow_other: bool,
    allow_steps: bool,
}

impl CompositionConfig {
    /// Mounts a composed view at `mount_point`: an empty directory, which is created if it is
    /// missing.
    #[must_use]
    pub fn new(mount_point: impl Into<PathBuf>) -> Self {
        Self {
            mount_point: Some(mount_point.into()),
            ..Self::in_place()
        }
    }

    /// Mounts only the cells, at the repository's `cells_dir`.
    #[must_use]
    pub fn in_place() -> Self {
        Self {
            mount_point: None,
            allow_other: false,
            allow_steps: false,
        }
    }

    /// Lets other users into the view, as far as the files' modes allow.
    #[must_use]
    pub fn allow_other(mut self, allow: bool) -> Self {
        self.allow_other = allow;
        self
    }

    /// Runs the repository's steps when their inputs change.
    #[must_use]
    pub fn allow_steps(mut self, allow: bool) -> Self {
        self.allow_steps = allow;
        self
    }
}

/// A repository's view, ready to be mounted.
///
/// ```no_run
/// use composition::policy::CIPolicy;
/// use composition::{CompositionConfig, CompositionFs, StateMachine};
///
/// let states = StateMachine::new();
/// let config = CompositionConfig::new("/tmp/view");
/// let mount = CompositionFs::with_policy(config, ".", &states, Box::new(CIPolicy::new())).mount()?;
/// mount.wait()?;
/// println!("generation {} is {}", states.generation(), states.state());
/// mount.unmount()?;
/// # Ok::<(), composition::Error>(())
/// ```
pub struct CompositionFs {
    config: CompositionConfig,
    repo_root: PathBuf,
    states: StateMachine,
    policy: BoxedPolicy,
}

impl CompositionFs {
    /// The view of the repository at `repo_root`, under `policy` instead of the configured one.
    /// The mount drives `state_machine`, which must not serve another at the same time.
    #[must_use]
    pub fn with_policy(
        config: impl Borrow<CompositionConfig>,
        repo_root: impl AsRef<Path>,
        state_machine: impl Borrow<StateMachine>,
        policy: BoxedPolicy,
    ) -> Self {
        Self {
            config: config.borrow().clone(),
            repo_root: repo_root.as_ref().to_owned(),
            states: state_machine.borrow().clone(),
            policy,
        }
    }

    /// Mounts, and returns once the view answers. Updates run on threads of their own, and the
    /// `turnkey` commands work on this mount as on any other. Signals are left to the caller.
    ///
    /// # Errors
    ///
    /// If the configuration is invalid, the mount point is busy or not empty, or FUSE is missing.
    pub fn mount(self) -> Result<MountHandle> {
        let repo = control::real_repo(&self.repo_root)?;
        let placement = match &self.config.mount_point {
            Some(point) => Placement {
                point: control::resolve(point)?,
                in_place: false,
            },
            None => placement_in_checkout(&repo)?,
        };
        let options = Options {
            repo,
            placement,
            allow_other: self.config.allow_other,
            allow_steps: self.config.allow_steps,
            access: Access::default(),
            cache: Cache::Safe,
            backend: BackendKind::Fuse,
            role: Role::Library,
        };
        let (started, server) = mpsc::channel();
        let serve = move || {
            let daemon = Daemon::start(options, self.states, Some(self.policy))?;
            let _ = started.send(Arc::clone(daemon.server()));
            daemon.run()
        };
        let thread = thread::Builder::new().name("turnkey".into()).spawn(serve);
        let thread = thread.context(|| "cannot start a thread")?;
        match server.recv() {
            Ok(server) => Ok(MountHandle {
                server,
                thread: Some(thread),
            }),
            Err(_) => Err(outcome(thread).expect_err("a mount that starts says so")),
        }
    }
}

/// A running mount. Dropping it unmounts.
#[must_use = "dropping the handle unmounts"]
pub struct MountHandle {
    server: Arc<Server>,
    thread: Option<JoinHandle<Result<()>>>,
}

impl MountHandle {
    /// Returns once every change made before the call has been dealt with, as `turnkey wait` does.
    ///
    /// # Errors
    ///
    /// If the update failed, with Nix's message, or if the mount has stopped.
    pub fn wait(&self) -> Result<()> {
        let mut client = Client::connect(&self.server.record)?;
        client
            .wait(&Request::Wait { inside: None }, None, |_| {})?
            .check()
    }

    /// Frees blocked callers and takes the view away, even if it is in use.
    ///
    /// # Errors
    ///
    /// If the kernel refuses.
    pub fn unmount(self) -> Result<()> {
        self.server.stop();
        self.join()
    }

    /// Returns when something else ends the mount, such as `turnkey unmount`.
    ///
    /// # Errors
    ///
    /// As for [`unmount`](Self::unmount).
    pub fn join(mut self) -> Result<()> {
        self.thread.take().map_or(Ok(()), outcome)
    }
}

impl Drop for MountHandle {
    fn drop(&mut self) {
        self.server.stop();
        if let Some(Err(error)) = self.thread.take().map(outcome) {
            tracing::warn!("{error}");
        }
    }
}

fn outcome(thread: JoinHandle<Result<()>>) -> Result<()> {
    let panicked = |_| Err(Error::failure("the mount's thread panicked"));
    thread.join().unwrap_or_else(panicked)
}
