//! The three operations of Nix's worker protocol that an import needs.

use std::ffi::OsString;
use std::io::{self, BufReader, Read, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use super::pipe::Pipe;
use super::read::Failure;
use crate::error::{Error, Result};

const CLIENT_MAGIC: u64 = 0x6e69_7863;
const DAEMON_MAGIC: u64 = 0x6478_696f;
/// Protocol 1.35. The two sides speak the older of their versions.
const VERSION: u64 = 0x123;
/// Nix 2.4.
const OLDEST: u64 = 0x120;
const SENDS_ITS_RELEASE: u64 = 0x121;
const SENDS_TRUST: u64 = 0x123;

const IS_VALID_PATH: u64 = 1;
const ADD_TO_STORE: u64 = 7;
const ADD_TEMP_ROOT: u64 = 11;

const LOG_LINE: u64 = 0x6f6c_6d67;
const LOG_START: u64 = 0x5354_5254;
const LOG_STOP: u64 = 0x5354_4f50;
const LOG_RESULT: u64 = 0x5253_4c54;
const LOG_ERROR: u64 = 0x6378_7470;
const LOG_END: u64 = 0x616c_7473;

const MAX_STRING: u64 = 1 << 20;

/// A connection to the store. Its temporary roots last until it is dropped.
pub(super) struct Daemon(Wire<Pipe>);

impl Daemon {
    /// Returns at once. [`greet`](Self::greet) comes next.
    pub(super) fn start() -> Result<Self> {
        Pipe::open().map(|pipe| Self(Wire(BufReader::new(pipe))))
    }

    pub(super) fn greet(&mut self) -> Result<()> {
        self.talk(Wire::greet)
    }

    pub(super) fn add_temporary_root(&mut self, path: &Path) -> Result<()> {
        self.talk(|wire| wire.ask(ADD_TEMP_ROOT, path)).map(drop)
    }

    pub(super) fn has(&mut self, path: &Path) -> Result<bool> {
        self.talk(|wire| Ok(wire.ask(IS_VALID_PATH, path)? != 0))
    }

    /// Adds the archive that `write` makes. After a failure the connection is of no more use, and
    /// Nix discards what it was sent.
    pub(super) fn add(
        &mut self,
        name: &str,
        write: impl FnOnce(&mut dyn Write) -> Result<(), Failure>,
    ) -> Result<PathBuf, Failure> {
        let (no_references, no_repair) = (number(0), number(0));
        let (name, method) = (string(name.as_bytes()), string(b"fixed:r:sha256"));
        self.talk(|wire| {
            wire.send(&[number(ADD_TO_STORE), name, method, no_references, no_repair])
        })?;
        let mut frames = Frames(self.0.0.get_mut(), None);
        let written = write(&mut frames);
        if let Some(broken) = frames.1 {
            // Nix may have said why it stopped reading.
            let timed_out = broken.kind() == io::ErrorKind::TimedOut;
            self.talk(|wire| if timed_out { Ok(()) } else { wire.skip_log() }.and(Err(broken)))?;
        }
        written?;
        Ok(self.talk(|wire| {
            wire.send(&[number(0)])?;
            wire.added_path()
        })?)
    }

    fn talk<T>(&mut self, exchange: impl FnOnce(&mut Wire<Pipe>) -> io::Result<T>) -> Result<T> {
        exchange(&mut self.0).map_err(|cause| {
            let ended = [io::ErrorKind::UnexpectedEof, io::ErrorKind::BrokenPipe];
            let cause = match ended.contains(&cause.kind()) {
                true => self.0.0.get_mut().last_words(),
                false => cause.to_string(),
            };
            Error::failure(format!("cannot add to the Nix store: {}", plain(&cause)))
                .hint("check that `nix-store --add` works on a small file")
        })
    }
}

/// Sends each write as a frame, and keeps the error that ended them.
struct Frames<'a>(&'a mut Pipe, Option<io::Error>);

impl Write for Frames<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.1.is_none() && !bytes.is_empty() {
            let sent = self.0.write_all(&number(bytes.len() as u64));
            self.1 = sent.and_then(|()| self.0.write_all(bytes)).err();
        }
        self.1
            .as_ref()
            .map_or(Ok(bytes.len()), |e| Err(e.kind().into()))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Wire<S>(BufReader<S>);

