//! Decompresses a tar file, by what its first bytes say.

use std::io::{self, BufRead, Read};

use bzip2::bufread::BzDecoder;
use flate2::bufread::GzDecoder;
use liblzma::bufread::XzDecoder;
use liblzma::stream::Stream;

/// `xz -9` needs 65 MiB. For zstd, the library's own limit is 128 MiB.
const MAX_XZ_MEMORY: u64 = 256 << 20;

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
            if !input.fill_buf()?.is_empty() {
                *member = Some(compression.member(input)?);
            }
        }
    }
}
