//! Answers the commands that connect to a mount.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::broadcast::{self, error::RecvError};
use tokio::sync::mpsc;

use super::edits::Editor;
use super::users::Users;
use crate::daemon::control::{Connection, Listener, MountRecord, Reply, Report, Request};
use crate::error::{Error, Result};
use crate::policy::{Access, MountPolicy, Override};
use crate::sys::proc;
use crate::update::{Event, Handle, Hold};
use crate::view::backend::Backend;
use crate::view::layout;
use crate::view::state::{StateMachine, States, Status};

/// Ends the mount. It carries the connection of whoever waits to hear the outcome.
pub(super) type Stop = Option<Connection>;

/// A running mount, as its users see it.
pub(crate) struct Server {
    pub(crate) record: MountRecord,
    pub(crate) states: StateMachine,
    pub(crate) updates: Handle,
    pub(super) backend: Arc<dyn Backend>,
    pub(super) policy: Arc<MountPolicy>,
    pub(super) editor: Editor,
    stop: mpsc::UnboundedSender<Stop>,
    /// Only a transient mount counts them.
    users: Option<Users>,
    /// The process ids of the `exec`s that have a hold.
    holders: Mutex<Vec<u32>>,
}

/// What one `exec` has asked for. It is all undone when its connection ends, in whatever way.
#[derive(Default)]
struct Session<'a> {
    attached: Option<&'a Users>,
    hold: Option<(Hold, Listed<'a>)>,
    access: Option<Override>,
}

/// Keeps a process id in a list.
struct Listed<'a>(&'a Mutex<Vec<u32>>, u32);

impl<'a> Listed<'a> {
    fn new(list: &'a Mutex<Vec<u32>>, pid: u32) -> Self {
        list.lock().push(pid);
        Self(list, pid)
    }
}

impl Drop for Listed<'_> {
    fn drop(&mut self) {
        let mut list = self.0.lock();
        if let Some(index) = list.iter().position(|&pid| pid == self.1) {
            list.swap_remove(index);
        }
    }
}

impl Server {
    pub(super) fn new(
        record: MountRecord,
        states: StateMachine,
        policy: Arc<MountPolicy>,
        updates: Handle,
        backend: Arc<dyn Backend>,
        stop: mpsc::UnboundedSender<Stop>,
    ) -> Arc<Self> {
        let editor = Editor::new(
            record.clone(),
            states.clone(),
            updates.clone(),
            Arc::clone(&backend),
        );
        let users = record
            .transient
            .then(|| Users::new(std::os::unix::process::parent_id()));
        Arc::new(Self {
            record,
            states,
            updates,
            backend,
            policy,
            editor,
            stop,
            users,
            holders: Mutex::default(),
        })
    }

    pub(crate) fn stop(&self) {
        let _ = self.stop.send(None);
    }

    /// The `exec` that started this mount has attached by now, or never will.
    pub(crate) fn give_up_on_starter(&self) {
        if self.users.as_ref().is_some_and(Users::give_up_on_starter) {
            self.stop();
        }
    }

    /// Keeps a transient mount up until a Bazel server that a command has left in it exits.
    fn stay_for_bazel_server(self: &Arc<Self>, users: &Users) {
        let found = layout::bazel_server_in(&self.record.point);
        let Some(pid) = found.filter(|&pid| users.attach_build_server(pid)) else {
            return;
        };
        let server = Arc::downgrade(self);
        std::thread::spawn(move || {
            proc::wait_for_exit(pid, Duration::MAX);
            if let Some(server) = server.upgrade()
                && server.users.as_ref().is_some_and(Users::detach)
            {
                server.stop();
            }
        });
    }

    /// Never returns.
    pub(super) async fn serve(self: &Arc<Self>, listener: &Listener) {
        loop {
            tokio::spawn(Arc::clone(self).converse(listener.accept().await));
        }
    }

    async fn converse(self: Arc<Self>, mut connection: Connection) {
        let mut session = Session::default();
        let last = loop {
            let reply = match connection.receive().await {
                Ok(last @ (None | Some(Request::Detach | Request::Unmount))) => break last,
                Ok(Some(request)) => self.answer(request, &mut connection, &mut session).await,
                Err(error) => {
                    // There is no telling where the next message would start.
                    let _ = connection.send(&error.into()).await;
                    break None;
                }
            };
            if connection
                .send(&reply.unwrap_or_else(Reply::from))
                .await
                .is_err()
            {
                break None;
            }
        };
        if let Some(users) = session.attached {
            self.stay_for_bazel_server(users);
        }
        let was_last = session.attached.is_some_and(Users::detach);
        let had_begun = session.access.is_some();
        drop(session);
        if had_begun {
            self.backend.set_updates_held(self.updates.is_held());
        }
        if last == Some(Request::Unmount) || was_last {
            let _ = self.stop.send(Some(connection));
        } else if last.is_some() {
            let _ = connection.send(&Reply::Done).await;
        }
    }