impl<S: Read + Write> Wire<S> {
    fn greet(&mut self) -> io::Result<()> {
        self.send(&[number(CLIENT_MAGIC)])?;
        if self.number()? != DAEMON_MAGIC {
            return Err(io::Error::other("what answered is not a Nix daemon"));
        }
        let theirs = self.number()?;
        if theirs < OLDEST || theirs >> 8 != VERSION >> 8 {
            let (major, minor) = (theirs >> 8, theirs & 0xff);
            return Err(io::Error::other(format!(
                "it speaks protocol {major}.{minor}; turnkey needs 1.32 or later, from Nix 2.4"
            )));
        }
        let (no_affinity, no_reserve) = (number(0), number(0));
        self.send(&[number(VERSION), no_affinity, no_reserve])?;
        if theirs >= SENDS_ITS_RELEASE {
            self.string()?;
        }
        if theirs >= SENDS_TRUST {
            self.number()?;
        }
        self.skip_log()
    }

    fn ask(&mut self, operation: u64, path: &Path) -> io::Result<u64> {
        self.send(&[number(operation), string(path.as_os_str().as_bytes())])?;
        self.skip_log()?;
        self.number()
    }

    /// The rest of this reply is left unread, as no request follows it.
    fn added_path(&mut self) -> io::Result<PathBuf> {
        self.skip_log()?;
        Ok(OsString::from_vec(self.string()?).into())
    }

    /// Reads up to the reply, or to the error that comes in its place.
    fn skip_log(&mut self) -> io::Result<()> {
        loop {
            match self.number()? {
                LOG_END => return Ok(()),
                LOG_LINE => self.skip("s")?,
                LOG_START => self.skip("nnnsfn")?,
                LOG_STOP => self.skip("n")?,
                LOG_RESULT => self.skip("nnf")?,
                LOG_ERROR => {
                    self.skip("sns")?;
                    return Err(io::Error::other(String::from_utf8_lossy(&self.string()?)));
                }
                other => return Err(io::Error::other(format!("unknown message {other:#x}"))),
            }
        }
    }

    /// Reads a number for each `n`, a string for each `s`, and a list of either for each `f`.
    fn skip(&mut self, layout: &str) -> io::Result<()> {
        layout.chars().try_for_each(|item| match item {
            'n' => self.number().map(drop),
            's' => self.string().map(drop),
            _ => (0..self.number()?).try_for_each(|_| {
                let is_number = self.number()? == 0;
                self.skip(if is_number { "n" } else { "s" })
            }),
        })
    }

    fn send(&mut self, items: &[Vec<u8>]) -> io::Result<()> {
        self.0.get_mut().write_all(&items.concat())
    }

    fn number(&mut self) -> io::Result<u64> {
        let mut bytes = [0; 8];
        self.0.read_exact(&mut bytes)?;
        Ok(u64::from_le_bytes(bytes))
    }

    fn string(&mut self) -> io::Result<Vec<u8>> {
        let length = self.number()?;
        if length > MAX_STRING {
            return Err(io::Error::other(format!(
                "it sent a string of {length} bytes"
            )));
        }
        let mut bytes = vec![0; length.next_multiple_of(8) as usize];
        self.0.read_exact(&mut bytes)?;
        bytes.truncate(length as usize);
        Ok(bytes)
    }
}

fn number(value: u64) -> Vec<u8> {
    value.to_le_bytes().into()
}

fn string(text: &[u8]) -> Vec<u8> {
    let mut bytes = [&number(text.len() as u64), text].concat();
    bytes.resize(bytes.len().next_multiple_of(8), 0);
    bytes
}

/// Nix's message without its colours.
fn plain(message: &str) -> String {
    let mut pieces = message.trim().split('\x1b');
    let start = pieces.next().unwrap_or("");
    let rest = pieces.map(|piece| piece.split_once('m').map_or(piece, |(_, text)| text));
    [start].into_iter().chain(rest).collect()
}
