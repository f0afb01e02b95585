//! A command's end of the control socket.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use super::record::EXIT_TIMEOUT;
use super::{Cleared, MountRecord, Registry, Reply, Report, Request, socket, wire};
use crate::error::{Context, Error, Result};
use crate::sys::proc;
use crate::update::Event;

/// How long a mount may take over a request that waits for no update.
const REPLY_TIMEOUT: Duration = Duration::from_secs(30);

/// A connection to a running mount.
pub(crate) struct Client {
    stream: BufReader<UnixStream>,
    record: MountRecord,
    pid: u32,
    deadline: Option<Instant>,
    stopped: bool,
}

impl Client {
    pub(crate) fn connect(record: &MountRecord) -> Result<Self> {
        let point = record.point.display();
        if !record.alive {
            return Err(Error::failure(format!(
                "the daemon of {point} (pid {}) has died",
                record.pid
            ))
            .hint("`turnkey mount` there brings it back, and `turnkey unmount` clears it away"));
        }
        let stream = Registry::open()?.connect(&record.point);
        let stream = stream.context(|| format!("cannot reach the mount at {point}"));
        let stream = stream.map_err(|error| {
            error.hint(format!(
                "if it is not just stopping, end pid {} and mount again",
                record.pid
            ))
        })?;
        let pid = socket::own_peer(&stream)?;
        let (stream, record) = (BufReader::new(stream), record.clone());
        Ok(Self {
            stream,
            record,
            pid,
            deadline: None,
            stopped: false,
        })
    }

    pub(crate) fn status(&mut self) -> Result<Report> {
        self.send(&Request::Status, Some(REPLY_TIMEOUT))?;
        self.report(|_| {})
    }

    /// Sends a `Wait` or a `Begin`, and passes on the events until it is answered.
    pub(crate) fn wait(
        &mut self,
        request: &Request,
        limit: Option<Duration>,
        show: impl FnMut(&Event),
    ) -> Result<Report> {
        self.send(request, limit)?;
        self.report(show)
    }

    /// Switches to a kept generation, by default the previous one, and gives its number.
    pub(crate) fn rollback(&mut self, generation: Option<u64>) -> Result<u64> {
        self.send(&Request::Rollback { generation }, None)?;
        match self.reply()? {
            Reply::Generation(generation) => Ok(generation),
            other => Err(unexpected(&other)),
        }
    }

    /// Sends a `Patch` or a `Reset`, and passes on the events until it is answered.
    pub(crate) fn clear(&mut self, request: &Request, show: impl FnMut(&Event)) -> Result<Cleared> {
        self.send(request, None)?;
        match self.last_reply(show)? {
            Reply::Cleared(cleared) => Ok(cleared),
            other => Err(unexpected(&other)),
        }
    }

    /// Sends a request whose reply says nothing. If it ends the mount, this waits for the end.
    pub(crate) fn order(&mut self, request: &Request) -> Result<()> {
        // An edit waits for the update that is under way.
        let is_prompt = !matches!(request, Request::Edit { .. });
        self.send(request, is_prompt.then_some(REPLY_TIMEOUT))?;
        match self.reply()? {
            Reply::Done | Reply::Gone { exits: false } => {}
            Reply::Gone { exits: true } => proc::wait_for_exit(self.pid, EXIT_TIMEOUT),
            other => return Err(unexpected(&other)),
        }
        Ok(())
    }

    /// After [`Request::Events`]: the next one, or `None` when the mount has stopped.
    pub(crate) fn next_event(&mut self) -> Result<Option<Event>> {
        self.deadline = None;
        match self.reply() {
            Ok(Reply::Event(event)) => Ok(Some(event)),
            Ok(other) => Err(unexpected(&other)),
            Err(_) if self.stopped => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn report(&mut self, show: impl FnMut(&Event)) -> Result<Report> {
        match self.last_reply(show)? {
            Reply::Status(report) => Ok(*report),
            other => Err(unexpected(&other)),
        }
    }

    fn last_reply(&mut self, mut show: impl FnMut(&Event)) -> Result<Reply> {
        loop {
            match self.reply()? {
                Reply::Event(event) => show(&event),
                last => return Ok(last),
            }
        }
    }

    fn send(&mut self, request: &Request, limit: Option<Duration>) -> Result<()> {
        self.deadline = limit.and_then(|limit| Instant::now().checked_add(limit));
        // If this fails, the reply or its absence says why.
        let _ = self.stream.get_ref().write_all(&wire::encode(request)?);
        Ok(())
    }

    fn reply(&mut self) -> Result<Reply> {
        let MountRecord { point, pid, .. } = &self.record;
        let late = || {
            Error::timeout(format!("the mount at {} does not answer", point.display()))
                .hint(format!("see whether pid {pid} is stopped or stuck"))
        };
        let left = self
            .deadline
            .map(|at| at.saturating_duration_since(Instant::now()));
        // A time of zero is refused, which here means that the deadline has passed.
        self.stream
            .get_ref()
            .set_read_timeout(left)
            .map_err(|_| late())?;
        let mut line = Vec::new();
        let read = (&mut self.stream)
            .take(wire::MAX_REPLY)
            .read_until(b'\n', &mut line);
        if read.is_err_and(|error| error.kind() == ErrorKind::WouldBlock) {
            return Err(late());
        }
        match wire::decode(&line, wire::MAX_REPLY)? {
            Some(Reply::Failed { status: 2, message }) => Err(Error::usage(message)),
            Some(Reply::Failed { message, .. }) => Err(Error::failure(message)),
            Some(reply) => Ok(reply),
            None => {
                self.stopped = true;
                let message = format!("the mount at {} has stopped", point.display());
                Err(Error::failure(message).hint("mount it again"))
            }
        }
    }
}

fn unexpected(reply: &Reply) -> Error {
    Error::failure(format!("the mount gave an unexpected reply: {reply:?}"))
}
