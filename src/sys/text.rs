//! Reads the text files that people write, however their editor saved them.

use std::fs::OpenOptions;
use std::io::{ErrorKind, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use crate::error::{Context, Error, Result};

/// The largest configuration file, lock file or expression that is read.
pub(crate) const MAX_TEXT_BYTES: u64 = 4 << 20;

/// The text of `path`, or `None` if there is no such file.
pub(crate) fn read_optional(path: &Path) -> Result<Option<String>> {
    let cannot_read = || format!("cannot read {}", path.display());
    // Without O_NONBLOCK, a FIFO in the file's place would hang the open.
    let opened = OpenOptions::new()
        .read(true)
        .custom_flags(libc::O_NONBLOCK)
        .open(path);
    let file = match opened {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        other => other.context(cannot_read)?,
    };
    if !file.metadata().context(cannot_read)?.is_file() {
        return Err(Error::usage(format!("{} is not a file", path.display()))
            .hint("put a text file in its place"));
    }
    let mut bytes = Vec::new();
    file.take(MAX_TEXT_BYTES + 1)
        .read_to_end(&mut bytes)
        .context(cannot_read)?;
    if bytes.len() as u64 > MAX_TEXT_BYTES {
        let limit = MAX_TEXT_BYTES >> 20;
        return Err(
            Error::usage(format!("{} is larger than {limit} MiB", path.display()))
                .hint("check that it is the right file, or shorten it"),
        );
    }
    decode(&bytes)
        .map(Some)
        .map_err(|error| error.about(path.display()))
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and makes every line end in LF.
pub(crate) fn decode(bytes: &[u8]) -> Result<String> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            Err(not_utf8("it is saved as UTF-32".into()))
        }
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes),
        _ => utf8(bytes),
    }?;
    Ok(text
        .trim_start_matches('\u{feff}')
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}

fn utf8(bytes: &[u8]) -> Result<String> {
    str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
        let line = bytes[..error.valid_up_to()].split(|&b| b == b'\n').count();
        not_utf8(format!("line {line} is not valid UTF-8"))
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String> {
    let (pairs, odd) = bytes.as_chunks::<2>();
    char::decode_utf16(pairs.iter().copied().map(unit))
        .collect::<Result<String, _>>()
        .ok()
        .filter(|_| odd.is_empty())
        .ok_or_else(|| not_utf8("it looks like UTF-16, but is damaged".into()))
}

fn not_utf8(cause: String) -> Error {
    Error::usage(cause).hint("save the file as UTF-8")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_marked_encoding_gives_the_same_text() {
        let windows = "a = \"é\"\r\nb = 1\r\n";
        for mark in ["", "\u{feff}"] {
            let text = format!("{mark}{windows}");
            let little = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [little, big, text.into_bytes()] {
                assert_eq!(decode(&bytes).unwrap(), "a = \"é\"\nb = 1\n");
            }
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_by_line() {
        let error = decode(b"a\n# caf\xe9\n").unwrap_err().to_string();
        assert_eq!(
            error,
            "line 2 is not valid UTF-8\nhint: save the file as UTF-8"
        );
    }

    #[test]
    fn an_oversized_file_is_refused() {
        let file = tempfile::NamedTempFile::new().unwrap();
        file.as_file().set_len(1 << 40).unwrap();
        let error = read_optional(file.path()).unwrap_err();
        assert!(error.to_string().contains("larger than 4 MiB"), "{error}");
    }
}
