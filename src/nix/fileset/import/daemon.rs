//! A connection to the store, whose failures are reported in Nix's own words.

use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use super::pipe::Pipe;
use super::read::Failure;
use super::wire::Wire;
use crate::error::{Error, Result};

/// Its temporary roots last until it is dropped.
pub(super) struct Daemon(Wire<Pipe>);

impl Daemon {
    /// Returns at once. [`hold`](Self::hold) comes next.
    pub(super) fn start() -> Result<Self> {
        Pipe::open().map(Wire::new).map(Self)
    }

    /// Keeps `path` from the garbage collector, and then says whether it is in the store.
    pub(super) fn hold(&mut self, path: &Path) -> Result<bool> {
        self.talk(|wire| {
            wire.greet()?;
            wire.add_temporary_root(path)?;
            wire.has(path)
        })
    }

    /// Adds the archive that `write` makes. After a failure the connection is of no more use, and
    /// Nix discards what it was sent.
    pub(super) fn add(
        &mut self,
        name: &str,
        write: impl FnOnce(&mut dyn Write) -> Result<(), Failure>,
    ) -> Result<PathBuf, Failure> {
        self.talk(|wire| wire.begin_adding(name))?;
        let mut frames = Frames(&mut self.0, None);
        let written = write(&mut frames);
        if let Some(broken) = frames.1 {
            self.talk(|wire| match broken.kind() {
                // Nix may have said why it stopped reading.
                ErrorKind::BrokenPipe => wire.skip_log().and(Err(broken)),
                _ => Err(broken),
            })?;
        }
        written?;
        Ok(self.talk(Wire::finish_adding)?)
    }

    fn talk<T>(&mut self, exchange: impl FnOnce(&mut Wire<Pipe>) -> io::Result<T>) -> Result<T> {
        exchange(&mut self.0).map_err(|cause| {
            let cause = match cause.kind() {
                ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe => self.0.stream().last_words(),
                _ => cause.to_string(),
            };
            Error::failure(format!("cannot add to the Nix store: {}", plain(&cause)))
                .hint("check that the Nix daemon runs, and that `nix-store --add FILE` works")
        })
    }
}

/// Sends each write as a frame, and keeps the error that ended them.
struct Frames<'a>(&'a mut Wire<Pipe>, Option<io::Error>);

impl Write for Frames<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.1.is_none() && !bytes.is_empty() {
            self.1 = self.0.frame(bytes).err();
        }
        self.1
            .as_ref()
            .map_or(Ok(bytes.len()), |e| Err(e.kind().into()))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Nix's message without its colours.
fn plain(message: &str) -> String {
    let mut pieces = message.trim().split('\x1b');
    let start = pieces.next().unwrap_or("");
    let rest = pieces.map(|piece| piece.split_once('m').map_or(piece, |(_, text)| text));
    [start].into_iter().chain(rest).collect()
}
