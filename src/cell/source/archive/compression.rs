//! Decompresses a tar file, by what its first bytes say.

use std::io::{self, BufRead, Read};

use bzip2::bufread::BzDecoder;
use flate2::bufread::GzDecoder;
use liblzma::bufread::XzDecoder;
use liblzma::stream::Stream;
use zstd::zstd_safe::{self, zstd_sys};

use crate::error::Error;

/// `xz -9` needs 65 MiB.
const MAX_XZ_MEMORY: u64 = 256 << 20;
/// The library's own limit, which `zstd --long` stays within unless it is given a number.
const MAX_ZSTD_MEMORY: u64 = 128 << 20;

/// The error to show if `cause` says that a sound stream needs more memory than it may have.
pub(super) fn past_memory_limit(cause: &io::Error) -> Option<Error> {
    let inner = cause.get_ref()?;
    // The `zstd` crate keeps only the library's text for an error.
    let window_too_large = zstd_sys::ZSTD_ErrorCode::ZSTD_error_frameParameter_windowTooLarge;
    let window_too_large = zstd_safe::get_error_name((window_too_large as usize).wrapping_neg());
    let (format, limit) = if inner.downcast_ref() == Some(&liblzma::stream::Error::MemLimit) {
        ("xz", MAX_XZ_MEMORY >> 20)
    } else if inner.to_string() == window_too_large {
        ("zstd", MAX_ZSTD_MEMORY >> 20)
    } else {
        return None;
    };
    let cause = format!("decompressing it needs more memory than {format}'s limit of {limit} MiB");
    Some(Error::failure(cause).hint("compress it with a smaller dictionary or window"))
}

/// Whether `cause` says that the compressed data ended well, and something else followed it.
pub(super) fn is_trailing_data(cause: &io::Error) -> bool {
    cause
        .get_ref()
        .is_some_and(|inner| inner.is::<TrailingData>())
}

/// Harmless after the end of the tar file, as it is to `gzip`. Before that, it is damage.
#[derive(Debug)]
struct TrailingData;

impl std::fmt::Display for TrailingData {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("the compressed data breaks off")
    }
}

impl std::error::Error for TrailingData {}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Compression {
    Gzip,
    Bzip2,
    Xz,
    Zstd,
}

impl Compression {
    pub(super) fn of(start: &[u8]) -> Option<Self> {
        match start {
            [0x1f, 0x8b, ..] => Some(Self::Gzip),
            [b'B', b'Z', b'h', b'1'..=b'9', ..] => Some(Self::Bzip2),
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Some(Self::Xz),
            // The second is a frame to skip, with which `pzstd` begins.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            _ => None,
        }
    }

    fn may_start_with(self, byte: u8) -> bool {
        matches!(
            (self, byte),
            (Self::Gzip, 0x1f)
                | (Self::Bzip2, b'B')
                | (Self::Xz, 0xfd)
                | (Self::Zstd, 0x28 | 0x50..=0x5f)
        )
    }

    pub(super) fn decoder<R: BufRead>(self, input: R) -> io::Result<impl Read> {
        Ok(Members(self, Some(self.member(input)?)))
    }

    fn member<R: BufRead>(self, input: R) -> io::Result<Member<R>> {
        Ok(match self {
            Self::Gzip => Member::Gzip(GzDecoder::new(input)),
            Self::Bzip2 => Member::Bzip2(BzDecoder::new(input)),
            Self::Xz => Member::Xz(XzDecoder::new_stream(
                input,
                Stream::new_stream_decoder(MAX_XZ_MEMORY, 0)?,
            )),
            Self::Zstd => Member::Zstd(zstd::Decoder::with_buffer(input)?.single_frame()),
        })
    }
}

enum Member<R: BufRead> {
    Gzip(GzDecoder<R>),
    Bzip2(BzDecoder<R>),
    Xz(XzDecoder<R>),
    Zstd(zstd::Decoder<'static, R>),
}

/// Parallel compressors write several members in a row, and bsdtar pads the last with zeros, which
/// the libraries' own readers of several members take for damage.
struct Members<R: BufRead>(Compression, Option<Member<R>>);

impl<R: BufRead> Read for Members<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Self(compression, member) = self;
        loop {
            let length = match member {
                None => return Ok(0),
                Some(Member::Gzip(decoder)) => decoder.read(buffer)?,
                Some(Member::Bzip2(decoder)) => decoder.read(buffer)?,
                Some(Member::Xz(decoder)) => decoder.read(buffer)?,
                Some(Member::Zstd(decoder)) => decoder.read(buffer)?,
            };
            let mut input = match member.take_if(|_| length == 0 && !buffer.is_empty()) {
                None => return Ok(length),
                Some(Member::Gzip(decoder)) => decoder.into_inner(),
                Some(Member::Bzip2(decoder)) => decoder.into_inner(),
                Some(Member::Xz(decoder)) => decoder.into_inner(),
                Some(Member::Zstd(decoder)) => decoder.finish(),
            };
            while input.fill_buf()?.first() == Some(&0) {
                input.consume(1);
            }
            match input.fill_buf()?.first() {
                None => {}
                Some(&byte) if compression.may_start_with(byte) => {
                    *member = Some(compression.member(input)?);
                }
                Some(_) => return Err(io::Error::other(TrailingData)),
            }
        }
    }
}
