//! Readiness and state for a service manager, by the protocol of sd_notify(3).

use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use rustix::net::SendFlags;
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::RecvError;

use crate::update::Event;
use crate::view::state::StateMachine;

/// Does nothing unless a service manager is listening.
#[derive(Default)]
pub(super) struct Notifier(Option<UnixDatagram>);

impl Notifier {
    pub(super) fn from_environment() -> Self {
        let Some(name) = std::env::var_os("NOTIFY_SOCKET") else {
            return Self(None);
        };
        let connect = || {
            let address = match name.as_bytes().strip_prefix(b"@") {
                Some(name) => SocketAddr::from_abstract_name(name),
                None => SocketAddr::from_pathname(&name),
            };
            let socket = UnixDatagram::unbound()?;
            socket.connect_addr(&address?)?;
            socket.set_write_timeout(Some(Duration::from_secs(5)))?;
            std::io::Result::Ok(socket)
        };
        let warn = |error: &_| tracing::warn!("cannot reach NOTIFY_SOCKET {name:?}: {error}");
        Self(connect().inspect_err(warn).ok())
    }

    /// Reports readiness, and then each change of state. It never returns.
    pub(super) async fn follow(&self, states: &StateMachine, mut events: Receiver<Event>) {
        let describe = || {
            format!(
                "STATUS={}, generation {}\n",
                states.state(),
                states.generation()
            )
        };
        let mut told = describe();
        self.send(&format!("READY=1\n{told}"), SendFlags::empty());
        while self.0.is_some() && events.recv().await != Err(RecvError::Closed) {
            let now = describe();
            if now != told {
                self.send(&now, SendFlags::DONTWAIT);
                told = now;
            }
        }
        std::future::pending::<()>().await;
    }

    pub(super) fn stopping(&self) {
        self.send("STOPPING=1\n", SendFlags::DONTWAIT);
    }

    fn send(&self, message: &str, flags: SendFlags) {
        if let Some(socket) = &self.0 {
            let _ = rustix::net::send(socket, message.as_bytes(), flags);
        }
    }
}