    async fn answer<'a>(
        &'a self,
        request: Request,
        connection: &mut Connection,
        session: &mut Session<'a>,
    ) -> Result<Reply> {
        let (pid, updates) = (connection.pid, &self.updates);
        let mut events = updates.subscribe();
        if matches!(request, Request::Wait { .. } | Request::Begin { .. }) {
            self.editor.drop_deleted_edits().await;
        }
        let states = match request {
            Request::Status => self.states.read(States::clone),
            Request::Wait { inside } if self.is_inside_hold(pid, inside) => {
                let message = "cannot wait inside `exec --hold`: no update starts until it ends";
                return Err(Error::failure(message).hint("wait after it, or leave out --hold"));
            }
            Request::Wait { .. } => {
                self.recap(connection).await?;
                relay(&mut events, connection, updates.wait()).await??
            }
            Request::Begin {
                access,
                hold,
                inside,
            } => {
                self.recap(connection).await?;
                let states = if hold || self.is_inside_hold(pid, inside) {
                    let held = relay(&mut events, connection, updates.hold()).await??;
                    session.hold = Some((held, Listed::new(&self.holders, pid)));
                    self.states.read(States::clone)
                } else {
                    relay(&mut events, connection, updates.wait()).await??
                };
                session.access = Some(self.policy.override_with(access));
                self.backend.set_updates_held(updates.is_held());
                states
            }
            Request::Events => {
                connection.send(&Reply::Done).await?;
                relay(&mut events, connection, std::future::pending()).await?
            }
            Request::Rollback { generation } => {
                return updates.rollback(generation).await.map(Reply::Generation);
            }
            Request::Refresh { cells } => return updates.refresh(&cells).map(|()| Reply::Done),
            Request::Edit { cell } => return self.editor.edit(&cell).await.map(|()| Reply::Done),
            Request::Patch { cell, force } => {
                let cleared =
                    relay(&mut events, connection, self.editor.patch(&cell, force)).await?;
                return cleared.map(Reply::Cleared);
            }
            Request::Reset { cell } => {
                let cleared = relay(&mut events, connection, self.editor.reset(&cell)).await?;
                return cleared.map(Reply::Cleared);
            }
            Request::Attach => {
                if let (Some(users), None) = (&self.users, session.attached) {
                    if !users.attach(pid) {
                        return Err(Error::failure("the mount is ending").hint("try again"));
                    }
                    session.attached = Some(users);
                }
                return Ok(Reply::Done);
            }
            Request::Keep => {
                // It counts as a user who never leaves.
                if self.users.as_ref().is_some_and(|users| !users.attach(pid)) {
                    return Err(Error::failure("the mount is ending").hint("try again"));
                }
                return Ok(Reply::Done);
            }
            Request::Detach | Request::Unmount => unreachable!("these end the conversation"),
        };
        Ok(Reply::Status(Box::new(self.report(states).await)))
    }

    pub(super) async fn report(&self, states: States) -> Report {
        let conflicts = self.editor.conflicts().await;
        Report {
            state: states.state(),
            generation: states.generation,
            rolled_back: self.updates.is_rolled_back(),
            policy: self.policy.name(Access::default()).to_owned(),
            block_timeout: self.policy.timeout(Access::default()).as_secs_f64(),
            mount_point: self.record.point.to_string_lossy().into_owned(),
            in_place: self.record.in_place,
            repo: self.record.repo.to_string_lossy().into_owned(),
            pid: self.record.pid,
            backend: self.record.backend,
            cells: states.cells,
            config: states.config,
            blocked: self.backend.blocked(),
            held: self.updates.is_held(),
            pending: self.updates.pending(),
            steps_off: self.updates.steps_off(),
            editing: self.backend.edits().into_keys().collect(),
            conflicts,
        }
    }

    /// Tells a command that joins an update part-way where it stands.
    async fn recap(&self, connection: &mut Connection) -> Result<()> {
        let States { config, cells, .. } = self.states.read(States::clone);
        let cells = cells.into_iter().map(|(cell, status)| (Some(cell), status));
        for (cell, status) in [(None, config)].into_iter().chain(cells) {
            let Status {
                state,
                reason,
                error,
                ..
            } = status;
            if state.is_updating() {
                connection
                    .send(&Reply::Event(Event::State {
                        cell,
                        state,
                        reason,
                        error,
                    }))
                    .await?;
            }
        }
        Ok(())
    }

    /// Descent misses a child that has made itself a daemon, and the variable behind `inside`
    /// misses one whose environment was cleared.
    fn is_inside_hold(&self, pid: u32, inside: Option<u32>) -> bool {
        let is_around = |&holder: &u32| inside == Some(holder) || proc::descends_from(pid, holder);
        self.holders.lock().iter().any(is_around)
    }
}

/// Sends events to the command until `work` is done.
async fn relay<T>(
    events: &mut broadcast::Receiver<Event>,
    connection: &mut Connection,
    work: impl Future<Output = T>,
) -> Result<T> {
    let mut work = std::pin::pin!(work);
    loop {
        let event = tokio::select! {
            biased;
            event = events.recv() => match event {
                Ok(event) => event,
                Err(RecvError::Lagged(count)) => {
                    Event::Log { cell: None, line: format!("{count} events were skipped") }
                }
                Err(RecvError::Closed) => return Ok(work.await),
            },
            result = &mut work => return Ok(result),
            () = connection.abandoned() => return Err(Error::failure("the request was abandoned")),
        };
        connection.send(&Reply::Event(event)).await?;
    }
}
