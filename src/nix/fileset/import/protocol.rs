//! The few operations of Nix's worker protocol that imports and garbage collector roots need.
//!
//! Everything on the wire is a little-endian 64-bit number, or a string with its length in front and
//! padded to eight bytes. Log messages come before each reply.

use std::ffi::OsString;
use std::io::{self, BufReader, Read, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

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
const ADD_INDIRECT_ROOT: u64 = 12;

const LOG_LINE: u64 = 0x6f6c_6d67;
const LOG_START: u64 = 0x5354_5254;
const LOG_STOP: u64 = 0x5354_4f50;
const LOG_RESULT: u64 = 0x5253_4c54;
const LOG_ERROR: u64 = 0x6378_7470;
const LOG_END: u64 = 0x616c_7473;

const MAX_STRING: u64 = 1 << 20;

/// The client side of the protocol, over any stream.
pub(super) struct Client<S>(BufReader<S>);

impl<S: Read + Write> Client<S> {
    pub(super) fn new(stream: S) -> Self {
        Self(BufReader::new(stream))
    }

    pub(super) fn stream(&mut self) -> &mut S {
        self.0.get_mut()
    }

    pub(super) fn greet(&mut self) -> io::Result<()> {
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

    pub(super) fn add_temporary_root(&mut self, path: &Path) -> io::Result<()> {
        self.ask(ADD_TEMP_ROOT, path)?;
        Ok(())
    }

    pub(super) fn add_indirect_root(&mut self, link: &Path) -> io::Result<()> {
        self.ask(ADD_INDIRECT_ROOT, link)?;
        Ok(())
    }

    pub(super) fn is_valid_path(&mut self, path: &Path) -> io::Result<bool> {
        Ok(self.ask(IS_VALID_PATH, path)? != 0)
    }

    /// The frames of an archive come next.
    pub(super) fn begin_adding(&mut self, name: &str, references: &[PathBuf]) -> io::Result<()> {
        let mut request = vec![
            number(ADD_TO_STORE),
            string(name.as_bytes()),
            string(b"fixed:r:sha256"),
            number(references.len() as u64),
        ];
        for reference in references {
            request.push(string(reference.as_os_str().as_bytes()));
        }
        let no_repair = number(0);
        request.push(no_repair);
        self.send(&request)
    }

    /// Sends a piece of the archive. An empty piece ends it.
    pub(super) fn frame(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.send(&[number(bytes.len() as u64)])?;
        self.stream().write_all(bytes)
    }

    fn ask(&mut self, operation: u64, path: &Path) -> io::Result<u64> {
        self.send(&[number(operation), string(path.as_os_str().as_bytes())])?;
        self.skip_log()?;
        self.number()
    }

    /// Returns the new path. The rest of the reply is left unread, as no request follows it.
    pub(super) fn finish_adding(&mut self) -> io::Result<PathBuf> {
        self.frame(&[])?;
        self.skip_log()?;
        Ok(OsString::from_vec(self.string()?).into())
    }

    /// Reads up to the reply, or to the error that comes in its place.
    pub(super) fn skip_log(&mut self) -> io::Result<()> {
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
        for item in layout.chars() {
            if item == 'n' {
                self.number()?;
            } else if item == 's' {
                self.string()?;
            } else {
                for _ in 0..self.number()? {
                    let is_number = self.number()? == 0;
                    self.skip(if is_number { "n" } else { "s" })?;
                }
            }
        }
        Ok(())
    }

    fn send(&mut self, items: &[Vec<u8>]) -> io::Result<()> {
        self.stream().write_all(&items.concat())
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

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixStream;

    use super::*;

    fn converse(replies: &[u8]) -> io::Result<bool> {
        let (ours, mut theirs) = UnixStream::pair()?;
        theirs.write_all(replies)?;
        theirs.shutdown(std::net::Shutdown::Write)?;
        let mut client = Client::new(ours);
        client.greet()?;
        client.is_valid_path(Path::new("/nix/store/x"))
    }

    #[test]
    fn log_messages_are_skipped_and_damaged_replies_do_no_harm() {
        let numbers = |values: &[u64]| values.iter().flat_map(|value| number(*value)).collect();
        let replies: [Vec<u8>; 9] = [
            numbers(&[DAEMON_MAGIC, 0x126]),
            string(b"2.26.3"),
            numbers(&[1, LOG_END, LOG_LINE]),
            string(b"waiting for a lock"),
            numbers(&[LOG_START, 7, 0, 0]),
            string(b"copying"),
            numbers(&[2, 0, 5, 1]),
            string(b"field"),
            numbers(&[0, LOG_RESULT, 7, 0, 0, LOG_STOP, 7, LOG_END, 1]),
        ];
        let replies = replies.concat();
        assert!(converse(&replies).unwrap());
        for length in 0..replies.len() {
            assert!(converse(&replies[..length]).is_err());
        }
        let mut rng = fastrand::Rng::with_seed(3);
        let refused = (0..1000).filter(|_| {
            let mut mutant = replies.clone();
            mutant[rng.usize(..replies.len())] = rng.u8(..);
            converse(&mutant).is_err()
        });
        assert!(refused.count() > 300);
    }
}
