//! A mount's life: claim the mount point, show the view, keep it up to date, and take it away.

pub(crate) mod control;
mod edits;
mod library;
mod notify;
mod point;
mod server;
mod stray;
mod users;

use std::path::PathBuf;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use tokio::runtime::Runtime;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::mpsc;

pub use library::{CompositionConfig, CompositionFs, MountHandle};
pub(crate) use point::{clear_dead, placement_at, placement_in_checkout};
pub(crate) use server::Server;

use crate::cell::edit::Layer;
use crate::config::Config;
use crate::daemon::control::{BackendKind, Listener, MountRecord, Reply};
use crate::error::{Context, Result};
use crate::policy::{Access, BoxedPolicy, MountPolicy};
use crate::sys::proc;
use crate::update::{self, Updater};
use crate::view::Placement;
use crate::view::backend::Backend;
use crate::view::checkout::Checkout;
use crate::view::fuse;
use crate::view::state::StateMachine;
use crate::view::symlink_farm::Links;
use notify::Notifier;
use point::MountPoint;
use server::Stop;

/// How long work that cannot be cancelled, such as a download, may delay the end.
const GRACE: Duration = Duration::from_secs(2);

/// What a mount is asked for.
pub(crate) struct Options {
    pub(crate) repo: PathBuf,
    pub(crate) placement: Placement,
    pub(crate) allow_other: bool,
    pub(crate) allow_steps: bool,
    pub(crate) access: Access,
    pub(crate) cache: fuse::Cache,
    pub(crate) backend: BackendKind,
    pub(crate) role: Role,
}

/// What the mount is to its process.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    /// All that the process does, so it takes the signals and speaks to the service manager.
    Program,
    /// The same, but it ends when no `exec` uses it any more.
    Transient,
    /// A part of someone else's program.
    Library,
}

/// A view that answers, and whose updates have yet to start. Dropping it unmounts.
pub(crate) struct Daemon {
    server: Arc<Server>,
    updater: Updater,
    stops: mpsc::UnboundedReceiver<Stop>,
    signals: Vec<Signal>,
    notifier: Notifier,
    listener: Listener,
    point: MountPoint,
    runtime: Runtime,
}

impl Daemon {
    /// Mounts. `custom` stands in for the configured policy.
    pub(crate) fn start(
        options: Options,
        states: StateMachine,
        custom: Option<BoxedPolicy>,
    ) -> Result<Self> {
        let Options {
            repo,
            placement,
            allow_other,
            allow_steps,
            access,
            cache,
            backend,
            role,
        } = options;
        let record = MountRecord {
            point: placement.point.clone(),
            in_place: placement.in_place,
            repo,
            pid: std::process::id(),
            backend,
            transient: role == Role::Transient,
            alive: true,
        };
        // What can be refused is refused before anything is made.
        let config = Config::load(&record.repo)?;
        config.access()?;
        if backend == BackendKind::Fuse {
            fuse::check_device()?;
        }

        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build();
        let runtime = runtime.context(|| "cannot start the runtime")?;
        let context = runtime.enter();
        let (signals, notifier) = match role {
            Role::Library => (Vec::new(), Notifier::default()),
            _ => (ending_signals()?, Notifier::from_environment()),
        };
        let (mut point, listener) = MountPoint::claim(&record)?;
        let policy = MountPolicy::new(access, custom);
        let updates = update::Options {
            repo: record.repo.clone(),
            placement: placement.clone(),
            allow_steps,
            access,
        };
        let updater = Updater::open(updates, states.clone(), Arc::clone(&policy))?;
        let (stop, stops) = mpsc::unbounded_channel();
        let first = updater.composition();
        let backend: Arc<dyn Backend> = match backend {
            BackendKind::Links => {
                for cell in Layer::all(&record.repo)?.keys() {
                    tracing::warn!("`{cell}` has edits, which a view made of links does not show");
                }
                Arc::new(Links::mount(&record.repo, &placement, &first)?)
            }
            BackendKind::Fuse => {
                let view = fuse::Options {
                    repo: record.repo.clone(),
                    placement: placement.clone(),
                    cache,
                    allow_other,
                    preload_limit: config.preload_limit(),
                    ends_process: role != Role::Library,
                };
                let stop = stop.clone();
                let hooks = fuse::Hooks {
                    saved: updater.save_hook(),
                    barrier: updater.change_barrier(),
                    // If nobody is listening, the mount is already ending.
                    ended: Arc::new(move || _ = stop.send(None)),
                };
                Arc::new(fuse::Mount::new(
                    &view,
                    states.clone(),
                    Arc::clone(&policy),
                    &first,
                    hooks,
                )?)
            }
        };
        let backend = Checkout::new(backend, &record.repo, &placement, &first)?;
        point.keep();
        drop(context);
        let server = Server::new(record, states, policy, updater.handle(), backend, stop);
        Ok(Self {
            server,
            updater,
            stops,
            signals,
            notifier,
            listener,
            point,
            runtime,
        })
    }

    pub(crate) fn server(&self) -> &Arc<Server> {
        &self.server
    }

    /// Serves until a signal, a request or an unmount from outside ends it.
    pub(crate) fn run(self) -> Result<()> {
        let Self {
            server,
            updater,
            mut stops,
            mut signals,
            notifier,
            listener,
            point,
            runtime,
        } = self;
        // There are signals to take only if the process is ours.
        let exits = !signals.is_empty();
        let asker = runtime.block_on(async {
            tokio::select! {
                biased;
                asker = stops.recv() => asker.flatten(),
                () = any(&mut signals) => None,
                () = notifier.follow(&server.states, server.updates.subscribe()) => None,
                () = server.serve(&listener) => None,
                () = server.editor.follow_edits() => None,
                () = updater.run(Arc::clone(&server.backend)) => None,
            }
        });
        let farewell = asker.map(control::Connection::into_farewell);
        notifier.stopping();
        let unmounted = server.backend.unmount();
        runtime.shutdown_timeout(GRACE);
        drop((server, point));
        if let Some(farewell) = farewell {
            farewell(
                &unmounted
                    .clone()
                    .map_or_else(Reply::from, |()| Reply::Gone { exits }),
            );
        }
        unmounted
    }
}

fn ending_signals() -> Result<Vec<Signal>> {
    let mut kinds = vec![SignalKind::terminate(), SignalKind::interrupt()];
    // `nohup` asks for hangups to be ignored.
    if !proc::ignores(libc::SIGHUP) {
        kinds.push(SignalKind::hangup());
    }
    let listen = |kind| signal(kind).context(|| "cannot handle signals");
    kinds.into_iter().map(listen).collect()
}

async fn any(signals: &mut [Signal]) {
    std::future::poll_fn(|context| {
        let came = signals
            .iter_mut()
            .any(|signal| signal.poll_recv(context).is_ready());
        if came { Poll::Ready(()) } else { Poll::Pending }
    })
    .await;
}
