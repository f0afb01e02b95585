//! A connection to the store, whose failures are reported in Nix's own words.

use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use super::protocol::Client;
use super::read::ReadError;
use super::transport::Transport;
use crate::error::{Error, Result};

/// The temporary garbage collector roots that a connection makes last until it is dropped.
pub(super) struct Connection {
    client: Client<Transport>,
    has_greeted: bool,
}

impl Connection {
    /// Returns at once, so that the caller can work while Nix starts up.
    pub(super) fn open() -> Result<Self> {
        Ok(Self {
            client: Client::new(Transport::open()?),
            has_greeted: false,
        })
    }

    /// Makes `path` a temporary root, and then returns whether it is in the store. In that order,
    /// the garbage collector cannot remove it after the answer.
    pub(super) fn hold(&mut self, path: &Path) -> Result<bool> {
        self.request(|client| {
            client.add_temporary_root(path)?;
            client.is_valid_path(path)
        })
    }

    /// Keeps whatever the symbolic link `link` points to, for as long as the link exists.
    pub(super) fn add_indirect_root(&mut self, link: &Path) -> Result<()> {
        self.request(|client| client.add_indirect_root(link))
    }

    /// Adds the archive that `write` makes. This must be the connection's last request. After a
    /// failure, Nix discards what it was sent.
    pub(super) fn add(
        &mut self,
        name: &str,
        references: &[PathBuf],
        write: impl FnOnce(&mut dyn Write) -> Result<(), ReadError>,
    ) -> Result<PathBuf, ReadError> {
        self.request(|client| client.begin_adding(name, references))?;
        let mut frames = FrameWriter {
            client: &mut self.client,
            error: None,
        };
        let written = write(&mut frames);
        if let Some(error) = frames.error {
            self.request(|client| {
                if error.kind() == ErrorKind::BrokenPipe {
                    // Nix may have said why it stopped reading.
                    client.skip_log()?;
                }
                Err::<(), _>(error)
            })?;
        }
        written?;
        Ok(self.request(Client::finish_adding)?)
    }

    fn request<T>(
        &mut self,
        exchange: impl FnOnce(&mut Client<Transport>) -> io::Result<T>,
    ) -> Result<T> {
        if !self.has_greeted {
            self.client.greet().map_err(|cause| self.explain(cause))?;
            self.has_greeted = true;
        }
        exchange(&mut self.client).map_err(|cause| self.explain(cause))
    }

    fn explain(&mut self, cause: io::Error) -> Error {
        let message = match cause.kind() {
            ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe => self.client.stream().close(),
            _ => cause.to_string(),
        };
        let message = anstream::adapter::strip_str(message.trim());
        Error::failure(format!("cannot add to the Nix store: {message}"))
            .hint("check that the Nix daemon runs, and that `nix-store --add FILE` works")
            .with_source(cause)
    }
}

/// Sends each write as one frame, and keeps the first error, which the archive's encoder would wrap.
struct FrameWriter<'a> {
    client: &'a mut Client<Transport>,
    error: Option<io::Error>,
}

impl Write for FrameWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.error.is_none() && !bytes.is_empty() {
            self.error = self.client.frame(bytes).err();
        }
        match &self.error {
            Some(error) => Err(error.kind().into()),
            None => Ok(bytes.len()),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
