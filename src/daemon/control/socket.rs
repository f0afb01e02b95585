//! The daemon's end of the control socket.

use std::fs::{self, Permissions};
use std::io::Write;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};

use super::{Reply, Request, wire};
use crate::error::{Context, Error, Result};

/// The mode of the registry's files: private, and with the sticky bit that keeps cleaners of `/tmp`
/// off a file however old it is.
pub(super) const MODE: u32 = 0o1600;

/// Accepts connections from this user alone.
pub(crate) struct Listener(UnixListener);

impl Listener {
    /// Needs a runtime.
    pub(super) fn bind(path: &Path) -> Result<Self> {
        let cannot = || "cannot create the control socket";
        let _ = fs::remove_file(path);
        let listener = UnixListener::bind(path).context(cannot)?;
        fs::set_permissions(path, Permissions::from_mode(MODE)).context(cannot)?;
        Ok(Self(listener))
    }

    pub(crate) async fn accept(&self) -> Connection {
        loop {
            match self.0.accept().await {
                Ok((stream, _)) => match own_peer(&stream) {
                    Ok(pid) => {
                        return Connection {
                            stream: BufReader::new(stream),
                            pid,
                        };
                    }
                    Err(error) => tracing::warn!("{error}"),
                },
                Err(error) => {
                    // Out of descriptors, most likely. Trying again at once would only spin.
                    tracing::warn!("cannot accept a control connection: {error}");
                    tokio::time::sleep(Duration::from_secs(1)).await;
                }
            }
        }
    }
}

/// The process at the other end, which must be this user's. Zero if it is in a PID namespace
/// that cannot be seen from here.
pub(super) fn own_peer(socket: impl AsFd) -> Result<u32> {
    let mut peer = libc::ucred {
        pid: 0,
        uid: u32::MAX,
        gid: u32::MAX,
    };
    let mut size = size_of_val(&peer) as libc::socklen_t;
    let socket = socket.as_fd().as_raw_fd();
    // SAFETY: the kernel writes at most `size` bytes, to a `ucred` of that size. rustix's wrapper
    // cannot represent a process id of zero.
    unsafe {
        libc::getsockopt(
            socket,
            libc::SOL_SOCKET,
            libc::SO_PEERCRED,
            (&raw mut peer).cast(),
            &raw mut size,
        );
    };
    if peer.uid == rustix::process::geteuid().as_raw() {
        return Ok(peer.pid.unsigned_abs());
    }
    let message = format!("the other end of the control socket is user {}", peer.uid);
    Err(Error::failure(message).hint("only the user who made a mount can control it"))
}

/// One command's connection.
pub(crate) struct Connection {
    stream: BufReader<UnixStream>,
    pub(crate) pid: u32,
}

impl Connection {
    /// The next request, or `None` when the command has gone.
    pub(crate) async fn receive(&mut self) -> Result<Option<Request>> {
        let mut line = Vec::new();
        let mut bounded = (&mut self.stream).take(wire::MAX_REQUEST);
        match bounded.read_until(b'\n', &mut line).await {
            Ok(_) => wire::decode_request(&line),
            Err(_) => Ok(None),
        }
    }

    pub(crate) async fn send(&mut self, reply: &Reply) -> Result<()> {
        let sent = self.stream.write_all(&wire::encode(reply)?).await;
        sent.context(|| "cannot reply")
    }

    /// Returns when the command stops waiting for its reply.
    pub(crate) async fn abandoned(&mut self) {
        let _ = self.stream.fill_buf().await;
    }

    /// Gives a way to send one last reply when the runtime is no more.
    pub(crate) fn into_farewell(self) -> impl FnOnce(&Reply) {
        let stream = self.stream.into_inner().into_std();
        move |reply| {
            if let (Ok(mut stream), Ok(line)) = (stream, wire::encode(reply)) {
                let _ = stream.write_all(&line);
            }
        }
    }
}
